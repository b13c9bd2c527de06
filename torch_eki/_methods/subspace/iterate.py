"""Where a step begins: the centre, which parameters may move, and how lengths are taken."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from torch_eki._methods.protocol import Task
from torch_eki._methods.subspace.metric import Metric
from torch_eki._problem.problem import Problem

_NOTHING = 1e-30  # In the metric's units. Its inverse still fits in float32.
_INDEPENDENT = 1e-6  # The least squared sine between a direction and those before it.


@dataclass(frozen=True)
class Iterate:
    """The surroundings of the centre, for one step.

    Attributes:
        movable: ``(n,)``, the parameters that neither a zero spread nor a zero lr holds.
        inner: ``(n,)``, those of them that do not lie on a bound.
        count: how many are movable.
        batched: whether the model is a closure whose data seem to change.
    """

    task: Task
    metric: Metric
    centre: Tensor
    movable: Tensor
    inner: Tensor
    count: int
    batched: bool

    @classmethod
    def of(cls, task: Task, metric: Metric, centre: Tensor, steady: bool) -> Iterate:
        movable = metric.scale > 0
        if task.rates is not None:
            movable &= task.rates > 0
        inner = movable
        if (bounds := task.problem.bounds) is not None:
            inner = movable & (centre > bounds.low) & (centre < bounds.high)
        count = int(movable.count_nonzero())
        batched = not steady and task.problem.outputs is None
        return cls(task, metric, centre, movable, inner, count, batched)

    @property
    def problem(self) -> Problem:
        return self.task.problem

    def realise_(self, rows: Tensor) -> Tensor:
        """Change offsets, in place, to what is left after rounding and clipping."""
        rows.add_(self.centre)
        if self.problem.bounds is not None:
            self.problem.bounds.clip_(rows)
        return rows.sub_(self.centre)

    def length(self, offset: Tensor) -> float:
        """The length of one ``(n,)`` offset in the metric's units."""
        return float(torch.linalg.vector_norm(self.metric.whiten(offset[None], self.problem)))

    def orthonormal(self, rows: Tensor) -> Tensor:
        """A basis of a few offsets, in order, without those that add nothing."""
        z = self.metric.whiten(rows, self.problem)
        size = z.amax(1).maximum(-z.amin(1))
        z /= size.where(size > _NOTHING, torch.inf)[:, None]
        gram = (z @ z.T).double()
        del z
        least = max(_INDEPENDENT, 100 * torch.finfo(rows.dtype).eps)
        taken = [i for i, square in enumerate(gram.diagonal().tolist()) if square > 0]
        while True:
            part = gram[taken][:, taken]
            root, failed = torch.linalg.cholesky_ex(part)
            weak = root.diagonal().square() <= least * part.diagonal()
            if failed:
                weak[int(failed) - 1] = True
            if not weak.any():
                mix = rows.new_zeros(len(taken), len(rows))
                mix[:, taken] = (torch.linalg.inv(root) / size[taken]).to(rows)
                return mix @ rows
            del taken[int(weak.nonzero()[0])]
