"""The rules of docs/architecture.md, checked on the source."""

import ast
import graphlib
import re
from collections import Counter

import pytest

import asktell
from asktell.strategy import Strategy

from .support import ALGORITHMS, ROOT, each

# A module imports only from its own layer and those before it.
LAYERS = [
    *("version", "errors", "support", "space", "trials", "stopping", "view", "model", "noise"),
    *(
        "strategy",
        "state",
        "engine",
        "overview",
        "earlier",
        "building",
        "optimizer",
        "algorithms",
        "loading",
    ),
    *("sharing", "run", "", "plot", "cli", "__main__", "old_paths"),
]
SKLEARN_LAYERS = ["_common", "_frames", "_dropin", "_boosters", "_budget", "_checkpoints"]


def parts_of(path):
    folder = ROOT / "integrations"
    return path.relative_to(folder if path.is_relative_to(folder) else ROOT)


def modules_in(pattern):
    paths = ROOT.glob(pattern)
    return {".".join(parts_of(p).with_suffix("").parts).removesuffix(".__init__"): p for p in paths}


CORE = modules_in("asktell/**/*.py")
MODULES = CORE | modules_in("integrations/**/*.py")
BOOSTERS = {"lightgbm", "xgboost"}
HOSTS = {"optuna", "ray", "sklearn", "lightning", "transformers", *BOOSTERS}


def imported_by(path):
    """Every module named in an import, also inside functions and under TYPE_CHECKING."""
    package = parts_of(path).parent.parts
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = package[: len(package) - node.level + 1] if node.level else ()
            module = ".".join([*base, *filter(None, [node.module])])
            for alias in node.names:
                yield f"{module}.{alias.name}" if f"{module}.{alias.name}" in MODULES else module


GRAPH = {name: set(imported_by(path)) & MODULES.keys() for name, path in MODULES.items()}


def layer(module):
    return LAYERS.index(f"{module}.".split(".")[1])


def test_no_module_imports_from_a_higher_layer():
    assert "asktell.trials.ledger" in GRAPH["asktell.engine"]  # the graph is not empty
    assert [(a, b) for a in CORE for b in GRAPH[a] if layer(b) > layer(a)] == []


def test_nor_does_one_of_the_scikit_learn_package():
    def place(module):
        folder = f"{module}.".split(".")[1]
        return SKLEARN_LAYERS.index(folder) if folder in SKLEARN_LAYERS else len(SKLEARN_LAYERS)

    own = {name for name in MODULES if name.startswith("asktell_sklearn")}
    assert "asktell_sklearn._dropin.loop" in GRAPH["asktell_sklearn._budget.timed"]
    assert [(a, b) for a in own for b in GRAPH[a] & own if place(b) > place(a)] == []


def test_private_names_of_scikit_learn_are_imported_in_one_place():
    for name, path in MODULES.items():
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and (node.module or "").startswith("sklearn."):
                imported = [f"{node.module}.{alias.name}" for alias in node.names]
                assert not any("._" in each for each in imported), name


def test_there_is_no_import_circle():
    assert len(list(graphlib.TopologicalSorter(GRAPH).static_order())) == len(MODULES)


def test_the_core_imports_no_host():
    roots = {module.split(".")[0] for path in CORE.values() for module in imported_by(path)}
    assert "numpy" in roots and not roots & (HOSTS | {"torch"})


@pytest.mark.parametrize("host", sorted(HOSTS))
def test_an_integration_uses_only_the_public_api_and_its_own_host(host):
    paths = list(ROOT.glob(f"integrations/asktell_{host}/**/*.py"))
    modules = {module for path in paths for module in imported_by(path)}
    others = {module for module in modules if module.split(".")[0] != f"asktell_{host}"}
    assert {module for module in others if module.startswith("asktell")} <= {
        "asktell",
        "asktell.errors",
    }
    estimators = BOOSTERS if host == "sklearn" else set()  # imported only to fit one
    assert {module.split(".")[0] for module in modules} & HOSTS - estimators == {host}
    used = {
        node.attr
        for path in paths
        for node in ast.walk(ast.parse(path.read_text()))
        if isinstance(node, ast.Attribute) and getattr(node.value, "id", "") == "asktell"
    }
    assert used <= {*asktell.__all__, "__version__"}


@each(ALGORITHMS)
def test_no_algorithm_is_more_than_two_classes_below_its_interface(algorithm):
    assert algorithm.mro().index(asktell.Optimizer) <= 2
    assert algorithm._strategy_class.mro().index(Strategy) <= 2


def test_reaching_into_another_object_is_rare_and_explained():
    paths = [*CORE.values(), *ROOT.glob("integrations/**/*.py")]
    reasons = [found for path in paths for found in re.findall("SLF001(.*)", path.read_text())]
    assert len(reasons) <= 20 and all(re.match(r" - \S+ \S+", reason) for reason in reasons)


def test_no_two_classes_share_a_name():
    """The callbacks are named alike on purpose, and `legacy` has the names that it must."""
    paths = [path for name, path in MODULES.items() if ".legacy." not in name]
    names = Counter(n for path in paths for n in re.findall(r"(?m)^class (\w+)", path.read_text()))
    assert [name for name, count in names.items() if count > 1] == ["AskTellCallback"]
