"""Jobs that are killed, terminated or interrupted, and trials that hang."""

import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context

import pytest

import asktell

from ..support import box, has_ended, python, sphere, start
from ..time_limits import time_is_up_at_a_hang

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="these signals are POSIX")

SCRIPT = """
import asktell, hashlib, multiprocessing, os, signal, subprocess, sys, threading, time

def objective(params):
    n = params["n"]
    {body}
    return n

search = asktell.GridSearch({{"n": asktell.Int(0, 7)}}, shuffle=False)
asktell.optimize(objective, search, 8, {options})
"""
HANG = "n == 3 and (print(os.getpid(), flush=True), {})"
# No handler runs during the hash. A thread prints, so that the signal comes once it has begun.
IN_COMPILED_CODE = """if n == 3:
        asktell.run.interrupts._LONGEST_WAIT = 1
        threading.Timer(0.1, print, [os.getpid()], {"flush": True}).start()
        hashlib.pbkdf2_hmac("sha1", b"", b"", 2 * 10**9)"""


def script(body="pass", options="checkpoint=sys.argv[1]"):
    return SCRIPT.format(body=body, options=options)


def scores(path):
    return [trial.score for trial in asktell.load(path).trials]


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.json"


@pytest.mark.parametrize(("n_jobs", "runs"), [(1, 2), (4, 3)])
def test_a_point_that_kills_its_job_fails_and_no_other(path, n_jobs, runs):
    body = """if together.parties > 1:
        together.wait()
        if n != 3: threading.Event().wait()
    if n == 3: os._exit(137)"""
    options = f"checkpoint=sys.argv[1], n_jobs={n_jobs}"
    codes = []
    while not codes or codes[-1]:
        # The other trials are running when the first two jobs die. After that, each runs alone.
        crowd = n_jobs if len(codes) < 2 else 1
        set_up = f"import threading; together = threading.Barrier({crowd})"
        job = start(set_up + script(body, options), path, stderr=subprocess.PIPE)
        said = job.communicate()[1]
        codes.append(job.returncode)
        assert len(codes) <= runs + 1, said
    assert codes == [137] * runs + [0] and f"trial 3 failed: its job died {runs} times" in said
    assert scores(path) == [0, 1, 2, None, 4, 5, 6, 7]


@pytest.mark.parametrize(
    ("wait", "options"),
    [
        (HANG.format("time.sleep(100)"), ""),
        (IN_COMPILED_CODE, ""),
        (HANG.format("time.sleep(100)"), "executor='process', n_jobs=1"),
    ],
)
def test_sigterm_saves_and_is_never_held_against_the_trial(path, wait, options):
    for _ in range(2):
        with start(script(wait, f"checkpoint=sys.argv[1], {options}"), path) as job:
            worker = int(job.stdout.readline())
            job.terminate()
            assert job.wait(30) in (-signal.SIGTERM, 128 + signal.SIGTERM) and has_ended(worker)
        alone = path.with_name("copy.json")
        alone.write_bytes(path.read_bytes())
        assert scores(alone) == [0, 1, 2, None]
    said = start(script(), path, stderr=subprocess.PIPE).communicate()[1]
    assert scores(path) == list(range(8)) and "terminated 2 times" in said


def test_sigterm_during_a_wait_for_the_lock_loses_no_result(path):
    telling = """
from asktell.run.interrupts import Interrupts
while_waiting = Interrupts.while_waiting
def tell_of_the_wait(self, seconds):
    while_waiting(self, seconds)
    print("terminated" if self.ending else "waiting", flush=True)
Interrupts.while_waiting = tell_of_the_wait
"""
    with start(telling + script(HANG.format("input()")), path, stdin=subprocess.PIPE) as job:
        job.stdout.readline()
        with asktell.shared(path):
            print(file=job.stdin, flush=True)
            assert job.stdout.readline() == "waiting\n"
            job.terminate()
            assert "terminated\n" in job.stdout
        job.communicate()
    assert scores(path) == [0, 1, 2, 3]


def test_a_clean_up_that_fails_after_sigterm_does_not_fail_the_trial(path):
    body = "try: signal.raise_signal(signal.SIGTERM)\n    finally: os.remove('absent')"
    start(script(body, "checkpoint=sys.argv[1], catch=Exception"), path).communicate()
    assert len(asktell.load(path).pending) == 1


def test_a_time_limit_changes_nothing_that_the_objective_sees(tmp_path):
    (file := tmp_path / "train.py").write_text("""
import asktell, os, pickle
EPOCHS, os.environ["SET_UP_IN"] = 1, str(os.getpid())
class Net: pass
def relu(): pass
def objective(params):
    assert os.environ["SET_UP_IN"] == str(os.getppid()) and pickle.dumps(Net())
    return EPOCHS + (params["f"] is relu)
if __name__ == "__main__":
    EPOCHS = 50
    search = asktell.GridSearch({"f": asktell.Choice([relu, abs])}, shuffle=False)
    print([trial.score for trial in asktell.optimize(objective, search, trial_timeout=60).trials])
""")
    assert subprocess.check_output([sys.executable, file], text=True) == "[51.0, 50.0]\n"


