"""Methods of the sources that are options, with values worked by hand."""

import math
import os
from pathlib import Path

import mpmath
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, spatial, stats

import asktell
from asktell import Choice, Float, Int
from asktell.model.process import Data, GaussianProcess
from asktell_sklearn import balanced_log_loss

from ..support import box, drive, sphere

PLAIN = {"jitter": 0, "restart": False, "allow_repeats": True}


def test_a_uniform_design_fills_the_ranges():
    points = asktell.BayesOpt(box(3), initial=75, design="uniform", seed=0).ask_array(75)[1]
    assert stats.kstest(points.ravel(), "uniform").pvalue > 0.01
    assert 0.35 < np.mean(np.abs(points - 0.5) > 0.25) < 0.65


def test_ranges_shrink_to_the_best_trials():
    space = {"x": Float(1, 100, log=True), "layers": Int(1, 3), "kind": Choice(["a", "b"])}
    space |= {"width": Int(0, 50, step=5, when={"layers": 3})}
    optimizer = asktell.DE(asktell.Space(space, require="x > layers"), direction="maximize")
    with pytest.raises(ValueError, match="3 complete trials"):
        optimizer.narrowed_space()
    for n in range(10):
        optimizer.add({"x": 10 + n, "layers": 3, "kind": "a", "width": 5 * n}, -abs(n - 5.4))
    smaller = optimizer.narrowed_space(0.4)
    changed = {"x": Float(14, 17, log=True), "width": Int(20, 35, step=5, when={"layers": 3})}
    assert smaller == asktell.Space(space | changed, require="x > layers")


def test_the_floor_on_predictions():
    expected = (-math.log(0.05) - (math.log(0.95) + math.log(0.475)) / 2) / 2
    for chances in ([0, 0, 0.5], [[1, 0], [1, 0], [0.5, 0.5]]):
        assert balanced_log_loss([1, 0, 0], chances, floor=0.05) == pytest.approx(expected)
    with pytest.raises(ValueError, match="two classes"):
        balanced_log_loss([0, 1, 2], np.eye(3), floor=0.05)


# The walkthrough's printed mean, variance, and weights of the squared distances.
PRINTED = [0.390119724, 2.19779331e-4, 0.0141300695, 0.956570894, 0.0192700734, 0.00117345587]
PRINTED += [2.99590656, 0.180159375]


def walkthrough_loss(parameters, x, y):
    """Its negative log-likelihood, which has 1e-6 on the diagonal and no constant term."""
    mean, variance, *weights = parameters
    theta = np.log([*(2 * np.array(weights)) ** -0.5, variance, 1e-6])
    data = Data(x, y, np.zeros(len(y)), np.arange(6), "squared_exponential", mean)
    return -GaussianProcess(data, theta).log_likelihood() - len(y) / 2 * math.log(2 * math.pi)


def test_the_likelihood_is_right_where_the_determinant_underflows():
    rng = np.random.default_rng(0)
    x, y = rng.uniform(0, [5, 1, 10, 10, 1, 7.5], (90, 6)), rng.normal(0.4, 0.1, 90)
    distances = (np.square(x[:, None] - x) * PRINTED[2:]).sum(axis=2)
    covariance = PRINTED[1] * np.exp(-distances) + 1e-6 * np.eye(90)
    assert np.linalg.det(covariance) == 0
    gaps, log_det = y - PRINTED[0], float(mpmath.log(mpmath.det(mpmath.matrix(covariance))))
    expected = (gaps @ np.linalg.solve(covariance, gaps) + log_det) / 2
    assert walkthrough_loss(PRINTED, x, y) == pytest.approx(expected)


