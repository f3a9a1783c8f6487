"""One update of each population algorithm in its source's settings, worked by hand."""

import math

import numpy as np
import pytest
from scipy import optimize, stats

import asktell
from asktell import Choice, Float, Int
from asktell.algorithms.aco import _distance_sums
from asktell.algorithms.shared.population import compactness
from asktell.algorithms.shared.stability import constriction_factor
from asktell.space.encoding import Encoding

from ..support import Scripted, box, drive, sphere

PAPER_PSO = {"inertia": (0.8, 0.4), "cognitive": 2, "social": 2, "jitter": 0, "restart": False}


def start_from(optimizer, points, scores):
    """Make `points` the evaluated first generation."""
    optimizer._strategy.state.points[:] = points
    if isinstance(optimizer, asktell.PSO):
        optimizer._strategy.state.positions[:] = optimizer._strategy.state.heard[:] = points
    ids, asked = optimizer.ask_array(len(points))
    assert asked == pytest.approx(np.array(points))
    optimizer.tell_array(ids, scores)


def test_pso_step():
    swarm = asktell.PSO(
        box(2), population=2, budget=8, informants=1, random_weights="particle", **PAPER_PSO
    )
    start_from(swarm, [[0.2, 0.5], [0.6, 0.9]], [5, 1])
    swarm._strategy.state.momenta[:] = [[0.1, 0.2], [-0.2, 0.1]]
    # Each hears the other; r1 = 0.5 and r2 = 0.75. After 2 of 8 trials the inertia is 0.7.
    swarm._strategy.rng = Scripted(random=[[0.9, 0.1], [[[0.5]], [[0.75]]]] * 2)
    ids, x = swarm.ask_array(2)
    # 0.2 + 0.07 + 1.5 * 0.4 = 0.87;  0.5 + 0.14 + 1.5 * 0.4 is beyond the bound
    assert x == pytest.approx(np.array([[0.87, 1.0], [0.46, 0.97]]))
    assert swarm._strategy.state.momenta == pytest.approx(np.array([[0.67, 0], [-0.14, 0.07]]))
    swarm.tell_array(ids, [3, 2])
    # Inertia 0.6. Particle 0 is at its own best; particle 1 is pulled back by 1 + 1.5 times.
    expected = [
        [0.87 + 0.402 - 1.5 * 0.27, 1 - 1.5 * 0.1],
        [0.46 - 0.084 + 2.5 * 0.14, 0.97 + 0.042 - 2.5 * 0.07],
    ]
    assert swarm.ask_array(2)[1] == pytest.approx(np.array(expected))


def test_pso_with_constriction_a_ring_and_gaussian_forces():
    options = {"cognitive": 2.05, "social": 2.05, "constriction": True, "force_noise": 0.1}
    swarm = asktell.PSO(
        box(1), population=5, topology="ring", random_weights="coordinate", jitter=0, **options
    )
    start_from(swarm, [[0.1], [0.2], [0.3], [0.4], [0.5]], [1, 5, 4, 2, 3])
    swarm._strategy.state.momenta[:] = 0.01
    swarm._strategy.rng = Scripted(standard_normal=[-0.25])  # each weight is 1.025 - 0.025
    assert constriction_factor(4.1) == pytest.approx(0.7298, abs=5e-5)
    here, leaders = np.array([0.1, 0.2, 0.3, 0.4, 0.5]), np.array([0.1, 0.1, 0.4, 0.4, 0.1])
    assert swarm.ask_array(5)[1][:, 0] == pytest.approx(
        here + 0.72984 * (0.01 + leaders - here), abs=1e-5
    )


def test_pso_initial_momentum_and_hill_climbing():
    assert np.abs(
        asktell.PSO(box(5), population=200, seed=0)._strategy.state.momenta
    ).max() == pytest.approx(0.25, abs=0.01)
    restless = {
        "inertia": 0.7,
        "cognitive": 1.65,
        "social": 1.65,
        "random_weights": "coordinate",
        "budget": 800,
    }
    best = [
        asktell.optimize(
            sphere, asktell.PSO(box(4), hill_climb=share, seed=0, **restless)
        ).best.score
        for share in (0, 0.4)
    ]
    assert best[1] < best[0] / 100


@pytest.mark.parametrize(
    "algorithm", [asktell.PSO, asktell.DE, asktell.GA, asktell.ACO, asktell.CMAES, asktell.EnKF]
)
def test_a_collapsed_population_restarts(algorithm):
    optimizer = algorithm(box(2), population=10, seed=0)
    late = drive(optimizer, sphere, 5000)[2500:]
    assert optimizer.restarts > 0 and max(map(sphere, late)) > 0.01


