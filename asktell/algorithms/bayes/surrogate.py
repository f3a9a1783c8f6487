"""From the history to fitted processes: one for each objective, then one for each constraint."""

from dataclasses import dataclass
from typing import TypedDict

import numpy as np

from ...support.arrays import Array
from ...trials.ledger import History
from ...trials.novelty import row_keys
from ...trials.ranking import best_first, non_dominated
from ...trials.trial import COMPLETE, FAILED, PRUNED
from .features import Features
from .fitting import fit
from .process import Data, GaussianProcess
from .warping import Warp, squash_constraint

_REFIT_GROWTH = 12  # hyperparameters are refitted once a twelfth of the data is new


class Fit(TypedDict):
    thetas: list[Array]
    results: int  # how many there were when it was made


@dataclass(frozen=True)
class Settings:
    kernel: str
    use_prior: bool
    warp: bool
    max_points: int
    broad: bool = False


class Surrogate:
    """A pure function of the history and the last fit, so looking at one changes no future."""

    def __init__(self, history: History, features: Features, settings: Settings, last: Fit) -> None:
        self.features, self._settings = features, settings
        ids = history.ids_in(COMPLETE, FAILED, PRUNED)
        results = len(ids)
        ids = _without_recovered(history, ids)
        costs = history.costs(ids)
        if len(ids) > settings.max_points:
            rows = self._subset(history, ids, costs, last)
            ids, costs = ids[rows], costs[rows]
        self.ids, self.costs = ids, costs
        self.codes = history.codes[ids]
        self.x = features(self.codes)
        self.sound = costs[:, 1] < np.inf
        self.feasible = (history.states[ids] == COMPLETE) & (costs[:, 0] == 0)
        self.warps = [
            Warp(losses[self.sound], settings.warp, settings.broad) for losses in costs[:, 1:].T
        ]
        data = [self._objective_data(history, index) for index in range(len(self.warps))]
        data += [self._constraint_data(values) for values in history.constraints[ids].T]

        self.fit = last
        due = results - last["results"] >= max(1, len(ids) // _REFIT_GROWTH)
        if due or len(last["thetas"]) != len(data):
            # Each time the data has doubled, start cold: an early optimum may no longer be best.
            cold = results.bit_length() != last["results"].bit_length()
            starts = {} if cold else dict(enumerate(last["thetas"]))
            thetas = [
                fit(each, starts.get(index), settings.use_prior) for index, each in enumerate(data)
            ]
            self.fit = Fit(thetas=thetas, results=results)
        self.processes = list(map(GaussianProcess, data, self.fit["thetas"]))

    def leaders(self, count: int) -> Array:
        """The codes of the best trials: by their fitted value, since a score can be lucky."""
        costs = self.costs.copy()
        if len(self.warps) == 1:
            costs[:, 1] = self.processes[0].predict_mean(self.x)
        codes: Array = self.codes[best_first(costs)[:count]]
        return codes

    def _subset(self, history: History, ids: Array, costs: Array, last: Fit) -> Array:
        """Mostly the points nearest to the best, and some from all over for the broad shape."""
        size = self._settings.max_points
        leaders = np.flatnonzero(costs[:, 0] == costs[:, 0].min())
        front = leaders[non_dominated(costs[leaders, 1:])]
        x = self.features(history.codes[ids])
        if last["thetas"]:
            x *= np.exp(-last["thetas"][0][self.features.axes])
        if costs.shape[1] > 2:  # take turns along the front
            centre, kept = front[len(ids) // 8 % len(front)], front[:: 1 + 4 * len(front) // size]
        else:
            centre = front[0]
            kept = front[:1]
        distances = np.square(x - x[centre]).sum(axis=1)
        distances[kept] = -2
        distances[-(size // 10) :] = -1  # the latest, or a bad proposal would be made again
        distances[np.linspace(0, len(ids) - 1, size // 5).astype(int)] = -1
        return np.sort(np.argpartition(distances, size)[:size])

    def _data(self, rows: Array | slice, y: Array, noise: Array) -> Data:
        return Data(
            self.x[rows],
            y,
            noise,
            self.features.axes,
            self._settings.kernel,
        )

    def _objective_data(self, history: History, index: int) -> Data:
        warp, sound = self.warps[index], self.sound
        losses = self.costs[sound, 1 + index]
        y, noise = np.zeros((2, len(sound)))
        y[sound] = warp(losses)
        # A failure is as bad as the worst result, and worse than results that are all alike.
        y[~sound] = max(y[sound].max(), y[sound].min() + 1)
        if history.stderr.shape[1]:
            stderr = np.nan_to_num(history.stderr[self.ids[sound], index])
            # The slope at the score itself would call unlucky results more certain than lucky ones.
            slope = warp.slope(losses - 2 * stderr)
            noise[sound] = np.square(np.minimum(stderr * slope, 1e3))
        # Rounding errors differ with the score's units, and the searches would amplify them.
        return self._data(slice(None), y.round(9), noise.round(9))

    def _constraint_data(self, values: Array) -> Data:
        # A trial told without constraints is feasible, but says nothing of their size.
        told = ~np.isnan(values)
        rows = told if told.any() else self.sound
        y = squash_constraint(np.nan_to_num(values[rows]))
        return self._data(rows, y, np.zeros(len(y)))


def _without_recovered(history: History, ids: Array) -> Array:
    """A failure that succeeded when it was run again was the machine's fault, not the point's."""
    failed = history.states[ids] == FAILED
    if not failed.any():
        return ids
    keys = np.array(row_keys(history.codes[ids]))
    kept: Array = ids[~(failed & np.isin(keys, keys[~failed]))]
    return kept
