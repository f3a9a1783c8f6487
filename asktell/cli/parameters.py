"""The `space` table of a space file. Each mistake gets its key, and its likely meaning."""

import datetime
import difflib
import re
import unicodedata
from collections.abc import Collection, Iterator, Mapping
from typing import Any

from ..errors import AskTellError, AskTellValueError, warn
from ..space import Choice, Float, Int
from ..space.parameters import Parameter
from ..support.text import INVISIBLE

_KEYS = {
    "float": ("type", "low", "high", "log", "step", "when"),
    "int": ("type", "low", "high", "log", "step", "when"),
    "choice": ("type", "options", "ordered", "when"),
}
# What other tuners call these things.
_FOREIGN_KEYS = {
    **dict.fromkeys(["min", "minimum", "lower", "lo", "from", "start"], "low"),
    **dict.fromkeys(["max", "maximum", "upper", "hi", "to", "end", "stop"], "high"),
    **dict.fromkeys(["values", "choices", "categories", "value"], "options"),
    **dict.fromkeys(["scale", "log_scale", "logscale", "scaling", "prior"], "log"),
    **dict.fromkeys(["kind", "dtype", "distribution", "_type"], "type"),
    **dict.fromkeys(["if", "condition", "depends", "depends_on"], "when"),
    **dict.fromkeys(["range", "bounds"], "low` and `high"),
    "q": "step",
}
_FOREIGN_TYPES = {
    **dict.fromkeys(["real", "double", "uniform", "number", "continuous"], "float"),
    **dict.fromkeys(["loguniform", "log_uniform", "log"], "float`, with `log = true"),
    **dict.fromkeys(["integer", "randint", "int_uniform"], "int"),
    **dict.fromkeys(["categorical", "category", "enum", "list", "str", "string"], "choice"),
    **dict.fromkeys(["bool", "boolean"], "choice`, with `options = [true, false]"),
}
_NUMBER = re.compile(r"[+-]?(\d+(\.\d*)?|\.\d+)([eE][+-]?\d+)?", re.ASCII)
_SEARCH_IN_TEXT = re.compile(
    r"(?i)\s*((log_?)?uniform|randint|float|int|choice|range)\s*\(.*\)\s*|[\d.e-]+\s*\.\.\s*[\d.e-]+"
)
_TWO_IN_ONE = re.compile(r"[\w.-]+([\u201c\u201d]?, *[\u201c\u201d]?[\w.-]+)+")
_NUMBERS_IN_TEXT = re.compile(r"[\[(]?-?[\d.]+(e-?\d+)?( *(,|to|-|:) *-?[\d.]+(e-?\d+)?)[\])]?")
_OF_THE_SEARCH = (
    "maximize",
    "minimize",
    "n_trials",
    "trials",
    "jobs",
    "timeout",
    "population_size",
)
_FORMS = '{ type = "float", low = 0, high = 1 } or { type = "choice", options = [...] }'


def likely_meaning(word: str, known: Collection[str], foreign: Mapping[str, str]) -> str:
    close = [each for each in known if sorted(each) == sorted(word.lower())]  # swapped letters
    close += difflib.get_close_matches(word.lower(), known, 1)
    if meant := foreign.get(word.lower()) or next(iter(close), None):
        return f"did you mean `{meant}`?"
    return f"it may be {', '.join(known)}"


def keyword(text: str) -> str:
    """Normalize a key or keyword, so that case, padding and hyphens make no difference."""
    return text.translate(INVISIBLE).strip().lower().replace("-", "_")


def by_keyword(table: dict[str, Any], where: str) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for key, value in table.items():
        if keyword(key) in found:
            raise AskTellValueError(f"{where}{key} is given twice")
        found[keyword(key)] = value
    return found


def unquoted(value: Any) -> Any:
    """Read text such as "0.5" or "true" as a number or a flag, for a setting that is never text."""
    if not isinstance(value, str):
        return value
    text = value.strip().replace("\u2212", "-")
    if _NUMBER.fullmatch(text):
        return int(text) if text.lstrip("+-").isdecimal() else float(text)
    return {"true": True, "false": False}.get(text.lower(), value)


