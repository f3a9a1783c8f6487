"""From a space file to an optimizer."""

import re
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..algorithms import REGISTRY, get_algorithm
from ..errors import AskTellError, AskTellValueError, MissingFileError, warn
from ..loading import load
from ..optimizer import Optimizer
from ..space import Space
from ..space.syntax import Source, parse_arithmetic
from ..state.files import PathLike, as_path, read_bytes
from ..strategy import Settings
from ..support.records import field_types
from ..support.signatures import keyword_parameters
from .parameters import by_keyword, keyword, likely_meaning, read_parameters, unquoted
from .syntax import read_data
from .terminal import spelled

if TYPE_CHECKING:
    from ..run.plan import Plan

_MAX_BYTES = 2**23
_OWN_KEYS = ("space", "algorithm", "require")
_COMMON_KEYS = (*_OWN_KEYS, *field_types(Settings))
_FOREIGN_KEYS = {
    **dict.fromkeys(["parameters", "params", "search_space", "hyperparameters"], "space"),
    **dict.fromkeys(["trials", "n_trials", "max_trials", "num_samples", "n_iter"], "budget"),
    **dict.fromkeys(["goal", "mode", "objective", "maximize", "minimize"], "direction"),
    **dict.fromkeys(["sampler", "method", "optimizer"], "algorithm"),
    **dict.fromkeys(["constraints", "rules"], "require"),
    **dict.fromkeys(["epochs", "steps"], "max_steps"),
    **dict.fromkeys(["best_epoch", "keep_best", "restore_best_weights"], "best_step"),
    **dict.fromkeys(["noise", "stochastic"], "noisy"),
    **dict.fromkeys(["reference", "reference_point", "ref_point", "limits"], "thresholds"),
    "tolerance": "--tolerance",
    **dict.fromkeys(["random_state", "random_seed"], "seed"),
    **{flag.replace("-", "_"): f"--{flag}" for flag in ("jobs", "timeout", "trial-timeout")},
    "pattern": "--pattern",
}
_FOREIGN_ALGORITHMS = {
    **dict.fromkeys(["bayes", "bayesian", "gp", "tpe"], "bayesopt"),
    "random": "randomsearch",
    "grid": "gridsearch",
    "genetic": "ga",
    "cma": "cmaes",
}
_DIRECTIONS = {
    **dict.fromkeys(["minimize", "minimise", "min"], "minimize"),
    **dict.fromkeys(["maximize", "maximise", "max"], "maximize"),
}
_NO_THRESHOLD = ("none", "null", "")  # TOML has no null


def read_search(
    path: PathLike, state: PathLike, trials: int | None, plan: "Plan | None" = None
) -> Optimizer:
    """The optimizer that the file and the flags describe. `state` is what it may resume."""
    content = read_bytes(path, _MAX_BYTES + 1)
    if len(content) > _MAX_BYTES:
        raise AskTellValueError(f"{path} is too large to be a space file")
    data = read_data(str(path), content)
    try:
        stored: Optimizer | None = load(state)
    except MissingFileError:
        stored = None
    try:
        with warnings.catch_warnings(record=True) as said:
            warnings.simplefilter("always")
            algorithm, space, options = _understood(data, as_path(path).parent)
            if stored and set(stored.space) == set(space):  # programs get them by name
                space = Space({name: space[name] for name in stored.space}, require=space.require)
            options["budget"] = trials or options.get("budget")
            if plan and plan.allowance and "cost_budget" not in options:
                plan.weighs_time, options["cost_budget"] = True, plan.allowance
            elif stored and options["budget"] is None:
                options["budget"] = stored.budget
            optimizer = algorithm(space, **options)
            optimizer.state_dict()  # what cannot be saved is a mistake in this file too
    except AskTellError as error:
        raise AskTellValueError(f"{path}: {error}") from None
    for warning in said:
        warn(f"{path}: {warning.message}")
    return optimizer


