"""How far a few runs get: data profiles beside DFO-LS, and the rounds of many workers.

    python -m benchmarks.thrift [--only exact|noisy|rounds] [--seeds 1]

A case counts as solved once the point that the solver returns has all but a thousandth of
the possible gain (Moré and Wild, 2009). Budgets are in units of n + 1 runs.
"""

import argparse
import statistics
import warnings
from collections.abc import Callable
from concurrent.futures import Executor, Future
from typing import Any

import numpy as np

from benchmarks.problems import Array, data_folder
from benchmarks.standard_problems import Case, nist_cases, standard_cases
from torch_eki import Result, solve

NOISE, TOLERANCE = 0.01, 1e-3
BUDGETS = {"exact": (2, 3, 5, 10), "noisy": (10, 25, 100)}


class Inline(Executor):
    """Runs each task at once, since rounds are counted here and not timed."""

    def submit(self, function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future:
        future: Future = Future()
        future.set_result(function(*args, **kwargs))
        return future


def model(case: Case, noisy: bool, seed: int) -> Callable[[Array], Array]:
    """The residuals, each multiplied by 1 + 0.01·N(0, 1) if ``noisy``."""
    random = np.random.default_rng(seed)

    def run(x: Array) -> Array:
        exact = case.residuals(x)
        return exact * (1 + NOISE * random.standard_normal(len(exact))) if noisy else exact

    return run


def fit(case: Case, noisy: bool = False, seed: int = 0, **options: Any) -> Result:
    zeros = np.zeros(len(case.residuals(case.start)))
    return solve(model(case, noisy, seed), zeros, case.start, seed=seed, **options)


def ours(case: Case, budgets: list[int], noisy: bool, seed: int, **options: Any) -> list[Array]:
    """The answer at each budget."""
    return [fit(case, noisy, seed, max_evaluations=b, **options).x for b in budgets]


def dfols(
    case: Case, budgets: list[int], noisy: bool, seed: int, **options: Any
) -> list[Array]:
    """Its answer is the best run so far, so one fit serves all budgets."""
    import dfols

    run, runs = model(case, noisy, seed), []

    def scaled(z: Array) -> Array:
        residuals = np.nan_to_num(run(z * case.unit), nan=1e100).clip(-1e100, 1e100)
        runs.append((residuals @ residuals, z * case.unit))
        return residuals

    np.random.seed(seed)
    try:
        start = case.start / case.unit
        dfols.solve(scaled, start, maxfun=max(budgets), do_logging=False, **options)
    except (ValueError, ArithmeticError, np.linalg.LinAlgError):
        pass  # Its best run so far still counts.
    return [min(runs[:budget], key=lambda pair: pair[0])[1] for budget in budgets]


def profile(
    solver: Callable[..., list[Array]], cases: list[Case], kind: str, seeds: int, **options: Any
) -> Array:
    """How many cases are solved at each budget, on average over the seeds."""
    solved = np.zeros(len(BUDGETS[kind]))
    for case in cases:
        budgets = [factor * (len(case.start) + 1) for factor in BUDGETS[kind]]
        goal = case.least + TOLERANCE * (case.loss(case.start) - case.least)
        for seed in range(seeds):
            points = solver(case, budgets, kind == "noisy", seed, **options)
            solved += [case.loss(x) <= goal for x in points]
    return solved / seeds


SOLVERS: dict[str, list[tuple[str, Callable[..., list[Array]], dict[str, Any]]]] = {
    "exact": [
        ("torch-eki, `workers=1`", ours, {"workers": 1}),
        ("torch-eki, default", ours, {}),
        ("DFO-LS, first radius 0.1", dfols, {"rhobeg": 0.1}),
        ("DFO-LS, first radius 0.02", dfols, {"rhobeg": 0.02}),
    ],
    "noisy": [
        ("torch-eki", ours, {}),
        ("DFO-LS", dfols, {}),
        ("DFO-LS, noisy mode", dfols, {"objfun_has_noise": True}),
    ],
}


def print_profiles(name: str, cases: list[Case], kind: str, seeds: int) -> None:
    print(f"\n| {name}, {kind}, of {len(cases)} |", *(f"{b} |" for b in BUDGETS[kind]))
    print("|---" * (len(BUDGETS[kind]) + 1) + "|")
    for label, solver, options in SOLVERS[kind]:
        counts = profile(solver, cases, kind, seeds if kind == "noisy" else 1, **options)
        print(f"| {label} |", *(f"{count:.3g} |" for count in counts), flush=True)


def print_rounds(cases: list[Case]) -> None:
    print("\n| NIST | at the minimum | median runs | median rounds | all rounds |")
    print("|---|---|---|---|---|")
    for workers in (None, 1, 4, 16):
        results = [fit(case, workers=workers, executor=Inline()) for case in cases]
        solved = sum(
            result.converged and result.loss <= case.least * (1 + 1e-6) + 1e-20
            for result, case in zip(results, cases, strict=True)
        )
        runs, rounds = [r.evaluations for r in results], [r.rounds for r in results]
        medians = f"{statistics.median(runs):g} | {statistics.median(rounds):g}"
        print(f"| `workers={workers}` | {solved} | {medians} | {sum(rounds)} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description="Data profiles beside DFO-LS.")
    parser.add_argument("--seeds", type=int, default=1)
    parser.add_argument("--only", choices=("exact", "noisy", "rounds"))
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")  # Far from their answers, the models overflow.
    sets = {"standard": standard_cases()} | ({"NIST": nist_cases()} if data_folder() else {})
    for kind in BUDGETS:
        for name, cases in sets.items() if arguments.only in (None, kind) else ():
            print_profiles(name, cases, kind, arguments.seeds)
    if "NIST" in sets and arguments.only in (None, "rounds"):
        print_rounds(sets["NIST"])


if __name__ == "__main__":
    main()
