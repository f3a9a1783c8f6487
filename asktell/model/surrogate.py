"""From the ledger to fitted processes: one for each objective, then one for each constraint."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ..support.arrays import TINY, Array
from ..trials.novelty import row_keys
from ..trials.ranking import best_first, non_dominated
from ..trials.trial import COMPLETE, FAILED, PRUNED
from ..view import LedgerView
from .features import Features
from .fitting import InputWarpFit, fit, prior, surprise
from .guide import Guide, Guided
from .objectives import ObjectiveWarp, probes, typical_rows
from .process import Data, GaussianProcess
from .warping import Warp, squash_constraint

_REFIT_GROWTH = 12  # hyperparameters are refitted once a twelfth of the data is new
_OVERDUE = 2  # a fit is long overdue after this many such intervals
# A subset gives up to a quarter of its rows to the front, a tenth to the latest results, and a
# fifth to results from all over.
_FRONT_PARTS, _LATEST_PARTS, _SPREAD_PARTS = 4, 10, 5
_FRONT_DWELL = 8  # results for which a subset stays centred on one point of a front
_MOST_NOISE = 1e3  # a deviation at which a result already counts for nothing
_REFERENCE_MARGIN = 0.3  # deviations beyond the worst, so that extending a front counts
# Outputs are rounded to this many digits. Rounding errors differ with the score's units, and the
# searches would amplify them.
_DIGITS = 9


@dataclass
class Fit:
    thetas: list[Array] = field(default_factory=list)
    results: int = 0  # how many results there were when the fit was made
    bends: Array | None = None  # the input warps, under the key that checkpoints have


class ModelOptions(NamedTuple):
    """The options of `BayesOpt` that concern the model."""

    kernel: str = "matern52"
    fit: str = "map"
    warp: bool = True
    max_points: int = 300


class _Output(NamedTuple):
    rows: Array | slice
    y: Array
    noise: Array


class Surrogate:
    """The fitted model. It depends only on the ledger and the last fit, and changes neither."""

    def __init__(
        self,
        ledger: LedgerView,
        features: Features,
        settings: ModelOptions,
        last: Fit,
        broad: bool,
        guide: Guide | None = None,
    ) -> None:
        if last.thetas:  # a fit that an earlier release stored has no input warps
            features = features.with_input_warps(
                0 * features.input_warps if last.bends is None else last.bends
            )
        self.features, self._settings = features, settings
        ids = ledger.ids_in(COMPLETE, FAILED, PRUNED)
        results = len(ids)
        ids = _without_recovered(ledger, ids)
        if np.count_nonzero(ledger.states[ids] == COMPLETE) > 1:
            ids = ids[~ledger.are_stopped_blindly(ids)]
        standings, codes = ledger.standings(ids), ledger.codes[ids]
        ran = np.ones(len(ids), dtype=bool)
        if ledger.moves:
            ids, standings, codes, ran = _with_asked_points(ledger, ids, standings)
        if len(ids) > settings.max_points:
            rows = self._subset(codes, standings, last)
            ids, standings, codes, ran = ids[rows], standings[rows], codes[rows], ran[rows]
        self.ids, self.standings = ids, standings
        self.codes = codes
        self.x = features(self.codes)
        self.sound = standings[:, 1] < np.inf
        self.feasible = ran & (ledger.states[ids] == COMPLETE) & (standings[:, 0] == 0)
        foretold, _, deviations = ledger.foretold(ids)
        self._doubts = np.zeros((len(ids), ledger.objectives))
        self._doubts[foretold] = deviations
        # What a proposal has to beat. A stopped trial counts, or its point would come up for ever.
        self.reached = self.feasible.copy()
        self.reached[foretold] = (ran & (standings[:, 0] == 0))[foretold]
        self.warps, self._ledger = self._warps(broad), ledger
        outputs = [self._objective(ledger, index) for index in range(len(self.warps))]
        outputs += [self._constraint(values) for values in ledger.extra("constraints")[ids].T]
        self._variance = float(outputs[0].y.var())
        self.is_flat = len(outputs) == 1 and not np.ptp(outputs[0].y)

        self.fit = last
        # Of copies that propose together, only the first refits, unless the fit is long overdue.
        interval = max(1, len(ids) // _REFIT_GROWTH) * (_OVERDUE if ledger.unseen else 1)
        if results - last.results >= interval or len(last.thetas) != len(outputs):
            # Each time the data has doubled, start cold: an early optimum may no longer be best.
            cold = results.bit_length() != last.results.bit_length()
            thetas = self._refit(outputs, {} if cold else dict(enumerate(last.thetas)), guide)
            self.fit = Fit(thetas, results, self.features.input_warps)
        self.processes = list(map(GaussianProcess, map(self._data, outputs), self.fit.thetas))
        self.agrees_with_related = False
        if guide:
            self.processes[0] = guided = Guided(self.processes[0], guide, self.features.input_warps)
            self.agrees_with_related = bool(guided.weights.sum() > 0)

    def _warps(self, broad: bool) -> list[Warp]:
        columns, enabled = self.standings[self.sound, 1:].T, self._settings.warp
        if len(columns) == 1:
            return [Warp(columns[0], enabled, broad)]
        rows = typical_rows(self.features, self.codes[self.sound])
        return [ObjectiveWarp(losses, rows, enabled) for losses in columns]

    def _refit(
        self, outputs: list[_Output], starts: dict[int, Array], guide: Guide | None
    ) -> list[Array]:
        """Fit the objectives with the input warps, then the constraints on the warped inputs."""
        features, use_prior = self.features, self._settings.fit == "map"
        count, encoding = len(self.warps), features.encoding
        objectives = [self._data(each) for each in outputs[:count]]
        coordinates = encoding.encode(self.codes, np.nan)[:, encoding.numeric]
        warp_prior = features.prior.given(coordinates, [each.y for each in objectives])
        if guide:
            plain = GaussianProcess(objectives[0], starts.get(0, prior(objectives[0])[0]))
            objectives[0] = Guided(plain, guide, features.input_warps).data
        warp_fit = InputWarpFit(objectives, coordinates, warp_prior, use_prior)
        thetas, input_warps = warp_fit.fit(list(starts.values())[:count], features.input_warps)
        self.features = features.with_input_warps(input_warps)
        self.x = self.features(self.codes)
        others = enumerate(map(self._data, outputs[count:]), count)
        return [*thetas, *(fit(each, starts.get(index), use_prior) for index, each in others)]

    def evidence(self) -> float:
        """The log odds of the first objective's model against pure noise."""
        process = self.processes[0]
        noise = 0.5 * len(self.x) * (1 + np.log(2 * np.pi * max(self._variance, TINY)))
        return float(process.log_likelihood() + noise - surprise(process))

    def leaders(self, count: int) -> Array:
        """The codes of the best trials: by their fitted value, since a score can be lucky."""
        standings = self._ledger.with_thresholds(self.standings).copy()
        if len(self.warps) == 1:
            standings[:, 1] = self.processes[0].fitted_mean()
        codes: Array = self.codes[best_first(standings)[:count]]
        return codes

    def useful_front(self) -> Array:
        """The codes of the front, less what lies beyond a threshold or a cliff."""
        losses = self.standings[:, 1:]
        limits = np.minimum(self._ledger.limits, [warp.cliff for warp in self.warps])
        rows = np.flatnonzero(self.reached & (losses <= limits).all(axis=1))
        codes: Array = self.codes[rows[non_dominated(losses[rows])]]
        return codes

    def reference(self, extension: float) -> Array:
        """The reference point of the hypervolume, as outputs: the thresholds, or else the worst.

        That is the worst anywhere, by the model. One that hugged the front or the trials would hide
        the part of the front that the search has yet to reach. `extension` is added in each
        objective but the first.
        """
        reference, x = np.empty(len(self.warps)), self.features(probes(self.features))
        for index, (warp, limit) in enumerate(zip(self.warps, self._ledger.limits, strict=True)):
            y, predicted = self.processes[index].data.y, self.processes[index].predict_mean(x)
            margin = _REFERENCE_MARGIN + (extension if index else 0)
            reference[index] = max(y.max(), predicted.max()) + margin
            if limit < np.inf:  # while it is out of reach, any new record is a step toward it
                reference[index] = np.clip(warp(limit[None])[0], y.min(), reference[index])
        return reference

    def _subset(self, codes: Array, standings: Array, last: Fit) -> Array:
        """Mostly the points nearest to the best, and some from all over for the broad shape."""
        size = self._settings.max_points
        leaders = np.flatnonzero(standings[:, 0] == standings[:, 0].min())
        front = leaders[non_dominated(standings[leaders, 1:])]
        x = self.features(codes)
        if last.thetas:
            x *= np.exp(-last.thetas[0][self.features.axes])
        centre, kept = front[0], front[:1]
        if standings.shape[1] > 2:  # take turns along the front
            centre = front[len(x) // _FRONT_DWELL % len(front)]
            kept = front[:: 1 + _FRONT_PARTS * len(front) // size]
        distances = np.square(x - x[centre]).sum(axis=1)
        distances[kept] = -2
        distances[-(size // _LATEST_PARTS) :] = -1  # or a bad proposal would be made again
        distances[np.linspace(0, len(x) - 1, size // _SPREAD_PARTS).astype(int)] = -1
        return np.sort(np.argpartition(distances, size)[:size])

    def _data(self, output: _Output) -> Data:
        rows, y, noise = output
        features, kernel = self.features, self._settings.kernel
        return Data(self.x[rows], y, noise, features.axes, kernel, parents=features.parents)

    def _objective(self, ledger: LedgerView, index: int) -> _Output:
        warp, sound = self.warps[index], self.sound
        losses = self.standings[sound, 1 + index]
        y, noise = np.zeros((2, len(sound)))
        y[sound] = warp(losses)
        # A failure is as bad as the worst result, and worse than results that are all alike.
        y[~sound] = max(y[sound].max(), y[sound].min() + 1)
        stderr = self._doubts[sound, index]
        if (told := ledger.extra("stderr")).shape[1]:
            stderr = np.hypot(stderr, np.nan_to_num(told[self.ids[sound], index]))
        if stderr.any():
            # The slope at the score itself would call unlucky results more certain than lucky ones.
            with np.errstate(over="ignore", divide="ignore"):  # for scores near the smallest float
                slope = np.minimum(warp.slope(losses - 2 * stderr), np.finfo(float).max)
            noise[sound] = np.square(np.minimum(stderr * slope, _MOST_NOISE))
        return _Output(slice(None), y.round(_DIGITS), noise.round(_DIGITS))

    def _constraint(self, values: Array) -> _Output:
        # A trial told without constraints is feasible, but says nothing of their size.
        told = ~np.isnan(values)
        rows = told if told.any() else self.sound
        y = squash_constraint(np.nan_to_num(values[rows]))
        return _Output(rows, y, np.zeros(len(y)))


def _without_recovered(ledger: LedgerView, ids: Array) -> Array:
    """A failure that succeeded when it was run again was the machine's fault, not the point's."""
    failed = ledger.states[ids] == FAILED
    if not failed.any():
        return ids
    keys = np.array(row_keys(ledger.codes[ids]))
    kept: Array = ids[~(failed & np.isin(keys, keys[~failed]))]
    return kept


def _with_asked_points(
    ledger: LedgerView, ids: Array, standings: Array
) -> tuple[Array, Array, Array, Array]:
    """A second row for each trial that was changed before it ran, at the point that was asked.

    Asking there gave this result. Where it only gave a repeat, it is no better than a typical
    result, or the search would go on asking for points that all lead to the best one.
    """
    moves = ledger.moves
    twice = np.isin(ids, list(moves))
    ids, standings = np.repeat(ids, 1 + twice), np.repeat(standings, 1 + twice, axis=0)
    codes, ran = ledger.codes[ids], np.append(True, ids[1:] != ids[:-1])
    typical = np.median(standings[ran, 1:], axis=0)
    for row in np.flatnonzero(~ran):
        codes[row], was_repeat = moves[ids[row]]
        if was_repeat:
            standings[row, 1:] = np.maximum(standings[row, 1:], typical)
    return ids, standings, codes, ran
