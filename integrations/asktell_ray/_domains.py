"""Tune's numeric domains as asktell parameters, with Tune's own meaning."""

import math
from collections.abc import Collection
from statistics import NormalDist
from typing import Any

from ray.tune.search import sample

import asktell

_TAIL = 1e-4  # a normal domain is searched by quantile, out to 3.7 deviations
# Trainables take logarithms of their parameters and divide by them, since Tune's own sampling
# all but never gives a bound itself. This share of a continuous range is left out at each end.
_MARGIN = 1e-8
# [mean, deviation, q or None] of a normal domain
Normal = list[Any]


def to_parameter(name: str, domain: Any, when: dict[str, Any] | None) -> tuple[Any, Normal | None]:
    sampler, q = domain.get_sampler(), None
    if isinstance(sampler, sample.Quantized):
        q, sampler = sampler.q, sampler.sampler
    if isinstance(sampler, sample.Normal):
        normal = [float(sampler.mean), float(sampler.sd), q and float(q)]
        return asktell.Float(_TAIL, 1 - _TAIL, when=when), normal
    if not isinstance(sampler, sample.Uniform | sample.LogUniform):
        raise asktell.AskTellValueError(f"{name!r} has the unknown sampler {sampler!r}")
    low, high, log = domain.lower, domain.upper, isinstance(sampler, sample.LogUniform)
    if q is not None:  # the grid is the multiples of q, wherever the bounds are
        low, high = _multiple(low, q, math.ceil), _multiple(high, q, math.floor)
    try:
        if isinstance(domain, sample.Integer):
            # The upper bound is excluded, except on a grid coarser than 1.
            return asktell.Int(
                low, high - (q in (None, 1)), log=log, step=int(q or 1), when=when
            ), None
        return asktell.Float(low, high, log=log, step=q, when=when), None
    except asktell.AskTellError as error:
        raise asktell.AskTellValueError(f"{name!r} has no usable range: {error}") from None


def _multiple(bound: float, q: float, inward: Any) -> float:
    index = round(bound / q) if math.isclose(bound / q, round(bound / q)) else inward(bound / q)
    return index * q if isinstance(q, int) else float(f"{index * q:.15g}")


def as_run(space: asktell.Space, params: dict[str, Any], given: Collection[str]) -> dict[str, Any]:
    """The params, moved off their bounds unless the user has `given` them or a rule would break."""
    moved = {k: v if k in given else off_the_bounds(space[k], v) for k, v in params.items()}
    return moved if space.allows(moved) else params


def off_the_bounds(parameter: Any, value: Any) -> Any:
    if not isinstance(parameter, asktell.Float) or parameter.step:
        return value
    low, high = parameter.low, parameter.high
    if parameter.log:
        ratio = math.exp(_MARGIN * (math.log(high) - math.log(low)))
        return min(max(value, low * ratio), high / ratio)
    return min(max(value, low + _MARGIN * (high - low)), high - _MARGIN * (high - low))


def from_quantile(normal: Normal, quantile: float) -> float:
    mean, deviation, q = normal
    value: float = mean + deviation * NormalDist().inv_cdf(quantile)
    return float(f"{round(value / q) * q:.15g}") if q else value


def to_quantile(normal: Normal, value: float) -> float:
    return min(max(NormalDist(normal[0], normal[1]).cdf(value), _TAIL), 1 - _TAIL)
