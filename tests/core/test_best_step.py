"""`best_step`, and the step that a score belongs to."""

import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

import asktell
from asktell import plot
from asktell.trials import curves

from ..support import ALGORITHMS, box, each, sphere

NAN = math.nan


def search(**options):
    return asktell.RandomSearch(box(2), **{"best_step": True, "seed": 0} | options)


def reported(optimizer, reports):
    trial = optimizer.ask()
    for score in reports:
        optimizer.report(trial, score)
    return trial


def run(optimizer, reports, score, **extras):
    optimizer.tell(trial := reported(optimizer, reports), score, **extras)
    return optimizer.trials[trial.id]


def summary(trial):
    return trial.state, trial.score, trial.step


def overfitting(params):
    for step in range(1, 9):
        yield sphere(params) + (step - 3) ** 2 / 100


def diverging(params):
    yield from (3.0, 1.0, 2.0, NAN)


@pytest.mark.parametrize(
    ("reports", "score", "expected"),
    [
        ([3, 1, 2], 2, ("complete", 1, 2)),
        ([3, 1, 1], 1, ("complete", 1, 2)),
        ([3, 1, 2], 0.5, ("complete", 0.5, None)),
        ([], 2, ("complete", 2, None)),
        ([3, 1, NAN], NAN, ("pruned", 1, 2)),
        ([3, 1, -math.inf], -math.inf, ("pruned", 1, 2)),
        ([NAN, 1, 2], 2, ("complete", 1, 2)),
        ([NAN, NAN], NAN, ("failed", None, None)),
        ([NAN, NAN], 2, ("complete", 2, None)),
    ],
)
def test_the_score_is_the_best_report(reports, score, expected):
    assert summary(run(search(), reports, score)) == expected
    optimizer = search()
    trial = reported(optimizer, reports)
    optimizer.tell_array([trial.id], [score])
    assert summary(optimizer.trials[0]) == expected
    assert (
        summary(search().add(trial.params, score, reports=dict(enumerate(reports, 1)))) == expected
    )


@pytest.mark.parametrize(
    ("reports", "score", "step"),
    [
        ([3, 1, 2], 2, 3),
        ([3, 1, 2], 1, 2),
        ([1, 3, 1], 1, 3),
        ([3, 1, 2], 0.7, 3),
        ([0.3, 0.1, 0.2], 0.10000000149011612, 2),  # in single precision
        ([], 1, None),
        ([3, 1], NAN, None),
    ],
)
def test_without_it_the_step_is_the_last_unless_the_score_went_back(reports, score, step):
    assert run(search(best_step=False), reports, score).step == step


def test_the_step_of_several_objectives_matches_them_all():
    optimizer = search(best_step=False, direction=["minimize", "maximize"])
    assert run(optimizer, [(1, 5), (1, 6), (2, 6)], (1, 6)).step == 2


@given(
    st.sampled_from(["minimize", "maximize", ["maximize"]]),
    st.lists(
        st.tuples(
            st.lists(st.integers(-5, 5) | st.just(NAN), min_size=1, max_size=5),
            st.booleans(),
            st.sampled_from([None, None, -1, 1]),
        ),
        max_size=8,
    ),
)
def test_the_best_is_the_best_feasible_report(direction, trials):
    optimizer, pick = search(direction=direction), min if direction == "minimize" else max
    has_constraints, feasible = any(each[2] for each in trials), []
    for reports, is_stopped, constraint in trials:
        extras = {"constraints": [constraint]} if constraint else {}
        run(optimizer, reports, reports[-1], pruned=is_stopped, **extras)
        is_short = is_stopped or math.isnan(reports[-1])
        if constraint == -1 or (constraint is None and not (is_short and has_constraints)):
            feasible += [score for score in reports if not math.isnan(score)]
    for copy in (optimizer, asktell.from_state(optimizer.state_dict())):
        best = copy.best
        assert bool(best) == bool(feasible)
        if best:
            expected = pick(feasible) if isinstance(direction, str) else (pick(feasible),)
            assert best.score == best.reports[best.step] == expected
            assert best.id in [trial.id for trial in copy.pareto_front]
            assert {trial.score for trial in copy.pareto_front} == {expected}


def test_a_stopped_trial_can_be_the_best_and_reach_the_target():
    optimizer = search(target=1.5)
    run(optimizer, [4, 2, 3], 3)
    stopped = run(optimizer, [1, 5], 5, pruned=True)
    assert summary(stopped) == ("pruned", 1, 1)
    assert optimizer.best == optimizer.recommend() == stopped
    assert optimizer.stop_reason == "target"
    assert list(plot.best_so_far(optimizer).lines[0].get_ydata()) == [2, 1]


def test_a_log_axis_does_not_hide_a_stopped_best():
    optimizer = search()
    for score in (1, 1000, 0):
        run(optimizer, [score], score, pruned=score == 0)
    assert plot.trace(optimizer).get_yscale() == "linear"
    assert plot.scores(optimizer)[0].get_yscale() == "linear"


def test_failing_is_not_undone_by_a_good_report():
    optimizer = search()
    optimizer.fail(trial := reported(optimizer, [1]))
    assert summary(optimizer.trials[trial.id]) == ("failed", None, None)
    assert run(optimizer, [1], 2, constraints=[NAN]).state == "failed"
    reported(optimizer, [1])
    assert optimizer.pending[0].step is None
    assert optimizer.best is None


def test_several_objectives_are_refused():
    with pytest.raises(ValueError, match="best_step needs a single direction"):
        asktell.Auto.check_options(best_step=True, direction=["minimize"] * 2)


@pytest.mark.parametrize("sign", [1, -1])
def test_the_best_report_survives_thinning(sign, monkeypatch):
    monkeypatch.setattr(curves, "_MOST_KEPT", 1000)
    optimizer = search(direction="minimize" if sign > 0 else "maximize")
    for offset in (3, 2, 1):
        reports = [sign * (offset + abs(step - 333)) for step in range(1, 1001)]
        run(optimizer, reports, reports[-1])
    oldest = optimizer.trials[0]
    assert len(oldest.reports) < 110 and summary(oldest) == ("complete", 3 * sign, 333)


@pytest.mark.parametrize("workers", [{}, {"executor": "process", "n_jobs": 2}])
def test_a_generator_that_diverges_keeps_its_best_report(workers, tmp_path):
    path = tmp_path / "run.json"
    asktell.optimize(diverging, search(max_steps=4), 1, checkpoint=path, **workers)
    assert list(map(summary, asktell.load(path).trials)) == [("pruned", 1, 2)]


@each(ALGORITHMS)
def test_every_algorithm_takes_it(algorithm):
    optimizer = algorithm(box(2), best_step=True, max_steps=8, seed=0)
    for _ in range(3):
        run(optimizer, [9, 8], 8, pruned=True)
        assert optimizer.recommend().state == "pruned"
    asktell.optimize(overfitting, optimizer, 12)
    assert optimizer.best.score == min(min(trial.reports.values()) for trial in optimizer.trials)
