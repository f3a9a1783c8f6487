"""The folds of a search under a time budget, and samples of their rows."""

from typing import Any

import numpy as np
from scipy.sparse import csc_array
from sklearn.base import is_classifier
from sklearn.model_selection import GroupKFold, RepeatedKFold, RepeatedStratifiedKFold
from sklearn.utils import get_tags
from sklearn.utils.multiclass import type_of_target

import asktell

from .._common.rows import Rows
from .._dropin.folds import Split

_FOLDS, _REPEATS = 5, 3
# The folds need this many test rows in all. More would hardly change a comparison.
ENOUGH_TEST_ROWS = 20_000
# Before sorting, a sample keeps about this many spare rows of each class.
_SURPLUS = 50
# A sampled fold keeps at least this many of its test rows.
_FEWEST_TEST_ROWS = 1000


def _classes(estimator: Any, y: Any) -> Any:
    """Each row's class as a number; None if the task has no classes."""
    if y is None or not is_classifier(estimator):
        return None
    if type_of_target(y, input_name="y") not in ("binary", "multiclass"):
        return None
    return np.unique(np.ravel(y), return_inverse=True)[1]


def own_splits(
    estimator: Any, rows: Rows, groups: Any, seed: int, stratifies_groups: bool = True
) -> list[Split]:
    """Shuffled folds, repeated on small data. A search uses as many of the first as it affords."""
    groups = rows.queries(estimator) if groups is None else groups
    classes, folds, kind = _classes(estimator, rows.y), min(_FOLDS, len(rows)), RepeatedKFold
    if groups is not None and classes is not None and stratifies_groups:
        return _stratified_groups(classes, np.unique(groups, return_inverse=True)[1].ravel(), seed)
    if groups is not None:
        splitter = GroupKFold(min(_FOLDS, len(np.unique(groups))), shuffle=True, random_state=seed)
        return list(splitter.split(rows.X, groups=groups))
    if classes is not None:  # most scorers need every class in every fold
        folds, kind = int(np.clip(np.bincount(classes).min(), 2, _FOLDS)), RepeatedStratifiedKFold
    repeats = min(_REPEATS, -(-ENOUGH_TEST_ROWS // len(rows)))
    splitter = kind(n_splits=max(folds, 2), n_repeats=repeats, random_state=seed)
    return list(splitter.split(np.empty((len(rows), 0)), classes))


def _stratified_groups(classes: Any, groups: Any, seed: int) -> list[Split]:
    """Folds like `StratifiedGroupKFold`'s, which would take seconds for 10,000 groups.

    Class by class, from the one that the fewest groups have, its groups go to the folds that have
    the least of it so far. If a class is in too few groups for all folds, there are fewer folds.
    """
    counts = csc_array((np.ones(len(groups)), (groups, classes)))  # by group and class
    holders = np.diff(counts.indptr)
    count, fold_of = int(np.clip(holders.min(), 2, _FOLDS)), np.full(counts.shape[0], -1)
    shuffled = np.random.default_rng(seed).permutation(len(fold_of))
    for label in np.argsort(holders, kind="stable"):
        sizes = counts[:, [label]].toarray().ravel()
        # The fraction breaks ties in favour of the fold with the fewest groups.
        loads = np.bincount(fold_of + 1, sizes + 0.1 / len(groups), count + 1)[1:].tolist()
        free = shuffled[(fold_of[shuffled] < 0) & (sizes[shuffled] > 0)]
        for group in free[np.argsort(-sizes[free], kind="stable")].tolist():
            fold_of[group] = fold = loads.index(min(loads))
            loads[fold] += sizes[group]
    fold_of = fold_of[groups]
    if len(np.unique(fold_of)) < 2:
        raise asktell.AskTellValueError("groups must have at least two values, for two folds")
    return [
        (np.flatnonzero(fold_of != k), np.flatnonzero(fold_of == k)) for k in np.unique(fold_of)
    ]


class Sampler:
    """Draws nested samples of rows, each of which has the classes in their true shares."""

    def __init__(self, estimator: Any, rows: Rows, seed: int) -> None:
        self.is_possible = not get_tags(estimator).input_tags.pairwise
        self._classes, rng = _classes(estimator, rows.y), np.random.default_rng(seed)
        self._turns = rng.random(len(rows))
        queries = rows.queries(estimator)
        self._has_queries = queries is not None
        if self._has_queries:  # the rows of a query are taken together
            self._turns = self._turns[np.unique(queries, return_inverse=True)[1]]

    def take(self, indices: Any, size: int) -> Any:
        indices = np.asarray(indices)
        indices = np.flatnonzero(indices) if indices.dtype == bool else indices
        if size >= len(indices):
            return indices
        classes = np.zeros(len(indices), int) if self._classes is None else self._classes[indices]
        counts = np.bincount(classes)
        if not self._has_queries:  # rows whose turn is sure to come too late need no sorting
            is_early = self._turns[indices] < 2 * size / len(indices) + _SURPLUS / counts[classes]
            indices, classes = indices[is_early], classes[is_early]
        order = np.argsort(self._turns[indices], kind="stable")
        classes, places = classes[order], np.empty(len(order))
        for label in np.flatnonzero(counts):
            members = np.flatnonzero(classes == label)
            # The first two of each class come before all others.
            places[members] = np.maximum(np.arange(len(members)) - 1, 0) / counts[label]
        order, size = order[np.argsort(places, kind="stable")], max(size, (places == 0).sum())
        return indices[np.sort(order[:size])]

    def split(self, split: Split, size: int) -> Split:
        train, test = split
        if size >= len(train):
            return split
        return self.take(train, size), self.take(test, max(size // 2, _FEWEST_TEST_ROWS))
