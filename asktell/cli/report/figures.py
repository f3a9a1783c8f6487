"""The plots of a report, as data for Plotly. Each point and line carries its trial's id."""

import itertools
from collections.abc import Iterator

import numpy as np

from ...errors import AskTellError
from ...model.features import Features
from ...model.importance import importances, surrogate_of
from ...model.surrogate import Surrogate
from ...optimizer import Optimizer, engine_of, strategy_of
from ...space.parameters import Choice
from ...support.arrays import Array
from ...support.blas import single_thread
from ...trials.hypervolume import default_reference, hypervolumes_so_far
from ...trials.trial import COMPLETE, PENDING, PRUNED
from ..showing import leaders, ranked_ids
from .axes import PlotAxis, Spec, label, numbers

# A browser draws a few thousand dots at once without a pause.
_MOST_DOTS, _MOST_LINES, _MOST_CURVES, _MOST_STEPS = 1500, 200, 60, 100
_MOST_PARAMETERS, _MOST_PARALLEL, _MOST_PAIRS = 24, 10, 6
_SURFACE_PARAMETERS, _SURFACE_SIDE = 3, 30
_BLUE, _GREY, _GOLD, _GREEN = "#2a6fbb", "#9aa3ad", "#e08a00", "#13955c"
_INACTIVE = -0.12  # where an inactive value is drawn, below parallel axes that run from 0 to 1
_FROM_BEST = ["#08306b", "#2a6fbb", "#79b0dc", "#c3d7ea"]


