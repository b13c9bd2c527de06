"""Forward differences: the runs at the centre and at the end of each direction."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torch_eki._evaluation.runs import Runs
from torch_eki._methods.subspace.directions import Directions
from torch_eki._methods.subspace.iterate import Iterate
from torch_eki._problem.memory import empty


@dataclass(frozen=True)
class Stencil:
    """The first round of a step.

    Attributes:
        directions: those whose runs succeeded.
        slopes: ``(d, K)``, how the values change along them.
        misfit, loss: at the centre, without and with the penalty.
    """

    iterate: Iterate
    runs: Runs
    directions: Directions
    slopes: Tensor
    misfit: float
    loss: float

    @classmethod
    def of(cls, iterate: Iterate, directions: Directions) -> Stencil:
        """Run the round."""
        runs = iterate.task.run(_points(iterate.centre, directions.rows), need=1)
        slopes, misfit = runs.values[1:] - runs.values[0], runs.misfit(0)
        if not runs.ok.all():
            directions, slopes = directions.select(runs.ok[1:]), slopes[runs.ok[1:]]
        loss = misfit + iterate.problem.penalty.value(iterate.centre)
        return cls(iterate, runs, directions, slopes, misfit, loss)

    def lowest(self) -> tuple[Tensor, float]:
        """The point with the least misfit, which may be the centre, and its Φ."""
        point, problem, runs = self.iterate.centre, self.iterate.problem, self.runs
        misfit, best = min((runs.misfit(row), row) for row in range(len(runs.ok)))
        if best:
            point = point + self.directions.rows[int(runs.ok[1:best].sum())]
            point = problem.clip_(point)
        return point, misfit + problem.penalty.value(point)

    @property
    def base(self) -> Tensor:
        """``(K,)``: the values at the centre."""
        return self.runs.values[0]

    @cached_property
    def flat(self) -> bool:
        """Whether every member gave just what the centre did."""
        return len(self.slopes) > 0 and not (self.slopes[-1].any() or self.slopes.any())

    @property
    def precision(self) -> float:
        """The relative round-off in Φ, limited since half precision would excuse anything."""
        return min(self.runs.precision, 1e-6)


def _points(centre: Tensor, rows: Tensor) -> Tensor:
    points = empty((len(rows) + 1, len(centre)), centre)
    points[0] = centre
    torch.add(rows, centre, out=points[1:])
    return points
