"""A search that knows its end finishes its most promising point first, and keeps to its budget."""

import itertools
import threading
import time
from types import SimpleNamespace

import pytest

import asktell

from ..curves import STEPS, decaying, train
from ..support import ALGORITHMS, box, each

BEST = {"x0": 0.27, "x1": 0.27}


def with_a_stopped_optimum(algorithm=asktell.RandomSearch, **options):
    optimizer = algorithm(box(2), max_steps=STEPS, seed=0, **options)
    for x in (0.6, 0.7, 0.8, 0.9):
        reports = {step: decaying({"x0": x, "x1": x}, step) for step in range(1, STEPS + 1)}
        optimizer.add({"x0": x, "x1": x}, reports[STEPS], reports=reports, cost=STEPS)
    reports = {step: decaying(BEST, step) for step in range(1, 5)}
    optimizer.add(BEST, reports[4], reports=reports, pruned=True)
    return optimizer


def training(params):
    for step in range(1, STEPS + 1):
        yield asktell.Result(decaying(params, step), cost=step)


def states_of_the_optimum(optimizer):
    return [trial.state for trial in optimizer.trials if trial.params == BEST]


@each(ALGORITHMS)
@pytest.mark.parametrize("limit", [{"budget": 3}, {"cost_budget": 3 * STEPS}], ids=str)
def test_by_the_optimizers_own_limits(algorithm, limit):
    optimizer = with_a_stopped_optimum(algorithm, **limit)
    assert optimizer.trials[-1].params == BEST
    first = optimizer.ask()
    assert first.params != BEST
    train(optimizer, decaying, first)
    while optimizer.stop_reason != "budget":
        train(optimizer, decaying)
    assert states_of_the_optimum(optimizer) == ["pruned", "complete"]


def test_not_without_an_end_nor_past_it():
    endless, past = with_a_stopped_optimum(), with_a_stopped_optimum(budget=1)
    past.enqueue({"x0": 0.5})  # the user's own point comes first
    for optimizer in (endless, past):
        for _ in range(8):
            train(optimizer, decaying)
        assert states_of_the_optimum(optimizer) == ["pruned"]


def test_a_batch_is_the_same_as_single_asks():
    single, batch, array = (with_a_stopped_optimum(budget=5) for _ in range(3))
    expected = [single.ask().params for _ in range(5)]
    assert [trial.params for trial in batch.ask(5)] == expected and expected.count(BEST) == 1
    assert array.ask_array(5)[1].tolist() == [list(params.values()) for params in expected]


def test_copies_take_the_same_step():
    leader, follower = (with_a_stopped_optimum(asktell.BayesOpt, budget=2) for _ in range(2))
    trial, receipt = leader.lead()
    assert trial.params == BEST == follower.follow(receipt).params
    assert leader.state_dict() == follower.state_dict()


@pytest.mark.parametrize("workers", [1, 3])
def test_by_n_trials(workers):
    optimizer = asktell.optimize(training, with_a_stopped_optimum(), 6, n_jobs=workers)
    assert states_of_the_optimum(optimizer) == ["pruned", "complete"]
    assert len(optimizer.trials) == 5 + 6


def test_by_timeout(monkeypatch):
    now = [0.0]
    clock = SimpleNamespace(monotonic=lambda: now[0], perf_counter=lambda: now[0])
    for module in ("loop", "evaluation"):
        monkeypatch.setattr(f"asktell.run.{module}.time", clock)

    def slow_training(params):
        for result in training(params):
            now[0] += 1
            yield result

    optimizer = asktell.optimize(slow_training, with_a_stopped_optimum(), timeout=6 * STEPS)
    assert states_of_the_optimum(optimizer) == ["pruned", "complete"]
    assert optimizer.trials[5].params != BEST


def test_a_point_that_is_known_to_be_infeasible_is_left():
    optimizer = with_a_stopped_optimum(budget=2)
    reports = {step: decaying(BEST, step) - 1 for step in range(1, 5)}
    optimizer.add({"x0": 0, "x1": 0}, reports[4], reports=reports, pruned=True, constraints=[1])
    assert optimizer.ask().params == BEST and optimizer.ask().params != {"x0": 0, "x1": 0}


def test_threads_count_the_cost_of_running_trials():
    numbers, first_wave = itertools.count(), threading.Barrier(8)

    def objective(params):
        if next(numbers) < 8:
            first_wave.wait(60)
        time.sleep(0.01)
        return asktell.Result(params["x0"], cost=10)

    optimizer = asktell.RandomSearch(box(1), cost_budget=100, seed=0)
    asktell.optimize(objective, optimizer, n_jobs=8)
    assert sum(trial.cost for trial in optimizer.trials) == 100


def test_threads_count_a_long_running_trial_by_its_own_length():
    """Trials of 2 epochs have cost 2, so three of 100 will spend the 250."""
    space = {"x": asktell.Float(0, 1), "epochs": asktell.Int(2, 100)}
    optimizer = asktell.RandomSearch(space, max_steps="epochs", cost_budget=250, seed=0)
    optimizer.add({"x": 0, "epochs": 2}, 1.0, cost=2)
    for index in range(8):
        optimizer.enqueue({"x": index / 8, "epochs": 100})
    asktell.optimize(lambda p: asktell.Result(p["x"], cost=p["epochs"]), optimizer, n_jobs=8)
    assert [trial.cost for trial in optimizer.trials[1:]] == [100] * 3


@each([asktell.Auto, asktell.GridSearch, asktell.RandomSearch])
@pytest.mark.parametrize(
    ("asks_again", "budget", "states"),
    [(True, None, ["pruned", "complete"]), (False, None, ["pruned"]), (True, 1, ["pruned"])],
)
def test_by_running_out_of_points(algorithm, asks_again, budget, states):
    def curve(params, step):
        return params["x"] + 1 / step

    space = {"x": asktell.Choice([0.0, 0.2, 0.4, 0.6])}
    optimizer = algorithm(space, max_steps=STEPS, budget=budget, seed=0)
    optimizer.asks_again = asks_again
    for x in (0.2, 0.4, 0.6):
        reports = {step: x + 1 / step for step in range(1, STEPS + 1)}
        optimizer.add({"x": x}, reports[STEPS], reports=reports)
    optimizer.tell(optimizer.ask(), 1 / 4, pruned=True, reports={1: 1, 2: 1 / 2, 4: 1 / 4})
    while not optimizer.stop_reason:
        train(optimizer, curve)
    assert [trial.state for trial in optimizer.trials if trial.params["x"] == 0] == states
    assert optimizer.stop_reason == "exhausted"
