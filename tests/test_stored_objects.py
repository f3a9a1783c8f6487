"""Pickles, and checkpoints from deep in a run, that earlier releases stored. Never regenerated."""

import json
import pickle

import numpy as np
import optuna
import pytest

import asktell

from .curves import STEPS, noisy, train
from .integrations.studies import branching, open_study, points
from .integrations.test_ray import run, states
from .support import MIXED, ROOT, drive, mixed_loss
from .test_stored_state import summary

FIXTURES = ROOT / "tests" / "fixtures"
FOLDERS = [path.parent for path in sorted(FIXTURES.glob("*/checkpoints"))]
VERSIONS = pytest.mark.parametrize("folder", FOLDERS, ids=lambda path: path.name)
NOT_OPTIMIZERS = ("space", "trial", "trials", "sampler", "searcher", "search")


def each_file(paths):
    return pytest.mark.parametrize("path", sorted(paths), ids=lambda p: f"{p.parts[-3]}-{p.stem}")


def expected(folder, name):
    return json.loads((folder / "expected-objects.json").read_text())[name]


def unpickled(folder, name):
    return pickle.loads((folder / "pickles" / f"{name}.pickle").read_bytes())


@each_file(path for path in FIXTURES.glob("*/pickles/*") if path.stem not in NOT_OPTIMIZERS)
def test_pickled_optimizers(path):
    optimizer = unpickled(path.parents[1], path.stem)
    recorded = expected(path.parents[1], path.stem)["trials"]
    assert type(optimizer).__name__.lower() == path.stem and summary(optimizer) == recorded
    assert (optimizer.budget, optimizer.metadata) == (60, {"note": "kept"})
    assert (optimizer.trials[-2].stderr, optimizer.trials[-2].constraints) == (0.5, (-1.0,))
    assert optimizer.ask().params["depth"] == 5  # it was enqueued
    twin = pickle.loads(pickle.dumps(optimizer))
    assert drive(optimizer, mixed_loss, 20) == drive(twin, mixed_loss, 20)
    assert not optimizer.pending and len(optimizer.trials) == len(recorded) + 21


@each_file(FIXTURES.glob("*/advanced/*"))
def test_advanced_runs_go_on_where_they_were(path):
    optimizer, recorded = asktell.load(path), expected(path.parents[1], path.stem)
    assert (
        json.loads(json.dumps([[t.state, t.score] for t in optimizer.trials])) == recorded["trials"]
    )
    for trial in optimizer.pending:
        optimizer.tell(trial, [0.5, 0.5] if isinstance(optimizer.direction, list) else 0.5)
    twin = asktell.from_state(optimizer.state_dict())
    assert optimizer.ask(30) == twin.ask(30)


@VERSIONS
def test_a_pickled_space(folder):
    space = unpickled(folder, "space")
    assert isinstance(space, asktell.Space) and list(space.items()) == list(
        asktell.Space(MIXED).items()
    )


@VERSIONS
def test_a_pickled_trial_and_result(folder):
    stored = unpickled(folder, "trial")
    assert stored["pending"] == asktell.Trial(0, expected(folder, "trial"))
    assert stored["result"] == asktell.Result(1.5, stderr=0.25)
    stranger = asktell.RandomSearch(MIXED, seed=1)
    stranger.ask()
    with pytest.raises(ValueError, match="another optimizer"):
        stranger.tell(stored["pending"], 1.0)
    stored["optimizer"].tell(stored["pending"], 1.0)
    assert stored["optimizer"].best.params == stored["pending"].params


@VERSIONS
def test_a_pickled_list_of_trials(folder):
    added = asktell.Trial(0, {"n": 3, "kind": "b"}, "complete", (1.0, 2.0), None, (-1.0,))
    assert unpickled(folder, "trials") == [added, asktell.Trial(1, {"n": 5, "kind": "a"})]


@VERSIONS
def test_a_pickled_sampler(folder):
    study = optuna.create_study(sampler=unpickled(folder, "sampler"))
    study.optimize(branching, 14)
    same = open_study(None, "de", budget=60)
    same.optimize(branching, 14)
    assert points(study) == points(same)
    assert len({repr(point) for point in points(study)}) == 14


@VERSIONS
def test_a_pickled_searcher(folder):
    searcher = unpickled(folder, "searcher")
    assert searcher.suggest("in flight") == expected(folder, "searcher")
    searcher.on_trial_complete("in flight", {"loss": 1.0})
    run(searcher, range(20, 25))
    assert states(searcher) == ["complete"] * 20


@VERSIONS
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
def test_a_pickled_fitted_search(folder):
    search, recorded = unpickled(folder, "search"), expected(folder, "search")
    X = np.arange(6.0).reshape(3, 2)
    assert search.predict(X) == pytest.approx(recorded["predictions"])
    assert search.best_params_ == search.optimizer_.best.params == recorded["best"]
    assert search.optimizer_.ask().id == 6


@each_file(FIXTURES.glob("*/curves/auto.json"))
def test_a_run_with_curves_and_costs(path):
    optimizer, trials = (
        asktell.load(path),
        pickle.loads(path.with_name("trials.pickle").read_bytes()),
    )
    assert optimizer.trials == trials and len(trials[-1].reports) == 1
    assert [t.cost for t in optimizer.trials[:-1]] == [len(t.reports) for t in trials[:-1]]
    spent = sum(t.cost for t in trials[:-1]) + train(optimizer, noisy, optimizer.pending[0])
    while spent < 5 * STEPS:
        assert optimizer.stop_reason is None
        spent += train(optimizer, noisy)
    assert optimizer.stop_reason == "budget"


@each_file(FIXTURES.glob("*/curves/own-lengths.json"))
def test_a_run_with_lengths_of_its_own_and_best_steps(path):
    """Each report is `abs(step - 3) + x`. The last trial has made one."""
    optimizer = asktell.load(path)
    *finished, running = optimizer.trials
    assert [t.state for t in finished] == ["complete"] * 3 + ["pruned"]
    assert [(t.score, t.step) for t in finished] == [(t.params["x"], 3) for t in finished]
    assert all(t.max_steps == 2 * t.params["epochs"] for t in optimizer.trials)
    assert optimizer.best.score == min(t.params["x"] for t in finished)
    optimizer.report(running, -1)
    assert not optimizer.should_stop(running)
    optimizer.tell(running, 5)
    assert (optimizer.best.id, optimizer.best.score, optimizer.best.step) == (running.id, -1, 2)
