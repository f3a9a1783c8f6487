"""How long each trial trains, so that trials can be compared at the same share of their length.

`max_steps` says so, unless it is missing or complete trials fall short of it. Then their lengths
are explained by the parameters: as constant, as proportional to a parameter such as the epochs or
inversely so, as a product of two such factors, or as set by an option.
"""

import math
from collections.abc import Sequence
from itertools import combinations, product
from typing import NamedTuple

import numpy as np

from ..space.parameters import Choice
from ..space.terms import Term, as_number, terms_of
from ..support.arrays import Array
from ..trials.curves import Curve
from ..trials.ledger import Ledger

# The factor by which a length may miss its formula. Rounding alone can do that much: 5 rows in
# batches of 4 take 2 steps.
_TOLERANCE = 1.6
_MOST_PAIRED = 24  # whole-number parameters, since their pairs grow with the square


def origin_of(curve: Curve) -> int:
    """The step at which training began: one spacing before the first report.

    So a loop that counts from 0 began at -1, and one that goes on from a checkpoint began there.
    """
    first = curve.steps[0]
    if len(curve.steps) == 1:
        return 0 if first else -1
    origin = 2 * first - curve.steps[1]
    return max(origin, 0) if first else origin


def steps_done(curve: Curve) -> int:
    return curve.steps[-1] - origin_of(curve)


class Length(NamedTuple):
    """How long one trial trains. Either number is infinite if it is unknown."""

    last_step: float  # by `max_steps`
    inferred: float  # counted from the origin
    is_sure: bool  # if not, the trial may end at any step

    def span(self, origin: int) -> float:
        """The steps of the whole training."""
        return min(self.inferred, self.last_step - max(origin, 0))


class Lengths:
    """Learns trials' lengths from the `complete` ones. `longest` is the most steps of any trial.

    Attributes:
        unexplained: The least and the most steps of complete trials, if nothing says why they
            differ. All trials are then taken to have one length, and so are compared step by step.
    """

    def __init__(self, ledger: Ledger, complete: Sequence[int], longest: int) -> None:
        self._ledger, self._longest = ledger, longest or math.inf
        self._explanation: _Formulas | _ByOption | None = None
        self.unexplained: tuple[int, int] | None = None
        codes, curves = ledger.codes[list(complete)], [ledger.curves[each] for each in complete]
        declared = ledger.declared_lengths(codes)
        is_text = isinstance(ledger.max_steps, str)
        self._trusts_max_steps = is_text or all(map(_has_reached, curves, declared.tolist()))
        rows = np.isnan(declared) if self._trusts_max_steps else np.ones(len(codes), dtype=bool)
        if rows.any():
            spans = np.array([steps_done(curve) for curve in curves], dtype=float)[rows]
            self._explanation = _explain(ledger, codes[rows], spans)
            self.unexplained = None if self._explanation else (int(spans.min()), int(spans.max()))

    def of(self, codes: Array) -> list[Length]:
        declared = np.fmin(self._ledger.declared_lengths(codes), np.inf).tolist()  # NaN becomes inf
        inferred = self._explanation.spans(codes) if self._explanation else np.zeros(len(codes))
        return list(map(self._length, declared, inferred.tolist()))

    def _length(self, last_step: float, inferred: float) -> Length:
        if last_step < math.inf and (self._trusts_max_steps or self.unexplained):
            return Length(last_step, math.inf, True)
        if inferred > 0:
            return Length(last_step, inferred, True)
        return Length(last_step, self._longest, self.unexplained is not None)


def _has_reached(curve: Curve, last_step: float) -> bool:
    """Whether no further report would have fitted in."""
    spacing = curve.steps[-1] - (curve.steps[-2] if len(curve.steps) > 1 else 0)
    return curve.steps[-1] + spacing > last_step - (curve.steps[0] == 0)


def _explain(ledger: Ledger, codes: Array, spans: Array) -> "_Formulas | _ByOption | None":
    formulas = _Formulas(ledger, codes, spans)
    if formulas.fit:
        return formulas
    for column, parameter in enumerate(ledger.encoding.parameters):
        if isinstance(parameter, Choice) and (by_option := _ByOption(column, codes, spans)).fits:
            return by_option
    return None


class _Formulas:
    """The products of parameters that fit about as well as the best one does.

    A few trials fit several. A new trial's length is known only where these agree.
    """

    def __init__(self, ledger: Ledger, codes: Array, spans: Array) -> None:
        terms = terms_of(ledger.space, ledger.space.meanings).values()
        self._terms = [each for each in terms if (_numbers(each, codes) > 0).all()]
        values = self._values(codes)
        powers = _candidate_powers((values % 1 == 0).all(axis=0))
        residuals = np.log(spans)[:, None] - np.log(values) @ powers
        errors = np.ptp(residuals, axis=0)
        self.fit = bool(errors.min() <= math.log(_TOLERANCE))
        kept = errors <= 2 * errors.min() + 1e-9
        # Take the least factor, so that no trial is taken to have more steps left than it has.
        self._factors, powers = residuals[:, kept].min(axis=0), powers[:, kept]
        used = np.flatnonzero(powers.any(axis=1))
        self._terms, self._powers = [self._terms[each] for each in used], powers[used]

    def _values(self, codes: Array) -> Array:
        columns = [_numbers(terms, codes) for terms in self._terms]
        return np.reshape(columns, (len(columns), len(codes))).T

    def spans(self, codes: Array) -> Array:
        """The length of each row, or NaN where the formulas disagree or give none."""
        with np.errstate(all="ignore"):
            logs = self._factors + np.log(self._values(codes)) @ self._powers
            agree = np.ptp(logs, axis=1) <= math.log(_TOLERANCE)
            return np.where(agree, np.rint(np.exp(logs.min(axis=1))), np.nan)


def _numbers(terms: list[Term], codes: Array) -> Array:
    """One parameter's values in the user's terms; NaN where it is inactive or no finite number."""
    numbers = np.full(len(codes), np.nan)
    for term in terms:
        own = codes[:, term.column]
        if term.values is not None:
            table = np.array(list(map(as_number, term.values)))
            own = np.where(np.isnan(own), np.nan, table[term.levels(own)])
        numbers = np.fmax(numbers, own)
    return np.where(np.isfinite(numbers), numbers, np.nan)


def _candidate_powers(is_whole: Array) -> Array:
    """A column for each formula. Only whole numbers are paired, as epochs and batch sizes are."""
    single = np.eye(len(is_whole))
    pairs = [
        first_power * single[first] + second_power * single[second]
        for first, second in combinations(np.flatnonzero(is_whole)[:_MOST_PAIRED], 2)
        for first_power, second_power in product((1, -1), repeat=2)
    ]
    return np.array([np.zeros(len(is_whole)), *single, *-single, *pairs]).T


class _ByOption:
    """Each option of one choice has a length of its own."""

    def __init__(self, column: int, codes: Array, spans: Array) -> None:
        self._column, self._spans = column, dict[float, float]()
        pairs = list(zip(self._options(codes), spans.tolist(), strict=True))
        for option, span in pairs:
            self._spans.setdefault(option, span)
        self.fits = all(self._spans[option] == span for option, span in pairs)

    def _options(self, codes: Array) -> list[float]:
        options: list[float] = np.nan_to_num(codes[:, self._column], nan=-1).tolist()
        return options

    def spans(self, codes: Array) -> Array:
        """The length of each row, or NaN for an option that no complete trial has had."""
        return np.array([self._spans.get(option, np.nan) for option in self._options(codes)])
