"""How the cost of a fit without a prior grows with its parameters and its outputs."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np

from torch_eki import Result, solve

Forward = Callable[[np.ndarray], np.ndarray]


def _bent(z: np.ndarray) -> np.ndarray:
    return z + 0.05 * z * z


def _fit(forward: Forward, n: int, seed: int, **options: Any) -> tuple[Result, float]:
    """The fit to noisy data from a random truth, and its CPU seconds."""
    random = np.random.default_rng([seed, 1])
    y = forward(random.standard_normal((1, n)))[0]
    y += 0.01 * random.standard_normal(len(y))
    began = time.process_time()
    result = solve(forward, y, np.zeros(n), noise_std=0.01, batched=True, seed=seed, **options)
    return result, time.process_time() - began


def _dense(n: int, seed: int) -> Forward:
    """Three outputs for every two parameters, each of which depends on them all."""
    matrix = np.random.default_rng(seed).standard_normal((n, 3 * n // 2)) / n**0.5
    return lambda members: _bent(members @ matrix)


def _row(label: str, result: Result, seconds: float) -> None:
    finite = result.std is not None and bool(np.isfinite(result.std).all())
    print(
        f"| {label} | {result.method} | {result.status} | {result.evaluations} "
        f"| {result.evaluations / len(result.x):.2f} | {'yes' if finite else 'no'} "
        f"| {seconds:.1f} |",
        flush=True,
    )


def _head(label: str) -> None:
    print(f"| {label} | method | status | runs | runs / n | std | CPU seconds |")
    print("|---|---|---|---|---|---|---|")


def parameters(seeds: int) -> None:
    """Print the runs for 1,000 and 1,100 parameters."""
    _head("n, seed")
    for seed in range(seeds):
        for n in (1000, 1100):
            _row(f"{n}, {seed}", *_fit(_dense(n, seed), n, seed))


def memory(seeds: int) -> None:
    """Print the runs as n grows past a limit that holds a Jacobian of 300 parameters."""
    _head("n, with 25 MiB")
    for n in (300, 305, 400, 470, 480, 520):
        _row(str(n), *_fit(_dense(n, 0), n, 0, memory_limit=25 * 2**20))


def outputs(seeds: int) -> None:
    """Print the time for 100 parameters and up to a million outputs. It takes 5 GiB."""
    _head("K, at n = 100")
    dense = _dense(100, 0)
    for count in (10**5, 10**6):
        # The same experiment, repeated: the model takes little of the time.
        which = np.arange(count) % 150
        _row(f"{count:,}", *_fit(lambda u, which=which: dense(u).take(which, 1), 100, 0))
