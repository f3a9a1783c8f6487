"""What earlier releases stored still opens. The files in fixtures/ are never regenerated."""

import json
import shutil

import numpy as np
import pytest
from sklearn.linear_model import Ridge

import asktell
from asktell_ray import AskTellSearcher
from asktell_sklearn import AskTellSearchCV

from .integrations.studies import branching, learned, open_study
from .support import LEARNERS, ROOT, drive, mixed_loss

FIXTURES = ROOT / "tests" / "fixtures"
FOLDERS = [path.parent for path in sorted(FIXTURES.glob("*/checkpoints"))]
VERSIONS = pytest.mark.parametrize("folder", FOLDERS, ids=lambda path: path.name)


def summary(optimizer):
    return [[trial.params, trial.state, trial.score] for trial in optimizer.trials]


def expected(folder):
    return json.loads((folder / "expected.json").read_text())


@pytest.mark.parametrize(
    "path", sorted(FIXTURES.glob("*/checkpoints/*.json")), ids=lambda p: f"{p.parts[-3]}-{p.stem}"
)
def test_checkpoints(path):
    optimizer, recorded = asktell.load(path), expected(path.parents[1])[path.stem]
    assert summary(optimizer) == recorded["trials"]
    assert optimizer.ask().params["depth"] == 5  # it was enqueued
    best = optimizer.best.score
    drive(optimizer, mixed_loss, 60)
    assert not optimizer.pending and len(optimizer.trials) == len(recorded["trials"]) + 61
    if type(optimizer) in LEARNERS:
        assert optimizer.best.score < best


@VERSIONS
def test_optuna_records(folder, tmp_path, caplog):
    study = open_study(
        shutil.copy(folder / "optuna.journal", tmp_path), "pso", seed=None, budget=60
    )
    values = [trial.value for trial in study.trials]
    study.optimize(branching, 3)
    assert study.trials[-1].system_attrs["asktell"]["position"] == len(values) + 2 == 30
    assert [trial.score for trial in learned(study)[:28]] == values
    assert "unreadable" not in caplog.text


def test_optuna_records_with_receipts(tmp_path, caplog):
    journal = shutil.copy(FIXTURES / "v2" / "optuna-records-2.journal", tmp_path)
    study = open_study(journal, "auto", seed=None, budget=60)
    values = [trial.value for trial in study.trials]
    study.optimize(branching, 3)
    assert study.trials[-1].system_attrs["asktell"]["position"] == len(values) + 2 == 26
    assert [trial.score for trial in learned(study)[:24]] == values
    assert "unreadable" not in caplog.text


@VERSIONS
def test_ray_state(folder):
    searcher = AskTellSearcher("de")
    searcher.restore(str(folder / "ray.json"))
    assert searcher.suggest("in flight") == expected(folder)["ray"]
    searcher.on_trial_complete("in flight", {"loss": 9.0})
    searcher.on_trial_complete("0", {"loss": 10.0})
    assert [trial.score for trial in searcher._optimizer.trials] == [0, 1, 2, 9]


def ridge_search(path, n_iter):
    X = np.arange(40.0).reshape(20, 2) % 7
    search = AskTellSearchCV(
        Ridge(), {"alpha": asktell.Int(1, 99)}, n_iter=n_iter, cv=2, checkpoint=path
    )
    return search.fit(X, X[:, 0] - X[:, 1] ** 2).cv_results_


@VERSIONS
def test_search_checkpoint(folder, tmp_path):
    results = ridge_search(shutil.copy(folder / "sklearn.json", tmp_path), 5)
    assert len(results["params"]) == 5
    assert results["mean_fit_time"][:3].tolist() == expected(folder)["sklearn"]


def test_a_journal_that_a_killed_job_left(tmp_path):
    path = shutil.copytree(FIXTURES / "v2" / "journal", tmp_path / "copy") / "run.json"
    assert not asktell.from_state(json.loads(path.read_text())).trials
    stored = asktell.load(path)
    assert summary(stored) == expected(path.parent) and stored.metadata == {"data": "north"}
    assert stored.trials[8].reports == {1: 2.0}
    with asktell.shared(path) as optimizer:
        assert optimizer.ask().id == 8  # which that job was running


def test_a_journal_that_remembers_an_earlier_kill(tmp_path):
    path = shutil.copytree(FIXTURES / "v2" / "journal-kills", tmp_path / "copy") / "run.json"
    with asktell.shared(path) as optimizer:  # trial 1 has died twice, but trial 0 survived a death
        assert optimizer.ask().id == 1 and optimizer.trials[0].score == 1


def test_requirements_ordered_choices_and_related_studies():
    optimizer = asktell.load(FIXTURES / "v2" / "spaces" / "auto.json")
    assert optimizer.space.require == ("leaves <= 2 ** depth",) and optimizer.space["batch"].ordered
    assert optimizer.space.meanings["batch"] == ("batch", [16, 32, 64])
    assert [len(study.ranks) for study in optimizer._ledger.related] == [4]
    assert len(optimizer.trials) == 7 and len(optimizer.pending) == 1
    assert all(t.params["leaves"] <= 2 ** t.params["depth"] for t in optimizer.ask(5))


def test_a_noisy_search_with_thresholds():
    """Each of the three options has run twice. The best in the first objective is of no use."""
    optimizer = asktell.load(FIXTURES / "v2" / "noise" / "auto.json")
    assert len(optimizer.trials) == 7 and len(optimizer.pending) == 1
    assert optimizer.recommend().score == (2, 2) and optimizer.stop_reason is None
    assert optimizer.estimate(optimizer.recommend())[0] == pytest.approx((2.1, 2), abs=0.1)


def test_a_search_whose_space_was_changed():
    """The range of x went from 0..1 to 0.5..2, which left the best trial and a pending one out."""
    optimizer = asktell.load(FIXTURES / "v2" / "changed" / "auto.json")
    assert [trial.params["x"] for trial in optimizer.trials if trial.is_outside] == [0.1, 0.2]
    assert optimizer.best.params == {"x": 0.6, "kind": "b", "l1": 0}
    optimizer.tell(optimizer.pending[0], 0.5)
    assert optimizer.best.score == 2
    assert optimizer.with_space(optimizer.space | {"x": asktell.Float(0, 2)}).best.score == 0.5
