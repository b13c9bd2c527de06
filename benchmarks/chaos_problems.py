"""Simulators that never give the same output twice, batched in NumPy.

Each takes ``(m, n)`` parameters and a generator, and returns ``(m, K)`` statistics.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import NDArray

Array = NDArray[np.float64]


@dataclass(frozen=True)
class Simulator:
    """A model with its true parameters, a Gaussian prior, and the runs that it may use."""

    name: str
    run: Callable[[Array, np.random.Generator], Array]
    truth: Array
    mean: Array
    covariance: Array
    budget: int

    def prior(self) -> torch.distributions.MultivariateNormal:
        """N(mean, covariance)."""
        mean, covariance = torch.from_numpy(self.mean), torch.from_numpy(self.covariance)
        return torch.distributions.MultivariateNormal(mean, covariance)

    def repeats(self, count: int, seed: int = 0) -> Array:
        """``(count, K)`` runs at the truth."""
        random = np.random.default_rng(seed)
        # Batches of this size stay in the cache.
        sizes = [min(200, count - done) for done in range(0, count, 200)]
        return np.concatenate([self.run(np.tile(self.truth, (m, 1)), random) for m in sizes])


def _runge_kutta(rates: Callable[[Array], Array], state: Array, h: float) -> Array:
    a = rates(state)
    b = rates(state + h / 2 * a)
    c = rates(state + h / 2 * b)
    return state + h / 6 * (a + 2 * (b + c) + rates(state + h * c))


def lorenz63(parameters: Array, random: np.random.Generator, h: float = 0.02) -> Array:
    """Means, variances and covariances over 10 time units after 30, for (log ρ, log β)."""
    rho, beta = np.exp(parameters).T

    def rates(state: Array) -> Array:
        x, y, z = state
        return np.array([10 * (y - x), x * (rho - z) - y, x * y - beta * z])

    state, path = random.normal(size=(3, len(rho))) + np.array([[0], [0], [25]]), []
    with np.errstate(all="ignore"):
        for _ in range(round(40 / h)):
            state = _runge_kutta(rates, state, h)
            path.append(state)
        late = np.array(path[round(30 / h) :])
        centred = late - late.mean(0)
        moments = (centred[:, [0, 1, 2, 0, 0, 1]] * centred[:, [0, 1, 2, 1, 2, 2]]).mean(0)
    return np.concatenate([late.mean(0), moments]).T


def lorenz96(parameters: Array, random: np.random.Generator, h: float = 0.025) -> Array:
    """Each site's mean and deviation over 50 time units after 4, for the sites' forcings."""
    forcing = np.ascontiguousarray(parameters.T)

    def rates(x: Array) -> Array:
        ring = np.concatenate([x[-2:], x, x[:1]])
        return (ring[3:] - ring[:-3]) * ring[1:-2] - x + forcing

    state, total, squares = random.normal(size=forcing.shape), 0 * forcing, 0 * forcing
    with np.errstate(all="ignore"):
        for _ in range(round(4 / h)):
            state = _runge_kutta(rates, state, h)
        for _ in range(steps := round(50 / h)):
            state = _runge_kutta(rates, state, h)
            total += state
            squares += state * state
        mean = total / steps
        return np.concatenate([mean, np.sqrt(np.maximum(squares / steps - mean**2, 0))]).T


def epidemic(parameters: Array, random: np.random.Generator) -> Array:
    """Square roots of 50 days' reported cases, in a chain-binomial SIR model of 20,000 people.

    The parameters are the logarithms of the rates of infection and of recovery, and the
    logit of the share of cases that are reported.
    """
    infection, recovery, odds = np.exp(parameters.clip(-30, 30)).T
    susceptible, ill = np.full(len(odds), 19_950), np.full(len(odds), 50)
    reported = []
    for _ in range(50):
        cases = random.binomial(susceptible, -np.expm1(-infection * ill / 20_000))
        susceptible, ill = susceptible - cases, ill - random.binomial(ill, -np.expm1(-recovery))
        ill += cases
        reported.append(random.binomial(cases, odds / (1 + odds)))
    return np.sqrt(reported).T


_SITES = np.arange(40)
SIMULATORS = (
    Simulator(
        "Lorenz-63",
        lorenz63,
        np.log([28, 8 / 3]),
        np.array([3.3, 1.2]),
        np.diag([0.5, 0.15]) ** 2,
        400,
    ),
    Simulator(
        "Lorenz-96",
        lorenz96,
        8 + 6 * np.sin(4 * np.pi * _SITES / 40),
        np.full(40, 8.0),
        9 * np.exp(-abs(_SITES[:, None] - _SITES) / 2),
        2000,
    ),
    Simulator(
        "epidemic",
        epidemic,
        np.array([np.log(0.45), np.log(0.2), -0.8]),
        np.array([np.log(0.7), np.log(0.15), 0.0]),
        np.diag([0.5, 0.5, 1.0]) ** 2,
        600,
    ),
)
