"""What runs inside a worker process. `processes.py` is the other end of its pipe."""

import contextlib
import os
import pickle
import sys
import traceback
from multiprocessing.connection import Connection
from typing import Any

from ..trials.trial import Trial
from . import shipping
from .evaluation import Evaluation, Watcher, evaluate, portable
from .interrupts import ENDINGS, Interrupts, Terminated
from .surroundings import own_variables


class _PipeWatcher(Watcher):
    """Sends each report as it happens, and waits for the advice."""

    def __init__(self, trial: Trial, slot: int, pipe: Connection) -> None:
        super().__init__(trial, slot)
        self._pipe = pipe

    def advises_stop(self, score: Any, step: int) -> bool:
        self._pipe.send_bytes(shipping.dumps(((portable(score), step), None, "")))
        if isinstance(advice := self._pipe.recv(), Exception):
            raise advice
        return bool(advice)

    def wrap_up(self, evaluation: Evaluation) -> Evaluation:
        return Evaluation(*map(portable, evaluation))


def serve() -> None:
    """Serve the pipe. Its first message is the objective, then come trials, then an empty one."""
    pipe, interrupts, objective = Connection(int(sys.argv[1])), Interrupts(), None
    if os.name == "posix":
        os.set_inheritable(pipe.fileno(), False)
    with interrupts.installed(ENDINGS), contextlib.suppress(EOFError, ConnectionError):
        while message := interrupts.allow(pipe.recv_bytes):
            try:
                if objective is None:
                    (objective, options), result = interrupts.allow(_move_in, message)
                else:
                    trial, slot = pickle.loads(message)
                    for name in trial.params.keys() & options.keys():
                        trial.params[name] = options[name][trial.params[name]]
                    result = interrupts.allow(evaluate, objective, _PipeWatcher(trial, slot, pipe))
                reply = shipping.dumps((result, None, ""))
            except Terminated:
                raise
            except BaseException as error:
                reply = shipping.dumps((None, shipping.sendable(error), traceback.format_exc()))
            for stream in (sys.stdout, sys.stderr):
                with contextlib.suppress(AttributeError, OSError, ValueError):
                    stream.flush()
            pipe.send_bytes(reply)


def _move_in(message: bytes) -> tuple[Any, Any]:
    surroundings, parcel = pickle.loads(message)
    received = surroundings.load(lambda: shipping.receive(parcel))
    return received, own_variables(with_script=sys.modules["__main__"].__name__ != "__main__")
