"""What the plots share: making axes, labelling them, and keeping users' text as text."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from ..errors import AskTellValueError
from ..optimizer import Optimizer, engine_of, strategy_of
from ..space.parameters import Choice, Int
from ..support.arrays import Array
from ..support.text import printable
from ..view import LedgerView


def text(value: Any) -> str:
    """The value as a label. Dollar signs are escaped, or matplotlib would read a formula."""
    return printable(str(getattr(value, "__name__", value))).replace("$", r"\$")


def axes_or_new(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.subplots(layout="constrained")[1]


def legend(ax: Axes, entries: Sequence[tuple[Any, Any]], **placement: Any) -> None:
    """Draw a legend that keeps labels with a leading underscore, which matplotlib would drop."""
    labels = [text(label) for _, label in entries]
    shown = [f"\u200b{label}" if label.startswith("_") else label for label in labels]
    ax.legend([handle for handle, _ in entries], shown, fontsize="small", **placement)


def ledger_of(optimizer: Optimizer) -> LedgerView:
    return strategy_of(optimizer).ledger


def contenders_of(optimizer: Optimizer) -> Array:
    return engine_of(optimizer).ledger.contenders()


def column_of(optimizer: Optimizer, name: str) -> int:
    return strategy_of(optimizer).encoding.columns[name]


def free_names(optimizer: Optimizer) -> list[str]:
    encoding = strategy_of(optimizer).encoding
    return [encoding.names[column] for column in encoding.free]


def pick_names(optimizer: Optimizer, given: Sequence[str] | None, count: int) -> list[str]:
    """The given parameter names, checked; by default the first free ones."""
    names = free_names(optimizer)[:count] if given is None else list(given)
    if len(set(names)) != count or not set(names) <= set(free_names(optimizer)):
        raise AskTellValueError(
            f"this plot needs {count} of the parameters {free_names(optimizer)}, not {names}"
        )
    return names


def label_parameter(ax: Axes, side: str, optimizer: Optimizer, name: str) -> None:
    """Set up side "x" or "y" for a parameter's codes."""
    parameter, axis = optimizer.space[name], getattr(ax, f"{side}axis")
    axis.set_label_text(text(name))
    if isinstance(parameter, Choice):
        axis.set_ticks(range(len(parameter.options)), list(map(text, parameter.options)))
        getattr(ax, f"set_{side}lim")(-0.5, len(parameter.options) - 0.5)
    elif parameter.log:
        getattr(ax, f"set_{side}scale")("log")
    elif isinstance(parameter, Int):
        axis.set_major_locator(MaxNLocator(integer=True))


def wants_log(values: Any) -> bool:
    """Whether the scores are positive and span more than two decades."""
    values = np.asarray(values)[np.isfinite(values)]
    return bool(len(values) and 0 < 100 * values.min() < values.max())


def scale_scores(ax: Axes, values: Any) -> None:
    if wants_log(values):
        ax.set_yscale("log")
