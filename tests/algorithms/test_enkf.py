import json

import numpy as np
import pytest
from scipy import linalg, optimize
from scipy.special import softmax

import asktell
from asktell.algorithms.enkf import algebra

from ..support import box, drive, sphere


def anomalies(columns):
    return columns - columns.mean(axis=1, keepdims=True)


@pytest.mark.parametrize("rows", [4, 40])
@pytest.mark.parametrize("damping", [0, 0.3])
def test_analysis_is_the_sources_formula(rows, damping):
    rng = np.random.default_rng(0)
    a, ha, gamma, d0 = (
        rng.normal(size=shape) for shape in [(3, 6), (rows, 6), (rows, 6), (rows, 1)]
    )
    y = anomalies(ha)
    matrix = y @ y.T + gamma @ gamma.T + damping * np.sum(y**2) / 6 * np.eye(rows)
    expected = a + anomalies(a) @ y.T @ np.linalg.pinv(matrix, rcond=1e-10) @ (d0 + gamma - ha)
    assert pytest.approx(expected) == algebra.analysis(a.T, (ha - d0).T, gamma.T, damping, 1e-8).T
    if damping:
        mean = algebra.analysis(a.T, (ha - d0).T, 0 * gamma.T, damping, 1e-8).mean(axis=0)
        assert algebra.mean_analysis(a.T, (ha - d0).T, np.ones(6), damping) == pytest.approx(mean)


# Undamped and with many rows, Q has rank 1, so rounding errors would decide among its pivots.
@pytest.mark.parametrize(("rows", "damping"), [(4, 0), (6, 0), (40, 0.3)])
def test_merging_is_the_sources_formula(rows, damping):
    rng = np.random.default_rng(1)
    a, ha, candidates = rng.normal(size=(2, 3, 5)), rng.normal(size=(2, rows, 5)), []
    for i, j in ((0, 1), (1, 0)):
        yi, yj = anomalies(ha[i]), anomalies(ha[j])
        matrix = yi @ yi.T + yj @ yj.T + damping * np.sum(yi**2) / 5 * np.eye(rows)
        q = np.eye(5) + yi.T @ np.linalg.pinv(matrix, rcond=1e-10) @ (ha[j] - ha[i])
        refined = a[i].mean(axis=1, keepdims=True) + anomalies(a[i]) @ q
        _, triangle, order = linalg.qr(q, pivoting=True)
        candidates += [(abs(triangle[k, k]), refined[:, order[k]]) for k in range(5)]
    expected = [member for _, member in sorted(candidates, key=lambda pair: -pair[0])[:5]]
    assert algebra.merge((a[0].T, ha[0].T), (a[1].T, ha[1].T), damping, 1e-8) == pytest.approx(
        np.array(expected)
    )


def test_a_large_ensemble_gives_the_kalman_posterior():
    rng, size = np.random.default_rng(0), 3000
    prior, h, observed = (
        np.array([[1, 0.5], [0.5, 2]]),
        np.array([[1, 0], [1, 1], [0, 0.5]]),
        np.array([1, 2, 0.5]),
    )
    gain = prior @ h.T @ np.linalg.inv(h @ prior @ h.T + 0.25 * np.eye(3))
    members = rng.multivariate_normal([0, 0], prior, size)
    moved = algebra.analysis(
        members, members @ h.T - observed, 0.5 * rng.normal(size=(size, 3)), 0, 1e-8
    )
    assert moved.mean(axis=0) == pytest.approx(gain @ observed, abs=0.03)
    assert np.cov(moved.T) == pytest.approx(prior - gain @ h @ prior, abs=0.02)


def test_perturbations_are_orthogonal_as_far_as_they_can_be():
    directions = algebra.orthogonal_directions(np.random.default_rng(0), 7, 5)
    assert directions[:5] @ directions[:5].T == pytest.approx(np.eye(5))
    assert directions[5:] @ directions[5:].T == pytest.approx(np.eye(2))


DESIGN = np.random.default_rng(0).normal(size=(300, 12))
TRUTH = np.linspace(0.2, 0.8, 12)


def regression(p):
    predictions = np.tanh(DESIGN @ np.array(list(p.values())) / 3)
    return asktell.Result(np.mean((predictions - TARGETS) ** 2), predictions=predictions)


TARGETS = np.tanh(DESIGN @ TRUTH / 3)


