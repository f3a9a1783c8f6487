"""The ledger in the user's terms: as `Trial` objects, and as a table."""

import math
import zlib
from collections.abc import Iterable, Sequence
from typing import Any, overload

import numpy as np

from ..space import Choice
from ..space.parameters import identity
from ..support.arrays import Array
from .ledger import Ledger
from .trial import COMPLETE, PENDING, PRUNED, STATES, Trial

_MOST_SHOWN = 20  # trials in a repr, so that a notebook is not flooded


def build_trial(ledger: Ledger, trial_id: int, *, as_pending: bool = False) -> Trial:
    row = ledger.codes[trial_id]
    trial = Trial(trial_id, ledger.params_of(trial_id), _checksum=zlib.crc32(row.tobytes()))
    trial.is_outside = trial_id in ledger.outside
    if ledger.max_steps is not None:
        trial.max_steps = ledger.declared_length(ledger.row_of(trial_id))
    if not as_pending and ledger.states[trial_id] != PENDING:
        trial.state = STATES[ledger.states[trial_id]]
        trial.score = _told(ledger.scores[trial_id], ledger.several)
        for name, values in ledger.extras.items():
            as_tuple = name == "constraints" or (name == "stderr" and ledger.several)
            setattr(trial, name, _told(values[trial_id], as_tuple))
    if trial_id in ledger.curves:
        trial.reports = ledger.curves[trial_id].as_dict(ledger.several)
        if not as_pending and ledger.states[trial_id] in (COMPLETE, PRUNED):
            trial.step = _scored_step(ledger, trial_id)
    return trial


def _scored_step(ledger: Ledger, trial_id: int) -> int | None:
    curve = ledger.curves[trial_id]
    step = curve.step_of(ledger.scores[trial_id], prefers_last=not ledger.best_step)
    return curve.steps[-1] if step is None and not ledger.best_step else step


def is_foreign(ledger: Ledger, trial: Trial) -> bool:
    """Whether another optimizer made the trial, even if its params have been edited since."""
    checksum = trial._checksum  # noqa: SLF001 - hidden from users, and used only in this file
    if checksum is None or checksum == zlib.crc32(ledger.codes[trial.id].tobytes()):
        return False
    if trial.id >= ledger.change.trials:
        return True
    # It may be from before the space changed, so only its params can tell.
    own = ledger.params_of(trial.id)
    pairs = [(identity(v), identity(own[k])) for k, v in trial.params.items() if k in own]
    return 2 * sum(theirs == ours for theirs, ours in pairs) < len(pairs)


def _told(row: Array, as_tuple: bool) -> Any:
    values = row.tolist()
    if all(map(math.isnan, values)):
        return None
    return tuple(values) if as_tuple else values[0]


def build_table(ledger: Ledger) -> dict[str, Array]:
    rows, none = slice(ledger.count), np.empty((0, 0))
    table: dict[str, Array] = {
        "id": np.arange(ledger.count),
        "state": np.array(STATES, dtype=object)[ledger.states[rows]],
    }
    for label, block, numbered in (
        ("score", ledger.scores, ledger.several),
        ("stderr", ledger.extras.get("stderr", none), ledger.several),
        ("constraint", ledger.extras.get("constraints", none), True),
        ("cost", ledger.extras.get("cost", none), False),
    ):
        for index, column in enumerate(block[rows].T):
            table[f"{label}_{index}" if numbered else label] = column.copy()
    space = ledger.encoding.space
    for (name, parameter), codes in zip(space.items(), ledger.codes[rows].T, strict=True):
        if isinstance(parameter, Choice):
            options = np.fromiter([*parameter.options, None], dtype=object)
            values = options[np.nan_to_num(codes, nan=-1).astype(int)]
        else:
            values = codes.astype(float if parameter.when else type(parameter.low))
        table[f"param_{name}"] = values
    for name in dict.fromkeys(n for params in ledger.outside.values() for n in (*space, *params)):
        column = table.get(f"param_{name}", np.full(ledger.count, None)).astype(object)
        for trial_id, params in ledger.outside.items():
            column[trial_id] = params.get(name)
        is_numeric = name in space and not isinstance(space[name], Choice)
        are_numbers = is_numeric and all(isinstance(each, int | float | None) for each in column)
        table[f"param_{name}"] = np.array([*map(_or_nan, column)]) if are_numbers else column
    return table


def _or_nan(number: float | None) -> float:
    return math.nan if number is None else number


class TrialList(Sequence[Trial]):
    """The trials at one moment. Each is built when read, so a long history costs nothing."""

    def __init__(self, ledger: Ledger, pending: Iterable[int]) -> None:
        self._ledger, self._ids, self._pending = ledger, range(ledger.count), set(pending)

    def __len__(self) -> int:
        return len(self._ids)

    @overload
    def __getitem__(self, index: int) -> Trial: ...
    @overload
    def __getitem__(self, index: slice) -> list[Trial]: ...
    def __getitem__(self, index: int | slice) -> Trial | list[Trial]:
        if isinstance(index, slice):
            return [self[trial_id] for trial_id in self._ids[index]]
        trial_id = self._ids[index]
        return build_trial(self._ledger, trial_id, as_pending=trial_id in self._pending)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Sequence) and list(self) == list(other)

    def __repr__(self) -> str:
        return repr(list(self)) if len(self) <= _MOST_SHOWN else f"<{len(self)} trials>"

    def __reduce__(self) -> tuple[Any, ...]:
        return list, (list(self),)  # a pickle should not depend on the ledger's insides
