"""Workers that propose at the same moment, die, or load the study anew."""

import itertools
import json
import random
import shutil
import time

import optuna
import pytest
from optuna.distributions import FloatDistribution
from optuna.trial import TrialState

import asktell
from asktell.algorithms.bayes.strategy import Bayesian
from asktell_optuna import AskTellSampler, report

from ..support import ALGORITHMS, ROOT, each
from .studies import Racing, bowl, branching, learned, open_study, optimizer_of, points, race


@pytest.fixture(autouse=True)
def no_sleeping(monkeypatch):
    monkeypatch.setattr(time, "sleep", pytest.fail)


def small_grid(trial):
    kind = trial.suggest_categorical("kind", ["a", "b", "c"])
    return (
        abs(trial.suggest_int("n", 0, 5) - 2) + abs(trial.suggest_int("m", 0, 5) - 3) + (kind > "a")
    )


@each(ALGORITHMS)
@pytest.mark.parametrize("together", [3, 8])
@pytest.mark.parametrize("objective", [bowl, small_grid])
def test_simultaneous_proposals_differ_and_no_result_is_lost(algorithm, together, objective):
    study = race(algorithm, objective, 48, together=together, seed=0)
    assert len({repr(point) for point in points(study)}) == 48
    expected = sorted(trial.value for trial in study.trials)
    assert sorted(trial.score for trial in learned(study)) == expected
    study.sampler = AskTellSampler(algorithm)
    assert sorted(trial.score for trial in learned(study)) == expected


def test_the_race_really_hides_the_workers_from_each_other():
    positions = [t.system_attrs["asktell"]["position"] for t in race("de", bowl, 24, seed=0).trials]
    assert positions == [0] * 8 + [8] * 8 + [16] * 8


def test_unseeded_workers_that_start_together_get_different_points():
    for _ in range(10):
        assert len({repr(point) for point in points(race("auto", small_grid, 8))}) == 8


@pytest.fixture
def proposals(monkeypatch):
    calls, guided = [], Bayesian._modelled_point
    monkeypatch.setattr(Bayesian, "_modelled_point", lambda self: calls.append(1) or guided(self))
    return calls


@pytest.mark.parametrize("together", [1, 8])
def test_each_proposal_is_computed_once_whoever_reads_it(together, proposals):
    study = race("auto", bowl, 56, together=together, seed=0)
    assert 40 <= len(proposals) <= 48
    proposals.clear()
    study.sampler = AskTellSampler()
    study.optimize(bowl, 1)
    assert len(proposals) == 1


def shrinking(trial):
    first = trial.suggest_int("first", 2, 40)
    return abs(first - 20) + abs(trial.suggest_int("second", 1, first) - 15)


