"""What a point will cost, and a utility that allows for it.

Costs multiply: twice the rounds on twice the leaves take four times as long. So the model is a
Bayesian linear one for the logarithm, which also extrapolates to points dearer than any so far.
"""

import math

import numpy as np

from ...model.features import Features
from ...support.arrays import HUGE, TINY, Array
from ...trials.trial import COMPLETE, PRUNED
from ...view import LedgerView
from .search import Differentiable

_RECENT = 200  # trials that it learns from
# Costs are padded by this share of the cost budget, since it makes no odds which of two trials that
# cheap is cheaper.
_NEGLIGIBLE = 1e-4
_SCATTER = 0.25  # the deviation of a cost's logarithm about the model
# The prior deviations of the weights. Whole numbers are mostly sizes: of rounds, layers or batches.
_BY_SIZE, _BY_OTHER, _BY_SQUARES = 3.0, 0.6, 0.7
_BY_CONSTANT, _BY_STEPS = 10.0, 0.3  # the latter allows for a fixed cost at the start of a trial
_OVERRUN = 4  # the weight against a cost beyond what is left


class CostModel:
    """A model of the log cost. `shares` are the parts of a full training that the trials ran."""

    def __init__(self, ledger: LedgerView, features: Features, ids: Array, shares: Array) -> None:
        costs = np.minimum(ledger.extra("cost")[ids, 0], HUGE) / shares
        logs = np.log(costs + max(_NEGLIGIBLE * (ledger.cost_budget or 0), TINY))
        encoding, x = features.encoding, features(ledger.codes[ids])
        self._level, self._centre = float(logs.mean()), x.mean(axis=0)
        is_size = np.isin(features.axes, np.setdiff1d(encoding.stepped, encoding.choices))
        linear = np.where(is_size, _BY_SIZE, _BY_OTHER)
        scales = np.concatenate([linear, _BY_SQUARES * linear, [_BY_CONSTANT, _BY_STEPS]])
        gaps = x - self._centre
        inputs = scales * np.column_stack([gaps, gaps**2, np.ones(len(x)), np.log(shares)])
        covariance = inputs @ inputs.T + _SCATTER**2 * np.eye(len(x))
        weights = scales * (inputs.T @ np.linalg.solve(covariance, logs - self._level))
        self._level += weights[-2]
        self.slopes, self._curvatures = np.split(weights[:-2], 2)

    def log_cost(self, x: Array) -> tuple[Array, Array]:
        """The log cost of a full training at each input, and its gradient."""
        gaps = x - self._centre
        values = self._level + gaps @ self.slopes + np.square(gaps) @ self._curvatures
        return values, self.slopes + 2 * gaps * self._curvatures


def cost_model(ledger: LedgerView, features: Features) -> CostModel | None:
    """The model, or None without a cost budget or a trial that shows what a training costs."""
    if ledger.cost_budget is None:
        return None
    ids = ledger.ids_in(COMPLETE, PRUNED)[-_RECENT:]
    shares = ledger.shares_done(ids)
    known = (shares > 0) & ~np.isnan(ledger.extra("cost")[ids]).all(axis=1)
    return CostModel(ledger, features, ids[known], shares[known]) if known.any() else None


class Priced:
    """A logarithmic utility, less the logarithm of the cost.

    The cost weighs less as the budget is used up (Lee et al. 2020): cheap trials teach the most
    for their price, but the best model is often a dear one.
    """

    def __init__(self, utility: Differentiable, model: CostModel, ledger: LedgerView) -> None:
        assert ledger.cost_budget is not None
        self._utility, self._model = utility, model
        self._weight = max(1 - ledger.progress(), 0)
        cost_left = ledger.cost_budget - ledger.cost_spent
        self._limit = math.log(cost_left) if cost_left > 0 else math.inf

    def _penalty(self, x: Array) -> tuple[Array, Array]:
        logs, gradients = self._model.log_cost(x)
        excess = np.maximum(logs - self._limit, 0)
        slopes = self._weight + 2 * _OVERRUN * excess
        return self._weight * logs + _OVERRUN * excess**2, slopes[:, None] * gradients

    def __call__(self, x: Array) -> Array:
        values: Array = self._utility(x) - self._penalty(x)[0]
        return values

    def with_gradient(self, x: Array) -> tuple[Array, Array]:
        (values, gradients), (penalties, slopes) = self._utility.with_gradient(x), self._penalty(x)
        return values - penalties, gradients - slopes
