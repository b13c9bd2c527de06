"""Losses without a gradient, beside CMA-ES: ``python -m benchmarks.rough``.

The default method has no settings. pycma runs at three first widths, of which the best
median is shown. It is separable above 100 weights, and restarts with a doubled population
on the test functions.
"""

import argparse
import math
import statistics
import warnings
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import nn

from benchmarks.rough_tasks import FUNCTIONS, TASKS, Rotated, Training
from torch_eki import TEKIOptimizer, minimize

SOLVERS = ("default", "cma")
BUDGET, GOAL = 5_000, 1e-8
FUNCTION_WIDTHS = (0.5, 1.0, 2.0)


def train_default(task: Training, seed: int) -> float:
    """The score after the last step that ends within the budget."""
    optimizer, longest = TEKIOptimizer(task.network.parameters(), seed=seed), 0
    while (before := optimizer.evaluations) + longest <= task.calls and not optimizer.finished:
        optimizer.step(task.closure())
        longest = max(longest, optimizer.evaluations - before)
    return task.score()


@torch.no_grad()
def train_cma(task: Training, seed: int, width: float) -> float:
    """All members of a generation see the same batch, as ours do."""
    import cma

    flat = nn.utils.parameters_to_vector(task.network.parameters())
    nn.utils.vector_to_parameters(flat, task.network.parameters())  # They now share its memory.
    options = {"CMA_diagonal": len(flat) > 100, "seed": seed + 1, "verbose": -9}
    strategy = cma.CMAEvolutionStrategy(flat.double().numpy(), width, options)
    for _ in range(task.calls // strategy.popsize):
        members, closure, losses = strategy.ask(), task.closure(), []
        for member in members:
            flat.numpy()[:] = member
            losses.append(float(closure()))
        strategy.tell(members, losses)
    flat.numpy()[:] = strategy.mean
    return task.score()


def minimize_default(function: Rotated, seed: int) -> Rotated:
    minimize(
        function,
        function.start,
        batched=True,
        max_evaluations=BUDGET,
        callback=lambda progress: progress.loss <= GOAL,
        progress=False,
        seed=seed,
    )
    return function


def minimize_cma(function: Rotated, seed: int, width: float) -> Rotated:
    import cma

    options = {"seed": seed + 1, "verbose": -9, "maxfevals": BUDGET, "ftarget": GOAL}
    cma.fmin2(
        None,
        function.start,
        width,
        options,
        restarts=9,
        parallel_objective=lambda points: function(np.array(points)).tolist(),
    )
    return function


def outcome(functions: Sequence[Rotated]) -> tuple[float, float]:
    """The medians of the runs to reach the goal, and of the least value within the budget."""
    runs, least = [], []
    for function in functions:
        values = np.array(function.values[:BUDGET])
        runs.append(np.argmax(values <= GOAL) + 1 if values.min() <= GOAL else math.inf)
        least.append(values.min())
    return statistics.median(runs), statistics.median(least)


def training_cells(
    make: Callable[[int], Training], seeds: range, solvers: Sequence[str]
) -> list[str]:
    def cell(scores: list[float]) -> str:
        return f"{statistics.median(scores):.1f} ({min(scores):.1f} to {max(scores):.1f})"

    cells = [f"{make(0).calls:,}", "", ""]
    if "default" in solvers:
        cells[1] = cell([train_default(make(seed), seed) for seed in seeds])
    if "cma" in solvers:
        tried = {w: [train_cma(make(s), s, w) for s in seeds] for w in make(0).widths}
        width = max(tried, key=lambda w: (statistics.median(tried[w]), min(tried[w])))
        cells[2] = f"{cell(tried[width])}, σ = {width}"
    return cells


def function_cells(name: str, seeds: range, solvers: Sequence[str]) -> list[str]:
    def cell(runs: float, least: float) -> str:
        return f"{runs:,.0f} runs" if runs < math.inf else f"ends at {least:.2g}"

    cells = ["", ""]
    if "default" in solvers:
        cells[0] = cell(*outcome([minimize_default(Rotated.make(name, s), s) for s in seeds]))
    if "cma" in solvers:
        tried = {
            width: outcome([minimize_cma(Rotated.make(name, s), s, width) for s in seeds])
            for width in FUNCTION_WIDTHS
        }
        width = min(tried, key=tried.__getitem__)
        cells[1] = f"{cell(*tried[width])}, σ = {width}"
    return cells


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--tasks", nargs="*", choices=TASKS, default=list(TASKS))
    parser.add_argument("--functions", nargs="*", choices=FUNCTIONS, default=list(FUNCTIONS))
    parser.add_argument("--solvers", nargs="+", choices=SOLVERS, default=SOLVERS)
    arguments = parser.parse_args()
    seeds, solvers = range(arguments.seeds), arguments.solvers
    warnings.filterwarnings("ignore", "The closure gave different results")

    print("| task | closure calls | score, median (range) | CMA-ES |\n|---|---|---|---|")
    for name in arguments.tasks:
        print("|", " | ".join([name, *training_cells(TASKS[name], seeds, solvers)]), "|")
    print(f"\n| function | `minimize`, to {GOAL:g} within {BUDGET:,} | CMA-ES |\n|---|---|---|")
    for name in arguments.functions:
        print("|", " | ".join([name, *function_cells(name, seeds, solvers)]), "|")


if __name__ == "__main__":
    main()
