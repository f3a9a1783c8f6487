"""Proposals and plans under a cost budget."""

import math

import numpy as np
import pytest
from scipy.optimize import approx_fprime

import asktell
from asktell.algorithms.bayes.costs import Priced, cost_model
from asktell.optimizer import strategy_of

from ..support import box, sphere

SPACE = {"rounds": asktell.Int(4, 4096, log=True), **box(3)}


def loss(params):
    return sum((params[f"x{i}"] - 0.2) ** 2 for i in range(3)) + 0.3 / math.sqrt(params["rounds"])


def run(optimizer, objective, cost_of, allowance):
    while allowance > 0:
        trial = optimizer.ask()
        allowance -= (cost := cost_of(trial.params))
        optimizer.tell(trial, objective(trial.params), cost=cost)
    return optimizer


def rounds(params):
    return params["rounds"]


def test_the_model_finds_a_power_law_also_from_stopped_trials():
    optimizer = asktell.BayesOpt(SPACE, cost_budget=1e4, max_steps=10)
    for trial in asktell.RandomSearch(SPACE, seed=0).ask(30):
        steps = 2 if trial.id % 3 else 10
        cost = trial.params["rounds"] * steps
        optimizer.add(trial.params, 1.0, cost=cost, reports={steps: 1.0}, pruned=steps < 10)
    strategy = strategy_of(optimizer)
    model = cost_model(strategy.ledger, strategy.features)
    x = strategy.features(np.array([[8, 0.5, 0.5, 0.5], [2000, 0.1, 0.9, 0.3]]))
    assert np.exp(model.log_cost(x)[0]) == pytest.approx([80, 20_000], rel=0.1)


def test_the_gradient_of_the_priced_utility():
    strategy = strategy_of(run(asktell.BayesOpt(SPACE, cost_budget=900, seed=0), loss, rounds, 700))
    model = cost_model(strategy.ledger, strategy.features)
    priced = Priced(strategy.utility(strategy.surrogate()), model, strategy.ledger)
    for x in ([0.2, 0.3, 0.6, 0.4], [0.95, 0.3, 0.1, 0.4]):  # the second costs more than is left
        expected = approx_fprime(np.array(x), lambda x: priced(x[None])[0], 1e-7)
        assert priced.with_gradient(np.array([x]))[1][0] == pytest.approx(expected, rel=1e-3)


def test_a_search_starts_cheap_ends_dear_and_gains_by_it():
    aware, blind = (
        [run(asktell.Auto(SPACE, seed=s, **options), loss, rounds, 4000) for s in range(4)]
        for options in ({"cost_budget": 4000}, {})
    )
    for optimizer in aware:
        assert np.median([t.cost for t in optimizer.trials[3:15]]) < optimizer.best.cost / 3
    assert np.mean([o.best.score for o in aware]) < np.mean([o.best.score for o in blind]) / 1.5


def test_the_design_stays_near_a_cheap_start():
    optimizer = asktell.BayesOpt(SPACE, cost_budget=1e6, seed=0)
    optimizer.enqueue({"rounds": 4})
    assert max(trial.params["rounds"] for trial in optimizer.ask(8)) <= 24


def test_costs_change_no_proposal_without_a_cost_budget():
    told = run(asktell.Auto(SPACE, seed=0), loss, rounds, 12000)
    plain = asktell.Auto(SPACE, seed=0)
    for _ in told.trials:
        plain.tell(trial := plain.ask(), loss(trial.params))
    assert len(told.trials) > 8 and told.trials == plain.trials


@pytest.mark.parametrize(("cost", "names"), [(20, ["BayesOpt"]), (1, ["BayesOpt", "CMAES"])])
def test_auto_plans_by_what_the_cost_budget_buys(cost, names):
    optimizer = run(
        asktell.Auto(box(2), cost_budget=2000, seed=0), sphere, lambda p: cost, 50 * cost
    )
    assert [name for _, name, _ in optimizer.decisions] == names


def test_trials_that_cost_nothing():
    optimizer = asktell.Auto(box(2), cost_budget=1, seed=0)
    for _ in range(60):
        optimizer.tell(trial := optimizer.ask(), sphere(trial.params), cost=0)
    assert optimizer.best.score < 1e-3 and optimizer.stop_reason is None


@pytest.mark.filterwarnings("error")
def test_a_huge_cost():
    optimizer = asktell.Auto(box(1), cost_budget=100, max_steps=10, seed=0)
    for _ in range(6):
        optimizer.tell(optimizer.ask(), 1.0, pruned=True, cost=1e308, reports={1: 1.0})
    assert all(0 <= trial.params["x0"] <= 1 for trial in optimizer.trials)