@pytest.mark.skipif("ASKTELL_DATA" not in os.environ, reason="needs the walkthrough's results")
def test_the_likelihood_on_the_walkthroughs_own_points():
    rows = pd.read_csv(Path(os.environ["ASKTELL_DATA"], "icr/df_evaluation_initial.csv"))
    x, y = rows.iloc[:, :6].to_numpy(), rows.cv_score.to_numpy()
    assert walkthrough_loss(PRINTED, x, y) == pytest.approx(907, abs=0.5)
    starts = np.random.default_rng(0).normal([-1, -4, *[-3] * 6], 1, (10, 8))
    fits = [
        optimize.minimize(
            lambda v: walkthrough_loss(np.exp(v), x, y), start, bounds=[(-18, 1.1)] * 8
        )
        for start in starts
    ]
    assert min(fit.fun for fit in fits) < -217.65


PAPER = {
    asktell.PSO: {"population": 70, "informants": 7, "inertia": (0.8, 0.4), "cognitive": 2}
    | {"social": 2, "random_weights": "particle"},
    asktell.GA: {"population": 70, "tournament": 5, "p_tournament": 0.4, "crossover": "k-point"}
    | {"mutation_rate": 0.2, "elite": 7, "cull": 40, "subpopulations": 5, "merge_at": 0.9},
}


@pytest.mark.parametrize("algorithm", PAPER)
def test_the_papers_settings_are_one_switch_and_may_be_overridden(algorithm):
    spelled = algorithm(box(3), seed=0, **PAPER[algorithm] | PLAIN | {"population": 80})
    switched = algorithm(box(3), seed=0, preset="paper", population=80)
    assert drive(asktell.from_state(switched.state_dict()), sphere, 250) == drive(
        spelled, sphere, 250
    )
    with pytest.raises(ValueError, match="preset must be one of 'paper'"):
        algorithm(box(3), preset="lecture")


def test_constriction_can_start_late():
    common = {"cognitive": 2.05, "social": 2.05, "inertia": 0.9, "population": 10, "budget": 1200}
    common |= PLAIN | {"seed": 0}
    late = asktell.PSO(box(3), constriction=True, constriction_at=0.25, **common)
    with pytest.warns(UserWarning, match="unstable"):
        never = asktell.PSO(box(3), **common)
    ours, theirs = drive(late, sphere, 1200), drive(never, sphere, 1200)
    assert ours[:300] == theirs[:300] and ours[300] != theirs[300]
    assert late.compactness < never.compactness / 20
    with pytest.raises(ValueError, match="needs constriction=True"):
        asktell.PSO(box(3), constriction_at=0.5)


@pytest.mark.parametrize(
    ("restart_from", "shares"),
    [("desirability", [1, 1 / 4, 0]), ("frequency", [1 / 4, 1 / 2, 1]), ("level", [0.5] * 3)],
)
def test_pheromones_after_a_restart(restart_from, shares):
    colony = asktell.ACO(
        {"c": Choice(["a", "b", "c"])}, min_pheromone=0.1, restart_from=restart_from
    )
    for option, loss in [("a", 8), ("a", 0.5), ("a", math.nan), ("b", 2)]:
        colony.add({"c": option}, loss)
    colony._strategy.state.restarts = 1
    colony._strategy.begin_epoch(0)
    assert colony._strategy.state.pheromones[0] == pytest.approx(0.1 + 0.8 * np.array(shares))


def test_adaptive_evaporation_holds_the_variance():
    space = {f"c{i}": Choice([0, 1, 2]) for i in range(6)}
    options = {"pheromone_variance": 0.135, "min_pheromone": 1e-9, "ants": 5, "seed": 0}
    colony, seen = asktell.ACO(space, **options | PLAIN), []
    drive(colony, sphere, 40)
    for _ in range(20):
        drive(colony, sphere, 5)
        seen.append(colony._strategy.state.pheromones.copy())
    assert [each.var() for each in seen] == pytest.approx([0.135 * 2 / 9] * 20)
    assert not np.allclose(seen[0], seen[-1]) and (seen[-1].argmax(axis=1) == 0).all()


def test_heuristics_hold_from_the_first_trial():
    colony = asktell.ACO({"c": Choice([0, 1, 2])} | box(1), heuristics={"c": [1, 1e6, 1]}, seed=0)
    assert {trial.params["c"] for trial in colony.ask(14)} == {1}


