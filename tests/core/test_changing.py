"""`with_space`, and checkpoints that follow a changed space."""

import math
import pickle
import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import asktell
from asktell import Choice, Float, Int, Space

from ..support import ALGORITHMS, MULTI, box, each, sphere

OLD = {
    "rate": Float(1e-3, 0.1, log=True),
    "depth": Int(2, 6),
    "kind": Choice(["a", "b", "c"]),
    "drop": Float(0, 0.5, step=0.1, when={"kind": ["b", "c"]}),
    "batch": 32,
}
# A change, its fill, and which of the old params it still has.
CHANGES = {
    "wider": ({"depth": Int(0, 20), "rate": Float(0, 1)}, {}, lambda p: True),
    "option": ({"kind": Choice(["d", "c", "b", "a"])}, {}, lambda p: True),
    "new": ({"l1": Float(0, 1)}, {"l1": 0}, lambda p: True),
    "freed": ({"batch": Choice([16, 32, 64], ordered=True)}, {}, lambda p: True),
    "narrower": ({"depth": Int(4, 9)}, {}, lambda p: p["depth"] >= 4),
    "fewer": ({"kind": Choice(["b", "c"])}, {}, lambda p: p["kind"] != "a"),
    "fixed": ({"depth": 3}, {}, lambda p: p["depth"] == 3),
    "other constant": ({"batch": 64}, {}, lambda p: False),
    "always": ({"drop": Float(0, 0.5, step=0.1)}, {"drop": 0}, lambda p: True),
}


def loss(params):
    return params["rate"] + abs(params["depth"] - 3) + params.get("drop", 0.2)


def act(optimizer, actions, at_once=4):
    for action in actions:
        trial = optimizer.ask()
        optimizer.report(trial, loss(trial.params) + 1)
        if len(pending := optimizer.pending) >= at_once:
            score = [loss((oldest := pending[0]).params)]
            score += [oldest.params["depth"]] * isinstance(optimizer.direction, list)
            if action == 0:
                optimizer.fail(oldest, cost=1)
            elif action == 1:
                optimizer.cancel(oldest)
            else:
                optimizer.tell(oldest, score, cost=oldest.id + 1, pruned=action == 2)


@each(ALGORITHMS)
@settings(max_examples=12)
@given(
    st.sampled_from(sorted(CHANGES)), st.lists(st.integers(0, 6), max_size=16), st.integers(0, 9)
)
def test_a_change_at_any_moment_loses_nothing(algorithm, name, actions, seed):
    (change, fill, fits), old = CHANGES[name], algorithm(OLD, seed=seed)
    old.asks_again = False
    act(old, actions)
    before, held = old.state_dict(), old.pending
    new = old.with_space(OLD | change, fill=fill)
    assert old.state_dict() == before and len(new.trials) == len(old.trials)
    for was, now in zip(old.trials, new.trials, strict=True):
        assert now.params == fill | was.params and now.is_outside != fits(was.params)
        assert (now.state, now.score, now.reports, now.cost) == (
            was.state,
            was.score,
            was.reports,
            was.cost,
        )

    copies = [new, asktell.from_state(new.state_dict()), pickle.loads(pickle.dumps(new))]
    for copy in copies:
        copy.asks_again = False
        for trial in held[:2]:
            copy.tell(trial, -1.0)
        act(copy, [3] * 8)
    assert copies[1].state_dict() == copies[2].state_dict() == new.state_dict()
    points = [repr(sorted(t.params.items())) for t in new.trials if t.state != "cancelled"]
    assert len(set(points)) == len(points)
    inside = [t.score for t in new.trials if t.state == "complete" and not t.is_outside]
    assert new.best.score == min(inside) and not new.recommend().is_outside
    assert not any(trial.is_outside for trial in new.trials[len(old.trials) :])


@each(MULTI)
def test_the_front_has_no_trial_from_outside(algorithm):
    act_with = algorithm(OLD, direction=["minimize"] * 2, seed=0)
    for trial in act_with.ask(20):
        act_with.tell(trial, [trial.params["depth"], -trial.params["rate"]])
    new = act_with.with_space(OLD | {"depth": Int(4, 9)})
    assert (
        min(trial.params["depth"] for trial in new.pareto_front) == 4 <= new.ask().params["depth"]
    )


def test_trials_come_back_when_the_space_is_widened_again():
    old = asktell.optimize(loss, asktell.RandomSearch(OLD, seed=0), 20)
    away = old.with_space({"rate": Float(0.5, 1), "depth": Int(2, 6)})
    assert away.best is None and away.to_columns()["param_kind"][3] == old.trials[3].params["kind"]
    assert asktell.from_state(away.state_dict()).with_space(OLD).best == old.best


