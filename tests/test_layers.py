"""The rules of docs/architecture.md, checked on the source."""

import ast
import graphlib
import re

import pytest

import asktell
from asktell.strategy import Strategy

from .support import ALGORITHMS, ROOT, each

# A module imports only from its own layer and those before it.
LAYERS = [
    *("errors", "support", "space", "trials", "stopping", "view", "model", "strategy", "state"),
    *("overview", "earlier", "optimizer", "controls", "algorithms", "loading", "sharing", "run"),
    *("", "plot", "cli", "__main__"),
]
CORE = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in ROOT.glob("asktell/**/*.py")
}
BOOSTERS = {"lightgbm", "xgboost"}
HOSTS = {"optuna", "ray", "sklearn", *BOOSTERS}


def imported_by(path):
    """Every module named in an import, also inside functions and under TYPE_CHECKING."""
    package = path.parent.relative_to(ROOT).parts
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = package[: len(package) - node.level + 1] if node.level else ()
            module = ".".join([*base, *filter(None, [node.module])])
            for alias in node.names:
                yield f"{module}.{alias.name}" if f"{module}.{alias.name}" in CORE else module


GRAPH = {name: set(imported_by(path)) & CORE.keys() for name, path in CORE.items()}


def layer(module):
    return LAYERS.index(f"{module}.".split(".")[1])


def test_no_module_imports_from_a_higher_layer():
    assert "asktell.trials.ledger" in GRAPH["asktell.optimizer"]  # the graph is not empty
    upward = [(a, b) for a, targets in GRAPH.items() for b in targets if layer(b) > layer(a)]
    assert upward == []


def test_there_is_no_import_circle():
    assert len(list(graphlib.TopologicalSorter(GRAPH).static_order())) == len(CORE)


def test_the_core_imports_no_host():
    roots = {module.split(".")[0] for path in CORE.values() for module in imported_by(path)}
    assert "numpy" in roots and not roots & (HOSTS | {"torch"})


@pytest.mark.parametrize("host", sorted(HOSTS))
def test_an_integration_uses_only_the_public_api_and_its_own_host(host):
    paths = list(ROOT.glob(f"integrations/asktell_{host}/*.py"))
    modules = {module for path in paths for module in imported_by(path)}
    assert {module for module in modules if module.startswith("asktell")} == {"asktell"}
    estimators = BOOSTERS if host == "sklearn" else set()  # imported only to fit one
    assert {module.split(".")[0] for module in modules} & HOSTS - estimators == {host}
    used = {
        node.attr
        for path in paths
        for node in ast.walk(ast.parse(path.read_text()))
        if isinstance(node, ast.Attribute) and getattr(node.value, "id", "") == "asktell"
    }
    assert used <= set(asktell.__all__)


@each(ALGORITHMS)
def test_no_algorithm_is_more_than_two_classes_below_its_interface(algorithm):
    assert algorithm.mro().index(asktell.Optimizer) <= 2
    assert algorithm._strategy_class.mro().index(Strategy) <= 2


def test_reaching_into_another_object_is_rare_and_explained():
    paths = [*CORE.values(), *ROOT.glob("integrations/**/*.py")]
    reasons = [found for path in paths for found in re.findall("SLF001(.*)", path.read_text())]
    assert len(reasons) <= 20 and all(re.match(r" - \S+ \S+", reason) for reason in reasons)
