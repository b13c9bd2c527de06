"""The memory and the runs that Gauss-Newton needs along all n axes."""

import math

from torch_eki._problem.problem import Problem

# Up to here, the n×n algebra of a step takes seconds at the most.
QUICK = 1024
# Up to here it takes so little that it can follow every single run.
THRIFTY = 256


def memory(problem: Problem) -> float:
    """The bytes to plan with. No limit turns off the checks, but memory is still finite."""
    return problem.memory_limit if problem.memory_limit < math.inf else 2.0**33


def affordable_share(n: int, outputs: int, problem: Problem) -> float:
    """``memory_limit`` over what a step needs, so that the axes fit if this is 1 or more.

    Measured peaks were 7.5 arrays of n×K entries and 18 of n×n.
    """
    return memory(problem) / (8 * n * (8 * outputs + 24 * n))


def fewest_runs(n: int, problem: Problem) -> int:
    """Of the first probes, a few trial steps, and any Jacobian that runs beside them."""
    return (1 if problem.workers == 1 and n <= THRIFTY else 3) * n + 8
