"""What `report` and `cost` record, refuse and save."""

import json
import math
import pickle
from statistics import median_low

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import asktell
from asktell.stopping.lengths import Length
from asktell.stopping.rungs import Track
from asktell.trials import curves

from ..curves import STEPS, decaying, noisy, spend, train
from ..support import ALGORITHMS, MULTI, box, each, python


def started(**options):
    optimizer = asktell.RandomSearch(box(2), seed=0, **options)
    return optimizer, optimizer.ask()


def test_a_trial_shows_what_was_told():
    optimizer, trial = started(max_steps=10)
    optimizer.report(trial, 3.0)
    optimizer.report(trial.id, np.float32(2))
    optimizer.report(trial, 1, step=np.int64(7))
    assert optimizer.pending[0].reports == {1: 3.0, 2: 2.0, 7: 1.0} and trial.reports == {}
    optimizer.tell(trial, 1.0, pruned=True, cost=2)
    added = optimizer.add(trial.params, 0.5, cost=4.5, reports={5: 0.5, 0: 9})
    told = optimizer.trials[0]
    assert (told.state, told.cost, told.reports) == ("pruned", 2.0, {1: 3.0, 2: 2.0, 7: 1.0})
    assert (added.cost, list(added.reports.items())) == (4.5, [(0, 9.0), (5, 0.5)])
    assert optimizer.to_columns()["cost"].tolist() == [2, 4.5]
    assert pickle.loads(pickle.dumps(told)).reports == told.reports


def test_several_objectives_report_tuples_and_cost_one_number():
    optimizer, trial = started(direction=["minimize", "maximize"])
    optimizer.report(trial, [1, 2])
    with pytest.raises(ValueError, match="each of the 2 directions"):
        optimizer.report(trial, 1.0)
    optimizer.tell(trial, (1, 2), cost=3)
    assert (optimizer.trials[0].reports, optimizer.trials[0].cost) == ({1: (1.0, 2.0)}, 3.0)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda o: o.report(1, 1.0, step=4), "trial 1 is at step 5 already, so step 4 goes back"),
        (lambda o: o.report(1, 1.0, step=5), "step 5 goes back"),
        (lambda o: o.report(1, 1.0, step=11), "step 11 of trial 1 is past max_steps=10"),
        (lambda o: o.report(2, 1.0, step=11), "step 11 of trial 2 is past max_steps=10"),
        (lambda o: o.report(2, 1.0, step=-1), "step of trial 2 must be at least 0"),
        (lambda o: o.report(2, 1.0, step=1.5), "step of trial 2 must be a whole number"),
        (lambda o: o.report(2, "low", step=1), "report of trial 2 must be a number"),
        (lambda o: o.report(0, 1.0, step=1), "trial 0 is already complete"),
        (lambda o: o.should_stop(0), "trial 0 is already complete"),
        (lambda o: o.should_stop(9), "trial 9 is unknown"),
        (lambda o: o.tell(1, 1.0, cost=-1), "cost of trial 1 must be at least 0"),
        (lambda o: o.tell(1, 1.0, cost=math.inf), "cost of trial 1 must be finite"),
        (lambda o: o.fail(1, cost=math.nan), "cost of trial 1 must be finite"),
        (lambda o: o.add({"x0": 0, "x1": 0}, 1.0, cost="3"), "cost of the added trial"),
        (lambda o: o.tell(1, 1.0, reports=[1.0]), "must map steps to scores"),
        (lambda o: o.tell(1, 1.0, reports={1: 1.0, "2": 1.0}), "step of trial 1 must be a number"),
        (lambda o: o.tell(1, 1.0, reports={1: 1.0, 12: 1.0}), "past max_steps"),
    ],
)
def test_bad_input_is_refused_by_name_and_changes_nothing(call, message):
    optimizer, trial = started(max_steps=10)
    optimizer.tell(trial, 1.0)
    optimizer.report(optimizer.ask(2)[0], 2.0, step=5)
    before = optimizer.state_dict()
    with pytest.raises(asktell.AskTellError, match=message):
        call(optimizer)
    assert optimizer.state_dict() == before


@pytest.mark.parametrize(
    "options", [{"max_steps": 0}, {"max_steps": 2.5}, {"cost_budget": 0}, {"min_gain": -1}]
)
def test_bad_options(options):
    with pytest.raises(asktell.AskTellValueError, match=next(iter(options))):
        asktell.Auto(box(1), **options)


def test_the_cost_budget_counts_asked_trials_failed_ones_too():
    optimizer, trial = started(cost_budget=10)
    optimizer.add(trial.params, 1.0, cost=100)
    optimizer.tell(trial, 1.0, cost=6)
    with pytest.warns(UserWarning, match="without cost= spends nothing"):
        optimizer.tell(optimizer.ask(), 1.0)
    optimizer = asktell.from_state(optimizer.state_dict())
    assert optimizer.stop_reason is None
    optimizer.fail(optimizer.ask(), cost=4)
    assert optimizer.stop_reason == "budget"


