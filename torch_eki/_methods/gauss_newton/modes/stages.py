"""How many modes each stage probes, and how it shares out the runs that are left."""

from __future__ import annotations

import math

from torch_eki._methods.gauss_newton import capacity
from torch_eki._problem.problem import Problem

# The modes of the first stage, and their growth. From 2.5 to 5 did about as well on Darcy flow.
FIRST, _GROWTH = 24, 3
# A step holds about so many arrays as large as the slopes.
_COPIES = 8
# Failed runs are tried again, and a round that the budget cuts short is lost whole. So a
# round takes at most this share of the runs that are left.
_SAFE_SHARE = 0.6


def mixes(budget: float) -> int:
    """How many runs measure the variance of all the modes that are not probed one by one."""
    return int(min(max(budget / 10, 2), 12))


def steps(budget: float) -> int:
    """How many runs to keep for a stage's steps."""
    return int(min(max(budget / 10, 2), 8))


def most_modes(n: int, outputs: int, problem: Problem) -> int:
    """As many as there are, or as ``memory_limit`` allows."""
    return int(min(n, max(capacity.memory(problem) / (8 * _COPIES * outputs), FIRST)))


def axes_finish(n: int, outputs: int, problem: Problem) -> bool:
    """Whether the axes may finish a fit. They give more digits, if their algebra is quick."""
    return n <= capacity.QUICK and capacity.affordable_share(n, outputs, problem) >= 1


def grown(m: int) -> int:
    """The modes of the stage after one of m, if runs are plenty."""
    return max(round(_GROWTH * m), FIRST)


def planned(m: int, kept: bool, most: int, budget: float) -> int:
    """The modes of the stage after one of m, whose slopes are ``kept`` or measured again.

    Stages grow geometrically, so that all before the last cost a fraction of it. When the
    end of the budget is in sight, they are sized backwards from there.
    """
    overhead = mixes(budget) + steps(budget)
    if kept:
        return int(min(grown(m), most, m + budget - overhead))
    if budget >= 2 * (most + overhead):
        return min(grown(m), most)
    size, stages = budget - overhead, 2
    while True:
        smaller = (budget - stages * overhead) * (_GROWTH - 1) / (_GROWTH**stages - 1)
        if smaller < grown(m) / math.sqrt(_GROWTH):
            return int(min(size, most))
        size, stages = smaller, stages + 1


def room(size: int, budget: float, workers: int | None) -> int:
    """The most runs that the next round may have."""
    most = int(max(min(size, _SAFE_SHARE * budget), 1))
    return most - most % workers if workers is not None and most > workers else most
