"""The least value of a quadratic within a ball and a box."""

import torch
from torch import Tensor

_NEAR = 1.05  # A trust radius is a rough figure, not worth meeting closely.
_ITERATIONS = 20  # Newton's method on 1/‖x‖ needs about three.
# Keeps the matrix regular: in units of its diagonal, and of the damping that alone would
# hold the step to the radius.
_ROUND_OFF = 1e-13


def trust_step(
    gradient: Tensor, curvature: Tensor, radius: float, limits: Tensor | None = None
) -> Tensor:
    """Minimise gᵀx + ½xᵀHx for ‖x‖ ≤ radius.

    ``limits`` is ``(2, d)`` and contains 0. Entries that cross a limit are held on it,
    and the others solved again.
    """
    if limits is None:
        return _within_ball(gradient, curvature, radius)
    low, high = limits
    free = torch.where(gradient > 0, low < 0, high > 0)
    step = torch.zeros_like(gradient)
    while free.any():
        pull = gradient + curvature @ (step * ~free)
        goal = step.clone()
        goal[free] = _within_ball(pull[free], curvature[free][:, free], radius)
        edge = goal.clamp(low, high)
        crossed = edge != goal
        if not crossed.any():
            return goal
        # Going only as far as the first limit keeps every pass a descent.
        reach = torch.where(crossed, (edge - step) / (goal - step), torch.inf)
        first = reach == reach.min()
        step = torch.where(first, edge, step.lerp(goal, reach.min()).clamp(low, high))
        free &= ~first
    return step


def _within_ball(gradient: Tensor, curvature: Tensor, radius: float) -> Tensor:
    steepness = float(gradient.norm()) / radius
    if not 0 < steepness < torch.inf:
        return torch.zeros_like(gradient)
    diagonal = curvature.diagonal() * (1 + _ROUND_OFF) + _ROUND_OFF * steepness
    matrix, downhill = curvature.clone(), -gradient[:, None]
    damping = max(0.0, steepness - float(diagonal.sum()))
    step = downhill / steepness
    for _ in range(_ITERATIONS):
        torch.add(diagonal, damping, out=matrix.diagonal())
        root, failed = torch.linalg.cholesky_ex(matrix)
        if failed:
            damping = max(10 * damping, _ROUND_OFF * float(diagonal.max()))
            continue
        step = torch.cholesky_solve(downhill, root)
        length = float(step.norm())
        if length <= _NEAR * radius:
            break
        turned = torch.linalg.solve_triangular(root, step, upper=False)
        damping += (length / float(turned.norm())) ** 2 * (length / radius - 1)
    return step[:, 0]
