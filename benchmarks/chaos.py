"""Calibrate chaotic and stochastic simulators from their statistics, with default settings.

Γ is the covariance of 2,000 runs at the truth, and each seed's data are one more run there.
The error is the root mean square over the parameters. Beside the default runs plain
ensemble Kalman inversion with perturbed observations, on the same budget.
"""

import argparse
import warnings
from typing import Any

import numpy as np

from benchmarks.chaos_problems import SIMULATORS, Array, Simulator
from torch_eki import EvaluationWarning, solve

_REPEATS = 2000


def _ways(simulator: Simulator) -> dict[str, dict[str, Any]]:
    prior, budget = simulator.prior(), simulator.budget
    return {
        "prior": {"prior": prior},
        "prior and x0": {"prior": prior, "x0": simulator.mean},
        '"stochastic", 10 steps': {
            "prior": prior,
            "method": "stochastic",
            "lr": 0.1,
            "ensemble_size": budget // 10 - 2,
        },
    }


def _row(simulator: Simulator, runs: Array, options: dict[str, Any], seeds: int) -> str:
    errors, covered, spent = [], [], []
    for seed in range(seeds):
        random = np.random.default_rng(seed + 1)
        result = solve(
            lambda u, random=random: simulator.run(np.asarray(u), random),
            runs[_REPEATS + seed],
            noise_cov=np.cov(runs[:_REPEATS].T),
            batched=True,
            seed=seed,
            **({"max_evaluations": simulator.budget} | options),
        )
        error = np.asarray(result.x) - simulator.truth
        std = np.asarray(result.ensemble).std(0) if result.std is None else result.std
        errors.append(np.sqrt(np.mean(error**2)))
        covered.append(abs(error) <= 2 * np.asarray(std))
        spent.append(result.evaluations)
    return (
        f"{np.median(spent):,.0f} | {np.median(errors):.3f} | {max(errors):.3f} | "
        f"{np.mean(covered):.0%}"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--only", choices=[simulator.name for simulator in SIMULATORS])
    parser.add_argument("--longer", action="store_true", help="also with 3 times the runs")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", EvaluationWarning)
    print("| simulator | given | runs | median error | worst | truth within 2 std |")
    print("|---|---|---|---|---|---|")
    for simulator in SIMULATORS:
        if arguments.only not in (None, simulator.name):
            continue
        runs, ways = simulator.repeats(_REPEATS + arguments.seeds), _ways(simulator)
        if arguments.longer:
            longer = {"max_evaluations": 3 * simulator.budget, "tol": 1e-9}
            ways["prior, and 3 times the runs"] = ways["prior"] | longer
        for name, options in ways.items():
            row = _row(simulator, runs, options, arguments.seeds)
            print(f"| {simulator.name} | {name} | {row} |", flush=True)


if __name__ == "__main__":
    main()
