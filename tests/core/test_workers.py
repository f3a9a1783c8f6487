"""A script means the same wherever its trials run."""

import itertools
import math
import os
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import pytest

import asktell

from ..support import box, start
from ..time_limits import time_is_up_at_a_hang

SET_UP = """
import concurrent.futures, dataclasses, enum, functools, logging, multiprocessing, os, pickle, sys
import warnings
import numpy as np
import asktell

logging.basicConfig(filename="log", level=logging.INFO, format="logged %(message)s")
warnings.simplefilter("error", SyntaxWarning)
np.seterr(divide="raise")
print("set up")
EPOCHS, SETTINGS = 1, {"width": 1}
class Kind(enum.Enum):
    SMALL, LARGE = 1, 2
@dataclasses.dataclass
class Config:
    depth = 1
class Diverged(Exception):
    def __init__(self, step, loss): super().__init__(f"at {step}")
@functools.cache
def data(): return 1000
def unnamed(): return 100
def scaled(x): return x * EPOCHS
def pooled(x):
    with multiprocessing.get_context("fork").Pool(1) as pool:
        return sum(pool.map(scaled, [x, 1]))

def objective(params):
    n = params["n"]
    logging.info("%d", n)
    if n == 0: return pooled(2) + data() + globals()["unnamed"]()
    if n == 1: return SETTINGS["width"] + pickle.loads(pickle.dumps(Config())).depth
    if n == 2: return (params["kind"] is Kind.LARGE) + len(os.environ["RUN"]) + len(sys.argv[-1])
    if n == 3: raise Diverged(3, 9.9)
    if n == 4: return min(np.ones(1) / 0, 7)
    if n == 5: return warnings.warn("", SyntaxWarning) or 7
    return asktell.current_trial().id + (multiprocessing.get_start_method(True) is not None)
"""
MAIN = """
    EPOCHS, SETTINGS["width"], Config.depth, os.environ["RUN"] = 50, 20, 3, "four"
    sys.argv.append("ab")
    space = {"n": asktell.Int(0, 6), "kind": asktell.Choice([Kind.LARGE])}
    ways = [{}, {"executor": "thread"}, {"executor": "process"}, {"trial_timeout": 100}]
    for options in ways:
        search = asktell.GridSearch(space, shuffle=False)
        errors = (Diverged, ArithmeticError, Warning)
        asktell.optimize(objective, search, n_jobs=1, catch=errors, progress=False, **options)
        print([trial.score for trial in search.trials])
"""
EXPECTED = "set up\n" + "[1250.0, 23.0, 7.0, None, None, None, 6.0]\n" * 4


def run_script(folder, code):
    (folder / "tune.py").write_text(code)
    command = [sys.executable, "tune.py"]
    return subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=200)


@pytest.mark.parametrize("guard", ["True", "__name__ == '__main__'"])
def test_a_script_gives_the_same_results_everywhere(guard, tmp_path):
    done = run_script(tmp_path, f"{SET_UP}if {guard}:{MAIN}")
    assert done.stdout == EXPECTED, done.stderr
    assert (tmp_path / "log").read_text().count("logged 6") == 4


def test_and_so_does_a_notebook(tmp_path):
    from jupyter_client import KernelManager

    kernel, said = KernelManager(transport="ipc", ip=str(tmp_path / "k")), []
    kernel.start_kernel(cwd=tmp_path)
    try:
        (client := kernel.client()).start_channels()
        client.wait_for_ready(100)
        with_a_bar = "_ = asktell.optimize(len, {'x': asktell.Float(0, 1)}, 13)"
        for cell in (SET_UP, f"if True:{MAIN}", with_a_bar):
            reply = client.execute_interactive(cell, output_hook=said.append, timeout=200)
            assert reply["content"]["status"] == "ok", reply["content"]
        client.stop_channels()
    finally:
        kernel.shutdown_kernel(now=True)
    printed = [each["content"] for each in said if each["content"].get("name") == "stdout"]
    assert "".join(each["text"] for each in printed) == EXPECTED
    assert "/13" in str([each["content"] for each in said])


LOCKED = """
import asktell, threading
print("set up", flush=True)
LOCK, EPOCHS, TABLE = threading.Lock(), 1, dict(rate=1)
SAME = [TABLE]
def objective(params):
    with LOCK:
        return EPOCHS * (SAME[0] is TABLE)
if {}:
    EPOCHS = TABLE["rate"] = 50
    print(asktell.optimize(objective, {{"x": asktell.Float(0, 1)}}, 1, trial_timeout=99).best.score)
"""


def test_what_cannot_be_copied_is_made_by_importing_a_guarded_script(tmp_path):
    done = run_script(tmp_path, LOCKED.format("__name__ == '__main__'"))
    assert done.stdout == "set up\nset up\n50.0\n" and "TABLE.rate is 1, not 50" in done.stderr
    done = run_script(tmp_path, LOCKED.format("True"))
    assert done.stdout == "set up\n" and "_thread.lock" in done.stderr and "guard" in done.stderr
    done = run_script(tmp_path, LOCKED.format("'__main__' != __file__"))
    assert "around `optimize`" in done.stderr


