"""In new processes, since the tests themselves run with one thread."""

import os

import pytest

from ..support import python

pytestmark = pytest.mark.skipif(os.cpu_count() < 2, reason="needs two cores")
SETUP = """
import os, threading, time
from threadpoolctl import threadpool_info
from asktell.support.blas import single_thread
def counts():
    return sorted({p["num_threads"] for p in threadpool_info() if p["user_api"] == "blas"})
"""


def with_two_threads(code):
    environment = os.environ | {"OMP_NUM_THREADS": "2", "OPENBLAS_NUM_THREADS": "2"}
    return python(SETUP + code, env=environment).split()


def test_one_thread_inside_even_for_a_library_loaded_later():
    code = """
with single_thread():
    print(counts())
import scipy.linalg
with single_thread():
    with single_thread():
        pass
    print(counts())
print(counts())
"""
    assert with_two_threads(code) == ["[1]", "[1]", "[2]"]


def test_overlapping_threads_neither_lift_the_limit_nor_leave_it():
    code = """
inside = set()
def work(pause):
    for _ in range(20):
        with single_thread():
            time.sleep(pause)
            inside.update(counts())
threads = [threading.Thread(target=work, args=(pause,)) for pause in (0.001, 0.003)]
for thread in threads: thread.start()
for thread in threads: thread.join()
print(inside, counts())
"""
    assert with_two_threads(code) == ["{1}", "[2]"]


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_neither_a_thread_nor_a_forked_child_waits_for_ever():
    code = """
import signal
entered, forked = threading.Event(), threading.Event()
def hold():
    with single_thread():
        entered.set()
        forked.wait()
threading.Thread(target=hold).start()
entered.wait()
with single_thread():
    pass
if not (child := os.fork()):
    signal.alarm(20)
    with single_thread():
        os._exit(0)
forked.set()
print(os.waitpid(child, 0)[1])
"""
    assert with_two_threads(code) == ["0"]
