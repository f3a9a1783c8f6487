"""Keeping a search in a file, and resuming it only if it is the same search."""

import base64
import contextlib
import errno
import os
import sys
import warnings
from collections.abc import Callable, Iterator
from dataclasses import asdict
from pathlib import Path
from typing import Any, NoReturn

import filelock
import numpy as np

import asktell

from .._budget.sizing import SamplePlan
from .._budget.timed import TimedSearch
from .._common import clock
from .._dropin.candidates import Candidate
from .._dropin.loop import SearchLoop
from . import fingerprint_v1 as version_1
from .fingerprint import Fingerprint
from .replay import scores_as_before

_KEY = "asktell_sklearn"
VERSION = 3
# These attributes of each candidate are saved.
_STORED = ("trial", "folds", "rows", "is_dropped", "is_own")
# The params of this many first candidates are hashed too. Lists are searched by index, so an edited
# list shows only in the values that the indices stand for.
_DESCRIBED = 100
# The share by which a recomputed score may differ: with the same libraries, and with others.
_ROUNDING, _OTHER_VERSIONS = 1e-7, 0.05
_NO_LOCKS = (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP)


@contextlib.contextmanager
def locked(path: Path) -> Iterator[None]:
    """Hold the checkpoint's lock. The operating system frees it if its holder dies."""
    lock = filelock.FileLock(path.resolve().with_name(f".{path.resolve().name[:100]}.lock"))
    try:
        if path.parent.is_dir():  # otherwise, the first save has the better message
            lock.acquire(timeout=0)
    except filelock.Timeout:
        raise asktell.AskTellValueError(
            f"another search is using the checkpoint {path}. Give each search its own"
        ) from None
    except OSError as error:
        if error.errno not in _NO_LOCKS:
            raise asktell.AskTellValueError(
                f"cannot lock the checkpoint {path}: {error}"
            ) from error
        warnings.warn(f"{path} cannot be locked, so let no other search use it", stacklevel=1)
    try:
        yield
    finally:
        lock.release()


