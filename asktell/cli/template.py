"""How a trial's parameters reach its program: inside the arguments, and in the environment."""

import difflib
import math
import os
import re
from collections import Counter
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

from ..errors import AskTellValueError, warn
from ..trials.trial import Trial
from .terminal import as_json, spelled

_TRIAL = "trial"  # stands for the id, unless a parameter has this name
_LOOKS_LIKE_A_PLACE = re.compile(r"(?<![${])\{([A-Za-z_][\w.-]*)(:[^{}]*)?\}")


class Template:
    """Other braces, as in JSON, awk or `${HOME}`, are left as they are."""

    def __init__(self, words: Sequence[str], names: Collection[str]) -> None:
        self._words, self._names = words, [*names, _TRIAL]
        listed = "|".join(map(re.escape, self._names))
        self._place = re.compile(
            rf"\{{(\{{(?:{listed}|(?<=^\{{\{{)\w+)\}})\}}|(?<!\$)\{{({listed})\}}"
        )
        self._option = re.compile(rf"(?:[^\s{{}}]+=)?\{{({listed})\}}")
        for word in words:
            self._check(word)
        self._variables = _variables_for(names)
        used = {match[2] for word in words for match in self._place.finditer(word)}
        for name in names:
            if name in os.environ and name not in used:
                own = self._variables[name][-1:] or ["ASKTELL_PARAMS"]
                warn(f"${name} is set already, and is left so; the parameter is in ${own[0]}")

    def _check(self, word: str) -> None:
        if re.search(r"\s", word):  # code or prose, whose braces are its own
            return
        for match in _LOOKS_LIKE_A_PLACE.finditer(self._place.sub("", word)):
            name, close = match[1], difflib.get_close_matches(match[1].lower(), self._names, 1)
            if name in self._names:
                raise AskTellValueError(f"write {{{name}}} in the command, without {match[2]}")
            stands_alone = not match[2] and re.fullmatch(r"([^{}]+=)?\{[^{}]*\}", word)
            if stands_alone or (close and not match[2]):
                hint = (
                    f"did you mean {{{close[0]}}}?"
                    if close
                    else f"to pass it as it is, write {{{match[0]}}}"
                )
                raise AskTellValueError(
                    f"the command has {match[0]}, but the space does not; {hint}"
                )

    def command(self, trial: Trial) -> list[str]:
        """The option of an inactive parameter is left out."""
        values = {_TRIAL: str(trial.id)} if self._names.count(_TRIAL) == 1 else {}
        values |= {name: _as_argument(value) for name, value in trial.params.items()}
        command: list[str] = []
        for before, word in zip(["", *self._words], self._words, strict=False):
            option = self._option.fullmatch(word)
            if not option or option[1] in values:
                command.append(self._place.sub(lambda m: m[1] or values.get(m[2], ""), word))
            elif word == f"{{{option[1]}}}":
                if re.fullmatch(r"--?\w[^=\s{]*", before):
                    command.pop()
                else:
                    command.append("")  # so that later arguments keep their places
        return command

    def environment(self, trial: Trial) -> dict[str, str]:
        # Or a Python script's reports would arrive only when it ends.
        environment = {"PYTHONUNBUFFERED": "1", **os.environ}
        for name, variables in self._variables.items():
            for variable in variables:
                environment.pop(variable, None)
                if name in trial.params:
                    environment[variable] = spelled(trial.params[name])
        return environment | {
            "ASKTELL_TRIAL": str(trial.id),
            "ASKTELL_PARAMS": as_json(trial.params),
        }


def _as_argument(value: Any) -> str:
    """argparse would take -1e-05 for an option, but not -0.00001."""
    is_negative = isinstance(value, float) and -math.inf < value < 0
    return np.format_float_positional(value, trim="0") if is_negative else spelled(value)


def _variables_for(names: Collection[str]) -> dict[str, list[str]]:
    """A parameter's own name, unless that is taken; and the prefixed one, unless it is shared."""
    prefixed = {
        name: "ASKTELL_" + re.sub(r"\W", "_", name.upper(), flags=re.ASCII) for name in names
    }
    counts = Counter([*prefixed.values(), "ASKTELL_TRIAL", "ASKTELL_PARAMS"])
    variables: dict[str, list[str]] = {name: [] for name in names}
    for name in names:
        if name and not {"=", "\0"} & set(name) and name not in os.environ:
            variables[name].append(name)
        if counts[prefixed[name]] == 1:
            variables[name].append(prefixed[name])
    return variables
