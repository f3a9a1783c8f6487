"""Several objectives: their scales, `thresholds`, and picking from the front."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import asktell
from asktell import Choice, Float, Int
from asktell.model.objectives import ObjectiveWarp
from asktell.trials.hypervolume import hypervolumes_so_far

from ..support import LEARNERS, MODEL_BASED, MULTI, box, drive, each

BOTH = ["minimize", "minimize"]
ERROR_AND_TIME = [(0.100, 90), (0.101, 40), (0.104, 10), (0.2, 1), (0.1005, 95)]


def told(scores, direction=BOTH, **options):
    optimizer = asktell.RandomSearch({"n": Int(0, 99)}, direction=direction, **options)
    for n, each_score in enumerate(scores):
        optimizer.add({"n": n}, each_score)
    return optimizer


def trade_off(p):
    return p["x0"], (1 - p["x0"]) ** 2 + (p["x1"] - 0.3) ** 2 + (p["x2"] - 0.7) ** 2


def volume(optimizer, reference):
    scores = np.array([trial.score for trial in optimizer.trials])
    return hypervolumes_so_far(scores, np.array(reference))[-1]


@pytest.mark.parametrize(("tolerance", "pick"), [(0, 0), (0.009, 0), (0.01, 1), (0.05, 2), (1, 3)])
def test_the_fastest_within_a_share_of_the_best_error(tolerance, pick):
    assert told(ERROR_AND_TIME).recommend(tolerance=tolerance).id == pick


def test_a_share_of_a_score_that_is_maximized_or_negative():
    accuracy = told([(0.9, 9), (0.892, 5), (0.89, 1)], ["maximize", "minimize"])
    reward = told([(-100, 9), (-100.9, 5), (-102, 1)], ["maximize", "minimize"])
    assert accuracy.recommend(tolerance=0.01).id == reward.recommend(tolerance=0.01).id == 1


def test_each_objective_narrows_what_the_one_before_has_left():
    scores = [(1, 50, 9), (1.05, 20, 8), (1.08, 21, 3), (1.09, 30, 1), (2, 1, 0)]
    optimizer = told(scores, ["minimize"] * 3)
    picks = [optimizer.recommend(tolerance=each).id for each in (0, 0.1, [0.1, 0], [0.1, 0.5])]
    assert picks == [0, 2, 1, 3]


def test_the_recommendation_is_within_the_thresholds():
    assert told(ERROR_AND_TIME, thresholds=[None, 40]).recommend().id == 1
    assert told(ERROR_AND_TIME, thresholds=(0.15, None)).recommend(tolerance=9).id == 2
    assert (
        told([(0.9, 9), (0.7, 1)], ["maximize", "minimize"], thresholds=[0.8, 5]).recommend()
        is None
    )
    assert len(told(ERROR_AND_TIME, thresholds=[0.15, 40]).pareto_front) == 4


@settings(max_examples=50, deadline=None, derandomize=True)
@given(st.lists(st.tuples(*[st.integers(-3, 3)] * 3), min_size=1, max_size=9), st.floats(0, 2))
def test_the_recommendation_is_on_the_front(scores, tolerance):
    optimizer = told(scores, ["minimize", "maximize", "minimize"])
    assert optimizer.recommend(tolerance=tolerance) in optimizer.pareto_front


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: told([], thresholds=[1]), "2 directions need as many thresholds, not 1"),
        (lambda: told([], thresholds=0.1), "thresholds must be a list"),
        (lambda: told([], thresholds=[1, math.nan]), "thresholds must be finite"),
        (lambda: told([], "minimize", thresholds=[1]), "thresholds needs several directions"),
        (lambda: told([], noisy="yes"), "noisy must be True or False"),
        (lambda: told([]).recommend(tolerance=-1), "tolerance must be at least 0"),
        (lambda: told([]).recommend(tolerance=[0, 0]), "each objective but the last, so 1"),
        (lambda: told([], "minimize").recommend(tolerance=0.1), "needs several directions"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(asktell.AskTellError, match=message):
        call()


def test_a_lucky_run_does_not_hold_a_place_on_the_front():
    optimizer = asktell.RandomSearch({"kind": Choice(list("abc"))}, direction=BOTH)
    runs = {"a": ([1, 5, 5.5, 4.5], 3), "b": ([2, 2.5, 3, 2.5], 2), "c": ([8, 9], 1)}
    for kind, (errors, size) in runs.items():
        for error in errors:
            optimizer.add({"kind": kind}, (error, size))
    assert optimizer.recommend().params == {"kind": "b"}
    (error, size), (_, doubt) = optimizer.estimate(optimizer.recommend())
    assert 2.5 <= error < 3.3 and (size, doubt) == (2, 0)


def test_a_noisy_search_repeats_points_of_the_front():
    rng = np.random.default_rng(0)
    optimizer = asktell.GA(box(3), direction=BOTH, noisy=True, budget=60, seed=0)
    asked = drive(optimizer, lambda p: np.add(trade_off(p), [0, rng.normal(0, 0.1)]), 60)
    repeats = [params for place, params in enumerate(asked) if params in asked[:place]]
    assert len(repeats) >= 5 and len({params["x0"] for params in repeats}) >= 3


@each([algorithm for algorithm in MULTI if algorithm in LEARNERS and algorithm is not asktell.Auto])
def test_the_search_concentrates_inside_the_thresholds(algorithm):
    trials, limits = 25 if algorithm in MODEL_BASED else 400, [0.4, 0.6]
    inside, volumes = [], []
    for thresholds in (None, limits):
        runs = [
            algorithm(box(3), direction=BOTH, thresholds=thresholds, budget=trials, seed=seed)
            for seed in range(2)
        ]
        runs = [asktell.optimize(trade_off, run) for run in runs]
        inside.append(sum(np.less([t.score for t in r.trials], limits).all(1).sum() for r in runs))
        volumes.append(sum(volume(run, limits) for run in runs))
    assert inside[1] > 2 * inside[0] and volumes[1] > volumes[0]


def test_a_threshold_that_is_out_of_reach_draws_the_search_toward_it():
    optimizer = asktell.BayesOpt(box(3), direction=BOTH, thresholds=[None, -1e300], seed=0)
    drive(optimizer, trade_off, 20)
    assert min(trial.score[1] for trial in optimizer.trials) < 0.05


def test_a_useless_end_of_the_front_does_not_take_over():
    def train(p):
        size, error = trade_off(p)
        return (1e3 if size < 0.15 else error), 10 ** (3 * size)

    def useful_volume(algorithm):
        runs = [algorithm(box(3), direction=BOTH, budget=35, seed=seed) for seed in range(2)]
        scores = [[t.score for t in asktell.optimize(train, run).trials] for run in runs]
        logs = [np.array([(error, math.log10(size)) for error, size in each]) for each in scores]
        return sum(hypervolumes_so_far(each, np.array([1, 3]))[-1] for each in logs)

    assert useful_volume(asktell.Auto) > 1.05 * useful_volume(asktell.RandomSearch)


def test_a_range_that_wants_a_log_scale_is_learned():
    def train(p):
        return (1 - p["size"]) ** 2 + (math.log10(p["rate"] + 1e-6) + 2.5) ** 2, p["size"]

    space = {"size": Float(0, 1), "rate": Float(0, 1)}
    optimizer = asktell.optimize(train, asktell.Auto(space, direction=BOTH, seed=0), 35)
    rates = [trial.params["rate"] for trial in optimizer.pareto_front]
    assert len(rates) >= 8 and np.median(rates) == pytest.approx(10**-2.5, rel=0.3)


def test_the_height_of_a_cliff_does_not_matter():
    outputs = []
    for top in (20, 1e9):
        losses = np.array([1, 2, 2.5, 3, 4, top, top + 1])
        warp = ObjectiveWarp(losses, np.arange(7), enabled=True)
        outputs.append(warp(losses))
        probes = np.array([0.5, 2.2, 10, top + 0.5])
        assert warp.inverse(warp(probes)) == pytest.approx(probes, rel=1e-4)
        slopes = (warp(probes + 0.01) - warp(probes - 0.01)) / 0.02
        assert warp.slope(probes) == pytest.approx(slopes, rel=0.01)
    assert outputs[0] == pytest.approx(outputs[1]) and (np.diff(outputs[0]) > 0).all()


def test_hypervolumes_by_hand():
    losses = np.array([[2, 2], [math.nan, 0], [1, 3], [3, 3], [5, 0], [1, 1]])
    assert hypervolumes_so_far(losses, np.array([4, 4])).tolist() == [4, 4, 5, 5, 5, 9]
    boxes = np.array([[1.0, 1, 0], [0, 1, 1], [1, 1, 1]])  # of volume 2 each, and they share 1
    assert hypervolumes_so_far(boxes, np.full(3, 2)) == pytest.approx([2, 3, 3], rel=1e-3)