def read_parameters(table: Any, option_names: Collection[str]) -> dict[str, Parameter]:
    if not isinstance(table, dict) or not table:
        raise AskTellValueError(f"space must be a table of parameters, each as name = {_FORMS}")
    parameters: dict[str, Parameter] = {}
    for name, entry in _flattened(table, ""):
        if name in parameters:
            raise AskTellValueError(f"space.{name} is given twice")
        try:
            is_table = isinstance(entry, dict)
            parameters[name] = _parameter(entry) if is_table else _plain(name, entry, option_names)
        except AskTellError as error:
            raise AskTellValueError(f"space.{name}: {error}") from None
        _warn_of_hidden_characters(name, parameters[name])
    for name, parameter in parameters.items():
        for parent, wanted in (parameter.when or {}).items():
            _check_condition(f"space.{name}: when", parent, wanted, parameters)
    return parameters


def _flattened(table: dict[str, Any], prefix: str) -> Iterator[tuple[str, Any]]:
    """TOML reads `model.depth = ...` as a table in a table. The name is "model.depth"."""
    for key, entry in table.items():
        if _is_group(entry):
            yield from _flattened(entry, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", entry


def _is_group(entry: Any) -> bool:
    if not isinstance(entry, dict):
        return False
    inner = [
        key for key, value in entry.items() if isinstance(value, dict) and keyword(key) != "when"
    ]
    own = {keyword(key) for key in entry if key not in inner}
    if inner:
        return not own & {"type", "low", "high", "options"}
    # It may also be a parameter whose keys are misspelled.
    words = [*_KEYS["float"], *_KEYS["choice"], *_FOREIGN_KEYS]
    has_words = any(isinstance(value, str | list) for value in entry.values())
    return has_words and not any(difflib.get_close_matches(key, words, 1, 0.72) for key in own)


def _parameter(entry: dict[str, Any]) -> Parameter:
    fields = {key: value for key, value in by_keyword(entry, "").items() if value is not None}
    kind = fields.pop("type", "choice" if "options" in fields else None)
    kind = keyword(kind) if isinstance(kind, str) else kind
    if kind is not None and (not isinstance(kind, str) or kind not in _KEYS):
        meaning = likely_meaning(str(kind), _KEYS, _FOREIGN_TYPES)
        raise AskTellValueError(f"there is no type {kind!r}; {meaning}")
    known = _KEYS[kind] if kind else (*_KEYS["float"], "options")
    for key in fields:
        if key not in known:
            raise AskTellValueError(_unknown_key(key, kind, known))
    if kind is None:
        raise AskTellValueError('it lacks its type: add type = "float", "int" or "choice"')
    if missing := [key for key in ("low", "high", "options") if key in known and key not in fields]:
        raise AskTellValueError(f"a {kind} needs {' and '.join(missing)}")
    when = fields.pop("when", None)
    if when is not None and not isinstance(when, dict):
        raise AskTellValueError(f'when is a table such as {{ solver = "sgd" }}, not {when!r}')
    when = when and dict(_flattened_condition(when, ""))
    if kind == "choice":
        ordered = unquoted(fields.get("ordered", False))
        return Choice(_options(fields["options"]), ordered=ordered, when=when)
    numbers = {key: unquoted(value) for key, value in fields.items()}
    return Float(**numbers, when=when) if kind == "float" else Int(**numbers, when=when)


def _unknown_key(key: str, kind: str | None, known: Collection[str]) -> str:
    meant = _FOREIGN_KEYS.get(key, key)
    if meant not in known and (others := [name for name in _KEYS if meant in _KEYS[name]]):
        return f'a {kind} has no `{key}`; did you mean type = "{others[0]}"?'
    problem = f"there is no key `{key}`; {likely_meaning(key, known, _FOREIGN_KEYS)}"
    if "it may be" in problem:
        problem += ". In TOML, a key belongs to the last [table] above it"
    return problem


def _flattened_condition(when: dict[str, Any], prefix: str) -> Iterator[tuple[str, Any]]:
    for key, wanted in when.items():
        if isinstance(wanted, dict):
            yield from _flattened_condition(wanted, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", wanted


def _options(options: Any) -> list[Any]:
    if not isinstance(options, list):
        raise AskTellValueError(f'options is a list such as ["sgd", "adam"], not {options!r}')
    for each in options:
        is_text = isinstance(each, str)
        if is_text and (_TWO_IN_ONE.fullmatch(each) or (len(options) == 1 and "," in each)):
            warn(f"{each!r} is one text; to have several options, give each its own quotes")
    if any(isinstance(each, datetime.date | datetime.time) for each in options):
        raise AskTellValueError("put a date or a time in quotes")
    return options


def _plain(name: str, value: Any, option_names: Collection[str]) -> Choice:
    """A constant, or a list of words to choose from."""
    if not isinstance(unquoted(value), bool):  # `best_step = 100` can only be the program's own
        option_names = [each for each in option_names if each != "best_step"]
    # Files from before these were options may give them to the program. They get a warning below.
    if keyword(name) in set(option_names) - {"noisy", "thresholds"}:
        raise AskTellValueError(
            "this is an option of the search, so it goes at the top, above [space]. To give the "
            "program a constant of this name, write { options = [...] }"
        )
    if keyword(name) in ("type", "low", "high", "log", "options"):
        raise AskTellValueError(f"this key belongs inside a parameter, as in name = {_FORMS}")
    if isinstance(value, list):
        is_flat = not any(isinstance(each, list | dict) for each in value)
        if is_flat and any(isinstance(unquoted(each), str | bool) for each in value):
            return Choice(_options(value))
        raise AskTellValueError(
            f"{value!r:.80} may be a range or options, or one constant list; write {_FORMS}"
        )
    if isinstance(value, str) and _SEARCH_IN_TEXT.fullmatch(value):
        raise AskTellValueError(f"{value!r} would be constant text; to search, write {_FORMS}")
    if isinstance(value, str) and (
        _NUMBERS_IN_TEXT.fullmatch(value) or _TWO_IN_ONE.fullmatch(value)
    ):
        warn(f"space.{name} is the constant text {value!r}; to search, write {_FORMS}")
    is_close = difflib.get_close_matches(keyword(name), [*option_names, *_OF_THE_SEARCH], 1, 0.88)
    if is_close or re.fullmatch("(max|min)imi[sz]e", str(value).lower()):
        warn(f"space.{name} is a constant for the program. Options of the search go above [space]")
    return Choice([value] if isinstance(value, str) else _options([value]))


def _check_condition(where: str, parent: str, wanted: Any, space: dict[str, Parameter]) -> None:
    if parent not in space:
        meaning = likely_meaning(parent, list(space), {})
        raise AskTellValueError(f"{where} names {parent!r}, which is no parameter; {meaning}")
    words = [each for each in getattr(space[parent], "options", ()) if isinstance(each, str)]
    for value in wanted if isinstance(wanted, list) else [wanted]:
        if words and isinstance(value, str) and value not in words:
            meaning = likely_meaning(value, words, {})
            raise AskTellValueError(f"{where}: {parent} has no option {value!r}; {meaning}")


def _warn_of_hidden_characters(name: str, parameter: Parameter) -> None:
    """Warn of padding and invisible characters, which pasting brings and the program would get."""
    for text in (name, *getattr(parameter, "options", ())):
        if not isinstance(text, str) or not text.strip():
            continue
        hidden = [c for c in text if c != " " and unicodedata.category(c) in ("Cf", "Zs")]
        if hidden or text != text.strip(" "):
            warn(f"space.{name}: {text!a} has padding or an invisible character, which is kept")
