"""A trial's time limit that runs out when the trial hangs, however slow the machine is."""

import contextlib
import threading
from concurrent import futures
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

from asktell.run import workers


@contextlib.contextmanager
def time_is_up_at_a_hang(folder, limit):
    """The time of the trial with the parameter `n` is up once it has made the file hung-`n`."""
    within, attended = workers.Workers._within, threading.local()

    def noting_the_trial(self, seconds, slot, call, what):
        attended.trial = getattr(what, "trial", None)  # a worker's start has none
        return within(self, seconds, slot, call, what)

    def wait(work, seconds):
        if attended.trial is None:
            return futures.wait(work, seconds)
        assert seconds == limit
        sign = Path(folder, f"hung-{attended.trial.params['n']}")
        while not (state := futures.wait(work, 0.01)).done and not sign.exists():
            pass
        return state

    with (
        mock.patch.object(workers.Workers, "_within", noting_the_trial),
        mock.patch.object(workers, "futures", SimpleNamespace(wait=wait)),
    ):
        yield
