"""Optuna's distributions as asktell parameters.

A categorical value is held by its index, so that whatever Optuna accepts can be stored.
"""

import math
import random
from typing import Any

from optuna.distributions import (
    BaseDistribution,
    CategoricalDistribution,
    FloatDistribution,
    IntDistribution,
)

import asktell

from . import _host

Numeric = FloatDistribution | IntDistribution


def levels(distribution: BaseDistribution, most: float = math.inf) -> list[int]:
    """The values of a categorical, or of an integer with at most `most` of them."""
    if isinstance(distribution, CategoricalDistribution):
        # Optuna cannot tell 1, 1.0 and True apart, so only the first of them counts.
        return sorted({int(distribution.to_internal_repr(c)) for c in distribution.choices})
    if isinstance(distribution, IntDistribution):
        values = range(distribution.low, distribution.high + 1, distribution.step)
        return (
            list(values) if distribution.high - distribution.low < most * distribution.step else []
        )
    return []


def _bounds(distribution: Numeric) -> tuple[float, float]:
    """Optuna's integer ranges can be wider than asktell's limit of 2**53 steps."""
    if isinstance(distribution, IntDistribution):
        return max(distribution.low, -(2**52)), min(distribution.high, 2**52)
    return distribution.low, distribution.high


def to_parameter(distribution: BaseDistribution, when: dict[str, Any] | None = None) -> Any:
    if isinstance(distribution, Numeric):
        kind: Any = asktell.Int if isinstance(distribution, IntDistribution) else asktell.Float
        low, high = _bounds(distribution)
        return kind(low, high, log=distribution.log, step=distribution.step, when=when)
    return asktell.Choice(levels(distribution), when=when)


def to_internal(distribution: BaseDistribution, value: Any) -> Any:
    """The value inside the distribution that is nearest to `value`; None if it has no like."""
    try:
        internal = distribution.to_internal_repr(value)
    except (TypeError, ValueError):
        return None
    if not isinstance(distribution, Numeric):
        return int(internal)
    (low, high), step = _bounds(distribution), distribution.step
    if step is not None and math.isfinite(internal) and not _host.contains(distribution, internal):
        internal = low + round((internal - low) / step) * step
    nearest = min(max(internal, low), high)
    return int(nearest) if isinstance(distribution, IntDistribution) else float(nearest)


def draw(distribution: BaseDistribution, *key: Any) -> Any:
    """A random internal value that depends only on `key`, so any process draws the same."""
    seed = random.Random(repr(key)).getrandbits(63)
    return asktell.RandomSearch({"x": to_parameter(distribution)}, seed=seed).ask().params["x"]


def hull(distributions: list[BaseDistribution]) -> BaseDistribution:
    """The last distribution, widened to cover the others of its kind."""
    last = distributions[-1]
    if not isinstance(last, Numeric):
        return last
    alike = [d for d in distributions if isinstance(d, Numeric) and type(d) is type(last)]
    low, high = min(d.low for d in alike), max(d.high for d in alike)
    log = last.log and low > 0
    shared_grid = last.step is not None and all(
        d.step == last.step and abs(math.remainder(d.low - low, last.step)) < 1e-8 * last.step
        for d in alike
    )
    if isinstance(last, IntDistribution):
        return IntDistribution(int(low), int(high), log=log, step=last.step if shared_grid else 1)
    return FloatDistribution(low, high, log=log, step=last.step if shared_grid else None)
