"""Worker processes, each apart from the others, so that one's death or end costs only its trial."""

import contextlib
import math
import multiprocessing
import os
import pickle
import re
import signal
import sys
import threading
import time
import traceback
from collections.abc import Iterator
from concurrent.futures import Future
from multiprocessing.connection import Connection
from pathlib import Path
from types import ModuleType
from typing import Any

import cloudpickle

from ..errors import AskTellTypeError
from ..space import Choice, Space
from .evaluation import (
    Evaluation,
    LiveWatcher,
    Objective,
    RemoteWatcher,
    TrialFailure,
    evaluate,
    failure_by_exit,
)
from .reaper import Reaper
from .threads import DaemonThreads

_POLL = 0.2  # seconds; a dead worker's children may keep its pipe open
_EXIT_SECONDS = 5  # for an idle worker to run its exit handlers
_GUARD = re.compile(r"""__name__.{1,8}["']__main__["']|["']__main__["'].{1,6}__name__""")
_starting = threading.Lock()


class Processes:
    """A script that guards its main part is imported by each worker, so that its set-up runs.

    The objective is sent whole, with the variables that it uses, or else by its name. With
    `prefers_names` it is the other way round, and it then sees the worker's own variables.
    """

    def __init__(
        self, objective: Objective, space: Space, seconds: float | None, prefers_names: bool
    ) -> None:
        self._seconds, self._reaper, self._threads = seconds, Reaper(), DaemonThreads()
        # Options travel with the objective, so that it knows a function among them as its own.
        self._options = {name: p.options for name, p in space.items() if isinstance(p, Choice)}
        self._idle: list[_Worker] = []
        try:
            self._start_first(objective, prefers_names)
        except BaseException:
            self.close()
            raise

    def _start_first(self, objective: Objective, prefers_names: bool) -> None:
        """Otherwise every worker would die on it, and every trial would be marked as failed."""
        problem, ways = None, [(False, cloudpickle)]
        if _main_is_guarded():
            ways[:0] = [(True, cloudpickle), (True, pickle)][:: -1 if prefers_names else 1]
        for imports_main, pickler in ways:
            self._imports_main, self._by_name = imports_main, pickler is pickle
            try:
                self._objective = pickler.dumps((objective, self._options))
                self._idle.append(self._new_worker())
                return
            except Exception as error:
                problem = error
        if multiprocessing.parent_process() is not None:
            raise AskTellTypeError(
                f"this is a worker process, and cannot start its own ({problem}); use "
                "executor='thread' here"
            ) from problem
        raise AskTellTypeError(
            f"worker processes cannot load the objective ({problem}). Make such things inside "
            "it, or define it at the top of a module; or use executor='thread'."
        ) from problem

    def _new_worker(self) -> "_Worker":
        worker = _Worker(self._reaper, self._imports_main, self._by_name)
        try:
            worker.call(self._objective, None)
        except BaseException:
            worker.end()
            raise
        return worker

    def submit(self, watcher: LiveWatcher) -> Future[Evaluation]:
        worker = None
        while self._idle and worker is None:
            worker = self._idle.pop().if_alive()
        return self._threads.submit(self._evaluate, worker, watcher.params, watcher.to_go())

    def _evaluate(
        self, worker: "_Worker | None", params: dict[str, Any], watcher: RemoteWatcher
    ) -> Evaluation:
        worker = worker or self._new_worker()  # the trial's time starts after this
        try:
            for name in params.keys() & self._options.keys():
                params[name] = [each is params[name] for each in self._options[name]].index(True)
            message = pickle.dumps((params, watcher))
            evaluation: Evaluation = worker.call(message, self._seconds)
            return evaluation
        finally:
            self._idle.append(worker)

    def close(self) -> None:
        idle, self._idle = self._idle, []
        for worker in idle:
            worker.connection.close()
        deadline = time.monotonic() + _EXIT_SECONDS
        for worker in idle:
            worker.process.join(max(deadline - time.monotonic(), 0))
        self._reaper.close()
        self._threads.close()


