"""The first trials, which come before there is anything to model."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from ...model.features import Features
from ...model.guide import Guide
from ...model.input_warps import unwarp_input
from ...strategy import Context
from ...support.arrays import Array, clip_unit, latin_hypercube
from ...trials.trial import CANCELLED
from ...view import LedgerView
from .costs import cost_model
from .exploration import SLIVER, far_point
from .search import AcquisitionSearch, Differentiable
from .settings import BayesSettings

_SIZE, _LEAST_SIZE = 5, 3  # small, since even a poor model beats random trials
_COST_SHARE = 0.05  # of a cost budget, after which the design ends
_WIDTH = 0.5  # users tend to centre a range on a sensible value, and its ends on bad ones
_CLEAR_HINT = 1.0  # an input warp that marks a range as wide
_CENTRE_SLICES = 10  # a trial within the middle tenth of every range counts as the centre
_DOWNHILL, _MOST_DOWNHILL = 0.2, 0.35  # how far a design point moves against the slope of cost


@dataclass
class DesignState:
    design: Array  # the points that are still to be handed out
    suggested: list[int] = field(default_factory=list)  # the trial that related studies chose


def _size(settings: BayesSettings, dim: int) -> int:
    affordable = max(_LEAST_SIZE, settings.budget // 3) if settings.budget else _SIZE
    return settings.initial or min(_SIZE, 2 * dim + 2, affordable)


def initial_design(context: Context, features: Features, settings: BayesSettings) -> Array:
    """The centre, and points around the middle of each range's likely scale."""
    encoding, ledger, rng = context
    count = _size(settings, encoding.dim)
    if settings.design == "uniform":
        region = ledger.region
        return region.sample(count, rng) if region else rng.random((count, encoding.dim))
    around = in_the_middle(features, latin_hypercube(rng, count, encoding.dim))
    design, numeric = features.unwarped(around), encoding.numeric
    design[0, numeric] = 0.5
    if count >= _SIZE:
        # The likely scale may be the wrong one: the sliver can be at a wide range's other end,
        wide = numeric[np.abs(features.input_warps) > _CLEAR_HINT]
        design[-1, wide] = 1 - design[-1, wide]
        # or just above 0, where the range gives little hint of how small a good value is.
        from_zero = numeric[(encoding.low[numeric] == 0) & (encoding.step[numeric] == 0)]
        design[-2, from_zero] = unwarp_input(around[-2, from_zero], np.array(SLIVER))
    return design


class Design:
    """Hands out the points in `state`, after the one that related studies suggest."""

    def __init__(
        self, context: Context, features: Features, settings: BayesSettings, state: DesignState
    ) -> None:
        self._context, self._ledger, self._features = context, context.ledger, features
        self._settings, self._state = settings, state
        self._size = _size(settings, context.encoding.dim)

    def is_due(self) -> bool:
        """Whether the design goes on. Dear trials or related studies cut it short."""
        ledger, size = self._ledger, self._size
        if not len(self._state.design):
            return False
        is_dear = ledger.cost_spent > _COST_SHARE * (ledger.cost_budget or np.inf)
        may_be_short = self._state.suggested or (is_dear and not ledger.curves)
        if may_be_short and self._settings.initial is None:
            size = min(_LEAST_SIZE, size)
        return ledger.count - len(ledger.ids_in(CANCELLED)) < size

    def next_point(
        self, guide: Guide | None, search: Callable[[Differentiable, Features], AcquisitionSearch]
    ) -> Array:
        state, ledger, features = self._state, self._ledger, self._features
        encoding = features.encoding
        if self._settings.design == "uniform":
            point, state.design = state.design[:1], state.design[1:]
            return np.array(point[0])
        has_centre = len(state.design) == self._size > 1
        if has_centre and is_central(features, ledger.codes).any():
            state.design, has_centre = state.design[1:], False
        if guide and not state.suggested:
            return self._suggested_point(guide, search)
        if has_centre and state.suggested:  # a fair rival has the same options
            choices, first = encoding.choices, ledger.codes[state.suggested[:1]]
            state.design[:1, choices] = encoding.encode(first)[:, choices]
        point, state.design = made_cheap(state.design[:1], features, ledger), state.design[1:]
        is_valid = ledger.region is None or ledger.region.allows(encoding.decode(point))[0]
        return point[0] if is_valid else self.far_point()

    def far_point(self) -> Array:
        """A point far from the trials, for as long as there is nothing to model."""
        features, ledger = self._features, self._ledger
        point = far_point(self._context, features)[None]
        if ledger.cost_budget and ledger.pending == ledger.spent:  # it may be ruinously dear
            cheap = made_cheap(features.unwarped(in_the_middle(features, point)), features, ledger)
            return np.array(cheap[0])
        return features.unwarped(point[0])

    def _suggested_point(
        self, guide: Guide, search: Callable[[Differentiable, Features], AcquisitionSearch]
    ) -> Array:
        """The point that is best by the mean of all the related studies."""
        features, rng = self._features, self._context.rng
        self._state.suggested.append(self._ledger.count)
        leaders = np.concatenate([study.points[:2] for study in self._ledger.related])
        leaders = features.warped(clip_unit(np.nan_to_num(rng.permutation(leaders), nan=0.5)))
        found = search(Expectation(guide, features), features)
        return features.unwarped(found.best(leaders, guide.lengthscales))


def in_the_middle(features: Features, points: Array) -> Array:
    points, numeric = points.copy(), features.encoding.numeric
    points[:, numeric] = 0.5 + _WIDTH * (points[:, numeric] - 0.5)
    return points


def is_central(features: Features, codes: Array) -> Array:
    encoding, numeric = features.encoding, features.encoding.numeric
    gaps = np.abs(encoding.encode(codes)[:, numeric] - 0.5)
    return np.array(
        (gaps <= 0.5 / np.minimum(encoding.levels[numeric], _CENTRE_SLICES)).all(axis=1)
    )


def made_cheap(point: Array, features: Features, ledger: LedgerView) -> Array:
    """Under a cost budget, the design surrounds the first trial, and leans to the cheap side.

    That trial is the centre, unless the user has enqueued a cheap start.
    """
    if ledger.cost_budget is None or not ledger.count:
        return point
    numeric, first = features.encoding.numeric, ledger.codes[:1]
    shift = np.zeros(features.encoding.dim)
    if not is_central(features, first)[0]:
        shift[numeric] = features.encode(first)[0, numeric] - 0.5
    if costs := cost_model(ledger, features):
        downhill = _DOWNHILL * costs.slopes[: len(numeric)]
        shift[numeric] -= downhill.clip(-_MOST_DOWNHILL, _MOST_DOWNHILL)
    return features.unwarped(clip_unit(features.warped(point) + shift))


class Expectation:
    """A utility: how good a point is by the mean of the related studies."""

    def __init__(self, guide: Guide, features: Features) -> None:
        self._guide, self._input_warps = guide, features.input_warps
        self._weights = np.full(guide.studies, -1 / guide.studies)

    def __call__(self, x: Array) -> Array:
        values: Array = self._guide.each(x, self._input_warps) @ self._weights
        return values

    def with_gradient(self, x: Array) -> tuple[Array, Array]:
        return self(x), self._guide.gradient(x, self._input_warps, self._weights)
