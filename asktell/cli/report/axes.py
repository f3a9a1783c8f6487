"""Scores and parameters on Plotly's axes, with users' text kept as text."""

import html
from typing import Any, NamedTuple

import numpy as np

from ...space.parameters import Choice, Parameter
from ...support.arrays import Array
from ..terminal import brief

Spec = dict[str, Any]  # a part of a figure, as Plotly takes it
_LONGEST_LABEL = 24  # characters; pointing at a trial shows the whole text
_MOST_TICKS = 16


def label(value: Any, longest: int = _LONGEST_LABEL) -> str:
    """Escape a label, since Plotly reads HTML. A long one keeps its ends, where names differ."""
    if len(text := brief(value)) > longest:
        text = f"{text[: longest // 3]}\u2026{text[longest // 3 + 1 - longest :]}"
    return html.escape(text, quote=False)


def numbers(values: Array) -> list[float | None]:
    """The values for JSON, rounded to 9 digits, with None for those that are not finite."""
    return [float(f"{each:.9g}") if np.isfinite(each) else None for each in values.tolist()]


class PlotAxis(NamedTuple):
    title: str
    is_log: bool = False
    options: tuple[Any, ...] = ()  # for a `Choice`; the plotted values are indices into these

    @classmethod
    def of_parameter(cls, name: str, parameter: Parameter) -> "PlotAxis":
        if isinstance(parameter, Choice):
            return cls(name, options=parameter.options)
        return cls(name, parameter.log)

    @classmethod
    def of_scores(cls, title: str, scores: Array) -> "PlotAxis":
        """Positive scores that span more than two decades get a log scale."""
        scores = scores[np.isfinite(scores)]
        return cls(title, bool(len(scores) and 0 < 100 * scores.min() < scores.max()))

    def spec(self) -> Spec:
        spec: Spec = {"title": {"text": label(self.title, 40)}, "automargin": True}
        spec |= {"type": "log" if self.is_log else "linear", "zeroline": False}
        if self.options:
            ticks = range(0, len(self.options), 1 + (len(self.options) - 1) // _MOST_TICKS)
            spec |= {"tickvals": list(ticks), "ticktext": [label(self.options[n]) for n in ticks]}
            spec["range"] = [-0.5, len(self.options) - 0.5]
        else:
            spec |= {"tickformat": "~g", "nticks": 6}
        return spec

    def spread(self, values: Array) -> tuple[Array, list[tuple[float, str]]]:
        """The values scaled from 0 to 1, and the height and label of each tick on that scale."""
        if self.options:
            last = max(len(self.options) - 1, 1)
            ticks = range(0, len(self.options), 1 + (len(self.options) - 1) // 8)
            return values / last, [(n / last, label(self.options[n], 14)) for n in ticks]
        if not len(known := values[np.isfinite(values)]):
            return values, []
        scaled = np.log(values) if self.is_log else values / 2  # half, so that it cannot overflow
        low, width = np.nanmin(scaled), np.nanmax(scaled) - np.nanmin(scaled)
        if not width:
            return scaled - low + 0.5, [(0.5, f"{known[0]:.4g}")]
        return (scaled - low) / width, [(0, f"{known.min():.4g}"), (1, f"{known.max():.4g}")]
