"""Peak memory, each case in a process of its own. It reads /proc, and so needs Linux."""

import multiprocessing
import re
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from benchmarks.speed_update import free_optimizer
from benchmarks.timing import Row

METHODS = ("auto", "exponential", "euler", "dopri5", "stochastic", "posterior")
MEMBERS, PARAMETERS = 50, 1_000_000


def _resident(field: str) -> int:
    status = Path("/proc/self/status").read_text()
    return 1024 * int(re.findall(rf"{field}:\s+(\d+)", status)[0])


def _measure(method: str, n: int, outputs: int) -> int:
    free_optimizer(method, MEMBERS, 2_000, 100).step()  # Loads all that torch loads late.
    before = _resident("VmRSS")
    optimizer = free_optimizer(method, MEMBERS, n, outputs)
    for _ in range(4):
        optimizer.step()
    return _resident("VmHWM") - before


def peak(method: str, n: int, outputs: int) -> int:
    """The bytes that building an optimizer and four steps add to a process."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_measure, method, n, outputs).result()


def rows() -> list[Row]:
    """Every method at a million parameters, and the growth with n and with K."""
    ensemble = 8 * MEMBERS * PARAMETERS
    peaks = {method: peak(method, PARAMETERS, 1_000) for method in METHODS}
    growth = {
        "n": peaks["exponential"] / peak("exponential", PARAMETERS // 10, 1_000),
        "K": peak("exponential", 1_000, 1_000_000) / peak("exponential", 1_000, 100_000),
    }
    return [
        (f"peak memory in ensembles, {method}", size / ensemble, "at most 4, goal 2.5")
        for method, size in peaks.items()
    ] + [
        (f"ten times {name} from 100,000: memory", x, "at most 12")
        for name, x in growth.items()
    ]
