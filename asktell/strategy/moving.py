"""`with_space`: one search's trials, carried into the empty ledger of another."""

import copy
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ..errors import AskTellError, AskTellTypeError, AskTellValueError, warn
from ..space.codes import code_of, level_count
from ..space.parameters import Choice
from ..space.placing import moved_positions, place_of
from ..space.space import Space
from ..space.terms import as_number
from ..support import checks
from ..support.arrays import Array
from ..trials.ledger import Ledger, SpaceChange
from ..trials.related import Study, kept_rows, study_of
from ..trials.trial import CANCELLED, COMPLETE, FAILED, PENDING, PRUNED
from ..view import LedgerView
from .dispatch import Dispatcher

Params = dict[str, Any]
Translation = Callable[[int | None, Params], Mapping[str, Any]]
# If any of this many best trials is now outside the space, its nearest point runs next.
_RERUNS = 3
# Each rerun needs this many trials: in a search that has barely begun, old points are no better
# than new ones.
_RESULTS_PER_RERUN = 5


class MissingFill(AskTellValueError):
    def __init__(self, name: str) -> None:
        super().__init__(name)
        self.name = name
        self.problem = f"{name!r} is new, so say which value the trials so far had for it"

    def __str__(self) -> str:
        return f"{self.problem}, as in fill={{{self.name!r}: ...}}"


def checked_fill(fill: Any, ledger: Ledger, new: Space) -> Params:
    old = ledger.space
    if not isinstance(fill, Mapping):
        raise AskTellTypeError(f"fill must map new parameters to values, not {fill!r:.80}")
    for name, value in fill.items():
        if name not in new:
            raise AskTellValueError(f"fill has {name!r}, which is not in the new space {list(new)}")
        # A script that is run again after a crash gives the same fill again.
        is_repeated = name in ledger.change.fill and ledger.change.fill[name] == value
        if name in old and not old[name].when and not is_repeated:
            raise AskTellValueError(f"fill has {name!r}, but every trial has its own value of that")
        if not isinstance(new[name], Choice) and np.isnan(as_number(checks.plain(value))):
            raise AskTellTypeError(f"the fill of {name!r} must be a number, not {value!r:.80}")
        try:
            code_of(name, new[name], value)
        except AskTellError as error:
            warn(
                f"with this fill, the trials so far are outside the space, so none is best: {error}"
            )
    return {name: checks.plain(value) for name, value in fill.items()}


def carry_trials(old: Ledger, new: Ledger, fill: Params, translate: Translation | None) -> None:
    """Copy the trials with their ids. One outside the new space gets its nearest point as codes."""
    dropped, switched_off = _dropped_constants(old, new.space), set[str]()
    for trial_id in range(old.count):
        own = {
            name: value
            for name, value in old.params_of(trial_id).items()
            if name not in dropped or dropped[name] != value
        }
        params = fill | dict(translate(trial_id, own) if translate else own)
        codes, is_inside, lacks = place_of(params, new.encoding)
        if is_inside and not translate:
            switched_off.update(n for n in own if np.isnan(codes[new.encoding.columns[n]]))
        is_new = [name for name in lacks if name not in old.space]
        if is_new and not translate and old.states[trial_id] != CANCELLED:
            raise MissingFill(is_new[0])
        new.append(codes[None], added=bool(old.added[trial_id]))
        if not is_inside or (new.region and not new.region.allows(codes[None])[0]):
            new.outside[trial_id] = params
    if switched_off:
        warn(
            f"some trials had values for {sorted(switched_off)}, which are now inactive for them. "
            "Those values are taken to have had no effect, and are dropped"
        )
    new.note_seen()
    new.curves.update(copy.deepcopy(dict(old.curves)))
    for trial_id in np.flatnonzero(old.states[: old.count] != PENDING).tolist():
        if old.states[trial_id] == CANCELLED:
            new.cancel(trial_id)
        else:
            new.finish(trial_id, old.verdict_of(trial_id))
    for trial_id, move in old.moves.items():
        asked = place_of(fill | old.encoding.params_of(move.asked), new.encoding)
        if asked.is_inside and trial_id not in new.outside and not translate:
            new.note_move(trial_id, move._replace(asked=asked.codes))
    new.change = SpaceChange(old.change.times + 1, old.count, old.change.fill | fill)
    _carry_studies(old, new)


def _dropped_constants(old: Ledger, space: Space) -> Params:
    """The constants that leave the space. They have presumably moved into the objective."""
    return {
        name: parameter.options[0] if isinstance(parameter, Choice) else parameter.low
        for name, parameter in old.space.items()
        if name not in space and level_count(parameter) == 1
    }


def _carry_studies(old: Ledger, new: Ledger) -> None:
    """The trials that are now outside guide the search by their ranks, as a table's rows do."""
    for points, ranks in old.related:
        new.related.append(
            Study.within_reach(moved_positions(points, old.encoding, new.encoding), ranks)
        )
    ids, standings = _ranked_results(old)
    if not any(each in new.outside and each not in old.outside for each in ids.tolist()):
        return
    codes = new.codes[ids].copy()
    for row, trial_id in enumerate(ids.tolist()):
        for name, value in new.outside.get(trial_id, {}).items():
            if (column := new.encoding.columns.get(name)) is not None:
                codes[row, column] = _true_code(new.space[name], value, codes[row, column])
    if new.encoding.dim and (study := study_of(new.encoding, codes, standings)):
        new.related.append(study)


def _true_code(parameter: Any, value: Any, nearest: float) -> float:
    """The code of a value that may be outside the space: any number, or NaN for a lost option."""
    if np.isnan(nearest) or not isinstance(parameter, Choice):
        return nearest if np.isnan(nearest) else as_number(value)
    return nearest if parameter.ordered or parameter.options[int(nearest)] == value else np.nan


def _ranked_results(ledger: Ledger) -> tuple[Array, Array]:
    """Ids and standings, best first."""
    view = LedgerView(ledger)
    standings = view.standings(ids := view.ids_in(COMPLETE, FAILED, PRUNED))
    rows = kept_rows(standings) if len(ids) else ids
    return ids[rows], standings[rows]


def carry_queue(old: Dispatcher, new: Dispatcher, translate: Translation | None) -> None:
    """Carry over pending and enqueued trials, and enqueue points near leaders now outside."""
    before, ledger = old.ledger, new.ledger
    new.adopt_pending(list(old.pending))
    for codes in old.enqueued:
        known = ~np.isnan(codes)
        params = before.encoding.params_of(np.where(known, codes, before.encoding.lowest_codes))
        wanted = {name: params[name] for name in np.compress(known, before.encoding.names).tolist()}
        try:
            new.enqueue(
                ledger.codes_of(translate(None, wanted) if translate else wanted, partial=True)
            )
        except AskTellError as error:
            warn(f"an enqueued point is dropped, since the new space does not have it: {error}")
    ids = _ranked_results(before)[0]
    ids = ids[np.isin(ids, before.contenders())]
    leaders = ids[:_RERUNS][: max(1, before.count // _RESULTS_PER_RERUN)].tolist()
    for codes in (ledger.codes[each] for each in leaders if each in ledger.outside):
        is_queued = any(np.array_equal(codes, each, equal_nan=True) for each in new.enqueued)
        if ledger.seen.are_new(codes[None])[0] and not is_queued:
            new.enqueue(codes.copy())
