"""`asktell report`: one HTML page that needs no other file."""

import base64
import hashlib
import html
import math
from argparse import Namespace
from importlib import resources
from pathlib import Path
from typing import Any

from ..errors import warn
from ..loading import load
from ..optimizer import Optimizer, strategy_of
from ..support.text import printable
from ..trials.trial import Trial
from .answer import Tolerance, answer_to_show
from .showing import NONE_WITHIN, at_step, export, heading, headline, leaders, ranked_ids, table_of
from .terminal import brief, say, spelled

_KEY = "Lighter dots are later trials. A ring is one that was stopped early, and a cross a failure."
_MOST_ROWS = 5000  # a browser takes seconds to sort more


def report(arguments: Namespace) -> None:
    page = page_of(load(arguments.state), Path(arguments.state).name, arguments.tolerance)
    export(page, arguments.output, arguments.state)
    if arguments.output != "-":
        say(f"wrote {arguments.output}")


def page_of(optimizer: Optimizer, title: str, tolerance: Tolerance = 0) -> str:
    style, script = (
        resources.files(__package__).joinpath(name).read_text("utf-8")
        for name in ("page.css", "page.js")
    )
    # The browser will run this one script and fetch nothing, whatever else the page may hold.
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    policy = "default-src 'none'; img-src data:; style-src 'unsafe-inline'; "
    policy += f"script-src 'sha256-{digest}'"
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
<p>{_text(headline(optimizer))}</p>
{_recommended(optimizer, tolerance)}
{_best(optimizer)}
{_advice(optimizer)}
{_plots(optimizer)}
{_table(optimizer)}
<script>{script}</script>
</body>
</html>
"""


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
    items = (f"<dt>{_text(k)}</dt><dd>{_text(spelled(v))}</dd>" for k, v in trial.params.items())
    return f"<dl>{''.join(items)}</dl>"


def _advice(optimizer: Optimizer) -> str:
    items = "".join(f"<li>{_text(sentence)}</li>" for sentence in optimizer.advice())
    return items and f"<h2>Advice</h2>\n<ul>{items}</ul>"


def _plots(optimizer: Optimizer) -> str:
    try:
        from .figures import figures_of
    except ImportError:
        warn(problem := "the plots need matplotlib, which the extra asktell[plot] installs")
        return f"<p>This page has no plots: {problem}.</p>"
    figures = [
        f'<figure><figcaption>{_text(caption)}</figcaption><img alt="{_text(caption)}" '
        f'src="data:image/svg+xml;base64,{base64.b64encode(drawing).decode()}"></figure>'
        for caption, drawing in figures_of(optimizer)
    ]
    return (
        f'<h2>Plots</h2>\n<p>{_KEY}</p>\n<div class="plots">{"".join(figures)}</div>'
        if figures
        else ""
    )


def _table(optimizer: Optimizer) -> str:
    table, ids = table_of(optimizer), ranked_ids(optimizer)
    marked = {trial.id for trial in leaders(optimizer)}
    headers = "".join(
        f'<th scope="col"><button>{_text(heading(header, table))}</button></th>' for header in table
    )
    rows = "\n".join(
        f'<tr class="{"best" if i in marked else table["state"][i]}">'
        f"{''.join(_cell(cells[i]) for cells in table.values())}</tr>"
        for i in ids[:_MOST_ROWS]
    )
    cut = f" These are the best {_MOST_ROWS} of {len(ids)}." if len(ids) > _MOST_ROWS else ""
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
