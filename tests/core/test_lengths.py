"""`max_steps` as text, which gives each trial its own length."""

import math
import pickle
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import asktell
from asktell import Choice, Float, Int, Space
from asktell.optimizer import engine_of

from ..support import ALGORITHMS, each

SPACE = {"epochs": Int(2, 9), "batch": Choice([16, 48, 64], ordered=True), "x": Float(0, 1)}


def search(max_steps="epochs", space=SPACE, **options):
    return asktell.RandomSearch(space, max_steps=max_steps, seed=0, **options)


def asked(optimizer, **params):
    optimizer.enqueue(params)
    return optimizer.ask()


def endless(params):
    for step in range(1, 1000):
        yield params["x"] + 1 / step


@given(st.integers(2, 9), st.sampled_from([16, 48, 64]))
def test_a_length_is_the_arithmetic_rounded_up(epochs, batch):
    for text, expected in {
        "epochs * 4096 // batch": epochs * 4096 // batch,
        "epochs * 100 / batch": math.ceil(Fraction(epochs * 100, batch)),
        "epochs * 1.1 * 50": epochs * 55,
        "epochs + 3 * (batch == 48)": epochs + (3 if batch == 48 else 0),
        "7": 7,
    }.items():
        length = asked(search(text), epochs=epochs, batch=batch).max_steps
        assert type(length) is int and length == expected


@pytest.mark.parametrize(
    ("max_steps", "expected"),
    [(None, [np.nan] * 2), (5, [5, 5]), ("(epochs - 2) * batch", [np.nan, 64])],
)
def test_the_ledger_has_the_lengths_of_many_rows(max_steps, expected):
    ledger = engine_of(search(max_steps)).dispatcher.ledger
    assert ledger.max_steps == max_steps
    codes = np.array([[2, 0, 0.5], [3, 2, 0.5]])
    np.testing.assert_array_equal(ledger.declared_lengths(codes), expected)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("epochs > 3", "true or false"),
        ("epochs or 3", "true or false"),
        ("int(epochs)", "function call"),
        ("epochs *", "not a valid expression"),
        ("", "not a valid expression"),
        ("'epochs'", "not a number"),
        ("0", "must be from 1"),
        ("1 / 0", "undefined"),
    ],
)
def test_bad_text_is_refused_even_without_a_space(text, cause):
    for call in (search, asktell.Auto.check_options):
        with pytest.raises(ValueError, match=f"^max_steps .*{cause}") as caught:
            call(max_steps=text)
        assert isinstance(caught.value, asktell.AskTellError)


def test_names_are_checked_once_the_space_is_known():
    asktell.Auto.check_options(max_steps="epoch")
    with pytest.raises(ValueError, match="one objective"):
        asktell.PSO.check_options(max_steps="epoch", direction=["minimize"] * 2)
    with pytest.raises(ValueError, match=r"^max_steps 'epoch' .*did you mean 'epochs'"):
        search("epoch")
    with pytest.raises(ValueError, match=r"^max_steps .*needs a number"):
        search("kind", {"kind": Choice(["a", "b"])})


def test_stand_ins_count_as_what_they_mean():
    space = Space({"i": Int(0, 2)}, meanings={"i": ("model/epochs", [10, 20, 40])})
    assert asked(search("`model/epochs` + 1", space), i=2).max_steps == 41


@pytest.mark.parametrize("text", ["rounds", "8 / (n - 3)", "n - 3", "n / 4", "n ** 900"])
def test_where_the_text_has_no_value_the_length_is_unknown(text):
    space = {"n": Int(3, 5), "rounds": Choice([5, 6], when={"n": 4}), "x": Float(0, 1)}
    optimizer = search(text, space)
    trial = asked(optimizer, n=3)
    assert trial.max_steps is None
    optimizer.report(trial, 1.0, step=500)
    optimizer.should_stop(trial)
    optimizer.tell(trial, 1.0)
    assert optimizer.best.reports == {500: 1.0}


def test_a_report_past_the_own_length_is_refused():
    optimizer = search()
    short, long = asked(optimizer, epochs=3), asked(optimizer, epochs=8)
    optimizer.report(long, 1.0, step=4)
    with pytest.raises(ValueError, match="step 4 of trial 0 is past max_steps=3"):
        optimizer.report(short, 1.0, step=4)
    with pytest.raises(ValueError, match="past max_steps=3"):
        optimizer.add(short.params, 1.0, reports={4: 1.0})
    assert optimizer.add(long.params, 1.0, reports={4: 1.0}).max_steps == 8


