"""The model as Gauss-Newton sees it: float64 arrays, over the parameters that move."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torch_eki._evaluation.runs import Runs
from torch_eki._math.losses import kink_curvature, quadratic
from torch_eki._math.subproblem import EPS, Array, norm, row_norms
from torch_eki._methods.protocol import Task

# The penalty copies its points, and so takes this many entries at a time (8 MB).
_BLOCK_ENTRIES = 2**20


def natural_size(n: int) -> int:
    """The J that holds a centre, two probes for each parameter and a check."""
    return 2 * n + 2


def to_array(tensor: Tensor) -> Array:
    """In float64 and on the CPU. It may share the tensor's memory."""
    return tensor.cpu().numpy().astype(np.float64, copy=False)


@dataclass(frozen=True)
class Iterate:
    """A point that has been run.

    Attributes:
        point: ``(n,)``.
        values: ``(K,)``, the whitened residuals, or the outputs that a loss takes.
        misfit: Φ without its penalty, which is infinite if the run failed.
        loss: Φ.
    """

    point: Array
    values: Array
    misfit: float
    loss: float


@dataclass(frozen=True)
class Round:
    """As ``Iterate``, with a row for each of m points. Failed rows of ``values`` are zero."""

    points: Array
    values: Array
    misfits: Array
    losses: Array

    def iterate(self, row: int) -> Iterate:
        """One row, in memory of its own."""
        point, values = self.points[row].copy(), self.values[row].copy()
        return Iterate(point, values, float(self.misfits[row]), float(self.losses[row]))

    def __getitem__(self, rows: slice) -> Round:
        parts = (self.points, self.values, self.misfits, self.losses)
        return Round(*(part[rows] for part in parts))