class Figures:
    """Makes the plots of a report. `shown` has the ids of the trials that they hold."""

    def __init__(self, optimizer: Optimizer) -> None:
        self._encoding, self._ledger, _ = strategy_of(optimizer).context
        ledger = self._ledger
        self._contenders = engine_of(optimizer).ledger.contenders()
        self._leaders = np.array([trial.id for trial in leaders(optimizer)], dtype=int)
        ranked = np.array(ranked_ids(optimizer), dtype=int)
        ranked = ranked[np.isin(ranked, np.union1d(ledger.ids_in(COMPLETE), self._contenders))]
        stopped = np.setdiff1d(ledger.ids_in(PRUNED), ranked)
        losses = ledger.scores[stopped, 0] * ledger.signs[0]
        self._ranked = np.append(ranked, stopped[losses.argsort(kind="stable")])
        self._dots = np.union1d(_sample(self._ranked, _MOST_DOTS), self._leaders[:_MOST_DOTS])
        self.shown = set(self._dots.tolist())
        self.is_sampled = len(self._dots) < len(self._ranked)
        several = ledger.objectives > 1
        self._scores = [
            PlotAxis.of_scores(f"score {index}" if several else "score", column)
            for index, column in enumerate(ledger.scores[self._ranked].T)
        ]

    def all(self) -> list[Spec]:
        with single_thread():
            surrogate = self._model()
            shares = importances(surrogate) if surrogate else {}
            free = [self._encoding.names[column] for column in self._encoding.free]
            names = sorted(free, key=lambda name: -shares.get(name, 0))
            figures = [*self._progress(), *self._curves()]
            if surrogate:
                figures += [_bars({name: shares[name] for name in names[:_MOST_PARAMETERS]})]
                figures += self._surfaces(surrogate, names)
        if len(self._ranked):
            # In the order of the space, so that they keep their places as results arrive.
            figures += [self._parallel([n for n in free if n in names[:_MOST_PARALLEL]])]
            chosen = [name for name in free if name in names[:_MOST_PARAMETERS]]
            pairs = itertools.product(range(self._ledger.objectives), chosen)
            figures += itertools.starmap(self._slice, itertools.islice(pairs, 2 * _MOST_PARAMETERS))
        return figures

    def _model(self) -> Surrogate | None:
        # A model needs two parameters or more, and over twice as many results as parameters.
        if not 1 < self._encoding.dim < len(self._ranked) / 2:
            return None
        try:
            surrogate = surrogate_of(self._ledger, Features(self._encoding))
        except (AskTellError, np.linalg.LinAlgError):
            return None
        return None if surrogate.is_flat else surrogate

    def _parameter(self, name: str) -> tuple[PlotAxis, Array]:
        column = self._encoding.columns[name]
        return PlotAxis.of_parameter(name, self._encoding.space[name]), self._ledger.codes[
            :, column
        ]

    def _scatter(self, x: Array, y: Array) -> list[Spec]:
        """A trace of dots for each kind of trial. `x` and `y` are indexed by trial id."""
        ids = self._dots
        is_best, is_stopped = np.isin(ids, self._leaders), self._ledger.states[ids] == PRUNED
        can_win, size = np.isin(ids, self._contenders), 7 if len(ids) < 300 else 4
        kinds = [
            (~is_best & is_stopped, {"color": _GREY, "symbol": "circle-open", "size": size}),
            (~is_best & ~is_stopped & ~can_win, {"color": _GREY, "symbol": "x", "size": size}),
            (~is_best & ~is_stopped & can_win, {"color": _BLUE, "opacity": 0.7, "size": size}),
            (is_best, {"color": _GOLD, "size": size + 3}),
        ]
        return [
            _trace(ids[rows], x[ids[rows]], y[ids[rows]]) | {"mode": "markers", "marker": marker}
            for rows, marker in kinds
        ]

    def _progress(self) -> Iterator[Spec]:
        ledger, order = self._ledger, np.arange(self._ledger.count, dtype=float)
        losses = np.full(ledger.scores.shape, np.nan)
        losses[self._contenders] = ledger.scores[self._contenders] * ledger.signs
        if ledger.objectives == 1 and len(self._ranked):
            best = _steps(np.fmin.accumulate(losses[:, 0]) * ledger.signs[0])
            traces = [best, *self._scatter(order, ledger.scores[:, 0])]
            yield _figure("Scores, and the best so far", traces, PlotAxis("trial"), self._scores[0])
        elif len(self._contenders):
            pairs = itertools.combinations(range(ledger.objectives), 2)
            for a, b in itertools.islice(pairs, _MOST_PAIRS):
                traces, axes = self._scatter(*ledger.scores.T[[a, b]]), self._scores
                yield _figure(f"The Pareto front in scores {a} and {b}", traces, axes[a], axes[b])
            reference = default_reference([losses[self._contenders]], ledger.limits)
            volumes = [_steps(hypervolumes_so_far(losses, reference))]
            yield _figure(
                "The hypervolume so far", volumes, PlotAxis("trial"), PlotAxis("hypervolume")
            )

    def _curves(self) -> Iterator[Spec]:
        ledger = self._ledger
        ended, running = (
            np.array([each for each in ids.tolist() if each in ledger.curves], dtype=int)
            for ids in (self._ranked, ledger.ids_in(PENDING))
        )
        ids = [*_sample(ended, _MOST_CURVES)[::-1].tolist(), *running[-_MOST_CURVES:].tolist()]
        self.shown.update(ids)
        for index in range(ledger.objectives if ids else 0):
            traces = [self._curve(each, index) for each in ids]
            scores = np.array([y for trace in traces for y in trace["y"]], dtype=float)
            title = self._scores[index].title
            axes = PlotAxis("step"), PlotAxis.of_scores(title, scores)
            yield _figure(f"The {title} during training", traces, *axes)

    def _curve(self, trial_id: int, index: int) -> Spec:
        curve, state = self._ledger.curves[trial_id], self._ledger.states[trial_id]
        rows = np.unique(np.linspace(0, len(curve.steps) - 1, _MOST_STEPS).round().astype(int))
        scores = np.array(curve.scores[index :: curve.width])[rows]
        colour, width = {PENDING: (_GREEN, 2.5), PRUNED: (_GREY, 1)}.get(state, (_BLUE, 1))
        colour, width = (_GOLD, 2.5) if trial_id in self._leaders else (colour, width)
        trace = _trace(np.full(len(rows), trial_id), np.array(curve.steps)[rows], scores)
        mode = "lines+markers" if state == PENDING or len(rows) == 1 else "lines"
        return trace | {"mode": mode, "line": {"color": colour, "width": width}, "meta": "line"}

    def _surfaces(self, surrogate: Surrogate, names: list[str]) -> Iterator[Spec]:
        """Plot the model through the best trial, over pairs of the parameters that matter most."""
        encoding, ledger = self._encoding, self._ledger
        best = ledger.codes[self._ranked[:1]]
        names = [name for name in names if not np.isnan(best[0, encoding.columns[name]])]
        numeric = [name for name in names if not isinstance(encoding.space[name], Choice)]
        names = (numeric if len(numeric) > 1 else names)[:_SURFACE_PARAMETERS]
        side = np.tile(np.linspace(0, 1, _SURFACE_SIDE)[:, None], encoding.dim)
        values, warp = encoding.axis_values(side), surrogate.warps[0]
        for pair in itertools.combinations(sorted(names, key=encoding.names.index), 2):
            columns = [encoding.columns[name] for name in pair]
            x, y = (np.unique(values[:, encoding.free.searchsorted(c)]) for c in columns)
            fixed = np.repeat(best, len(x) * len(y), axis=0)
            fixed[:, columns] = np.dstack(np.meshgrid(x, y)).reshape(-1, 2)
            codes = encoding.decode(encoding.encode(fixed), fixed)
            means = surrogate.processes[0].predict_mean(surrogate.features(codes))
            # Even bands of the warped score show the good region in the most detail.
            ticks = np.linspace(means.min(), means.max(), 4)
            texts = [f"{score:.3g}" for score in warp.inverse(ticks) * ledger.signs[0]]
            surface: Spec = {
                "type": "contour",
                "x": numbers(x),
                "y": numbers(y),
                "hoverinfo": "skip",
            }
            surface["z"] = list(map(numbers, means.reshape(len(y), len(x))))
            surface["colorscale"] = [[0, "#fff6cf"], [0.5, "#b5dcc3"], [1, "#8d9fc4"]]
            surface["colorbar"] = {"tickvals": numbers(ticks), "ticktext": texts, "thickness": 10}
            surface |= {"line": {"width": 0}, "contours": {"coloring": "heatmap"}}
            (first, across), (second, up) = map(self._parameter, pair)
            caption = f"Model {self._scores[0].title}: {pair[0]}, {pair[1]}"
            yield _figure(caption, [surface, *self._scatter(across, up)], first, second)

    def _parallel(self, names: list[str]) -> Spec:
        ids = _sample(self._ranked, _MOST_LINES)
        self.shown.update(ids.tolist())
        lines = [
            *map(self._parameter, names),
            *zip(self._scores, self._ledger.scores.T, strict=True),
        ]
        heights, labels = zip(*(axis.spread(values[ids]) for axis, values in lines), strict=True)
        for values, ticks in zip(heights, labels, strict=True):
            ticks += [(_INACTIVE, "inactive")] * bool(np.isnan(values).any())
            values[np.isnan(values)] = _INACTIVE
        # A gap after each trial's line lets one trace hold many.
        table, traces = np.column_stack([*heights, np.full(len(ids), np.nan)]), []
        groups = [
            *zip(np.array_split(np.arange(len(ids)), len(_FROM_BEST)), _FROM_BEST, strict=True)
        ]
        for rows, colour in [*groups[::-1], (np.flatnonzero(np.isin(ids, self._leaders)), _GOLD)]:
            x = np.tile(np.arange(table.shape[1]), len(rows))
            trace = _trace(np.repeat(ids[rows], table.shape[1]), x, table[rows].ravel())
            style = {
                "line": {"color": colour, "width": 2 if colour == _GOLD else 1},
                "meta": "line",
            }
            traces.append(trace | style | {"mode": "lines+markers", "marker": {"size": 3}})
        figure = _figure(
            "All parameters at once; darker is better", traces, PlotAxis(""), PlotAxis("")
        )
        layout = figure["layout"]
        layout["xaxis"] |= {"tickvals": list(range(len(lines))), "gridcolor": "#66707a"}
        layout["xaxis"] |= {"ticktext": [label(axis.title) for axis, _ in lines]}
        layout["xaxis"]["range"] = [-0.7, len(lines) - 0.8]
        layout["yaxis"] |= {"visible": False, "range": [_INACTIVE - 0.06, 1.06]}
        beside = {"showarrow": False, "xanchor": "right", "bgcolor": "#ffffffd0"}
        layout["annotations"] = [
            {"x": x, "y": y, "text": text, "xshift": -4, **beside}
            for x, ticks in enumerate(labels)
            for y, text in ticks
        ]
        return figure | {"isWide": True}

    def _slice(self, index: int, name: str) -> Spec:
        (axis, codes), score = self._parameter(name), self._scores[index]
        caption, scores = f"The {score.title} against {name}", self._ledger.scores[:, index]
        if not axis.options:
            return _figure(caption, self._scatter(codes, scores), axis, score)
        # Options go down the side, where long ones have room. A jitter keeps their dots apart.
        jitter = np.random.default_rng(0).uniform(-0.2, 0.2, len(codes))
        return _figure(caption, self._scatter(scores, codes + jitter), score, axis)


