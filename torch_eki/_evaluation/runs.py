"""What a method gets back from one round of model runs."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_eki._problem.problem import Kind


@dataclass(frozen=True)
class Runs:
    """The results for m points. Methods read these tensors and never write to them.

    Attributes:
        values: ``(m, K)`` in float64. By ``kind``: whitened residuals, the outputs that
            ``loss`` takes, or the closure's own loss with K = 1. A failed row holds
            anything, NaN included.
        ok: ``(m,)``, false where the run raised, or gave NaN, infinity or an outlier.
        kind: which of the three the model returns.
        precision: the machine epsilon of the dtype in which the model returned them.
        loss: the misfit of one ``(K,)`` row of values, differentiable by autograd.
    """

    values: Tensor
    ok: Tensor
    kind: Kind
    precision: float
    loss: Callable[[Tensor], Tensor]

    def misfit(self, index: int) -> float:
        """Φ without its penalty at one point, or infinity if that run failed."""
        value = float(self.loss(self.values[index])) if self.ok[index] else float("inf")
        return value if value == value else float("inf")


def joined_values(parts: list[Tensor]) -> Tensor:
    """The ``values`` of several rounds as one ``(m, K)`` tensor.

    Under a likelihood, K is not known until a run succeeds. Rounds before that have one column.
    """
    width = max(part.shape[1] for part in parts)
    return torch.cat([part.expand(-1, width) for part in parts])