def test_trials_outside_still_inform_the_search():
    def loss_after(is_informed, seed):
        old = asktell.optimize(sphere, asktell.Auto(box(4), seed=seed), 25 * is_informed)
        new = old.with_space(box(4) | {"x0": 0.5})
        return asktell.optimize(sphere, new, 6).best.score - 0.23**2

    informed, fresh = (np.mean([loss_after(each, seed) for seed in range(3)]) for each in (1, 0))
    assert informed < fresh / 5


def test_a_running_trial_keeps_its_length():
    old = asktell.RandomSearch({"epochs": Int(1, 50)}, max_steps="epochs", best_step=True)
    old.enqueue({"epochs": 40})
    trial, new = old.ask(), old.with_space({"epochs": Int(1, 5)})
    new.report(trial, 1.0, step=40)
    new.tell(trial, 1.0)
    assert new.trials[0].params == {"epochs": 40} and new.best is None


def test_settings_queues_and_related_studies_come_along():
    related = asktell.optimize(sphere, asktell.Auto(box(2), seed=0), 20)
    old = asktell.Auto(Space(box(2), require="x0 < 3"), related=[related], budget=5, seed=0)
    old.metadata["data"] = ["north"]
    old.enqueue({"x0": 0.9, "x1": 0.8})
    new = old.with_space(old.space | {"x1": Float(-9, 1)}, budget=8)
    assert (new.budget, new.metadata, new.space.require) == (8, old.metadata, ("x0 < 3",))
    assert new.ask().params == {"x0": 0.9, "x1": 0.8}
    before, after = (each._ledger.related[0].points for each in (old, new))
    assert after == pytest.approx(np.column_stack([before[:, 0], (before[:, 1] + 9) / 10]))
    with pytest.warns(UserWarning) as said:
        old.with_space(box(2, high=0.5))
    assert "no requirements" in str(said[0].message) and "is dropped" in str(said[1].message)


def test_a_search_that_had_converged_goes_on():
    old = asktell.optimize(lambda p: 1 + sphere(p), asktell.DE(box(1), min_gain=0.1, seed=0))
    assert old.stop_reason == "converged" and old.with_space(box(1, -1, 1)).stop_reason is None


@pytest.mark.parametrize(
    ("fill", "message"),
    [
        ({}, r"'l1' is new.*fill=\{'l1'"),
        ({"l1": 0, "l2": 0}, "'l2', which is not in the new space"),
        ({"l1": 0, "depth": 3}, "has its own value"),
        ({"l1": "none"}, "must be a number"),
    ],
)
def test_a_bad_fill_is_named(fill, message):
    old = asktell.optimize(loss, asktell.RandomSearch(OLD), 2)
    with pytest.raises(asktell.AskTellError, match=message):
        old.with_space(OLD | {"l1": Float(0, 1)}, fill=fill)
    with pytest.warns(UserWarning, match="outside the space"):
        assert old.with_space(OLD | {"l1": Float(1e-6, 1, log=True)}, fill={"l1": 0}).best is None


@pytest.mark.parametrize("name", CHANGES)
def test_a_checkpoint_follows_by_itself_only_where_every_trial_fits(name, tmp_path):
    (change, fill, _), path = CHANGES[name], tmp_path / "run.json"
    first = asktell.optimize(loss, asktell.DE(OLD, seed=0), 20, checkpoint=path)
    search, before = asktell.DE(OLD | change, seed=0), path.read_bytes()
    if name not in ("wider", "option", "freed"):
        with pytest.raises(ValueError, match=r"another space.*with_space.*asktell change"):
            asktell.optimize(loss, search, 25, checkpoint=path)
        assert path.read_bytes() == before
        search = first.with_space(OLD | change, fill=fill)
    with warnings.catch_warnings(action="error"):
        asktell.optimize(loss, search, 25, checkpoint=path)
    stored = asktell.load(path)
    assert stored.space == Space(OLD | change) and len(stored.trials) == 25
    assert [trial.score for trial in stored.trials[:20]] == [trial.score for trial in first.trials]


