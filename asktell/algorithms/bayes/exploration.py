"""When climbing the model is not worth it, and where to look instead. Points are in a bent cube."""

import numpy as np

from ...model.features import Features
from ...model.surrogate import Surrogate
from ...strategy import Context
from ...support.arrays import Array
from ...trials.ranking import best_first
from ...trials.trial import COMPLETE, PENDING, PRUNED
from ...trials.view import LedgerView

_LEAST_EVIDENCE = 1.0  # log odds of the model against pure noise
_EVIDENCE_DESPITE_TIES = 0.5  # for each result; with more, ties only show that scores are rounded
_FEWEST, _FEWEST_PER_AXIS = 4, 2  # results, below which even a sound model shows little
_RECENT_TIES, _TYPICAL = 3, 0.6  # results; a quantile
# A search has stalled after this many results without gain, but not in its first trials.
_PATIENCE, _EARLIEST_STALL, _STALL_BASE, _STALL_PER_AXIS = 3, 25, 5, 3
# Shapes of Beta distributions: one that thins out toward the ends of a range, one that seeks them.
_CENTRAL, _OUTER = 3.0, 0.3
_FAR_SAMPLES = 8  # few, or the farthest would always be a corner
_ENDS_EVERY = 3  # far points
_FAR_FROM = 200  # the latest trials
_PLATEAU_DRAWS, _PLATEAU_SAMPLES = 600, 200
_LEAPS, _SHORTEST_LEAP = 150, 0.25  # samples; a share of the range


def stalled_for(ledger: LedgerView, dim: int) -> int:
    """Proposals since the search stopped finding better; 0 while it is going well."""
    earliest = min(_EARLIEST_STALL, _STALL_BASE + _STALL_PER_AXIS * dim)
    if ledger.best_id is None or ledger.count < earliest:
        return 0
    leader = ledger.best_id
    if ledger.steps_saved():  # a stopped trial may have gone further than the best one
        ids = ledger.ids_in(COMPLETE, PRUNED)
        leader = ids[best_first(ledger.standings(ids))[0]]
    later = ledger.states[leader + 1 :]
    return len(later) + ledger.unseen if np.count_nonzero(later != PENDING) >= _PATIENCE else 0


def is_on_plateau(surrogate: Surrogate, ledger: LedgerView) -> bool:
    """Whether the results are mostly noise, or alike. A climb would then only chase chance."""
    if len(surrogate.processes) > 1:
        return False
    evidence = surrogate.evidence()
    losses = ledger.scores[ledger.ids_in(COMPLETE, PRUNED), 0] * ledger.signs[0]
    dim = surrogate.features.encoding.dim
    if evidence < _LEAST_EVIDENCE and len(losses) >= _FEWEST + _FEWEST_PER_AXIS * dim:
        return not surrogate.agrees_with_related
    # Poor results that tie only mark a dead region beside the one that is being searched.
    typical = np.quantile(losses, _TYPICAL, method="lower")
    latest = range(max(len(losses) - _RECENT_TIES, 1), len(losses))
    has_ties = any(losses[row] <= typical and losses[row] in losses[:row] for row in latest)
    return has_ties and evidence < _EVIDENCE_DESPITE_TIES * len(surrogate.x)


def _wide_samples(context: Context, features: Features, count: int, shape: float) -> Array:
    """Valid points from all over the space."""
    encoding, ledger, rng = context
    points, numeric = rng.random((count, encoding.dim)), encoding.numeric
    points[:, numeric] = rng.beta(shape, shape, (count, len(numeric)))
    if ledger.region and (invalid := ~ledger.region.allows(features.decode(points))).any():
        points[invalid] = features.bent(ledger.region.sample(int(invalid.sum()), rng))
    return points


def _farthest_first(points: Array, features: Features, ledger: LedgerView) -> Array:
    """By their distance from the nearest recent trial."""
    x, tried = features(features.decode(points)), features(ledger.codes[-_FAR_FROM:])
    gaps = (np.square(tried).sum(axis=1) - 2 * x @ tried.T).min(axis=1, initial=np.inf)
    ordered: Array = points[np.argsort(-(gaps + np.square(x).sum(axis=1)), kind="stable")]
    return ordered


def plateau_samples(context: Context, features: Features) -> Array:
    """Points for the model to choose from. Near a trial, they would only repeat its result."""
    points = _wide_samples(context, features, _PLATEAU_DRAWS, _CENTRAL)
    return _farthest_first(points, features, context.ledger)[:_PLATEAU_SAMPLES]


def far_point(context: Context, features: Features) -> Array:
    """Where results have shown nothing, every third looks for a sliver at the ranges' ends."""
    ledger = context.ledger
    seeks_ends = ledger.count > ledger.pending and ledger.count % _ENDS_EVERY == 0
    # Copies that propose at the same moment each get samples of their own.
    count = (1 + ledger.unseen) * _FAR_SAMPLES
    points = _wide_samples(context, features, count, _OUTER if seeks_ends else 1)[-_FAR_SAMPLES:]
    farthest: Array = _farthest_first(points, features, ledger)[0]
    return farthest


def leaps(context: Context, features: Features, leader: Array) -> Array:
    """The codes `leader`, each time with one parameter far away.

    Another basin often differs in only one, so this finds it and keeps all else that was learned.
    """
    encoding, _, rng = context
    drawn, rows = rng.random((_LEAPS, encoding.dim)), np.arange(_LEAPS)
    points, active = features.encode(leader[None], drawn), ~np.isnan(leader[encoding.free])
    axes = rng.choice(np.flatnonzero(active), _LEAPS) if active.any() else 0 * rows
    is_far = np.abs(drawn - points)[rows, axes] > _SHORTEST_LEAP
    points[rows, axes] = drawn[rows, axes]
    return np.array(points[is_far]) if is_far.any() else points
