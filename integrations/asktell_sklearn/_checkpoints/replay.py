"""Judging the user's code by what it does: the best stored candidate must score as it did."""

import numpy as np

from .._common.libraries import fixed_rounds
from .._dropin.candidates import Candidate
from .._dropin.loop import SearchLoop
from .._dropin.results import metric_names

_FITS_FOR_NOISE = 8
_BY_THE_CLOCK = 0.05  # the share by which a score may differ if the clock may have ended its rounds
_OTHER_PATH = 1e-5  # or if it was trained on shared bins


def scores_as_before(loop: SearchLoop, tolerance: float) -> bool:
    """`tolerance` is a share of the score."""
    pairs = zip(loop.candidates, loop.scores, strict=True)
    sound = [each for each, scores in pairs if each.rows == loop.rows and np.isfinite(scores).all()]
    if not sound:
        return True
    best, names = max(sound, key=loop.standing), list(metric_names(loop) or [None])
    params, is_fixed = best.params, best.is_own
    if "loss" in best.folds[0]:  # its folds shared one number of rounds, which need not be sought
        rounds = fixed_rounds(loop.validation.configured(params), best.folds[0]["rounds"])
        params, is_fixed, tolerance = params | rounds, True, max(tolerance, _OTHER_PATH)
    elif best.mean("round_time"):
        tolerance = max(tolerance, _BY_THE_CLOCK)

    def again() -> np.ndarray:
        copy = Candidate(None, params, is_own=is_fixed)
        for _ in best.folds:
            loop.evaluator.advance([copy], 1)
        loop.evaluator.finish(copy)
        return np.array([copy.scores(name) for name in names])

    stored, runs = np.array([best.scores(name) for name in names]), [again()]
    excess = np.abs(runs[0] - stored) - tolerance * np.abs(stored).mean(axis=1, keepdims=True)
    excess = np.where(np.isnan(stored), 0, excess).mean(axis=1)
    # A model without a seed scores differently every time. More runs show by how much.
    while not (excess <= 4 * np.nan_to_num(np.ptp(runs, axis=0)).max(axis=1)).all():
        if len(runs) > 1 and len(runs) * len(best.folds) > _FITS_FOR_NOISE:
            return False
        runs.append(again())
    return True
