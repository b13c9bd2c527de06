"""The point at which a step begins, and which parameters may move from it."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from torch_eki._methods.protocol import Task
from torch_eki._methods.subspace.metric import Metric
from torch_eki._problem.problem import Problem

_INDEPENDENT = 1e-3  # A sine below which float32 leaves a direction too few digits.


@dataclass(frozen=True)
class Iterate:
    """The centre of the ensemble, for one step.

    Attributes:
        movable: ``(n,)``, the parameters that neither a zero spread nor a zero lr holds.
        inner: ``(n,)``, those of them that do not lie on a bound.
        count: how many are movable.
    """

    task: Task
    metric: Metric
    centre: Tensor
    movable: Tensor
    inner: Tensor
    count: int

    @classmethod
    def of(cls, task: Task, metric: Metric, centre: Tensor) -> Iterate:
        scale = metric.scale if task.rates is None else metric.scale * task.rates
        inner = movable = scale > 0
        if (bounds := task.problem.bounds) is not None:
            inner = movable & (centre > bounds.low) & (centre < bounds.high)
        return cls(task, metric, centre, movable, inner, int(movable.count_nonzero()))

    @property
    def problem(self) -> Problem:
        return self.task.problem

    def realise_(self, rows: Tensor) -> Tensor:
        """Change offsets, in place, to what is left after rounding and clipping."""
        return self.problem.clip_(rows.add_(self.centre)).sub_(self.centre)

    def length(self, offset: Tensor) -> float:
        """The length of one ``(n,)`` offset in the metric's units."""
        return float(torch.linalg.vector_norm(self.metric.whiten(offset[None], self.problem)))

    def orthonormal(self, rows: Tensor) -> Tensor:
        """A basis of a few offsets by Gram-Schmidt, without those that add nothing."""
        rows, z, kept = rows.clone(), self.metric.whiten(rows, self.problem), []
        for i, before in enumerate(z.norm(dim=1).tolist()):
            if (length := float(z[i].norm())) > _INDEPENDENT * before:
                kept.append(i)
                overlaps = z[i + 1 :] @ z[i].div_(length)
                z[i + 1 :].addr_(overlaps, z[i], alpha=-1)
                rows[i + 1 :].addr_(overlaps, rows[i].div_(length), alpha=-1)
        return rows[kept]
