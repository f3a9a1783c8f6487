"""Fits in worker processes. The limits here are so generous that only an endless fit meets one."""

import atexit
import gc
import multiprocessing
import os
import subprocess
import sys
import threading
import time
import warnings

import numpy as np
import psutil
import pytest
from joblib import Parallel, delayed, parallel_config
from sklearn import config_context, get_config
from sklearn.dummy import DummyRegressor
from sklearn.exceptions import FitFailedWarning
from sklearn.naive_bayes import GaussianNB

from asktell_sklearn import AskTellSearchCV
from asktell_sklearn._budget.process import Worker

from ..support import ROOT

X, Y = np.zeros((20, 1)), np.arange(20.0)


SET_BY_THE_PROGRAM, KEPT = {"penalty": 0}, []


class Diverged(Exception):
    def __init__(self, step, loss):  # so it does not unpickle
        super().__init__(f"at {step}: {loss}")


class Acting(DummyRegressor):
    def __init__(self, act="rest", note=None):
        super().__init__()
        self.act, self.note = act, note

    def fit(self, X, y):
        if self.act == "hang":
            with open(self.note, "w") as file:
                file.write(str(os.getpid()))
            threading.Event().wait()
        if self.act == "raise":
            raise Diverged(3, 1e9)
        if self.act == "grow" and os.getpid() != self.note:
            KEPT.append(KEPT[0] if KEPT else np.ones(42_000_000))
            time.sleep(0.4)  # joblib's pools look once a second, and replace a worker this large
        if self.act == "crash":
            os._exit(3)
        if self.act == "share" and multiprocessing.current_process().name.startswith("Loky"):
            Parallel(2)(delayed(abs)(number) for number in range(2))
            atexit.register(self.note.touch)  # which is how joblib removes its files
        if self.act == "warn":
            warnings.warn(f"finite: {get_config()['assume_finite']}", FutureWarning, stacklevel=1)
        return super().fit(X, y)


def process_id(model, X, y):
    return os.getpid()


def search(acts, note=None, **options):
    options = {"time_budget": 600, "cv": 2, "algorithm": "gridsearch", "race": False} | options
    return AskTellSearchCV(Acting(note=note), {"act": acts}, **options)


def is_gone(pid):
    try:
        return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def test_an_endless_fit_is_ended_and_leaves_nothing_behind(tmp_path, monkeypatch):
    def wait_until_it_hangs(worker, seconds):
        while seconds > 0 and not (note.exists() and note.read_text()):
            if has_answered(worker, 0.01):
                return True
        return has_answered(worker, 0)

    note, has_answered = tmp_path / "pid", Worker.has_answered
    monkeypatch.setattr(Worker, "has_answered", wait_until_it_hangs)
    method = multiprocessing.get_start_method()  # any use of joblib settles on the default
    found = search(["rest", "hang"], note).fit(X, Y)
    assert found.cv_results_["params"] == [{"act": "rest"}]
    assert [trial.state for trial in found.optimizer_.trials] == ["complete", "failed"]
    assert is_gone(int(note.read_text()))
    assert multiprocessing.get_start_method(allow_none=True) == method


def test_a_crash_fails_one_fit_and_warnings_come_home():
    with config_context(assume_finite=True), pytest.warns() as caught:
        found = search(["rest", "crash", "warn"], cv=[(np.arange(9), np.arange(9, 20))]).fit(X, Y)
    assert np.isnan(found.cv_results_["mean_test_score"]).sum() == 1
    texts = {each.category: str(each.message) for each in caught}
    assert texts[FutureWarning] == "finite: True" and "1 fits failed" in texts[FitFailedWarning]


def test_fits_stay_here_if_the_user_says_so_or_they_cannot_travel():
    with parallel_config(backend="sequential"):
        assert search(["a", "b"], scoring=process_id).fit(X, Y).best_score_ == os.getpid()
    lock = threading.Lock()
    with pytest.warns(UserWarning, match="do not work in another: .*pickle"):
        found = search(["a", "b"], scoring=lambda *_: lock and os.getpid()).fit(X, Y)
    assert found.best_score_ == os.getpid()


def penalized(model, X, y):
    return 1 - SET_BY_THE_PROGRAM["penalty"] * (model.act == "b")


def test_a_worker_that_lacks_the_programs_settings_is_not_believed(monkeypatch):
    monkeypatch.setitem(SET_BY_THE_PROGRAM, "penalty", 5)
    with pytest.warns(UserWarning, match="a fold scored differently there"):
        results = search(["a", "c", "b"], scoring=penalized, random_state=0).fit(X, Y).cv_results_
    assert results["param_act"][0] != "b"  # so another option had agreed before
    scores = dict(zip(results["param_act"], results["mean_test_score"], strict=True))
    assert scores == {"a": 1, "b": -4, "c": 1}


def test_a_worker_may_keep_much_memory():
    found = search(["grow"], os.getpid(), cv=5, scoring="neg_max_error").fit(X, Y)
    assert found.cv_results_["split4_test_score"] == [-(19 - 7.5)]


def test_a_search_that_ends_before_its_worker_has_started_leaves_nothing_behind():
    def held():
        gc.collect()
        return threading.active_count(), psutil.Process().num_fds()

    counts, rows = [], np.random.default_rng(0).random((20, 5000))  # more than a pipe holds
    for _ in range(3):
        space = {"var_smoothing": [1e-9]}
        AskTellSearchCV(GaussianNB(), space, time_budget=600, cv=2).fit(rows, Y > 9)
        counts.append(held())
    assert np.all(np.array(counts[2]) <= counts[0])


def test_an_idle_worker_with_a_pool_of_its_own_exits_properly(tmp_path, monkeypatch):
    monkeypatch.setattr("asktell_sklearn._budget.process._TO_CLEAN_UP", 60)
    search(["share"], tmp_path / "exited", error_score="raise").fit(X, Y)
    assert (tmp_path / "exited").exists()


@pytest.mark.filterwarnings("error:finite", "ignore::sklearn.exceptions.FitFailedWarning")
@pytest.mark.filterwarnings("ignore:One or more of the test scores")
def test_errors_are_those_of_a_fit_in_this_process():
    results = search(["a", "b", "warn"]).fit(X, Y).cv_results_
    assert np.isnan(results["mean_test_score"]).tolist() == [
        act == "warn" for act in results["param_act"]
    ]
    with pytest.raises(Diverged):
        search(["raise"], error_score="raise").fit(X, Y)


def test_a_worker_does_not_outlive_a_killed_search(tmp_path):
    note = tmp_path / "pid"
    program = f"from {__name__} import *; search(['hang'], {str(note)!r}).fit(X, Y)"
    with subprocess.Popen([sys.executable, "-c", program], cwd=ROOT) as process:
        while process.poll() is None and not (note.exists() and note.read_text()):
            time.sleep(0.02)
        process.kill()
    worker, patience = int(note.read_text()), time.monotonic() + 60
    while not is_gone(worker) and time.monotonic() < patience:
        time.sleep(0.02)
    assert worker != process.pid and is_gone(worker)