@pytest.mark.parametrize("algorithm", ["auto", "pso", "cmaes", "gridsearch"])
@pytest.mark.parametrize("objective", [branching, shrinking])
@pytest.mark.parametrize("order", [(0,), (2, 0, 1)], ids=["one by one", "batches"])
def test_loading_the_study_for_every_trial_changes_nothing(algorithm, objective, order):
    kept, reloaded = open_study(None, algorithm), open_study(None, algorithm)
    for study, _ in itertools.product((kept, reloaded), range(45 // len(order))):
        trials, values = [study.ask() for _ in order], {}
        for index in order:
            if study is reloaded:
                study.sampler = AskTellSampler(algorithm, seed=0)
            values[index] = objective(trials[index])
        for index in order:
            study.tell(trials[index], values[index])
    assert points(kept) == points(reloaded)


@pytest.mark.parametrize("algorithm", ["auto", "de"])
def test_dead_and_foreign_trials_hold_nobody_up(algorithm):
    study = open_study(None, algorithm)
    other = optuna.load_study(study_name="s", storage=study._storage)
    for _ in range(4):
        study.ask()  # its worker dies
        foreign = other.ask()
        study.optimize(bowl, 4)
        other.tell(foreign, bowl(foreign))
    values = sorted(trial.value for trial in study.get_trials(states=[TrialState.COMPLETE]))
    assert sorted(trial.score for trial in learned(study)) == values and len(values) == 20


@pytest.mark.parametrize("error", [KeyboardInterrupt, MemoryError])
def test_an_interrupted_proposal_fails_its_trial_and_the_search_goes_on(error, monkeypatch):
    def interrupted(self, count):
        raise error

    study = open_study(None, "auto")
    study.optimize(bowl, 10)
    with monkeypatch.context() as patch, pytest.raises(error):
        patch.setattr(Bayesian, "propose", interrupted)
        study.optimize(bowl, 1)
    study.optimize(bowl, 2)
    assert [trial.state.name for trial in study.trials[10:]] == ["FAIL", "COMPLETE", "COMPLETE"]


def test_a_worker_that_fell_behind_catches_up_from_a_snapshot():
    idle, busy = Racing().workers(2, "de", seed=0)
    alone = open_study(None, "de")
    for study, trials in ((idle, 3), (busy, 90), (idle, 5), (alone, 98)):
        study.optimize(bowl, trials)
    assert points(idle) == points(alone)


def test_every_stored_value_fits_a_text_column():
    def objective(trial):
        loss = sum(trial.suggest_float(f'"{i}"', 0, 1) for i in range(3200))
        report(trial, predictions=[loss / 7] * 9000)
        return loss

    wide = open_study(None, "randomsearch")
    wide.optimize(objective, 3)
    long, space = open_study(None, "de"), {"x": FloatDistribution(0, 1)}
    for i in range(16_000):
        waits = {"state": TrialState.RUNNING} if i % 50 == 49 else {"value": i}
        long.add_trial(optuna.create_trial(params={"x": i / 16e3}, distributions=space, **waits))
    long.optimize(lambda trial: trial.suggest_float("x", 0, 1), 22)
    for study in (wide, long):
        last = study.get_trials(deepcopy=False)[-22:]
        stored = [v for t in last for v in (t.system_attrs | t.user_attrs).values()]
        assert any(isinstance(value, dict) and "pieces" in value for value in stored)
        assert max(len(json.dumps(value)) for value in stored) <= 65_535
        expected = optimizer_of(study).state_dict()
        study.sampler = AskTellSampler(type(optimizer_of(study)))
        assert len(optimizer_of(study).trials) == len(asktell.from_state(expected).trials) + 2


def test_a_swarm_from_version_1_records_goes_on_as_a_swarm(tmp_path):
    journal = shutil.copy(ROOT / "tests" / "fixtures" / "v1" / "optuna.journal", tmp_path)
    study = open_study(journal, "pso", seed=None, budget=60)
    assert len(optimizer_of(study).population) == 12
    before = study.best_value
    study.optimize(branching, 60)
    assert study.best_value < before and len({repr(p) for p in points(study)}) == 89


@pytest.mark.parametrize("algorithm", ["auto", "pso"])
@pytest.mark.parametrize("why", ["enqueued", "rerun"])
def test_workers_that_are_handed_the_same_values_still_differ(algorithm, why):
    def narrowed(trial):
        return bowl(trial, 2) + trial.suggest_float("x2", 0.5, 1)

    storage = Racing()
    workers = storage.workers(4, algorithm, seed=0)
    workers[0].optimize(bowl, 20)
    for _ in range(4 * (why == "enqueued")):
        workers[0].enqueue_trial({"x0": 0.5})
    for _ in range(3):
        for study, trial, value in storage.at_once(workers, narrowed if why == "rerun" else bowl):
            study.tell(trial, value)
    found = points(workers[0])
    assert len({repr(point) for point in found}) == 32
    assert why == "rerun" or [point["x0"] for point in found[20:24]] == [0.5] * 4


def test_log_scaled_integers_differ_from_the_start():
    def objective(trial):
        return trial.suggest_int("n", 1, 16, log=True) + trial.suggest_categorical("c", [0, 1])

    for seed in range(5):
        assert len({repr(point) for point in points(race("auto", objective, 8, seed=seed))}) == 8


@pytest.mark.parametrize("algorithm", ["auto", "de"])
def test_open_trials_with_a_dependent_range_differ(algorithm):
    def objective(trial):
        first = trial.suggest_int("a", 0, 11)
        return (first - 5) ** 2 + (trial.suggest_int("b", 0, first) - 2) ** 2

    study = open_study(None, algorithm)
    study.optimize(objective, 16)
    for _ in range(5):
        trials = [study.ask() for _ in range(4)]
        for trial in trials:
            trial.suggest_int("a", 0, 11)
        for trial in trials:
            study.tell(trial, objective(trial))
    assert len({repr(point) for point in points(study)}) == 36


def test_a_point_set_aside_for_a_slow_trial_is_given_up_once_another_has_run_it():
    study = open_study(None, "randomsearch")
    study.optimize(bowl, 25)
    slow = study.ask()
    study.optimize(bowl, 1)
    study.enqueue_trial(study.sampler._log.replica.pending[slow.number].point)
    study.optimize(bowl, 2)
    study.tell(slow, bowl(slow))
    assert len({repr(point) for point in points(study)}) == 29


@pytest.mark.parametrize("seed", range(30))
def test_any_interleaving_of_workers_repeats_and_loses_nothing(seed):
    rng, storage = random.Random(seed), Racing()
    algorithm, objective = rng.choice(ALGORITHMS), rng.choice([bowl, branching, small_grid])
    idle, created, running = storage.workers(8, algorithm, seed=0), [], []
    study, left = idle[0], [50]

    def step(depth):
        """One worker creates, samples or ends a trial. Others can act while it samples."""
        pools = [pool for pool in (idle if left[0] else [], created, running) if pool]
        if not pools:
            return False
        pool = rng.choice(pools)
        item = pool.pop(rng.randrange(len(pool)))
        if pool is idle:
            left[0] -= 1
            created.append((item, item.ask()))
        elif pool is created:
            meanwhile = range(rng.choice([0, 1, 3, 8]) if depth < 4 else 0)
            storage.rivals = [lambda: [step(depth + 1) for _ in meanwhile]]
            running.append((*item, objective(item[1])))
        else:
            item[0].tell(*item[1:])
            idle.append(item[0])
        return True

    while step(0):
        pass
    assert len({repr(point) for point in points(study)}) == 50
    assert sorted(t.value for t in study.trials) == sorted(t.score for t in learned(study))
