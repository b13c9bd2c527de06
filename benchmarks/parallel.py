"""The speed-up on Dask for a slow model: ``python -m benchmarks.parallel``."""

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


def timed(method: str, executor: Client | None) -> tuple[float, Any]:
    """The seconds that a fit takes, and its answer."""
    data = slow_decay([2.0, 3.0, 1.0, 0.5])
    began = time.perf_counter()
    result = solve(
        slow_decay,
        data,
        [1.5, 2.0, 1.5, 0.3],
        method=method,
        ensemble_size=MEMBERS,
        max_evaluations=300,
        executor=executor,
        seed=0,
    )
    return time.perf_counter() - began, result.x


def main() -> None:
    """Print the ratio for the default method and for a flow."""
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
        timed("exponential", client)  # The workers import torch once.
        for method in ("auto", "exponential"):
            (serial, x), (parallel, same) = timed(method, None), timed(method, client)
            print(
                f"{method:12} {serial / parallel:.1f} times the serial speed on {SLOTS} slots "
                f"(target 5); same answer: {np.array_equal(x, same)}"
            )


if __name__ == "__main__":
    main()
