"""Calibrate an external program: in parallel, through crashes and hangs, with a checkpoint.

Stop it at any moment and start it again: it goes on where it was. To start afresh, delete
reactor.checkpoint from the output folder.
"""

import argparse
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from numpy.typing import NDArray

from torch_eki import plots, solve

Array = NDArray[np.float64]

PROGRAM = Path(__file__).with_name("reactor.py")
TRUTH = {"k1": 0.8, "k2": 0.3, "amount": 2.0}
NOISE = 0.02


def run_reactor(scratch: str, parameters: dict[str, float]) -> Array:
    """One run, in a folder of its own. If it raises or hangs, it counts as failed."""
    with tempfile.TemporaryDirectory(dir=scratch) as folder:
        path = Path(folder, "input.txt")
        np.savetxt(path, [parameters["k1"], parameters["k2"], parameters["amount"]])
        run = subprocess.run(
            [sys.executable, "-I", "-S", PROGRAM, path], capture_output=True, text=True
        )
    if run.returncode:
        raise RuntimeError(run.stderr.strip())
    return np.loadtxt(run.stdout.splitlines())[:, 1:]


def measurements() -> Array:
    """Made-up data from the exact solution, with one reading missing."""
    k1, k2, first = TRUTH.values()
    times = 0.4 * np.arange(1, 21)
    a = first * np.exp(-k1 * times)
    b = k1 / (k1 - k2) * (first * np.exp(-k2 * times) - a)
    data = np.stack([a, b], axis=1) + NOISE * np.random.default_rng(0).normal(size=(20, 2))
    data[7, 1] = np.nan
    return data


def main() -> None:
    """Fit, print and plot."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="stop after 40 runs")
    parser.add_argument("--output", type=Path, default=Path("output"))
    arguments = parser.parse_args()

    # A run that is killed cannot clean up, so all of them work inside one scratch folder.
    with tempfile.TemporaryDirectory() as scratch:
        result = solve(
            partial(run_reactor, scratch),
            measurements(),
            x0={"k1": 2.0, "k2": 1.0, "amount": 1.0},
            noise_std=NOISE,
            bounds=(0, None),
            workers=4,
            timeout=2,
            checkpoint=arguments.output / "reactor.checkpoint",
            max_evaluations=40 if arguments.quick else 1000,
            progress=True,
        )
    print(result)
    print("truth:", TRUTH)

    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.5), layout="constrained")
    plots.plot_convergence(result, ax=left, marker=".")
    left.set_title(f"{result.failures} of {result.evaluations} runs failed")
    plots.plot_parameters(result, ax=right, truth=TRUTH).margins(x=0.2)
    figure.savefig(path := arguments.output / "external_program.png", dpi=120)
    print("figure:", path)


if __name__ == "__main__":
    main()
