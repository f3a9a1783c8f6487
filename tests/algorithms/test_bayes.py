import itertools
import math

import mpmath
import numpy as np
import pytest
from scipy import stats
from sklearn.gaussian_process import GaussianProcessRegressor, kernels

import asktell
from asktell.algorithms.bayes import acquisition
from asktell.algorithms.bayes.composite import ResidualModel
from asktell.model import fitting, process
from asktell.model.input_warps import Prior
from asktell.model.process import KERNELS, Data, GaussianProcess
from asktell.model.warping import Warp

from ..support import MIXED, box, drive, mixed_loss, sphere

RNG = np.random.default_rng(0)
X, Y, NOISE = RNG.random((25, 4)), RNG.normal(size=25), RNG.random(25) / 10
THETA, AXES, QUERY = np.log([0.4, 0.9, 0.6, 1.7, 0.03]), np.array([0, 1, 2, 2]), RNG.random((6, 4))


def differences(function, x, step=1e-6):
    """Central differences along the last axis of x."""
    return np.stack(
        [(function(x + e) - function(x - e)) / (2 * step) for e in step * np.eye(x.shape[-1])],
        axis=-1,
    )


@pytest.mark.parametrize("kernel", KERNELS)
def test_the_posterior_and_likelihood_match_scikit_learn(kernel):
    scales = [0.4, 0.9, 0.6, 0.6]
    shape = kernels.Matern(scales, nu=2.5) if kernel == "matern52" else kernels.RBF(scales)
    reference = GaussianProcessRegressor(1.7 * shape, alpha=NOISE + 0.03, optimizer=None).fit(X, Y)
    ours = GaussianProcess(Data(X, Y, NOISE, AXES, kernel, mean=0.0), THETA)
    np.testing.assert_allclose(
        ours.predict(QUERY), reference.predict(QUERY, return_std=True), rtol=0, atol=1e-8
    )
    assert ours.log_likelihood() == pytest.approx(
        reference.log_marginal_likelihood_value_, abs=1e-8
    )


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("use_prior", [True, False])
def test_the_gradient_of_the_fit(kernel, use_prior):
    data = Data(X, Y, NOISE, AXES, kernel)
    expected = differences(
        lambda theta: fitting.loss_and_gradient(theta, data, use_prior)[0], THETA
    )
    assert fitting.loss_and_gradient(THETA, data, use_prior)[1] == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize(
    ("kind", "objectives"), [("log_ei", 1), ("pi", 1), ("bound", 1), ("log_ei", 2), ("log_ei", 3)]
)
def test_the_gradient_of_every_utility(kernel, kind, objectives):
    optimizer = asktell.BayesOpt(
        box(4), direction=["minimize"] * objectives, kernel=kernel, acquisition=kind, seed=0
    )
    for row, noise in zip(X, Y, strict=True):
        optimizer.add(
            dict(zip(optimizer.space, row, strict=True)),
            row[:objectives] + noise / 5,
            constraints=[row[3] - 0.7 + noise / 9],
        )
    optimizer.ask(2)
    utility = optimizer._strategy.utility(optimizer._strategy.surrogate())
    value, gradient = utility.with_gradient(QUERY)
    assert value == pytest.approx(utility(QUERY))
    assert gradient == pytest.approx(differences(utility, QUERY), rel=1e-4, abs=1e-5)


def test_believing_is_conditioning_on_the_predictions():
    known = GaussianProcess(Data(X, Y, NOISE, AXES, "matern52", mean=0.0), THETA)
    x, y = np.vstack([X, QUERY[:3]]), np.append(Y, known.predict_mean(QUERY[:3]))
    kernel, noise = (
        1.7 * kernels.Matern([0.4, 0.9, 0.6, 0.6], nu=2.5),
        [*NOISE + 0.03, *[1.7e-8] * 3],
    )
    reference = GaussianProcessRegressor(kernel, alpha=np.array(noise), optimizer=None).fit(x, y)
    np.testing.assert_allclose(
        known.believing(QUERY[:3]).predict(QUERY),
        reference.predict(QUERY, return_std=True),
        atol=1e-7,
    )


def test_the_gradients_of_the_residual_model():
    model, theta = (
        ResidualModel(X, np.sin(X @ np.arange(40).reshape(4, 10) / 20), AXES),
        THETA[[0, 1, 2, 4]],
    )
    expected = differences(lambda theta: model.loss_and_gradient(theta)[0], theta)
    assert model.loss_and_gradient(theta)[1] == pytest.approx(expected, rel=1e-5)
    model.condition(theta, pending=QUERY[:2] + 0.1)
    assert model.with_gradient(QUERY)[1] == pytest.approx(differences(model, QUERY), rel=1e-4)


