"""`cv_results_` in scikit-learn's layout, also for candidates that did not run every fold."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.stats import rankdata

from .._common.scoring import members
from .candidates import Candidate
from .folds import Fold
from .loop import SearchLoop
from .race import Race


def metric_names(loop: SearchLoop) -> Any:
    """A dict whose keys are the metrics' names, or None if the scorer gives a single number."""
    if isinstance(scorers := members(loop.validation.scorer), dict):
        return scorers
    scores = (fold["test_scores"] for fold in loop.all_folds)
    return next((each for each in scores if isinstance(each, dict)), None)


class CVResults:
    """Builds `cv_results_`. `layout` is scikit-learn's own function that formats the folds."""

    def __init__(self, loop: SearchLoop, folds: int, layout: Callable[..., dict[str, Any]]) -> None:
        self._loop, self._folds, self._layout = loop, folds, layout
        self._names = metric_names(loop)
        self._raced = (loop.metric or next(iter(self._names))) if self._names else "score"
        self._kinds = ["test", "train"] if loop.validation.train_scores else ["test"]

    def table(self, params: list[dict[str, Any]]) -> dict[str, Any]:
        candidates, names = self._loop.candidates, list(self._names or ["score"])
        scores = {(kind, name): self._scores(kind, name) for kind in self._kinds for name in names}
        rows = []
        for row, candidate in enumerate(candidates):
            times = {key: candidate.mean(key) for key in ("fit_time", "score_time")}
            for index in range(self._folds):
                fold = candidate.folds[index] if index < len(candidate.folds) else times
                rows.append({key: fold[key] for key in times})
                for kind in self._kinds:
                    by_name = {name: scores[kind, name][row, index] for name in names}
                    rows[-1][f"{kind}_scores"] = by_name if self._names else by_name["score"]
        table = self._layout(params, self._folds, rows)
        if self._loop.races or self._loop.rows:
            self._mark_unfinished(table, names)
        return table

    def _score(self, fold: Fold, kind: str, name: str) -> float:
        found = fold[f"{kind}_scores"]
        found = (found or {}).get(name) if self._names else found
        return float(self._loop.validation.error_score if found is None else found)

    def _scores(self, kind: str, name: str) -> Any:
        """The scores by candidate and fold. A fold that was not run gets its likely score."""
        loop = self._loop
        run = [np.array([self._score(f, kind, name) for f in c.folds]) for c in loop.candidates]
        table = np.array([np.r_[s, np.full(self._folds - len(s), s.mean())] for s in run])
        # The leaders show how hard each fold is, but only in the metric that they lead by.
        if (kind, name) != ("test", self._raced):
            return table
        for size in {candidate.rows for candidate in loop.candidates}:
            peers = [row for row, each in enumerate(loop.candidates) if each.rows == size]
            sound = [row for row in peers if self._is_sound(row)]
            race = Race([run[row] for row in sound], self._folds)
            for row in sound:
                if unrun := self._folds - len(run[row]):
                    total = race.estimate(run[row]) * self._folds
                    table[row, -unrun:] = (total - run[row].sum()) / unrun
        return table

    def _is_sound(self, row: int) -> bool:
        return bool(np.isfinite(self._loop.scores[row]).all())

    def _mark_unfinished(self, table: dict[str, Any], names: list[str]) -> None:
        candidates: list[Candidate] = self._loop.candidates
        run = np.array([len(candidate.folds) for candidate in candidates])
        table["dropped"] = np.array([candidate.is_dropped for candidate in candidates])
        table["n_splits"] = run
        if self._loop.rows:
            table["n_rows"] = np.array([round(each.mean("rows")) for each in candidates])
        for name in names:
            for kind in self._kinds:
                splits = [table[f"split{index}_{kind}_{name}"] for index in range(self._folds)]
                by_row = zip(np.transpose(splits), run, strict=True)
                table[f"std_{kind}_{name}"] = np.array([row[:n].std() for row, n in by_row])
                for index, scores in enumerate(splits):
                    scores[run <= index] = np.nan
            means = table[f"mean_test_{name}"]
            keys = [
                (
                    each.is_own and each is self._loop.leader and name == self._raced,
                    self._is_sound(row) and not np.isnan(mean),
                    not each.is_dropped,
                    each.rows or 0,
                )
                for row, (each, mean) in enumerate(zip(candidates, means, strict=True))
            ]
            tiers = np.array(list(map(sorted(set(keys)).index, keys)))
            order = tiers * len(keys) + rankdata(np.nan_to_num(means, nan=-np.inf), "min")
            table[f"rank_test_{name}"] = rankdata(-order, "min").astype(np.int32)
