"""What `related=` and `add_table` make of their arguments. Nothing here changes an optimizer."""

import codecs
import logging
import os
import re
from collections import Counter
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ..errors import AskTellError, AskTellValueError, StateError, warn
from ..overview import Overview
from ..state.envelope import check_envelope, unseal
from ..state.files import read_bytes, read_json
from ..state.migrations import migrate
from ..support.arrays import Array
from ..trials.export import build_table
from ..trials.ledger import Ledger, Verdict
from ..trials.related import MAX_STUDIES, Study, kept_rows, study_of
from ..trials.trial import COMPLETE, FAILED, PRUNED, Trial
from ..trials.verdict import judge
from ..view import LedgerView
from .results import ResultReader, Row, load_table
from .table import table_of

logger = logging.getLogger("asktell")


class Additions(NamedTuple):
    results: list[tuple[Array, Verdict]]
    study: Study | None  # holds all the rows, but is made only if some lie outside the space
    summary: str
    remarks: list[str]  # sentences on what had to be assumed or left out


class AddedTrials(list[Trial]):
    """What `add_table` returns. Its `summary` says what was read."""

    summary = ""

    def __reduce__(self) -> tuple[Any, ...]:
        return list, (list(self),)  # a pickle should not depend on this class


def read_additions(source: Any, ledger: Ledger, score: Any, decimal: str | None) -> Additions:
    table = load_table(source, ledger, score)
    if not table.headers:
        return Additions([], None, f"{table.name} is empty.", [])
    results = ResultReader(table, ledger, score, decimal, is_related=False)
    if results.known_sign == -1 and score is None and ledger.signs[0] > 0:
        raise AskTellValueError(
            f"{table.name} has scikit-learn's scores, of which the greatest is best, but this "
            "optimizer minimizes. Use direction='maximize', or name the column with score="
        )
    rows, added, widths = list(results), [], set()
    for row in rows:
        told = row.scores if ledger.several else row.scores[0]
        verdict = judge(f"{table.name}, {row.place}", told, row.extras, ledger, row.codes)
        widths.add(len(verdict.extras.get("constraints", ())))
        if len(widths - {0}) > 1:
            raise AskTellValueError(f"{table.name}, {row.place}: the number of constraints changes")
        if row.outside is None:
            added.append((row.codes, verdict))
    states = Counter(verdict.state for _, verdict in added)
    outside, remarks = [row for row in rows if row.outside], results.remarks()
    summary = (
        f"{table.name}, scored by {' and '.join(map(repr, results.score_headers))}: {len(added)} "
        f"rows added ({states[COMPLETE]} complete, {states[PRUNED]} stopped, {states[FAILED]} "
        f"failed), {len(outside)} outside the space, {len(table.places) - len(rows)} skipped."
    )
    if ignored := results.ignored_headers():
        summary += f" These columns vary, and are taken to be no settings: {ignored!r:.200}."
    if outside:
        remarks.append(
            f"{len(outside)} of the {len(rows)} results lie outside the space, so they guide the "
            f"search but are not trials. In {outside[0].place}, {outside[0].outside}."
        )
    if len(added) > 1 and not ledger.seen.are_new(np.array([c for c, _ in added])).any():
        remarks.append("The search has all of these points already, so they count as repeats.")
    study = _ranked(rows, ledger, ledger.signs) if outside else None
    return Additions(added, study, summary, remarks)


def _ranked(rows: list[Row], ledger: Ledger, signs: Array) -> Study | None:
    """Make a study of the rows, in which infeasible, stopped and failed ones rank low."""
    if not rows:
        return None
    losses = np.array([row.scores for row in rows]) * signs
    violations = [np.fmax(row.extras.get("constraints", [0]), 0).sum() for row in rows]
    stopped = np.array([row.extras["pruned"] for row in rows])
    sound = np.isfinite(losses).all(axis=1)
    if (sound & ~stopped).any():
        losses[stopped] = np.maximum(losses[stopped], np.median(losses[sound & ~stopped], axis=0))
    standings = np.column_stack([violations, losses])
    standings[~sound] = np.inf
    return study_of(ledger.encoding, np.array([row.codes for row in rows]), standings)


