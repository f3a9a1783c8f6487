"""Judging the user's code by what it does: the best stored candidate must score as it did."""

import math
from typing import Any

import numpy as np

from .._common.libraries import fixed_rounds
from .._dropin.candidates import Candidate
from .._dropin.loop import SearchLoop
from .._dropin.results import metric_names

# About this many more fits measure the noise, and a gap of this many standard errors is allowed.
_FITS_FOR_NOISE, _DOUBT = 8, 3.5
_BY_THE_CLOCK = 0.05  # the share by which a score may differ if the clock may have ended its rounds
_OTHER_PATH = 1e-5  # the share by which it may differ if it was trained on shared bins


def scores_as_before(loop: SearchLoop, tolerance: float) -> bool:
    """Whether the best candidate scores as stored, to within `tolerance` as a share of that."""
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

    def is_within(noise: Any) -> bool:
        gaps = np.where(np.isnan(stored), 0, np.mean(runs, axis=0) - stored)
        sizes = np.abs(np.nan_to_num(stored)).mean(axis=1)
        # Noise cancels over the folds, and so may a change in the score of a seeded model.
        excess = np.where(noise > 0, np.abs(gaps.mean(axis=1)), np.abs(gaps).mean(axis=1))
        return bool((excess <= tolerance * sizes + noise).all())

    stored, runs = np.array([best.scores(name) for name in names]), [again()]
    if is_within(0):
        return True
    # A model without a seed scores differently every time, and the best of many was lucky.
    runs += [again() for _ in range(math.ceil(_FITS_FOR_NOISE / len(best.folds)))]
    variance = np.nan_to_num(np.var(runs, axis=0, ddof=1)).mean(axis=1)
    error = np.sqrt(variance * (1 + 1 / len(runs)) / len(best.folds))
    return is_within((_DOUBT + math.sqrt(2 * math.log(len(sound)))) * error)