def test_a_trial_may_terminate_children_that_it_has_forked(path):
    body = "multiprocessing.get_context('fork').Pool(2).terminate(); time.sleep(2.5 * (n == 6))"
    python(script(body), path)
    assert scores(path) == list(range(8))


@pytest.mark.parametrize("executor", ["thread", "process"])
def test_ctrl_c_ends_a_script_whose_trial_hangs(executor):
    options = f"n_jobs=2, executor={executor!r}"
    with start(script(HANG.format("time.sleep(100)"), options), stderr=subprocess.DEVNULL) as job:
        worker = int(job.stdout.readline())
        job.send_signal(signal.SIGINT)
        assert job.wait(30) == -signal.SIGINT and has_ended(worker)


CHILDREN = """
    if n == 3:
        signal.signal(signal.SIGTERM, signal.SIG_IGN)
        children = [subprocess.Popen(["sleep", "100"], start_new_session=new) for new in (0, 1)]
        print(os.getpid(), *(child.pid for child in children), flush=True)
        open(os.path.join(sys.argv[2], "hung-3"), "w")
        time.sleep(100)"""


def test_a_trial_that_hangs_is_ended_with_its_children(path):
    limit = """
import sys, tests.time_limits
(limit := tests.time_limits.time_is_up_at_a_hang(sys.argv[2], 5)).__enter__()
"""
    code = limit + script(CHILDREN, "checkpoint=sys.argv[1], trial_timeout=5")
    said = python(code, path, path.parent)
    assert scores(path) == [0, 1, 2, None, 4, 5, 6, 7]
    assert [has_ended(int(pid)) for pid in said.split()] == [True] * 3


def test_workers_and_their_children_die_with_a_killed_run(path):
    with start(script(CHILDREN, "executor='process', n_jobs=1"), path, path.parent) as job:
        pids = job.stdout.readline().split()
        job.kill()
    assert [has_ended(int(pid)) for pid in pids] == [True] * 3


def test_a_hung_thread_is_left_behind_and_an_own_executor_is_refused(caplog, tmp_path):
    released, left = threading.Event(), []

    def objective(params):
        yield 1.0
        if params["n"] == 1:
            left.append(threading.current_thread())
            (tmp_path / "hung-1").touch()
            released.wait()
        yield params["n"]

    search = asktell.GridSearch({"n": asktell.Int(0, 2)}, shuffle=False)
    with time_is_up_at_a_hang(tmp_path, 1):
        asktell.optimize(objective, search, executor="thread", n_jobs=1, trial_timeout=1)
    released.set()
    left[0].join()
    assert [t.score for t in search.trials] == [0, None, 2] and search.trials[1].reports == {1: 1}
    assert "took over 1 s" in caplog.text
    with ThreadPoolExecutor() as pool, pytest.raises(ValueError, match="own executor"):
        asktell.optimize(sphere, box(1), 1, executor=pool, trial_timeout=1)


def test_the_time_limit_is_in_real_seconds(caplog):
    """The trial never ends by itself, so a slow machine changes nothing."""
    released, search, began = threading.Event(), asktell.RandomSearch(box(1)), time.monotonic()
    asktell.optimize(lambda _: released.wait(), search, 1, executor="thread", trial_timeout=0.2)
    released.set()
    assert time.monotonic() - began >= 0.2 and "took over 0.2 s" in caplog.text
    assert [trial.state for trial in search.trials] == ["failed"]


def test_processes_take_lambdas_and_closures():
    offset = 5
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        for executor in ("process", pool):
            run = asktell.optimize(lambda p: p["x0"] + offset, box(1), 2, executor=executor)
            assert [t.score for t in run.trials] == [t.params["x0"] + 5 for t in run.trials]


PROGRAM = """
import asktell, threading
class Diverged(Exception):
    def __init__(self, step, loss): super().__init__(f"at {{step}}")
{setup}
def objective(params):
    if params["n"] == 1: raise Diverged(3, 9.9)
    return params["n"] + len([{used}])
{guard}
    search = asktell.GridSearch({{"n": asktell.Int(0, 2)}}, shuffle=False)
    asktell.optimize(objective, search, executor="process", n_jobs=2, catch=Diverged)
    print([trial.score for trial in search.trials])
"""


@pytest.mark.parametrize("kind", ["notebook", "unguarded script", "guarded script"])
def test_processes_take_functions_and_errors_of_the_main_program(kind, tmp_path):
    parts = {"setup": "", "used": "0", "guard": "if True:"}
    if kind == "guarded script":  # which may use what cannot be sent, since workers import it
        parts = {"setup": "L = threading.Lock()", "used": "L", "guard": "if __name__=='__main__':"}
    (file := tmp_path / "train.py").write_text(code := PROGRAM.format(**parts))
    command = [sys.executable, *(["-c", code] if kind == "notebook" else [file])]
    assert subprocess.check_output(command, text=True, timeout=100) == "[1.0, None, 3.0]\n"


def test_importing_the_kernel_makes_no_notebook(monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "ipykernel", None)
    asktell.optimize(sphere, asktell.RandomSearch(box(1)), 3)
    assert capsys.readouterr().err == ""