@given(st.integers(2, 300))
def test_a_mark_is_the_lower_median_of_the_latest_reports_when_its_rung_is_reached(length):
    curve = curves.Curve(1)
    for step in range(1, length + 1):
        curve.append(step, [math.sin(step)])
    track = Track(curve, Length(length, math.inf, True), [1], best_step=False)
    for rung in (1, 2, 3, 4):
        step = math.ceil(length / 2**rung)
        window = [s for s in range(1, step + 1) if 100 * s >= 85 * step or s == step - 1]
        assert track.rung_score(track.index_at(rung))[0] == [median_low(map(math.sin, window))]


def test_old_long_curves_are_thinned_but_not_the_best(monkeypatch):
    monkeypatch.setattr(curves, "_MOST_KEPT", 1000)
    optimizer = asktell.RandomSearch(box(1))
    for number in range(8):
        optimizer = asktell.from_state(optimizer.state_dict())
        optimizer.tell(optimizer.ask(), abs(number - 1), reports={s: s for s in range(300)})
    assert [len(t.reports) for t in optimizer.trials] == [101, 300, 101, 101, 101, 101, 300, 300]
    thinned = optimizer.trials[0].reports
    assert list(thinned) == list(thinned.values()) and {0, 1, 299} <= thinned.keys()


@each(ALGORITHMS)
def test_a_save_between_any_two_reports_changes_nothing(algorithm):
    def run(reload):
        optimizer = algorithm(box(2), max_steps=STEPS, cost_budget=8 * STEPS, seed=1)
        running = optimizer.ask(3)
        for turn in range(260):
            trial = optimizer.trials[running[turn % 3].id]
            step = len(trial.reports) + 1
            optimizer.report(trial, score := noisy(trial.params, step), step=step)
            optimizer = reload(optimizer, turn)
            if optimizer.should_stop(trial) or step == STEPS:
                optimizer.tell(trial, score, pruned=step < STEPS, cost=step)
                running[turn % 3] = optimizer.ask()
        return optimizer

    def reloaded(optimizer, turn):
        return asktell.from_state(json.loads(json.dumps(optimizer.state_dict())))

    unbroken = run(lambda optimizer, turn: optimizer)
    assert {"pruned", "complete"} <= {trial.state for trial in unbroken.trials}
    assert run(reloaded).state_dict() == unbroken.state_dict()


@each(MULTI)
def test_advice_changes_no_state(algorithm):
    def pair(params, step):
        return decaying(params, step), params["x0"] + 1 / step

    direction = ["minimize", "minimize"]
    optimizer = spend(algorithm(box(2), direction=direction, max_steps=STEPS, seed=0), pair, 8)
    trial = optimizer.ask()
    for step in range(1, 16):
        optimizer.report(trial, (9.0, 9.0), step=step)
    before = optimizer.state_dict()
    assert optimizer.should_stop(trial) and optimizer.state_dict() == before


KILLED = """
import os, signal, sys, asktell
from tests.curves import STEPS, noisy
from tests.support import box

path, left = sys.argv[1], int(sys.argv[2])
fresh = asktell.Auto(box(2), max_steps=STEPS, cost_budget=6 * STEPS, seed=3)
optimizer = asktell.load(path) if os.path.exists(path) else fresh
while optimizer.pending or not optimizer.stop_reason:
    trial = (optimizer.pending or [optimizer.ask()])[0]
    step = len(trial.reports)
    while step < STEPS and not optimizer.should_stop(trial):
        step += 1
        optimizer.report(trial, noisy(trial.params, step), step=step)
        optimizer.save(path)
        if not (left := left - 1):
            os.kill(os.getpid(), signal.SIGKILL)
    optimizer.tell(trial, noisy(trial.params, step), pruned=step < STEPS, cost=step)
optimizer.save(path)
"""


def test_a_killed_script_resumes_exactly(tmp_path):
    for reports in (7, 25, 41, 50):
        with pytest.raises(AssertionError):
            python(KILLED, tmp_path / "run.json", reports)
    assert sum(len(t.reports) for t in asktell.load(tmp_path / "run.json").trials) == 123
    python(KILLED, tmp_path / "run.json", -1)
    unbroken = asktell.Auto(box(2), max_steps=STEPS, cost_budget=6 * STEPS, seed=3)
    while not unbroken.stop_reason:
        train(unbroken, noisy)
    assert asktell.load(tmp_path / "run.json").state_dict() == unbroken.state_dict()