def test_a_trial_may_spawn_a_pool_if_the_script_could(tmp_path):
    code = """
import asktell, multiprocessing
def square(x): return x * x
def objective(params):
    assert multiprocessing.get_start_method() == "spawn"
    with multiprocessing.Pool(1) as pool:
        return pool.apply(square, [3])
if __name__ == "__main__":
    multiprocessing.set_start_method("spawn")
    print(asktell.optimize(objective, {"x": asktell.Float(0, 1)}, 1, trial_timeout=99).best.score)
"""
    assert run_script(tmp_path, code).stdout == "9.0\n"


def test_a_change_to_an_imported_module_is_named(tmp_path):
    module = "EPOCHS, SAME, TABLE = 1, 2, {'rate': 0.1}\ndef objective(params): return EPOCHS"
    (tmp_path / "training.py").write_text(f"import numpy\nX = numpy.ones(1)\n{module}")
    code = "import asktell, training\n{}\nspace = {{'x': asktell.Float(0, 1)}}\n"
    code += "asktell.optimize(training.objective, space, 1, executor='process')"
    said = run_script(tmp_path, code.format("training.EPOCHS = training.TABLE['rate'] = 50")).stderr
    assert "training.EPOCHS is 1, not 50; training.TABLE.rate is 0.1, not 50." in said
    said = run_script(tmp_path, code.format("training.X /= 2; training.TABLE['new'] = 1")).stderr
    assert "X is array([1.]), not array([0.5])" in said and "is a dict of 1, not" in said
    assert run_script(tmp_path, code.format("")).stderr == ""


def test_processes_know_the_options_of_a_resumed_search(tmp_path):
    space, options = {"name": asktell.Choice(["first", "the second"])}, {"executor": "process"}
    for count in (1, 2):
        search = asktell.GridSearch(space, shuffle=False)
        asktell.optimize(
            lambda p: len(p["name"]), search, count, checkpoint=tmp_path / "a", **options
        )
    assert [trial.score for trial in search.trials] == [5, 10]


class Sleeper:
    def __call__(self, params):
        return 0

    def __reduce__(self):
        return time.sleep, (1000,)


def test_a_workers_start_has_a_time_limit(monkeypatch):
    monkeypatch.setattr("asktell.run.processes._TO_START", 1)
    with pytest.raises(asktell.AskTellError, match="did not start: it took over 2 s"):
        asktell.optimize(Sleeper(), optimizer := asktell.DE(box(1)), 1, trial_timeout=1)
    assert not optimizer.trials


def test_nothing_is_left_behind_in_the_users_process():
    code = """
import multiprocessing, signal, sys, tempfile
main = sys.modules["__main__"]
import asktell, psutil
def state():
    return [*map(signal.getsignal, signal.valid_signals()), multiprocessing.get_start_method(True)]
before, space = state(), {"x": asktell.Float(0, 1)}
with tempfile.TemporaryDirectory() as folder:
    asktell.optimize(lambda p: 1, space, 2, executor="process", checkpoint=folder + "/run.json")
print(state() == before, signal.set_wakeup_fd(-1), psutil.Process().children())
"""
    assert start(code).communicate()[0] == "True -1 []\n"


def crashing(folder, params):
    yield from (3, 2)
    if params["n"] == 0:
        os._exit(1)
    if params["n"] == 1:
        (folder / "hung-1").touch()
        time.sleep(100)
    raise MemoryError


def test_a_generator_that_fails_in_a_process_keeps_its_curve(tmp_path):
    search = asktell.GridSearch({"n": asktell.Int(0, 2)}, max_steps=5)
    objective = partial(crashing, tmp_path)
    with time_is_up_at_a_hang(tmp_path, 3):
        asktell.optimize(objective, search, n_jobs=2, trial_timeout=3, catch=MemoryError)
    assert [(t.state, t.reports) for t in search.trials] == [("failed", {1: 3, 2: 2})] * 3


def waiting_for_the_others(folder, params):
    while params["n"] == 9 and not (folder / "go").exists():
        time.sleep(0.01)
    for step in range(1, 33):
        yield params["n"] + 1 / step


def test_a_generator_in_a_process_is_judged_by_what_is_known_now(tmp_path):
    search = asktell.GridSearch(
        {"n": asktell.Choice([9, 0.3, 0.2, 0.1, 0])}, shuffle=False, max_steps=32
    )
    search.asks_again = False

    def release(optimizer, trial):
        if trial.id == 4:
            (tmp_path / "go").touch()

    objective = partial(waiting_for_the_others, tmp_path)
    asktell.optimize(objective, search, 5, n_jobs=2, executor="process", callbacks=release)
    assert search.trials[0].state == "pruned" and len(search.trials[0].reports) <= 16


