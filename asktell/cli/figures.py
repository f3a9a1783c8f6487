"""The plots of a report, as SVG."""

import io
import itertools
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import matplotlib
from matplotlib.figure import Figure

from .. import plot
from ..errors import AskTellError
from ..optimizer import Optimizer, strategy_of
from ..trials.trial import COMPLETE

_MOST_PARAMETERS, _MOST_PAIRS = 24, 6
_MANY_POINTS = 2000  # more are drawn as pixels, which keeps the page small
_STYLE: Any = {"svg.fonttype": "none", "text.usetex": False}  # the browser has more scripts' fonts


def figures_of(optimizer: Optimizer) -> Iterator[tuple[str, bytes]]:
    for caption, draw in _plots_for(optimizer):
        with matplotlib.rc_context(_STYLE), warnings.catch_warnings(action="ignore"):
            figure, drawing = Figure(figsize=(4.4, 3.1), layout="constrained"), io.BytesIO()
            try:
                ax = draw(optimizer, figure.subplots())
            except AskTellError:  # this search has nothing to show in it
                continue
            for points in ax.collections:
                points.set_rasterized(len(optimizer.trials) > _MANY_POINTS)
            figure.savefig(drawing, format="svg", dpi=200, metadata={"Date": None})
        yield caption, drawing.getvalue()


def _plots_for(optimizer: Optimizer) -> Iterator[tuple[str, Callable[..., Any]]]:
    encoding, ledger, _ = strategy_of(optimizer).context
    if not len(ledger.ids_in(COMPLETE)) and ledger.best_id is None:
        return
    if ledger.objectives > 2:
        yield "The Pareto front in all objectives", plot.pareto_front
    for pair in itertools.islice(itertools.combinations(range(ledger.objectives), 2), _MOST_PAIRS):
        yield "The Pareto front", partial(plot.pareto_front, objectives=pair)
    yield "The hypervolume so far", plot.hypervolume
    yield "The best score so far", plot.best_so_far
    yield "Each trial's score", plot.trace
    yield "Scores during training", plot.curves
    if 1 < encoding.dim < len(ledger.ids_in(COMPLETE)) / 2:  # or it would be a guess
        yield "How much each parameter matters", plot.importances
    for column in encoding.free[:_MOST_PARAMETERS]:
        name = encoding.names[column]
        yield f"The score against {name}", partial(plot.scores, params=name)
