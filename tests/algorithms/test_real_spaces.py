"""Careless ranges, plateaus and several basins; and what `advice` says of a space."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import asktell
from asktell import Choice, Float, Int
from asktell.model.input_warps import prior_of, unwarp_input, warp_input
from asktell.space.encoding import Encoding


def bests(objective, space, trials, seeds=range(5)):
    runs = (asktell.optimize(objective, asktell.Auto(space, seed=seed), trials) for seed in seeds)
    return np.array([run.best.score for run in runs])


def test_an_input_warp_of_the_ranges_log_ratio_is_the_log_scale():
    values = np.geomspace(1e-3, 10, 5)
    coordinates, full = (values - 1e-3) / (10 - 1e-3), np.array(math.log(1e4))
    assert warp_input(coordinates, full) == pytest.approx([0, 0.25, 0.5, 0.75, 1])
    assert warp_input(1 - coordinates, -full) == pytest.approx([1, 0.75, 0.5, 0.25, 0])


@given(st.floats(0, 1), st.floats(-14, 30))
def test_an_input_warp_can_be_undone(coordinate, size):
    warped = warp_input(np.array(coordinate), np.array(size))
    assert unwarp_input(warped, np.array(size)) == pytest.approx(coordinate, abs=1e-9)


@pytest.mark.parametrize(
    ("parameter", "low", "high"),
    [
        (Float(1e-5, 10), 13, 14),
        (Float(0.5, 0.99999), -11, -9),
        (Float(0, 1), 0, 0.5),
        (Float(1e-9, 1 - 1e-9), -0.1, 0.1),  # as the adapters search a quantile
        (Float(-1000, 1000), 0, 0),
        (Float(1e-5, 10, log=True), 0, 0),
        (Float(5e-324, 1e308), 29, 30),
    ],
    ids=repr,
)
def test_what_a_range_hints_at(parameter, low, high):
    assert low <= prior_of(Encoding({"x": parameter})).centre[0] <= high


@pytest.mark.parametrize(
    ("parameter", "distance", "trials"),
    [
        (Float(1e-5, 10), lambda x: x / 10, 40),
        (Float(1e-5, 10), lambda x: 1 - x / 10, 40),
        (Float(0, 1), lambda x: x, 40),
        (Float(0, 1), lambda x: 1 - x, 70),  # the design does not probe there
    ],
    ids=["bottom", "top", "above 0", "below 1"],
)
def test_a_sliver_at_either_end_is_found_and_resolved(parameter, distance, trials):
    def loss(p):  # below 0.1 in only 1/600 of the first range, and flat in most of it
        return min((math.log10(distance(p["x"]) + 1e-7) + 3) ** 2, 4) + (p["y"] - 0.3) ** 2

    assert np.median(bests(loss, {"x": parameter, "y": Float(-1, 1)}, trials)) < 0.01


def test_a_wide_range_whose_middle_is_best_is_no_obstacle():
    space = dict.fromkeys("abc", Float(1e-4, 10))
    assert bests(lambda p: sum((x - 6) ** 2 for x in p.values()), space, 40).max() < 0.1


def test_results_that_are_noise_do_not_hold_the_search_in_one_place():
    gaps = []
    for seed in range(5):
        noise = np.random.default_rng(seed)
        search = asktell.Auto(dict.fromkeys("abcdef", Float(-1, 1)), seed=seed)
        asktell.optimize(lambda p, noise=noise: noise.normal(), search, 30)
        points = np.array([list(trial.params.values()) for trial in search.trials])
        gaps += [np.linalg.norm(points[:i] - points[i], axis=1).min() for i in range(10, 30)]
    assert np.median(gaps) > 0.6  # uniform points have about 1.1


SPACE = {
    "rate": Float(1e-5, 10),
    "depth": Int(1, 8),
    "idle": Float(0, 1),
    "fine": Float(1e-3, 10),
    "kind": Choice(["a", "b"]),
}


def careless(p):
    fine = ((p["fine"] - 6) / 4) ** 2
    return (math.log10(p["rate"]) + 2) ** 2 / 4 - p["depth"] / 4 + fine + (p["kind"] == "a")


@pytest.mark.parametrize(("algorithm", "trials"), [(asktell.Auto, 50), (asktell.DE, 300)])
def test_advice_names_a_scale_a_bound_and_an_idle_parameter(algorithm, trials):
    search = asktell.optimize(careless, algorithm(SPACE, seed=0), trials)
    before = search.state_dict()
    scale, bound, idle = search.advice()
    assert "'rate'" in scale and "log=True" in scale
    assert "'depth', 8, presses on its upper bound" in bound
    assert "'idle' does not seem to matter" in idle
    assert search.state_dict() == before


def test_advice_follows_the_direction_and_knows_ordered_options():
    space = {"size": Choice(["s", "m", "l", "xl"], ordered=True), "x": Float(-2, 2)}
    search = asktell.Auto(space, direction="maximize", seed=0)
    asktell.optimize(lambda p: -space["size"].options.index(p["size"]) - p["x"] ** 2, search, 20)
    (sentence,) = search.advice()
    assert "'size', 's', presses on a bound: it is the first" in sentence


def test_there_is_no_advice_without_grounds():
    noise, sound = np.random.default_rng(0), {"x": Float(-2, 2), "y": Float(1e-3, 10, log=True)}
    for objective, space, trials in [
        (careless, SPACE, 9),
        (lambda p: 1.0, SPACE, 30),
        (lambda p: math.nan, SPACE, 30),
        (lambda p: p["x"] ** 2 + math.log(p["y"] * 5) ** 2 / 4, sound, 30),
    ]:
        assert asktell.optimize(objective, asktell.Auto(space, seed=0), trials).advice() == []
    # Pure noise says nothing of the space. Its best score is luck, and that is all there is to say.
    search = asktell.optimize(lambda p: noise.normal(), asktell.Auto(SPACE, seed=0), 40)
    assert ["looks like luck" in sentence for sentence in search.advice()] == [True]


def test_a_parameter_that_limits_another_is_not_dismissed():
    space = asktell.Space({"depth": Int(2, 9), "n": Int(2, 512, log=True)}, require="n <= 2**depth")
    search = asktell.optimize(lambda p: -math.log(p["n"]), asktell.Auto(space, seed=0), 30)
    assert not any("matter" in sentence for sentence in search.advice())


@pytest.mark.parametrize("seed", range(3))
def test_a_search_that_closes_in_on_a_constraint_remembers_where_it_is_broken(seed):
    space = {"x": asktell.Float(0, 1), "y": asktell.Float(0, 1)}

    def objective(p):
        return asktell.Result(4 * (p["y"] - 0.5) ** 2 - p["x"] / 2, constraints=[p["x"] - 0.3])

    search = asktell.optimize(objective, asktell.BayesOpt(space, seed=seed), 40)
    assert sum(trial.params["x"] > 0.31 for trial in search.trials[10:]) <= 4
