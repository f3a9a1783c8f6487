"""An algorithm written on the hooks of the first release, exactly as its manual showed it."""

import numpy as np

import asktell
from asktell.algorithm import Proposal
from asktell.algorithms.choices import mutate_choices
from asktell.ranking import beats


class HillClimb(asktell.Optimizer):
    _STATE = ("point", "cost")  # saved from self._point and self._cost

    def __init__(self, space, *, step=0.1, **common):
        super().__init__(space, **common)
        self._step = step
        self._point, self._cost = self._rng.random(self._dim), np.full(2, np.inf)

    def _propose(self, count):
        points = self._point + self._step * self._rng.standard_normal((count, self._dim))
        points[:, self._space._choices] = self._point[self._space._choices]
        mutate_choices(self._space, self._rng, points)
        return Proposal(points.clip(0, 1))

    def _absorb(self, results):
        for point, cost in zip(results.points, results.costs):  # noqa: B905
            if beats(cost, self._cost):
                self._point, self._cost = point, cost