def read_related(sources: Any, ledger: Ledger) -> list[Study]:
    sources = sources if isinstance(sources, list | tuple) else [sources]
    if len(sources) == 2 and isinstance(sources[1], str) and hasattr(sources[0], "columns"):
        sources = [tuple(sources)] if sources[1] in sources[0].columns else sources
    if len(sources) > MAX_STUDIES:
        raise AskTellValueError(f"related takes at most {MAX_STUDIES} studies, not {len(sources)}")
    studies = []
    for index, source in enumerate(sources):
        try:
            if (study := _study(source, ledger)) is None:
                raise AskTellValueError("it needs at least two results with different scores")
        except AskTellError as error:
            raise type(error)(f"related[{index}]: {error}") from error
        studies.append(study)
    return studies


def _study(source: Any, ledger: Ledger) -> Study | None:
    if isinstance(source, Overview):
        _refuse_indices(getattr(source, "metadata", {}))
        with source._lock:  # noqa: SLF001 - users read an optimizer through its properties
            return _study_of_run(source._ledger, ledger)  # noqa: SLF001 - as above
    if _is_checkpoint(source):
        state = source if isinstance(source, Mapping) else read_json(source)
        return _study_of_run(_stored_ledger(state), ledger)
    is_named = isinstance(source, tuple) and len(source) == 2 and isinstance(source[1], str)
    source, score = source if is_named else (source, None)
    table = load_table(source, ledger, score)
    rows = list(results := ResultReader(table, ledger, score, None, is_related=True))
    logger.info(
        "%s, scored by %r: %d rows guide the search", table.name, *results.score_headers, len(rows)
    )
    if remarks := results.remarks():
        warn(" ".join([f"related: {table.name}:", *remarks]))
    return _ranked(rows, ledger, np.array([results.known_sign or ledger.signs[0]]))


def _is_checkpoint(source: Any) -> bool:
    if isinstance(source, str | os.PathLike):
        start = read_bytes(source, 2**16).removeprefix(codecs.BOM_UTF8).lstrip()
        has_rows = re.match(rb"\{.*\}\s*\n\s*\{", start)  # as JSON lines have
        return start.startswith(b"{") and not has_rows
    return isinstance(source, Mapping) and isinstance(source.get("format"), str)


def _stored_ledger(state: Any) -> Ledger:
    check_envelope(state)
    try:
        space, settings, run = unseal(state)
        run = migrate(state["version"], state["algorithm"], run)
        steps = {name: settings[name] for name in ("max_steps", "best_step") if name in settings}
        ledger = Ledger(space, settings["direction"], None, None, **steps)
        ledger.restore(run["ledger"])
    except StateError:
        raise
    except (AttributeError, LookupError, RecursionError, TypeError, ValueError) as error:
        raise StateError(f"the state is damaged: {error}") from error
    _refuse_indices(run["metadata"])
    return ledger


def _refuse_indices(metadata: Mapping[Any, Any]) -> None:
    if any(str(key).startswith("asktell_") for key in metadata):
        raise AskTellValueError(
            "an adapter's checkpoint or optimizer holds indices in place of values; give the "
            "search's table of results, such as cv_results_"
        )


def _study_of_run(theirs: Ledger, ours: Ledger) -> Study | None:
    view = LedgerView(theirs)
    ids = view.ids_in(COMPLETE, FAILED, PRUNED)
    standings = view.standings(ids)
    rows = kept_rows(standings)
    columns = {k: v[ids[rows]] for k, v in build_table(theirs).items() if k.startswith("param_")}
    table = table_of(columns | {"score": np.zeros(len(rows))})._replace(name="its table")
    found = list(ResultReader(table, ours, None, None, is_related=True))
    rows = rows[np.isin(table.places, [row.place for row in found])]  # some lack our parameters
    codes = np.array([row.codes for row in found])
    return study_of(ours.encoding, codes, standings[rows]) if found else None
