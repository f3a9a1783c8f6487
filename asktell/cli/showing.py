"""`asktell show`, and the summary that other commands share."""

import csv
import io
import math
import re
import sys
import unicodedata
from argparse import Namespace
from collections import Counter
from collections.abc import Container
from typing import Any

import numpy as np

from ..errors import AskTellValueError
from ..loading import load
from ..optimizer import Optimizer, engine_of, strategy_of
from ..space import Int
from ..state.files import read_bytes, resolved, write_atomically
from ..support.text import printable
from ..trials.ranking import best_first
from ..trials.trial import COMPLETE, STATES, Trial
from .answer import Tolerance, answer_of, answer_to_show
from .terminal import as_json, brief, record_of, settings_in, spelled

_FORMULA_STARTS = ("=", "+", "-", "@", "\uff1d", "\uff0b", "\uff0d", "\uff20")
_WIDEST_CELL = 40
NONE_WITHIN = "No trial is within the thresholds yet."


def show(arguments: Namespace) -> None:
    optimizer = load(arguments.state)
    if arguments.csv is not None:
        export(_csv_of(optimizer), arguments.csv, arguments.state)
    elif arguments.json is not None:
        export(_json_of(optimizer, arguments.tolerance), arguments.json, arguments.state)
    else:
        advice = [f"Advice: {printable(sentence)}" for sentence in optimizer.advice()]
        for lines in ([headline(optimizer)], best_lines(optimizer, arguments.tolerance), advice):
            print(*lines, sep="\n", end="\n\n" if lines else "")
        print(*_table_lines(optimizer, arguments.top), sep="\n")


def export(text: str, path: str, state: str) -> None:
    text = text.encode(errors="backslashreplace").decode()
    if path in ("-", "/dev/stdout"):
        if sys.stdout.isatty():
            text = "\n".join(map(printable, text.replace("\r\n", "\n").split("\n")))
        sys.stdout.flush()
        sys.stdout.buffer.write(text.encode())
    elif resolved(path) == resolved(state) or _is_checkpoint(path):
        raise AskTellValueError(
            f"{path} is a checkpoint, which this would replace; did you mean --state {path}?"
        )
    elif resolved(path).exists() and not resolved(path).is_file():  # a device or a pipe
        resolved(path).write_bytes(text.encode())
    else:
        write_atomically(path, [text])


def _is_checkpoint(path: str) -> bool:
    start = read_bytes(path, 100) if resolved(path).is_file() else b""
    return bool(re.match(rb'\s*\{\s*"format":\s*"asktell"', start))


def heading(header: str, table: Container[str]) -> str:
    """A parameter's bare name, unless another column has it."""
    name = header.removeprefix("param_")
    return header if name in table else name


def headline(optimizer: Optimizer) -> str:
    counts = Counter(strategy_of(optimizer).ledger.states.tolist())
    states = ", ".join(f"{count} {STATES[state]}" for state, count in counts.most_common())
    direction = " and ".join(np.atleast_1d(optimizer.direction))
    if outside := len(strategy_of(optimizer).ledger.outside):
        states += f"; {outside} of them outside the space"
    return f"{type(optimizer).__name__}, to {direction}: {states or 'no trials yet'}"


def leaders(optimizer: Optimizer) -> list[Trial]:
    """The best trial or, with several objectives, the Pareto front."""
    if strategy_of(optimizer).ledger.objectives > 1:
        return optimizer.pareto_front
    return [best] if (best := optimizer.best) else []


def best_lines(optimizer: Optimizer, tolerance: Tolerance) -> list[str]:
    """The best trial or the front; then the recommended trial, unless that goes without saying."""
    answer = answer_to_show(optimizer, tolerance)
    if not (trials := leaders(optimizer)):
        return ["No trial is complete and feasible yet."]
    if strategy_of(optimizer).ledger.objectives > 1:
        lines = [f"  trial {t.id}: {brief(t.score)} ({settings_in(t.params)})" for t in trials]
        lines = ["Pareto front:", *lines, *([] if answer else [NONE_WITHIN])]
    else:
        best = trials[0]
        score, place = np.ravel(best.score)[0], at_step(optimizer, best)
        lines = [f"Best: trial {best.id}, with the score {score}{place}", *_param_lines(best)]
    if answer:
        lines.append(f"Recommended: trial {answer.trial.id}, {answer.score_in_words()}")
        lines += _param_lines(answer.trial)
    return lines


def _param_lines(trial: Trial) -> list[str]:
    return [printable(f"  {name} = {spelled(value)}") for name, value in trial.params.items()]