def test_the_gradient_by_the_input_warps():
    coordinates = np.where(X[:, :2] < 0.1, np.nan, X[:, :2])  # some are inactive
    prior = Prior(np.array([4.0, 0.0]), np.array([2.0, 1.0]), np.array([9.0, 9.0]))
    outputs = [Data(X, y, NOISE, AXES, "matern52") for y in (Y, Y[::-1])]
    warp_fit = fitting.InputWarpFit(outputs, coordinates, prior, True)
    for gaps in ([0.5, -2.0], [-1.0, 0.01]):
        vector = np.concatenate([THETA, THETA + 0.3, gaps])
        expected = differences(lambda v: warp_fit.loss_and_gradient(v)[0], vector)
        assert warp_fit.loss_and_gradient(vector)[1] == pytest.approx(expected, rel=1e-4)


def test_log_ei_matches_mpmath():
    z = np.array([30, 2, 0, -0.999, -1.001, -5, -25, -99.9, -100.1, -400, -1000, -1e6])
    with mpmath.workdps(80):
        exact = [mpmath.mpf(v) * mpmath.ncdf(v) + mpmath.npdf(v) for v in z.tolist()]
        slopes = [float(mpmath.ncdf(v) / h) for v, h in zip(z.tolist(), exact, strict=True)]
        logs = [float(mpmath.log(h)) for h in exact]
    value, slope = acquisition.log_improvement(z)
    assert value == pytest.approx(logs, rel=1e-13) and slope == pytest.approx(slopes, rel=1e-10)
    assert math.exp(acquisition.log_ei(np.zeros(1), np.ones(1), 2.0)[0][0]) == pytest.approx(
        2.008491
    )


@pytest.mark.parametrize("objectives", [2, 3])
def test_expected_hypervolume_gain_matches_sampling(objectives):
    front = np.array([[0.2, 0.8, 0.5], [0.5, 0.4, 0.7], [0.7, 0.1, 0.3]])[:, :objectives]
    mean, deviation, rng = (
        np.full(objectives, 0.45),
        np.full(objectives, 0.15),
        np.random.default_rng(0),
    )
    # A spot counts with the chance that the new point dominates it, unless the front does.
    spots = rng.uniform(-0.3, 1, (2_000_000, objectives))
    free = ~(spots[:, None] >= front).all(axis=2).any(axis=1)
    expected = 1.3**objectives * np.mean(free * stats.norm.cdf(spots, mean, deviation).prod(axis=1))
    boxes = acquisition.open_boxes(front, np.ones(objectives))
    found = acquisition.log_hypervolume_gain(mean[:, None], deviation[:, None], *boxes)[0]
    assert math.exp(found[0]) == pytest.approx(expected, rel=0.01)


def test_a_diverged_trial_does_not_flatten_the_good_ones():
    losses = np.append(np.linspace(0.1, 0.3, 20), [1e12, 1e30])
    warp = Warp(losses)
    assert np.ptp(warp(losses)[:20]) > 0.5 * np.ptp(warp(losses))
    assert warp.inverse(warp(losses[:20] - 0.05)) == pytest.approx(losses[:20] - 0.05)
    assert warp.slope(losses[1:20]) == pytest.approx(differences(warp, losses[1:20, None])[:, 0, 0])


@pytest.mark.parametrize(("scale", "shift"), [(1e-9, 0), (1e9, 0), (3, -500)])
def test_proposals_do_not_depend_on_the_units(scale, shift):
    proposals = []
    for a, b in ((1, 0), (scale, shift)):
        optimizer = asktell.BayesOpt(MIXED, seed=0)
        for trial in asktell.RandomSearch(MIXED, seed=0).ask(20):
            optimizer.add(trial.params, a * mixed_loss(trial.params) + b, stderr=a * 0.1)
        proposals.append(drive(optimizer, lambda p, a=a, b=b: a * mixed_loss(p) + b, 3))
    for plain, scaled in zip(*proposals, strict=True):
        assert scaled.pop("kind") == plain.pop("kind")
        assert scaled == pytest.approx(plain, rel=1e-4)


def test_a_failed_factorization_never_ends_a_run(monkeypatch, caplog):
    singular = np.ones((4, 4))
    factor = process.factorize(singular)
    assert factor @ factor.T == pytest.approx(singular)
    optimizer = asktell.BayesOpt(box(2), seed=0)
    drive(optimizer, sphere, 10)
    with monkeypatch.context() as patch:
        patch.setattr(process, "_JITTERS", ())
        drive(optimizer, sphere, 3)
    assert "the model failed" in caplog.text
    drive(optimizer, sphere, 12)
    assert optimizer.best.score < 1e-4


