"""When climbing the model is not worth it, and where to look instead, in the warped cube."""

from typing import Literal

import numpy as np

from ...model.features import Features
from ...model.input_warps import unwarp_input
from ...model.surrogate import Surrogate
from ...strategy import Context
from ...support.arrays import Array
from ...trials.trial import COMPLETE, PRUNED
from ...view import LedgerView

_LEAST_EVIDENCE = 1.0  # log odds of the model against pure noise
# With more log odds than this for each result, ties only show that scores are rounded.
_EVIDENCE_DESPITE_TIES = 0.5
_FEWEST, _FEWEST_PER_AXIS = 4, 2  # results, below which even a sound model shows little
# A plateau shows if one of this many latest results ties with an earlier one, at or below this
# quantile of the losses.
_RECENT_TIES, _TYPICAL = 3, 0.6
_CENTRAL = 3.0  # the shape of a Beta distribution that leans to the middle of a range
_FAR_SAMPLES = 8  # few, or the farthest would always be a corner
_SIDES = (0, -1, 0, 1)  # far points take turns: anywhere, at the lower ends, at the upper ends
# `SLIVER` is the input warp that magnifies the end of a range. A point in a sliver has about the
# share `_MOVED` of its linear axes there.
SLIVER, _MOVED = 9.0, 0.75
_FAR_FROM = 200  # a far point keeps away from this many of the latest trials
# On a plateau, this many random points are drawn, and the model chooses among the farthest.
_PLATEAU_DRAWS, _PLATEAU_SAMPLES = 600, 200


def plateau_of(surrogate: Surrogate, ledger: LedgerView) -> Literal["noise", "ties"] | None:
    """Whether the results are mostly noise, or alike. A climb would then only chase chance."""
    if len(surrogate.processes) > 1:
        return None
    evidence = surrogate.evidence()
    ids = ledger.ids_in(COMPLETE, PRUNED)
    losses = ledger.scores[ids, 0] * ledger.signs[0]
    dim = surrogate.features.encoding.dim
    if evidence < _LEAST_EVIDENCE and len(losses) >= _FEWEST + _FEWEST_PER_AXIS * dim:
        return None if surrogate.agrees_with_related else "noise"
    # Poor results that tie only mark a dead region beside the one that is being searched.
    typical = np.quantile(losses, _TYPICAL, method="lower")
    latest = np.flatnonzero(~ledger.added[ids])[-_RECENT_TIES:]  # of the search's own proposals
    has_ties = any(losses[row] <= typical and losses[row] in losses[:row] for row in latest)
    return "ties" if has_ties and evidence < _EVIDENCE_DESPITE_TIES * len(surrogate.x) else None


def _wide_samples(context: Context, features: Features, count: int, is_central: bool) -> Array:
    """Valid points from all over the space."""
    encoding, ledger, shared = context
    # Copies that propose at the same moment each get samples of their own.
    rng = np.random.default_rng([int(shared.integers(2**62)), ledger.unseen])
    points, numeric = rng.random((count, encoding.dim)), encoding.numeric
    if is_central:
        points[:, numeric] = rng.beta(_CENTRAL, _CENTRAL, (count, len(numeric)))
    if ledger.region and (invalid := ~ledger.region.allows(features.decode(points))).any():
        points[invalid] = features.warped(ledger.region.sample(int(invalid.sum()), rng))
    return points


def _farthest_first(points: Array, features: Features, ledger: LedgerView) -> Array:
    """Sort points by their distance from the nearest recent trial, farthest first."""
    x, tried = features(features.decode(points)), features(ledger.codes[-_FAR_FROM:])
    gaps = (np.square(tried).sum(axis=1) - 2 * x @ tried.T).min(axis=1, initial=np.inf)
    ordered: Array = points[np.argsort(-(gaps + np.square(x).sum(axis=1)), kind="stable")]
    return ordered


def plateau_samples(context: Context, features: Features, is_central: bool) -> Array:
    """Points for the model to choose from. Near a trial, they would only repeat its result."""
    points = _wide_samples(context, features, _PLATEAU_DRAWS, is_central)
    return _farthest_first(points, features, context.ledger)[:_PLATEAU_SAMPLES]


def far_point(context: Context, features: Features) -> Array:
    """Of some random points, the one farthest from every recent trial.

    Where results have shown nothing, every second one is in a sliver instead.
    """
    ledger = context.ledger
    points = _wide_samples(context, features, _FAR_SAMPLES, is_central=False)
    if ledger.count > ledger.pending and (side := _SIDES[ledger.count % len(_SIDES)]):
        # Slivers mostly come of one mistake, and so lie at the same end of every range.
        numeric, plain = features.encoding.numeric, features.unwarped(points[:1])
        depths = unwarp_input(context.rng.uniform(0.1, 0.7, len(numeric)), np.array(SLIVER))
        moved = features.is_linear & (context.rng.random(len(numeric)) < _MOVED)
        plain[0, numeric[moved]] = depths[moved] if side < 0 else 1 - depths[moved]
        return np.array(features.warped(plain)[0])
    farthest: Array = _farthest_first(points, features, ledger)[0]
    return farthest
