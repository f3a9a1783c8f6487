"""Steepest descent with finite differences and step halving (Tani et al. 2021, section 4.1.2).

A descent is sequential, so when it has to wait for results, another one starts beside it.
A memo is [walker, stage, axis].
"""

from collections.abc import Mapping
from typing import Any, TypedDict, Unpack

import numpy as np

from ..optimizer import CommonOptions, Optimizer
from ..strategy.interface import Proposal, Results
from ..support import checks
from ..support.arrays import Array, clip_unit
from ..trials.ranking import best_first

_START, _PROBE, _STEP = range(3)
_SMALLEST_STEP = 1e-13


class _Walker(TypedDict):
    point: Array
    cost: list[float]  # [violation, loss]
    step: float
    stage: int
    out: int  # trials that it waits for
    probes: list[list[Any]]  # [axis, point, cost]
    gradient: Array


class GradientDescent(Optimizer):
    """A local baseline. It restarts from a random point when its step has shrunk to nothing.

    Also takes the options of `Optimizer`.

    Args:
        step: The longest step, as a share of each range.
        difference: The finite difference, as a share of each range. By default it follows the
            step, which looks past small-scale noise.
        adapt_step: Begin each line search at twice the last step rather than at `step`, and
            measure the gradient again after a few halvings.
    """

    _STATE = ("walkers", "next_walker")

    def __init__(
        self,
        space: Mapping[str, Any],
        *,
        step: float = 0.25,
        difference: float | None = None,
        adapt_step: bool = True,
        **common: Unpack[CommonOptions],
    ) -> None:
        super().__init__(space, **common)
        self._step = checks.positive("step", step, 1)
        self._difference = None
        if difference is not None:
            self._difference = checks.positive("difference", difference, 0.5)
        self._adapt_step = checks.flag("adapt_step", adapt_step)
        self._walkers: dict[int, _Walker] = {}
        self._next_walker = 0

    def _spawn(self, point: Array, cost: list[float], stage: int) -> int:
        self._next_walker += 1
        self._walkers[self._next_walker] = _Walker(
            point=point,
            cost=cost,
            step=self._step,
            stage=stage,
            out=0,
            probes=[],
            gradient=0 * point,
        )
        return self._next_walker

    def _propose(self, count: int) -> Proposal:
        idle = [key for key, walker in self._walkers.items() if not walker["out"]]
        if idle:
            key = min(idle, key=lambda each: self._walkers[each]["cost"])
        else:
            key = self._spawn(self._rng.random(self._dim), [np.inf, np.inf], _START)
        walker = self._walkers[key]
        point, axes = walker["point"], np.array([-1])
        if walker["stage"] == _PROBE:
            points, axes = self._probes(walker)
        elif walker["stage"] == _STEP:
            downhill = -walker["gradient"] / np.linalg.norm(walker["gradient"])
            points = clip_unit(point + walker["step"] * downhill)[None]
        else:
            points = point[None]
        walker["out"] = len(points)
        return Proposal(points, np.array([[key, walker["stage"], axis] for axis in axes]))

    def _probes(self, walker: _Walker) -> tuple[Array, Array]:
        space, point = self._space, walker["point"]
        size = np.maximum(self._difference or walker["step"] / 8, 1 / space._levels)
        if self._difference is None:
            size = size * self._rng.choice([-1, 1], self._dim)
        moved = np.where(np.abs(point + size - 0.5) <= 0.5, point + size, point - size)
        if len(choices := space._choices):  # any other option, since none is nearer
            counts = space._levels[choices].astype(int)
            moved[choices] = (point[choices] + self._rng.integers(1, counts) / counts) % 1
        points = np.where(np.eye(self._dim, dtype=bool), clip_unit(moved), point)
        axes = np.arange(self._dim)
        if space._conditional:
            active = np.flatnonzero(~np.isnan(space._decode(point[None])[0, space._free]))
            axes = active if len(active) else axes
        return points[axes], axes

    def _absorb(self, results: Results) -> None:
        outsiders = results.memos[:, 0] < 0
        rows = zip(results.points, results.memos.tolist(), results.costs.tolist(), strict=True)
        for point, (key, stage, axis), cost in rows:
            if walker := self._walkers.get(int(key)):
                walker["out"] -= 1
                if stage == _PROBE:
                    walker["probes"].append([int(axis), point, cost])
                    self._finish_probing(walker)
                else:
                    self._arrive(walker, point, cost)
                if walker["step"] < _SMALLEST_STEP:
                    del self._walkers[int(key)]
        if outsiders.any():
            best = np.flatnonzero(outsiders)[best_first(results.costs[outsiders])[0]]
            cost = results.costs[best].tolist()
            if cost < min((w["cost"] for w in self._walkers.values()), default=[np.inf, np.inf]):
                self._spawn(results.points[best], cost, _PROBE)

    def _forget(self, point: Array, memo: Array) -> None:
        if walker := self._walkers.get(int(memo[0])):
            walker["out"] -= 1
            if walker["probes"]:
                self._finish_probing(walker)

    def _finish_probing(self, walker: _Walker) -> None:
        if walker["out"]:
            return
        probes, walker["probes"] = walker["probes"], []
        here, choices = walker["point"].copy(), self._space._choices
        # An infeasible walker descends on its violation.
        column = 0 if walker["cost"][0] > 0 else 1
        gradient = np.zeros(self._dim)
        for axis, point, cost in probes:
            shift = float(point[axis] - here[axis])
            if axis not in choices and shift and cost[1] < np.inf:
                gradient[axis] = (cost[column] - walker["cost"][column]) / shift
        gradient[((here <= 0) & (gradient > 0)) | ((here >= 1) & (gradient < 0))] = 0
        switches = [probe for probe in probes if probe[0] in choices and probe[2] < walker["cost"]]
        if switches:
            _, walker["point"], walker["cost"] = min(switches, key=lambda probe: probe[2])
        if 0 < np.abs(gradient).max() < 1e150:
            walker["gradient"], walker["stage"], walker["probes"] = gradient, _STEP, probes
        elif not switches:  # a flat spot: give up on it soon, but try a few more options first
            walker["step"] /= 2**8 if len(choices) < self._dim else 2**3

    def _arrive(self, walker: _Walker, point: Array, cost: list[float]) -> None:
        if walker["stage"] == _START:
            if cost[1] == np.inf:
                walker["step"] = 0.0
            walker["point"], walker["cost"], walker["stage"] = point, cost, _PROBE
            return
        column = 0 if walker["cost"][0] > 0 else 1
        expected = float(walker["gradient"] @ (walker["point"] - point))
        enough = walker["cost"][column] - cost[column] >= expected / 2
        if cost < walker["cost"] and enough:
            walker["step"] = min(2 * walker["step"], self._step) if self._adapt_step else self._step
        else:
            walker["step"] /= 2
            if not self._adapt_step or not self._is_outgrown(walker):
                return
            # Coarse probes misled the search: take the best point seen, and measure again.
            seen = [(walker["cost"], walker["point"]), (cost, point)]
            seen += [(probe[2], probe[1]) for probe in walker["probes"]]
            cost, point = min(seen, key=lambda pair: pair[0])
        walker["point"], walker["cost"], walker["stage"], walker["probes"] = point, cost, _PROBE, []

    @staticmethod
    def _is_outgrown(walker: _Walker) -> bool:
        """Whether the step has become shorter than the differences behind its gradient."""
        shifts = [abs(probe[1][probe[0]] - walker["point"][probe[0]]) for probe in walker["probes"]]
        return bool(walker["step"] < 2 * min(shifts, default=0.0))
