"""BayesOpt: an initial design, then one model-guided proposal at a time."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Unpack

import numpy as np

from ...errors import AskTellValueError
from ...optimizer import CommonOptions, Optimizer
from ...strategy.interface import Proposal, Results
from ...support import checks
from ...support.arrays import Array, clip_unit, latin_hypercube
from ...support.blas import single_thread
from ...trials.trial import CANCELLED, COMPLETE, PENDING, PRUNED
from .composite import ResidualModel
from .features import MAX_FEATURES, Features
from .predictions import remember, should_lead
from .process import KERNELS
from .search import Differentiable, Search
from .surrogate import Fit, Settings, Surrogate
from .utility import ACQUISITIONS, Utility

logger = logging.getLogger("asktell")
Points = Mapping[str, Any] | Sequence[Mapping[str, Any]]
_MAX_PENDING = 200  # the latest ones are modelled
_LEADERS = 8
_DESIGN_WIDTH = 0.5  # users tend to centre a range on a sensible value, and its ends on bad ones
_REGION = 0.2  # the trust region's half width, in lengthscales
# Once stalled, every second proposal comes from a model of the broad trends, and every fourth may
# leave the trust region.
_PATIENCE, _EARLIEST_STALL = 3, 25


class BayesOpt(Optimizer):
    """Bayesian optimization with a Gaussian process: the choice for expensive trials.

    Also takes the options of `Optimizer`. With `targets` and `predictions` it models the
    predictions too, which takes far fewer trials when there are many parameters.

    Args:
        initial: Trials before the model takes over; added results count. By default 8, or
            fewer for a small space or budget.
        kernel: "matern52" or "squared_exponential", with a lengthscale for each parameter.
        acquisition: "log_ei", "ei", "pi" or "bound". Several objectives always use the expected
            gain in hypervolume.
        exploration: Multiplies the model's deviation in expected improvement (1 is the textbook
            form, which takes timid steps) and in the bound.
        fit: "map" uses priors on the hyperparameters; "ml" is plain maximum likelihood.
        warp: Compress bad scores before modelling.
        trust_region: Keep proposals near the best trial most of the time.
        max_points: The most results in the model. Beyond it, a subset around the best is used.
    """

    _STATE = ("design", "fits", "residuals", "residual_theta")
    _SEVERAL_OBJECTIVES = True
    uses_predictions = True

    def __init__(
        self,
        space: Mapping[str, Any],
        *,
        initial: int | None = None,
        kernel: str = "matern52",
        acquisition: str = "log_ei",
        exploration: float = 1.8,
        fit: str = "map",
        warp: bool = True,
        trust_region: bool = True,
        max_points: int = 300,
        **common: Unpack[CommonOptions],
    ) -> None:
        super().__init__(space, **common)
        self._features = Features(self._space)
        if len(self._features.axes) > MAX_FEATURES:
            raise AskTellValueError(
                f"BayesOpt takes at most {MAX_FEATURES} numeric parameters and options in all, "
                f"not {len(self._features.axes)}; use DE or CMAES"
            )
        if initial is None:
            initial = min(8, 2 * self._dim + 2, max(3, (self._budget or 24) // 3))
        self._initial = checks.integer("initial", initial, 1, 10**5)
        self._acquisition = checks.one_of("acquisition", acquisition, ACQUISITIONS)
        self._exploration = checks.positive("exploration", exploration)
        self._trust_region = checks.flag("trust_region", trust_region)
        self._model_settings = Settings(
            kernel=checks.one_of("kernel", kernel, KERNELS),
            use_prior=checks.one_of("fit", fit, ("map", "ml")) == "map",
            warp=checks.flag("warp", warp),
            max_points=checks.integer("max_points", max_points, 20, 5000),
        )
        self._design = latin_hypercube(self._rng, self._initial, self._dim)
        numeric = self._space._numeric
        self._design[:, numeric] = 0.5 + _DESIGN_WIDTH * (self._design[:, numeric] - 0.5)
        self._design[0, numeric] = 0.5
        self._fits = [Fit(thetas=[], results=0)] * 2
        self._residuals: dict[int, Array] = {}
        self._residual_theta: Array | None = None

    def _absorb(self, results: Results) -> None:
        if results.residuals and not self._history.several:
            self._residuals = remember(self._residuals, results.residuals, self._history)

    def _surrogate(self, broad: bool = False) -> Surrogate:
        settings = replace(self._model_settings, broad=broad)
        return Surrogate(self._history, self._features, settings, self._fits[broad])

    def _utility(self, surrogate: Surrogate) -> Utility:
        return Utility(surrogate, self._pending_inputs(), self._acquisition, self._exploration)

    def _pending_inputs(self) -> Array:
        return self._features(self._history.codes[self._history.ids_in(PENDING)[-_MAX_PENDING:]])

    def _propose(self, count: int) -> Proposal:
        history = self._history
        if history.count - len(history.ids_in(CANCELLED)) < self._initial and len(self._design):
            if len(self._design) == self._initial > 1 and self._centre_is_tried():
                self._design = self._design[1:]
            point, self._design = self._design[:1], self._design[1:]
            return Proposal(point)
        if len(history.ids_in(COMPLETE, PRUNED)) >= 2:
            try:
                return Proposal(self._guided_point()[None])
            except np.linalg.LinAlgError as error:
                logger.warning("the model failed (%s), so this trial is random", error)
                self._fits = [Fit(thetas=[], results=0)] * 2
        return Proposal(self._far_point())

    def _centre_is_tried(self) -> bool:
        points = self._history.points(np.arange(self._history.count))[:, self._space._numeric]
        return bool(
            (
                np.abs(points - 0.5)
                <= 0.5 / np.minimum(self._space._levels[self._space._numeric], 10)
            )
            .all(axis=1)
            .any()
        )

    def _far_point(self) -> Array:
        """Of some random points, the one farthest from every recent trial."""
        points = self._rng.random((8, self._dim))
        tried = self._features(self._history.codes[: self._history.count][-_MAX_PENDING:])
        x = self._features(self._space._decode(points))
        gaps = np.square(x[:, None] - tried).sum(axis=2).min(axis=1, initial=np.inf)
        return points[[gaps.argmax()]]

    def _point_from_predictions(self) -> Array:
        codes = self._history.codes[list(self._residuals)]
        residuals = np.array(list(self._residuals.values()), dtype=float)
        model = ResidualModel(self._features(codes), residuals, self._features.axes)
        if self._residual_theta is None or self._history.count % 3 == 0:
            self._residual_theta = model.fit(self._residual_theta)
        model.condition(self._residual_theta, self._pending_inputs())
        return self._maximize(model, codes[:_LEADERS], np.exp(self._residual_theta[:-1]), False)

    def _guided_point(self) -> Array:
        if should_lead(self._residuals, self._history, self._dim):
            return self._point_from_predictions()
        history, stalled = self._history, self._stalled_for()
        broad = stalled > 0 and stalled % 2 == 0
        surrogate = self._surrogate(broad)
        self._fits[broad] = surrogate.fit
        if len(surrogate.processes) == 1 and not np.ptp(surrogate.processes[0].data.y):
            point: Array = self._far_point()[0]  # all results are alike, so they point nowhere
            return point
        lengthscales = np.exp(surrogate.fit["thetas"][0][: self._dim])
        local = self._trust_region and history.best_id is not None and not (broad and stalled % 4)
        leaders = surrogate.leaders(_LEADERS * len(surrogate.warps))
        return self._maximize(self._utility(surrogate), leaders, lengthscales, local)

    def _stalled_for(self) -> int:
        """Proposals since the search stopped finding better; 0 while it is going well."""
        history = self._history
        if history.best_id is None or history.count < min(_EARLIEST_STALL, 5 + 3 * self._dim):
            return 0
        later = history.states[history.best_id + 1 : history.count]
        return len(later) if np.count_nonzero(later != PENDING) >= _PATIENCE else 0

    def _maximize(
        self, utility: Differentiable, codes: Array, lengthscales: Array, local: bool
    ) -> Array:
        """`codes` are good trials, best first. A local search stays in a box around the first."""
        leaders = self._space._encode(codes, self._rng.random((len(codes), self._dim)))
        reach = np.maximum(_REGION * lengthscales, 0.08) if local else np.ones(self._dim)
        reach[self._space._choices] = 1
        box = clip_unit(leaders[0] - reach), clip_unit(leaders[0] + reach)
        are_new = None if self._allow_repeats else self._seen.are_new
        return Search(utility, self._features, self._rng, are_new, box).best(leaders, lengthscales)

    def _recommended_id(self) -> int | None:
        if self._history.best_id is None or not self._dim:
            return self._history.best_id
        with single_thread():
            surrogate = self._surrogate()
            means = surrogate.processes[0].predict_mean(surrogate.x[surrogate.feasible])
        return int(surrogate.ids[surrogate.feasible][means.argmin()]) if len(means) else None

    def _fitted(self) -> Surrogate:
        if len(self._history.ids_in(COMPLETE, PRUNED)) < 2 or not self._dim:
            raise AskTellValueError("the model needs a free parameter and at least 2 results")
        return self._surrogate()

    def _inputs(self, params: Points) -> Array:
        listed = [params] if isinstance(params, Mapping) else params
        codes = np.array([self._space._codes(each) for each in listed])
        return self._features(codes.reshape(len(listed), len(self._space)))

    def predict(self, params: Points) -> tuple[Any, Any]:
        """The model's mean and deviation of the noise-free score, in the score's units.

        For a list of points they are arrays; several objectives add a last axis. The deviation
        is half the width of the central 68% interval, which warping can make lopsided.
        """
        with self._lock, single_thread():
            x, surrogate = self._inputs(params), self._fitted()
            columns = []
            for warp, process in zip(surrogate.warps, surrogate.processes, strict=False):
                mean, deviation = process.predict(x)
                low, middle, high = (warp.inverse(mean + k * deviation) for k in (-1, 0, 1))
                columns.append((middle, (high - low) / 2))
        means, deviations = np.array(columns).transpose(1, 2, 0)
        means = means * self._history.signs
        if not self._history.several:
            means, deviations = means[:, 0], deviations[:, 0]
        if isinstance(params, Mapping):
            return checks.plain(means[0]), checks.plain(deviations[0])
        return means, deviations

    def acquisition(self, params: Points) -> Any:
        """What the next proposal maximizes, at one point or a list of them.

        "ei" is in the score's units and "log_ei" is its logarithm; "pi" is a probability;
        "bound" is the optimistic score, negated when minimizing.
        """
        with self._lock, single_thread():
            x, surrogate = self._inputs(params), self._fitted()
            utility = self._utility(surrogate)
            values = utility(x)
        if len(surrogate.warps) == 1 and len(utility.front):
            warp = surrogate.warps[0]
            if self._acquisition == "bound":
                values = -warp.inverse(-values)
            elif self._acquisition != "pi":
                values = values - np.log(warp.slope(warp.inverse(utility.front[0])))
        if self._acquisition in ("ei", "pi"):
            values = np.exp(values)
        return float(values[0]) if isinstance(params, Mapping) else values

    def importances(self) -> dict[str, float]:
        """Each parameter's share in the variation of the model's mean, largest first.

        These are Sobol' total effects (Jansen 1999) on the warped score, scaled to add up to 1.
        """
        space = self._space
        base, other = np.random.default_rng(0).random((2, 1024, self._dim))
        with self._lock, single_thread():
            surrogate = self._fitted()

            def means(points: Array) -> Array:
                x = self._features(space._decode(points))
                return np.array(
                    [p.predict_mean(x) for p in surrogate.processes[: len(surrogate.warps)]]
                )

            reference, effects = means(base), np.zeros(len(space))
            for axis, column in enumerate(space._free):
                swapped = np.where(np.arange(self._dim) == axis, other, base)
                effects[column] = np.square(means(swapped) - reference).mean()
        shares = effects / (effects.sum() or 1.0)
        return {space._names[c]: float(shares[c]) for c in np.argsort(-shares, kind="stable")}
