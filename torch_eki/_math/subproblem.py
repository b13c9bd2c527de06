"""The trust-region subproblem: the least value of a convex quadratic in a ball and a box.

Its solution is a damped Gauss-Newton step, z = −(H + μI)⁻¹g. So is the Kalman update of an
ensemble's mean over a time h, with μ = 1/h. The damping μ comes from Newton's method on
1/‖z‖ (Moré and Sorensen, 1983), and the box is met by an active set.

The arrays are NumPy's in float64, since torch's overhead would dwarf such small algebra.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

Array = NDArray[np.float64]
Mask = NDArray[np.bool_]
# From a damping μ to the step z, and zᵀ(H + μI)⁻¹z / ‖z‖².
Solver = Callable[[float], tuple[Array, float]]

EPS = float(np.finfo(np.float64).eps)
# A radius is a rough figure. MINPACK meets it to within 10%.
_NEAR = 1.02
# Each iteration improves the step, so stopping early costs only speed.
_ITERATIONS = 40


def norm(vector: Array) -> float:
    """The length of a vector, several times quicker than ``numpy.linalg.norm``."""
    return math.sqrt(vector @ vector)


def triangle(rows: Array) -> Array:
    """R of the QR factorisation: as few rows as possible that have the same Gram matrix."""
    return np.asarray(np.linalg.qr(rows, mode="r"))


def row_norms(rows: Array) -> Array:
    """``(m,)``: the length of each row, without a temporary as large as the rows."""
    norms: Array = np.sqrt(np.einsum("ij,ij->i", rows, rows))
    # A slope has its parameter's units, so its square may be more or less than float64 holds.
    for i, length in enumerate(norms.tolist()):
        if (length < 1e-150 or length == math.inf) and rows[i].any():
            size = np.abs(rows[i]).max()
            norms[i] = size * norm(rows[i] / size) if size < math.inf else size
    return norms


@dataclass(frozen=True)
class Step:
    """A solution, with its damping and the mask of the entries that no bound holds."""

    vector: Array
    damping: float
    moving: Mask


@dataclass(frozen=True)
class Quadratic:
    """Base of the two forms of the model, on a box ``low <= z <= high`` that holds zero."""

    low: Array
    high: Array

    def slope(self, step: Array) -> Array:
        """The gradient at ``step``."""
        raise NotImplementedError

    def decrease(self, step: Array) -> float:
        """The predicted reduction: how much lower the model is at ``step`` than at zero."""
        raise NotImplementedError

    def _solver(self, moving: Mask, held: Array, radius: float) -> tuple[Solver, float]:
        """For the ``moving`` entries with the others at ``held``; and a lower bound on μ."""
        raise NotImplementedError

    def step(self, radius: float) -> Step:
        """The least point in the box and, roughly, in the ball."""
        step = np.zeros(len(self.low))
        inside = self.low.max(initial=-1) < 0 < self.high.min(initial=1)
        moving = step == 0 if inside else self._unblocked(step, 0.0)
        goal = step.copy()
        goal[moving], damping = _within(radius, *self._solver(moving, step, radius))
        for _ in range(_ITERATIONS):
            if ((goal < self.low) | (goal > self.high)).any():
                step, hit = self._towards(goal, step, damping)
                moving = moving & ~hit
            else:
                step = goal
                if (
                    moving.all()
                    or not (freed := self._unblocked(step, damping) & ~moving).any()
                ):
                    break
                moving = moving | freed
            goal = np.where(moving, 0.0, step)
            goal[moving] = self._solver(moving, goal, radius)[0](damping)[0]
        length = norm(step)
        return Step(
            step * (radius / length) if length > 1.1 * radius else step, damping, moving
        )

    def _unblocked(self, step: Array, damping: float) -> Mask:
        """The entries that no bound keeps from going downhill."""
        slope = self.slope(step) + damping * step
        return ~(((step <= self.low) & (slope >= 0)) | ((step >= self.high) & (slope <= 0)))

    def _towards(self, goal: Array, step: Array, damping: float) -> tuple[Array, Mask]:
        """The best of a few points on the projected path to ``goal``, and the bounds hit.

        The first bound on the way is always a descent. Going further, where that is
        lower still, finds many bounds at once.
        """
        wall = goal.clip(self.low, self.high)
        reached = np.full(len(goal), math.inf)
        np.divide(wall - step, goal - step, out=reached, where=wall != goal)
        first = float(reached.min())
        shares = [first, *(s for s in (1 / 16, 1 / 4, 1 / 2, 1.0) if s > first)]
        points = [np.where(reached <= s, wall, step + s * (goal - step)) for s in shares]
        gains = [self.decrease(z) - damping * (z @ z) / 2 for z in points]
        best = gains.index(max(gains))
        return points[best], reached <= shares[best]


def _within(radius: float, solver: Solver, damping: float) -> tuple[Array, float]:
    """The least damping that keeps the step within ``radius``, and that step."""
    step, rate = solver(damping)
    for _ in range(_ITERATIONS):
        length = norm(step)
        if not _NEAR * radius < length < math.inf or not rate or not radius:
            break
        # 1/‖z‖ is concave in μ, so Newton's method rises to the root from below.
        damping += (length / radius - 1) / rate
        step, rate = solver(damping)
    return step, damping


@dataclass(frozen=True)
class Factors:
    """A thin SVD, A = U diag(σ) Vᵀ, without the values that are round-off."""

    left: Array
    values: Array
    right: Array

    @classmethod
    def of(cls, matrix: Array) -> Factors:
        """Factor an ``(m, n)`` matrix, which may be empty."""
        left, values, right = np.linalg.svd(matrix, full_matrices=False)
        rank = np.count_nonzero(values > 4 * EPS * values[0]) if len(values) else 0
        return cls(left[:, :rank], values[:rank], right[:rank])

    def solver(self, residuals: Array) -> Solver:
        """For the z that minimises ‖Az + b‖² + μ‖z‖²."""
        squares, pull = self.values**2, -self.values * (residuals @ self.left)

        def solve(damping: float) -> tuple[Array, float]:
            stiffness = squares + damping
            along = pull / stiffness
            unit = along / (norm(along) or 1.0)
            return along @ self.right, float(unit @ (unit / stiffness))

        return solve


@dataclass(frozen=True)
class LeastSquares(Quadratic):
    """The model ½‖Az + b‖². Its SVD does not square the condition number."""

    matrix: Array
    residuals: Array
    _factored: dict[bytes, Factors] = field(default_factory=dict, init=False)

    def slope(self, step: Array) -> Array:
        return (self.matrix @ step + self.residuals) @ self.matrix

    def decrease(self, step: Array) -> float:
        change = self.matrix @ step
        return -float(change @ (self.residuals + change / 2))

    def factors(self, moving: Mask) -> Factors:
        """The SVD of the columns in the mask ``moving``."""
        if (key := moving.tobytes()) not in self._factored:
            if len(self._factored) > 1:
                self._factored.popitem()  # The first is where every step starts.
            self._factored[key] = Factors.of(self.matrix[:, moving])
        return self._factored[key]

    def correction(self, step: Step, error: Array) -> Array:
        """The move that best cancels an ``error`` in b, under the damping of ``step``."""
        move = np.zeros(len(step.vector))
        move[step.moving] = self.factors(step.moving).solver(error)(step.damping)[0]
        return move

    def with_curvature(self, curvature: Array) -> LeastSquares:
        """The model plus ½ zᵀSz, as a sum of squares again.

        To stay convex, each direction keeps at least a tenth of its curvature.
        """
        values, vectors = np.linalg.eigh(curvature)
        roots = (vectors * np.sqrt(np.abs(values))).T
        stiffer = Factors.of(np.concatenate([self.matrix, roots[values > 0]]))
        softening = roots[values < 0] @ stiffer.right.T / stiffer.values
        lost, axes = np.linalg.eigh(softening.T @ softening)
        kept = np.sqrt((1 - lost).clip(0.1, 1))
        along = self.residuals @ stiffer.left[: len(self.residuals)]
        matrix = (axes * kept).T @ (stiffer.values[:, None] * stiffer.right)
        return LeastSquares(self.low, self.high, matrix, along @ axes / kept)

    def _solver(self, moving: Mask, held: Array, radius: float) -> tuple[Solver, float]:
        return self.factors(moving).solver(self.residuals + self.matrix @ held), 0.0


@dataclass(frozen=True)
class Newton(Quadratic):
    """The model gᵀz + ½zᵀHz with H semidefinite, for a finite radius.

    Cholesky's method is several times quicker than an SVD, and g may have a part along
    which H has no curvature.
    """

    gradient: Array
    curvature: Array

    def slope(self, step: Array) -> Array:
        return self.gradient + self.curvature @ step

    def decrease(self, step: Array) -> float:
        return -float(step @ (self.gradient + self.curvature @ step / 2))

    def _solver(self, moving: Mask, held: Array, radius: float) -> tuple[Solver, float]:
        downhill = -self.slope(held)[moving]
        steepness = norm(downhill) / radius
        if not 0 < steepness < math.inf:
            return lambda _: (np.zeros(len(downhill)), 0.0), 0.0
        # In torch, because NumPy has no triangular solve.
        part = self.curvature.copy() if moving.all() else self.curvature[moving][:, moving]
        matrix, pull = torch.from_numpy(part), torch.from_numpy(downhill[:, None])
        diagonal = matrix.diagonal().clone()

        def solve(damping: float) -> tuple[Array, float]:
            ridge = 1e3 * EPS  # Makes up for the round-off in a Gram matrix.
            for _ in range(_ITERATIONS):
                shifted = diagonal * (1 + ridge) + (damping + ridge * steepness)
                matrix.diagonal().copy_(shifted)
                root, failed = torch.linalg.cholesky_ex(matrix)
                if not failed:
                    step = torch.cholesky_solve(pull, root)
                    turned = torch.linalg.solve_triangular(root, step, upper=False)
                    return step[:, 0].numpy(), float(turned.norm() / step.norm()) ** 2
                ridge *= 100
            return downhill / steepness, 0.0

        return solve, max(0.0, steepness - float(diagonal.sum()))


def trust_step(
    gradient: Tensor, curvature: Tensor, radius: float, limits: Tensor | None = None
) -> Tensor:
    """``Newton``'s step for float64 tensors. ``limits`` is the ``(2, d)`` box, if any."""
    endless = np.full(len(gradient), math.inf)
    low, high = (-endless, endless) if limits is None else limits.cpu().numpy()
    model = Newton(low, high, gradient.cpu().numpy(), curvature.cpu().numpy())
    return torch.from_numpy(model.step(radius).vector).to(gradient.device)