class _Worker:
    def __init__(self, reaper: Reaper, imports_main: bool, by_name: bool) -> None:
        # Forking a process that has run OpenMP code, as XGBoost does, can deadlock.
        context = multiprocessing.get_context("spawn")
        self.connection, theirs = context.Pipe()
        self.process = context.Process(target=_serve, args=(theirs, by_name))
        with _starting, theirs, contextlib.nullcontext() if imports_main else _main_hidden():
            self.process.start()
        assert self.process.pid is not None
        self._pid, self._reaper = self.process.pid, reaper
        reaper.watch(self._pid)

    def if_alive(self) -> "_Worker | None":
        if not self.connection.closed and not self.process.is_alive():
            self.end()
        return None if self.connection.closed else self

    def call(self, message: bytes, seconds: float | None) -> Any:
        try:
            self.connection.send_bytes(message)
            self._wait(seconds)
            reply = self.connection.recv_bytes()
        except (EOFError, OSError):
            self.process.join(_POLL)
            self.end()
            raise failure_by_exit("its worker process", self.process.exitcode) from None
        result, error, trace = pickle.loads(reply)
        if error is not None:
            raise error from _WorkerTraceback(trace)
        return result

    def _wait(self, seconds: float | None) -> None:
        deadline = time.monotonic() + (seconds or math.inf)
        while not self.connection.poll(min(_POLL, max(deadline - time.monotonic(), 0))):
            if not self.process.is_alive() and not self.connection.poll():
                raise EOFError
            if time.monotonic() >= deadline:
                self.end()
                raise TrialFailure(f"it took over {seconds:g} s")

    def end(self) -> None:
        if not self.connection.closed:
            self.connection.close()
            self._reaper.end(self._pid)
            self.process.join(_POLL)


class _WorkerTraceback(Exception):
    pass


def _main_is_guarded() -> bool:
    try:
        return bool(
            _GUARD.search(Path(vars(sys.modules["__main__"])["__file__"]).read_text("latin-1"))
        )
    except (KeyError, OSError, TypeError):
        return False


@contextlib.contextmanager
def _main_hidden() -> Iterator[None]:
    """`multiprocessing` has a new process run the main script, if it can tell where that is."""
    main, stand_in = sys.modules["__main__"], ModuleType("__main__")
    vars(stand_in).update(vars(main), __spec__=None, __file__=None)
    sys.modules["__main__"] = stand_in
    try:
        yield
    finally:
        sys.modules["__main__"] = main


def _dumps(value: Any, by_name: bool) -> bytes:
    if by_name:
        with contextlib.suppress(AttributeError, TypeError, pickle.PicklingError):
            return pickle.dumps(value)
    return bytes(cloudpickle.dumps(value))


def _serve(connection: Connection, by_name: bool) -> None:
    """The first message is the objective, and each of the others a trial."""
    if hasattr(os, "setsid"):
        os.setsid()  # Ctrl-C is the parent's, and the group is what a time limit ends
    else:
        signal.signal(signal.SIGINT, signal.SIG_IGN)
    objective = None
    with contextlib.suppress(EOFError, ConnectionError):
        while message := connection.recv_bytes():
            try:
                if objective is None:
                    (objective, options), result = pickle.loads(message), None
                    _bind_in_main(objective)
                else:
                    params, watcher = pickle.loads(message)
                    params |= {k: options[k][params[k]] for k in params.keys() & options.keys()}
                    result = evaluate(objective, params, watcher)
                reply = _dumps((result, None, ""), by_name)
            except BaseException as error:
                reply = _error_reply(error, by_name)
            for stream in (sys.stdout, sys.stderr):
                with contextlib.suppress(AttributeError, OSError, ValueError):
                    stream.flush()
            connection.send_bytes(reply)


def _bind_in_main(objective: Any) -> None:
    """So that the objective can pickle the classes that came with it, as `torch.save` does."""
    names = getattr(getattr(objective, "func", objective), "__globals__", {})
    for name, value in list(names.items()):
        if getattr(value, "__module__", None) == "__main__" and not name.startswith("__"):
            setattr(sys.modules["__main__"], name, value)


def _error_reply(error: BaseException, by_name: bool) -> bytes:
    """An error that `pickle` cannot rebuild still arrives with its class, for `catch`."""
    trace = "\n" + "".join(traceback.format_exception(error))
    for stand_in in (error, _Rebuilt(type(error), str(error))):
        with contextlib.suppress(Exception):
            pickle.loads(reply := _dumps((None, stand_in, trace), by_name))
            return reply
    return pickle.dumps((None, RuntimeError(repr(error)), trace))


class _Rebuilt:
    def __init__(self, kind: type[BaseException], text: str) -> None:
        self._kind, self._text = kind, text

    def __reduce__(self) -> tuple[Any, ...]:
        return _without_init, (self._kind, self._text)


def _without_init(kind: type[BaseException], text: str) -> BaseException:
    error = kind.__new__(kind)
    error.args = (text,)
    return error
