import itertools
import multiprocessing
import os
import random
import signal
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from types import SimpleNamespace

import pytest

import asktell
from asktell import optimize
from asktell.algorithms.pso import Swarm
from asktell.state.files import write_json

from ..support import MIXED, box, drive, mixed_loss, python, sphere

MOST_BEFORE_A_KILL = 55  # trials; 50 jobs of twice as many stay within the budget


def fresh(**options):
    return asktell.PSO(MIXED, seed=0, **options)


def test_it_is_the_manual_loop(capsys):
    optimizer = fresh(budget=30)
    assert optimize(mixed_loss, optimizer) is optimizer
    assert [t.params for t in optimizer.trials] == drive(fresh(budget=30), mixed_loss, 30)
    assert len(optimize(mixed_loss, optimizer, 5).trials) == 35
    assert capsys.readouterr() == ("", "")


def test_a_space_gets_auto():
    optimizer = optimize(sphere, box(2), 15)
    assert isinstance(optimizer, asktell.Auto) and optimizer.stop_reason == "budget"


@pytest.mark.parametrize("wrap", [asktell.Result, SimpleNamespace, dict])
def test_results_carry_extras(wrap):
    best = optimize(lambda p: wrap(score=1.0, stderr=0.5, constraints=[-1]), fresh(), 1).best
    assert (best.score, best.stderr, best.constraints) == (1.0, 0.5, (-1.0,))


def test_no_trial_starts_after_the_timeout(monkeypatch):
    calls = []

    def seconds():
        return 10.0 * len(calls)

    clock = SimpleNamespace(monotonic=seconds, perf_counter=seconds)
    for module in ("loop", "evaluation"):
        monkeypatch.setattr(f"asktell.run.{module}.time", clock)
    assert len(optimize(lambda params: calls.append(params) or 1, fresh(), timeout=35).trials) == 4


def test_ways_to_stop():
    assert optimize(mixed_loss, fresh(target=0.5)).trials[-1].score <= 0.5
    assert (
        len(optimize(mixed_loss, fresh(), callbacks=[lambda _, trial: trial.id == 6]).trials) == 7
    )
    with pytest.raises(ValueError, match="nothing would end"):
        optimize(mixed_loss, fresh())


def test_progress_shows_the_best_score(capsys):
    best = optimize(mixed_loss, fresh(), 9, progress=True).best
    shown = capsys.readouterr().err
    assert "9/9" in shown and f"best={best.score:.6g}" in shown


@pytest.mark.parametrize("n_jobs", [1, 3])
def test_caught_errors_fail_the_trial_and_others_leave_it_pending(n_jobs):
    def objective(params):
        return mixed_loss(params) / (params["kind"] != "a")

    trials = optimize(objective, fresh(), 20, catch=ZeroDivisionError, n_jobs=n_jobs).trials
    assert all((t.state == "failed") == (t.params["kind"] == "a") for t in trials)
    with pytest.raises(ZeroDivisionError):
        optimize(objective, optimizer := fresh(), 20, n_jobs=n_jobs)
    assert {trial.params["kind"] for trial in optimizer.pending} == {"a"}


def test_a_slow_trial_holds_up_no_other():
    others_done, first = threading.Event(), threading.Lock()

    def objective(params):
        if first.acquire(blocking=False):
            assert others_done.wait(30)
        return mixed_loss(params)

    def release(_, trial):
        if trial.id == 39:
            others_done.set()

    with ThreadPoolExecutor(2) as pool:
        optimizer = optimize(objective, fresh(), 40, executor=pool, callbacks=release)
        assert pool.submit(int).result() == 0  # the caller's executor stays open
    assert [trial.state for trial in optimizer.trials] == ["complete"] * 40


def dies_on_three(params):
    if params["n"] == 3:
        os._exit(1)
    time.sleep(0.05)
    return params["n"]


@pytest.mark.parametrize("own_pool", [False, True])
def test_a_worker_that_dies_loses_only_its_trial(own_pool):
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        optimizer = asktell.GridSearch({"n": asktell.Int(0, 7)}, shuffle=False)
        optimize(dies_on_three, optimizer, n_jobs=2, executor=pool if own_pool else "process")
    assert [trial.score for trial in optimizer.trials] == [0, 1, 2, None, 4, 5, 6, 7]


def test_an_objective_that_cannot_reach_a_process_fails_no_trial():
    lock = threading.Lock()
    with pytest.raises(asktell.AskTellError, match="top of a module"):
        optimize(lambda params: lock.locked(), optimizer := fresh(), 3, executor="process")
    assert not optimizer.trials


