"""Timing for the benchmarks that compare speeds."""

import time
from collections.abc import Callable, Sequence

import numpy as np

# The case, the measured figure and its target.
Row = tuple[str, float, str]


def least_times(calls: Sequence[Callable[[], object]], repeats: int) -> list[float]:
    """The best time of each call. They take turns, so that a busy moment slows all alike."""
    times = np.empty((repeats, len(calls)))
    for repeat, index in np.ndindex(times.shape):
        start = time.perf_counter()
        calls[index]()
        times[repeat, index] = time.perf_counter() - start
    return times.min(0).tolist()
