"""Standard test problems, on the unit cube."""

import numpy as np

_HARTMANN_A = np.array(
    [
        [10, 3, 17, 3.5, 1.7, 8],
        [0.05, 10, 17, 0.1, 8, 14],
        [3, 3.5, 1.7, 10, 17, 8],
        [17, 8, 0.05, 10, 0.1, 14],
    ]
)
_HARTMANN_P = 1e-4 * np.array(
    [
        [1312, 1696, 5569, 124, 8283, 5886],
        [2329, 4135, 8307, 3736, 1004, 9991],
        [2348, 1451, 3522, 2883, 3047, 6650],
        [4047, 8828, 8732, 5743, 1091, 381],
    ]
)


def branin(u):
    x, y = 15 * u[0] - 5, 15 * u[1]
    valley = y - 5.1 / (4 * np.pi**2) * x**2 + 5 / np.pi * x - 6
    return valley**2 + 10 * (1 - 1 / (8 * np.pi)) * np.cos(x) + 10 - 0.397887


def hartmann6(u):
    wells = np.exp(-(_HARTMANN_A * (u - _HARTMANN_P) ** 2).sum(axis=1))
    return 3.32237 - np.array([1, 1.2, 3, 3.2]) @ wells


def styblinski(u):
    x = 10 * u - 5
    return (x**4 - 16 * x**2 + 5 * x).sum() / 2 + 39.16617 * len(x)


def ackley(u):
    x = 30 * (u - 0.5)
    return (
        20
        + np.e
        - 20 * np.exp(-0.2 * np.sqrt(np.mean(x**2)))
        - np.exp(np.mean(np.cos(2 * np.pi * x)))
    )


# name: (a function whose minimum is 0, a place where it has it)
UNCONSTRAINED = {
    "Branin": (branin, [0.542773, 0.151667]),
    "Styblinski-Tang": (styblinski, [0.209647] * 4),
    "Ackley": (ackley, [0.5] * 5),
    "Hartmann": (hartmann6, [0.20169, 0.150011, 0.476874, 0.275332, 0.311652, 0.6573]),
}


def shifted(name, seed):
    """The function with its optimum at a random place, so that no starting point is favoured."""
    function, optimum = UNCONSTRAINED[name]
    shift = np.random.default_rng([seed, len(optimum)]).uniform(0.1, 0.9, len(optimum)) - optimum
    return len(optimum), lambda u: float(function(u - shift))


# name: (dimensions, function giving (gap to the feasible optimum, constraints))
