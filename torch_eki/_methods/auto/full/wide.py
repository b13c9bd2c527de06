"""The wide start: an ensemble as broad as the prior smooths over local minima."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_eki._math.random import normal
from torch_eki._methods.auto.full.cloud import Cloud, Layout
from torch_eki._methods.auto.full.descent import Opening
from torch_eki._methods.auto.full.model import Model, natural_size
from torch_eki._methods.protocol import Report, State, Task
from torch_eki._terms.problem import Problem
import os

T = lambda k, d: float(os.environ.get(k, d))


@dataclass(frozen=True)
class WideStart(Cloud):
    """A Gaussian that contracts from the prior. The centre is the best point so far.

    Attributes:
        mean: of the Gaussian, over the parameters not held.
        root: ``(r, n)``, an F for which its covariance is FᵀF. None for the prior's own.
        value: Φ at the centre, once it has been run.
        iterations: so far.
    """

    mean: Tensor
    root: Tensor | None
    value: float | None = None
    iterations: int = 0

    @classmethod
    def at(cls, layout: Layout, centre: Tensor, own_spread: bool) -> WideStart:
        """With the prior's covariance, unless the user gave a spread."""
        free = layout.given != 0
        root = layout.given[free].diag() if own_spread else None
        return cls(layout, centre, layout.given, centre[free].double(), root)

    def moved_to(self, centre: Tensor, problem: Problem) -> State:
        return Opening(self.layout, centre, self.widths)

    def loss(self) -> float | None:
        return self.value

    def advance(self, task: Task) -> tuple[State, Report]:
        n, size = len(self.mean), self.layout.size
        count = max(size, min(max(int(T("WM", 40)), 6 * n), 128))
        width = count + 1 if size == natural_size(len(self.centre)) else size
        model = Model(
            task, self.centre, (self.layout.given != 0).nonzero()[:, 0], width
        )
        points = model.snap(self.mean + self._draws(model, (count - 1) // 2))
        values, ok = model.run(points, need=1)
        losses = model.losses(points, values, ok)
        best = int(losses.argmin())
        centre, value = model.parameters(points[best]), float(losses[best])
        before = self.value
        if before is None:
            before = float(losses[0]) if ok[0] else value
        elif before < value:
            centre, value = self.centre, before
        if ok.sum() < 3:
            return Opening(self.layout, centre, self.widths), Report(before)
        rows = torch.cat([values, model.penalty_residuals(points)], 1)
        mean, root, misfit = _update(points[ok], rows[ok], losses[ok])
        if os.environ.get("V"):
            print(
                "W",
                value,
                float(losses[0]),
                float(losses.median()),
                misfit,
                mean.numpy(),
                root.norm(dim=0).numpy(),
            )
        widths = torch.zeros_like(self.widths).index_put(
            (model.free,), root.norm(dim=0)
        )
        if self.iterations + 1 >= T("WI", 15) or misfit < T("WS", 0.02):
            return Opening(self.layout, centre, widths), Report(before)
        state = WideStart(
            self.layout, centre, widths, mean, root, value, self.iterations + 1
        )
        return state, Report(before)

    def _draws(self, model: Model, pairs: int) -> Tensor:
        """Zero, then opposite pairs, so that curvature does not tilt the slopes."""
        generator, prior = model.task.generator, model.task.problem.penalty.prior
        if self.root is None:
            assert prior is not None
            draws = normal((pairs, len(self.centre)), self.mean, generator)
            half = model.point(prior.colour(draws))
        else:
            half = normal((pairs, len(self.root)), self.mean, generator)
            if pairs >= len(self.root):
                half = torch.linalg.qr(half).Q * pairs**0.5
            half = half @ self.root
        return torch.cat([torch.zeros_like(half[:1]), half, -half])


def _update(
    points: Tensor, residuals: Tensor, losses: Tensor
) -> tuple[Tensor, Tensor, float]:
    keep = losses <= losses.quantile(T("WQ", 1.0))
    points, residuals, losses = points[keep], residuals[keep], losses[keep]
    count = len(points)
    anomalies = (points - points.mean(0)) / count**0.5
    slopes = (residuals - residuals.mean(0)) / count**0.5
    left, values, right = torch.linalg.svd(slopes, full_matrices=False)
    h = T("WH", 0.5)
    if T("WT", 0):
        h = min(h, T("WT", 0) * points.shape[1] / float(losses.median()))
    shrink = 1 / (1 + h * values.square())
    along = left.T @ anomalies
    mean = points.mean(0) - (h * values * shrink * (right @ residuals.mean(0))) @ along
    spread = anomalies - (left * (1 - shrink.sqrt())) @ along
    root = torch.linalg.qr(spread, mode="r").R * T("WW", 2) ** 0.5
    basis = torch.linalg.svd(anomalies / anomalies.norm(dim=0), full_matrices=False)
    span = basis.U[:, basis.S > 1e-8 * basis.S[0]]
    misfit = float((slopes - span @ (span.T @ slopes)).norm() / slopes.norm())
    return mean, root, misfit
