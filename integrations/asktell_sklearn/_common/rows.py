"""Some rows of a data set, with everything that was given for each row or query."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .libraries import final_step, library_of
from .sklearn_private import check_method_params, num_samples, safe_split


@dataclass
class Rows:
    X: Any
    y: Any
    params: dict[str, Any]

    def __len__(self) -> int:
        return int(num_samples(self.X))

    @property
    def args(self) -> tuple[Any, ...]:
        return (self.X,) if self.y is None else (self.X, self.y)

    @property
    def width(self) -> float:
        """The number of entries in a row; for sparse data, the mean number that are stored."""
        if hasattr(self.X, "nnz"):
            return float(self.X.nnz / self.X.shape[0])
        shape = self.X.shape if hasattr(self.X, "shape") else np.shape(self.X[:1])
        return float(shape[1]) if len(shape) > 1 else 100.0  # texts, for a vectorizer

    @property
    def has_eval_set(self) -> bool:
        """Whether the user gave rows of their own for a booster to watch."""
        given = {_last_part(name) for name, value in self.params.items() if value is not None}
        return bool(given & {"eval_set", "eval_X"})

    def queries(self, estimator: Any) -> Any:
        """For a ranking booster, the query of each row; otherwise None."""
        if library_of(final_step(estimator)[1]) is None:
            return None
        for name, value in self.params.items():
            if value is not None and _last_part(name) == "qid":
                return np.asarray(value)
            if value is not None and _last_part(name) == "group" and np.sum(value) == len(self):
                return np.repeat(np.arange(len(value)), np.asarray(value, dtype=int))
        is_ranker = "Ranker" in type(final_step(estimator)[1]).__name__
        has_column = "qid" in getattr(self.X, "columns", ())
        return np.asarray(self.X["qid"]) if is_ranker and has_column else None

    def take(self, estimator: Any, indices: Any, trained_on: Any = None) -> "Rows":
        """The rows at `indices`. If X is a kernel between rows, `trained_on` picks its columns."""
        X, y = safe_split(estimator, self.X, self.y, indices, trained_on)
        params = check_method_params(self.X, self.params, indices=indices)
        if self.params and (queries := self.queries(estimator)) is not None:
            params |= self._for_each_query(queries, indices)
        return Rows(X, y, params)

    def _for_each_query(self, queries: Any, indices: Any) -> dict[str, Any]:
        numbers = np.cumsum(np.r_[False, queries[1:] != queries[:-1]])
        taken = numbers[indices]
        starts = np.flatnonzero(np.r_[True, taken[1:] != taken[:-1]])
        params = {}
        for name, value in self.params.items():
            if np.ndim(value) == 1 and len(value) == numbers[-1] + 1:
                if _last_part(name) == "group":
                    params[name] = np.diff(np.r_[starts, len(taken)])
                elif _last_part(name) == "sample_weight":  # XGBoost weighs queries, not rows
                    params[name] = np.asarray(value)[taken[starts]]
        return params


def _last_part(name: str) -> str:
    return name.rpartition("__")[2]
