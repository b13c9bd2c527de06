"""Least-squares problems of Moré, Garbow and Hillstrom (1981) that need no table of data.

As in Moré and Wild's set for derivative-free solvers, some are also started ten times as
far from the origin.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import least_squares

from benchmarks.problems import NIST_NAMES, Array, nist_problem


@dataclass(frozen=True, eq=False)
class Case:
    """Residuals and a start. ``unit`` is the scale in which the peers do best."""

    name: str
    function: Callable[[Array], ArrayLike]
    start: Array
    unit: Array
    known: float | None = None

    def residuals(self, x: Array) -> Array:
        """Outside the function's domain they are not finite, without a warning."""
        with np.errstate(all="ignore"):
            return np.asarray(self.function(x), dtype=float)

    def loss(self, x: Array) -> float:
        """Half their sum of squares."""
        with np.errstate(all="ignore"):
            return float(np.nan_to_num(np.square(self.residuals(x)).sum() / 2, nan=np.inf))

    @cached_property
    def least(self) -> float:
        """The certified minimum, or else the one that SciPy reaches from the start."""
        if self.known is not None:
            return self.known
        tight = dict.fromkeys(("ftol", "xtol", "gtol"), 1e-14)
        return float(least_squares(self.residuals, self.start, max_nfev=3000, **tight).cost)


def _rosenbrock(x: Array) -> Array:
    return np.concatenate([10 * (x[1::2] - x[::2] ** 2), 1 - x[::2]])


def _freudenstein_roth(x: Array) -> ArrayLike:
    a, b = x
    return [a - 13 + ((5 - b) * b - 2) * b, a - 29 + ((1 + b) * b - 14) * b]


def _beale(x: Array) -> Array:
    return np.array([1.5, 2.25, 2.625]) - x[0] * (1 - x[1] ** np.arange(1, 4))


def _jennrich_sampson(x: Array) -> Array:
    i = np.arange(1, 11)
    return 2 + 2 * i - np.exp(i * x[0]) - np.exp(i * x[1])


def _helical_valley(x: Array) -> ArrayLike:
    turn = np.arctan(x[1] / x[0]) / (2 * np.pi) + 0.5 * (x[0] < 0)
    return [10 * (x[2] - 10 * turn), 10 * (np.hypot(x[0], x[1]) - 1), x[2]]


def _box(x: Array) -> Array:
    t = np.arange(1, 11) / 10
    return np.exp(-t * x[0]) - np.exp(-t * x[1]) - x[2] * (np.exp(-t) - np.exp(-10 * t))


def _powell_singular(x: Array) -> ArrayLike:
    a, b, c, d = x
    return [a + 10 * b, 5**0.5 * (c - d), (b - 2 * c) ** 2, 10**0.5 * (a - d) ** 2]


def _wood(x: Array) -> ArrayLike:
    a, b, c, d = x
    valleys = [10 * (b - a * a), 1 - a, 90**0.5 * (d - c * c), 1 - c]
    return [*valleys, 10**0.5 * (b + d - 2), (b - d) / 10**0.5]


def _brown_dennis(x: Array) -> Array:
    t = np.arange(1, 21) / 5
    return (x[0] + t * x[1] - np.exp(t)) ** 2 + (x[2] + x[3] * np.sin(t) - np.cos(t)) ** 2


def _biggs(x: Array) -> Array:
    t = np.arange(1, 14) / 10
    y = np.exp(-t) - 5 * np.exp(-10 * t) + 3 * np.exp(-4 * t)
    return x[2] * np.exp(-t * x[0]) - x[3] * np.exp(-t * x[1]) + x[5] * np.exp(-t * x[4]) - y


def _watson(x: Array) -> Array:
    powers = np.vander(np.arange(1, 30) / 29, len(x), increasing=True)
    slope = powers[:, :-1] @ (np.arange(1, len(x)) * x[1:])
    return np.concatenate([slope - (powers @ x) ** 2 - 1, [x[0], x[1] - x[0] ** 2 - 1]])


def _variably_dimensioned(x: Array) -> Array:
    total = np.arange(1, len(x) + 1) @ (x - 1)
    return np.concatenate([x - 1, [total, total**2]])


def _trigonometric(x: Array) -> Array:
    return len(x) - np.cos(x).sum() + np.arange(1, len(x) + 1) * (1 - np.cos(x)) - np.sin(x)


def _brown_almost_linear(x: Array) -> Array:
    return np.append(x[:-1] + x.sum() - len(x) - 1, x.prod() - 1)


def _broyden_tridiagonal(x: Array) -> Array:
    padded = np.pad(x, 1)
    return (3 - 2 * x) * x - padded[:-2] - 2 * padded[2:] + 1


def _linear(x: Array) -> Array:
    return np.pad(x, (0, 36)) - 2 * x.sum() / 45 - 1


def _chebyquad(x: Array) -> Array:
    means = np.polynomial.chebyshev.chebvander(2 * x - 1, len(x)).mean(0)[1:]
    means[1::2] += 1 / (np.arange(2, len(x) + 1, 2) ** 2 - 1)
    return means


# Each function, its start, and whether it also starts from ten times that.
_FUNCTIONS: tuple[tuple[Callable[[Array], ArrayLike], ArrayLike, bool], ...] = (
    (_rosenbrock, [-1.2, 1], True),
    (_rosenbrock, [-1.2, 1] * 4, False),
    (_freudenstein_roth, [0.5, -2], True),
    (_beale, [1, 1], False),
    (_jennrich_sampson, [0.3, 0.4], False),
    (_helical_valley, [-1, 0, 0], True),
    (_box, [0, 10, 20], False),
    (_powell_singular, [3, -1, 0, 1], True),
    (_wood, [-3, -1, -3, -1], True),
    (_brown_dennis, [25, 5, -5, -1], True),
    (_biggs, [1, 2, 1, 1, 1, 1], False),
    (_watson, [0.5] * 6, True),
    (_watson, [0.5] * 9, True),
    (_variably_dimensioned, 1 - np.arange(1, 9) / 8, False),
    (_trigonometric, [0.1] * 10, False),
    (_brown_almost_linear, [0.5] * 10, False),
    (_broyden_tridiagonal, [-1] * 10, True),
    (_linear, [1] * 9, True),
    (_chebyquad, np.arange(1, 7) / 7, False),
    (_chebyquad, np.arange(1, 9) / 9, False),
    (_chebyquad, np.arange(1, 11) / 11, False),
)


def standard_cases() -> list[Case]:
    """31 cases with 2 to 10 parameters."""
    return [
        Case(f"{f.__name__[1:]} {len(x)} x{factor}", f, x, np.full(len(x), max(*abs(x), 1)))
        for f, start, twice in _FUNCTIONS
        for factor in (1, 10)[: 1 + twice]
        for x in [factor * np.array(start, dtype=float)]
    ]


def nist_cases() -> list[Case]:
    """NIST's 54 fits."""
    return [
        Case(f"{p.name} {k}", lambda b, p=p: p.predict(b) - p.y, x, abs(x), p.least_squares / 2)
        for p in map(nist_problem, NIST_NAMES)
        for k, x in enumerate(p.starts, 1)
    ]
