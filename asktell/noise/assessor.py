"""From the ledger to a `Belief` for each objective."""

from collections import Counter
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..model.features import MAX_FEATURES, Features
from ..support.arrays import HUGE, Array
from ..trials.ledger import Ledger
from ..trials.novelty import row_keys
from ..trials.ranking import non_dominated
from ..trials.trial import COMPLETE, FAILED, PRUNED
from .belief import Belief, Hyperparameters, Observations
from .pooling import Points, pool

_MOST_POINTS = 200  # in a model
# A model of a larger search centres on `_LEADERS` points if there is one objective, and includes
# `_SPREAD_OUT` points from all over.
_LEADERS, _SPREAD_OUT = 5, 40
# The count of trials is rounded down to this many bits, so a fit lasts until up to an eighth of
# them is new.
_FIT_BITS = 4
_FEWEST_TO_FIT = 4  # results among the earlier trials; with fewer, the fit takes all


class Estimates(NamedTuple):
    """What is believed of some points. Arrays have a row for each, and a column per objective."""

    ids: Array  # of each point's best feasible run, if it has one
    runs: Array
    beliefs: list[Belief]
    is_feasible: Array
    penalties: Array  # for runs that failed
    told: Array  # the mean of the losses

    def losses(self) -> Array:
        """What the choice between points goes by."""
        expected: Array = np.column_stack([each.expected for each in self.beliefs])
        return np.array(expected + self.penalties)


def is_free_of_noise(assessment: Estimates | None) -> bool:
    """Whether repeats have shown that a point always scores the same."""
    return assessment is not None and all(each.freedom == np.inf for each in assessment.beliefs)