def in_its_slot(folder, params):
    """Holds a lock on its slot, as does a child that ignores SIGTERM."""
    import fcntl

    trial = asktell.current_trial()
    with open(folder / f"slot-{trial.slot}", "w") as file:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        time.sleep(0.02 * (trial.id % 3))
        if params["n"] == 4 and threading.current_thread() is threading.main_thread():
            command = ["sh", "-c", "trap '' TERM; echo; sleep 100"]
            child = subprocess.Popen(command, pass_fds=[file.fileno()], stdout=subprocess.PIPE)
            child.stdout.readline()
            os.kill(os.getpid(), signal.SIGKILL)
        time.sleep(0.1 * (params["n"] > 4))
    return trial.id + trial.slot / 10


@pytest.mark.parametrize("executor", ["thread", "process", "own"])
def test_no_two_running_trials_have_one_slot(executor, tmp_path):
    search = asktell.GridSearch({"n": asktell.Int(0, 59)}, shuffle=False)
    with ThreadPoolExecutor(5) as pool:
        options = {"n_jobs": 3, "executor": pool if executor == "own" else executor}
        asktell.optimize(partial(in_its_slot, tmp_path), search, **options)
    done = [trial for trial in search.trials if trial.state == "complete"]
    assert len(done) == 60 - (executor == "process") and asktell.current_trial() is None
    assert {round(10 * (trial.score - trial.id)) for trial in done} == {0, 1, 2}


CLEANING = """
import asktell, atexit, os, sys, time
def objective(params):
    try:
        yield 1
        print(flush=True)
        while True:
            time.sleep(0.01)
            yield 1
    finally:
        print("cleaning", flush=True)
        while not os.path.exists(sys.argv[3]):
            time.sleep(0.01)
        print("trial", flush=True)
atexit.register(print, "exit")
from asktell.run import children, loop
children._LAST_GRACE = loop._TO_CLOSE = 300  # so that no machine is too slow
try:
    options = {"executor": sys.argv[2], "n_jobs": 1} if sys.argv[2] else {}
    asktell.optimize(objective, {"x": asktell.Float(0, 1)}, 1, checkpoint=sys.argv[1], **options)
finally:
    print("caller")
"""


@pytest.mark.parametrize(
    ("name", "executor", "seconds"),
    [("SIGTERM", "", 3), ("SIGHUP", "", 0), ("SIGHUP", "thread", 0), ("SIGTERM", "process", 3)],
)
def test_all_clean_up_runs_when_the_job_is_ended(name, executor, seconds, tmp_path):
    number, path = getattr(signal, name), tmp_path / "run.json"
    default = partial(signal.signal, signal.SIGHUP, signal.SIG_DFL)  # even under nohup
    with start(CLEANING, path, executor, tmp_path / "go", preexec_fn=default) as job:
        job.stdout.readline()
        job.send_signal(number)
        assert job.stdout.readline() == "cleaning\n"
        if seconds:  # a clean-up may be long, and a scheduler may repeat its signal
            job.send_signal(number)
            time.sleep(seconds)
        (tmp_path / "go").touch()
        assert job.stdout.read().split() == ["trial", "caller", "exit"]
    assert job.returncode == 128 + number and len(asktell.load(path).pending) == 1


@pytest.mark.parametrize("n_jobs", [1, 3])
@pytest.mark.parametrize("fault", [lambda: math.nan, lambda: open("moved.csv")])  # noqa: SIM115
def test_an_objective_that_breaks_midway_ends_the_run(n_jobs, fault, tmp_path):
    def run(is_mended):
        def objective(params):
            return params["x0"] if is_mended or next(calls) < 4 else fault()

        options = {"n_jobs": n_jobs, "catch": OSError, "checkpoint": tmp_path / "run.json"}
        return asktell.optimize(objective, asktell.DE(box(1), seed=0), 60, **options)

    calls = itertools.count()
    with pytest.raises(asktell.AskTellError, match=r"worked before: .*(nan|No such file)"):
        run(is_mended=False)
    assert (count := len(asktell.load(tmp_path / "run.json").trials)) <= 4 + 5 + 3 * (n_jobs - 1)
    assert [trial.state for trial in run(is_mended=True).trials].count("failed") == count - 4


@pytest.mark.parametrize("runs_only_once", [False, True])
def test_a_long_run_of_bad_points_is_no_break(runs_only_once):
    def objective(params):
        calls.append(params["n"])
        assert not runs_only_once or calls.count(params["n"]) == 1
        return math.nan if 2 <= params["n"] < 45 else params["n"]

    calls, search = [], asktell.GridSearch({"n": asktell.Int(0, 49)}, shuffle=False)
    asktell.optimize(objective, search, catch=AssertionError)
    assert [trial.params["n"] for trial in search.trials] == list(range(50))
    assert calls.count(1) == 1 + 3  # after streaks of 5, 11 and 23
