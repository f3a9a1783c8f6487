import json
import math
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import optuna
import pytest
from optuna.distributions import FloatDistribution
from optuna.trial import TrialState

import asktell
from asktell_optuna import AskTellSampler, report

from ..support import ALGORITHMS, MULTI, each, python
from .studies import bowl, branching, learned, open_study, optimizer_of, points


@pytest.mark.parametrize(
    ("kind", "algorithms"),
    [("journal", ALGORITHMS), ("sqlite", [asktell.Auto, asktell.CMAES])],  # SQL is much slower
    ids=["journal", "sqlite"],
)
def test_a_new_process_continues_exactly(kind, algorithms, tmp_path):
    location = f"sqlite:///{tmp_path}/db" if kind == "sqlite" else tmp_path / "journal"
    code = """
import sys
from tests.integrations.studies import branching, open_study
for name in sys.argv[2:]:
    open_study(sys.argv[1], name, name, budget=60).optimize(branching, 30)
"""
    python(code, location, *(algorithm.__name__.lower() for algorithm in algorithms))
    for algorithm in algorithms:
        resumed = open_study(location, algorithm, algorithm.__name__.lower(), budget=60)
        assert len(resumed.trials) == 30
        resumed.optimize(branching, 30)
        unbroken = open_study(None, algorithm, budget=60)
        unbroken.optimize(branching, 60)
        assert points(resumed) == points(unbroken), algorithm


@each(ALGORITHMS)
def test_samplers_that_take_turns_act_as_one(algorithm):
    storage = optuna.storages.InMemoryStorage()
    optuna.create_study(storage=storage, study_name="s")
    workers = [
        optuna.load_study(
            study_name="s", storage=storage, sampler=AskTellSampler(algorithm, seed=s)
        )
        for s in (0, 0, 5)
    ]
    single = open_study(None, algorithm)
    for studies in (workers, [single] * 3):
        running = []
        for turn in range(33):
            running.append((studies[turn % 3], trial := studies[turn % 3].ask(), branching(trial)))
            if len(running) == 3:
                study, trial, value = running.pop(turn % 2)
                study.tell(trial, value)
    assert points(workers[0]) == points(single)
    assert len({repr(p) for p in points(single)}) == 33


@each(ALGORITHMS)
def test_pickles_and_copies_continue_exactly(algorithm, tmp_path):
    study = open_study(None, algorithm, seed=None)
    study.optimize(branching, 28)
    pickled, target = pickle.loads(pickle.dumps(study)), optuna.storages.InMemoryStorage()
    optuna.create_study(storage=target).optimize(bowl, 3)  # so that trial ids differ from numbers
    optuna.copy_study(from_study_name="s", from_storage=study._storage, to_storage=target)
    copied = optuna.load_study(study_name="s", storage=target, sampler=AskTellSampler(algorithm))
    for each_study in (study, pickled, copied):
        each_study.optimize(branching, 8)
    assert points(study) == points(pickled) == points(copied)


@each(ALGORITHMS)
def test_threads_share_one_search(algorithm):
    study = open_study(None, algorithm)
    study.optimize(bowl, 30, n_jobs=3)
    assert len({repr(p) for p in points(study)}) == 30
    assert sorted(t.system_attrs["asktell"]["position"] for t in study.trials) == list(range(30))


def test_processes_with_one_seed_share_one_search(tmp_path):
    code = """
import sys, time
from tests.integrations.studies import bowl, open_study
open_study(sys.argv[1], "pso").optimize(lambda trial: time.sleep(0.02) or bowl(trial), 40)
"""
    study = open_study(tmp_path / "journal", "pso")
    with ThreadPoolExecutor(3) as pool:
        list(pool.map(lambda _: python(code, tmp_path / "journal"), range(3)))
    assert len({repr(p) for p in points(study)}) == 120
    assert sorted(t.value for t in study.trials) == sorted(t.score for t in learned(study))


@each(ALGORITHMS)
def test_it_learns_what_really_ran(algorithm):
    study = optuna.create_study(sampler=optuna.samplers.RandomSampler(0))
    study.optimize(bowl, 3)
    study.sampler = AskTellSampler(algorithm, seed=0)
    study.optimize(bowl, 3)
    distributions = dict.fromkeys(["x0", "x1", "x2"], FloatDistribution(0, 1))
    study.enqueue_trial({"x0": 0.1, "x1": 0.2, "x2": 0.3})
    study.enqueue_trial({"x1": 0.9})
    study.add_trial(
        optuna.create_trial(
            params=dict.fromkeys(distributions, 0.4), distributions=distributions, value=7
        )
    )
    study.optimize(bowl, 2)
    for value in (math.nan, math.inf):
        study.optimize(lambda trial, value=value: bowl(trial) + value, 1)
    stale = study.ask(distributions)
    study._storage.set_trial_state_values(stale._trial_id, TrialState.FAIL)
    sampler = study.sampler
    with pytest.warns(optuna.exceptions.ExperimentalWarning):
        study.sampler = optuna.samplers.PartialFixedSampler({"x2": 0.75}, sampler)
    study.optimize(bowl, 2)
    study.sampler = sampler

    def rounded(params):  # a proposal on a bound runs 1e-8 inside it
        return [round(params[name], 7) for name in distributions]

    expected = sorted((rounded(t.params), t.value) for t in study.trials)
    trials = learned(study)
    assert sorted((rounded(t.params), t.score) for t in trials) == expected
    assert sum(trial.state == "failed" for trial in trials) == 3


