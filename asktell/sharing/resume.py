"""Joining the optimizer that a script has set up with the checkpoint that it resumes.

Whatever the caller has set is kept, or else the difference is named.
"""

import contextlib
import logging
from collections.abc import Set
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import AskTellError, AskTellValueError, warn
from ..optimizer import Optimizer, engine_of, rebuild, strategy_of
from ..space import Space
from ..space.placing import covers
from ..state.codec import pack
from ..state.envelope import pack_space
from ..support.arrays import Array
from ..trials.ledger import Ledger, SpaceChange, Verdict
from ..trials.novelty import row_keys
from ..trials.trial import CANCELLED, PENDING

logger = logging.getLogger("asktell")
# These only say when to stop, so a run can go on with other values.
LIMITS = ("budget", "cost_budget", "target", "min_gain")


def check_same_search(given: Optimizer, stored: Optimizer, path: Path) -> None:
    """Refuse a file that holds another search than a running job's. Its space may have moved on."""
    check_same_kind(given, stored, path)
    if _change_of(stored).times <= _change_of(given).times and not _same_space(given, stored):
        raise _other_space(given, stored, path)


def in_space_of(given: Optimizer, stored: Optimizer, path: Path, is_busy: bool) -> Optimizer:
    """The stored search, or a copy that has moved to the space of `given`."""
    check_same_kind(given, stored, path)
    if _same_space(given, stored):
        return stored
    if _change_of(given).times > _change_of(stored).times:  # the caller has used `with_space`
        fill = _change_of(given).fill
        new = [name for name in given.space if name not in stored.space or stored.space[name].when]
        return stored.with_space(given.space, fill={n: fill[n] for n in new if n in fill})
    old, new_space = stored.space, given.space
    is_alike = [name for name in new_space if name in old] == list(old)
    is_alike &= old.require == new_space.require
    # A job that starts late with an old script must not narrow the search of the others.
    if is_alike and (not is_busy or all(covers(new_space[n], old[n]) for n in old)):
        with contextlib.suppress(AskTellError):
            moved = stored.with_space(new_space)
            if _all_trials_fit(stored, moved):
                logger.info("%s goes on in the new space", path)
                return moved
    raise _other_space(given, stored, path)


def _all_trials_fit(stored: Optimizer, moved: Optimizer) -> bool:
    before, after = (engine_of(each).ledger for each in (stored, moved))
    ids = before.inside(np.flatnonzero(before.states[: before.count] != CANCELLED)).tolist()
    return not any(
        each in after.outside or before.params_of(each).keys() != after.params_of(each).keys()
        for each in ids
    )


def _change_of(optimizer: Optimizer) -> SpaceChange:
    return engine_of(optimizer).ledger.change


def _same_space(given: Optimizer, stored: Optimizer) -> bool:
    return given.space is stored.space or pack_space(given.space) == pack_space(stored.space)


def check_same_kind(given: Optimizer, stored: Optimizer, path: Path) -> None:
    if type(given) is not type(stored):
        difference = f"algorithm: {type(stored).__name__}, not {type(given).__name__}"
    elif given.direction != stored.direction:
        difference = f"direction: {stored.direction!r}, not {given.direction!r}"
    else:
        return
    raise AskTellValueError(
        f"the checkpoint {path} has another {difference}. Use another path; to learn from this "
        "one, list it in `related`"
    )


def _other_space(given: Optimizer, stored: Optimizer, path: Path) -> AskTellValueError:
    return AskTellValueError(
        f"the checkpoint {path} has another space: {_difference_between(stored.space, given.space)}"
        ". To go on in yours, move the search there with `with_space`, or with `asktell change` "
        "for a space file. For a new search, use another path"
    )