def at_step(optimizer: Optimizer, trial: Trial) -> str:
    """The words " at step N". Only with `best_step` do they say which checkpoint to keep."""
    is_shown = strategy_of(optimizer).settings.best_step and trial.step is not None
    return f" at step {trial.step}" if is_shown else ""


def table_of(optimizer: Optimizer) -> dict[str, list[Any]]:
    """As `to_columns`, in Python's own values. An empty cell is None."""
    table: dict[str, list[Any]] = {}
    for header, column in optimizer.to_columns().items():
        if header == f"param_{next(iter(optimizer.space))}":
            table |= _optional_columns(optimizer)
        is_whole = header.startswith("param_") and isinstance(optimizer.space.get(header[6:]), Int)
        cells = [None if isinstance(c, float) and math.isnan(c) else c for c in column.tolist()]
        table[header] = [
            int(c) if is_whole and isinstance(c, float) and c.is_integer() else c for c in cells
        ]
    return table


def _optional_columns(optimizer: Optimizer) -> dict[str, list[Any]]:
    """The columns that are shown only where they tell trials apart, to keep tables narrow."""
    settings = strategy_of(optimizer).settings
    wanted = {"step": settings.best_step, "max_steps": isinstance(settings.max_steps, str)}
    wanted["is_outside"] = bool(strategy_of(optimizer).ledger.outside)
    return {
        name: [getattr(trial, name) for trial in optimizer.trials]
        for name, is_wanted in wanted.items()
        if is_wanted
    }


def ranked_ids(optimizer: Optimizer) -> list[int]:
    """The complete trials from best to worst, then all others.

    With `best_step`, stopped trials that are feasible rank among them by their scores.
    """
    ledger = strategy_of(optimizer).ledger
    feasible = engine_of(optimizer).ledger.contenders()
    complete = ledger.ids_in(COMPLETE)
    ids = np.union1d(complete, feasible)
    standings = np.column_stack([np.zeros(len(ids)), ledger.scores[ids] * ledger.signs])
    standings[np.isin(ids, complete)] = ledger.standings(complete)
    ranked = ids[best_first(standings)] if len(ids) else ids
    return [*ranked.tolist(), *np.setdiff1d(np.arange(ledger.count), ids).tolist()]


def _table_lines(optimizer: Optimizer, most: int) -> list[str]:
    table, ids, columns = table_of(optimizer), ranked_ids(optimizer), []
    for header, cells in table.items():
        texts = [printable(heading(header, table))]
        texts += ["" if cells[i] is None else brief(cells[i]) for i in ids[:most]]
        texts = [t if len(t) <= _WIDEST_CELL else f"{t[: _WIDEST_CELL - 3]}..." for t in texts]
        width = max(map(_width, texts))
        columns.append([text + " " * (width - _width(text)) for text in texts])
    lines = ["  ".join(row).rstrip() for row in zip(*columns, strict=True)]
    return lines + [f"and {len(ids) - most} more; see --top"] * (len(ids) > most)


def _width(text: str) -> int:
    shown = (each for each in text if not unicodedata.combining(each))
    return sum(1 + (unicodedata.east_asian_width(each) in "WF") for each in shown)


def _csv_of(optimizer: Optimizer) -> str:
    table, text = table_of(optimizer), io.StringIO()
    writer = csv.writer(text)
    writer.writerow(table)  # each header begins with a word of ours, so none is a formula
    writer.writerows(map(_cell, row) for row in zip(*table.values(), strict=True))
    return text.getvalue()


def _cell(value: Any) -> Any:
    """An apostrophe tells a spreadsheet that what follows is no formula."""
    if value is None or type(value) in (int, float):
        return value
    text = spelled(value)
    is_formula = text.lstrip().startswith(_FORMULA_STARTS) or text.startswith(("\t", "\r"))
    return f"'{text}" if is_formula else text


def _json_of(optimizer: Optimizer, tolerance: Tolerance) -> str:
    best = list(map(record_of, leaders(optimizer)))
    data: dict[str, Any] = {"algorithm": type(optimizer).__name__, "direction": optimizer.direction}
    if strategy_of(optimizer).ledger.objectives > 1:
        data["pareto_front"] = best
    else:
        data["best"] = best[0] if best else None
    answer = answer_of(optimizer, tolerance)
    data["recommended"] = answer and answer.record()
    data |= {"advice": optimizer.advice(), "trials": list(map(record_of, optimizer.trials))}
    return as_json(data, indent=2) + "\n"