def test_branches_become_conditions_and_are_optimized():
    def network(trial):
        layers = trial.suggest_int("layers", 1, 3)
        loss = sum((trial.suggest_float(f"w{i}", 0, 1) - 0.8) ** 2 for i in range(layers)) - layers
        if trial.suggest_categorical("solver", ["sgd", "adam", None]) == "sgd":
            loss -= 1
            if trial.suggest_categorical("nesterov", [False, True]):
                loss += (trial.suggest_float("momentum", 0, 1) - 0.2) ** 2 - 1
        return loss

    study = open_study(None, "bayesopt")
    for params in [{"layers": n, "solver": s} for n, s in [(1, "sgd"), (2, "adam"), (3, None)]]:
        study.enqueue_trial(params)
    study.optimize(network, 60)
    assert {name: p.when for name, p in optimizer_of(study).space.items() if p.when} == {
        "w1": {"layers": [2, 3]},
        "w2": {"layers": [3]},
        "nesterov": {"solver": [0]},
        "momentum": {"nesterov": [1]},
    }
    assert study.best_value < -4.99


@pytest.mark.parametrize("algorithm", ["bayesopt", "pso", "de", "cmaes"])
@pytest.mark.parametrize("change", ["wider", "moved", "late", "gone"])
def test_what_was_learned_survives_a_change(algorithm, change):
    def objective(trial, changed):
        loss = 10 * bowl(trial, 4)
        if change == "late":
            return loss + (changed and (trial.suggest_float("y", 0, 1) - 0.9) ** 2)
        if change == "gone" and changed:
            return loss
        bounds = {"wider": (-1, 2), "moved": (2, 3)}[change] if changed else (0, 1)
        return loss + 0.1 * (trial.suggest_float("y", *bounds) - 0.5) ** 2

    study = open_study(None, algorithm)
    study.optimize(lambda trial: objective(trial, False), 40 if algorithm == "bayesopt" else 90)
    study.optimize(lambda trial: objective(trial, True), 20)
    gaps = [sum((t.params[f"x{i}"] - 0.27) ** 2 for i in range(4)) for t in study.trials[-18:]]
    assert np.median(gaps) < 0.15  # a random point's is about 0.5


def test_a_range_that_depends_on_another_parameter_is_not_a_change_every_time():
    def objective(trial):
        limit = trial.suggest_int("limit", 1, 50)
        return bowl(trial) + abs(trial.suggest_int("n", 0, limit) - 20) / 20

    study, seen = open_study(None, "de", budget=300), []
    study.optimize(
        objective, 300, callbacks=[lambda s, _: seen.append(s.sampler._log.replica.optimizer)]
    )
    assert len(set(map(id, seen))) < 20 and study.best_value < 0.01


PRUNERS = ["HyperbandPruner", "MedianPruner", "SuccessiveHalvingPruner", "NopPruner"]


@each(ALGORITHMS)
@pytest.mark.parametrize("pruner", [*PRUNERS, "Percentile", "Threshold", "Patient", "Wilcoxon"])
@pytest.mark.filterwarnings("ignore")
def test_pruned_trials_are_learned_but_never_best(algorithm, pruner):
    def objective(trial):
        loss = bowl(trial) + 10 * (trial.number == 14)  # which any pruner will stop
        for step in range(1, 10):
            trial.report(loss * step / 9, step)  # early values flatter a trial
            if trial.should_prune():
                raise optuna.TrialPruned
        return loss

    pruners = optuna.pruners
    arguments = {"Percentile": [25], "Patient": [pruners.MedianPruner(), 1]}.get(pruner, [])
    built = getattr(pruners, pruner.removesuffix("Pruner") + "Pruner")
    built = built(upper=0.2) if pruner == "Threshold" else built(*arguments)
    study = optuna.create_study(
        study_name="s", sampler=AskTellSampler(algorithm, seed=0), pruner=built
    )
    study.enqueue_trial({"x0": 0.4, "x1": 0.4, "x2": 0.4})
    study.optimize(objective, 16)
    states = sorted(trial.state.name.lower() for trial in study.trials)
    assert ("pruned" in states) == (pruner != "NopPruner")
    assert sorted(trial.state for trial in learned(study)) == states
    assert optimizer_of(study).best.score == study.best_value


