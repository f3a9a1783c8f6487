"""The hash by which version 1 of a checkpoint knew its search. It must never change."""

import hashlib
import inspect
from collections.abc import Iterator
from typing import Any

import numpy as np

_INCIDENTAL = ("n_jobs", "verbose", "verbosity")


def fingerprint(value: Any) -> str:
    digest = hashlib.sha256()
    for part in _parts(value):
        digest.update(part if isinstance(part, bytes) else f"{part!r},".encode())
    return digest.hexdigest()


def _parts(value: Any) -> Iterator[Any]:
    value = value.item() if isinstance(value, np.generic) else value
    if value is None or isinstance(value, str | int | float):
        yield value
    elif isinstance(value, dict):
        yield from _parts([(str(key), value[key]) for key in sorted(value, key=str)])
    elif isinstance(value, list | tuple):
        yield len(value)
        for item in value:
            yield from _parts(item)
    elif hasattr(value, "__name__"):  # a function or a class
        yield str(value.__name__)
    elif hasattr(value, "get_params"):
        yield from _parts([type(value), _changed_params(value)])
    elif hasattr(value, "tocsr"):
        matrix = value.tocsr()
        yield from _parts([matrix.data, matrix.indices, matrix.indptr])
    elif hasattr(value, "__array__"):
        array = np.asarray(value)
        yield array.shape
        yield array.astype("<f8").tobytes() if array.dtype.kind in "biuf" else array.tolist()
    else:  # a scorer, most often
        known = {
            key: getattr(value, key, None)
            for key in ("_score_func", "_kwargs", "_scoring", "_kappa")
        }
        yield from _parts([type(value), known])


def _changed_params(estimator: Any) -> dict[str, Any]:
    """The parameters that are not at their defaults, since a later version may have more."""
    declared = inspect.signature(type(estimator)).parameters
    return {
        name: value
        for name, value in estimator.get_params(deep=False).items()
        if name not in _INCIDENTAL
        and fingerprint(value) != fingerprint(declared[name].default if name in declared else None)
    }
