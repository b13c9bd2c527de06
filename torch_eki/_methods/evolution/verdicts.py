"""When a run of the evolution strategy has ended, and what may be said of its end."""

from __future__ import annotations

import torch

from torch_eki._methods.evolution.distribution import Distribution
from torch_eki._methods.evolution.record import Best
from torch_eki._methods.losses import Losses, losses_at
from torch_eki._methods.protocol import Task, Verdict
from torch_eki._problem.problem import Problem

MINIMUM = Verdict(True, "Converged: the members have closed in on a minimum.")
PLATEAU = Verdict(True, "Converged on a plateau: no member within or beyond it is lower.")
ONLY_NOISE = Verdict(False, "Stalled: the model's noise hides any effect of the parameters.")
WALL = Verdict(False, "Stalled beside points at which the model fails.")
STAGNANT = Verdict(
    False, "Stalled: the members find nothing lower, but have not closed in on a minimum."
)

_PAIRS, _WIDTHS = 8, 10  # Of the runs that look for a wall, and how far out they lie.


def judge(
    best: Best, distribution: Distribution, found: Losses, problem: Problem
) -> Verdict | None:
    """For a repeatable Φ, after the generation ``found``.

    The two spans of generations are those of pycma's tolfunhist and tolstagnation.
    """
    (size, n), idle = found.points.shape, best.progress.idle
    worth = found.worth(best.loss, problem)
    narrow = found.range <= worth and not found.flat
    waited = idle >= 10 + 30 * n / size and found.least >= best.loss - worth
    if distribution.collapsed(problem) or (waited and narrow):
        return MINIMUM
    if waited and (best.tied or found.flat):
        return PLATEAU
    return STAGNANT if best.progress.slow >= 100 + 100 * n**1.5 / size else None


def beside_wall(best: Best, distribution: Distribution, task: Task) -> bool:
    """Whether the members have closed in on the edge of a region where the model fails.

    There one run of nearly every mirrored pair fails, and fails again when it is repeated.
    """
    if not best.failed:
        return False
    offsets = _WIDTHS * distribution.sample(_PAIRS, task)
    points = distribution.points_(torch.cat([offsets, -offsets]), task.problem)
    for _ in range(2):
        points = points[losses_at(task, points).values.isinf()]
        if 2 * len(points) < _PAIRS:
            return False
    return True
