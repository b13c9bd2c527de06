"""NIST's 54 fits, by ``solve`` and its peers: exactly, and with noise in the model.

    python -m benchmarks.nist [--seeds 3] [--solvers NAME ...] [--only exact|noisy]

Every solver is judged on the point that it returns, and every model call counts. A round
is a batch of calls that could run at the same time.
"""

import argparse
import statistics
import sys
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from scipy.optimize import least_squares

from benchmarks.problems import (
    NIST_NAMES,
    NO_DATA,
    Array,
    NistProblem,
    data_folder,
    nist_problem,
)
from torch_eki import solve

NOISE = 0.01
# Budgets, in units of n + 1 evaluations.
EXACT_BUDGET, NOISY_BUDGET = 2000, 100
# What the peers get for a failed run, since not all of them accept NaN.
HUGE = 1e100


@dataclass
class Fit:
    """One problem from one start, as a solver sees it."""

    problem: NistProblem
    start: Array
    noisy: bool
    seed: int
    evaluations: int = 0
    random: np.random.Generator = field(init=False)

    def __post_init__(self) -> None:
        self.random = np.random.default_rng(self.seed)

    @property
    def budget(self) -> int:
        """The most evaluations."""
        return (NOISY_BUDGET if self.noisy else EXACT_BUDGET) * (len(self.start) + 1)

    def residuals(self, b: Array) -> Array:
        """One counted call of the model."""
        self.evaluations += 1
        exact = self.problem.predict(b) - self.problem.y
        if not self.noisy:
            return exact
        return exact * (1 + NOISE * self.random.standard_normal(len(exact)))

    def scaled(self, z: Array) -> Array:
        """The residuals in units of the start, which is what serves the peers best."""
        return np.nan_to_num(self.residuals(z * self.start), nan=HUGE).clip(-HUGE, HUGE)

    def solved(self, b: Array) -> bool:
        """4 digits or, with noise, within 1% of the least sum of squares."""
        if not self.noisy:
            return self.problem.solved(b)
        exact = self.problem.predict(b) - self.problem.y
        # Lanczos1's least sum, 1e-25, is at the level of round-off.
        return bool(exact @ exact <= 1.01 * self.problem.least_squares + 1e-20)


def torch_eki(fit: Fit) -> tuple[Array, int]:
    """Default settings. Like each solver, it returns its point and its rounds."""
    zeros = np.zeros(len(fit.problem.y))
    result = solve(fit.residuals, zeros, fit.start, max_evaluations=fit.budget, seed=fit.seed)
    return result.x, result.rounds


def scipy(fit: Fit) -> tuple[Array, int]:
    """Scaled, with tight tolerances. With noise, wide central differences."""
    n = len(fit.start)
    probes = 2 * n if fit.noisy else n
    differences = {"jac": "3-point", "diff_step": 0.1} if fit.noisy else {}
    tolerances = dict.fromkeys(("ftol", "xtol", "gtol"), 1e-14)
    steps = fit.budget // (probes + 1)
    result = least_squares(fit.scaled, np.ones(n), max_nfev=steps, **tolerances, **differences)
    return result.x * fit.start, result.nfev + result.njev


def dfols(fit: Fit) -> tuple[Array, int]:
    """Scaled, and in its noisy mode where there is noise."""
    import dfols

    n = len(fit.start)
    np.random.seed(fit.seed)
    result = dfols.solve(
        fit.scaled,
        np.ones(n),
        maxfun=fit.budget,
        rhoend=1e-8 if fit.noisy else 1e-12,
        objfun_has_noise=fit.noisy,
        user_params={"model.abs_tol": 1e-30},
        do_logging=False,
    )
    # Its first n + 1 points are independent, and each later one waits for the last.
    return result.x * fit.start, max(fit.evaluations - n, 1)


def cma_es(fit: Fit) -> tuple[Array, int]:
    """Scaled. With noise, the mean is a better answer than the luckiest sample."""
    import cma

    options = {"seed": fit.seed + 1, "verbose": -9, "tolfun": 0, "tolfunhist": 0}
    strategy = cma.CMAEvolutionStrategy(np.ones(len(fit.start)), 0.3, options)
    while not strategy.stop() and fit.evaluations + strategy.popsize <= fit.budget:
        points = strategy.ask()
        strategy.tell(points, [float(np.square(fit.scaled(z)).sum()) for z in points])
    result = strategy.result
    return (result.xfavorite if fit.noisy else result.xbest) * fit.start, result.iterations


Solver = Callable[[Fit], tuple[Array, int]]
SOLVERS: dict[str, Solver] = {
    "torch-eki": torch_eki,
    "scipy": scipy,
    "dfo-ls": dfols,
    "cma-es": cma_es,
}


def attempt(solver: Solver, fit: Fit) -> tuple[bool, int, int]:
    """Whether it was solved, the evaluations and the rounds. A crash is a miss."""
    try:
        point, rounds = solver(fit)
    except (ValueError, ArithmeticError, np.linalg.LinAlgError) as error:
        print(f"{solver.__name__} on {fit.problem.name}: {error}", file=sys.stderr)
        return False, fit.evaluations, fit.evaluations
    return fit.solved(point), fit.evaluations, rounds


def row(name: str, problems: list[NistProblem], noisy: bool, seeds: int) -> str:
    """One line of the table. Medians are over all fits and seeds, solved or not."""
    table = [
        [
            attempt(SOLVERS[name], Fit(problem, start, noisy, seed))
            for problem in problems
            for start in problem.starts
        ]
        for seed in range(seeds)
    ]
    solved = ", ".join(str(sum(fit[0] for fit in fits)) for fits in table)
    evaluations, rounds = (
        statistics.median(fit[column] for fits in table for fit in fits) for column in (1, 2)
    )
    return f"| {name} | {solved} | {evaluations:g} | {rounds:g} |"


def errors_matched(problems: list[NistProblem]) -> int:
    """The fits whose ``std`` is within 5% of the certified errors, given the noise."""
    return sum(
        np.allclose(
            solve(p.predict, p.y, start, noise_std=p.residual_std, seed=0).std,
            p.certified_std,
            rtol=0.05,
            atol=0,
        )
        for p in problems
        for start in p.starts
    )


def main() -> None:
    """Print the tables."""
    parser = argparse.ArgumentParser(description="NIST's 54 fits.")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--solvers", nargs="+", choices=SOLVERS, default=list(SOLVERS))
    parser.add_argument("--only", choices=("exact", "noisy"))
    arguments = parser.parse_args()
    if data_folder() is None:
        sys.exit(NO_DATA)
    warnings.simplefilter("ignore")  # Far from their answers, the models overflow.
    problems = [nist_problem(name) for name in NIST_NAMES]
    for kind in [arguments.only] if arguments.only else ["exact", "noisy"]:
        print(f"\n| {kind} | solved of 54, by seed | evaluations | rounds |")
        print("|---|---|---|---|")
        for name in arguments.solvers:
            print(row(name, problems, kind == "noisy", arguments.seeds), flush=True)
        if kind == "exact" and "torch-eki" in arguments.solvers:
            print(f"\nstd within 5% of the certified errors: {errors_matched(problems)}")


if __name__ == "__main__":
    main()
