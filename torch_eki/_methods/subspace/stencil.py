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
        fallback: if the centre's own run failed, the best member, for which they then stand.
    """

    iterate: Iterate
    runs: Runs
    directions: Directions
    slopes: Tensor
    misfit: float
    loss: float
    fallback: Tensor | None

    @classmethod
    def of(cls, iterate: Iterate, directions: Directions) -> Stencil:
        """Run the round."""
        centre, rows, problem = iterate.centre, directions.rows, iterate.problem
        runs = iterate.task.run(_points(centre, rows), need=1)
        slopes, misfit, fallback = runs.values[1:] - runs.values[0], runs.misfit(0), None
        if misfit == torch.inf:
            misfit, best = min((runs.misfit(i), i) for i in range(len(runs.ok)))
            centre = centre + rows[best - 1] if best else centre
            fallback = centre if problem.bounds is None else problem.bounds.clip(centre)
        if not runs.ok.all():
            directions, slopes = directions.select(runs.ok[1:]), slopes[runs.ok[1:]]
        loss = misfit + problem.penalty.value(centre)
        return cls(iterate, runs, directions, slopes, misfit, loss, fallback)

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