def test_the_hill_climb_is_around_the_best_point_of_all_restarts():
    def two_basins(params):
        return min(abs(params["x0"] - 0.2), abs(params["x0"] - 0.8) + 0.1)

    swarm = asktell.PSO(box(1), population=5, budget=4000, hill_climb=0.2, seed=0)
    swarm.add({"x0": 0.5}, -1.0)
    climbed = drive(swarm, two_basins, 4000)[3250:]
    assert swarm.restarts and np.median([abs(p["x0"] - 0.5) for p in climbed]) < 0.01


def test_the_guess_of_a_single_related_study_is_tried_once():
    earlier = asktell.optimize(sphere, asktell.RandomSearch(box(2), seed=0), 40)
    asked = drive(asktell.BayesOpt(box(2), related=[earlier], seed=0), sphere, 5)
    assert spatial.distance.pdist([list(p.values()) for p in asked]).min() > 0.01


def test_each_parameter_may_have_its_own_perturbation_scale():
    options = {"population": 900, "spread": 0.05, "scales": {"x0": 0.1, "x2": 2}, "seed": 0}
    points = asktell.EnKF(box(3), **options).ask_array(900)[1]
    assert points.std(axis=0) == pytest.approx([0.005, 0.05, 0.1], rel=0.1)
    with pytest.raises(ValueError, match="scales names 'x9'"):
        asktell.EnKF(box(3), scales={"x9": 1})


@pytest.mark.parametrize(("threshold", "is_kept"), [(None, True), (-0.01, False), (-9, True)])
def test_the_fusion_search_has_its_own_threshold(threshold, is_kept):
    options = {"ensembles": 4, "population": 4, "iterations": 1, "rounds": 1, "seed": 0}
    optimizer = asktell.EnKF(
        box(2), direction="maximize", thresholds=(-5, -6), fusion_threshold=threshold, **options
    )
    drive(optimizer, lambda p: -2.0, 16)  # all four are good, and are merged in pairs
    drive(optimizer, lambda p: -1.0, 8)
    scores = [each.standings[-1, 1] for each in optimizer._strategy.state.good]
    assert scores == ([1, 1, 2, 2] if is_kept else [2] * 4)


@pytest.mark.parametrize("rate", [0.0, 0.05, 0.5, 1.0])
def test_the_mutation_rate_holds_for_choices(rate):
    space = {f"c{i}": Choice(range(1000)) for i in range(4)}
    ga = asktell.GA(space, population=10, mutation_rate=rate, allow_repeats=True, seed=0)
    ids, parents = ga.ask_array(10)
    ga.tell_array(ids, np.arange(10.0))
    children = ga.ask_array(2000)[1]
    is_new = [~np.isin(children[:, i], parents[:, i]) for i in range(4)]
    assert np.mean(is_new) == pytest.approx(0.99 * rate, abs=0.02)


@pytest.mark.parametrize("wide", [Int(1, 500), Int(1, 500, log=True), Float(0, 5, step=0.01)])
@pytest.mark.parametrize("shuffle", [True, False])
def test_a_grid_shares_its_budget_between_floats_and_wide_steps(wide, shuffle):
    grid = asktell.GridSearch({"x": Float(0, 1), "n": wide}, budget=400, shuffle=shuffle, seed=0)
    x, n = (np.unique(column) for column in grid.ask_array(400)[1].T)
    assert x == pytest.approx(np.linspace(0, 1, 20)) and grid.stop_reason == "exhausted"
    assert (len(n), n[0], n[-1]) == (20, wide.low, wide.high)


@pytest.mark.parametrize("rest", [{"c": Choice(range(1000))}, box(12)])
def test_a_grid_that_cannot_be_finished_has_more_than_the_ends(rest):
    grid = asktell.GridSearch(rest | {"x": Float(0, 1)}, budget=400, seed=0)
    assert len({trial.params["x"] for trial in grid.ask(400)}) > 2