class Assessor:
    """Makes `Estimates` from the ledger alone, so a resumed run or a copy gets the same."""

    def __init__(self, ledger: Ledger) -> None:
        self.ledger = ledger
        self._fitted: tuple[int, int] | None = None  # which results `_fits` were made for
        self._fits: list[Hyperparameters] = []
        self._assessed: tuple[int, int] | None = None
        self._latest: Estimates | None = None

    @cached_property
    def _features(self) -> Features | None:
        features = Features(self.ledger.encoding)
        return features if 0 < len(features.axes) <= MAX_FEATURES else None

    def current(self) -> Estimates | None:
        """Estimates for the leading points and those around them; None while there is no result."""
        state = self.ledger.count - self.ledger.pending, self._fit_limit()
        if state != self._assessed:
            ids = self.results()
            self._latest = self._assess(ids, self._hyperparameters(ids)) if len(ids) else None
            self._assessed = state
        return self._latest

    def around(self, trial_id: int) -> Estimates:
        """Estimates that cover a trial, even if `current` left it out. There must be a result."""
        latest, ids = self.current(), self.results()
        assert latest is not None
        if latest.runs.sum() == len(ids) or self.row_of(trial_id, latest) is not None:
            return latest
        return self._assess(ids, None, self.ledger.codes[[trial_id]])

    def row_of(self, trial_id: int, assessment: Estimates) -> int | None:
        key, *keys = row_keys(self.ledger.codes[[trial_id, *assessment.ids]])
        return keys.index(key) if key in keys else None

    def results(self) -> Array:
        """Complete trials; with `best_step`, also stopped ones whose points never completed."""
        ledger = self.ledger
        ids = ledger.inside(np.flatnonzero(ledger.states[: ledger.count] == COMPLETE))
        if not ledger.best_step:
            return ids
        stopped = ledger.inside(np.flatnonzero(ledger.states[: ledger.count] == PRUNED))
        has_completed = np.isin(row_keys(ledger.codes[stopped]), row_keys(ledger.codes[ids]))
        return np.union1d(ids, stopped[~has_completed])

    def _fit_limit(self) -> int:
        shift = max(self.ledger.count.bit_length() - _FIT_BITS, 0)
        return self.ledger.count >> shift << shift

    def _hyperparameters(self, ids: Array) -> list[Hyperparameters]:
        """Fit to the trials below a round id, so that a fit can be cached and yet be reproduced."""
        early = ids[ids < self._fit_limit()]
        early = early if len(early) >= _FEWEST_TO_FIT else ids
        if (which := (len(early), int(early.sum()))) != self._fitted:
            self._fits = [each.hyperparameters for each in self._assess(early, None).beliefs]
            self._fitted = which
        return self._fits

    def _assess(
        self, ids: Array, fits: list[Hyperparameters] | None, centres: Array | None = None
    ) -> Estimates:
        ledger = self.ledger
        points = Points.of(ledger.codes[ids])
        if len(points.runs) > _MOST_POINTS:
            ids = ids[np.isin(points.of_run, self._subset(ids, points, centres))]
            points = Points.of(ledger.codes[ids])
        codes, (losses, stderr) = ledger.codes[ids[points.first_run]], self._told(ids)
        beliefs = [
            Belief(self._features, Observations(codes, points, losses[:, k], stderr[:, k]), known)
            for k, known in enumerate(fits or [None] * len(ledger.signs))
        ]
        can_be_best = np.isin(ids, ledger.contenders())
        order = np.lexsort((*losses.T[::-1], ~can_be_best, points.of_run))
        best_runs = order[np.cumsum(points.runs) - points.runs]
        is_feasible = can_be_best[best_runs] & (self._violations(ids, points) == 0)
        told = np.column_stack([points.mean(column) for column in losses.T])
        penalties = self._failed_shares(codes, points.runs)[:, None] * (losses.max(axis=0) - told)
        return Estimates(ids[best_runs], points.runs, beliefs, is_feasible, penalties, told)

    def _told(self, ids: Array) -> tuple[Array, Array]:
        ledger = self.ledger
        losses = (ledger.scores[ids] * ledger.signs).clip(-HUGE, HUGE)
        stderr = ledger.extras["stderr"][ids] if "stderr" in ledger.extras else 0 * losses
        return losses, np.nan_to_num(stderr).clip(0, HUGE)

    def _violations(self, ids: Array, points: Points) -> Array:
        """Each point's violation by its mean constraints, since a single run can be lucky."""
        told = self.ledger.extras.get("constraints", self.ledger.scores[:, :0])[ids]
        means = [points.mean(column) for column in np.nan_to_num(told).clip(-HUGE, HUGE).T]
        return np.array(np.maximum([np.zeros(len(points.runs)), *means], 0).sum(axis=0))

    def _failed_shares(self, codes: Array, runs: Array) -> Array:
        """The share of each point's runs that failed, or 0 unless the search is noisy.

        Under noise, a run that fails has collapsed. Otherwise it was the machine's fault.
        """
        ledger = self.ledger
        if not ledger.noisy:
            return np.zeros(len(runs))
        failed = Counter(
            row_keys(ledger.codes[ledger.inside(np.flatnonzero(ledger.states == FAILED))])
        )
        failures = np.array([failed[key] for key in row_keys(codes)])
        return np.array(failures / (failures + runs))

    def _subset(self, ids: Array, points: Points, centres: Array | None) -> Array:
        """The rows of the points nearest to the leaders, and of some from all over.

        Picking them by their own scores would pick the lucky ones.
        """
        codes = self.ledger.codes[ids[points.first_run]]
        is_anchor = np.zeros(len(codes), dtype=bool)
        is_anchor[np.linspace(0, len(codes) - 1, _SPREAD_OUT).astype(int)] = True
        if centres is None:
            leaders = self._leaders(ids, points)
            centres, is_anchor[leaders] = codes[leaders], True
        encode = self._features.encode if self._features else self.ledger.encoding.encode
        places = encode(codes)
        distances = np.min([np.square(places - each).sum(axis=1) for each in encode(centres)], 0)
        return np.argsort(np.where(is_anchor, -1, distances), kind="stable")[:_MOST_POINTS]

    def _leaders(self, ids: Array, points: Points) -> Array:
        """The rows of the best points by a pessimistic bound, which favours many good runs."""
        ledger = self.ledger
        losses, stderr = self._told(ids)
        pooled = [pool(points, *each) for each in zip(losses.T, stderr.T, strict=True)]
        bounds = np.column_stack([each.means + 2 * np.sqrt(each.variances) for each in pooled])
        is_out = points.total(np.isin(ids, ledger.contenders())) == 0
        is_out |= self._violations(ids, points) > 0
        tiers = np.where(is_out, 2, (bounds > ledger.limits).any(axis=1))  # 0 is the best
        if len(ledger.signs) == 1:
            return np.lexsort((bounds[:, 0], tiers))[:_LEADERS]
        rows = np.flatnonzero(tiers == tiers.min())
        front = rows[non_dominated(bounds[rows])]
        spaced = np.linspace(0, len(front) - 1, _MOST_POINTS // 2).astype(int)
        return np.unique(front[spaced])