@pytest.mark.parametrize(
    ("inertia", "acceleration", "regime"),
    [
        (0.1, 0.2, "converging"),
        (0.7, 1.5, "oscillating"),
        (0.1, 2.0, "zigzagging"),
        (0.5, 3.2, "diverging"),
        (1, 2, "oscillating"),
    ],
)
def test_stability_regimes(inertia, acceleration, regime):
    found = asktell.pso_stability(inertia, acceleration)
    matrix = [[inertia, acceleration], [-inertia, 1 - acceleration]]
    assert np.sort_complex(np.round(found.eigenvalues, 9)) == pytest.approx(
        np.sort_complex(np.linalg.eigvals(matrix).round(9))
    )
    assert found.regime == regime


@pytest.mark.parametrize("inertia", [-0.3, 0.2, 0.5, 0.8])
@pytest.mark.parametrize("factor", [0.95, 1.05])
def test_the_stochastic_bound_agrees_with_simulation(inertia, factor):
    acceleration = factor * asktell.pso_stability(inertia, 1).bound
    rng = np.random.default_rng(0)
    x, v, growth = *rng.standard_normal((2, 20_000)), []
    for _ in range(150):
        v = inertia * v - acceleration / 2 * rng.random((2, len(x))).sum(axis=0) * x
        x = x + v
        # A few particles carry the variance, so resample by size rather than lose them.
        sizes = x**2 + v**2
        growth.append(math.log(sizes.mean()))
        kept = rng.choice(len(x), len(x), p=sizes / sizes.sum())
        x, v = (np.array([x, v]) / np.sqrt(sizes))[:, kept]
    assert (
        (np.mean(growth[50:]) < 0)
        == asktell.pso_stability(inertia, acceleration).stable
        == (factor < 1)
    )


def test_risky_settings_warn():
    with pytest.warns(UserWarning, match="unstable"):
        swarm = asktell.PSO(box(2), population=5, inertia=2, restart=False, seed=0)
    assert all(0 <= value <= 1 for p in drive(swarm, sphere, 10_000) for value in p.values())
    assert asktell.critical_f(50, 0.2) == pytest.approx(math.sqrt(0.9 / 50))
    with pytest.warns(UserWarning, match=r"critical value 0\.134"):
        asktell.DE(box(2), population=50, f=0.13, crossover_rate=0.2)


POINTS = [
    [0.1, 0.2, 0.3],
    [0.4, 0.4, 0.4],
    [0.5, 0.7, 0.2],
    [0.3, 0.5, 0.6],
    [0.6, 0.3, 0.5],
    [0.2, 0.6, 0.7],
]


@pytest.mark.parametrize(
    ("strategy", "differences", "mutant"),
    [
        ("rand", 1, [0.5, 0.5, 0.2]),  # x1 + (x2 - x3) / 2
        ("best", 1, [0.55, 0.15, 0.6]),  # x4 + (x1 - x2) / 2
        ("current-to-best", 1, [0.3, 0.1, 0.5]),  # x0 + (x4 - x0) / 2 + (x1 - x2) / 2
        ("rand", 2, [0.7, 0.35, 0.1]),  # x1 + (x2 - x3 + x4 - x5) / 2
    ],
)
def test_de_step(strategy, differences, mutant):
    plain = {"f": 0.5, "crossover_rate": 0.5, "rotate": 0, "jitter": 0, "restart": False}
    de = asktell.DE(box(3), population=6, strategy=strategy, differences=differences, **plain)
    start_from(de, POINTS, [3, 4, 5, 6, 1, 2])
    # The lowest free indices; coordinate 0 by chance and coordinate 2 by force.
    de._strategy.rng = Scripted(
        random=[0.0] * (2 if strategy == "rand" else 3) + [[0.1, 0.9, 0.9], 0.7, 0.5]
    )
    ids, x = de.ask_array(6)
    assert x[0] == pytest.approx([mutant[0], 0.2, mutant[2]])
    de.tell_array(ids, [2.5, 4.5, 9, 9, 9, 9])
    assert de.population == pytest.approx(np.array([x[0], *POINTS[1:]]))


