"""One trial of `asktell run`: a program, its log, and the scores that it prints."""

import contextlib
import math
import queue
import re
import shlex
import subprocess
import threading
import time
from concurrent.futures import Future
from pathlib import Path
from typing import IO, Any

from ..errors import AskTellError, warn
from ..run.evaluation import Evaluation, LiveWatcher, TrialFailure, failure_by_exit
from ..run.reaper import Reaper
from ..run.threads import DaemonThreads
from ..trials.trial import Trial
from .scores import Reading, ScoreFinder
from .template import Template

_LONGEST_LINE = 2**16  # bytes that are searched for a score
_POLL = 0.05
_LINGER = 2.0  # seconds for which a program's children may write on after it has ended
_OUT, _ERR = "standard output", "standard error"


def log_of(folder: Path, trial_id: int) -> Path:
    return folder / f"trial-{trial_id}.log"


class Programs:
    """The workers of `asktell run`."""

    def __init__(
        self, template: Template, finder: ScoreFinder, logs: Path, seconds: float | None
    ) -> None:
        self._template, self._finder, self._logs, self._seconds = template, finder, logs, seconds
        self._reaper, self._threads = Reaper(), DaemonThreads()

    def submit(self, watcher: LiveWatcher) -> Future[Evaluation]:
        return self._threads.submit(self._evaluate, watcher)

    def close(self) -> None:
        self._reaper.close()
        self._threads.close()

    def _evaluate(self, watcher: LiveWatcher) -> Evaluation:
        self._logs.mkdir(parents=True, exist_ok=True)
        with log_of(self._logs, watcher.trial.id).open("ab", buffering=0) as log:
            try:
                return self._run(watcher, log)
            except TrialFailure as failure:
                if not self._reaper.is_closed:
                    log.write(f"asktell: failed: {failure}\n".encode(errors="backslashreplace"))
                raise

    def _run(self, watcher: LiveWatcher, log: IO[bytes]) -> Evaluation:
        start, process = time.monotonic(), self._start(watcher.trial, log)
        output = _Output(process, log, self._finder)
        try:
            result = _Result(watcher)
            deadline = start + (self._seconds or math.inf)
            while not result.is_stopped and (found := output.next(deadline)):
                result.take(*found)
            seconds = (output.ended or time.monotonic()) - start
        except TimeoutError:
            raise TrialFailure(f"it took over {self._seconds:g} s") from None
        finally:
            self._reaper.end(process.pid)
            process.wait()
            output.finish()
        is_ours = result.is_stopped and process.returncode < 0  # the signal that it died of
        result.take_late(output.rest())
        if process.returncode and not (result.is_stopped or is_ours):
            raise failure_by_exit("the program", process.returncode)
        return result.evaluation(self._finder, seconds)

    def _start(self, trial: Trial, log: IO[bytes]) -> "subprocess.Popen[bytes]":
        command = self._template.command(trial)
        log.write(f"$ {shlex.join(command)}\n".encode(errors="backslashreplace"))
        try:
            process = subprocess.Popen(
                command,
                env=self._template.environment(trial),
                stdin=subprocess.DEVNULL,
                stdout=subprocess.PIPE,
                stderr=subprocess.PIPE,
                bufsize=0,
                start_new_session=True,  # Ctrl-C is ours, and the group is what a limit ends
            )
        except (OSError, ValueError) as error:
            hint = "; check its #! line, and that its lines do not end as on Windows"
            hint = hint if Path(command[0]).is_file() and isinstance(error, OSError) else ""
            raise TrialFailure(f"the program could not be started: {error}{hint}") from None
        self._reaper.watch(process.pid)
        return process


