"""EnKF's options, and the sizes that follow from them and from the space."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...errors import AskTellTypeError, NotFoundError
from ...space.encoding import Encoding
from ...strategy import option
from ...support import checks
from ..shared.choices import OptionTable
from ..shared.population import PopulationSettings

_MAX_MEMBERS = 5000  # an update solves a system of this size
# An ensemble is small, since remembered results add to its members, and a budget should allow for
# `_LEAST_UPDATES` updates.
_SMALL_ENSEMBLE, _LEAST_UPDATES = 4, 6
_MEMORY_PER_AXIS, _USUAL_MEMORY = 1.5, 500  # enough results to span the axes, up to a cap
_MAX_STORED = 2**24  # predictions that an ensemble remembers, beyond one generation's
# The spread's lifetime is a Newton step of `dim` trials, or a fifth of the budget if that is less.
_LIFETIMES = 5
# The logarithm of the spread changes at the rate `_PACE` in a lifetime, and at most at `_FASTEST`
# in one update.
_PACE, _FASTEST = 0.7, 0.6


def _check_scales(name: str, given: Any) -> dict[str, float]:
    if not isinstance(given, Mapping):
        raise AskTellTypeError(f"{name} must map names to factors, not {given!r}")
    return {key: checks.positive(f"{name}[{key!r}]", value, 1e6) for key, value in given.items()}


@dataclass(frozen=True, kw_only=True)
class KalmanSettings(PopulationSettings):
    spread: float = option(0.15, checks.positive, 1)
    redraw: bool = option(True, checks.flag)
    damping: float = option(0.1, checks.real, 0)
    memory: int | None = option(None, checks.integer, 0, _MAX_MEMBERS)
    observation_noise: float = option(0.1, checks.real, 0, 1e6)
    cutoff: float = option(1e-6, checks.positive, 1)
    ensembles: int = option(1, checks.integer, 1, 1000)
    iterations: int = option(5, checks.integer, 1)
    rounds: int = option(3, checks.integer, 1)
    fusion_rounds: int = option(2, checks.integer, 0)
    thresholds: Sequence[float] | None = option(None, checks.schedule, -math.inf, math.inf)
    fusion_threshold: float | None = option(None, checks.real)
    scales: Mapping[str, float] | None = option(None, _check_scales)

    @property
    def objective_thresholds(self) -> None:
        """Always None: EnKF has one objective, and its `thresholds` sort the ensembles."""


class Setup:
    def __init__(self, encoding: Encoding, settings: KalmanSettings) -> None:
        self.encoding, self.settings = encoding, settings
        self.table = OptionTable(encoding, encoding.choices)
        settings.check_population(encoding.dim, smallest=3)
        names, scales = (
            [encoding.names[c] for c in encoding.free[encoding.numeric]],
            settings.scales,
        )
        if unknown := [name for name in scales or () if name not in names]:
            raise NotFoundError(f"scales names {unknown[0]!r}; the numeric parameters are {names}")
        self.scales = np.array([(scales or {}).get(name, 1.0) for name in names])
        dim, budget, memory = len(encoding.numeric), settings.budget or math.inf, settings.memory
        suited = min(_SMALL_ENSEMBLE + int(math.log(encoding.dim + 1)), budget / _LEAST_UPDATES)
        size = settings.population or max(_SMALL_ENSEMBLE, int(suited))
        self.size = checks.integer("population", size, high=_MAX_MEMBERS)
        if memory is None:
            rows = 1 if settings.targets is None else settings.targets.size
            memory = min(round(_MEMORY_PER_AXIS * dim) + size, _USUAL_MEMORY, _MAX_STORED // rows)
        self.memory = max(size, memory) if settings.redraw else size
        lifetime = max(min(dim, budget / _LIFETIMES), 2)
        self.pace = min(_PACE * size / lifetime, _FASTEST)
