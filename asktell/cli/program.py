"""The workers of `asktell run`: a program for each trial, with its log."""

import codecs
import contextlib
import copy
import queue
import shlex
import subprocess
import threading
import time
from itertools import chain
from pathlib import Path
from typing import IO

from ..run.children import Children, failure_by_exit
from ..run.evaluation import Evaluation, TrialFailure, Watcher
from .scores import ScoreFinder, ScoreLine, Screen
from .tally import ERR, OUT, Habits, Tally
from .template import Placeholders

_CHUNK = 2**16  # bytes
_LINGER = 2.0  # seconds for which a program's children may write on after it has ended


def log_of(folder: Path, trial_id: int) -> Path:
    return folder / f"trial-{trial_id}.log"


class Programs(Children):
    """Runs a program for each trial.

    `lines` has the line of output that each trial's score came from, until it is taken.
    """

    def __init__(
        self,
        template: Placeholders,
        finder: ScoreFinder,
        habits: Habits,
        logs: Path,
        seconds: float | None,
    ) -> None:
        super().__init__(seconds)
        self._template, self._finder, self._habits, self._logs = template, finder, habits, logs
        self.lines: dict[int, str] = {}

    def _attend(self, watcher: Watcher) -> Evaluation:
        self._logs.mkdir(parents=True, exist_ok=True)
        try:
            return super()._attend(watcher)
        except TrialFailure as failure:
            if not self._is_closed:
                with log_of(self._logs, watcher.trial.id).open("ab") as log:
                    log.write(f"asktell: failed: {failure}\n".encode(errors="backslashreplace"))
            raise

    def _evaluate(self, watcher: Watcher) -> Evaluation:
        start, tally = time.monotonic(), Tally(watcher, self._habits)
        with log_of(self._logs, watcher.trial.id).open("ab", buffering=0) as log:
            output = _Streams(program := self._launch(watcher, log), log, self._finder)
            try:
                while not tally.is_stopped and (found := output.found.get()):
                    tally.take(*found)
                seconds = (output.ended or time.monotonic()) - start
            finally:
                self._end(watcher.slot)
                output.waiter.join()
        rest = [output.found.get() for _ in range(output.found.qsize())]
        was_killed = tally.is_stopped and program.returncode < 0
        tally.take_late([each for each in rest if each])
        if program.returncode and not (tally.is_stopped or was_killed):
            raise failure_by_exit("the program", program.returncode)
        reading = tally.finish()
        self.lines[watcher.trial.id] = reading.line
        return Evaluation(reading.scores, {"pruned": tally.is_stopped}, seconds)

    def _launch(self, watcher: Watcher, log: IO[bytes]) -> "subprocess.Popen[bytes]":
        trial, slot, pipe = watcher.trial, watcher.slot, subprocess.PIPE
        command, env = self._template.prepare(trial, slot), self._template.environment(trial, slot)
        log.write(f"$ {shlex.join(command)}\n".encode(errors="backslashreplace"))
        try:
            return self._start(slot, command, env=env, stdout=pipe, stderr=pipe, bufsize=0)
        except (OSError, ValueError) as error:
            hint = "; check its #! line, and that its lines do not end as on Windows"
            hint = hint if Path(command[0]).is_file() and isinstance(error, OSError) else ""
            raise TrialFailure(f"the program could not be started: {error}{hint}") from None


class _Streams:
    """Copies both streams into the log as they come. `found` has their scores, and then None."""

    def __init__(
        self, program: "subprocess.Popen[bytes]", log: IO[bytes], finder: ScoreFinder
    ) -> None:
        self._program, self._log, self._finder, self.ended = program, log, finder, 0.0
        self.found: queue.SimpleQueue[tuple[str, ScoreLine] | None] = queue.SimpleQueue()
        self.waiter = threading.Thread(target=self._wait, daemon=True)
        self.waiter.start()

    def _wait(self) -> None:
        streams = ((OUT, self._program.stdout), (ERR, self._program.stderr))
        readers = [threading.Thread(target=self._copy, args=each, daemon=True) for each in streams]
        for reader in readers:
            reader.start()
        self._program.wait()
        self.ended = time.monotonic()
        for reader in readers:
            reader.join(self.ended + _LINGER - time.monotonic())
        self.found.put(None)

    def _copy(self, name: str, stream: IO[bytes]) -> None:
        screen = Screen(copy.copy(self._finder))
        decode = codecs.getincrementaldecoder("utf-8")("replace").decode
        with stream:
            for chunk in chain(iter(lambda: stream.read(_CHUNK), b""), [None]):
                with contextlib.suppress(OSError, ValueError):  # a full disk should cost no result
                    self._log.write(chunk or b"")
                if name == OUT or self._finder.pattern:
                    for reading in screen.feed(decode(chunk or b"\n")):
                        self.found.put((name, reading))
