"""How a trial's parameters reach its program: inside the arguments, and in the environment."""

import difflib
import math
import os
import re
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import AskTellValueError, warn
from ..trials.trial import Trial
from .config_file import ConfigFile
from .terminal import as_json, spelled

_OWN_PLACES = ("trial", "slot")  # these are placeholders too, unless a parameter has the name
_CONFIG = "config"
_LOOKS_LIKE_A_PLACE = re.compile(r"(?<![${])\{([A-Za-z_][\w.-]*)(:[^{}]*)?\}")
# A switch is a flag, one of Hydra's overrides, or the empty string.
_SWITCH = re.compile(r"(--?|\+\+?|~)[^\W\d].*|[\w.@/-]+=.*|")


class Placeholders:
    """Fills a trial's values into the `{name}` placeholders of a command.

    Other braces, as in JSON, awk or `${HOME}`, are left as they are.

    Args:
        words: The program and its arguments.
        space: The parameters by name.
        devices: What each slot is to see as `CUDA_VISIBLE_DEVICES`.
        config: The file that `{config}` stands for a filled copy of.
        folder: Where those copies go.
    """

    def __init__(
        self,
        words: Sequence[str],
        space: Mapping[str, Any],
        *,
        devices: Sequence[str] = (),
        config: Path | None = None,
        folder: Path = Path(),
    ) -> None:
        self._words, self._devices, self._folder = words, devices, folder
        self._own = [name for name in _OWN_PLACES if name not in space]
        self._names = [*space, *self._own, *[_CONFIG] * bool(config)]
        self._switches = {name for name, parameter in space.items() if _is_switch(parameter)}
        listed = "|".join(map(re.escape, self._names))
        self._place = re.compile(
            rf"\{{(\{{(?:{listed}|(?<=^\{{\{{)\w+)\}})\}}|(?<!\$)\{{({listed})\}}"
        )
        self._option = re.compile(rf"(?:[^\s{{}}]+=)?\{{({listed})\}}")
        for word in words:
            self._check(word)
        self._variables = _variables_for(space)
        used = {match[2] for word in words for match in self._place.finditer(word)}
        self.config = ConfigFile(config, space, self._own) if config else None
        if self.config:
            self._check_config(self.config, space, used)
            used |= self.config.used
        for name in space:
            if name in os.environ and name not in used:
                own = self._variables[name][-1:] or ["ASKTELL_PARAMS"]
                warn(f"${name} is set already, and is left so; the parameter is in ${own[0]}")

    def _check_config(self, config: ConfigFile, space: Mapping[str, Any], used: set[str]) -> None:
        if _CONFIG in space:
            raise AskTellValueError("--template needs {config}, so rename the parameter config")
        if _CONFIG not in used:
            raise AskTellValueError("--template needs {config} in the command, for the file's path")
        if unused := [name for name in space if name not in used | config.used]:
            warn(f"neither {config.path} nor the command has a placeholder for {', '.join(unused)}")
        # What cannot be written is refused now, and not in the middle of the run.
        always = {name: getattr(p, "options", 0) for name, p in space.items() if not p.when}
        config.filled(always | dict.fromkeys(self._own, 0))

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
                hint = "give --template FILE" if name == _CONFIG else hint
                raise AskTellValueError(
                    f"the command has {match[0]}, but the space does not; {hint}"
                )

    def prepare(self, trial: Trial, slot: int) -> list[str]:
        """Write the trial's config file, if there is one, and return its command."""
        own = dict(zip(_OWN_PLACES, (trial.id, slot), strict=True))
        values = {name: own[name] for name in self._own} | trial.params
        if self.config:
            path = self._folder.absolute() / f"trial-{trial.id}{self.config.path.suffix}"
            path.write_text(self.config.filled(values), encoding="utf-8")
            values[_CONFIG] = str(path)
        return self._command({name: _as_argument(value) for name, value in values.items()})

    def _command(self, values: dict[str, str]) -> list[str]:
        """A switch that is off, and the option of an inactive parameter, are left out."""
        command: list[str] = []
        for before, word in zip(["", *self._words], self._words, strict=False):
            option = self._option.fullmatch(word)
            if option and word[1:-1] in self._switches and not values.get(option[1]):
                continue
            if not option or option[1] in values:
                command.append(self._place.sub(lambda m: m[1] or values.get(m[2], ""), word))
            elif word == f"{{{option[1]}}}":
                if re.fullmatch(r"--?\w[^=\s{]*", before):
                    command.pop()
                else:
                    command.append("")  # so that later arguments keep their places
        return command

    def environment(self, trial: Trial, slot: int) -> dict[str, str]:
        # Without PYTHONUNBUFFERED, a Python script's reports would arrive only when it ends.
        environment = {"PYTHONUNBUFFERED": "1", **os.environ, "ASKTELL_SLOT": str(slot)}
        if self._devices:
            environment["CUDA_VISIBLE_DEVICES"] = self._devices[slot]
        for name, variables in self._variables.items():
            for variable in variables:
                environment.pop(variable, None)
                if name in trial.params:
                    environment[variable] = spelled(trial.params[name])
        return environment | {
            "ASKTELL_TRIAL": str(trial.id),
            "ASKTELL_PARAMS": as_json(trial.params),
        }


def _is_switch(parameter: Any) -> bool:
    """Whether the options are whole arguments and one is empty, as in ["--augment", ""]."""
    options = getattr(parameter, "options", ())
    are_whole = all(isinstance(each, str) and _SWITCH.fullmatch(each) for each in options)
    return are_whole and any(options) and "" in options


def _as_argument(value: Any) -> str:
    """Spell a value as an argument. argparse would take -1e-05 for an option, but not -0.00001."""
    is_negative = isinstance(value, float) and -math.inf < value < 0
    return np.format_float_positional(value, trim="0") if is_negative else spelled(value)


def _variables_for(names: Collection[str]) -> dict[str, list[str]]:
    """The environment variables that hold each parameter.

    They are its own name, unless that is set already, and its name after ASKTELL_, unless that is
    ambiguous.
    """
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
