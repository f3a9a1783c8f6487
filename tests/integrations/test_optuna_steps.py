"""Lengths, best steps and unmeasured constraints, and a sampler and pruner that work as a pair."""

import json
import math
import pickle
import warnings

import optuna
import pytest
from optuna.trial import TrialState

import asktell
from asktell_optuna import AskTellPruner, AskTellSampler, report

from ..curves import STEPS, decaying, diverging, noisy
from ..support import box
from .studies import optimizer_of, points
from .test_optuna_curves import pruned, study_with, trained

NAN = math.nan


def advice_on(trial, scores, first=1):
    advice = []
    for step, score in enumerate(scores, first):
        trial.report(score, step)
        advice.append(trial.should_prune())
    return advice


def follows(scores):
    def objective(trial):
        trial.suggest_float("x", 0, 1)
        for step, score in enumerate(scores[trial.number], 1):
            if score is None:
                raise RuntimeError("out of memory")
            trial.report(score, step)
        if len(scores[trial.number]) < 4:
            raise optuna.TrialPruned
        return score

    return objective


def test_without_a_rival_only_two_nans_after_a_number_stop_a_trial():
    trial = study_with(AskTellPruner(max_steps=20)).ask()
    trial.suggest_float("x", 0, 1)
    advice = advice_on(trial, [NAN, NAN, NAN, 3, NAN, 2, NAN, NAN])
    assert advice == [False] * 7 + [True]


@pytest.mark.parametrize("workers", [1, 3])
@pytest.mark.parametrize("curve", [noisy, diverging])
@pytest.mark.parametrize(
    "options", [{}, {"budget": 24}, {"cost_budget": 200}, {"best_step": True}], ids=str
)
def test_the_pruner_advises_as_the_core_does(options, curve, workers):
    """The sampler has the budgets and the pruner has the length, and each needs both."""
    study = study_with(AskTellPruner(max_steps=STEPS), AskTellSampler("de", seed=0, **options))
    core = asktell.DE(box(2), max_steps=STEPS, seed=0, **options)
    running, seen, answers = [], [], set()
    while len(seen) < 24 or running:
        while len(running) < (workers if len(seen) > len(running) else 1) and len(seen) < 24:
            trial = study.ask()
            params = {name: trial.suggest_float(name, 0, 1) for name in ("x0", "x1")}
            core.enqueue(params)
            running.append((trial, core.ask(), 1, params in seen))
            seen.append(params)
        trial, twin, step, is_again = running.pop(0)
        loss = (curve if trial.number else decaying)(twin.params, step)
        trial.report(loss, step)
        core.report(twin, loss, step=step)
        stops = trial.should_prune()
        # A point that is enqueued does not show the core that the sampler has come back to it.
        if trial.number and step < STEPS and not is_again:
            assert stops == core.should_stop(twin), (trial.number, step)
            answers.add(stops)
        if stops or step == STEPS:
            report(trial, cost=step)
            core.tell(twin, loss, pruned=stops, cost=step)
            with warnings.catch_warnings(action="ignore"):
                study.tell(trial, *([None, TrialState.PRUNED] if stops else [loss]))
        else:
            running.append((trial, twin, step + 1, is_again))
    assert answers == {False, True}


def by_updates(trial):
    x = trial.suggest_float("x", 0, 1)
    epochs, batch = trial.suggest_int("epochs", 2, 5), trial.suggest_categorical("batch", [8, 2, 4])
    length = epochs * 16 // batch
    for step in range(1, length + 1):
        trial.report(loss := (x - 0.3) ** 2 + 0.1 * length / step, step)
        if trial.should_prune():
            raise optuna.TrialPruned
    return loss


