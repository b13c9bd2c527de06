"""Φ itself at a batch of points, for the methods that use nothing else of a run."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torch_eki._methods.protocol import Task
from torch_eki._parts.convergence import negligible
from torch_eki._problem.problem import Problem

_COARSEST = 1.2e-7  # Half precision would excuse anything as round-off.


def same_loss(first: float, second: float, precision: float) -> bool:
    """Whether two runs at one point agree, though batched and single calls round apart."""
    return math.isclose(first, second, rel_tol=min(precision, _COARSEST) ** 0.75)


def worth(loss: float, precision: float, problem: Problem) -> float:
    """The least gain on ``loss`` that matters, and that is more than round-off."""
    return max(negligible(loss, problem), 4 * precision * abs(loss))


@dataclass(frozen=True)
class Losses:
    """One round.

    Attributes:
        points: ``(m, n)``.
        values: ``(m,)`` in float64: Φ with its penalty, or infinity where the run failed.
        precision: the machine epsilon of the model's outputs.
        flat: whether all runs that succeeded, and at least two did, gave the same misfit.
    """

    points: Tensor
    values: Tensor
    precision: float
    flat: bool

    @property
    def first(self) -> float:
        """Φ at the first point."""
        return float(self.values[0])

    @property
    def least(self) -> float:
        """The lowest Φ."""
        return float(self.values.min())

    @property
    def range(self) -> float:
        """From the lowest Φ to the highest that is finite, or infinity if none is."""
        return abs(float(self.values.nan_to_num(posinf=-math.inf).max()) - self.least)

    def part(self, rows: slice) -> Losses:
        """Some of the runs."""
        return replace(self, points=self.points[rows], values=self.values[rows])

    def worth(self, loss: float, problem: Problem) -> float:
        """``worth`` at the precision of these runs."""
        return worth(loss, self.precision, problem)


def losses_at(task: Task, points: Tensor, need: int = 0) -> Losses:
    """Run ``(m, n)`` points that lie inside the bounds. They are not written to."""
    runs, penalty = task.run(points.clone(), need), task.problem.penalty
    if runs.kind == "scalar":
        values = runs.values[:, 0].masked_fill(~runs.ok, torch.inf)
    else:
        values = runs.values.new_tensor([runs.misfit(row) for row in range(len(points))])
    misfits = values[runs.ok]
    flat = len(misfits) > 1 and bool((misfits == misfits[0]).all())
    if penalty.active:
        values += values.new_tensor([penalty.value(point) for point in points])
    return Losses(points, values, min(runs.precision, _COARSEST), flat)