def test_predictions_beat_scores_alone():
    informed, blind = (
        asktell.optimize(regression, asktell.EnKF(box(12), targets=t, seed=0), 150)
        for t in (TARGETS, None)
    )
    assert informed.best.score < blind.best.score / 10


@pytest.mark.parametrize("names", [["no", "yes"], ["a", "b", "c"], [3, 5, 9]])
def test_class_probabilities(names):
    weights = np.random.default_rng(1).normal(size=(12, len(names)))

    def probabilities(x):
        return softmax(DESIGN * x @ weights, axis=1)

    labels = probabilities(TRUTH * (np.arange(12) < 6)).argmax(axis=1)

    def brier(x):
        return np.mean((probabilities(x) - np.eye(len(names))[labels]) ** 2)

    def objective(p):
        x = np.array(list(p.values()))
        return asktell.Result(brier(x), predictions=probabilities(x))

    least = optimize.minimize(brier, np.full(12, 0.5), bounds=[(0, 1)] * 12).fun
    optimizer = asktell.EnKF(box(12), targets=np.array(names)[labels], seed=0)
    assert asktell.optimize(objective, optimizer, 200).best.score < 1.03 * least


@pytest.mark.parametrize(
    "options",
    [
        {"ensembles": 4, "iterations": 2, "rounds": 2},
        {"ensembles": 3, "iterations": 2, "thresholds": (0.01, 0.05)},
        {"ensembles": 4, "iterations": 2, "redraw": False, "damping": 0, "population": 12},
    ],
    ids=["quantiles", "thresholds", "source"],
)
@pytest.mark.parametrize("targets", [TARGETS, None], ids=["predictions", "scores"])
def test_pools_merging_and_fusion_improve_and_resume(options, targets, monkeypatch):
    merges, merge = [], algebra.merge
    monkeypatch.setattr(algebra, "merge", lambda *args: merges.append(1) or merge(*args))
    optimizer, twin = (asktell.EnKF(box(12), targets=targets, seed=0, **options) for _ in range(2))
    for _ in range(30):
        asktell.optimize(regression, optimizer, 17)
        twin = asktell.optimize(regression, asktell.from_state(twin.state_dict()), 17)
    assert twin.trials == optimizer.trials and merges
    first = min(trial.score for trial in optimizer.trials[:20])
    assert optimizer.best.score < (0.9 if targets is None else 0.2) * first


def test_ensembles_are_sorted_by_the_thresholds():
    optimizer = asktell.EnKF(
        box(2), direction="maximize", ensembles=5, population=3, iterations=1, thresholds=(0.9, 0.5)
    )
    scores = {0: 0.95, 1: 0.7, 2: 0.6, 3: 0.5, 4: 0.9}
    for index, trial in enumerate(optimizer.ask(15)):
        optimizer.tell(trial, scores[index // 3])
    assert [-each.standings[0, 1] for each in optimizer._strategy.state.good] == [0.95, 0.9]
    assert [len(each.planned) for each in optimizer._strategy.state.active.values()] == [
        3,
        0,
        0,
        0,
        0,
    ]


@pytest.mark.parametrize("algorithm", [asktell.EnKF, asktell.Auto])
def test_bad_predictions(algorithm):
    optimizer = algorithm(box(12), targets=TARGETS, seed=0)
    trial, before = optimizer.ask(), optimizer.state_dict()
    for shape in [(299,), (300, 1), ()]:
        with pytest.raises(
            ValueError, match=r"trial 0 have shape \(.*\), but targets has shape \(300,\)"
        ):
            optimizer.tell(trial, 1.0, predictions=np.zeros(shape))
    assert optimizer.state_dict() == before
    optimizer.tell(trial, 0.0, predictions=np.full(300, np.nan))
    optimizer.tell(optimizer.ask(), 1e60, predictions=np.full(300, 1e30))
    asktell.optimize(regression, optimizer, 100)
    assert [t.id for t in optimizer.trials if t.state == "failed"] == [0]
    assert optimizer.best.score < 1e-3


def test_old_predictions_are_dropped():
    optimizer = asktell.EnKF(box(12), targets=TARGETS, seed=0)
    sizes = [
        len(json.dumps(asktell.optimize(regression, optimizer, 120).state_dict())) for _ in range(2)
    ]
    assert sizes[1] - sizes[0] < 120 * 200  # the history's share; 300 predictions would be 1,600


def test_forgetting_the_predictions_warns():
    with pytest.warns(UserWarning, match="no predictions"):
        drive(asktell.EnKF(box(2), targets=[0, 1]), sphere, 10)
