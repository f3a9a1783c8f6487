"""Finding scores in a program's output."""

import math
import re
from collections.abc import Iterator
from typing import NamedTuple

from ..errors import AskTellValueError

_NUMBER = re.compile(r"[+-]?((\d+(\.\d*)?|\.\d+)(e[+-]?\d+)?|infinity|inf|nan)", re.I | re.ASCII)
# A hyphen after a letter or a digit, as in loss-0.5, is no sign.
_STANDING_NUMBER = re.compile(rf"(?:(?<!\w)|(?![+-])){_NUMBER.pattern}", _NUMBER.flags)
_NO_NUMBER = re.compile(r"(?<!\w)[+-]?(infinity|inf|nan)(?!\w)", re.I)
# A number in the punctuation of a progress bar, a dict or a sentence.
_WRAPPED = re.compile(rf"""["'(\[]*({_NUMBER.pattern})%?(?:[,;|)\]}}>"'](?!\d).*|\.*)""", re.I)
_LONGEST_NUMBER = 40
_COMMA = re.compile(r"[+-]?\d+,\d")
_CONTROLS = re.compile(r"\x1b\[[0-9;?]*[A-Za-z]")
_CURSOR_UP = re.compile(r"\x1b\[\d*[AF]")
_LINE_END = re.compile(r"(\r*\n|[\r\b]+)")
_LONGEST_LINE = 2**16  # characters that are searched for a score


class ScoreLine(NamedTuple):
    scores: list[float]  # one for each direction
    step: int | None = None
    problem: str | None = None  # the pattern matched something that is no number
    line: str = ""
    is_draft: bool = False  # the line is drawn over, as that of a progress bar is
    is_count: bool = False  # its step is a bar's own count, as in tqdm's `###| 3/50`


class ScoreFinder:
    """Finds the scores in a line. Without a pattern, the line must hold nothing else."""

    def __init__(self, pattern: str | None, objectives: int) -> None:
        self._objectives, self.pattern = objectives, None
        self._example, self._label = "0.5", ""  # the latest score's text, and the word before it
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

    def read(self, line: str) -> list[ScoreLine]:
        """The scores in a line, including those that the pattern is too narrow for.

        A pattern such as `loss=([0-9.]+)` passes over `nan` and `-1`, so an earlier score would
        count. Such a word is therefore swapped for a score that the pattern has matched before, and
        is the score if the pattern matches that.
        """
        line = _CONTROLS.sub("", line).lstrip("\ufeff")
        if self.pattern is None:
            words = line.split() if self._objectives == 1 else re.findall(r"[^\s,()\[\]]+", line)
            is_score = len(words) == self._objectives and all(map(_NUMBER.fullmatch, words))
            return [ScoreLine(list(map(float, words)), line=line)] if is_score else []
        swaps = [words, []] if (words := list(_NO_NUMBER.finditer(line))) else [[]]
        if self._label and self._label in line:
            swaps += [[number] for number in _STANDING_NUMBER.finditer(line)]
        return next(filter(None, (list(self._read(line, each)) for each in swaps)), [])

    def _read(self, line: str, swapped: list[re.Match[str]]) -> Iterator[ScoreLine]:
        assert self.pattern is not None
        text, originals, end = "", {}, 0
        for word in swapped:
            text, end = text + line[end : word.start()], word.end()
            originals[len(text)] = word[0]
            text += self._example
        for match in self.pattern.finditer(text + line[end:]):
            found = [_number_in(match, group) for group in self._groups]
            words = [originals.get(start, word) for start, word in found]
            step = None if self._step is None else (match[self._step] or "").strip()
            last = found[-1][1]
            if not all(map(_NUMBER.fullmatch, words)):
                problem = f"--pattern matched {match[0]!r:.80}, which is no score"
            elif step and not re.fullmatch(r"\d{1,18}(\.\d*)?", step):
                problem = f"--pattern matched {step!r:.80} as the step, which is no count"
            elif match[0].endswith(last) and _COMMA.match(last + match.string[match.end() :]):
                problem = f"{line!r:.80} may have a decimal comma"
            else:
                if not swapped:
                    before = match.string[match.start() : match.start(self._groups[-1])]
                    self._example, self._label = last, "".join(re.findall(r"[^\W\d]+", before)[-1:])
                lead = match.string[: match.start(self._step)] if step and self._step else ""
                scores, is_count = list(map(float, words)), lead.rstrip().endswith("|")
                # The score at epoch 1.5 is on its way to that of epoch 2.
                whole = math.ceil(float(step)) if step else None
                is_draft = bool(step) and whole != float(step or 0)
                yield ScoreLine(scores, whole, line=line, is_draft=is_draft, is_count=is_count)
                continue
            yield ScoreLine([], problem=problem, line=line)


def _number_in(match: re.Match[str], group: int) -> tuple[int, str]:
    """The start and the text of the whole number that a group has matched.

    (\\S+) may take in a bracket or a full stop, and ([0-9.]+) may leave out a sign or an exponent.
    """
    word, (start, end) = (match[group] or "").rstrip(), match.span(group)
    start, word = start + len(word) - len(word.lstrip()), word.lstrip()
    if inner := _WRAPPED.fullmatch(word):
        start, word = start + inner.start(1), inner[1]
    near = max(start - _LONGEST_NUMBER, 0), end + _LONGEST_NUMBER
    for whole in _STANDING_NUMBER.finditer(match.string, *near):
        if word and whole.start() <= start and start + len(word) <= whole.end():
            return whole.start(), whole[0]
    return start, word


class Screen:
    """Reads one stream as a terminal would show it, and tells final lines from those drawn over."""

    def __init__(self, finder: ScoreFinder) -> None:
        self._finder, self._rest = finder, ""
        self._last: ScoreLine | None = None  # the latest reading that was no draft
        self._went_up = False  # whether the cursor has moved up since, as between nested bars
        self._is_redrawn = False  # whether the current line is drawn over an earlier one

    def feed(self, text: str) -> Iterator[ScoreLine]:
        *parts, rest = _LINE_END.split(self._rest + text)
        if not rest and parts and parts[-1].endswith("\r"):  # "\n" may follow, as on Windows
            rest, parts = "".join(parts[-2:]), parts[:-2]
        self._rest = rest if len(rest) <= _LONGEST_LINE else "..." + rest[-_LONGEST_LINE:]
        for line, end in zip(parts[::2], parts[1::2], strict=True):
            goes_up = bool(_CURSOR_UP.search(line))
            for reading in self._finder.read(line):
                is_same = self._went_up and self._last and reading[:2] == self._last[:2]
                # With a step, a bar's last drawing is known once the next step shows.
                may_change = self._is_redrawn and reading.step is not None
                if goes_up or is_same or may_change or not end.endswith("\n"):
                    yield reading._replace(is_draft=True)
                else:
                    self._last, self._went_up = reading, False
                    yield reading
            self._went_up, self._is_redrawn = self._went_up or goes_up, not end.endswith("\n")