def _difference_between(stored: Space, given: Space) -> str:
    found = [f"it lacks {name!r}" for name in given if name not in stored]
    for name, parameter in stored.items():
        if name not in given:
            found.append(f"it also has {name!r}")
        elif parameter != given[name]:
            found.append(f"its {name!r} is {parameter!r:.200}, not {given[name]!r:.200}")
    if stored.require != given.require:
        found.append(f"it requires {list(stored.require)}, not {list(given.require)}")
    if not found and list(stored) != list(given):
        found.append(f"its parameters are in the order {list(stored)}")
    return "; ".join(found[:5]) or "its conditions or meanings are written differently"


def joined(
    given: Optimizer,
    stored: Optimizer,
    path: Path,
    *,
    is_busy: bool,
    is_bare: bool = False,
    limits: dict[str, Any] | None = None,
) -> Optimizer:
    """The run to go on with. It may be either of the two, and `stored` may be changed.

    Args:
        is_busy: Whether other jobs are running trials of `stored`.
        is_bare: The caller gave only a space, so the settings of `given` are not theirs.
        limits: Limits that override those of `given`.
    """
    ours, theirs = engine_of(given).ledger, engine_of(stored).ledger
    missing = _results_missing(ours, theirs)
    # The same script with more `add` calls has not gone on: it is starting again.
    may_be_ahead = theirs.count > theirs.pending or not ours.added[missing].all()
    if len(missing) and may_be_ahead and not is_busy and not len(_results_missing(theirs, ours)):
        given.metadata.update(stored.metadata | given.metadata)
        return given  # it has gone on without the file
    additions = _additions(ours, theirs, missing, path)
    # A limit that the caller leaves out stays, since other jobs may count on it.
    set_by_caller = {n: v for n, v in _limits_of(given).items() if v is not None and not is_bare}
    limits = set_by_caller | (limits or {})
    if not is_bare:
        _warn_of_differences(given, stored, path, limits.keys())
    if ours.spent > ours.pending:  # it has results of this very run, so it is no other problem
        stored.metadata.update(given.metadata)
    _warn_of_other_metadata(given, stored, path)
    dispatcher = engine_of(stored).dispatcher
    for trial_id in additions:
        dispatcher.finish(dispatcher.admit(ours.codes[trial_id]), _verdict_of(given, trial_id))
    for codes in _not_yet_enqueued(given, stored):
        dispatcher.enqueue(codes)
    stored.metadata.update(given.metadata | stored.metadata)
    return _with_limits(stored, limits)


def _results_missing(part: Ledger, whole: Ledger) -> Array:
    """The finished trials of `part` that `whole` does not have under the same id."""
    ids = np.flatnonzero(part.states[: part.count] != PENDING)
    is_there = ids < whole.count
    for name in ("codes", "scores", "states"):
        ours, theirs = (getattr(each, name)[ids[is_there]] for each in (part, whole))
        equal = (ours == theirs) | (np.isnan(ours) & np.isnan(theirs))
        is_there[is_there] = equal if equal.ndim == 1 else equal.all(axis=1)
    missing: Array = ids[~is_there]
    return missing


def _additions(ours: Ledger, theirs: Ledger, missing: Array, path: Path) -> list[int]:
    """Of the missing results, those that the caller added and the file has nowhere."""
    if not ours.added[missing].all():
        raise AskTellValueError(
            f"the checkpoint {path} and this optimizer each hold results that the other lacks; "
            "use another path"
        )
    known: dict[int, list[Array]] = {}
    added = np.flatnonzero(theirs.added[: theirs.count])
    for key, scores in zip(row_keys(theirs.codes[added]), theirs.scores[added], strict=True):
        known.setdefault(key, []).append(scores)
    additions = []
    for trial_id, key in zip(missing.tolist(), row_keys(ours.codes[missing]), strict=True):
        scores = ours.scores[trial_id]
        if key not in known:
            additions.append(trial_id)
        elif not any(np.array_equal(scores, other, equal_nan=True) for other in known[key]):
            raise AskTellValueError(
                f"the checkpoint {path} and this optimizer each hold results that the other "
                f"lacks: {ours.encoding.params_of(ours.codes[trial_id])} was added with the score "
                f"{known[key][0].squeeze()}, not {scores.squeeze()}; use another path"
            )
    return additions


