"""The trial to hand over, and what it is expected to score."""

import numpy as np

from ..errors import AskTellValueError
from ..support.arrays import Array
from ..trials.ledger import Ledger
from ..trials.ranking import non_dominated
from ..trials.trial import COMPLETE
from .assessor import Assessor, is_free_of_noise
from .pooling import Points

_FEWEST_FOR_LUCK = 10  # trials, below which any word on luck would be a guess
# Luck is notable once it exceeds this share of the gap between the best score and the median one.
_NOTABLE_LUCK = 0.15
_ROUNDING = 1e-12  # so that 0.101 is within 1% of 0.1


def within_tolerance(losses: Array, tolerances: Array) -> int:
    """Keep the rows near the best in each objective in turn; the last objective decides."""
    rows = non_dominated(losses)
    for column, tolerance in enumerate(tolerances):
        values = losses[rows, column]
        slack = tolerance * (1 + _ROUNDING) * abs(values.min())
        rows = rows[values <= values.min() + slack]
    return int(rows[losses[rows, -1].argmin()])


def recommended(ledger: Ledger, assessor: Assessor, tolerances: Array) -> int | None:
    """The id of the trial to hand over, or None. Told scores decide, unless there is noise."""
    is_single = len(ledger.signs) == 1
    if not (shows_noise(ledger) or looks_lucky(ledger, assessor)):
        if is_single:
            return ledger.best_id
        ids = ledger.contenders()
        losses = ledger.scores[ids] * ledger.signs
    elif assessment := assessor.current():
        ids, losses = assessment.ids, assessment.losses()
        for column, belief in enumerate(assessment.beliefs):
            if not (is_single or ledger.noisy or belief.is_uncertain):
                losses[:, column] = assessment.told[:, column]  # such as a size, beside an error
        ids, losses = ids[assessment.is_feasible], losses[assessment.is_feasible]
    else:
        return None
    is_useful = (losses <= ledger.limits).all(axis=1)
    if not is_useful.any():
        return None
    return int(ids[is_useful][within_tolerance(losses[is_useful], tolerances)])


def shows_noise(ledger: Ledger) -> bool:
    """Whether `noisy`, a `stderr`, or repeats that differ show that the scores are noisy."""
    if ledger.noisy or (ledger.extras.get("stderr", ledger.scores[:0]) > 0).any():
        return True
    if not ledger.seen.repeats or not len(
        ids := ledger.inside(np.flatnonzero(ledger.states == COMPLETE))
    ):
        return False
    points, constraints = Points.of(ledger.codes[ids]), ledger.extras.get("constraints")
    told = ledger.scores[ids] if constraints is None else np.c_[ledger.scores, constraints][ids]
    return not np.array_equal(told, told[points.first_run][points.of_run], equal_nan=True)


def estimate(ledger: Ledger, assessor: Assessor, trial_id: int) -> tuple[Array, Array]:
    """For each objective, the expected score and its standard error."""
    if trial_id in ledger.outside:
        raise AskTellValueError(f"trial {trial_id} is outside the space, so no model covers it")
    if assessor.current() is None:
        raise AskTellValueError("there is nothing to estimate from: no trial is complete")
    assessment = assessor.around(trial_id)
    if (row := assessor.row_of(trial_id, assessment)) is None:
        pairs = [each.predict(ledger.codes[[trial_id]]) for each in assessment.beliefs]
    else:
        pairs = [(each.expected[[row]], each.errors[[row]]) for each in assessment.beliefs]
    losses, errors = np.array(pairs)[..., 0].T
    return losses * ledger.signs, errors


def looks_lucky(ledger: Ledger, assessor: Assessor) -> bool:
    """Whether new runs of the best trial are likely to score clearly worse."""
    if ledger.best_id is None or ledger.count - ledger.pending < _FEWEST_FOR_LUCK:
        return False
    (expected,), (error,) = estimate(ledger, assessor, ledger.best_id)
    sign = ledger.signs[0]
    lead = np.median(ledger.scores[assessor.results(), 0] * sign) - ledger.best_loss
    return bool(expected * sign - ledger.best_loss > max(error / 2, _NOTABLE_LUCK * lead))


def advice_on_luck(ledger: Ledger, assessor: Assessor) -> list[str]:
    if ledger.noisy and is_free_of_noise(assessor.current()):
        return [
            "Repeats have scored exactly the same, so no more are run despite noisy=True. If the "
            "training has a fixed seed, give each run a new one."
        ]
    if ledger.best_id is None or not looks_lucky(ledger, assessor):
        return []
    (expected,), (error,) = estimate(ledger, assessor, ledger.best_id)
    sign = ledger.signs[0]
    sentence = (
        f"The best score, {ledger.best_loss * sign:.4g}, looks like luck: new runs of that trial "
        f"are expected to score {expected:.4g} +/- {error:.2g}. Take the recommended trial"
    )
    if ledger.noisy:
        return [f"{sentence}."]
    if shows_noise(ledger):
        return [f"{sentence}, and search with noisy=True if scores vary from run to run."]
    return [f"{sentence} and search with noisy=True, unless a point always scores the same."]
