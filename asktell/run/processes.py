"""A worker process for each slot, so that one's death or end costs only its trial."""

import contextlib
import os
import pickle
import socket
import subprocess
import sys
from dataclasses import replace
from multiprocessing.connection import Connection
from typing import Any

from ..errors import AskTellError, AskTellTypeError
from ..space import Choice, Space
from ..space.parameters import identity
from . import shipping
from .children import Children, failure_by_exit
from .evaluation import Evaluation, Objective, TrialFailure, Watcher
from .surroundings import Surroundings, warn_of_differences
from .workers import Overtime

_POLL = 0.2  # seconds; a dead worker's children may keep its pipe open
_TO_EXIT = 5  # seconds for an idle worker to run its exit handlers
# A worker may take `_TO_START` seconds more than a trial's time limit to start, or
# `_TO_START_UNLIMITED` seconds if trials have no limit.
_TO_START, _TO_START_UNLIMITED = 60, 600
# Forking a process that has run OpenMP code, as XGBoost does, can deadlock. A spawned one would run
# the user's script again, and loky patches `multiprocessing`. So a worker is a new interpreter.
_WORKER = "import sys; sys.path[:] = sys.argv[2:]; import asktell.run.worker as w; w.serve()"


class Processes(Children):
    def __init__(self, objective: Objective, space: Space, seconds: float | None) -> None:
        # Options travel with the objective, so that it knows a function among them as its own.
        self._options = {name: p.options for name, p in space.items() if isinstance(p, Choice)}
        self._pipes: dict[int, Connection] = {}
        self._busy = set[int]()
        super().__init__(seconds)
        with contextlib.ExitStack() as undo:
            undo.callback(self.close)
            problems: list[Exception] = []
            # A first worker starts now, so that no trial fails on an objective that cannot travel.
            for pack in (shipping.by_value, shipping.by_name):
                try:
                    self._parcel = pickle.dumps((Surroundings(), pack((objective, self._options))))
                    seen_there = self._start_worker(0)
                except Overtime as error:
                    raise AskTellTypeError(f"a worker process did not start: {error}") from None
                except Exception as error:
                    problems.append(error)
                else:
                    warn_of_differences(seen_there)
                    undo.pop_all()
                    return
            raise AskTellTypeError(
                f"worker processes cannot load the objective ({'; '.join(map(str, problems))}). "
                "Make such things inside it, or define it at the top of a module; or use "
                "executor='thread'."
            ) from problems[-1]

    def _start_worker(self, slot: int) -> Any:
        self._end(slot)
        ours, theirs = socket.socketpair()
        with theirs:
            for end in (ours, theirs):
                end.setblocking(True)  # the script may have set a default timeout for sockets
            theirs.set_inheritable(os.name == "nt")  # Windows has no `pass_fds`
            command = [sys.executable, "-c", _WORKER, str(theirs.fileno()), *map(str, sys.path)]
            passed = {"close_fds": False} if os.name == "nt" else {"pass_fds": [theirs.fileno()]}
            self._pipes[slot] = Connection(ours.detach())
            self._start(slot, command, **passed)
        seconds = self._seconds + _TO_START if self._seconds else _TO_START_UNLIMITED
        return self._within(seconds, slot, lambda parcel: self._call(slot, parcel), self._parcel)

    def _attend(self, watcher: Watcher) -> Evaluation:
        self._busy.add(slot := watcher.slot)
        try:
            if slot not in self._children or self._children[slot].poll() is not None:
                self._start_worker(slot)  # the trial's time starts after this
            return super()._attend(watcher)
        finally:
            if not watcher.is_abandoned:
                self._busy.discard(slot)

    def _evaluate(self, watcher: Watcher) -> Evaluation:
        params = dict(watcher.trial.params)
        for name in params.keys() & self._options.keys():
            params[name] = list(map(identity, self._options[name])).index(identity(params[name]))
        message: Any = replace(watcher.trial, params=params, reports={}), watcher.slot
        while not isinstance(reply := self._call(watcher.slot, pickle.dumps(message)), Evaluation):
            try:
                message = watcher.advises_stop(*reply)
            except AskTellError as refusal:
                message = refusal
            if watcher.is_abandoned:  # advice would start a clean-up that SIGTERM then breaks into
                raise TrialFailure("the run has ended")
        return reply

    def _call(self, slot: int, message: bytes) -> Any:
        pipe, child = self._pipes[slot], self._children[slot]
        try:
            pipe.send_bytes(message)
            while not pipe.poll(_POLL):
                if child.poll() is not None and not pipe.poll():
                    raise EOFError
            reply = pipe.recv_bytes()
        except (EOFError, OSError):
            with contextlib.suppress(subprocess.TimeoutExpired):
                child.wait(_TO_EXIT)
            self._end(slot)
            raise failure_by_exit("its worker process", child.returncode) from None
        result, error, trace = pickle.loads(reply)
        if error is not None:
            raise error from TrialFailure(f"in the worker process:\n{trace}")
        return result

    def close(self) -> None:
        idle = {
            slot: child for slot, child in self._children.copy().items() if slot not in self._busy
        }
        for slot in idle:
            with contextlib.suppress(OSError):
                self._pipes[slot].send_bytes(b"")
        for child in idle.values():
            with contextlib.suppress(subprocess.TimeoutExpired):
                child.wait(_TO_EXIT)
        super().close()
