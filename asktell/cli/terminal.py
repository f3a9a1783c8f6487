"""Writing for people and for programs. Users' text never acts on the terminal."""

import json
import math
import sys
from typing import Any

from ..support.text import printable
from ..trials.trial import Trial


def say(message: str) -> None:
    """Print a message on standard error, above the progress bar if there is one."""
    text = "\n".join(map(printable, f"asktell: {message}".split("\n")))
    if bars := sys.modules.get("tqdm"):
        bars.tqdm.write(text, file=sys.stderr)
    else:
        print(text, file=sys.stderr)


def spelled(value: Any) -> str:
    """The value in full, as a space file spells it."""
    return value if isinstance(value, str) else json.dumps(value, default=repr, ensure_ascii=False)


def brief(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:.6g}"
    return " ".join(map(brief, value)) if isinstance(value, tuple) else printable(spelled(value))


def settings_in(params: dict[str, Any]) -> str:
    return ", ".join(f"{printable(name)}={brief(value)}" for name, value in params.items())


def record_of(trial: Trial) -> dict[str, Any]:
    record = {"id": trial.id, "params": trial.params, "state": trial.state, "score": trial.score}
    names = ("stderr", "constraints", "cost", "reports", "step", "max_steps")
    extras = {name: getattr(trial, name) for name in names}
    record |= {"outside": True} if trial.is_outside else {}
    return record | {name: value for name, value in extras.items() if value not in (None, {})}


def as_json(data: Any, indent: int | None = None) -> str:
    """Strict JSON, in ASCII."""
    return json.dumps(_finite(data), indent=indent, default=repr, allow_nan=False)


def _finite(value: Any) -> Any:
    if isinstance(value, dict):
        return {str(key): _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return list(map(_finite, value))
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else repr(value)
    return value