@pytest.mark.parametrize(
    "options",
    [
        {"acquisition": "ei"},
        {"acquisition": "pi"},
        {"acquisition": "bound"},
        {"fit": "ml"},
        {"kernel": KERNELS[1]},
        {"warp": False},
        {"trust_region": False},
        {"max_points": 20},
    ],
    ids=str,
)
def test_every_option_optimizes(options):
    assert (
        asktell.optimize(sphere, asktell.BayesOpt(box(3), seed=0, **options), 40).best.score < 1e-3
    )


def test_the_model_is_public_in_user_units():
    space = {
        "rate": asktell.Float(1e-3, 1, log=True),
        "idle": asktell.Int(0, 9),
        "kind": asktell.Choice(["a", "b"]),
    }

    def accuracy(p):
        return 90 - 4 * (math.log10(p["rate"]) + 2) ** 2 - 2 * (p["kind"] == "a")

    optimizer = asktell.BayesOpt(space, direction="maximize", acquisition="ei", seed=0)
    with pytest.raises(ValueError, match="at least 2 results"):
        optimizer.importances()
    for trial in asktell.RandomSearch(space, seed=0).ask(40):
        optimizer.add(trial.params, accuracy(trial.params))
    before = optimizer.state_dict()
    points = [{"rate": rate, "idle": 3, "kind": "b"} for rate in (0.01, 0.1)]
    mean, deviation = optimizer.predict(points)
    assert mean == pytest.approx([90, 86], abs=0.2) and ((deviation > 0) & (deviation < 0.3)).all()
    assert optimizer.predict(points[0]) == pytest.approx((mean[0], deviation[0]))
    assert 0.3 > optimizer.acquisition(points[0]) > 100 * optimizer.acquisition(points[1]) >= 0
    shares = optimizer.importances()
    assert list(shares) == ["rate", "kind", "idle"] and sum(shares.values()) == pytest.approx(1)
    assert shares["idle"] < 0.01 and optimizer.state_dict() == before


def test_recommend_sees_through_a_lucky_score():
    optimizer = asktell.BayesOpt(box(1))
    for x in np.linspace(0, 1, 11):
        optimizer.add({"x0": x}, (x - 0.3) ** 2, stderr=0.001)
    optimizer.add({"x0": 0.85}, -0.05, stderr=0.5)
    assert optimizer.best.params["x0"] == 0.85
    assert optimizer.recommend().params["x0"] == pytest.approx(0.3)


def test_added_results_replace_the_initial_design():
    optimizer = asktell.BayesOpt(box(2), seed=0)
    for x, y in itertools.product([0.05, 0.4, 0.9], repeat=2):
        optimizer.add(point := {"x0": x, "x1": y}, sphere(point))
    assert sphere(optimizer.ask().params) < 0.03


def test_the_model_stays_small_and_keeps_the_best():
    optimizer = asktell.BayesOpt(box(3), max_points=50, seed=0)
    for trial in asktell.RandomSearch(box(3), seed=0).ask(3000):
        optimizer.add(trial.params, sphere(trial.params))
    surrogate, before = optimizer._strategy.surrogate(), optimizer.best
    assert len(surrogate.ids) == 50 and before.id in surrogate.ids
    assert min(map(sphere, drive(optimizer, sphere, 10))) < before.score / 3


@pytest.mark.parametrize("algorithm", [asktell.BayesOpt, asktell.Auto])
def test_predictions_save_trials_and_resume_exactly(algorithm):
    rng = np.random.default_rng(0)
    design, targets = rng.normal(size=(200, 15)) @ rng.normal(size=(15, 15)) / 10, np.zeros(200)
    truth = rng.uniform(0.2, 0.8, 15)

    def objective(p):
        predictions = np.tanh(design @ (np.array(list(p.values())) - truth))
        return asktell.Result(np.mean(predictions**2), predictions=predictions)

    plain = asktell.optimize(objective, algorithm(box(15), seed=0), 50)
    informed = asktell.optimize(objective, algorithm(box(15), seed=0, targets=targets), 50)
    assert informed.best.score < plain.best.score / 10
    informed.ask()
    twin = asktell.from_state(informed.state_dict())
    assert (
        asktell.optimize(objective, twin, 6).trials
        == asktell.optimize(objective, informed, 6).trials
    )


def test_predictions_that_contradict_the_score_are_set_aside():
    def objective(p):
        return asktell.Result(sphere(p), predictions=list(p.values()))

    optimizer = asktell.BayesOpt(box(3), targets=[0.9, 0.9, 0.9], seed=0)
    assert asktell.optimize(objective, optimizer, 35).best.score < 1e-3
