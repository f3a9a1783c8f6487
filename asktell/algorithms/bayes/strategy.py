"""An initial design, then one model-guided proposal at a time."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from ...errors import AskTellValueError
from ...strategy import Context, Proposal, Results, Strategy
from ...support.arrays import Array, clip_unit, latin_hypercube
from ...support.blas import single_thread
from ...trials.ranking import best_first
from ...trials.trial import CANCELLED, COMPLETE, PENDING, PRUNED
from .composite import ResidualModel
from .costs import Priced, cost_model
from .features import MAX_FEATURES, Features
from .predictions import remember, should_lead
from .search import Differentiable, Search
from .settings import BayesSettings
from .surrogate import Fit, Surrogate
from .utility import Utility

logger = logging.getLogger("asktell")
_DESIGN, _LEAST_DESIGN = 8, 3  # small, since even a poor model beats random trials
_DESIGN_WIDTH = 0.5  # users tend to centre a range on a sensible value, and its ends on bad ones
_CENTRE_SLICES = 10  # a trial within the middle tenth of every range counts as the centre
_MAX_PENDING = 200  # the latest ones are modelled
_MAX_UNSEEN = 50  # each stand-in for an unseen proposal needs some samples of its own
_LEADERS = 8  # good trials that the search samples around, for each objective
_FAR_SAMPLES = 8  # few, or the farthest would always be a corner
_REGION, _LEAST_REGION = 0.2, 0.08  # the trust region's half width: in lengthscales, and at least
_RESIDUAL_REFIT = 3  # trials between fits of the residual model
# A search has stalled after this many results without gain, but not in its first trials.
_PATIENCE, _EARLIEST_STALL, _STALL_BASE, _STALL_PER_AXIS = 3, 25, 5, 3
# Then every second proposal comes from a model of the broad trends, and every fourth is global.
_BROAD_EVERY, _GLOBAL_EVERY = 2, 4
# Trials that are mostly stopped early are cheap glances, and can afford to miss. If all steps
# were saved, exploration would grow by this share. Beyond a share saved, there is no trust region.
_BOLDNESS, _GLANCING = 1.6, 0.3
_DESIGN_SHARE = 0.05  # of a cost budget, after which the design ends
_DOWNHILL, _MOST_DOWNHILL = 0.2, 0.35  # how far a design point moves against the slope of cost


@dataclass
class BayesState:
    design: Array  # what is left of the initial design
    fits: list[Fit] = field(default_factory=lambda: [Fit(), Fit()])  # the detailed, the broad
    residuals: dict[int, Array] = field(default_factory=dict)
    residual_theta: Array | None = None


class Bayesian(Strategy):
    settings: BayesSettings
    state: BayesState
    several_objectives = True
    uses_predictions = True
    returns_to_leaders = True

    def __init__(self, context: Context, settings: BayesSettings) -> None:
        super().__init__(context, settings)
        self.features = Features(self.encoding)
        if len(self.features.axes) > MAX_FEATURES:
            raise AskTellValueError(
                f"BayesOpt takes at most {MAX_FEATURES} numeric parameters and options in all, "
                f"not {len(self.features.axes)}; use DE or CMAES"
            )
        affordable = max(_LEAST_DESIGN, settings.budget // 3) if settings.budget else _DESIGN
        self.initial = settings.initial or min(_DESIGN, 2 * self.dim + 2, affordable)
        design, numeric = latin_hypercube(self.rng, self.initial, self.dim), self.encoding.numeric
        design[:, numeric] = 0.5 + _DESIGN_WIDTH * (design[:, numeric] - 0.5)
        design[0, numeric] = 0.5
        self.state = BayesState(design)

    def observe(self, results: Results) -> None:
        if results.residuals and not self.ledger.several:
            self.state.residuals = remember(self.state.residuals, results.residuals, self.ledger)

    def can_model(self) -> bool:
        return self.dim > 0 and len(self.ledger.ids_in(COMPLETE, PRUNED)) >= 2

    def surrogate(self, broad: bool = False) -> Surrogate:
        return Surrogate(self.ledger, self.features, self.settings, self.state.fits[broad], broad)

    def utility(self, surrogate: Surrogate, pending: Array | None = None) -> Utility:
        pending = self._pending() if pending is None else pending
        exploration = self.settings.exploration * (1 + _BOLDNESS * self.ledger.steps_saved())
        return Utility(surrogate, pending, self.settings.acquisition, exploration)

    def _pending(self) -> Array:
        return self.features(self.ledger.codes[self.ledger.ids_in(PENDING)[-_MAX_PENDING:]])

    def _is_designing(self) -> bool:
        if not len(self.state.design):
            return False
        ledger = self.ledger
        tried = ledger.count - len(ledger.ids_in(CANCELLED))
        is_dear = ledger.cost_spent > _DESIGN_SHARE * (ledger.cost_budget or np.inf)
        if is_dear and self.settings.initial is None and not ledger.steps_saved():
            return tried < min(_LEAST_DESIGN, self.initial)
        return tried < self.initial

    def costly_state(self) -> dict[str, Any] | None:
        if self._is_designing():
            return None
        fits = [vars(fit) for fit in self.state.fits]
        return {"fits": fits, "residual_theta": self.state.residual_theta}

    def propose(self, count: int) -> Proposal:
        state = self.state
        if self._is_designing():
            if len(state.design) == self.initial > 1 and self._centre_is_tried():
                state.design = state.design[1:]
            point, state.design = state.design[:1], state.design[1:]
            return Proposal(self._made_cheap(point))
        if self.can_model():
            try:
                return Proposal(self._guided_point()[None])
            except np.linalg.LinAlgError as error:
                logger.warning("the model failed (%s), so this trial is random", error)
                state.fits = [Fit(), Fit()]
        return Proposal(self._far_point()[None])

    def _made_cheap(self, point: Array) -> Array:
        """Under a cost budget, the design surrounds the first trial, and leans to the cheap side.

        That trial is the centre, unless the user has enqueued a cheap start.
        """
        ledger, numeric = self.ledger, self.encoding.numeric
        if ledger.cost_budget is None or not ledger.count:
            return point
        shift = np.zeros(self.dim)
        shift[numeric] = ledger.points(np.array([0]))[0, numeric] - 0.5
        if costs := cost_model(ledger, self.features):
            downhill = _DOWNHILL * costs.slopes[: len(numeric)]
            shift[numeric] -= downhill.clip(-_MOST_DOWNHILL, _MOST_DOWNHILL)
        return clip_unit(point + shift)

    def _centre_is_tried(self) -> bool:
        numeric = self.encoding.numeric
        gaps = np.abs(self.encoding.encode(self.ledger.codes)[:, numeric] - 0.5)
        near = gaps <= 0.5 / np.minimum(self.encoding.levels[numeric], _CENTRE_SLICES)
        return bool(near.all(axis=1).any())

    def _far_point(self) -> Array:
        """Of some random points, the one farthest from every recent trial."""
        # Copies that propose at the same moment each get samples of their own.
        points = self.rng.random((1 + self.ledger.unseen, _FAR_SAMPLES, self.dim))[-1]
        tried = self.features(self.ledger.codes[-_MAX_PENDING:])
        x = self.features(self.encoding.decode(points))
        gaps = np.square(x[:, None] - tried).sum(axis=2).min(axis=1, initial=np.inf)
        farthest: Array = points[gaps.argmax()]
        return farthest

    def _point_from_predictions(self) -> Array:
        state = self.state
        codes = self.ledger.codes[list(state.residuals)]
        residuals = np.array(list(state.residuals.values()), dtype=float)
        model = ResidualModel(self.features(codes), residuals, self.features.axes)
        if state.residual_theta is None or self.ledger.count % _RESIDUAL_REFIT == 0:
            state.residual_theta = model.fit(state.residual_theta)
        theta = state.residual_theta
        given = partial(model.condition, theta)
        return self._maximize(given, codes[:_LEADERS], np.exp(theta[:-1]), local=False)

    def _guided_point(self) -> Array:
        if should_lead(self.state.residuals, self.ledger, self.dim):
            return self._point_from_predictions()
        stalled = self._stalled_for()
        broad = stalled > 0 and stalled % _BROAD_EVERY == 0
        surrogate = self.surrogate(broad)
        self.state.fits[broad] = surrogate.fit
        if len(surrogate.processes) == 1 and not np.ptp(surrogate.processes[0].data.y):
            return self._far_point()  # all results are alike, so they point nowhere
        roams = broad and stalled % _GLOBAL_EVERY != 0
        local = self.settings.trust_region and self.ledger.best_id is not None and not roams
        local = local and self.ledger.steps_saved() < _GLANCING
        leaders = surrogate.leaders(_LEADERS * self.ledger.objectives)
        lengthscales = np.exp(surrogate.fit.thetas[0][: self.dim])
        return self._maximize(partial(self.utility, surrogate), leaders, lengthscales, local)

    def _stalled_for(self) -> int:
        """Proposals since the search stopped finding better; 0 while it is going well."""
        ledger = self.ledger
        earliest = min(_EARLIEST_STALL, _STALL_BASE + _STALL_PER_AXIS * self.dim)
        if ledger.best_id is None or ledger.count < earliest:
            return 0
        leader = ledger.best_id
        if ledger.steps_saved():  # a stopped trial may have gone further than the best one
            ids = ledger.ids_in(COMPLETE, PRUNED)
            leader = ids[best_first(ledger.standings(ids))[0]]
        later = ledger.states[leader + 1 :]
        return len(later) + ledger.unseen if np.count_nonzero(later != PENDING) >= _PATIENCE else 0

    def _maximize(
        self,
        utility_given: Callable[[Array], Differentiable],
        codes: Array,
        lengthscales: Array,
        local: bool,
    ) -> Array:
        """`codes` are good trials, best first. A local search stays in a box around the first.

        `utility_given` makes the utility for some pending inputs.
        """
        leaders = self.encoding.encode(codes, self.rng.random((len(codes), self.dim)))
        reach = np.maximum(_REGION * lengthscales, _LEAST_REGION) if local else np.ones(self.dim)
        reach[self.encoding.choices] = 1
        box = clip_unit(leaders[0] - reach), clip_unit(leaders[0] + reach)
        are_new = None if self.settings.allow_repeats else self.ledger.lead_somewhere_new
        pending, costs = self._pending(), cost_model(self.ledger, self.features)

        def search(pending: Array) -> Search:
            utility = utility_given(pending)
            utility = Priced(utility, costs, self.ledger) if costs else utility
            return Search(utility, self.features, self.rng, are_new, box)

        if unseen := min(self.ledger.unseen, _MAX_UNSEEN):
            guesses = search(pending).rough_guesses(leaders, lengthscales, unseen)
            pending = np.concatenate([pending, self.features(self.encoding.decode(guesses))])
        return search(pending).best(leaders, lengthscales)

    def recommend(self) -> int | None:
        if self.ledger.best_id is None or not self.dim:
            return self.ledger.best_id
        with single_thread():
            surrogate = self.surrogate()
            means = surrogate.processes[0].predict_mean(surrogate.x[surrogate.feasible])
        return int(surrogate.ids[surrogate.feasible][means.argmin()]) if len(means) else None
