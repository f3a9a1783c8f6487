"""Intermediate values and durations, under Optuna's pruners and ours."""

import math
import pickle
import time

import numpy as np
import optuna
import pytest
from optuna.trial import TrialState

import asktell
from asktell_optuna import AskTellPruner, AskTellSampler, report

from ..curves import STEPS, decaying
from ..support import sphere
from .studies import bowl, optimizer_of, points


def trained(trial, first=1, told=lambda params, loss: loss):
    params = {name: trial.suggest_float(name, 0, 1) for name in ("x0", "x1")}
    for step in range(STEPS):
        trial.report(loss := decaying(params, step + 1), step + first)
        if trial.should_prune():
            raise optuna.TrialPruned
    return told(params, loss)


def study_with(pruner, sampler=None, **options):
    return optuna.create_study(sampler=sampler or AskTellSampler(seed=0), pruner=pruner, **options)


def pruned(study):
    return study.get_trials(states=[TrialState.PRUNED])


@pytest.mark.parametrize("first", [0, 1])
@pytest.mark.parametrize("max_steps", [STEPS, None])
def test_the_pruner_works_with_any_sampler(first, max_steps):
    study = study_with(AskTellPruner(max_steps=max_steps), optuna.samplers.RandomSampler(0))
    study.optimize(lambda trial: trained(trial, first), 60)
    assert len(pruned(study)) > 40 and study.trials[0].state == TrialState.COMPLETE
    assert sphere(study.best_params) < min(map(sphere, points(study))) + 0.03


@pytest.mark.parametrize(
    "pruner",
    [
        AskTellPruner(max_steps=STEPS),
        optuna.pruners.MedianPruner(),
        optuna.pruners.HyperbandPruner(max_resource=STEPS),
    ],
    ids=lambda pruner: type(pruner).__name__,
)
def test_the_sampler_learns_the_curves_under_any_pruner(pruner):
    study = study_with(pruner, study_name="fixed, since Hyperband hashes it")
    study.optimize(trained, 35)
    assert len(pruned(study)) > 5 and sphere(study.best_params) < 0.01
    # A proposal that is moved off a repeat leaves a cancelled trial behind.
    learned = [t for t in optimizer_of(study).trials if t.state != "cancelled"][:35]
    assert [t.reports for t in learned] == [t.intermediate_values for t in study.trials[:35]]
    assert [t.cost for t in learned] == [t.duration.total_seconds() for t in study.trials[:35]]


def test_a_pruner_that_watches_another_metric():
    """Every pruned trial's value is far below any result, and must not draw the search."""
    study = study_with(optuna.pruners.MedianPruner())
    study.optimize(lambda trial: trained(trial, told=lambda params, _: 100 + sphere(params)), 35)
    assert len(pruned(study)) > 5 and study.best_value < 100.003


def test_a_new_process_goes_on_exactly(tmp_path):
    def opened():
        pruner = pickle.loads(pickle.dumps(unbroken.pruner))
        url = f"sqlite:///{tmp_path}/s.db"
        return study_with(pruner, storage=url, study_name="s", load_if_exists=True)

    unbroken = study_with(AskTellPruner(max_steps=STEPS))
    unbroken.optimize(trained, 32)
    for count in (5, 20, 7):
        opened().optimize(trained, count)
    assert [(t.params, t.last_step) for t in opened().trials] == [
        (t.params, t.last_step) for t in unbroken.trials
    ]


def test_threads_and_a_space_that_changes():
    def objective(trial):
        if trial.number > 15:
            trial.suggest_int("late", 1, 5)
        return trained(trial)

    # A model's proposals mostly lead, so random ones give the pruner more to do.
    study = study_with(AskTellPruner(max_steps=STEPS), AskTellSampler("randomsearch", seed=0))
    study.optimize(objective, 40, n_jobs=4)
    assert len(pruned(study)) > 10 and not study.get_trials(states=[TrialState.FAIL])


def test_the_pruner_on_odd_reports():
    study = study_with(AskTellPruner(max_steps=10))
    trial = study.ask()
    assert not trial.should_prune()
    trial.report(1.0, 5)
    trial.report(math.nan, 2)  # out of order, which Optuna allows
    assert not trial.should_prune()
    trial.report(math.nan, 6)
    assert not trial.should_prune()
    trial.report(math.nan, 7)
    assert trial.should_prune()
    trial.report(1.0, 11)
    with pytest.raises(ValueError, match="step 11 of trial 0 is past max_steps=10"):
        trial.should_prune()
    with pytest.raises(asktell.AskTellValueError, match="max_steps"):
        AskTellPruner(max_steps=0)


def test_long_curves_are_thinned_for_the_sampler_alone():
    def objective(trial):
        for step in range(1000):
            trial.report(abs(step - 777), step)
        return bowl(trial) * 0

    study = study_with(optuna.pruners.NopPruner())
    study.optimize(objective, 2)
    assert len(study.sampler.optimizer(study).trials[1].reports) == 1000
    reports = optimizer_of(study).trials[1].reports
    assert len(reports) <= 64 and {0, 1, 2, 777, 999} <= reports.keys()


def test_reported_costs_steer_a_sampler_with_a_cost_budget():
    def objective(trial):
        rounds = trial.suggest_int("rounds", 4, 4096, log=True)
        report(trial, cost=rounds)
        return bowl(trial) + 0.3 / math.sqrt(rounds)

    def median_cost(**options):
        study = optuna.create_study(sampler=AskTellSampler(seed=0, **options))
        study.optimize(objective, 20)
        assert [t.cost for t in study.sampler.optimizer(study).trials] == [
            params["rounds"] for params in points(study)
        ]
        return np.median([params["rounds"] for params in points(study)])

    assert median_cost(cost_budget=5000) < median_cost() / 3
    with pytest.raises(ValueError, match=r"cost .* at least 0"):
        report(optuna.create_study().ask(), cost=-1)


def test_a_user_attribute_called_cost_is_not_the_cost():
    def objective(trial):
        trial.set_user_attr("cost", 1e6)
        time.sleep(0.01)
        return bowl(trial)

    study = study_with(None)
    study.optimize(objective, 2)
    assert all(0.01 <= trial.cost < 100 for trial in study.sampler.optimizer(study).trials)
