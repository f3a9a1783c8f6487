"""From the scores that a program prints to its trial's reports and result."""

import math
from dataclasses import dataclass

from ..errors import AskTellError, warn
from ..run.evaluation import TrialFailure, Watcher
from .scores import ScoreLine

OUT, ERR = "standard output", "standard error"


@dataclass
class Habits:
    """What holds for every trial of the program."""

    has_pattern: bool
    expects_reports: bool
    keeps_best_report: bool
    # Whether the program draws one bar for the whole training, which a first trial shows.
    redraws_for_each_step: bool = False


class Tally:
    """Turns one trial's score lines into its reports and its result.

    Standard error counts only with a pattern, and only if standard output has no match.
    """

    def __init__(self, watcher: Watcher, habits: Habits) -> None:
        self._watcher, self._habits, self._last = watcher, habits, dict[str, ScoreLine]()
        self._most = watcher.trial.max_steps or math.inf
        # Only one stream makes reports, since a logger may write to both.
        self._reporter: str | None = None
        self._step, self.is_stopped = -1, False
        self._has_number = False  # whether any report so far was finite
        # For each stream, the readings whose scores differ from those of the reading before.
        self._changes: dict[str, list[ScoreLine]] = {OUT: [], ERR: []}
        self._has_drafts = False

    def take(self, stream: str, reading: ScoreLine) -> None:
        before, self._last[stream] = self._last.get(stream), reading
        if not self._habits.expects_reports or reading.problem:
            return
        is_change = before is None or repr(before.scores) != repr(reading.scores)
        if is_change and len(self._changes[stream]) <= self._most + 1:
            self._changes[stream].append(reading)
        self._has_drafts |= reading.is_draft
        if reading.step is None:
            is_report = is_change if self._habits.redraws_for_each_step else not reading.is_draft
        else:
            # A bar for each step has its score at the end. A bar that counts the steps itself has
            # it at once, and is drawn next with the following step's.
            is_report = reading.is_count or not reading.is_draft
            if before and before.is_draft and (before.step or 0) < reading.step:
                self._report(stream, before)
        if is_report and not self.is_stopped:
            self._report(stream, reading)

    def _report(self, stream: str, reading: ScoreLine) -> None:
        if (self._reporter, stream) == (ERR, OUT):
            self._start_over()
        if (self._reporter or stream) != stream or reading.problem:
            return
        step, most = max(self._step, 0) + 1 if reading.step is None else reading.step, self._most
        if step > most + (reading.step is None):  # one more may be the final score
            warn(f"the program's steps go past max_steps={most}, so the later ones are no reports")
        if step <= self._step:
            return
        self._reporter, self._step = stream, step
        try:
            if step <= most:
                self.is_stopped = self._watcher.advises_stop(reading.scores, step) and step < most
                self._has_number |= all(map(math.isfinite, reading.scores))
        except AskTellError as error:
            if isinstance(error, OSError):
                raise
            raise TrialFailure(str(error)) from None
        if self.is_stopped:
            self._last[stream] = reading

    def _start_over(self) -> None:
        self._reporter, self._step, self._has_number = None, -1, False
        self._watcher.start_over()

    def take_late(self, rest: list[tuple[str, ScoreLine]]) -> None:
        """Take the scores left after a stop, if they show that the program ran to its end.

        A program that buffers its output may finish before it can be stopped.
        """
        own = [reading for stream, reading in rest if stream == self._reporter]
        final = sum(not reading.is_draft for reading in own)
        if self.is_stopped and own and (own[-1].step or self._step + final) >= self._most:
            for found in rest:
                self.is_stopped = False
                self.take(*found)
            self._last.update(rest)
            self.is_stopped = False

    def finish(self) -> ScoreLine:
        """The trial's score, once its program has ended well or was stopped."""
        stream = self._reporter if self.is_stopped else OUT if OUT in self._last else ERR
        if stream is None or (reading := self._last.get(stream)) is None:
            raise TrialFailure(
                "no line of its output matches --pattern"
                if self._habits.has_pattern
                else "no line of its standard output is only the score; print it, or give --pattern"
            )
        if reading.problem:
            raise TrialFailure(reading.problem)
        if self._has_drafts and not self.is_stopped:
            self._settle_drafts(stream, reading)
        is_saved = self._has_number and self._habits.keeps_best_report
        if not (is_saved or all(map(math.isfinite, reading.scores))):
            raise TrialFailure(f"its score is {' '.join(map(str, reading.scores))}")
        return reading

    def _settle_drafts(self, stream: str, last: ScoreLine) -> None:
        changes = self._changes[stream]
        if last.step is not None:
            self._report(stream, last)
        elif self._step <= 1 < len(changes) and self._most > 1:
            if not len(changes) <= self._most + 1 < math.inf:
                warn(
                    "it is not clear which scores in the progress bar are those of steps, so only "
                    "the last counts, and neither stopping nor best_step works. Add (?P<step>\\d+) "
                    "to --pattern, or print each step's score on a line of its own"
                )
                return
            self._habits.redraws_for_each_step = True
            self._start_over()
            for reading in changes:
                self._report(stream, reading)
        self.is_stopped = False  # it has run to its end
