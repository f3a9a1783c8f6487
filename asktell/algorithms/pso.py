"""Particle swarm optimization (Tani et al. 2021, eq. 2 to 4).

    x' = x + w p + c1 r1 (own best - x) + c2 r2 (best heard of - x),    p' = x' - x

The shared table holds each particle's own best. Only particles whose result is back move on.
"""

import math
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, Unpack

import numpy as np

from ..errors import AskTellValueError
from ..strategy.interface import Proposal
from ..support import checks
from ..support.arrays import Array, clip_unit
from ..trials.ranking import beats, best_first
from .shared.choices import mutate_choices
from .shared.evolution import EvolutionaryOptimizer
from .shared.population import PopulationOptions
from .shared.stability import constriction_factor, variance_converges

_MOVE, _SCOUT, _CLIMB = -1, 1, 2  # the second entry of a memo


class PSO(EvolutionaryOptimizer):
    """A swarm whose particles fly toward their own best points and their neighbours'.

    Also takes the options of `Optimizer` and `PopulationOptimizer`.

    Args:
        topology: Whom a particle hears from: "informants" (drawn anew for each move),
            "global" or "ring".
        informants: How many are drawn.
        inertia: One value, or the (first, last) of a linear schedule over the budget.
        cognitive: The pull toward a particle's own best.
        social: The pull toward the best that it has heard of.
        constriction: Use Clerc's factor in place of inertia. The two pulls must add up to
            more than 4.
        random_weights: Draw the pulls' weights once for each "particle", for each "coordinate",
            or for each "principal" axis of the swarm's best points.
        force_noise: Draw each pull's weight from a Gaussian with this deviation.
        initial_momentum: The largest first momentum, as a share of each range.
        jitter: Gaussian noise on each move, as a share of each range. It fades within a few
            dozen generations, and keeps a small swarm from settling early.
        hill_climb: The last share of the budget, spent on local search around the best point.
    """

    _STATE = ("positions", "momenta", "heard", "heard_costs", "busy", "climb_step")

    def __init__(
        self,
        space: Mapping[str, Any],
        *,
        topology: str = "informants",
        informants: int = 5,
        inertia: float | Sequence[float] = (0.6, 0.5),
        cognitive: float = 1.6,
        social: float = 1.6,
        constriction: bool = False,
        random_weights: str = "principal",
        force_noise: float | None = None,
        initial_momentum: float = 0.25,
        jitter: float = 0.05,
        hill_climb: float = 0.0,
        **options: Unpack[PopulationOptions],
    ) -> None:
        super().__init__(space, **options)
        self._topology = checks.one_of("topology", topology, ("informants", "global", "ring"))
        self._informants = checks.integer("informants", informants, 1, 1000)
        self._inertia = checks.schedule("inertia", inertia, -10, 10)
        self._pulls = np.array(
            [checks.real("cognitive", cognitive, 0, 100), checks.real("social", social, 0, 100)]
        )[:, None, None]
        self._random_weights = checks.one_of(
            "random_weights", random_weights, ("principal", "coordinate", "particle")
        )
        self._force_noise = None
        if force_noise is not None:
            self._force_noise = checks.real("force_noise", force_noise, 0, 100)
        self._initial_momentum = checks.real("initial_momentum", initial_momentum, 0, 1)
        self._jitter = checks.real("jitter", jitter, 0, 1)
        self._hill_climb = checks.real("hill_climb", hill_climb, 0, 1)
        if checks.flag("constriction", constriction):
            if self._pulls.sum() <= 4:
                raise AskTellValueError(
                    "constriction needs cognitive + social above 4; 2.05 each is usual"
                )
            factor = constriction_factor(float(self._pulls.sum()))
            self._inertia, self._pulls = (factor, factor), factor * self._pulls
            self._force_noise = self._force_noise and factor * self._force_noise
        self._warn_if_unstable()
        self._begin()

    def _warn_if_unstable(self) -> None:
        inertia, total, noise = self._inertia[1], float(self._pulls.sum()), self._force_noise
        variance = float(np.square(self._pulls).sum()) / 12 if noise is None else 2 * noise**2
        if not variance_converges(inertia, total / 2, variance):
            warnings.warn(
                f"PSO is unstable with a final inertia of {inertia:.3g} and an acceleration of "
                f"{total:.3g}: the swarm will not settle. See asktell.pso_stability.",
                stacklevel=3,
            )

    def _default_population(self, trials: int) -> int:
        return round(max(12, min(0.35 * math.sqrt(trials), 8 + 4 * self._dim)))

    def _start_epoch(self) -> None:
        self._positions = self._points.copy()
        self._momenta = self._initial_momentum * self._rng.uniform(-1, 1, self._points.shape)
        self._heard, self._heard_costs = self._points.copy(), self._costs.copy()
        self._busy = np.ones(len(self._points), dtype=bool)
        self._climb_step = 0.0

    def _members(self) -> Array:
        members = super()._members()
        return self._positions.copy() if len(members) else members

    def _breed(self, count: int) -> Proposal:
        if self._progress > 1 - self._hill_climb:
            return self._climb(count)
        slots, kind = (~self._busy).nonzero()[0], _MOVE
        if not len(slots):
            # All are out. Try other moves from where they are, and keep any that find better.
            slots, kind = self._rng.integers(len(self._busy), size=count), _SCOUT
        self._listen(slots)
        here = self._positions.take(slots, axis=0)
        there, momenta = self._moved(here, self._momenta.take(slots, axis=0), slots)
        if kind == _MOVE and len(slots) == len(self._busy):
            self._positions, self._momenta, self._busy[:] = there.copy(), momenta, True
        elif kind == _MOVE:
            self._positions[slots], self._momenta[slots], self._busy[slots] = there, momenta, True
        memos = np.full((len(slots), 2), kind)
        memos[:, 0] = self._labels[slots]
        return Proposal(there, memos)

    def _listen(self, slots: Array) -> None:
        order, size = best_first(self._costs), len(self._costs)
        if self._topology == "global":
            sources = order[np.zeros_like(slots)]
        else:
            if self._topology == "ring":
                speakers = (slots + np.array([[-1], [0], [1]])) % size
            else:
                speakers = (self._rng.random((self._informants, len(slots))) * size).astype(int)
            places = np.empty_like(order)
            places[order] = np.arange(size)
            sources = order[np.minimum(places[speakers].min(axis=0), places[slots])]
        news = ~beats(self._heard_costs.take(slots, axis=0), self._costs.take(sources, axis=0))
        slots, sources = slots[news], sources[news]
        self._heard[slots] = self._points.take(sources, axis=0)
        self._heard_costs[slots] = self._costs.take(sources, axis=0)

    def _moved(self, here: Array, momenta: Array, slots: Array) -> tuple[Array, Array]:
        rng = self._rng
        attractors = np.array([self._points.take(slots, axis=0), self._heard.take(slots, axis=0)])
        per_particle = self._random_weights == "particle"
        if self._random_weights == "principal":
            # One weight follows a curved valley best, but confines the move to a plane.
            per_particle = rng.random() < (2 / self._dim) ** 2
        shape = (2, len(slots), 1 if per_particle else self._dim)
        if self._force_noise is None:
            weights = self._pulls * rng.random(shape)
        else:
            weights = self._pulls / 2 + self._force_noise * rng.standard_normal(shape)
        gaps = attractors - here
        rotated = self._random_weights == "principal" and not per_particle
        if (axes := self._principal_axes() if rotated else None) is None:
            force = np.add(*weights * gaps)
        else:
            force = np.add(*weights * (gaps @ axes)) @ axes.T
        first, last = self._inertia
        inertia = first + (last - first) * self._progress
        aimed = here + inertia * momenta + force
        if noise := self._jitter * self._youth:
            aimed += noise * rng.standard_normal(aimed.shape)
        there = clip_unit(aimed)
        momenta = there - here
        momenta[there != aimed] = 0
        if len(choices := self._space._choices):
            # Keep the option, or copy one of the attractors', in proportion to the three terms.
            odds = np.cumsum([abs(inertia), *self._pulls.ravel() / 2])
            source = odds[:2].searchsorted(rng.random((len(here), len(choices))) * odds[2])
            there[:, choices] = np.choose(source, [here[:, choices], *attractors[..., choices]])
            mutate_choices(self._space, rng, there)
        return there, momenta

    def _climb(self, count: int) -> Proposal:
        best = best_first(self._costs)[0]
        if not self._climb_step:
            spread = np.median(np.abs(self._points - self._points[best]))
            self._climb_step = max(float(spread), 1e-9)
        points = self._points[best] + self._climb_step * self._rng.standard_normal(
            (count, self._dim)
        )
        points[:, self._space._choices] = self._points[best, self._space._choices]
        mutate_choices(self._space, self._rng, points)
        return Proposal(clip_unit(points), np.tile([self._labels[best], _CLIMB], (count, 1)))

    def _select(self, slots: Array, points: Array, costs: Array, memos: Array) -> None:
        wins = beats(costs, self._costs.take(slots, axis=0))
        self._replace(slots, points, costs, wins)
        self._busy[slots[memos[:, 1] == _MOVE]] = False
        if self._climb_step:  # the one-fifth success rule
            growth = np.where(wins, 0.4, -0.1)[memos[:, 1] == _CLIMB].sum().clip(-2, 2)
            self._climb_step = float(np.clip(self._climb_step * np.exp(growth), 1e-15, 0.5))

    def _adopt(self, points: Array, costs: Array, home: slice = slice(None)) -> Array:
        slots = super()._adopt(points, costs)
        if not self._seeded:  # these particles start at the adopted points
            self._positions[slots], self._busy[slots] = self._points[slots], False
        return slots

    def _forget(self, point: Array, memo: Array) -> None:
        if memo[1] == _MOVE:
            self._busy[self._labels == memo[0]] = False
