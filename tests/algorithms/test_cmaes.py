import math
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import linalg, optimize, stats

import asktell
from asktell.algorithms.cmaes.gaussian import Gaussian
from asktell.algorithms.cmaes.quadratic import Quadratic
from asktell.trials.ranking import rank_agreement

from ..support import box, drive, sphere

# For 4 parameters and 7 members, as pycma 4.6.0 has them.
PYCMA = SimpleNamespace(
    weights=np.array(
        [0.585645107, 0.292822553, 0.12153234, 0.0, -0.424126942, -0.770663886, -1.063656697]
    ),
    mu_eff=2.254815082,
    c_c=0.5,
    c_1=0.065909118,
    c_mu=0.049578618,
    c_sigma=0.459740691,
    damping=1.459740691,
)


def test_an_update_follows_the_tutorial():
    n, size, rng = 4, 7, np.random.default_rng(0)
    gaussian = Gaussian.around(np.full(n, 0.5), np.array([0.1, 0.05, 0.02, 0.1]), diagonal=False)
    c, r = np.diag([1, 0.25, 0.04, 1]), PYCMA
    y = rng.multivariate_normal(np.zeros(n), c, size)
    gaussian.update(0.5 + 0.1 * y, np.ones(size, dtype=bool))
    whiten, step = linalg.inv(linalg.sqrtm(c)), r.weights[:3] @ y[:3]
    sigma_path = math.sqrt(r.c_sigma * (2 - r.c_sigma) * r.mu_eff) * whiten @ step
    path = math.sqrt(r.c_c * (2 - r.c_c) * r.mu_eff) * step
    expected = (1 - r.c_1 - r.c_mu * r.weights.sum()) * c + r.c_1 * np.outer(path, path)
    for w, row in zip(r.weights, y, strict=True):
        expected += (
            r.c_mu * w * (1 if w >= 0 else n / np.sum((whiten @ row) ** 2)) * np.outer(row, row)
        )
    assert gaussian.mean == pytest.approx(0.5 + 0.1 * step)
    assert gaussian.covariance == pytest.approx(expected)
    ratio = np.linalg.norm(sigma_path) / stats.chi(n).mean()
    assert gaussian.sigma == pytest.approx(
        0.1 * math.exp(r.c_sigma / r.damping * (ratio - 1)), rel=1e-3
    )


def trials_to_solve(dim, rotated, **options):
    basis = stats.ortho_group.rvs(dim, random_state=0) if rotated else np.eye(dim)
    scales = np.logspace(0, 3, dim)

    def ellipsoid(p):
        return np.square(scales * (basis @ (np.array(list(p.values())) - 0.3))).sum()

    optimizer = asktell.optimize(
        ellipsoid, asktell.CMAES(box(dim), target=1e-8, seed=0, **options), 10_000
    )
    return len(optimizer.trials)


def test_it_learns_an_ill_conditioned_metric_and_the_model_saves_trials():
    plain = trials_to_solve(6, True, surrogate=False)
    assert plain < 2500 and trials_to_solve(6, True) < plain / 3


def test_a_faithful_model_needs_only_a_few_trials_of_each_generation():
    def rosenbrock(p):
        x = 4 * np.array(list(p.values())) - 2
        return optimize.rosen(x)

    def generations_a_trial(in_flight):
        optimizer = asktell.CMAES(box(5), seed=0, restart=False)
        drive(optimizer, rosenbrock, 400, in_flight)
        return optimizer._strategy.state.gaussian.generation / 400, optimizer.best.score

    (rate, alone), (_, together) = generations_a_trial(1), generations_a_trial(8)
    assert rate > 2 / 8 and alone < together / 10  # a plain generation has 8 trials


def test_the_diagonal_form_is_quicker_on_separable_problems():
    diagonal, full = (
        trials_to_solve(20, False, surrogate=False, diagonal=d) for d in (True, False)
    )
    assert diagonal < 6000 and diagonal < full / 1.5
    assert asktell.CMAES(box(3000))._strategy.state.gaussian.basis is None
    with pytest.raises(ValueError, match="at most 2000"):
        asktell.CMAES(box(3000), diagonal=False)


def test_restarts_double_the_population():
    optimizer = asktell.CMAES(box(2), population=6, seed=0)
    while optimizer.restarts < 2:
        drive(optimizer, sphere, 1)
    drive(optimizer, sphere, 24)
    assert len(optimizer.population) == 24


def test_the_margin_keeps_integers_moving():
    space = box(3) | {f"n{i}": asktell.Int(0, 9) for i in range(3)}
    optimizer = asktell.CMAES(space, restart=False, seed=0)
    late = drive(
        optimizer, lambda p: sum((v - (0.3 if k[0] == "x" else 7)) ** 2 for k, v in p.items()), 1500
    )[-200:]
    assert optimizer.best.score < 1e-8 and 0.02 < np.mean([p["n0"] != 7 for p in late]) < 0.4


def test_the_quadratic_model_recovers_a_quadratic():
    rng = np.random.default_rng(0)
    x, shape, centre = rng.normal(size=(30, 3)), rng.normal(size=(3, 3)), np.array([1, -2, 0.5])
    losses = np.square((x - centre) @ shape).sum(axis=1)
    assert Quadratic(x, losses).newton_point() == pytest.approx(centre, abs=1e-6)
    assert rank_agreement(x[:, 0], losses) == pytest.approx(stats.spearmanr(x[:, 0], losses)[0])