@pytest.mark.parametrize("name", ["wider", "narrower", "option", "new"])
def test_another_job_follows_new_ranges_and_stops_at_other_changes(name, tmp_path):
    (change, fill, _), path, seen = CHANGES[name], tmp_path / "run.json", []

    def objective(params):
        seen.append(params)
        if len(seen) == 5:  # as if from another process, while this trial runs
            with asktell.shared(path, start=asktell.load(path).with_space(OLD | change, fill=fill)):
                pass
        return loss(params)

    search = asktell.RandomSearch(OLD, seed=0)
    if name in ("option", "new"):
        with pytest.raises(ValueError, match="results are saved"):
            asktell.optimize(objective, search, 30, checkpoint=path)
    else:
        asktell.optimize(objective, search, 30, checkpoint=path)
        assert max(params["depth"] for params in seen) > 6
    assert [trial.score for trial in asktell.load(path).trials] == list(map(loss, seen))


def test_a_late_job_does_not_narrow_the_search_of_a_running_one(tmp_path):
    with asktell.shared(path := tmp_path / "run.json", start=asktell.Auto(box(1, -1, 2))) as other:
        assert 0 < other.ask().params["x0"] < 1
    with pytest.raises(ValueError, match="another space"):
        asktell.optimize(sphere, asktell.Auto(box(1)), 5, checkpoint=path)


@pytest.mark.parametrize(
    ("parameter", "sign", "wider"),
    [
        (Float(0.01, 0.1, log=True), 1, "0.001 to 0.1"),
        (Float(0.01, 0.1, log=True), -1, "0.01 to 1"),
        (Float(0.5, 0.9), -1, "0.5 to 0.99"),
        (Float(1, 9), 1, "0.1 to 9"),
        (Float(-1, 1), 1, "-3 to 1"),
        (Int(2, 22, step=2), -1, "2 to 42"),
        (Int(5, 50), 1, "1 to 50"),
    ],
)
def test_advice_names_the_range_that_it_would_try(parameter, sign, wider):
    search = asktell.Auto({"x": parameter}, seed=0)
    assert f"Try {wider}." in asktell.optimize(lambda p: sign * p["x"], search, 11).advice()[0]


@pytest.mark.parametrize(
    ("rule", "holds"),
    [
        ("a + b + c == 1", lambda a, b, c: a + b + c == 10),
        ("a + b + c <= 0.6", lambda a, b, c: a + b + c <= 6),
        ("a + b < c", lambda a, b, c: a + b < c),
        ("a - b - c == 0", lambda a, b, c: a == b + c),
        ("a * 3 == b", lambda a, b, c: a * 3 == b),
        ("a / 3 * 3 == a and a ** 2 >= b / 10", lambda a, b, c: a * a >= b),
        ("a % 0.3 == 0 and b // 0.2 == 3", lambda a, b, c: a % 3 == 0 and b // 2 == 3),
    ],
)
def test_rules_on_stepped_numbers_hold_as_in_decimals(rule, holds):
    space = Space({name: Float(0, 1, step=0.1) for name in "abc"}, require=rule)
    search = asktell.optimize(lambda params: math.pi, asktell.RandomSearch(space, seed=0))
    found = [tuple(round(10 * value) for value in trial.params.values()) for trial in search.trials]
    assert sorted(found) == [tenths for tenths in np.ndindex(11, 11, 11) if holds(*tenths)]


def test_a_constant_that_is_dropped_revives_no_trial_with_another_value():
    old = asktell.GridSearch({"x": Int(0, 1), "y": Int(0, 3)})
    asktell.optimize(lambda p: p["x"] + p["y"], old)
    new = old.with_space({"x": Int(0, 1), "y": 3}).with_space({"x": Int(0, 1)})
    assert (new.best.params, new.best.score) == ({"x": 0}, 3)


def test_values_that_a_new_condition_drops_are_named_and_never_invented():
    old = asktell.RandomSearch({"kernel": Choice(["rbf", "poly"]), "gamma": Float(0, 1)})
    old.add({"kernel": "poly", "gamma": 0.8}, 1)
    with pytest.warns(UserWarning, match=r"\['gamma'\], which are now inactive"):
        new = old.with_space(old.space | {"gamma": Float(0, 1, when={"kernel": "rbf"})})
    assert np.isnan(new.with_space(old.space).to_columns()["param_gamma"]).all()


def test_a_script_that_changes_the_space_can_run_again(tmp_path):
    asktell.optimize(loss, OLD, 3, checkpoint=(path := tmp_path / "run.json"))
    for trials in (5, 6):
        more = asktell.load(path).with_space(OLD | {"l1": Float(0, 1)}, fill={"l1": 0})
        assert len(asktell.optimize(loss, more, trials, checkpoint=path).trials) == trials
