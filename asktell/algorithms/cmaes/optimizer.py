"""CMA-ES with restarts (Auger and Hansen 2005), for mixed spaces and late results.

Numeric parameters follow a `Gaussian`; choices follow probabilities learned with the same rank
weights. An update happens whenever a population's worth of results is in, whichever generation
they were drawn from.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from ...strategy import Context, Proposal, Results, Strategy, option
from ...support import checks
from ...support.arrays import HUGE, TINY, Array, clip_unit, empty_field
from ...support.blas import single_thread
from ...support.signatures import options_from
from ...trials.ranking import best_first, rank_agreement
from ..shared.choices import OptionTable
from ..shared.population import PopulationOptimizer, PopulationSettings, compactness_reason
from .gaussian import Gaussian, rates
from .quadratic import Quadratic, can_fit, capacity

_MAX_FULL_DIM = 2000  # of a full covariance, whose factorization takes cubic time
_MANY_AXES = 100  # beyond it, neither correlations nor a model can be learned in time
# Trust is the recent rank correlation between the model and real results.
_TRUST_TO_TRY = 0.3  # from here, the model's minimum is one of the trials
_TRUST_TO_SKIP = 0.6  # from here, generations run on the model
_MOST_SKIPPED = 8  # generations that run on the model at full trust
# A model that ranks at least this many of the latest results this well needs only a few trials.
_JUDGED, _FAITHFUL = 15, 0.9
_PROBED = 0.2  # the share of a generation that such trials are
_PROBE = -1  # in place of a generation: the result only feeds the model
# Below the trust `_FAILING`, a model of more than `_CHEAP_DIM` axes is fitted only every `_RETEST`
# generations.
_FAILING, _CHEAP_DIM, _RETEST = 0.5, 5, 4
# The best tenth of the added results sets the start, and may narrow sigma down to a quarter.
_WARM_SHARE, _WARM_NARROWING = 10, 4
_WIDENING = 1.5  # of sigma when a whole generation fails, and so gives no ranking
# The deviation of an integer is kept from falling below a margin of at most this many steps.
_MARGIN = 0.3
# Rounding errors take over, and the search restarts, at this deviation, this ratio of the longest
# axis to the shortest, or this relative range of recent results.
_LEAST_DEVIATION, _MOST_SKEW, _FLAT = 1e-13, 1e7, 1e-12
_PATIENCE, _PATIENCE_PER_VOLUME = 60, 40  # generations over which stagnation is judged
# The search restarts after equal results for `_FLAT_SPAN` generations, plus `_FLAT_PER_AXIS` trials
# for each axis.
_FLAT_SPAN, _FLAT_PER_AXIS = 5, 10
_MOST_GROWTH = 512  # of the population: nine doublings
_GENERATIONS, _GENERATIONS_PER_AXIS = 30, 5  # the least that a restart needs to converge
_RESTART_RANGE = (0.1, 0.9)  # of a new mean, which leaves its samples room


@dataclass(frozen=True, kw_only=True)
class AdaptationSettings(PopulationSettings):
    sigma: float = option(0.2, checks.positive, 1)
    diagonal: bool | None = option(None, checks.flag)
    surrogate: bool = option(True, checks.flag)


@dataclass
class Batch:
    points: Array
    standings: Array
    generations: Array  # in which each was drawn, if it is a plain sample
    predicted: Array  # by the model, if there was one

    def rows(self, which: Array | slice) -> Self:
        return type(self)(*(column[which] for column in vars(self).values()))

    def joined(self, other: Self) -> Self:
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return type(self)(*map(np.concatenate, pairs))


@dataclass
class AdaptationState:
    size: int
    gaussian: Gaussian
    probabilities: Array
    inbox: Batch  # results since the last update
    latest: Array  # the points of the last update
    recent_points: Array  # what the model is fitted to
    recent_losses: Array = empty_field()
    best_losses: list[list[float]] = field(default_factory=list)  # best and median standings
    trust: float = 0.0
    has_news: bool = False  # the model has new results since it last ranked a generation
    restarts: int = 0
    started: bool = False


class Adaptation(Strategy):
    settings: AdaptationSettings
    state: AdaptationState
    memo_names = ("restart", "generation", "predicted")

    def __init__(self, context: Context, settings: AdaptationSettings) -> None:
        super().__init__(context, settings)
        settings.check_population(self.dim, smallest=4)
        self.numeric = self.encoding.numeric
        dim = len(self.numeric)
        self.diagonal = dim > _MANY_AXES if settings.diagonal is None else settings.diagonal
        if not self.diagonal:
            checks.integer("the numeric parameters of a full covariance", dim, 0, _MAX_FULL_DIM)
        # The model knows nothing of choices, so with any it would only fit noise.
        self.uses_model = settings.surrogate and 0 < dim == self.dim <= _MANY_AXES
        self.table = OptionTable(self.encoding, self.encoding.choices)
        self.first_size = settings.population or 4 + int(3 * math.log(max(self.dim, 2)))  # Hansen's
        self._begin(np.full(dim, 0.5), self.first_size, restarts=0)

    def _begin(self, mean: Array, size: int, restarts: int) -> None:
        gaussian = Gaussian.around(mean, np.full(len(mean), self.settings.sigma), self.diagonal)
        none = np.empty((0, self.dim))
        inbox = Batch(none, np.empty((0, 2)), np.empty(0), np.empty(0))
        self.state = AdaptationState(size, gaussian, self.table.uniform(), inbox, none, none)
        self.state.restarts, self.state.started = restarts, restarts > 0
        self._keep_margin()

    def members(self) -> Array:
        return self.state.latest

    def stop_reason(self) -> str | None:
        return compactness_reason(self, self.settings.min_compactness)

    def propose(self, count: int) -> Proposal:
        state = self.state
        if not state.started:
            state.started = True
            self._warm_start()
        model = self._fit_model()
        # Many trials at once cost no more time than a few, so they may as well be a generation.
        is_serial = count + self.ledger.pending <= state.size / 2
        if model and is_serial and not len(state.inbox.points) and self._is_faithful(*model):
            return self._probes(count, *model)
        count = max(count, state.size - len(state.inbox.points))
        if model and not len(state.inbox.points):
            self._run_on_model(*model)
        points = np.empty((count, self.dim))
        points[:, self.numeric], sampled = self._sample(count, model)
        self.table.draw(state.probabilities, self.rng, points)
        memos = {
            "restart": state.restarts,
            "generation": np.where(sampled, state.gaussian.generation, np.nan),
            "predicted": model[0](model[1].to_white(points)) if model else np.nan,
        }
        return Proposal(points, memos)

    def _is_faithful(self, quadratic: Quadratic, frame: Gaussian) -> bool:
        state = self.state
        # A fit can match the results that it was made from by chance, so it must have foretold too.
        kept = capacity(self.dim)
        if state.trust <= _TRUST_TO_SKIP or len(state.recent_losses) < min(_JUDGED, kept):
            return False
        latest = slice(-max(_JUDGED, state.size, kept // 3), None)
        fitted = quadratic(frame.to_white(state.recent_points[latest]))
        return rank_agreement(fitted, state.recent_losses[latest]) >= _FAITHFUL

    def _probes(self, count: int, quadratic: Quadratic, frame: Gaussian) -> Proposal:
        """The model ranks a generation, and only its favourites become trials (Hansen 2019)."""
        state, count = self.state, max(count, math.ceil(_PROBED * self.state.size))
        points, sampled = self._sample(state.size, (quadratic, frame))
        order = quadratic(frame.to_white(points)).argsort()
        if state.has_news:
            state.gaussian.update(points[order], sampled[order])
            self._keep_margin()
            state.latest, state.has_news = points, False
        return Proposal(points[order[:count]], {"restart": state.restarts, "generation": _PROBE})

    def _sample(self, count: int, model: tuple[Quadratic, Gaussian] | None) -> tuple[Array, Array]:
        """Points in the cube, and which of them are plain samples."""
        gaussian = self.state.gaussian
        drawn = gaussian.from_white(self.rng.standard_normal((count, len(self.numeric))))
        inside = clip_unit(drawn)
        sampled = (inside == drawn).all(axis=1)
        if model and self.state.trust > _TRUST_TO_TRY:
            quadratic, frame = model
            white = gaussian.to_white(frame.from_white(quadratic.newton_point()))
            reach = 2 * math.sqrt(self.dim) / (np.linalg.norm(white) + TINY)  # twice a sample's
            inside[0] = clip_unit(gaussian.from_white(white * min(1.0, reach)))
            sampled[0] = False
        return inside, sampled

    def _fit_model(self) -> tuple[Quadratic, Gaussian] | None:
        """The model, and the distribution in whose coordinates it was fitted."""
        state = self.state
        if not self.uses_model or not can_fit(len(state.recent_points), self.dim, full=False):
            return None
        if state.trust < _FAILING and self.dim > _CHEAP_DIM and state.gaussian.generation % _RETEST:
            return None
        frame = replace(state.gaussian)
        try:
            return Quadratic(frame.to_white(state.recent_points), state.recent_losses), frame
        except np.linalg.LinAlgError:
            return None

    def _run_on_model(self, quadratic: Quadratic, frame: Gaussian) -> None:
        confidence = max(0.0, (self.state.trust - _TRUST_TO_SKIP) / (1 - _TRUST_TO_SKIP))
        for _ in range(round(_MOST_SKIPPED * confidence**2)):
            points, sampled = self._sample(self.state.size, None)
            order = quadratic(frame.to_white(points)).argsort()
            self.state.gaussian.update(points[order], sampled[order])
            self._keep_margin()

    def _warm_start(self) -> None:
        state, sigma = self.state, self.settings.sigma
        known = state.inbox.rows(state.inbox.standings[:, 1] < np.inf)
        state.inbox = state.inbox.rows(slice(0))
        if not len(known.points):
            return
        top = known.points[best_first(known.standings)[: max(1, len(known.points) // _WARM_SHARE)]]
        numeric, deviations = top[:, self.numeric], np.full(len(self.numeric), sigma)
        if len(top) > 2:
            spread = np.sqrt(np.square(numeric - numeric[0]).mean(axis=0))
            deviations = np.clip(spread, sigma / _WARM_NARROWING, sigma)
        state.gaussian = Gaussian.around(numeric[0], deviations, self.diagonal)
        weights = 1 / np.arange(1, len(top) + 1)
        state.probabilities = self.table.learned(state.probabilities, top, weights)
        self._keep_margin()

    def observe(self, results: Results) -> None:
        state, memos = self.state, results.memos
        told = Batch(results.points, results.standings, memos["generation"], memos["predicted"])
        late = memos["restart"] < state.restarts
        is_probe = memos["generation"] == _PROBE
        state.inbox = state.inbox.joined(told.rows(~late & ~is_probe))
        if len(probes := np.flatnonzero(~late & is_probe)):
            ranked = told.rows(probes[best_first(told.standings[probes])])
            self._note_progress(ranked)
            self._assess_model(ranked)
        is_full = state.started and len(state.inbox.points) >= state.size
        if is_full:
            batch, state.inbox = state.inbox, state.inbox.rows(slice(0))
            with single_thread():
                self._update(batch.rows(best_first(batch.standings)))
        if (is_full or len(probes)) and self.settings.may_restart and self._has_collapsed():
            self._restart()

    def _note_progress(self, ranked: Batch) -> None:
        past = self.state.best_losses
        past.append(ranked.standings[[0, len(ranked.points) // 2]].ravel().tolist())
        del past[: -self._patience()]

    def _update(self, ranked: Batch) -> None:
        state, gaussian, points = self.state, self.state.gaussian, ranked.points
        self._note_progress(ranked)
        if ranked.standings[0, 1] == np.inf:
            gaussian.sigma = min(_WIDENING * gaussian.sigma, 1.0)
            return
        state.latest = points
        if self.uses_model:
            self._assess_model(ranked)
        if len(self.numeric):
            gaussian.update(points[:, self.numeric], ranked.generations == gaussian.generation)
            self._keep_margin()
        weights = np.maximum(rates(self.dim, len(points), False).weights, 0)
        state.probabilities = self.table.learned(state.probabilities, points, weights)

    def _assess_model(self, ranked: Batch) -> None:
        state, (violations, losses) = self.state, ranked.standings.T
        if violations.any():  # failed or infeasible: the model would lead straight into that
            state.trust = 0.0
        elif (tested := ~np.isnan(ranked.predicted)).sum() > 2:
            agreement = rank_agreement(ranked.predicted[tested], losses[tested])
            state.trust += 0.5 * (agreement - state.trust)
        sound = np.flatnonzero((violations == 0) & (np.abs(losses) < HUGE))[::-1]
        state.has_news = True
        keep = max(capacity(self.dim), state.size)
        state.recent_points = np.concatenate([state.recent_points, ranked.points[sound]])[-keep:]
        state.recent_losses = np.concatenate([state.recent_losses, losses[sound]])[-keep:]

    def _keep_margin(self) -> None:
        """Keep a chance of leaving the current integer, in the manner of Hamano et al. (2022)."""
        encoding, gaussian = self.encoding, self.state.gaussian
        if len(encoding.stepped) > len(encoding.choices):
            least = min(_MARGIN, 1 / math.sqrt(self.dim)) / encoding.levels[self.numeric]
            gaussian.stretch = np.maximum(1.0, least / gaussian.deviations())

    def _patience(self) -> int:
        return _PATIENCE + int(_PATIENCE_PER_VOLUME * self.dim**1.5 / self.state.size)

    def _has_collapsed(self) -> bool:
        gaussian, past = self.state.gaussian, np.array(self.state.best_losses)
        if len(self.numeric) and (
            gaussian.deviations().max() < _LEAST_DEVIATION
            or gaussian.scales.max() > _MOST_SKEW * gaussian.scales.min()
        ):
            return True
        if not np.isfinite(past).all():
            return len(past) >= self._patience()
        recent = past[-_FLAT_SPAN - _FLAT_PER_AXIS * self.dim // self.state.size :]
        if len(past) > len(recent):
            span = np.ptp(recent.reshape(-1, 2), axis=0)
            if (span <= _FLAT * np.abs(recent[-1, :2])).all():
                return True
        if len(past) < self._patience():
            return False
        third = len(past) // 3
        return bool((np.median(past[-third:], axis=0) >= np.median(past[:third], axis=0)).all())

    def _restart(self) -> None:
        size = min(2 * self.state.size, _MOST_GROWTH * self.first_size)
        if (left := (self.settings.budget or 0) - self.ledger.spent) > 0:
            # A population too large to converge in what is left would waste it.
            affordable = left // (_GENERATIONS + _GENERATIONS_PER_AXIS * self.dim)
            size = max(self.first_size, min(size, affordable))
        mean = self.rng.uniform(*_RESTART_RANGE, len(self.numeric))
        self._begin(mean, size, self.state.restarts + 1)


class CMAES(PopulationOptimizer, strategy=Adaptation):
    """The covariance matrix adaptation evolution strategy, with active updates.

    Also takes the options of `Optimizer` and `PopulationOptimizer`. Each restart doubles the
    population, as far as the budget allows. Results added before the first ask set the first mean
    and spread.

    Args:
        sigma: The first deviation, as a share of each range.
        diagonal: Learn no correlations. By default, above 100 numeric parameters.
        surrogate: Let a quadratic model stand in for most trials while it ranks real ones well.
            A space with a `Choice`, or with over 100 parameters, gets no model.
    """

    @options_from(AdaptationSettings)
    def __init__(self, space: Mapping[str, Any], **options: Any) -> None:
        super().__init__(space, **options)