class _Output:
    """Copies both streams into the log as they come, and hands over the scores in them."""

    def __init__(
        self, process: "subprocess.Popen[bytes]", log: IO[bytes], finder: ScoreFinder
    ) -> None:
        self._process, self._log, self._finder = process, log, finder
        self._found: queue.SimpleQueue[tuple[float, str, Reading] | None] = queue.SimpleQueue()
        self._open_streams = 2
        self.ended: float | None = None
        self._readers = [
            threading.Thread(target=self._copy, args=each, daemon=True)
            for each in ((_OUT, process.stdout), (_ERR, process.stderr))
        ]
        for reader in self._readers:
            reader.start()

    def _copy(self, name: str, stream: IO[bytes]) -> None:
        rest = b""
        with stream:
            while True:
                chunk = stream.read(_LONGEST_LINE)
                with contextlib.suppress(OSError, ValueError):  # a full disk should cost no result
                    self._log.write(chunk)
                *lines, rest = re.split(rb"[\r\n]", rest + (chunk or b"\n"))
                rest = rest if len(rest) <= _LONGEST_LINE else b"..." + rest[-_LONGEST_LINE:]
                for line in lines if name == _OUT or self._finder.pattern else ():
                    for reading in self._finder.read(line.decode(errors="replace")):
                        self._found.put((time.monotonic(), name, reading))
                if not chunk:
                    break
        self._found.put(None)

    def next(self, deadline: float) -> tuple[str, Reading] | None:
        """A stream's name and its next score; None once the program has ended."""
        while True:
            now = time.monotonic()
            if self.ended is None and self._process.poll() is not None:
                self.ended = now
            if self.ended is None and now >= deadline:
                raise TimeoutError
            if self.ended is not None and not self._open_streams:
                return None
            if not self._open_streams:
                with contextlib.suppress(subprocess.TimeoutExpired):
                    self._process.wait(_POLL)
                continue
            try:
                if found := self._found.get(timeout=_POLL):
                    is_late = found[0] > (self.ended or math.inf) + _LINGER
                    return None if is_late else found[1:]
                self._open_streams -= 1
            except queue.Empty:
                if self.ended is not None and now > self.ended + _LINGER:
                    return None

    def finish(self) -> None:
        for reader in self._readers:
            reader.join(_LINGER)

    def rest(self) -> list[tuple[str, Reading]]:
        found = [self._found.get() for _ in range(self._found.qsize())]
        return [each[1:] for each in found if each]


class _Result:
    """Standard error counts only with a pattern, and only if standard output has no match."""

    def __init__(self, watcher: LiveWatcher) -> None:
        self._watcher, self._last = watcher, dict[str, Reading]()
        self._reporter: str | None = None  # one stream, since a logger may write to both
        self._step, self.is_stopped = -1, False
        self._has_number = False  # among its reports

    def take(self, stream: str, reading: Reading) -> None:
        self._last[stream], most = reading, self._watcher.max_steps or math.inf
        if not self._watcher.expects_reports or reading.problem:
            return
        if (self._reporter, stream) == (_ERR, _OUT):
            self._reporter, self._step, self._has_number = None, -1, False
            self._watcher.start_over()
        if (self._reporter or stream) != stream:
            return
        step = max(self._step, 0) + 1 if reading.step is None else reading.step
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

    def take_late(self, rest: list[tuple[str, Reading]]) -> None:
        """A program that buffers its output may have run to the end before it could be stopped."""
        own = [reading for stream, reading in rest if stream == self._reporter]
        last = (own[-1].step or self._step + len(own)) if own else 0
        if self.is_stopped and last >= (self._watcher.max_steps or math.inf):
            for found in rest:
                self.take(*found)
            self.is_stopped = False

    def evaluation(self, finder: ScoreFinder, seconds: float) -> Evaluation:
        stream = self._reporter if self.is_stopped else _OUT if _OUT in self._last else _ERR
        if (reading := self._last.get(stream or _OUT)) is None:
            raise TrialFailure(
                "no line of its output matches --pattern"
                if finder.pattern
                else "no line of its standard output is only the score; print it, or give --pattern"
            )
        if reading.problem:
            raise TrialFailure(reading.problem)
        is_saved = self._has_number and self._watcher.keeps_best_report
        if not (is_saved or all(map(math.isfinite, reading.scores))):
            raise TrialFailure(f"its score is {' '.join(map(str, reading.scores))}")
        extras: dict[str, Any] = {"pruned": self.is_stopped}
        return Evaluation(reading.scores, extras, seconds)
