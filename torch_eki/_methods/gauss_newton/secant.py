"""The curvature that Gauss-Newton leaves out, learnt from successive Jacobians.

Without it, convergence is only linear where the residuals stay large. The update is that
of NL2SOL (Dennis, Gay and Welsch, 1981), with its shrinking of a stale estimate.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from torch_eki._math.subproblem import Array
from torch_eki._methods.gauss_newton.local import Local
from torch_eki._methods.gauss_newton.model import Iterate

# Gauss-Newton does well alone while a step removes more than this share of Φ (Fletcher and
# Xu, 1987).
_SLOW = 0.2


@dataclass(frozen=True)
class Secant:
    """The last step, and the estimate S of Σ rₖ ∇²rₖ from before it.

    Attributes:
        curvature: ``(n, n)``, or None at first.
        step: ``(n,)``.
        carried: the old Jacobian, transposed, times the new residuals.
        change: how much the gradient of Φ would have changed under the old Jacobian.
        wanted: whether the step suggests that S would improve the next one.
    """

    curvature: Array | None
    step: Array
    carried: Array
    change: Array
    wanted: bool

    @classmethod
    def across(cls, local: Local, end: Iterate, curvature: Array | None) -> Secant:
        """For the step to ``end``, given S at its start."""
        model, here, linear = local.model, local.here, local.linear
        step, gradient = end.point - here.point, linear.misfit_gradient()
        # For a likelihood, S also makes up for the difference from its expected curvature.
        carried = linear.gradient(end.values)
        if linear.weights is not None:
            matrix = linear.weighed(linear.jacobian)
            carried = gradient + matrix @ step @ matrix
        change = carried - gradient + model.penalty_matrix @ step @ model.penalty_matrix
        gain = here.loss - end.loss
        miss = local.plain.decrease(step / local.scale) - gain
        explains = curvature is None or abs(miss - step @ curvature @ step / 2) < abs(miss)
        return cls(
            curvature, step, carried, change, bool(explains and gain < _SLOW * local.size)
        )

    def updated(self, gradient: Array) -> Array:
        """S at the end of the step, given the misfit's gradient there."""
        s, wanted = self.step, gradient - self.carried
        old = np.zeros((len(s), len(s))) if self.curvature is None else self.curvature
        if (assumed := abs(s @ old @ s)) > 0:
            old = old * min(1.0, float(abs(s @ wanted) / assumed))
        y = wanted + self.change
        if not y @ s > 0:
            return old
        y, miss = y / (y @ s), wanted - old @ s
        half = (miss - (miss @ s) / 2 * y)[:, None] * y
        new = old + half + half.T
        return new if np.isfinite(new).all() else np.zeros_like(new)
