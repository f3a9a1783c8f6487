"""Runs small linear algebra on one thread.

Beside a training job that uses every core, BLAS threads spin while they wait for each other,
and a 100 by 100 factorization can take a hundred times longer. One thread also makes results
independent of the number of cores.
"""

import os
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

from threadpoolctl import LibController, ThreadpoolController

# Optimizers hold a lock, since most libraries have one limit for the whole process: of two
# threads that overlapped, the first to leave would lift it and the second would put back 1.
# A thread waits only briefly for the lock, and then computes under whatever limit there is.
_PATIENCE = 0.1  # seconds; longer than a usual proposal
_turn = threading.RLock()


def _reset_turn() -> None:
    """A forked child has none of the threads that might have held the lock."""
    global _turn
    _turn = threading.RLock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_reset_turn)


@cache
def _libraries(scipy_is_loaded: bool) -> list[LibController]:
    """Find the BLAS libraries. That takes a millisecond, so it is redone only once SciPy loads."""
    return list(ThreadpoolController().select(user_api="blas").lib_controllers)


@contextmanager
def single_thread() -> Iterator[None]:
    """Limit BLAS to one thread inside the block.

    `ThreadpoolController.limit` would describe every library first, at twice the cost.
    """
    turn, threaded = _turn, []
    has_turn = turn.acquire(timeout=_PATIENCE)
    try:
        libraries = _libraries("scipy.linalg._flapack" in sys.modules) if has_turn else []
        threaded = [(each, count) for each in libraries if (count := each.num_threads or 1) > 1]
        for library, _ in threaded:
            library.set_num_threads(1)
        yield
    finally:
        for library, count in threaded:
            library.set_num_threads(count)
            if hasattr(library, "clear_controlling_thread"):  # lets other threads set limits
                library.clear_controlling_thread()
        if has_turn:
            turn.release()
