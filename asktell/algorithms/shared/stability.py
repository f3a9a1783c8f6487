"""Which settings let a swarm settle, and which let a DE population keep its spread."""

import cmath
import math
from dataclasses import dataclass
from typing import Literal

from ...support import checks


@dataclass(frozen=True)
class Stability:
    """The long-run behaviour of one particle around a fixed attractor.

    Attributes:
        eigenvalues: Of the noise-free update, largest modulus first.
        regime: What those eigenvalues imply for a particle that always pulls at full strength.
            A real swarm can be `stable` where this is "diverging".
        bound: The acceleration below which the variance of the noisy particle converges.
        stable: Whether the acceleration is above 0 and below `bound`.
    """

    eigenvalues: tuple[complex, complex]
    regime: Literal["converging", "oscillating", "zigzagging", "diverging"]
    bound: float
    stable: bool


def pso_stability(inertia: float, acceleration: float) -> Stability:
    """Analyse PSO settings. `acceleration` is the cognitive plus the social weight.

    The eigenvalues are those of v' = inertia v + acceleration (p - x), x' = x + v' (Clerc and
    Kennedy 2002). Real particles draw each weight uniformly, so they pull half as hard on
    average; `bound` (Poli 2009) allows for that, and is the one to choose settings by.
    """
    w, a = checks.real("inertia", inertia), checks.real("acceleration", acceleration)
    trace = 1 + w - a
    root = cmath.sqrt(trace**2 - 4 * w)
    first, second = sorted(((trace + root) / 2, (trace - root) / 2), key=abs, reverse=True)
    bound = 24 * (1 - w * w) / (7 - 5 * w) if abs(w) < 1 else 0.0
    regime: Literal["converging", "oscillating", "zigzagging", "diverging"]
    if abs(first) > 1 + 1e-12:
        regime = "diverging"
    elif root.imag:
        regime = "oscillating"
    else:
        regime = "zigzagging" if first.real < 0 else "converging"
    return Stability((first, second), regime, bound, 0 < a < bound)


def variance_converges(inertia: float, mean: float, variance: float) -> bool:
    """Poli's condition for a total pull with any mean and variance."""
    gain = (1 - inertia) * mean**2 + (1 + inertia) * variance
    return abs(inertia) < 1 and gain < 2 * mean * (1 - inertia**2)


def constriction_factor(acceleration: float) -> float:
    if acceleration <= 4:
        return 1.0
    return 2 / abs(2 - acceleration - math.sqrt(acceleration**2 - 4 * acceleration))


def critical_f(population: int, crossover_rate: float) -> float:
    """The F below which a DE population loses variance even without selection (Zaharie 2002)."""
    rate = checks.real("crossover_rate", crossover_rate, 0, 1)
    return math.sqrt((1 - rate / 2) / checks.integer("population", population, 1))
