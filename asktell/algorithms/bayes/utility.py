"""The function that a proposal maximizes: an acquisition, times the chance of being feasible."""

import numpy as np

from ...model.surrogate import Surrogate
from ...support.arrays import Array
from ...trials.ranking import non_dominated
from .acquisition import Graded, confidence_bound, log_ei, log_hypervolume_gain, log_pi, open_boxes

_PI_MARGIN = 0.01  # without one, PI favours ever smaller steps from the best point


class Utility:
    """The acquisition. Pending points turn out as predicted (Ginsbourger et al. 2010)."""

    def __init__(
        self, surrogate: Surrogate, pending: Array, kind: str, exploration: float, extension: float
    ) -> None:
        self._kind, self._doubt = kind, exploration
        self._objectives = len(surrogate.warps)
        self._processes = surrogate.processes
        # Fitted values rather than observed ones: a lucky score is not worth chasing.
        fitted = np.array([each.fitted_mean() for each in self._processes[: self._objectives]]).T
        reached = fitted[surrogate.reached]
        if not len(reached) and len(self._processes) == self._objectives:
            reached = fitted  # only pruned trials so far
        if len(pending):
            self._processes = [process.believing(pending) for process in self._processes]
            believed = np.array([process.predict_mean(pending) for process in self._processes]).T
            feasible = (believed[:, self._objectives :] <= 0).all(axis=1)
            reached = np.concatenate([reached, believed[feasible, : self._objectives]])
        self.front = reached[non_dominated(reached)]
        if self._objectives > 1 and len(self.front):
            self._boxes = open_boxes(self.front, surrogate.reference(extension))

    def _grade(self, means: Array, deviations: Array) -> Graded:
        """The value, and its derivatives by each process's mean and deviation."""
        count = self._objectives
        value, by_mean, by_deviation = np.zeros(means.shape[1]), 0 * means, 0 * means
        if len(means) > count:
            chances, by_mean[count:], by_deviation[count:] = log_pi(
                means[count:], deviations[count:], 0.0
            )
            value = chances.sum(axis=0)
        if not len(self.front):  # find anything feasible first
            return value, by_mean, by_deviation
        if count > 1:
            graded = log_hypervolume_gain(means[:count], deviations[:count], *self._boxes)
        elif self._kind == "bound":
            graded = confidence_bound(means[0], deviations[0], self._doubt)
        elif self._kind == "pi":
            graded = log_pi(means[0], deviations[0], self.front[0, 0] - _PI_MARGIN)
        else:
            gain, slope, widened = log_ei(means[0], self._doubt * deviations[0], self.front[0, 0])
            graded = gain, slope, self._doubt * widened
        gain, by_mean[:count], by_deviation[:count] = graded
        return value + gain, by_mean, by_deviation

    def __call__(self, x: Array) -> Array:
        means, deviations = zip(*(process.predict(x) for process in self._processes), strict=True)
        return self._grade(np.array(means), np.array(deviations))[0]

    def with_gradient(self, x: Array) -> tuple[Array, Array]:
        predictions = (process.predict_with_gradients(x) for process in self._processes)
        means, deviations, mean_slopes, deviation_slopes = map(
            np.array, zip(*predictions, strict=True)
        )
        value, by_mean, by_deviation = self._grade(means, deviations)
        gradient = by_mean[..., None] * mean_slopes + by_deviation[..., None] * deviation_slopes
        return value, gradient.sum(axis=0)
