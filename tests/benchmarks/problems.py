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


def gramacy(u):
    """Gramacy et al. (2016)."""
    x, y = u
    return x + y - 0.599788, [
        1.5 - x - 2 * y - 0.5 * np.sin(2 * np.pi * (x**2 - 2 * y)),
        x**2 + y**2 - 1.5,
    ]


def gardner(u):
    """Gardner et al. (2014), the problem with a small feasible region."""
    x, y = 6 * u
    return np.sin(x) + y - 0.253236, [np.sin(x) * np.sin(y) + 0.95]


def g04(u):
    """Himmelblau's problem, G04 of the CEC 2006 suite, in units of 1,000."""
    a, b, c, d, e = np.array([78, 33, 27, 27, 27]) + np.array([24, 12, 18, 18, 18]) * u
    first = 85.334407 + 0.0056858 * b * e + 0.0006262 * a * d - 0.0022053 * c * e
    second = 80.51249 + 0.0071317 * b * e + 0.0029955 * a * b + 0.0021813 * c**2
    third = 9.300961 + 0.0047026 * c * e + 0.0012547 * a * c + 0.0019085 * c * d
    loss = 5.3578547 * c**2 + 0.8356891 * a * e + 37.293239 * a - 40792.141
    return (loss + 30665.539) / 1000, [
        -first,
        first - 92,
        90 - second,
        second - 110,
        20 - third,
        third - 25,
    ]


# name: (dimensions, function giving (gap to the feasible optimum, constraints))
CONSTRAINED = {"Gramacy": (2, gramacy), "Gardner": (2, gardner), "G04": (5, g04)}
