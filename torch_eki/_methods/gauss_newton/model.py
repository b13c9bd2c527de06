"""The model as the full engine sees it: in float64, over the parameters that move."""

import math
from functools import cached_property

import torch
from torch import Tensor

from torch_eki._methods.protocol import Task


def natural_size(n: int) -> int:
    """The J that holds a centre, two probes for each parameter and a check."""
    return 2 * n + 2


class Model:
    """Runs points for one advance. A point holds the ``free`` entries of ``centre``.

    Attributes:
        low, high: the bounds, infinite where there are none.
        grain: the machine epsilon of the parameters.
        precision: the larger of that and the outputs' epsilon, as far as it is known.
        spare: the probes for each parameter that the user's ensemble size pays for, or
            0 if it is no larger than the engine would have chosen.
    """

    def __init__(
        self, task: Task, centre: Tensor, free: Tensor, size: int, precision: float = 0
    ) -> None:
        self.task, self.free = task, free
        self._centre, self._size = centre, size
        bounds, endless = task.problem.bounds, torch.full_like(centre, math.inf)
        self.low = self.point(-endless if bounds is None else bounds.low)
        self.high = self.point(endless if bounds is None else bounds.high)
        self.grain = torch.finfo(centre.dtype).eps
        self.precision = max(self.grain, precision)
        roomy = size > natural_size(len(centre))
        self.spare = (size - 2) // max(len(free), 1) if roomy else 0

    def point(self, parameters: Tensor) -> Tensor:
        """The free entries of ``(..., n)`` parameters."""
        return parameters[..., self.free].double()

    def parameters(self, points: Tensor) -> Tensor:
        """The inverse of ``point``, as a new tensor."""
        whole = self._centre.expand(*points.shape[:-1], -1).clone()
        whole[..., self.free] = points.to(whole)
        return whole

    def snap(self, points: Tensor) -> Tensor:
        """What the model would really see: inside the bounds, and rounded."""
        largest = torch.finfo(self._centre.dtype).max
        inside = points.clamp(self.low, self.high).clamp(-largest, largest)
        return inside.to(self._centre.dtype).double()

    def finest(self, point: Tensor) -> Tensor:
        """The least widths at which rounding leaves probes and the centre distinct."""
        return 8 * self.grain * point.abs()

    def run(self, points: Tensor, need: int = 0) -> tuple[Tensor, Tensor]:
        """Residuals ``(m, K)`` and successes ``(m,)``, in rounds of at most J points."""
        rounds = [
            self.task.run(self.parameters(chunk), 0 if index else need)
            for index, chunk in enumerate(points.split(self._size))
        ]
        self.precision = max(self.precision, *(runs.precision for runs in rounds))
        values = torch.cat([runs.values for runs in rounds]).to(points.device)
        ok = torch.cat([runs.ok for runs in rounds]).to(points.device)
        ok = ok & values.norm(dim=1).square().isfinite()
        return values.masked_fill_(~ok[:, None], 0), ok

    def loss(self, point: Tensor, residuals: Tensor) -> float:
        """Φ from the residuals at a point."""
        penalty = self.task.problem.penalty.value(self.parameters(point))
        return 0.5 * float(residuals @ residuals) + penalty

    def losses(self, points: Tensor, values: Tensor, ok: Tensor) -> Tensor:
        """``(m,)``: Φ at points that were run, and infinity where they failed."""
        squares = values.square().sum(1) + self.penalty_residuals(points).square().sum(1)
        return (squares / 2).masked_fill(~ok, math.inf)

    def penalty_residuals(self, points: Tensor) -> Tensor:
        """``(m, p)`` for ``(m, n)`` points."""
        return self.task.problem.penalty.residuals(self.parameters(points).double())

    @cached_property
    def penalty_matrix(self) -> Tensor:
        """``(p, n)``: the Jacobian of the penalty's residuals."""
        axes = self.low.new_zeros(len(self.free), len(self._centre))
        axes[torch.arange(len(self.free)), self.free] = 1
        return self.task.problem.penalty.slopes(axes).T

    def round_off(self, point: Tensor, residuals: Tensor, slopes: Tensor) -> float:
        """The norm of the error that rounding alone puts into the residuals.

        The outputs themselves are not known, so each parameter's contribution to them
        is taken to be its value times the norm of its slope.
        """
        size = math.hypot(float(residuals.norm()), float((point * slopes).norm()))
        return self.precision * size
