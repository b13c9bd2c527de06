"""The speed of the tridiagonal solver and of the paper's first experiment.

Each figure is a peer's time over ours, so that larger is better.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from scipy.linalg import solve_banded
from scipy.linalg.lapack import dgtsv
from threadpoolctl import threadpool_limits

from benchmarks.paper_reference import Array, first_experiment
from benchmarks.timing import Row, least_times
from torch_eki import Darcy1D, LaplacianPrior, solve, solve_tridiagonal

END_TIME = 1e7
# The default of MATLAB's ode45, which the paper uses, and of SciPy's RK45.
PEER_RTOL = 1e-3


def tridiagonal_rows(count: int, m: int, targets: tuple[str, str]) -> list[Row]:
    """Against loops over SciPy's two solvers, whose input is laid out beforehand."""
    random = np.random.default_rng(0)
    banded, rhs = random.random((count, 3, m)), random.random((count, m))
    banded[:, 1] += 2
    bands = [banded[:, 2, :-1].copy(), banded[:, 1].copy(), banded[:, 0, 1:].copy(), rhs]
    tensors, systems = ([torch.tensor(band) for band in bands], list(zip(*bands, strict=True)))
    calls = [
        lambda: solve_tridiagonal(*tensors),
        lambda: [solve_banded((1, 1), *pair) for pair in zip(banded, rhs, strict=True)],
        lambda: [dgtsv(*system)[3] for system in systems],
    ]
    for peer in calls[1:]:
        np.testing.assert_allclose(calls[0](), peer(), rtol=0, atol=1e-13)
    # A loop warms the processor's caches for itself, so each call is timed twice running.
    times = least_times(np.repeat(calls, 2), max(10, 2_000_000 // (count * m)))
    ours, scipy, lapack = np.reshape(times, (3, 2)).min(1).tolist()
    case = f"solve_tridiagonal, {count:,} systems of {m:,}: speed over a loop of"
    return [
        (f"{case} solve_banded", scipy / ours, targets[0]),
        (f"{case} gtsv", lapack / ours, targets[1]),
    ]


def first_experiment_rows(seed: int = 0) -> list[Row]:
    """All 24 runs by exponential steps and by SciPy's RK45, with the same model."""
    model, prior = Darcy1D(), LaplacianPrior(256, beta=10.0, dtype=torch.float64)
    problem = replace(first_experiment(seed), forward=lambda u: model(u).numpy())
    random = np.random.default_rng(seed + 1)
    firsts = [problem.basis_members(size) for size in (5, 20, 50)]
    firsts += [problem.random_members(size, random) for size in (5, 20, 50)]
    runs = [(first, rho) for first in firsts for rho in (0.0, 0.25, 0.5, 0.8)]
    losses = []

    def by_exponential_steps(first: Array, inflation: float) -> Array:
        return solve(
            model,
            problem.observations,
            ensemble=first,
            batched=True,
            noise_std=problem.noise_std,
            prior=prior,
            prior_weight=problem.weight,
            method="exponential",
            inflation=inflation,
            t_end=END_TIME,
        ).x

    def by_rk45(first: Array, inflation: float) -> Array:
        return problem.flow(first, END_TIME, inflation, PEER_RTOL)[0].mean(0)

    def timed(
        method: Callable[[Array, float], Array], run: tuple[Array, float]
    ) -> Callable[[], None]:
        return lambda: losses.append(problem.loss(method(*run)))

    calls = [timed(method, run) for run in runs for method in (by_exponential_steps, by_rk45)]
    # With more, the threads of NumPy and torch fight, and slow the peer four times over.
    with threadpool_limits(1):
        our_time, peer_time = np.reshape(least_times(calls, 3), (-1, 2)).sum(0).tolist()
    difference = float(np.abs(np.divide(losses[::2], losses[1::2]) - 1).max())
    case = "the paper's first experiment, 24 runs"
    return [
        (f"{case}: speed over SciPy's RK45", peer_time / our_time, "at least 3"),
        (f"{case}: largest difference in final loss, %", 100 * difference, "at most 1"),
    ]


def rows() -> list[Row]:
    """The case, the measured ratio and the target of each figure."""
    return [
        *tridiagonal_rows(50, 255, ("at least 2", "goal 1")),
        *tridiagonal_rows(1000, 255, ("none", "none")),
        *tridiagonal_rows(50, 4095, ("none", "none")),
        *first_experiment_rows(),
    ]
