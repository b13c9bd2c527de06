"""Whether "converged" is true from poor starts: NIST's models, and a stiff ODE.

    python -m benchmarks.starts [--starts 6] [--seed 0]

Each NIST parameter starts within a factor of 5 of its certified value. A fit is falsely
converged if SciPy goes on from it, and gains more than 0.1 + 0.001Φ.
"""

import argparse
import statistics
import sys
import warnings
from collections import Counter

import numpy as np
from scipy.optimize import least_squares

from benchmarks.calibration_problems import boehm
from benchmarks.problems import (
    NIST_NAMES,
    NO_DATA,
    Array,
    NistProblem,
    data_folder,
    nist_problem,
)
from torch_eki import solve


def clearly_below(other: float, loss: float) -> bool:
    return other < loss - 0.1 - 1e-3 * loss


def by_scipy(problem: NistProblem, start: Array) -> tuple[float, int]:
    """Φ at the end, and the runs, with parameters in units of the start."""
    unit, calls = np.where(start == 0, 1.0, np.abs(start)), []

    def residuals(z: Array) -> Array:
        calls.append(None)
        errors = (problem.predict(z * unit) - problem.y) / problem.residual_std
        return np.nan_to_num(errors, nan=1e100).clip(-1e100, 1e100)

    tight = dict.fromkeys(("ftol", "xtol", "gtol"), 1e-12)
    return least_squares(residuals, start / unit, max_nfev=2000, **tight).cost, len(calls)


def judged(problem: NistProblem, start: Array, seed: int) -> dict[str, int]:
    """What is counted for one fit."""
    noise, losses = problem.residual_std, []

    def model(b: Array) -> Array:
        outputs = problem.predict(b)
        losses.append(np.square((outputs - problem.y) / noise).sum() / 2)
        return outputs

    result = solve(model, problem.y, start, noise_std=noise, seed=seed)
    least = problem.least_squares / noise**2 / 2
    false = result.converged and clearly_below(by_scipy(problem, result.x)[0], result.loss)
    # Lanczos1's residuals are round-off, so its Φ is known to a few percent only.
    false = false and not problem.solved(result.x)
    return {
        "fits": 1,
        "at the certified minimum": not clearly_below(least, result.loss),
        "SciPy at that minimum": not clearly_below(least, by_scipy(problem, start)[0]),
        "falsely converged": false,
        "worse than a run": clearly_below(np.nanmin(losses), result.loss),
        "runs": result.evaluations,
    }


def print_nist(count: int, seed: int) -> None:
    random, totals = np.random.default_rng(seed), Counter[str]()
    for problem in map(nist_problem, NIST_NAMES):
        for index in range(count):
            start = problem.certified * 5 ** random.uniform(-1, 1, len(problem.certified))
            counts = judged(problem, start, index)
            totals.update({name: int(value) for name, value in counts.items()})
            if counts["falsely converged"] or counts["worse than a run"]:
                print(problem.name, start.tolist(), index, counts, file=sys.stderr)
    print("|", " | ".join(totals), "|\n" + "|---" * len(totals) + "|")
    print("|", " | ".join(map(str, totals.values())), "|", flush=True)


def print_boehm(seeds: int) -> None:
    """In log10, from starts that are 0.3 decades off."""
    problem, good, runs = boehm(), 0, []
    for seed in range(seeds):
        start = np.log10(problem.best) + np.random.default_rng(seed).normal(0, 0.3, 6)
        result = solve(
            lambda u: problem.predict(10**u),
            problem.y,
            start.clip(-5, 5),
            noise_std=problem.noise_std,
            bounds=(-5, 5),
            seed=seed,
        )
        errors = np.isfinite(result.std[[0, 2, 3, 5]]).all()
        good += result.converged and errors and result.loss < problem.least_loss + 0.01
        runs.append(result.evaluations)
    print(f"\nBoehm: {good} of {seeds} converged at the published loss with finite errors,")
    print(f"in a median of {statistics.median(runs):g} runs")


def main() -> None:
    parser = argparse.ArgumentParser(description="Verdicts from poor starts.")
    parser.add_argument("--starts", type=int, default=6, help="for each of NIST's 27 models")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    if data_folder() is None:
        sys.exit(NO_DATA)
    warnings.simplefilter("ignore")  # Far from their answers, the models overflow.
    print_nist(arguments.starts, arguments.seed)
    print_boehm(5)


if __name__ == "__main__":
    main()
