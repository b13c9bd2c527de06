"""The curvature that Gauss-Newton leaves out, learnt from successive Jacobians.

Without it, convergence is only linear where the residuals stay large. The update is
that of Dennis, Gay and Welsch, with their shrinking of a stale estimate.
"""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from torch_eki._methods.gauss_newton.local import Local, Trial
from torch_eki._methods.protocol import State

# Gauss-Newton does well by itself while a step removes more than this share of Φ.
_SLOW = 0.2


@dataclass(frozen=True)
class Secant(State):
    """The last step, and the estimate S of Σ rₖ ∇²rₖ from before it.

    Attributes:
        curvature: ``(n, n)``, or None at first.
        step: ``(n,)``.
        carried: the old Jacobian, transposed, times the new residuals.
        pull: how much the gradient of Φ would have changed under the old Jacobian.
        wanted: whether the step suggests that S would improve the next one.
    """

    curvature: Tensor | None
    step: Tensor
    carried: Tensor
    pull: Tensor
    wanted: bool

    @classmethod
    def across(cls, local: Local, end: Trial, curvature: Tensor | None) -> Secant:
        """For the step to ``end``, given S at its start."""
        here, linear, slopes = local.here, local.linear, local.model.penalty_matrix
        step, carried = end.point - here.point, linear.gradient(end.residuals)
        pull = carried - linear.gradient(here.residuals) + slopes @ step @ slopes
        gain = here.loss - end.loss
        miss = local.plain.decrease(step / local.scale) - gain
        explains = curvature is None or (
            abs(miss - float(step @ curvature @ step) / 2) < abs(miss)
        )
        return cls(curvature, step, carried, pull, explains and gain < _SLOW * here.loss)

    def update(self, gradient: Tensor) -> Tensor:
        """S at the end of the step, given the misfit's gradient there."""
        s, wanted = self.step, gradient - self.carried
        old = torch.zeros_like(s).diag() if self.curvature is None else self.curvature
        assumed = abs(float(s @ old @ s))
        if assumed > 0:
            old = old * min(1.0, abs(float(s @ wanted)) / assumed)
        y = wanted + self.pull
        if not float(y @ s) > 0:
            return old
        y, miss = y / (y @ s), wanted - old @ s
        half = torch.outer(miss - (miss @ s) / 2 * y, y)
        new = old + half + half.T
        return new if new.isfinite().all() else torch.zeros_like(new)
