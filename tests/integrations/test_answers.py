"""`noisy=` and `thresholds=` in the adapters."""

import numpy as np
import optuna
import pytest
from ray import tune

import asktell
from asktell_optuna import AskTellPruner, AskTellSampler
from asktell_ray import AskTellSearcher

from .studies import bowl, branching, open_study, points

SCORES = [(0.1, 90), (0.101, 40), (0.2, 1)]


def with_noise(objective, deviation=0.1):
    return lambda trial: objective(trial) + np.random.default_rng(trial.number).normal(0, deviation)


def repeats_in(listed):
    return [place for place, params in enumerate(listed) if params in listed[:place]]


@pytest.mark.parametrize("algorithm", ["auto", "de"])
def test_a_study_repeats_its_leaders_and_a_new_process_goes_on_exactly(algorithm, tmp_path):
    objective, options = with_noise(branching, 0.3), {"noisy": True, "budget": 32}
    (unwarped := open_study(None, algorithm, **options)).optimize(objective, 32)
    for count in (20, 6, 3, 3):
        (resumed := open_study(tmp_path / "log", algorithm, **options)).optimize(objective, count)
    assert points(resumed) == points(unwarped) and len(repeats_in(points(unwarped))) >= 5
    optimizer = resumed.sampler.optimizer(resumed)
    assert optimizer.recommend().params == resumed.trials[optimizer.recommend().id].params
    assert optimizer.estimate(resumed.best_trial.number)[0] > resumed.best_value


def test_workers_may_run_one_leader_side_by_side():
    study = open_study(None, "auto", noisy=True, budget=24)
    objective = with_noise(lambda trial: 5 * trial.suggest_int("n", 0, 3) // 2, 1)
    study.optimize(objective, 12)
    running = [study.ask() for _ in range(6)]
    assert sum(trial.suggest_int("n", 0, 3) < 2 for trial in running) >= 5


def test_our_pruner_spares_repeats():
    def train(trial):
        loss = with_noise(bowl)(trial)
        for step in range(1, 11):
            trial.report(loss + 1 / step, step)
            if trial.should_prune():
                raise optuna.TrialPruned
        return loss + 0.1

    sampler = AskTellSampler("randomsearch", seed=0, noisy=True, budget=48)
    study = optuna.create_study(sampler=sampler, pruner=AskTellPruner(max_steps=10))
    study.optimize(train, 48)
    states, repeats = [trial.state.name for trial in study.trials], repeats_in(points(study))
    assert "PRUNED" in states and len(repeats) >= 5
    assert {states[place] for place in repeats} == {"COMPLETE"}


def test_thresholds_in_a_study():
    sampler = AskTellSampler(seed=0, thresholds=[0.15, None])
    study = optuna.create_study(sampler=sampler, directions=["minimize"] * 2)
    study.optimize(lambda trial: (bowl(trial), SCORES[trial.number])[1], 3)
    picks = [sampler.optimizer(study).recommend(tolerance=each).id for each in (0, 0.01, 9)]
    assert picks == [0, 1, 1]
    with pytest.raises(asktell.AskTellValueError, match="thresholds needs several directions"):
        optuna.create_study(sampler=sampler).optimize(bowl, 1)


def test_a_searcher_repeats_its_leaders():
    searcher, rng = AskTellSearcher("de", seed=0, noisy=True), np.random.default_rng(0)
    searcher.set_search_properties("loss", "min", {"x": tune.uniform(0, 1)}, num_samples=32)
    configs = []
    for trial_id in map(str, range(32)):
        configs.append(searcher.suggest(trial_id))
        searcher.on_trial_complete(trial_id, {"loss": configs[-1]["x"] + rng.normal(0, 0.2)})
    optimizer = searcher.optimizer
    assert len(repeats_in(configs)) >= 5 and optimizer.recommend().params["x"] < 0.25
    assert optimizer.estimate(optimizer.best)[0] > optimizer.best.score


def test_thresholds_in_a_searcher():
    goal = {"metric": ["error", "time"], "mode": ["min", "min"]}
    searcher = AskTellSearcher(space={"x": tune.uniform(0, 1)}, thresholds=[None, 50], **goal)
    for trial_id, (error, time) in enumerate(SCORES):
        searcher.suggest(str(trial_id))
        searcher.on_trial_complete(str(trial_id), {"error": error, "time": time})
    assert searcher.optimizer.recommend().score == (0.101, 40)


def test_a_new_searcher_takes_both_options_from_the_checkpoint(tmp_path, caplog):
    goal = {"metric": ["error", "time"], "mode": ["min", "min"]}
    space, path = {"x": tune.uniform(0, 1)}, str(tmp_path / "searcher")
    searcher = AskTellSearcher(space=space, thresholds=(None, 5), noisy=True, **goal)
    for trial_id, (error, time) in enumerate(SCORES):
        searcher.suggest(str(trial_id))
        searcher.on_trial_complete(str(trial_id), {"error": error, "time": time})
    searcher.save(path)
    for options in ({}, {"thresholds": np.array([None, 5])}, {"noisy": False}):
        assert not caplog.text
        (restored := AskTellSearcher(**options)).restore(path)
        settings = restored.optimizer.state_dict()["settings"]
        assert (settings["noisy"], settings["thresholds"]) == (True, [None, 5])
    assert "going on with the checkpoint's noisy=True" in caplog.text


def test_another_pruner_that_stops_a_repeat_is_warned_of():
    def train(trial):
        loss = with_noise(bowl, 0.3)(trial)
        trial.report(loss, 1)
        if trial.should_prune():
            raise optuna.TrialPruned
        return loss

    with pytest.warns(UserWarning, match="pruner stopped a repeat"):
        open_study(None, "randomsearch", noisy=True, budget=32).optimize(train, 32)
