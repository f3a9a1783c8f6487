"""Which rows of a table ran to their end, by its column of states or of rounds."""

from collections import Counter
from typing import Any

from ..errors import AskTellValueError
from .layout import Layout
from .table import ResultTable
from .text import folded, is_blank

_WORDS = {
    "complete": "complete completed finished terminated ok done success succeeded successful",
    "failed": "fail failed failure error errored crashed diverged oom out_of_memory timeout",
    "pruned": "pruned early_stopped",
    "unfinished": "pending running waiting scheduled queued paused cancelled canceled killed "
    "stopped aborted interrupted preempted preempting",
}
_STATES = {word: state for state, words in _WORDS.items() for word in words.split()}


def states_of(table: ResultTable, layout: Layout, notes: list[str]) -> list[str]:
    """A key of `_WORDS` for each row. What the user should know is added to `notes`."""
    states = _told_states(table, layout, notes) or ["complete"] * len(table.places)
    if (rounds := layout.extra("iter")) is not None and layout.extra("n_resources") is not None:
        # Only the last round of a halving search has all the resources.
        is_short = _are_below_the_most(table.columns[rounds])
        return [
            "pruned" if s == "complete" and short else s
            for s, short in zip(states, is_short, strict=True)
        ]
    steps = layout.extra("training_iteration")
    if steps is not None and (short := sum(_are_below_the_most(table.columns[steps]))):
        notes.append(
            f"{short} rows have a lower training_iteration than others, and count as full results; "
            "if they were stopped or failed, say so in a column 'state'."
        )
    return states


def _told_states(table: ResultTable, layout: Layout, notes: list[str]) -> list[str] | None:
    column = layout.extra("state")
    if (index := layout.extra("status") if column is None else column) is None:
        return None
    words = ["complete" if is_blank(cell) else _word(cell) for cell in table.columns[index]]
    unknown = Counter(word for word in words if word not in _STATES)
    problem = f"{table.headers[index]!r} has {list(unknown)!r:.100}, which is not a state such as "
    problem += "'complete', 'pruned' or 'failed'"
    if unknown and unknown.total() == len(words):
        if column is not None:
            raise AskTellValueError(f"{table.name}, {table.places[0]}: the column {problem}")
        notes.append(f"The column {problem}, so every row counts as complete.")
        return None
    if unknown:
        notes.append(f"The column {problem}, so {unknown.total()} rows are skipped.")
    return [_STATES.get(word, "unfinished") for word in words]


def _word(cell: Any) -> str:
    return folded(str(getattr(cell, "name", cell))).removeprefix("trialstate.")


def _are_below_the_most(cells: list[Any]) -> list[bool]:
    counts = [
        int(whole) if (whole := str(c).partition(".")[0].strip()).isdecimal() else None
        for c in cells
    ]
    most = max(filter(None, counts), default=0)
    return [count is not None and count < most for count in counts]
