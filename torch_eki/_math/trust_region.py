"""Damped Gauss-Newton steps inside a ball and a box.

The Kalman update of the mean over a time h is such a step, with 1/h as the damping.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

_EPS = torch.finfo(torch.float64).eps
# Each change of the active set lowers the model, so stopping early costs only speed.
_ACTIVE_SETS = 40
# Negative curvature may lengthen a step by at most the inverse of this.
_LEAST_CURVATURE = 0.1


@dataclass(frozen=True)
class Factors:
    """A thin SVD, A = U diag(σ) Vᵀ, without the values that are round-off."""

    left: Tensor
    values: Tensor
    right: Tensor

    @classmethod
    def of(cls, matrix: Tensor) -> Factors:
        """Factor an ``(m, n)`` matrix, which may be empty."""
        left, values, right = torch.linalg.svd(matrix, full_matrices=False)
        rank = int((values > 4 * _EPS * values[:1].sum()).sum())
        return cls(left[:, :rank], values[:rank], right[:rank])

    def solve(self, residuals: Tensor, damping: float) -> Tensor:
        """The z that minimises ‖Az + b‖² + damping ‖z‖²."""
        along = (residuals @ self.left) / (self.values + damping / self.values)
        return -along @ self.right

    def damping_for(self, residuals: Tensor, radius: float) -> float:
        """The least damping that keeps the step within about ``radius``."""
        if not len(self.values) or radius == math.inf:
            return 0.0
        # Newton's method on 1/‖z‖, which is concave, rises to the root from below.
        top = float(self.values[0])
        squares = (self.values / top).square()
        pull = (residuals @ self.left) / top * (self.values / top) / radius
        damping = 0.0
        for _ in range(50):
            step = pull / (squares + damping)
            length = float(step.norm())
            if not 1.01 < length < math.inf:
                break
            slope = float(((step / length).square() / (squares + damping)).sum())
            damping += (length - 1) / slope
        return damping * top * top


@dataclass(frozen=True)
class Step:
    """A step, with what is needed to correct it under the same damping."""

    vector: Tensor
    damping: float
    moving: Tensor


@dataclass(frozen=True)
class Quadratic:
    """The model ½‖Az + b‖² on the box ``low <= z <= high``, which holds zero."""

    matrix: Tensor
    residuals: Tensor
    low: Tensor
    high: Tensor

    def decrease(self, step: Tensor) -> float:
        """How much lower the model is at ``step`` than at zero."""
        change = self.matrix @ step
        return -float(change @ (self.residuals + change / 2))

    def step(self, radius: float) -> Step:
        """The least point in the box and, roughly, in the ball."""
        step = torch.zeros_like(self.low)
        moving = self._unblocked(step, 0.0)
        damping = self.factors(moving).damping_for(self.residuals, radius)
        for _ in range(_ACTIVE_SETS):
            goal = self._least_over(moving, step, damping)
            if bool(((goal >= self.low) & (goal <= self.high)).all()):
                step, released = goal, self._unblocked(goal, damping) & ~moving
                if not released.any():
                    break
                moving = moving | released
            else:
                step, hit = self._towards(goal, step, damping)
                moving = moving & ~hit
        length = float(step.norm())
        if length > 1.1 * radius:
            step = step * (radius / length)
        return Step(step, damping, moving)

    def correction(self, step: Step, error: Tensor) -> Tensor:
        """The move that best cancels an ``error`` in the residuals at ``step``."""
        move = torch.zeros_like(step.vector)
        move[step.moving] = self.factors(step.moving).solve(error, step.damping)
        return move

    def with_curvature(self, curvature: Tensor) -> Quadratic:
        """The model plus ½ zᵀSz, as a sum of squares again, and so still convex."""
        values, vectors = torch.linalg.eigh(curvature)
        roots = (vectors * values.abs().sqrt()).T
        stiffer = Factors.of(torch.cat([self.matrix, roots[values > 0]]))
        softening = roots[values < 0] @ stiffer.right.T / stiffer.values
        loss, axes = torch.linalg.eigh(softening.T @ softening)
        kept = (1 - loss).clamp(_LEAST_CURVATURE, 1).sqrt()
        along = self.residuals @ stiffer.left[: len(self.residuals)]
        matrix = (axes * kept).T @ (stiffer.values[:, None] * stiffer.right)
        return Quadratic(matrix, along @ axes / kept, self.low, self.high)

    def factors(self, moving: Tensor) -> Factors:
        """The SVD of the columns in the mask ``moving``."""
        key = tuple(moving.tolist())
        if key not in self._factored:
            if len(self._factored) > 1:
                self._factored.popitem()  # The first is where every step starts.
            self._factored[key] = Factors.of(self.matrix[:, moving])
        return self._factored[key]

    @cached_property
    def _factored(self) -> dict[tuple[bool, ...], Factors]:
        return {}

    def _unblocked(self, step: Tensor, damping: float) -> Tensor:
        """The entries that no bound keeps from going downhill."""
        slope = (self.matrix @ step + self.residuals) @ self.matrix + damping * step
        return ~(((step <= self.low) & (slope >= 0)) | ((step >= self.high) & (slope <= 0)))

    def _least_over(self, moving: Tensor, step: Tensor, damping: float) -> Tensor:
        goal = torch.where(moving, 0.0, step)
        rest = self.residuals + self.matrix @ goal
        goal[moving] = self.factors(moving).solve(rest, damping)
        return goal

    def _towards(self, goal: Tensor, step: Tensor, damping: float) -> tuple[Tensor, Tensor]:
        """The best of a few points on the clipped way to ``goal``, and the bounds hit.

        The first bound on the way is always a descent. Going further, where that is
        lower still, finds many bounds at once.
        """
        wall = goal.clamp(self.low, self.high)
        reached = torch.where(wall != goal, (wall - step) / (goal - step), math.inf)
        first = float(reached.min())
        shares = [first, *(s for s in (1 / 16, 1 / 4, 1 / 2, 1.0) if s > first)]
        points = [
            torch.where(reached <= share, wall, step + share * (goal - step))
            for share in shares
        ]
        gains = [self.decrease(z) - damping * float(z @ z) / 2 for z in points]
        best = gains.index(max(gains))
        return points[best], reached <= shares[best]


def best_on_arc(
    residuals: Tensor, velocity: Tensor, bend: Tensor, longest: float
) -> tuple[float, float]:
    """The t in (0, ``longest``] where ½‖r + t v + t² a‖² is least, and its fall there."""
    t = torch.linspace(0, longest, 41).to(residuals)[1:]
    fall = -t * (
        residuals @ velocity
        + t * (velocity @ velocity / 2 + residuals @ bend)
        + t**2 * (velocity @ bend)
        + t**3 * (bend @ bend / 2)
    )
    best = int(fall.nan_to_num(-math.inf).argmax())
    return float(t[best]), float(fall[best])