class SearchCheckpoint:
    """One search's file, which is read at once.

    Attributes:
        stratifies_groups: False if the search was begun by a release whose own folds did not.
    """

    def __init__(self, path: Path) -> None:
        self._path, self._start = path, clock.now()
        self._stored = asktell.load(path) if os.path.exists(path) else None
        self._state: dict[str, Any] = {}
        if self._stored is not None:
            self._state = self._stored.metadata.get(_KEY) or self._refuse()
            if self._state["version"] > VERSION:
                raise asktell.AskTellValueError(
                    f"{path} is of a newer release; upgrade asktell to "
                    f"{self._state.get('release', 'the next release')} or later"
                )
            # A search in which no fit worked has nothing to resume, and the cause may be gone.
            if all(fold["fit_error"] for each in _records(self._state) for fold in each["folds"]):
                self._stored = None
        self.stratifies_groups = self._state.get("stratifies_groups", False) or self._stored is None
        self._first: tuple[int, Fingerprint] = 0, Fingerprint([])

    def resume(
        self,
        loop: SearchLoop,
        timed: TimedSearch | None,
        has_own_space: bool,
        identity: Any,
        old_identity: Callable[[], tuple[Any, bool]],
    ) -> None:
        """Continue the stored search in `loop`, and save after each of its batches.

        Args:
            identity: All that the scores depend on.
            old_identity: Returns the identity as version 1 hashed it, and whether that is complete.
        """
        self._loop, self._timed, self._fingerprint = loop, timed, Fingerprint(identity)
        if self._stored is not None:
            self._adopt(self._stored, has_own_space)
            is_old = self._state["version"] == 1
            tolerance = self._check_version_1(*old_identity()) if is_old else self._check()
            if timed:
                timed.adopt(SamplePlan(**self._state["plan"]))
                timed.spent_before = self._state["seconds"]
            if tolerance is not None and not scores_as_before(loop, tolerance):
                self._refuse()
        self.save()
        loop.listeners.append(self.save)

    def _adopt(self, stored: asktell.Optimizer, has_own_space: bool) -> None:
        loop, old, new = self._loop, stored.space, self._loop.optimizer.space
        # A built-in space may have had other ranges when the search began. It keeps those.
        is_alike = not has_own_space and (list(old), old.require) == (list(new), new.require)
        if type(stored) is not type(loop.optimizer) or not (old == new or is_alike):
            self._refuse()
        loop.optimizer = stored
        for record in _records(self._state):
            candidate = Candidate(**record, params={})
            if candidate.is_own:
                candidate.params = self._timed.own.params if self._timed else self._refuse()
            else:
                candidate.params = loop.validation.completed(loop.params_of(record["trial"]))
            candidate.predictions = _unpacked(candidate.predictions)
            loop.record(candidate)

    def _check(self) -> float | None:
        """Refuse another search's file. Returns a replay's tolerance, or None if none is needed."""
        state, ours = self._state, [self._fingerprint, self._describe_first()]
        stored = [state["fingerprint"], state["first"]]
        if state["version"] == 2:  # it also hashed code, in other parts
            stored = [parts["settings"] for parts in stored]
        if stored != [each.digest for each in ours]:
            self._refuse()
        if all(each.is_complete for each in ours):
            return None
        is_same = state.get("libraries") == _libraries()
        return _ROUNDING if is_same else _OTHER_VERSIONS

    def _check_version_1(self, identity: Any, is_complete: bool) -> float | None:
        stored = [self._state["fingerprint"], self._state["first"]]
        if self._timed or stored != list(map(version_1.fingerprint, [identity, self._points()])):
            self._refuse()
        # Version 1 stopped boosters early in another way, so with rounds only a gross change shows.
        has_rounds = any(candidate.mean("rounds") for candidate in self._loop.candidates)
        return None if is_complete else 1.0 if has_rounds else _OTHER_VERSIONS

    def _refuse(self) -> NoReturn:
        raise asktell.AskTellValueError(
            f"the checkpoint {self._path} is of a search with other data, folds, scoring, "
            "estimator, algorithm, space or kind of budget; use another path, and a seeded cv"
        )

    def _points(self) -> list[dict[str, Any]]:
        trials = (candidate.trial for candidate in self._loop.candidates[:_DESCRIBED])
        return [self._loop.params_of(trial) for trial in trials if trial is not None]

    def _describe_first(self) -> Fingerprint:
        if (count := min(len(self._loop.candidates), _DESCRIBED)) != self._first[0]:
            self._first = count, Fingerprint(self._points())
        return self._first[1]

    def save(self, _: Any = None) -> None:
        loop, timed = self._loop, self._timed
        loop.optimizer.metadata[_KEY] = {
            "version": VERSION,
            "release": asktell.__version__,
            "libraries": _libraries(),
            "fingerprint": self._fingerprint.digest,
            "first": self._describe_first().digest,
            "stratifies_groups": self.stratifies_groups,
            "candidates": [
                {key: getattr(each, key) for key in _STORED}
                | {"predictions": _packed(each.predictions)}
                for each in loop.candidates
            ],
            "plan": asdict(timed.plan) if timed and timed.plan else None,
            "seconds": clock.now() - self._start + (timed.spent_before if timed else 0),
        }
        loop.optimizer.save(self._path)


def _libraries() -> dict[str, Any]:
    """The versions of the loaded libraries whose upgrade may change a score."""
    names = ("numpy", "scipy", "sklearn", "xgboost", "lightgbm")
    return {name: sys.modules[name].__version__ for name in names if name in sys.modules}


def _records(state: dict[str, Any]) -> list[dict[str, Any]]:
    if state["version"] == 1:
        return [{"trial": at, "folds": folds} for at, folds in enumerate(state["results"])]
    return list(state["candidates"])


def _packed(array: Any) -> Any:
    if array is None:
        return None
    kind = "f4" if array.dtype == np.float32 else "f8"
    return {"shape": list(array.shape), kind: base64.b64encode(array.astype(f"<{kind}")).decode()}


def _unpacked(packed: Any) -> Any:
    if packed is None:
        return None
    kind = "f4" if "f4" in packed else "f8"
    return np.frombuffer(base64.b64decode(packed[kind]), f"<{kind}").reshape(packed["shape"])
