"""The plot of what trials reported as they trained."""

import numpy as np
from matplotlib.axes import Axes

from ..errors import AskTellValueError
from ..optimizer import Optimizer
from ..support import checks
from ..support.arrays import HUGE
from ..trials.trial import STATES
from ._axes import axes_or_new, ledger_of, legend, scale_scores

_MOST_DRAWN = 500  # only the latest curves are drawn, since more would hide each other
_COLOURS = {
    "pruned": "darkgrey",
    "failed": "tab:red",
    "pending": "tab:green",
    "complete": "tab:blue",
    "best": "tab:orange",
}
_FAR = 10  # a score this many times as far from the best as a typical first one is off the plot


def curves(optimizer: Optimizer, ax: Axes | None = None, *, objective: int = 0) -> Axes:
    """Each trial's reports by step, coloured by its state. A dot marks where a curve ends."""
    ledger = ledger_of(optimizer)
    objective = checks.integer("objective", objective, 0, ledger.objectives - 1)
    states = {each: STATES[ledger.states[each]] for each in sorted(ledger.curves)}
    kinds: dict[int, str] = {each: state for each, state in states.items() if state in _COLOURS}
    if not kinds:
        raise AskTellValueError("there are no curves to plot: no trial has called report")
    kinds = dict(list(kinds.items())[-_MOST_DRAWN:])
    if ledger.best_id in states:
        kinds[ledger.best_id] = "best"
    ax, entries, drawn = axes_or_new(ax), {}, []
    for kind, colour in _COLOURS.items():
        for curve in (ledger.curves[each] for each in kinds if kinds[each] == kind):
            scores = np.array(curve.scores[objective :: curve.width])
            # No axis could fit a huge score, so it is left out.
            drawn.append(np.where(np.abs(scores) < HUGE, scores, np.nan))
            width, steps = 2 if kind == "best" else 0.8, np.array(curve.steps)
            (entries[kind],) = ax.plot(steps, drawn[-1], ".-", c=colour, lw=width, markevery=[-1])
    _frame(ax, drawn, ledger.signs[objective])
    ax.set(xlabel="step", ylabel="reported score")
    ax.locator_params("x", integer=True)
    legend(ax, [(line, kind) for kind, line in reversed(entries.items())])
    return ax


def _frame(ax: Axes, drawn: list[np.ndarray], sign: float) -> None:
    """Leave out the heights of diverged curves, which would flatten all the others."""
    losses, firsts = sign * np.concatenate(drawn), sign * np.array([each[0] for each in drawn])
    losses, firsts = losses[np.isfinite(losses)], firsts[np.isfinite(firsts)]
    if not len(firsts):
        return
    best = losses.min()
    shown = losses[losses - best <= _FAR * (np.median(firsts) - best or np.inf)]
    scale_scores(ax, sign * shown)
    if len(shown) < len(losses):
        ax.set_ylim(**{"top" if sign > 0 else "bottom": sign * shown.max()})
        if ax.get_yscale() == "linear":
            margin = (shown.max() - best) / 20
            ax.set_ylim(**{"bottom" if sign > 0 else "top": sign * (best - margin)})
