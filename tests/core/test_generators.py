"""`optimize` with objectives that yield, and with costs."""

import itertools
import math
import os
import signal
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context

import pytest

import asktell
from asktell.optimizer import strategy_of

from ..curves import STEPS, decaying, epochs, train
from ..support import box, sphere


def search(**options):
    return asktell.RandomSearch(box(2), **{"max_steps": STEPS, "seed": 0} | options)


def tidy(folder, params):
    try:
        yield from epochs(params)
    finally:
        (folder / repr(params["x0"])).touch()


def test_a_generator_is_driven_as_the_manual_loop_would():
    manual = search()
    for _ in range(40):
        train(manual, decaying)
    assert asktell.optimize(epochs, search(), 40).trials == manual.trials


@pytest.mark.parametrize("executor", [None, "thread", "process", "own pool"])
def test_stopped_generators_clean_up(executor, tmp_path):
    with ProcessPoolExecutor(2, get_context("spawn")) as pool:
        workers = {"executor": pool if executor == "own pool" else executor, "n_jobs": 2}
        optimizer = asktell.optimize(
            partial(tidy, tmp_path), search(), 40, **workers if executor else {}
        )
    stopped = [trial for trial in optimizer.trials if trial.state == "pruned"]
    assert len(stopped) > 20 and len(optimizer.best.reports) == STEPS
    for trial in optimizer.trials:
        steps = range(1, len(trial.reports) + 1)
        assert trial.reports == {step: decaying(trial.params, step) for step in steps}
        assert trial.score == trial.reports[steps[-1]] and trial.cost > 0
        assert (tmp_path / repr(trial.params["x0"])).exists()


def test_what_a_generator_yields_and_returns():
    def objective(params):
        yield asktell.Result(3.0, constraints=[-1], cost=7)
        yield {"score": 2.0, "constraints": [-2], "cost": 8}
        return asktell.Result(2.5, stderr=0.1)

    best = asktell.optimize(objective, search(max_steps=2), 1).best
    assert (best.score, best.stderr, best.constraints, best.cost) == (2.5, 0.1, (-2.0,), 8)
    assert best.reports == {1: 3.0, 2: 2.0}


def test_an_endless_generator_ends_at_max_steps_and_a_diverged_one_fails():
    best = asktell.optimize(lambda p: (-step for step in itertools.count(1)), search(), 1).best
    assert (best.score, len(best.reports)) == (-STEPS, STEPS)
    trial = asktell.optimize(lambda p: iter([1, math.nan, math.nan, 0]), search(), 1).trials[0]
    assert (trial.state, list(trial.reports)) == ("failed", [1, 2, 3])


@pytest.mark.parametrize(("scores", "message"), [([], "yielded no score"), (["x"], "be a number")])
def test_a_bad_generator_is_refused_whatever_is_caught(scores, message):
    with pytest.raises(asktell.AskTellError, match=message):
        asktell.optimize(lambda params: iter(scores), search(), 1, catch=Exception)


def test_an_interrupted_trial_cleans_up_and_starts_over(tmp_path):
    steps, closed = itertools.count(1), []

    def objective(params):
        try:
            for score in epochs(params):
                if next(steps) == 20:
                    raise KeyboardInterrupt
                yield score
        finally:
            closed.append(params)

    with pytest.raises(KeyboardInterrupt):
        asktell.optimize(objective, search(), 30, checkpoint=tmp_path / "run.json")
    assert len(closed) == 1 and len(asktell.load(tmp_path / "run.json").pending[0].reports) == 19
    resumed = asktell.optimize(objective, search(), 30, checkpoint=tmp_path / "run.json")
    assert resumed.trials == asktell.optimize(epochs, search(), 30).trials


def test_ctrl_c_closes_the_generators_of_other_threads():
    closed = []

    def objective(params):
        try:
            for step in itertools.count():
                if step == 20 and params == first:
                    os.kill(os.getpid(), signal.SIGINT)
                time.sleep(0.005)
                yield 1.0
        finally:
            closed.append(params)

    first = search().ask().params
    with pytest.raises(KeyboardInterrupt):
        asktell.optimize(objective, optimizer := search(max_steps=None), 2, n_jobs=2)
    deadline = time.monotonic() + 20
    while len(closed) < 2 and time.monotonic() < deadline:
        time.sleep(0.01)
    assert len(closed) == len(optimizer.pending) == 2


def test_seconds_are_the_cost_of_failed_trials_too():
    def objective(params):
        time.sleep(0.02)
        return 1 / (params["x0"] < 0.5)

    optimizer = asktell.optimize(objective, search(), 6, catch=ZeroDivisionError)
    assert {trial.state for trial in optimizer.trials} == {"complete", "failed"}
    assert min(trial.cost for trial in optimizer.trials) >= 0.02


def test_a_cost_budget_ends_the_run():
    for n_trials in (None, 100):
        optimizer = asktell.optimize(
            lambda params: asktell.Result(1.0, cost=3), search(cost_budget=10), n_trials
        )
        assert len(optimizer.trials) == 4


def test_a_trial_without_a_cost_among_trials_with_one():
    results = iter([asktell.Result(1.0, cost=3), 1.0])
    with pytest.warns(UserWarning, match="gave no cost"):
        asktell.optimize(lambda params: next(results), search(cost_budget=10), 2)


def test_measures_of_the_users_own_are_left_alone():
    trial = asktell.optimize(lambda p: {"score": 1, "cost": -5, "reports": "a.txt"}, box(1), 1).best
    assert trial.cost >= 0 and trial.reports == {}


@pytest.mark.filterwarnings("error:.*cost_budget")
def test_a_bare_space_with_a_timeout_weighs_cost_and_gets_it_anew_on_resuming(tmp_path):
    def objective(params):
        return asktell.Result(sphere(params), cost=100)  # the clock ends the run, not this

    options = {"timeout": 60, "n_jobs": 2, "checkpoint": tmp_path / "run.json"}
    for n_trials, cost_budget in [(3, 120), (5, 300 + 120)]:
        optimizer = asktell.optimize(objective, box(2), n_trials, **options)
        assert len(optimizer.trials) == n_trials
        assert strategy_of(optimizer).ledger.cost_budget == cost_budget


def test_the_bar_shows_stopped_trials_and_time_left(capsys):
    optimizer = asktell.optimize(epochs, search(), 20, timeout=7200, progress=True)
    stopped = sum(trial.state == "pruned" for trial in optimizer.trials)
    assert f"stopped={stopped}, left=1:5" in capsys.readouterr().err
