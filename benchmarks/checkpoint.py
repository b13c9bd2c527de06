"""What a checkpoint costs, for a fit of some steps and for one of ten times as many."""

import argparse
import tempfile
import time
from pathlib import Path

import numpy as np
import torch

from torch_eki import solve

TIMES = np.linspace(0, 4, 30)
DATA = 2 * np.exp(-0.7 * TIMES)
LR = 1e-3


def decay(p: np.ndarray) -> np.ndarray:
    return p[0] * np.exp(-p[1] * TIMES)


def bytes_written() -> float:
    """By this process so far, or NaN on a system that does not say."""
    counts = Path("/proc/self/io")
    return float(counts.read_text().split()[3]) if counts.exists() else float("nan")


def cost(steps: int, checkpoint: bool) -> tuple[float, float, float]:
    """The wall seconds, CPU seconds and megabytes written of one fit by Euler steps."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "fit.pt" if checkpoint else None
        wall, cpu, written = time.perf_counter(), time.process_time(), bytes_written()
        result = solve(
            decay,
            DATA,
            [1, 1],
            method="euler",
            lr=LR,
            t_end=steps * LR,
            seed=0,
            checkpoint=path,
        )
        assert len(result.history) == steps + 1
        return (
            time.perf_counter() - wall,
            time.process_time() - cpu,
            (bytes_written() - written) / 1e6,
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=300)
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    cost(10, checkpoint=True)
    print("| steps | seconds | CPU seconds | MB written | CPU seconds without a checkpoint |")
    print("|---|---|---|---|---|")
    sizes = (arguments.steps, 10 * arguments.steps)
    # In turn, and the median, so that a busy moment does not favour the short fit.
    trials = [
        [(*cost(n, True), cost(n, False)[1]) for n in sizes] for _ in range(arguments.repeats)
    ]
    short, long = np.median(trials, axis=0)
    for name, row in zip((*sizes, "ratio"), (short, long, long / short), strict=True):
        print(f"| {name} | " + " | ".join(f"{value:.3g}" for value in row) + " |")


if __name__ == "__main__":
    main()