def test_the_length_is_that_of_the_point_that_ran():
    optimizer = search()
    trial = asked(optimizer, epochs=3)
    with pytest.raises(ValueError, match="past max_steps=2"):
        optimizer.tell(trial, 1.0, params=trial.params | {"epochs": 2}, reports={3: 1.0})
    assert optimizer.pending == [trial]
    optimizer.tell(trial, 1.0, params=trial.params | {"epochs": 6}, reports={6: 1.0})
    assert optimizer.best.max_steps == 6


def test_reports_are_kept_if_the_point_that_ran_is_shorter():
    optimizer = search()
    optimizer.report(trial := asked(optimizer, epochs=8), 1.0, step=5)
    optimizer.tell(trial, 1.0, params=trial.params | {"epochs": 2})
    assert (optimizer.best.max_steps, optimizer.best.reports) == (2, {5: 1.0})


@pytest.mark.parametrize("workers", [{}, {"executor": "thread"}, {"executor": "process"}])
def test_generators_end_complete_at_their_own_length(workers):
    optimizer = asktell.optimize(endless, search(), 12, n_jobs=2 if workers else 1, **workers)
    assert optimizer.best
    for trial in optimizer.trials:
        assert len(trial.reports) <= trial.params["epochs"]
        assert (trial.state == "complete") == (len(trial.reports) == trial.params["epochs"])


@each(ALGORITHMS)
def test_lengths_survive_saving_and_pickling(algorithm):
    optimizer = algorithm(SPACE, max_steps="epochs * 2", seed=0)
    trial = optimizer.ask()
    for copy in (asktell.from_state(optimizer.state_dict()), pickle.loads(pickle.dumps(optimizer))):
        assert copy.pending[0].max_steps == 2 * trial.params["epochs"]


def test_a_checkpoint_resumes_and_can_be_related(tmp_path):
    path = tmp_path / "run.json"
    asktell.optimize(endless, search(), 5, checkpoint=path)
    resumed = asktell.optimize(endless, search(), 10, checkpoint=path)
    assert resumed.trials == asktell.optimize(endless, search(), 10).trials
    follower = asktell.RandomSearch({"x": Float(0, 1)}, related=[path])
    assert follower.ask().max_steps is None


def test_a_trial_pickled_by_an_earlier_release_has_no_length_or_step():
    trial = asktell.Trial.__new__(asktell.Trial)
    trial.__setstate__((None, {"id": 0, "params": {}}))
    assert (trial.max_steps, trial.step) == (None, None)


def steps_taken(optimizer, length_of, count=40):
    """Trains without `max_steps`. Returns each trial's steps, its length, and the last advice."""
    taken = []
    for _ in range(count):
        trial = optimizer.ask()
        length = length_of(trial)
        for step in range(1, length + 1):
            optimizer.report(trial, score := trial.params["x"] + length / step / 20)
            if stop := optimizer.should_stop(trial):
                break
        optimizer.tell(trial, score, pruned=step < length)
        taken.append((step, length, stop))
    return taken


UNDECLARED = {
    "x": asktell.Float(0, 1),
    "epochs": asktell.Int(8, 80),
    "batch": asktell.Choice([2, 4, 8]),
    "model": asktell.Choice(["small", "large"]),
}


@pytest.mark.parametrize(
    "length",
    [
        lambda p: 24,
        lambda p: p["epochs"],
        lambda p: 200 // p["batch"],
        lambda p: p["epochs"] * 8 // p["batch"],
        lambda p: {"small": 100, "large": 12}[p["model"]],
    ],
    ids=["constant", "epochs", "batch", "both", "option"],
)
def test_without_max_steps_the_lengths_are_inferred(length):
    optimizer = asktell.RandomSearch(UNDECLARED, seed=0)
    taken = steps_taken(optimizer, lambda trial: length(trial.params))
    assert sum(steps < full for steps, full, _ in taken) >= 20
    assert not any(stop for steps, full, stop in taken if steps == full)
    assert optimizer.best.params["x"] == min(trial.params["x"] for trial in optimizer.trials)


def test_lengths_that_nothing_explains_are_warned_of_once():
    optimizer = asktell.RandomSearch({"x": asktell.Float(0, 1)}, seed=0)
    with pytest.warns(UserWarning, match="no parameter explains that") as caught:
        steps_taken(optimizer, lambda trial: (8, 60, 20)[trial.id % 3])
    assert len(caught) == 1
