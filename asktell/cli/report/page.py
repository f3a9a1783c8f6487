"""The HTML of a report."""

import base64
import functools
import hashlib
import html
import math
import re
from importlib import resources
from typing import Any

from ...errors import warn
from ...optimizer import Optimizer, strategy_of
from ...support.text import printable
from ...trials.trial import Trial
from ..answer import Tolerance, answer_to_show
from ..showing import NONE_WITHIN, at_step, heading, headline, leaders, ranked_ids, table_of
from ..terminal import as_json, brief, spelled
from .figures import Figures

_KEY = (
    "Gold is best, and green is running. A ring is a trial that was stopped early, and a cross one "
    "that is infeasible. Point at a trial to see it everywhere. Drag to zoom, and double-click "
    "to go back."
)
_MOST_ROWS = 2000  # a browser takes seconds to lay out more


def page_of(optimizer: Optimizer, title: str, tolerance: Tolerance, is_live: bool) -> str:
    """The report's HTML. If `is_live`, the page keeps looking for a newer copy of itself."""
    style, script = (
        resources.files(__package__).joinpath(name).read_text("utf-8")
        for name in ("page.css", "page.js")
    )
    library, figures = _library(), Figures(optimizer)
    specs = figures.all() if library else []
    parts = [_recommended(optimizer, tolerance), _best(optimizer), _advice(optimizer)]
    parts.append(_about_plots(figures, bool(specs)) if library else _no_plots())
    live = " This page follows the search." * is_live
    summary = "\n".join([f"<p>{_text(headline(optimizer))}.{live}</p>", *parts])
    table, trials = _table(optimizer), optimizer.trials
    data = {"figures": specs, "tips": {each: _tip(trials[each]) for each in figures.shown}}
    version = _digest(summary + table + as_json(data))
    encoded = as_json(data | {"isLive": is_live, "version": version}).replace("<", "\\u003c")
    # The browser will run these two scripts and fetch nothing, whatever else the page may hold.
    policy = (
        "default-src 'none'; img-src data:; style-src 'unsafe-inline'; frame-src 'self' file:; "
    )
    policy += f"script-src 'sha256-{_digest(script)}' 'sha256-{_digest(library)}'"
    return f"""<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="{policy}">
<title>{_text(title)} - asktell</title>
<style>{style}</style>
</head>
<body>
<h1>{_text(title)}</h1>
<div id="summary">{summary}</div>
<div id="plots"></div>
<div id="trials">{table}</div>
<div id="tip" role="tooltip" hidden></div>
<script id="data" type="application/json">{encoded}</script>
<script id="library" type="text/plain">{library}</script>
<script>{script}</script>
</body>
</html>
"""


def _digest(text: str) -> str:
    return base64.b64encode(hashlib.sha256(text.encode(errors="replace")).digest()).decode()


def _library() -> str:
    """Plotly's script, or an empty string if Plotly is not installed."""
    try:
        from plotly.offline import get_plotlyjs
    except ImportError:
        return ""
    return _as_inline_script(get_plotlyjs)


@functools.cache
def _as_inline_script(read: Any) -> str:
    """Escape `</script` and `<!--`, which would break the element. They occur only in strings."""
    return re.sub(r"(?i)<(?=/script|!--)", r"\\x3c", read().replace("\r\n", "\n"))


def _no_plots() -> str:
    warn(problem := "the plots need Plotly, which the extra asktell[plot] installs")
    return f"<p>This page has no plots: {problem}.</p>"


def _about_plots(figures: Figures, has_any: bool) -> str:
    cut = f" They show {len(figures.shown)} trials: the best, and others of every rank."
    return f"<h2>Plots</h2>\n<p>{_KEY}{cut * figures.is_sampled}</p>" if has_any else ""


def _tip(trial: Trial) -> str:
    state = {"pending": "running", "pruned": "stopped"}.get(trial.state, trial.state)
    step, latest = max(trial.reports.items(), default=(None, None))
    score = brief(latest if trial.score is None else trial.score)
    place = "" if step is None or state == "complete" else f" at step {step}"
    lines = [f"{printable(name)} = {brief(value)}" for name, value in trial.params.items()]
    return "\n".join([f"Trial {trial.id}: {score}, {state}{place}", *lines])


def _text(text: str) -> str:
    return html.escape(printable(text))


def _best(optimizer: Optimizer) -> str:
    if not (trials := leaders(optimizer)):
        return "<p>No trial is complete and feasible yet.</p>"
    if strategy_of(optimizer).ledger.objectives > 1:
        return f"<p>The {len(trials)} trials on the Pareto front are marked in the table.</p>"
    best = trials[0]
    where = f"in trial {best.id}{at_step(optimizer, best)}"
    return f"<h2>Best: {brief(best.score)}, {where}</h2>\n{_params(best)}"


def _recommended(optimizer: Optimizer, tolerance: Tolerance) -> str:
    if answer := answer_to_show(optimizer, tolerance):
        words = _text(answer.score_in_words()).replace("+/-", "&plusmn;")
        return f"<h2>Recommended: trial {answer.trial.id}, {words}</h2>\n{_params(answer.trial)}"
    has_front = strategy_of(optimizer).ledger.objectives > 1 and leaders(optimizer)
    return f"<p>{NONE_WITHIN}</p>" if has_front else ""


def _params(trial: Trial) -> str:
    items = (
        f'<dt>{_text(name)}</dt><dd title="{_text(spelled(value))}">{_text(brief(value))}</dd>'
        for name, value in trial.params.items()
    )
    return f"<dl>{''.join(items)}</dl>"


def _advice(optimizer: Optimizer) -> str:
    items = "".join(f"<li>{_text(sentence)}</li>" for sentence in optimizer.advice())
    return items and f"<h2>Advice</h2>\n<ul>{items}</ul>"


def _table(optimizer: Optimizer) -> str:
    table, ids = table_of(optimizer), ranked_ids(optimizer)
    ids.sort(key=lambda each: table["state"][each] != "pending")  # what is running comes first
    marked = {trial.id for trial in leaders(optimizer)}
    headers = "".join(
        f'<th scope="col"><button>{_text(heading(header, table))}</button></th>' for header in table
    )
    rows = "\n".join(
        f'<tr id="trial-{i}" class="{"best" if i in marked else table["state"][i]}">'
        f"{''.join(_cell(cells[i]) for cells in table.values())}</tr>"
        for i in ids[:_MOST_ROWS]
    )
    cut = (
        f" These are the first {_MOST_ROWS} of {len(ids)}: running, then best."
        if len(ids) > _MOST_ROWS
        else ""
    )
    return (
        f'<h2>Trials</h2>\n<p>Click a heading to sort.{cut}</p>\n<div class="table"><table>\n'
        f"<thead><tr>{headers}</tr></thead>\n<tbody>\n{rows}\n</tbody>\n</table></div>"
    )


def _cell(value: Any) -> str:
    if value is None:
        return "<td></td>"
    if type(value) in (int, float) and math.isfinite(value):
        return f'<td data-number="{value!r}">{brief(value)}</td>'
    return f"<td>{_text(brief(value))}</td>"
