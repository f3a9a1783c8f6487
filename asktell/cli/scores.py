"""Finding scores in a program's output."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from ..errors import AskTellValueError

_NUMBER = re.compile(r"[+-]?((\d+(\.\d*)?|\.\d+)(e[+-]?\d+)?|inf|infinity|nan)", re.I | re.ASCII)
# A hyphen after a letter or a digit, as in loss-0.5, is no sign.
_STANDING_NUMBER = re.compile(rf"(?:(?<!\w)|(?![+-])){_NUMBER.pattern}", _NUMBER.flags)
_LONGEST_NUMBER = 40
_COMMA = re.compile(r"[+-]?\d+,\d")
_COLOURS = re.compile(r"\x1b\[[0-9;?]*[A-Za-z]")


class Reading(NamedTuple):
    scores: list[float]  # one for each direction
    step: int | None = None
    problem: str | None = None  # the pattern matched something that is no number


class ScoreFinder:
    """Without a pattern, a score is a line that holds nothing else."""

    def __init__(self, pattern: str | None, objectives: int) -> None:
        self._objectives, self.pattern = objectives, None
        if pattern is None:
            return
        try:
            self.pattern = re.compile(pattern)
        except re.error as error:
            raise AskTellValueError(f"--pattern is no regular expression: {error}") from None
        named = self.pattern.groupindex
        self._step = named.get("step")
        self._groups = [n for n in range(1, self.pattern.groups + 1) if n != self._step] or [0]
        if "score" in named and objectives == 1:
            self._groups = [named["score"]]
        if len(self._groups) != objectives:
            raise AskTellValueError(
                f"--pattern needs {objectives} group(s) in parentheses, one for each score, but "
                f"has {len(self._groups)}. Write (?P<step>...) for the step, and (?:...) for others"
            )

    def read(self, line: str) -> Iterator[Reading]:
        line = _COLOURS.sub("", line).lstrip("\ufeff")
        if self.pattern is not None:
            yield from map(self._reading, self.pattern.finditer(line))
            return
        words = line.split() if self._objectives == 1 else re.findall(r"[^\s,()\[\]]+", line)
        if len(words) == self._objectives and all(map(_NUMBER.fullmatch, words)):
            yield Reading(list(map(float, words)))

    def _reading(self, match: re.Match[str]) -> Reading:
        words = [_number_in(match, group) for group in self._groups]
        step = None if self._step is None else (match[self._step] or "").strip()
        if not all(map(_NUMBER.fullmatch, words)) or (step and not step.isdecimal()):
            return Reading([], problem=f"--pattern matched {match[0]!r:.80}, which is no score")
        if match[0].endswith(words[-1]) and _COMMA.match(words[-1] + match.string[match.end() :]):
            return Reading([], problem=f"{match.string!r:.80} may have a decimal comma")
        return Reading(list(map(float, words)), int(step) if step else None)


def _number_in(match: re.Match[str], group: int) -> str:
    """(\\S+) may take in a full stop, and ([0-9.]+) may leave out a sign or an exponent."""
    word = (match[group] or "").strip().rstrip(",;.")
    start, end = match.span(group)
    near = max(start - _LONGEST_NUMBER, 0), end + _LONGEST_NUMBER
    for whole in _STANDING_NUMBER.finditer(match.string, *near):
        if word and whole.start() <= start and start + len(word) <= whole.end():
            return whole[0]
    return word