def read_fill(words: list[str], space: Space) -> dict[str, Any]:
    """Read the NAME=VALUE words of `--fill`. A value is spelled as in a program's arguments."""
    fill = {}
    for word in words:
        if not (names := [name for name in space if word.startswith(f"{name}=")]):
            raise AskTellValueError(
                f"--fill takes NAME=VALUE for one of {list(space)}, not {word!r}"
            )
        text = word.removeprefix(f"{(name := max(names, key=len))}=")
        options = [each for each in getattr(space[name], "options", ()) if spelled(each) == text]
        fill[name] = options[0] if options else unquoted(text)
    return fill


def _understood(
    data: dict[str, Any], folder: Path
) -> tuple[type[Optimizer], Space, dict[str, Any]]:
    if data.get("format") == "asktell":
        raise AskTellValueError("this is a checkpoint, which goes after --state; not a space file")
    given = {key: value for key, value in by_keyword(data, "").items() if value is not None}
    algorithm = _algorithm(given.pop("algorithm", "auto"))
    known = [*_OWN_KEYS, *keyword_parameters(algorithm.__init__)]
    for key, value in given.items():
        if key not in known:
            raise AskTellValueError(_unknown_key(key, value, known))
    if "space" not in given:
        raise AskTellValueError("it has no [space] table, which lists the parameters")
    parameters = read_parameters(given.pop("space"), _COMMON_KEYS)
    space = Space(parameters, require=given.pop("require", None))
    options = {key: _option(key, value, folder) for key, value in given.items()}
    if isinstance(options.get("max_steps"), str):
        options["max_steps"] = _formula(options["max_steps"], space)
    return algorithm, space, options


def _formula(text: str, space: Space) -> str:
    """Put backticks around a name in `max_steps` that is in braces, or is alone and needs them."""
    for name in space:
        quoted = f"`{name.replace('`', '``')}`"
        is_alone = text.strip() == name and not name.isidentifier()
        text = quoted if is_alone else text.replace(f"{{{name}}}", quoted)
    for name in parse_arithmetic(Source(text, "max_steps"))[1]:
        options = getattr(space.get(name), "options", ())
        if any(isinstance(o, str) and type(unquoted(o)) in (int, float) for o in options):
            raise AskTellValueError(
                f"max_steps needs {name} as a number, but space.{name} has its numbers in quotes"
            )
    return text


def _algorithm(name: Any) -> type[Optimizer]:
    plain = re.sub(r"[\s_]", "", keyword(str(name)))
    if plain not in REGISTRY:
        meaning = likely_meaning(plain, REGISTRY, _FOREIGN_ALGORITHMS)
        raise AskTellValueError(f"algorithm: there is no {name!r}; {meaning}")
    return get_algorithm(plain)


def _unknown_key(key: str, value: Any, known: list[str]) -> str:
    if isinstance(value, dict) and {"type", "low", "options"} & set(map(keyword, value)):
        return f"{key} looks like a parameter, and those go under [space]"
    problem = f"there is no option `{key}`"
    owners = [name for name in REGISTRY if key in keyword_parameters(get_algorithm(name).__init__)]
    if owners:
        return f'{problem} for this algorithm; did you mean to add algorithm = "{owners[0]}"?'
    return f"{problem}; {likely_meaning(key, known, _FOREIGN_KEYS)}"


def _related(entry: Any, folder: Path) -> Any:
    """A path, or a pair of a path and its column of scores."""
    if isinstance(entry, list) and len(entry) == 2 and all(isinstance(e, str) for e in entry):
        return folder / as_path(entry[0]), entry[1]
    if not isinstance(entry, str):
        raise AskTellValueError(
            f'related lists paths, or pairs such as ["old.csv", "val_loss"]; not {entry!r:.80}'
        )
    return folder / as_path(entry)


def _option(key: str, value: Any, folder: Path) -> Any:
    if key == "related":
        return [_related(each, folder) for each in (value if isinstance(value, list) else [value])]
    if isinstance(value, list):
        return [_option(key, each, folder) for each in value]
    if key == "thresholds" and keyword(str(value)) in _NO_THRESHOLD:
        return None
    if key == "direction":
        if (word := keyword(str(value))) not in _DIRECTIONS:
            meaning = likely_meaning(word, ["minimize", "maximize"], {})
            raise AskTellValueError(f"direction: there is no {value!r}; {meaning}")
        return _DIRECTIONS[word]
    return unquoted(value)