class Model:
    """Runs points for one advance. A point holds the ``free`` entries of ``centre``.

    Attributes:
        low, high: the bounds, infinite where there are none.
        rates: each parameter's factor on the step, or None if all are 1.
        grain: the machine epsilon of the parameters.
        precision: the larger of that and the outputs' epsilon, as far as it is known.
        slots: the points that a round is to be filled to, or 0 if it is not to be filled.
        parallel: whether the user has named several workers.
        best: the lowest Φ of any run, and its point.
    """

    def __init__(
        self, task: Task, centre: Tensor, free: np.ndarray, size: int, precision: float = 0.0
    ) -> None:
        self.task, self.problem, self.free = task, task.problem, free
        self._like, self._centre, self._size = centre, centre.cpu().numpy(), size
        self._caller = np.geterr()
        self._runs: Runs | None = None
        limits, bounds = torch.finfo(centre.dtype), task.problem.bounds
        endless = np.full(len(free), math.inf)
        self.low = -endless if bounds is None else self.point(bounds.low)
        self.high = endless if bounds is None else self.point(bounds.high)
        self._box = np.maximum(self.low, -limits.max), np.minimum(self.high, limits.max)
        self.rates = None
        if task.rates is not None or task.lr != 1:
            shares = np.ones(len(free)) if task.rates is None else self.point(task.rates)
            self.rates = task.lr * shares
        self.grain = limits.eps
        self.precision = max(self.grain, precision)
        roomy = size if size > natural_size(len(centre)) else 0
        self.slots = min(task.problem.workers or roomy, size)
        self.parallel = (task.problem.workers or 1) > 1
        self.best: tuple[float, Array] = math.inf, self.point(centre)

    def point(self, parameters: Tensor) -> Array:
        """The free entries of ``(n,)`` parameters."""
        return to_array(parameters)[self.free]

    def parameters(self, points: Array) -> Tensor:
        """The inverse of ``point`` for one point or rows of them, as a new tensor."""
        whole = np.empty((*points.shape[:-1], len(self._centre)), self._centre.dtype)
        whole[...] = self._centre
        whole[..., self.free] = points
        return torch.from_numpy(whole).to(self._like.device)

    def snap(self, points: Array) -> Array:
        """What the model would really see: inside the bounds, and rounded."""
        inside = np.minimum(np.maximum(points, self._box[0]), self._box[1])
        return inside.astype(self._centre.dtype, copy=False).astype(np.float64, copy=False)

    def finest(self, point: Array) -> Array:
        """The least widths at which rounding leaves probes and the centre distinct."""
        return 8 * self.grain * np.abs(point)

    def uniform(self, *shape: int) -> Array:
        """Random numbers in [0, 1) from the optimizer's generator."""
        return torch.rand(shape, generator=self.task.generator, dtype=torch.float64).numpy()

    def run(self, points: Array, need: int = 0) -> Round:
        """Run ``(m, n)`` points, in rounds of at most J."""
        with np.errstate(**self._caller):
            rounds = [
                self.task.run(self.parameters(points[i : i + self._size]), 0 if i else need)
                for i in range(0, len(points), self._size)
            ]
        self._runs = rounds[0]
        if self._runs.kind == "scalar":
            raise ValueError(
                "method='gauss-newton' needs the model's outputs, but the closure returned a "
                "scalar loss. Return residuals or (outputs, targets), or use method='auto'."
            )
        self.precision = max(self.precision, *(runs.precision for runs in rounds))
        values = _joined([to_array(runs.values) for runs in rounds])
        ok = _joined([runs.ok.cpu().numpy() for runs in rounds])
        misfits = self.misfits(values, ok)
        if misfits.max() == math.inf:
            values = np.where(misfits[:, None] < math.inf, values, 0.0)
        losses = misfits + self.penalties(points)
        if losses[row := losses.argmin()] < self.best[0]:
            self.best = float(losses[row]), points[row].copy()
        return Round(points, values, misfits, losses)

    @property
    def squared(self) -> bool:
        """Whether the misfit is half the sum of the squared values."""
        return (self.problem.kind if self._runs is None else self._runs.kind) != "outputs"

    def misfits(self, values: Array, ok: np.ndarray | bool = True) -> Array:
        """``(m,)``: Φ without its penalty for ``(m, K)`` values, or infinity."""
        if self.squared:
            misfits = np.einsum("ij,ij->i", values, values) / 2
        else:
            assert self._runs is not None
            misfits = np.full(len(values), math.inf)
            for row in np.flatnonzero(np.isfinite(values).all(1) & ok):
                misfits[row] = float(self._runs.loss(self._tensor(values[row])))
        return np.where(ok & np.isfinite(misfits), misfits, math.inf)

    def iterate(self, point: Array, values: Array) -> Iterate:
        """For values that were estimated rather than run."""
        misfit = float(self.misfits(values[None])[0])
        return Iterate(point, values, misfit, misfit + float(self.penalties(point[None])[0]))

    def repriced(self, here: Iterate) -> Iterate:
        """With the present penalty, since the user may change the weight decay."""
        penalty = float(self.penalties(here.point[None])[0])
        return Iterate(here.point, here.values, here.misfit, here.misfit + penalty)

    def expansion(self, values: Array, basis: Array) -> tuple[Array | None, Array]:
        """The misfit at ``values + c @ basis`` as ½‖Wc + b‖² plus a constant: W and b.

        W is None for least squares, where it is the identity. For another loss, this is the
        generalised Gauss-Newton model (Schraudolph, 2002).
        """
        if self.squared or not len(basis):
            return None, basis @ values
        assert self._runs is not None
        arguments = self._runs.loss, self._tensor(values), self._tensor(basis)
        gradient, curvature = map(to_array, quadratic(*arguments))
        if not curvature.any():
            curvature = to_array(kink_curvature(*arguments))
        stiffness, axes = np.linalg.eigh(curvature)
        roots = np.sqrt(np.maximum(stiffness, EPS * (stiffness[-1] or 1.0)))
        return (axes * roots).T, gradient @ axes / roots

    def pull(self, values: Array) -> Array:
        """``(K,)``: the gradient of the misfit by the values."""
        return values if self.squared else self.misfit_and_pull(values)[1]

    def misfit_and_pull(self, values: Array) -> tuple[float, Array]:
        """For a loss other than least squares."""
        loss = self.problem.loss if self._runs is None else self._runs.loss
        assert loss is not None
        with torch.inference_mode(False), torch.enable_grad():
            row = self._tensor(values).clone().requires_grad_()
            misfit = loss(row)
            return float(misfit.detach()), to_array(torch.autograd.grad(misfit, row)[0])

    def penalty_residuals(self, points: Array) -> Array:
        """``(m, p)`` for ``(m, n)`` points."""
        if not self.problem.penalty.active:
            return points[:, :0]
        return to_array(self.problem.penalty.residuals(self.parameters(points).double()))

    def penalties(self, points: Array) -> Array:
        """``(m,)``: the part of Φ that needs no run."""
        if not self.problem.penalty.active:
            return np.zeros(len(points))
        blocks = np.array_split(points, 1 + points.size // _BLOCK_ENTRIES)
        norms = [row_norms(self.penalty_residuals(rows)) for rows in blocks if len(rows)]
        return _joined(norms) ** 2 / 2

    @cached_property
    def penalty_matrix(self) -> Array:
        """``(p, n)``: the Jacobian of the penalty's residuals."""
        if not self.problem.penalty.active:
            return np.zeros((0, len(self.free)))
        axes = self._tensor(np.eye(len(self._centre))[self.free])
        return to_array(self.problem.penalty.slopes(axes)).T

    def round_off(self, here: Iterate, slopes: Array) -> float:
        """The norm of the error that rounding alone puts into the values.

        The outputs behind residuals are not known, so each parameter's part in them is
        taken to be its value times the norm of its slope.
        """
        return self.precision * math.hypot(norm(here.values), norm(here.point * slopes))

    def _tensor(self, array: Array) -> Tensor:
        return torch.from_numpy(array).to(self._like.device)


def _joined(parts: list[np.ndarray]) -> np.ndarray:
    return parts[0] if len(parts) == 1 else np.concatenate(parts)
