"""The speed-up of parallel runs for a slow model: ``python -m benchmarks.parallel``."""

import time
from typing import Any

import numpy as np
from distributed import Client, LocalCluster

from torch_eki import solve

MEMBERS, SLOTS, SLEEP = 32, 8, 0.1
TIMES = np.linspace(0, 4, 40)


def slow_decay(p: Any) -> Any:
    """Two decays, after the wait of a simulator."""
    time.sleep(SLEEP)
    return p[0] * np.exp(-p[1] * TIMES) + p[2] * np.exp(-p[3] * TIMES)


def timed(method: str, **options: Any) -> tuple[float, int]:
    """The seconds that a fit takes, and its runs."""
    data = slow_decay([2.0, 3.0, 1.0, 0.5])
    began = time.perf_counter()
    result = solve(
        slow_decay,
        data,
        [1.5, 2.0, 1.5, 0.3],
        method=method,
        ensemble_size=MEMBERS,
        max_evaluations=300,
        seed=0,
        **options,
    )
    return time.perf_counter() - began, result.evaluations


def main() -> None:
    """Print the speed-ups for the default method and for a flow."""
    with (
        LocalCluster(
            n_workers=2,
            threads_per_worker=SLOTS // 2,
            host="127.0.0.1",
            protocol="tcp://",
            dashboard_address=None,
        ) as cluster,
        Client(cluster) as client,
    ):
        timed("exponential", executor=client)  # Dask's workers import torch once.
        routes = {
            f"Dask, {SLOTS} threads": {"executor": client},
            f"`workers={SLOTS}`, with their start": {"workers": SLOTS, "timeout": 60},
        }
        print("| Method | Route | Runs | Seconds | Speed-up |\n|---|---|---|---|---|")
        for method in ("auto", "exponential"):
            times = {"in turn": timed(method)}
            times |= {route: timed(method, **options) for route, options in routes.items()}
            for route, (seconds, runs) in times.items():
                ratio = times["in turn"][0] / seconds
                print(f"| {method} | {route} | {runs} | {seconds:.1f} | {ratio:.1f} |")


if __name__ == "__main__":
    main()
