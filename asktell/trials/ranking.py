"""How results compare. Every algorithm ranks through these functions.

A trial's standing is a row [violation, loss, ...], with one loss for each objective, all
minimized. Less violation always wins (Deb 2000); a failed trial is infinite throughout.
"""

from typing import Any

import numpy as np

from ..errors import AskTellValueError
from ..support import checks
from ..support.arrays import Array

UNKNOWN = [np.inf, np.inf]  # no better than any standing; as lists, standings compare with <


def beats(first: Array, second: Array) -> Array:
    """Row by row, whether the first standing is strictly better (dominates)."""
    if first.shape[-1] == 2:
        lower: Any = first[..., 1] < second[..., 1]
    else:
        mine, theirs = first[..., 1:], second[..., 1:]
        lower = (mine <= theirs).all(axis=-1) & (mine < theirs).any(axis=-1)
    tied = first[..., 0] == second[..., 0]
    all_tied = np.count_nonzero(tied) == tied.size
    wins: Array = lower if all_tied else (first[..., 0] < second[..., 0]) | (tied & lower)
    return wins


def best_first(standings: Array) -> Array:
    """Indices from best to worst: by front and then crowding, with several objectives."""
    if standings.shape[1] == 2:
        if np.count_nonzero(standings[:, 0]):
            return np.lexsort((standings[:, 1], standings[:, 0]))
        return standings[:, 1].argsort(kind="stable")
    dominates = beats(standings[:, None], standings[None])
    dominators = dominates.sum(axis=0)
    order = [np.empty(0, dtype=int)]
    while len(front := np.flatnonzero(dominators == 0)):
        order.append(front[np.argsort(-crowding(standings[front, 1:]), kind="stable")])
        dominators -= dominates[front].sum(axis=0)
        dominators[front] = -1
    return np.concatenate(order)


def ranks(standings: Array) -> Array:
    """The place of each row, 0 for the best."""
    return best_first(standings).argsort()


def mid_ranks(values: Array) -> Array:
    """The place of each value, where equal ones share the mean of their places."""
    ordered = np.sort(values)
    places: Array = (ordered.searchsorted(values) + ordered.searchsorted(values, "right") - 1) / 2
    return places


def crowding(losses: Array) -> Array:
    """NSGA-II's crowding distance (Deb et al. 2002): infinite at the ends of the front."""
    distance = np.zeros(len(losses))
    if not np.isfinite(losses).all():
        return distance
    for column in losses.T:
        order = column.argsort(kind="stable")
        if (width := column[order[-1]] - column[order[0]]) > 0:
            distance[order[1:-1]] += (column[order[2:]] - column[order[:-2]]) / width
            distance[order[[0, -1]]] = np.inf
    return distance


def non_dominated(losses: Array) -> Array:
    """Indices of the Pareto front, ordered by the first loss. Memory stays linear."""
    remaining, front = np.lexsort(losses.T[::-1]), []
    while len(remaining):
        head, rest = losses[remaining[0]], losses[remaining]
        tied = (rest == head).all(axis=1)
        front.extend(remaining[tied].tolist())
        remaining = remaining[(rest < head).any(axis=1)]
    return np.array(front, dtype=int)


def check_tolerance(tolerance: Any, objectives: int) -> Array:
    """Check `tolerance`, and return it as a share for each objective but the last."""
    is_list = isinstance(tolerance, list | tuple) or np.ndim(tolerance) > 0
    shares = [checks.real("tolerance", each, 0) for each in (tolerance if is_list else [tolerance])]
    if objectives == 1 and any(shares):
        raise AskTellValueError("tolerance needs several directions, to trade one for another")
    if is_list and len(shares) != objectives - 1:
        raise AskTellValueError(
            f"tolerance needs a share for each objective but the last, so {objectives - 1}, "
            f"not {len(shares)}"
        )
    return np.resize(shares, objectives - 1)


def correlation(first: Array, second: Array) -> float:
    """Pearson's correlation, safe for finite values of any size; 0 if either is constant."""
    first, second = (each / (np.abs(each).max() or 1) for each in (first, second))
    return float(np.corrcoef(first, second)[0, 1]) if np.ptp(first) and np.ptp(second) else 0.0


def rank_agreement(first: Array, second: Array) -> float:
    """Spearman's correlation."""
    gaps = first.argsort().argsort() - second.argsort().argsort()
    return float(1 - 6 * np.square(gaps).sum() / (len(gaps) ** 3 - len(gaps)))
