"""BayesOpt, and what users may ask of its model."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ...errors import AskTellValueError
from ...model.importance import importances
from ...model.surrogate import Surrogate
from ...optimizer import Optimizer
from ...support import checks
from ...support.arrays import Array
from ...support.blas import single_thread
from ...support.signatures import options_from
from .settings import BayesSettings
from .strategy import Bayesian

Points = Mapping[str, Any] | Sequence[Mapping[str, Any]]


class BayesOpt(Optimizer, strategy=Bayesian):
    """Bayesian optimization with a Gaussian process: the choice for expensive trials.

    Also takes the options of `Optimizer`. With `targets` and `predictions` it models the
    predictions too, which takes far fewer trials when there are many parameters. That second
    model has no options: the ones below shape the model of the score.

    Args:
        initial: Trials before the model takes over; added results count. By default 5, or
            fewer for a small space or budget, or after related studies.
        design: Where those trials lie: "central" is the centre and the middle half of each range,
            and "uniform" draws them from the whole space, which suits a large `initial`. Related
            studies then guide only the model.
        kernel: "matern52" or "squared_exponential", with a lengthscale for each parameter.
        acquisition: "log_ei", "ei", "pi" or "bound". Several objectives always use the expected
            gain in hypervolume, without `exploration`.
        exploration: Multiplies the model's deviation in expected improvement (1 is the textbook
            form, which takes timid steps) and in the bound.
        fit: "map" uses priors on the hyperparameters; "ml" is plain maximum likelihood.
        warp: Compress bad scores before modelling.
        trust_region: Keep every second proposal near the best trial, or a point of the front.
        max_points: The most results in the model. Beyond it, a subset around the best is used.
    """

    _strategy: Bayesian

    @options_from(BayesSettings)
    def __init__(self, space: Mapping[str, Any], **options: Any) -> None:
        super().__init__(space, **options)

    def _fitted(self) -> Surrogate:
        if not self._strategy.can_model():
            raise AskTellValueError("the model needs a free parameter and at least 2 results")
        return self._strategy.surrogate()

    def _inputs(self, params: Points, surrogate: Surrogate) -> Array:
        listed = [params] if isinstance(params, Mapping) else params
        codes = np.array([self._strategy.encoding.codes_of(each) for each in listed])
        return surrogate.features(codes.reshape(len(listed), len(self.space)))

    def predict(self, params: Points) -> tuple[Any, Any]:
        """The model's mean and deviation of the noise-free score, in the score's units.

        For a list of points they are arrays; several objectives add a last axis. The deviation
        is half the width of the central 68% interval, which warping can make lopsided.
        """
        with self._lock, single_thread():
            x = self._inputs(params, surrogate := self._fitted())
            columns = []
            for warp, process in zip(surrogate.warps, surrogate.processes, strict=False):
                mean, deviation = process.predict(x)
                low, middle, high = (warp.inverse(mean + k * deviation) for k in (-1, 0, 1))
                columns.append((middle, (high - low) / 2))
        means, deviations = np.array(columns).transpose(1, 2, 0)
        means = means * self._ledger.signs
        if not self._ledger.several:
            means, deviations = means[:, 0], deviations[:, 0]
        if isinstance(params, Mapping):
            return checks.plain(means[0]), checks.plain(deviations[0])
        return means, deviations

    def acquisition(self, params: Points) -> Any:
        """What the next proposal maximizes, at one point or a list of them, before any cost.

        "ei" is in the score's units and "log_ei" is its logarithm; "pi" is a probability;
        "bound" is the optimistic score, negated when minimizing.
        """
        with self._lock, single_thread():
            x = self._inputs(params, surrogate := self._fitted())
            utility = self._strategy.utility(surrogate)
            values, kind = utility(x), self._strategy.settings.acquisition
        if len(surrogate.warps) == 1 and len(utility.front):
            warp = surrogate.warps[0]
            if kind == "bound":
                values = -warp.inverse(-values)
            elif kind != "pi":
                values = values - np.log(warp.slope(warp.inverse(utility.front[0])))
        if kind in ("ei", "pi"):
            values = np.exp(values)
        return float(values[0]) if isinstance(params, Mapping) else values

    def importances(self) -> dict[str, float]:
        """Each parameter's share in the variation of the model's mean, largest first.

        These are Sobol' total effects (Jansen 1999) on the warped score, scaled to add up to 1.
        """
        with self._lock, single_thread():
            return importances(self._fitted())
