"""Particle swarm optimization (Tani et al. 2021, eq. 2 to 4).

    x' = x + w p + c1 r1 (own best - x) + c2 r2 (best heard of - x),    p' = x' - x

The table holds each particle's own best. Only particles whose result is back move on. The memo
"errand" marks a trial that is not a particle's position, and so does not hold that particle up.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..errors import AskTellValueError, warn
from ..strategy import Context, Proposal, Results, option
from ..support import checks
from ..support.arrays import Array, clip_unit, empty_field
from ..support.signatures import options_from
from ..trials.ranking import beats, best_first
from .shared.choices import mutate_choices
from .shared.evolution import (
    Evolution,
    EvolutionSettings,
    EvolutionState,
    PopulationSizing,
    with_preset,
)
from .shared.population import PopulationOptimizer
from .shared.stability import constriction_factor, variance_converges

_SCOUT, _CLIMB = 1, 2  # the errands
# The logarithm of the climb's step changes by these after a success and after a failure. They
# balance at one success in five.
_GROWTH, _DECAY = 0.4, -0.1
_MOST_CHANGE = 2  # of that log step at once, however large the batch
_LEAST_FIRST_STEP, _STEP_RANGE = 1e-9, (1e-15, 0.5)  # a climb always moves, and within the cube
_PRESETS = {
    "paper": {
        "population": 70,
        "informants": 7,
        "inertia": (0.8, 0.4),
        "cognitive": 2,
        "social": 2,
        "random_weights": "particle",
    }
}


@dataclass(frozen=True, kw_only=True)
class SwarmSettings(EvolutionSettings):
    topology: str = option("informants", checks.one_of, ("informants", "global", "ring"))
    informants: int = option(5, checks.integer, 1, 1000)
    inertia: float | Sequence[float] = option((0.6, 0.5), checks.schedule, -10, 10)
    cognitive: float = option(1.6, checks.real, 0, 100)
    social: float = option(1.6, checks.real, 0, 100)
    constriction: bool = option(False, checks.flag)
    constriction_at: float = option(0.0, checks.real, 0, 1)
    random_weights: str = option(
        "principal", checks.one_of, ("principal", "coordinate", "particle")
    )
    force_noise: float | None = option(None, checks.real, 0, 100)
    initial_momentum: float = option(0.25, checks.real, 0, 1)
    hill_climb: float = option(0.0, checks.real, 0, 1)
    preset: str | None = option(None, checks.one_of, _PRESETS)


@dataclass
class SwarmState(EvolutionState):
    positions: Array = empty_field()
    momenta: Array = empty_field()
    heard: Array = empty_field()  # the best point that each particle has heard of
    heard_standings: Array = empty_field()
    busy: Array = empty_field()  # its position has no result yet
    climb_step: float = 0.0


class Weights(NamedTuple):
    inertia: list[float]  # the first and the last
    pulls: Array  # cognitive and social, shaped to multiply both gaps of many particles
    force_noise: float | None

    def settles(self, inertia: float, acceleration: float) -> bool:
        """Whether the variance converges, with pulls in the same proportion but this sum."""
        pulls, noise = acceleration * self.pulls / (self.pulls.sum() or 1), self.force_noise
        variance = float(np.square(pulls).sum()) / 12 if noise is None else 2 * noise**2
        return variance_converges(inertia, acceleration / 2, variance)


class Swarm(Evolution):
    settings: SwarmSettings
    state: SwarmState
    memo_names = ("member", "errand")
    sizing = PopulationSizing(smallest=12, per_root_trial=0.35, cap=8, cap_per_axis=4)

    def __init__(self, context: Context, settings: SwarmSettings) -> None:
        super().__init__(context, settings)
        pulls = np.array([settings.cognitive, settings.social])[:, None, None]
        inertia = np.array(settings.inertia).tolist()
        self.early = self.final = Weights(inertia, pulls, settings.force_noise)
        if settings.constriction:
            if pulls.sum() <= 4:
                raise AskTellValueError(
                    "constriction needs cognitive + social above 4; 2.05 each is usual"
                )
            factor, noise = constriction_factor(float(pulls.sum())), settings.force_noise
            self.final = Weights([factor, factor], factor * pulls, noise and factor * noise)
        elif settings.constriction_at:
            raise AskTellValueError("constriction_at needs constriction=True")
        inertia, total = self.final.inertia[1], float(self.final.pulls.sum())
        if not self.final.settles(inertia, total):
            warn(
                f"PSO is unstable with a final inertia of {inertia:.3g} and an acceleration of "
                f"{total:.3g}: the swarm will not settle. See asktell.pso_stability."
            )
        self.start(SwarmState())

    def begin_epoch(self, spent: int) -> None:
        super().begin_epoch(spent)
        state = self.state
        state.positions, state.busy = state.points.copy(), np.ones(len(state.points), dtype=bool)
        state.momenta = self.settings.initial_momentum * self.rng.uniform(-1, 1, state.points.shape)
        state.heard, state.heard_standings = state.points.copy(), state.standings.copy()
        state.climb_step = 0.0

    @property
    def weights(self) -> Weights:
        is_early = self.settings.constriction_at and self.progress() < self.settings.constriction_at
        return self.early if is_early else self.final

    def members(self) -> Array:
        members = super().members()
        return self.state.positions.copy() if len(members) else members

    def _is_climbing(self) -> bool:
        """Whether the final hill climb has begun. It goes by the whole run, despite restarts."""
        share = self.settings.hill_climb
        return bool(share) and self.ledger.spent > (1 - share) * self.state.horizon

    def has_collapsed(self) -> bool:
        return not self._is_climbing() and super().has_collapsed()

    def breed(self, count: int) -> Proposal:
        state = self.state
        if self._is_climbing():
            return self._climb(count)
        slots = (~state.busy).nonzero()[0]
        if not len(slots):
            # All are out. Try other moves from where they are, and keep any that find better.
            slots = self.rng.integers(len(state.busy), size=count)
            return Proposal(self._move(slots)[0], {"member": state.labels[slots], "errand": _SCOUT})
        there, momenta = self._move(slots)
        rows = slice(None) if len(slots) == len(state.busy) else slots  # a slice is quicker
        state.positions[rows], state.momenta[rows], state.busy[rows] = there, momenta, True
        return Proposal(there, {"member": state.labels[rows]})

    def _listen(self, slots: Array) -> None:
        state, topology = self.state, self.settings.topology
        order, size = best_first(state.standings), len(state.standings)
        if topology == "global":
            sources = order[np.zeros_like(slots)]
        else:
            if topology == "ring":
                speakers = (slots + np.array([[-1], [0], [1]])) % size
            else:
                draws = self.rng.random((self.settings.informants, len(slots)))
                speakers = (draws * size).astype(int)
            places = np.empty_like(order)
            places[order] = np.arange(size)
            sources = order[np.minimum(places[speakers].min(axis=0), places[slots])]
        offered = state.standings.take(sources, axis=0)
        news = ~beats(state.heard_standings.take(slots, axis=0), offered)
        slots, sources = slots[news], sources[news]
        state.heard[slots] = state.points.take(sources, axis=0)
        state.heard_standings[slots] = state.standings.take(sources, axis=0)

    def _force(self, gaps: Array) -> Array:
        """The sum of the two pulls, given the ways to their attractors."""
        per_particle = self.settings.random_weights == "particle"
        if principal := self.settings.random_weights == "principal":
            # One weight follows a curved valley best, but confines the move to a plane.
            per_particle = self.rng.random() < (2 / self.dim) ** 2
        shape = (2, gaps.shape[1], 1 if per_particle else self.dim)
        _, pulls, noise = self.weights
        if noise is None:
            weights = pulls * self.rng.random(shape)
        else:
            weights = pulls / 2 + noise * self.rng.standard_normal(shape)
        axes = self.principal_axes() if principal and not per_particle else None
        cognitive, social = weights * (gaps if axes is None else gaps @ axes)
        force: Array = cognitive + social if axes is None else (cognitive + social) @ axes.T
        return force

    def _move(self, slots: Array) -> tuple[Array, Array]:
        """The next positions and momenta of these particles."""
        self._listen(slots)
        state, ((first, last), pulls, _) = self.state, self.weights
        inertia = first + (last - first) * self.progress()
        here = state.positions.take(slots, axis=0)
        attractors = np.array([state.points.take(slots, axis=0), state.heard.take(slots, axis=0)])
        aimed = here + inertia * state.momenta.take(slots, axis=0) + self._force(attractors - here)
        self.add_jitter(aimed)
        there = clip_unit(aimed)
        momenta = there - here
        momenta[there != aimed] = 0
        if len(choices := self.encoding.choices):
            # Keep the option, or copy one of the attractors', in proportion to the three terms.
            odds = np.cumsum([abs(inertia), *pulls.ravel() / 2])
            source = odds[:2].searchsorted(self.rng.random((len(here), len(choices))) * odds[2])
            there[:, choices] = np.choose(source, [here[:, choices], *attractors[..., choices]])
            mutate_choices(self.encoding, self.rng, there)
        return there, momenta

    def _climb(self, count: int) -> Proposal:
        state, choices = self.state, self.encoding.choices
        if not state.climb_step and state.restarts and self.ledger.best_id is not None:
            ids = np.array([self.ledger.best_id])  # which an earlier swarm may have found
            self.adopt(self.ledger.points(ids), self.ledger.standings(ids))
        best = best_first(state.standings)[0]
        if not state.climb_step:
            spread = np.median(np.abs(state.points - state.points[best]))
            state.climb_step = max(float(spread), _LEAST_FIRST_STEP)
        points = state.points[best] + state.climb_step * self.rng.standard_normal((count, self.dim))
        points[:, choices] = state.points[best, choices]
        mutate_choices(self.encoding, self.rng, points)
        return Proposal(clip_unit(points), {"member": state.labels[best], "errand": _CLIMB})

    def select(self, slots: Array, results: Results) -> None:
        state, errands = self.state, results.memos["errand"]
        wins = beats(results.standings, state.standings.take(slots, axis=0))
        self.replace(slots, results, wins)
        state.busy[slots[np.isnan(errands)]] = False
        if state.climb_step:
            change = np.where(wins, _GROWTH, _DECAY)[errands == _CLIMB].sum()
            step = state.climb_step * np.exp(change.clip(-_MOST_CHANGE, _MOST_CHANGE))
            state.climb_step = float(np.clip(step, *_STEP_RANGE))

    def adopt(self, points: Array, standings: Array, home: slice = slice(None)) -> Array:
        state, slots = self.state, super().adopt(points, standings)
        if not state.seeded:  # these particles start at the adopted points
            state.positions[slots], state.busy[slots] = state.points[slots], False
        return slots

    def forget(self, point: Array, memo: dict[str, float]) -> None:
        if np.isnan(memo["errand"]):
            self.state.busy[self.state.labels == memo["member"]] = False


class PSO(PopulationOptimizer, strategy=Swarm):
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
        constriction_at: The share of the budget after which constriction starts. Until then the
            swarm roams, with `inertia` and the full pulls.
        random_weights: Draw the pulls' weights once for each "particle", for each "coordinate",
            or for each "principal" axis of the swarm's best points. That takes 1.5 particles
            a parameter and 4 more; a smaller swarm uses the coordinates.
        force_noise: Draw each pull's weight from a Gaussian with this deviation.
        initial_momentum: The largest first momentum, as a share of each range.
        jitter: Gaussian noise on each move, as a share of each range. It fades within a few
            dozen generations, and keeps a small swarm from settling early.
        hill_climb: The last share of the budget, spent on local search around the best point.
        preset: "paper" makes the settings of Tani et al. (2021) the defaults.
    """

    @options_from(SwarmSettings)
    def __init__(self, space: Mapping[str, Any], **options: Any) -> None:
        super().__init__(space, **with_preset(options, _PRESETS))