def _verdict_of(optimizer: Optimizer, trial_id: int) -> Verdict:
    dispatcher = engine_of(optimizer).dispatcher
    residuals, curve = dispatcher.residuals.get(trial_id), dispatcher.ledger.curves.get(trial_id)
    return dispatcher.ledger.verdict_of(trial_id)._replace(residuals=residuals, curve=curve)


def _not_yet_enqueued(given: Optimizer, stored: Optimizer) -> list[Array]:
    """A script that starts again enqueues the same points again. Each is to run only once."""
    wanted, dispatcher = engine_of(given).dispatcher.enqueued, engine_of(stored).dispatcher
    if not wanted:
        return []
    ledger = dispatcher.ledger
    asked = ledger.codes[: ledger.count].copy()
    for trial_id, move in ledger.moves.items():
        asked[trial_id] = move.asked
    is_news = ~ledger.added[: ledger.count]
    is_news[: len(given.trials)] &= engine_of(given).ledger.spent == 0
    known, new = np.vstack([asked[is_news], *dispatcher.enqueued]), []
    for codes in wanted:
        matches = np.flatnonzero(((known == codes) | np.isnan(codes)).all(axis=1))
        known = np.delete(known, matches[:1], axis=0)
        if not len(matches):
            new.append(codes)
    return new


def _warn_of_differences(given: Optimizer, stored: Optimizer, path: Path, taken: Set[str]) -> None:
    ours, theirs = (vars(strategy_of(each).settings) for each in (given, stored))
    differences = [
        f"{name} ({theirs[name]!r:.40}, not {ours[name]!r:.40})" if name != "targets" else name
        for name in ours
        if name not in {*taken, "budget"} and pack(ours[name]) != pack(theirs[name])
    ]
    our_ledger, their_ledger = (engine_of(each).ledger for each in (given, stored))
    studies = [pack(list(study)) for study in their_ledger.related]
    if any(pack(list(study)) not in studies for study in our_ledger.related):
        differences.append("related")
    if differences:
        warn(f"{path}: resuming with the checkpoint's values of {', '.join(differences)}")
    if lost := [trial.id for trial in given.pending if not _has(stored, trial.id, trial.params)]:
        warn(f"{path} does not have this optimizer's pending trials {lost}, so they are dropped")


def _has(optimizer: Optimizer, trial_id: int, params: dict[str, Any]) -> bool:
    return trial_id < len(optimizer.trials) and optimizer.trials[trial_id].params == params


def _warn_of_other_metadata(given: Optimizer, stored: Optimizer, path: Path) -> None:
    differences = [
        f"{key!r} ({stored.metadata[key]!r:.200}, not {value!r:.200})"
        for key, value in given.metadata.items()
        if key in stored.metadata and pack(value) != pack(stored.metadata[key])
    ]
    if differences:
        warn(
            f"{path}: the earlier trials ran with other metadata {', '.join(differences)}, and "
            "will be compared with the new ones. If this is another problem, use another path"
        )


def _limits_of(optimizer: Optimizer) -> dict[str, Any]:
    return {name: getattr(strategy_of(optimizer).settings, name) for name in LIMITS}


def _with_limits(optimizer: Optimizer, limits: dict[str, Any]) -> Optimizer:
    """The optimizer itself if it has these limits already, and otherwise a copy that has them."""
    if limits.items() <= _limits_of(optimizer).items():
        return optimizer
    version, algorithm, space, settings, run = optimizer.__reduce__()[1]
    changed = rebuild(version, algorithm, space, settings | limits, run)
    strategy_of(changed).replan(strategy_of(optimizer))
    return changed