def test_extras_reach_the_algorithm_through_json(tmp_path):
    targets = np.array([0.2, 0.4, 0.6], dtype=np.float32)

    def objective(trial):
        x = np.array([trial.suggest_float(f"x{i}", 0, 1) for i in range(3)], dtype=np.float32)
        report(trial, stderr=np.float32(0.5), predictions=x[:2] if trial.number == 5 else x)
        return 1.0  # only the predictions say where to go

    study = open_study(tmp_path / "journal", "enkf", targets=targets)
    with pytest.warns(UserWarning, match=r"trial 5.*\(2,\).*\(3,\)"):
        study.optimize(objective, 40)
    assert min(np.abs(list(p.values()) - targets).max() for p in points(study)) < 0.03
    assert optimizer_of(study).trials[1].stderr == 0.5


@pytest.mark.parametrize("how", ["function", "method"])
def test_constraints_reach_the_algorithm(how):
    if how == "method" and not hasattr(optuna.Trial, "set_constraint"):
        pytest.skip("Optuna 5 added it")

    def objective(trial):
        loss = bowl(trial, 2)
        if how == "method":
            trial.set_constraint("floor", 0.6 - trial.params["x0"])
        return loss

    function = (lambda trial: [0.6 - trial.params["x0"]]) if how == "function" else None
    study = open_study(None, "auto", constraints_func=function)
    study.optimize(objective, 25)
    assert study.best_trial.value == pytest.approx(0.33**2, abs=0.005)


@each(MULTI)
def test_several_objectives(algorithm):
    sampler = AskTellSampler(algorithm, seed=0)
    study = optuna.create_study(directions=["minimize", "maximize"], sampler=sampler)
    study.optimize(lambda trial: (bowl(trial), trial.params["x0"]), 20)
    front = sorted(tuple(trial.values) for trial in study.best_trials)
    assert sorted(trial.score for trial in optimizer_of(study).pareto_front) == front


def test_bad_settings_fail_early_and_leave_no_trial_running():
    with pytest.raises(ValueError, match="one of aco"):
        AskTellSampler("swarm")
    with pytest.raises(asktell.AskTellError, match="topology"):
        AskTellSampler("pso", topology="star")
    study = optuna.create_study(directions=["minimize"] * 2, sampler=AskTellSampler("pso"))
    with pytest.raises(ValueError, match="one objective"):
        study.optimize(bowl, 1)
    assert study.trials[0].state == TrialState.FAIL


def test_one_sampler_can_serve_two_studies():
    sampler = AskTellSampler("ga", seed=0)
    first, second = (optuna.create_study(sampler=sampler) for _ in range(2))
    for _ in range(12):
        first.optimize(bowl, 1)
        second.optimize(bowl, 1)
    assert points(first) == points(second)


def test_stored_records_are_small_strict_json_and_survive_a_damaged_snapshot():
    study = open_study(None, "de", budget=1000)
    study.optimize(lambda trial: bowl(trial, 10), 600)
    sizes = [len(json.dumps(trial.system_attrs, allow_nan=False)) for trial in study.trials]
    assert np.mean(sizes[:100]) < 2000 and np.mean(sizes) < 2000
    twin = pickle.loads(pickle.dumps(study))
    carriers = [t for t in twin.get_trials(deepcopy=False) if "asktell:replica" in t.system_attrs]
    carriers[-1].system_attrs["asktell:replica"] = "{"
    for each_study in (study, twin):
        each_study.optimize(lambda trial: bowl(trial, 10), 5)
    assert points(study)[-5:] == points(twin)[-5:]


def test_a_retried_trial_does_not_pass_off_the_snapshot_that_it_inherits():
    study = open_study(None, "de")
    study.optimize(bowl, 20)
    study.optimize(lambda trial: bowl(trial) * math.nan, 1)
    failed = study.trials[20]
    assert "asktell:replica" in failed.system_attrs
    copied = {key: getattr(failed, key) for key in ("params", "distributions", "system_attrs")}
    study.add_trial(
        optuna.create_trial(state=TrialState.WAITING, **copied)
    )  # as Optuna's retry does
    study.optimize(bowl, 5)
    twin = pickle.loads(pickle.dumps(study))
    assert optimizer_of(twin).trials == optimizer_of(study).trials
    assert optimizer_of(study).trials[21].params == failed.params


def test_a_record_of_a_newer_release_is_refused():
    study = open_study(None, "de")
    study.add_trial(optuna.create_trial(value=1, system_attrs={"asktell": {"version": 3}}))
    with pytest.raises(ValueError, match="newer asktell"):
        study.optimize(bowl, 1)
