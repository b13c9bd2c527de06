"""The time of one exponential step, against its floor and against ES-MDA."""

import time
from collections.abc import Callable

import numpy as np
import torch
from iterative_ensemble_smoother import ESMDA

from benchmarks.timing import Row, least_times
from torch_eki import TEKIOptimizer

MEMBERS = 100
REPEATS = 7


def free_optimizer(method: str, size: int, n: int, outputs: int) -> TEKIOptimizer:
    """With a diagonal prior, and a model that does no arithmetic."""
    stored = torch.randn(size + 1, outputs, dtype=torch.float64) if outputs > n else None

    def forward(points: torch.Tensor) -> torch.Tensor:
        return points[:, :outputs] if stored is None else stored[: len(points)]

    u = torch.zeros(n, dtype=torch.float64)
    return TEKIOptimizer(
        [u],
        1.0 if method in ("auto", "posterior") else 1e-4,
        forward=forward,
        observations=torch.ones(outputs),
        batched=True,
        noise_std=0.5,
        method=method,
        prior=torch.distributions.Normal(u.clone(), torch.ones_like(u)),
        ensemble_size=size,
        seed=0,
    )


def floor(n: int, outputs: int) -> Callable[[], object]:
    """One (J×J)(J×n) product and one Gram matrix of the outputs."""
    weights, members, runs = (
        torch.randn(MEMBERS, width, dtype=torch.float64) for width in (MEMBERS, n, outputs)
    )
    return lambda: (weights @ members, runs @ runs.T)


def smoother(n: int, outputs: int) -> Callable[[], object]:
    """One update, in place where the library allows it."""
    random = np.random.default_rng(0)
    members, runs = (random.normal(size=(n, MEMBERS)), random.normal(size=(outputs, MEMBERS)))
    esmda = ESMDA(np.full(outputs, 0.25), np.ones(outputs), alpha=REPEATS, seed=0)

    def update() -> None:
        esmda.prepare_assimilation(Y=runs, overwrite=True)
        esmda.assimilate_batch(X=members, overwrite=True)

    return update


def _rested(calls: list[Callable[[], object]]) -> list[float]:
    """One after another: NumPy's idle threads spin for a while, and would slow torch."""
    times = []
    for call in calls:
        time.sleep(0.5)
        times += least_times([call], REPEATS)
    return times


def _step(n: int, outputs: int) -> Callable[[], object]:
    return free_optimizer("exponential", MEMBERS, n, outputs).step


def rows() -> list[Row]:
    """The two large cases, and the growth with n and with K."""
    result: list[Row] = []
    for n, outputs, targets in (
        (500_000, 5_000, ("at most 1.5", "at least 1.5")),
        (1_000, 200_000, ("none", "at least 8")),
    ):
        ours, least, peer = _rested([f(n, outputs) for f in (_step, floor, smoother)])
        case = f"exponential step, n = {n:,}, K = {outputs:,}"
        result.append((f"{case}: time over the floor", ours / least, targets[0]))
        result.append((f"{case}: speed over ES-MDA", peer / ours, targets[1]))
    for name, cases in (
        ("n from 100,000", [(100_000, 1_000), (1_000_000, 1_000)]),
        ("K from 100,000", [(1_000, 100_000), (1_000, 1_000_000)]),
    ):
        small, large = least_times([_step(*case) for case in cases], REPEATS)
        result.append((f"ten times {name}: time", large / small, "at most 12"))
    return result
