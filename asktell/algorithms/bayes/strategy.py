"""An initial design, then one model-guided proposal at a time."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from ...errors import AskTellValueError
from ...model.features import MAX_FEATURES, Features
from ...model.guide import Guide
from ...model.surrogate import Fit, ModelOptions, Surrogate
from ...strategy import Context, Proposal, Results, Strategy
from ...support.arrays import Array, clip_unit
from ...trials.trial import COMPLETE, PENDING, PRUNED
from .composite import ResidualModel
from .costs import Priced, cost_model
from .design import Design, DesignState, Expectation, initial_design
from .exploration import plateau_of, plateau_samples
from .policy import boldness, front_extension, is_global_turn, next_move
from .predictions import remember, should_lead
from .search import AcquisitionSearch, Differentiable
from .settings import BayesSettings
from .utility import Utility

logger = logging.getLogger("asktell")
_MAX_PENDING = 200  # the latest ones are modelled
_MAX_UNSEEN = 50  # each stand-in for an unseen proposal needs some samples of its own
_LEADERS = 8  # good trials that the search samples around, for each objective
# The trust region's half width is `_REGION` lengthscales, and at least `_LEAST_REGION`.
_REGION, _LEAST_REGION = 0.2, 0.1
_RESIDUAL_REFIT = 3  # trials between fits of the residual model


@dataclass
class BayesState(DesignState):
    fits: list[Fit] = field(default_factory=lambda: [Fit(), Fit()])  # the detailed, the broad
    residuals: dict[int, Array] = field(default_factory=dict)
    residual_theta: Array | None = None


class Bayesian(Strategy):
    settings: BayesSettings
    state: BayesState
    several_objectives = True
    uses_predictions = True

    def __init__(self, context: Context, settings: BayesSettings) -> None:
        super().__init__(context, settings)
        self.features = Features(self.encoding)
        if len(self.features.axes) > MAX_FEATURES:
            raise AskTellValueError(
                f"BayesOpt takes at most {MAX_FEATURES} numeric parameters and options in all, "
                f"not {len(self.features.axes)}; use DE or CMAES"
            )
        self.state = BayesState(initial_design(context, self.features, settings))
        self._options = ModelOptions(
            settings.kernel, settings.fit, settings.warp, settings.max_points
        )
        self._known_guide: Guide | None = None

    def learns_from_related(self) -> bool:
        return self.ledger.objectives == 1

    def _guide(self) -> Guide | None:
        studies, known = self.ledger.related, self._known_guide
        if self.learns_from_related() and len(studies) > (known.studies if known else 0):
            self._known_guide = Guide(studies, self.features)
        return self._known_guide

    def observe(self, results: Results) -> None:
        if results.residuals and self.ledger.objectives == 1:
            self.state.residuals = remember(self.state.residuals, results.residuals, self.ledger)

    def can_model(self) -> bool:
        return self.dim > 0 and len(self.ledger.ids_in(COMPLETE, PRUNED)) >= 2

    def surrogate(self, broad: bool = False) -> Surrogate:
        last = self.state.fits[broad]
        return Surrogate(self.ledger, self.features, self._options, last, broad, self._guide())

    def utility(self, surrogate: Surrogate, pending: Array | None = None) -> Utility:
        pending = self._pending(surrogate.features) if pending is None else pending
        exploration = self.settings.exploration * boldness(self.ledger)
        extension = front_extension(self.ledger)
        return Utility(surrogate, pending, self.settings.acquisition, exploration, extension)

    def _pending(self, features: Features) -> Array:
        return features(self.ledger.codes[self.ledger.ids_in(PENDING)[-_MAX_PENDING:]])

    def costly_state(self) -> dict[str, Any] | None:
        if self._design().is_due():
            return None
        fits = [vars(fit) for fit in self.state.fits]
        return {"fits": fits, "residual_theta": self.state.residual_theta}

    def propose(self, count: int) -> Proposal:
        if (design := self._design()).is_due():
            return Proposal(design.next_point(self._guide(), self._search)[None])
        if self.can_model():
            try:
                return Proposal(self._modelled_point()[None])
            except np.linalg.LinAlgError as error:
                logger.warning("the model failed (%s), so this trial is random", error)
                self.state.fits = [Fit(), Fit()]
        return Proposal(self._far_point()[None])

    def _far_point(self) -> Array:
        """A point far from all trials. In a first batch, related studies pick every second one."""
        ledger, features = self.ledger, self.features
        is_first_batch = ledger.pending == ledger.spent
        if is_first_batch and not is_global_turn(ledger) and (guide := self._guide()):
            point = self._sampled(Expectation(guide, features), features, is_central=True)
            if point is not None:
                return point
        return self._design().far_point()

    def _design(self) -> Design:
        return Design(self.context, self.features, self.settings, self.state)

    def _modelled_point(self) -> Array:
        ledger = self.ledger
        if should_lead(self.state.residuals, ledger, self.dim):
            return self._point_from_predictions()
        move = next_move(ledger, self.settings.trust_region)
        surrogate = self.surrogate(move.is_broad)
        self.state.fits[move.is_broad], features = surrogate.fit, surrogate.features
        if surrogate.is_flat:
            return self._design().far_point()  # all results are alike, so they point nowhere
        if plateau := plateau_of(surrogate, ledger):
            utility = self._priced(self.utility(surrogate), features)
            # Pure noise says that the middle, which the design has tried, has nothing to offer.
            point = self._sampled(utility, features, is_central=plateau == "ties")
            if point is not None:
                return point
        leaders = surrogate.leaders(_LEADERS * ledger.objectives)
        is_local = move.is_local
        if is_local and ledger.objectives > 1:  # around any one point of the front
            is_local = bool(len(centres := surrogate.useful_front()))
            leaders = np.concatenate([self.rng.permutation(centres)[:1], leaders])
        thetas = np.array(surrogate.fit.thetas[: ledger.objectives])
        lengthscales = np.exp(thetas[:, : self.dim].min(axis=0))
        given = partial(self.utility, surrogate)
        return self._maximize(given, features, leaders, lengthscales, is_local)

    def _point_from_predictions(self) -> Array:
        state = self.state
        codes = self.ledger.codes[list(state.residuals)]
        residuals = np.array(list(state.residuals.values()), dtype=float)
        model = ResidualModel(self.features(codes), residuals, self.features.axes)
        if state.residual_theta is None or self.ledger.count % _RESIDUAL_REFIT == 0:
            state.residual_theta = model.fit(state.residual_theta)
        theta = state.residual_theta
        given = partial(model.condition, theta)
        return self._maximize(
            given, self.features, codes[:_LEADERS], np.exp(theta[:-1]), local=False
        )

    def _sampled(
        self, utility: Differentiable, features: Features, is_central: bool
    ) -> Array | None:
        """The best of some points far from all trials; None if none of them is new."""
        samples = plateau_samples(self.context, features, is_central)
        point = self._search(utility, features).best_of(samples)
        return None if point is None else features.unwarped(point)

    def _priced(self, utility: Differentiable, features: Features) -> Differentiable:
        costs = cost_model(self.ledger, features)
        return Priced(utility, costs, self.ledger) if costs else utility

    def _search(
        self, utility: Differentiable, features: Features, box: tuple[Array, Array] | None = None
    ) -> AcquisitionSearch:
        region, box = self.ledger.region, box or (np.zeros(self.dim), np.ones(self.dim))
        is_valid = region.allows if region else None
        is_wanted = is_valid if self.settings.allow_repeats else self.ledger.lead_somewhere_new
        return AcquisitionSearch(utility, features, self.rng, is_wanted, box, region)

    def _maximize(
        self,
        utility_given: Callable[[Array], Differentiable],
        features: Features,
        codes: Array,
        lengthscales: Array,
        local: bool,
    ) -> Array:
        """The point of highest utility. A local search stays in a box around the best of `codes`.

        `codes` are good trials, best first. `utility_given` makes the utility for pending inputs.
        """
        leaders = features.encode(codes, self.rng.random((len(codes), self.dim)))
        reach = np.maximum(_REGION * lengthscales, _LEAST_REGION) if local else np.ones(self.dim)
        reach[self.encoding.choices] = 1
        box = clip_unit(leaders[0] - reach), clip_unit(leaders[0] + reach)
        pending = self._pending(features)

        def search(pending: Array) -> AcquisitionSearch:
            return self._search(self._priced(utility_given(pending), features), features, box)

        # In two rounds, or all the stand-ins would climb the same peak.
        unseen = min(self.ledger.unseen, _MAX_UNSEEN)
        for count in filter(None, (unseen // 2, unseen - unseen // 2)):
            guesses = search(pending).rough_guesses(leaders, lengthscales, count)
            pending = np.concatenate([pending, features(features.decode(guesses))])
        return features.unwarped(search(pending).best(leaders, lengthscales))
