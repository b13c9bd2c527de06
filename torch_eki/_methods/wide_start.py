"""The wide start: an ensemble as broad as the prior smooths over local minima.

Each iteration takes a Kalman update with half the weight of Φ and doubles the
covariance, so that the ensemble contracts to the posterior and no further.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torch_eki._math.random import normal
from torch_eki._methods.gauss_newton.cloud import Cloud
from torch_eki._methods.gauss_newton.model import Model, natural_size
from torch_eki._methods.gauss_newton.opening import Opening
from torch_eki._methods.protocol import Report, State, Task
from torch_eki._problem.problem import Problem

# Opposite pairs of members. Fewer leave the basin to luck, and more seldom change it.
_PAIRS = (19, 63)
_ITERATIONS = 15
_PASSES = 3
# A mean that moves by less than this many deviations has found its basin.
_SETTLED = 0.15
# A model that is this near to linear across the ensemble has one basin only.
_LINEAR = 0.02


@dataclass(frozen=True)
class Contraction(State):
    """A Gaussian on its way from the prior, over the parameters that are not held.

    Attributes:
        root: ``(r, n)``, an F for which the covariance is FᵀF.
    """

    mean: Tensor
    root: Tensor
    iterations: int


@dataclass(frozen=True)
class WideStart(Cloud, kind="posterior/wide-start"):
    """The centre is the best point so far, from which the local iteration takes over.

    Attributes:
        origin: ``(n,)``, the prior's mean.
        correlated: whether the first members are the prior's, not the user's spread.
        gaussian: None at the beginning of a pass.
        value: Φ at the centre, once it has been run.
        passes: how many have ended in a fit too poor to be the right one.
    """

    origin: Tensor
    correlated: bool
    gaussian: Contraction | None = None
    value: float | None = None
    passes: int = 0

    def moved_to(self, centre: Tensor, problem: Problem) -> State:
        return Opening(self.layout, centre, self.widths)

    def loss(self) -> float | None:
        return self.value

    def advance(self, task: Task) -> tuple[State, Report]:
        layout, n = self.layout, len(self.centre)
        pairs = min(max(3 * n, _PAIRS[0]), _PAIRS[1])
        if layout.size == natural_size(n):
            layout = replace(layout, size=2 * pairs + 1)
        model = layout.model(task, self.centre)
        points = self._members(model, max(pairs, (layout.size - 1) // 2))
        values, ok = model.run(points, need=1)
        losses = model.losses(points, values, ok)
        best = int(losses.argmin())
        state, before = self, self.value
        if before is None or losses[best] < before:
            centre = model.parameters(points[best])
            state = replace(self, centre=centre, value=float(losses[best]))
        if before is None:
            before = float(losses[0 if ok[0] else best])
        rows = torch.cat([values, model.penalty_residuals(points)], 1)
        return state._updated(model, points[ok], rows[ok], values.shape[1]), Report(before)

    def _members(self, model: Model, pairs: int) -> Tensor:
        """The mean, then opposite pairs, so that curvature does not tilt the slopes."""
        generator, prior = model.task.generator, model.task.problem.penalty.prior
        if self.gaussian is not None:
            mean, root = self.gaussian.mean, self.gaussian.root
            half = normal((pairs, len(root)), mean, generator)
            if pairs >= len(root):
                half = torch.linalg.qr(half).Q * pairs**0.5
            half = half @ root
        else:
            assert prior is not None
            mean = model.point(self.origin)
            half = normal((pairs, len(self.centre)), mean, generator)
            half = prior.colour(half) if self.correlated else half * self.layout.given
            half = model.point(half)
        return model.snap(torch.cat([mean[None], mean + half, mean - half]))

    def _updated(self, model: Model, points: Tensor, rows: Tensor, outputs: int) -> State:
        local = Opening(self.layout, self.centre, self.widths)
        if len(points) < 3 or _nonlinearity(points, rows) < _LINEAR:
            return local
        mean, root = _kalman(points, rows)
        deviations = root.norm(dim=0)
        moved = ((mean - points.mean(0)) / deviations).nan_to_num(0.0)
        iterations = self.gaussian.iterations + 1 if self.gaussian else 1
        if iterations < _ITERATIONS and moved.square().mean() > _SETTLED**2:
            widths = torch.zeros_like(self.widths).index_put((model.free,), deviations)
            gaussian = Contraction(mean, root, iterations)
            return replace(self, widths=widths, gaussian=gaussian)
        # At the true minimum, 2Φ is about χ² with K degrees of freedom.
        assert self.value is not None
        plausible = 2 * self.value < outputs + 4 * (2 * outputs) ** 0.5
        spans = len(points) > 2 * len(mean)
        if plausible or not spans or self.passes + 1 == _PASSES:
            return local
        return replace(self, gaussian=None, passes=self.passes + 1)


def _kalman(points: Tensor, residuals: Tensor) -> tuple[Tensor, Tensor]:
    """The next mean, and a root of the next covariance."""
    anomalies = (points - points.mean(0)) / len(points) ** 0.5
    slopes = (residuals - residuals.mean(0)) / (2 * len(points)) ** 0.5
    right, values, left = torch.linalg.svd(slopes.T, full_matrices=False)
    kept = 1 / (1 + values.square())
    along = left @ anomalies
    pull = values * kept * (residuals.mean(0) @ right) / 2**0.5
    after = anomalies - (left.T * (1 - kept.sqrt())) @ along
    return points.mean(0) - pull @ along, torch.linalg.qr(after, mode="r").R * 2**0.5


def _nonlinearity(points: Tensor, residuals: Tensor) -> float:
    """The share of the residuals' variation that no linear fit explains."""
    anomalies, slopes = points - points.mean(0), residuals - residuals.mean(0)
    balanced = (anomalies / anomalies.norm(dim=0)).nan_to_num(0.0)
    vectors, values, _ = torch.linalg.svd(balanced, full_matrices=False)
    # Above the rounding of float32 members, which would otherwise explain everything.
    span = vectors[:, values > 1e-4 * values[0]]
    unexplained = (slopes - span @ (span.T @ slopes)).norm()
    return float((unexplained / slopes.norm()).nan_to_num(0.0))