@pytest.mark.parametrize("where", ["objective", "optimizer"])
def test_ctrl_c_leaves_a_checkpoint_and_a_usable_optimizer(tmp_path, monkeypatch, where):
    path, optimizer, calls = tmp_path / "run.json", fresh(), iter(range(1000))

    def interrupting(function, at):
        def wrapper(*args):
            if next(calls) == at:
                signal.raise_signal(signal.SIGINT)
            return function(*args)

        return wrapper

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        if where == "optimizer":
            patch.setattr(Swarm, "breed", interrupting(Swarm.breed, 1))
        objective = interrupting(mixed_loss, 13) if where == "objective" else mixed_loss
        optimize(objective, optimizer, 40, checkpoint=path)
    assert len(optimizer.pending) == 1
    assert asktell.load(path).state_dict() == optimizer.state_dict()
    expected = optimize(mixed_loss, fresh(), 40).trials
    assert optimize(mixed_loss, optimizer, 40).trials[:40] == expected
    assert optimize(mixed_loss, fresh(), 40, checkpoint=path).trials == expected
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def run_until_killed(path, is_due, trials):
    """Asks for its kill after some trials, and runs on into it, but never through the budget."""
    counts = itertools.count(1)

    def after_a_trial(*_):
        if (count := next(counts)) == trials:
            is_due.set()
        elif count == 2 * MOST_BEFORE_A_KILL:
            signal.pause()

    optimize(mixed_loss, fresh(budget=6000), checkpoint=path, callbacks=after_a_trial)


def test_fifty_kills_end_with_the_trials_of_an_unbroken_run(tmp_path):
    code = """
import sys
from tests.core.test_run import kill_repeatedly
kill_repeatedly(sys.argv[1])
"""
    python(code, path := tmp_path / "run.json")  # forking is safe only in a process without threads
    assert 0 < len(asktell.load(path).trials) < 6000
    resumed = optimize(mixed_loss, fresh(budget=6000), checkpoint=path)
    assert resumed.trials == optimize(mixed_loss, fresh(budget=6000)).trials
    assert sorted(each.name for each in tmp_path.rglob("*") if each.name != "turn") == [
        ".run.json.locks",
        "run.json",
    ]


def kill_repeatedly(path):
    context, rng = multiprocessing.get_context("fork"), random.Random(0)
    for _ in range(50):
        # Each job gets past its first trial, so that no trial is killed twice.
        job = (path, is_due := context.Event(), rng.randint(1, MOST_BEFORE_A_KILL))
        process = context.Process(target=run_until_killed, args=job)
        process.start()
        assert is_due.wait(120)
        time.sleep(rng.uniform(0, 0.02))
        process.kill()
        process.join()
        assert process.exitcode == -signal.SIGKILL


def test_saves_thin_out_as_they_get_slower(tmp_path, monkeypatch):
    clock, saves = [0.0], []

    def save(path, state):
        saves.append(state["run"]["ledger"]["states"]["$array"][1][0])
        clock[0] += 0.01 * saves[-1]
        write_json(path, state)

    def objective(params):
        clock[0] += 1
        return 1.0

    monkeypatch.setattr("asktell.sharing.replica.time", SimpleNamespace(monotonic=lambda: clock[0]))
    monkeypatch.setattr("asktell.sharing.replica.write_json", save)
    optimize(objective, fresh(), 2000, checkpoint=tmp_path / "run.json")
    assert saves[:9] == list(range(9)) and saves[-1] == 2000
    assert sum(saves) < 15 * 2000


def test_a_checkpoint_of_another_run_is_left_alone(tmp_path):
    path = tmp_path / "run.json"
    optimize(mixed_loss, fresh(), 5, checkpoint=path)
    before, other = path.read_bytes(), optimize(mixed_loss, asktell.PSO(MIXED, seed=1), 2)
    for optimizer, words in [
        (asktell.DE(MIXED), "algorithm"),
        (asktell.PSO(box(2)), "space"),
        (fresh(direction="maximize"), "direction"),
        (other, "each hold results"),
    ]:
        with pytest.raises(ValueError, match=words):
            optimize(mixed_loss, optimizer, 9, checkpoint=path)
    assert path.read_bytes() == before
    with pytest.warns(UserWarning, match=r"checkpoint's values of population \(None, not 9\)"):
        assert len(optimize(mixed_loss, fresh(population=9), 8, checkpoint=path).trials) == 8


def test_a_bad_checkpoint_path_fails_before_any_trial(tmp_path):
    with pytest.raises(FileNotFoundError, match="missing"):
        optimize(pytest.fail, fresh(), 5, checkpoint=tmp_path / "missing" / "run.json")


@pytest.mark.parametrize("wrap", [asktell.Result, SimpleNamespace, dict])
def test_a_result_can_say_that_it_was_pruned(wrap):
    results = iter([wrap(score=1.0), wrap(score=0.0, pruned=True)])
    optimizer = optimize(lambda p: next(results), fresh(), 2)
    assert [t.state for t in optimizer.trials] == ["complete", "pruned"] and optimizer.best.id == 0