@pytest.mark.filterwarnings("ignore:PatientPruner is experimental")
@pytest.mark.parametrize("holder", ["sampler", "pruner", "wrapped pruner"])
def test_each_trial_has_its_own_length(holder):
    text = {"max_steps": "epochs * 16 // batch"}
    pruner = AskTellPruner(**({} if holder == "sampler" else text))
    if holder == "wrapped pruner":
        pruner = optuna.pruners.PatientPruner(pruner, patience=0, min_delta=0)
    sampler = AskTellSampler("randomsearch", seed=0, **(text if holder == "sampler" else {}))
    study = study_with(pickle.loads(pickle.dumps(pruner)), sampler)
    study.optimize(by_updates, 25)
    lengths = [params["epochs"] * 16 // params["batch"] for params in points(study)]
    assert [trial.max_steps for trial in sampler.optimizer(study).trials] == lengths
    searched = [trial for trial in optimizer_of(study).trials if trial.reports]
    assert [trial.max_steps for trial in searched] == lengths
    assert [t.reports for t in searched] == [t.intermediate_values for t in study.trials[:25]]
    assert all(trial.last_step < lengths[trial.number] for trial in pruned(study))
    assert pruned(study) or holder == "wrapped pruner"  # which is patient while a loss falls


@pytest.mark.parametrize("first", [0, 1])
def test_a_trial_at_its_own_length_is_not_pruned(first):
    study = study_with(AskTellPruner(max_steps="epochs"), optuna.samplers.RandomSampler(0))
    # The last trial is longer than any that the known range allows.
    for level, epochs, most in [(0, 8, 8), (100, 3, 8), (100, 12, 20)]:
        study.enqueue_trial({"epochs": epochs})
        trial = study.ask()
        trial.suggest_int("epochs", 1, most)
        assert not advice_on(trial, [level + 1 / n for n in range(1, epochs + 1)], first)[-1]
        study.tell(trial, level + 1 / epochs)


def test_a_misspelt_length_is_warned_of():
    study = study_with(AskTellPruner(max_steps="epoch"), optuna.samplers.RandomSampler(0))
    with pytest.warns(UserWarning, match="max_steps names 'epoch'.* did you mean 'epochs'"):
        study.optimize(by_updates, 3)


def test_a_snapshot_for_another_length_is_not_used():
    storage = optuna.storages.InMemoryStorage()

    def opened(max_steps):
        sampler, pruner = AskTellSampler("de", seed=0), AskTellPruner(max_steps=max_steps)
        return study_with(pruner, sampler, storage=storage, study_name="s", load_if_exists=True)

    opened(STEPS).optimize(trained, 25)
    snapshots = [trial.system_attrs.get("asktell:replica") for trial in opened(STEPS).trials]
    assert json.loads(next(filter(None, snapshots)))[2]["step_options"] == {"max_steps": STEPS}
    trials = [trial for trial in optimizer_of(opened(2 * STEPS)).trials if trial.reports]
    assert [trial.max_steps for trial in trials] == [2 * STEPS] * 25


def test_a_class_that_takes_no_length_still_works_beside_the_pruner():
    class Fixed(asktell.RandomSearch):
        def __init__(self, space, *, direction="minimize", seed=None, budget=None):
            super().__init__(space, direction=direction, seed=seed, budget=budget)

    study = study_with(AskTellPruner(max_steps=STEPS), AskTellSampler(Fixed, seed=0))
    study.optimize(trained, 15)
    assert pruned(study)


@pytest.mark.parametrize(
    ("last", "best"),
    [([3, 1, 2], (1, 1, 2)), ([3, 1, NAN, NAN], (1, 1, 2)), ([3, 1, None], (0, 4, 3))],
    ids=["pruned", "diverged", "raised"],
)
def test_the_best_step(last, best):
    study = study_with(AskTellPruner(max_steps=4, best_step=True))
    study.optimize(follows([[6, 5, 4, 7], last]), 2, catch=RuntimeError)
    for optimizer in (study.sampler.optimizer(study), optimizer_of(study)):
        assert (optimizer.best.id, optimizer.best.score, optimizer.best.step) == best


def test_a_trial_that_returns_when_told_to_stop_is_no_full_training():
    study = study_with(AskTellPruner(max_steps=10, best_step=True))
    trial = study.ask()
    trial.suggest_float("x", 0, 1)
    assert advice_on(trial, [2, 1, NAN, NAN])[-1]
    study.tell(trial, 1)
    best = study.sampler.optimizer(study).best
    assert (best.state, best.score, best.step) == ("pruned", 1, 2)


class ComesBack(asktell.RandomSearch):
    """Proposes the worst stopped point as its twelfth."""

    def lead(self, *, unseen=0):
        if len([trial for trial in self.trials if trial.state != "cancelled"]) == 11:
            stopped = [trial for trial in self.trials if trial.state == "pruned"]
            self.enqueue(max(stopped, key=lambda trial: trial.score).params)
        return super().lead(unseen=unseen)


@pytest.mark.parametrize("allow_repeats", [False, True])
def test_a_point_that_is_asked_again_runs_to_its_end(allow_repeats):
    sampler = AskTellSampler(ComesBack, seed=0, allow_repeats=allow_repeats)
    study = study_with(AskTellPruner(max_steps=STEPS), sampler)
    study.optimize(trained, 12)
    last = study.trials[11]
    assert last.params in [trial.params for trial in pruned(study)]
    assert (last.state, last.last_step) == (TrialState.COMPLETE, STEPS)


def test_enqueued_trials_bring_the_end_nearer():
    study = study_with(AskTellPruner(), AskTellSampler("randomsearch", seed=0, budget=6))
    study.optimize(trained, 3)
    for x in (0.1, 0.2):
        study.enqueue_trial({"x0": x, "x1": x})
    study.optimize(trained, 3)
    optimizer = optimizer_of(study)
    optimizer.cancel(optimizer.pending[0])
    assert optimizer.stop_reason == "budget"


LOOK_UPS = {
    "key": lambda trial: [trial.user_attrs[name] for name in "ab"],
    "none": lambda trial: [trial.user_attrs.get(name) for name in "ab"],
    "nan": lambda trial: [trial.user_attrs.get(name, NAN) for name in "ab"],
    "arithmetic": lambda trial: [trial.user_attrs.get(name) - 0 for name in "ab"],
    "method": None,
}


@pytest.mark.parametrize("how", LOOK_UPS)
def test_a_pruned_trial_is_feasible_only_by_what_it_measured(how):
    if how == "method" and not hasattr(optuna.Trial, "set_constraint"):
        pytest.skip("Optuna 5 added it")
    measured = [{}, {"a": -1, "b": -2}, {}, {"a": -1}, {"a": -3, "b": -4}, {"a": 5}]

    def objective(trial):
        for name, value in measured[trial.number].items():
            (trial.set_constraint if how == "method" else trial.set_user_attr)(name, value)
        return follows([[0], [9, 8, 7, 6], [0], [0], [7], [0]])(trial)

    sampler = AskTellSampler(seed=0, constraints_func=LOOK_UPS[how], best_step=True)
    study = study_with(optuna.pruners.NopPruner(), sampler)
    study.optimize(objective, 6)
    for optimizer in (sampler.optimizer(study), optimizer_of(study)):
        *told, broken = [trial.constraints for trial in optimizer.trials if trial.reports]
        assert told == [None, (-1, -2), None, None, (-3, -4)] and optimizer.best.score == 6
        assert broken is None if how in ("key", "arithmetic") else broken[0] == 5


@pytest.mark.parametrize("is_ours", [True, False])
def test_only_under_our_pruner_is_a_stopped_point_asked_again(is_ours):
    pruner = AskTellPruner() if is_ours else optuna.pruners.MedianPruner()
    study = study_with(pruner, AskTellSampler("randomsearch", seed=0, budget=6, max_steps=STEPS))

    def stopped_while_leading(trial):
        for name in ("x0", "x1"):
            trial.suggest_float(name, 0, 1)
        for step in (1, 2, 3):
            trial.report(-step, step)
        raise optuna.TrialPruned

    study.optimize(trained, 3)
    study.optimize(stopped_while_leading, 1)
    study.optimize(trained, 1)
    assert (study.trials[4].params == study.trials[3].params) == is_ours


def test_two_lengths_are_warned_of():
    study = study_with(AskTellPruner(max_steps=2 * STEPS), AskTellSampler(max_steps=STEPS))
    with pytest.warns(UserWarning, match=f"sampler has max_steps={STEPS}, but the pruner"):
        study.optimize(trained, 1)
