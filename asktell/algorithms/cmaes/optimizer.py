"""CMA-ES with restarts (Auger and Hansen 2005), for mixed spaces and late results.

Numeric parameters follow a `Gaussian`; choices follow probabilities learned with the same rank
weights. An update happens whenever a population's worth of results is in, whichever generation
they were drawn from. A memo is [restart, generation or -1 if not a plain sample, model's value].
"""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Unpack

import numpy as np

from ...strategy.interface import Proposal, Results
from ...support import checks
from ...support.arrays import Array, clip_unit
from ...trials.ranking import best_first
from ..shared.choices import OptionTable
from ..shared.population import PopulationOptimizer, PopulationOptions
from .gaussian import Gaussian, rates
from .quadratic import Quadratic, capacity, coefficients, rank_agreement

_MAX_FULL_DIM = 2000
# Trust is the recent rank correlation between the model and real results.
_TRUST_TO_TRY = 0.3  # from here, the model's minimum is one of the trials
_TRUST_TO_SKIP = 0.6  # from here, generations run on the model
_MOST_SKIPPED = 8


class CMAES(PopulationOptimizer):
    """The covariance matrix adaptation evolution strategy, with active updates.

    Also takes the options of `Optimizer` and `PopulationOptimizer`. Each restart doubles the
    population. Results added before the first ask set the first mean and spread.

    Args:
        sigma: The first deviation, as a share of each range.
        diagonal: Learn no correlations. By default, above 100 numeric parameters.
        surrogate: Run extra generations on a quadratic model while it ranks real ones well.
    """

    _STATE = (
        *("size", "started", "probabilities", "inbox", "latest", "best_losses"),
        *("recent", "trust"),
    )
    _SMALLEST = 4

    def __init__(
        self,
        space: Mapping[str, Any],
        *,
        sigma: float = 0.2,
        diagonal: bool | None = None,
        surrogate: bool = True,
        **options: Unpack[PopulationOptions],
    ) -> None:
        super().__init__(space, **options)
        self._sigma = checks.positive("sigma", sigma, 1)
        self._numeric = self._space._numeric
        dim = len(self._numeric)
        self._diagonal = dim > 100 if diagonal is None else checks.flag("diagonal", diagonal)
        if not self._diagonal:
            checks.integer("the numeric parameters of a full covariance", dim, 0, _MAX_FULL_DIM)
        # The model knows nothing of choices, so with any it would only fit noise.
        self._surrogate = checks.flag("surrogate", surrogate) and 0 < dim == self._dim <= 100
        self._table = OptionTable(self._space, self._space._choices)
        self._first_size = self._given_population or 4 + int(3 * math.log(max(self._dim, 2)))
        self._started = False
        self._begin(np.full(dim, 0.5), self._first_size)

    def _begin(self, mean: Array, size: int) -> None:
        self._size, self._trust = size, 0.0
        self._gaussian = Gaussian.around(mean, np.full(len(mean), self._sigma), self._diagonal)
        self._probabilities = self._table.uniform()
        self._inbox = np.empty((0, self._dim + 4))  # point, cost, generation, model's value
        self._recent = np.empty((0, self._dim + 1))  # point, loss
        self._latest = np.empty((0, self._dim))
        self._best_losses: list[list[float]] = []  # best and median cost of each generation
        self._keep_margin()

    def _members(self) -> Array:
        return self._latest

    def _propose(self, count: int) -> Proposal:
        if not self._started:
            self._started = True
            self._warm_start()
        count = max(count, self._size - len(self._inbox))
        model = self._fit_model()
        if model and not len(self._inbox):
            self._run_on_model(*model)
        points = np.empty((count, self._dim))
        points[:, self._numeric], sampled = self._sample(count, model)
        self._table.draw(self._probabilities, self._rng, points)
        memos = np.full((count, 3), self._restarts, dtype=float)
        memos[:, 1] = np.where(sampled, self._gaussian.generation, -1)
        memos[:, 2] = model[0](model[1].to_white(points)) if model else np.nan
        return Proposal(points, memos)

    def _sample(self, count: int, model: tuple[Quadratic, Gaussian] | None) -> tuple[Array, Array]:
        """Points in the cube, and which of them are plain samples."""
        drawn = self._gaussian.from_white(self._rng.standard_normal((count, len(self._numeric))))
        inside = clip_unit(drawn)
        sampled = (inside == drawn).all(axis=1)
        if model and self._trust > _TRUST_TO_TRY:
            quadratic, frame = model
            white = self._gaussian.to_white(frame.from_white(quadratic.newton_point()))
            reach = 2 * math.sqrt(self._dim) / (np.linalg.norm(white) + 1e-300)
            inside[0] = clip_unit(self._gaussian.from_white(white * min(1.0, reach)))
            sampled[0] = False
        return inside, sampled

    def _fit_model(self) -> tuple[Quadratic, Gaussian] | None:
        """The model, and the distribution in whose coordinates it was fitted."""
        if not self._surrogate or len(self._recent) <= 1.1 * coefficients(self._dim, False):
            return None
        if self._trust < 0.5 and self._dim > 5 and self._gaussian.generation % 4:
            return None  # a model that is failing gets only an occasional test
        frame = replace(self._gaussian)
        try:
            return Quadratic(frame.to_white(self._recent[:, :-1]), self._recent[:, -1]), frame
        except np.linalg.LinAlgError:
            return None

    def _run_on_model(self, quadratic: Quadratic, frame: Gaussian) -> None:
        confidence = max(0.0, (self._trust - _TRUST_TO_SKIP) / (1 - _TRUST_TO_SKIP))
        for _ in range(round(_MOST_SKIPPED * confidence**2)):
            points, sampled = self._sample(self._size, None)
            order = quadratic(frame.to_white(points)).argsort()
            self._gaussian.update(points[order], sampled[order])
            self._keep_margin()

    def _warm_start(self) -> None:
        known, self._inbox = self._inbox, self._inbox[:0]
        known = known[known[:, self._dim + 1] < np.inf]
        if not len(known):
            return
        top = known[best_first(known[:, self._dim : -2])[: max(1, len(known) // 10)], : self._dim]
        numeric = top[:, self._numeric]
        deviations = np.full(len(self._numeric), self._sigma)
        if len(top) > 2:
            spread = np.sqrt(np.square(numeric - numeric[0]).mean(axis=0))
            deviations = np.clip(spread, self._sigma / 4, self._sigma)
        self._gaussian = Gaussian.around(numeric[0], deviations, self._diagonal)
        self._probabilities = self._table.learned(
            self._probabilities, top, 1 / np.arange(1, len(top) + 1)
        )
        self._keep_margin()

    def _absorb(self, results: Results) -> None:
        _, points, memos, costs, _ = results
        rows = np.hstack([points, costs, memos[:, 1:]])
        outsiders = memos[:, 0] < 0
        rows[outsiders, -1] = np.nan
        self._inbox = np.concatenate(
            [self._inbox, rows[outsiders | (memos[:, 0] == self._restarts)]]
        )
        if self._started and len(self._inbox) >= self._size:
            batch, self._inbox = self._inbox, self._inbox[:0]
            self._update(batch)
            if self._may_restart and self._collapsed():
                self._restart()

    def _update(self, batch: Array) -> None:
        dim = self._dim
        batch = batch[best_first(batch[:, dim:-2])]
        points, costs = batch[:, :dim], batch[:, dim:-2]
        self._best_losses.append([*costs[0].tolist(), *costs[len(costs) // 2].tolist()])
        del self._best_losses[: -self._patience]
        if costs[0, 1] == np.inf:  # all failed: there is no ranking, so look further afield
            self._gaussian.sigma = min(1.5 * self._gaussian.sigma, 1.0)
            return
        self._latest = points
        if self._surrogate:
            self._assess_model(points, costs, batch[:, -1])
        if len(self._numeric):
            self._gaussian.update(
                points[:, self._numeric], batch[:, -2] == self._gaussian.generation
            )
            self._keep_margin()
        weights = np.maximum(rates(dim, len(batch), False).weights, 0)
        self._probabilities = self._table.learned(self._probabilities, points, weights)

    def _assess_model(self, points: Array, costs: Array, predicted: Array) -> None:
        if costs[:, 0].any():  # failed or infeasible: the model would lead straight into that
            self._trust = 0.0
        elif (tested := ~np.isnan(predicted)).sum() > 2:
            agreement = rank_agreement(predicted[tested], costs[tested, 1])
            self._trust += 0.5 * (agreement - self._trust)
        sound = np.hstack([points, costs[:, 1:]])[
            (costs[:, 0] == 0) & (np.abs(costs[:, 1]) < 1e150)
        ]
        keep = max(capacity(self._dim), self._size)
        self._recent = np.concatenate([self._recent, sound[::-1]])[-keep:]

    def _keep_margin(self) -> None:
        """Keep a chance of leaving the current integer, in the manner of Hamano et al. (2022)."""
        if len(self._space._stepped) > len(self._space._choices):
            least = min(0.3, 1 / math.sqrt(self._dim)) / self._space._levels[self._numeric]
            self._gaussian.stretch = np.maximum(1.0, least / self._gaussian.deviations())

    @property
    def _patience(self) -> int:
        return 60 + int(40 * self._dim**1.5 / self._size)

    def _collapsed(self) -> bool:
        gaussian, past = self._gaussian, np.array(self._best_losses)
        if len(self._numeric) and (
            gaussian.deviations().max() < 1e-13
            or gaussian.scales.max() > 1e7 * gaussian.scales.min()
        ):
            return True
        if not np.isfinite(past).all():
            return len(past) >= self._patience
        recent = past[-5 - 10 * self._dim // self._size :]
        if len(past) > len(recent):
            span = np.ptp(recent.reshape(-1, 2), axis=0)
            if (span <= 1e-12 * np.abs(recent[-1, :2])).all():
                return True
        if len(past) < self._patience:
            return False
        third = len(past) // 3
        return bool((np.median(past[-third:], axis=0) >= np.median(past[:third], axis=0)).all())

    def _restart(self) -> None:
        self._restarts += 1
        size = min(2 * self._size, 512 * self._first_size)
        if self._budget and self._history.spent < self._budget:
            # A population too large to converge in what is left would waste it.
            affordable = (self._budget - self._history.spent) // (30 + 5 * self._dim)
            size = max(self._first_size, min(size, affordable))
        self._begin(self._rng.uniform(0.1, 0.9, len(self._numeric)), size)

    def _dump_algorithm(self) -> dict[str, Any]:
        return super()._dump_algorithm() | {"gaussian": vars(self._gaussian)}

    def _restore_algorithm(self, stored: dict[str, Any]) -> None:
        super()._restore_algorithm(stored)
        self._gaussian = Gaussian(**stored["gaussian"])