def test_de_exponential_crossover_takes_one_block():
    de = asktell.DE(box(5), crossover="exponential")
    de._strategy.rng = Scripted(random=[[0.9, 0.1, 0.1, 0.9, 0.1], 0.7])
    assert de._strategy._crossover_mask(np.array([0.5])).tolist() == [
        [True, False, False, True, True]
    ]


def test_lshade_memory_and_shrinking():
    de = asktell.DE(box(10), population=40, final_population=4, budget=2000, seed=0)
    de._strategy._remember(np.array([[0.2, 0.5], [0.8, 1.0]]), np.array([[0, 1.0], [0, 7.0]]))
    assert de._strategy.state.memory[0] == pytest.approx(
        [(0.04 + 4 * 0.64) / (0.2 + 4 * 0.8), 4.25 / 4.5]
    )
    drive(de, sphere, 1000)
    assert len(de.population) in (22, 23)
    drive(de, sphere, 1000)
    assert len(de.population) == 4


def test_de_rand_1_bin_converges_like_scipy():
    def loss(x):
        return np.square(x - 1).sum(axis=0)

    ours, theirs = [], []
    for seed in range(30):
        plain = {"f": 0.6, "crossover_rate": 0.7, "rotate": 0, "jitter": 0, "restart": False}
        de = asktell.DE(box(5, -5, 5), population=30, strategy="rand", seed=seed, **plain)
        for _ in range(81):
            ids, x = de.ask_array(30)
            de.tell_array(ids, loss(x.T))
        ours.append(math.log10(de.best.score))
        same = {
            "popsize": 6,
            "mutation": 0.6,
            "recombination": 0.7,
            "updating": "deferred",
            "vectorized": True,
        }
        found = optimize.differential_evolution(
            loss,
            [(-5, 5)] * 5,
            strategy="rand1bin",
            maxiter=80,
            tol=0,
            polish=False,
            seed=seed,
            **same,
        )
        theirs.append(math.log10(found.fun))
    assert np.mean(theirs) < -4 and abs(np.mean(ours) - np.mean(theirs)) < 0.3
    assert stats.mannwhitneyu(ours, theirs).pvalue > 0.01


PAPER_GA = {"crossover": "k-point", "jitter": 0, "restart": False}


def test_ga_step():
    options = {
        "tournament": 2,
        "p_tournament": 0.4,
        "cut_points": 1,
        "mutation_rate": 0.2,
        "elite": 3,
        "cull": 2,
    }
    ga = asktell.GA(box(3), population=7, budget=14, **options, **PAPER_GA)
    start_from(ga, [*POINTS, [0.9, 0.9, 0.9]], [1, 2, 3, 4, 5, 6, 7])
    ga._strategy.rng = Scripted(
        random=[
            [[0.9, 0.1, 0.3, 0.5], [0.1, 0.7, 0.7, 0.9]],  # of the best 5: (4 0) (0 3) (1 3) (2 4)
            [[0.1, 0.9], [0.9, 0.1]],  # cuts after gene 0, and after gene 1
            [0.9, 0.1],  # first the better parent, then the other
            [0.1, 0.9, 0.9, 0.9, 0.9, 0.9],  # one gene mutates
            [[0.11, 0.12, 0.13], [0.21, 0.22, 0.23]],  # the culled are replaced at random
        ],
        geometric=[[1, 2, 1, 2]],  # so the winners are 0, 3, 1 and 4
        standard_normal=[2.0],  # times 0.25, halved at half the budget
    )
    ids, x = ga.ask_array(4)
    children = [[0.1 + 0.25, 0.4, 0.4], [0.3, 0.5, 0.5], [0.11, 0.12, 0.13], [0.21, 0.22, 0.23]]
    assert x == pytest.approx(np.array(children))
    ga.tell_array(ids, [10, 11, 12, 0])
    assert np.array(sorted(ga.population.tolist())) == pytest.approx(
        np.array(sorted(POINTS[:3] + children))
    )


def test_ga_subpopulations_breed_apart_until_they_merge():
    ga = asktell.GA(
        box(6),
        population=20,
        budget=200,
        subpopulations=2,
        merge_at=0.5,
        elite=2,
        mutation_rate=0,
        allow_repeats=True,
        seed=0,
        **PAPER_GA,
    )
    ids, first = ga.ask_array(20)
    ga.tell_array(ids, first.sum(axis=1))
    later = np.array([list(p.values()) for p in drive(ga, lambda p: sum(p.values()), 170)])
    share_from_even = np.isin(later, first[::2]).mean(axis=1)
    assert set(share_from_even[:80]) == {0, 1}
    assert set(share_from_even[100:]) - {0, 1}