def _sample(ranked: Array, most: int) -> Array:
    """At most `most` ids: a quarter are the best, and the rest are spread over all other ranks."""
    if len(ranked) <= most:
        return ranked
    others = np.linspace(most // 4, len(ranked) - 1, most - most // 4).astype(int)
    return np.append(ranked[: most // 4], ranked[others])


def _trace(ids: Array, x: Array, y: Array) -> Spec:
    return {"x": numbers(x), "y": numbers(y), "customdata": ids.tolist(), "hoverinfo": "none"}


def _steps(values: Array) -> Spec:
    """A value for each trial, as a line that has only its corners."""
    rows = np.flatnonzero(np.append(True, values[1:] != values[:-1]) & ~np.isnan(values))
    rows = np.append(rows, len(values) - 1)
    line = {"mode": "lines", "line": {"color": _GOLD, "shape": "hv"}, "hoverinfo": "skip"}
    return {"x": rows.tolist(), "y": numbers(values[rows]), **line}


def _bars(shares: dict[str, float]) -> Spec:
    bars: Spec = {"type": "bar", "orientation": "h", "marker": {"color": _BLUE}, "hoverinfo": "x"}
    bars |= {"x": numbers(np.array([*shares.values()])), "y": list(range(len(shares)))}
    figure = _figure(
        "How much each parameter matters",
        [bars],
        PlotAxis("share"),
        PlotAxis("", options=(*shares,)),
    )
    figure["layout"]["yaxis"]["range"].reverse()
    return figure


def _figure(caption: str, traces: list[Spec], x: PlotAxis, y: PlotAxis) -> Spec:
    return {"caption": caption, "data": traces, "layout": {"xaxis": x.spec(), "yaxis": y.spec()}}