@pytest.mark.parametrize(
    ("deposit", "scores", "expected"),
    [
        ("all", [1, 4], [0.4 + 0.2 * 0.8, 0.4 + 0.2 * 0.2, 0.42]),  # by 1/cost; c is at its floor
        ("all", [-1, 4], [0.4 + 0.2 * 2 / 3, 0.4 + 0.2 / 3, 0.42]),  # by 1/rank
        ("iteration-best", [4, 1], [0.42, 0.58, 0.42]),
    ],
)
def test_aco_pheromone_step(deposit, scores, expected):
    space = {"c": Choice(["a", "b", "c"])}
    colony = asktell.ACO(space, ants=2, evaporation=0.2, deposit=deposit, min_pheromone=0.42)
    assert colony.convergence_factor == pytest.approx(0)
    for option, score in zip("ab", scores, strict=True):
        colony.add({"c": option}, score)
    colony.ask()
    assert colony._strategy.state.pheromones[0] == pytest.approx(expected)
    if deposit == "iteration-best":
        assert colony.convergence_factor == pytest.approx(1)


def test_aco_draws_by_pheromone_and_heuristic():
    space = {"n": Int(2, 6, step=2), "x": Float(0, 1)}
    colony = asktell.ACO(space, heuristics={"n": np.array([1, 2, 1])}, heuristic_power=2, seed=0)
    drive(colony, lambda p: p["x"], 14)
    colony = asktell.from_state(colony.state_dict())
    colony._strategy.state.pheromones[:] = [0.8, 0.1, 0.4]
    counts = np.unique(colony.ask_array(20_000)[1][:, 0], return_counts=True)[1]
    assert counts / 20_000 == pytest.approx([0.5, 0.25, 0.25], abs=0.01)


def test_aco_archive_step():
    colony = asktell.ACO(
        box(1), population=3, ants=2, locality=1 / 3, spread=0.85, rotate=0, jitter=0
    )
    start_from(colony, [[0.9], [0.2], [0.4]], [3, 1, 2])
    # Weights 1, exp(-1/2), exp(-2): the shares end at 0.574 and 0.922.
    colony._strategy.rng = Scripted(random=[[0.57, 0.58], 0.5], standard_normal=[[[1.0], [-1.0]]])
    assert colony.ask_array(2)[1][:, 0] == pytest.approx([0.2 + 0.85 * 0.45, 0.4 - 0.85 * 0.35])
    points = np.random.default_rng(0).random((9, 3))
    assert _distance_sums(points) == pytest.approx(np.abs(points[:, None] - points).sum(axis=1))


def test_gradient_descent_step_and_halving():
    descent = asktell.GradientDescent(box(2), step=0.8, difference=1e-7, adapt_step=False)
    descent.add({"x0": 0.8, "x1": 0.9}, 0.3**2 + 0.4**2)
    asked = drive(descent, lambda p: (p["x0"] - 0.5) ** 2 + (p["x1"] - 0.5) ** 2, 7)
    # The gradient is (0.6, 0.8). A step of 0.8 gains 0.16 of 0.8; one of 0.4 gains 0.24 of 0.4.
    expected = [
        [0.8, 0.9],
        [0.8, 0.9],
        [0.32, 0.26],
        [0.56, 0.58],
        [0.56, 0.58],
        [0.56, 0.58],
        [0.08, 0],
    ]
    assert np.array([list(p.values()) for p in asked]) == pytest.approx(
        np.array(expected), abs=1e-5
    )


def test_compactness_by_hand():
    space = asktell.Space({"a": Float(1, 5), "b": Float(-1, 1), "c": Choice(["x", "y"])})
    points = np.array([[0, 0.25, 0.1], [0.25, 0.5, 0.2], [0.5, 0.75, 0.9]])
    assert compactness(Encoding(space), points) == pytest.approx((1 / 2 + 0.5 / 0.02 + 1 / 3) / 3)


def test_grid_search_is_the_product():
    space = {"a": Float(1, 100, log=True), "b": Choice(["x", "y"])}
    expected = [{"a": a, "b": b} for a in (1.0, 10.0, 100.0) for b in "xy"]
    assert drive(asktell.GridSearch(space, budget=6, shuffle=False), len, 6) == expected
    shuffled = asktell.optimize(len, asktell.GridSearch(space, points=3))
    assert sorted(repr(trial.params) for trial in shuffled.trials) == sorted(map(repr, expected))
