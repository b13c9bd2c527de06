"""The Gaussian that the members are drawn from, and how their scores change it.

A member is m + σAz, with z standard normal. Its score s is the one output, so the Kalman
update of the mean is along σA·Σ s z. The shape A follows the natural gradient mean(s zzᵀ), as
in xNES and SNES (Wierstra et al., 2014). The width σ follows the length of a path of recent
steps, and A is stretched along such a path, as in CMA-ES (Hansen, arXiv 1604.00772).
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torch_eki._math.random import normal
from torch_eki._methods.evolution.draws import Draws
from torch_eki._methods.protocol import Task
from torch_eki._methods.subspace.metric import Metric
from torch_eki._problem.bounds import Bounds
from torch_eki._problem.problem import Problem, Start

# A full covariance takes some n² runs to learn, which few budgets allow beyond this.
_MOST_CORRELATED = 100
# Times the rate of CMA-ES, whose draws are not orthogonal. On rotated functions of 10
# variables, 1 is slower where they are ill-conditioned, and 3 where they are not.
_SHAPE_RATE = 2.0
_NEAR_ZERO = 1e-2  # Of its unit: a smaller parameter is held to this one's round-off.
# An entry of the mean's step deviates by this over √J; in CMA-ES by 1.9. Control policies
# train better with 1.9, and classifiers with 1.3.
_STRIDE = 1.6


@dataclass(frozen=True)
class Distribution:
    """N(m, σ²AAᵀ) in the units of a metric, folded back at the bounds as by mirrors.

    Attributes:
        centre: m, inside the bounds.
        width: σ.
        shape: A as ``(n, n)``, or its diagonal as ``(n,)``.
        factors: ``(n,)``, on each parameter's offset. A reflection of m changes the sign,
            and the size keeps the deviation within the box.
        path, shape_path: ``(n,)``, fading sums of the steps in z, for σ and for A.
    """

    centre: Tensor
    metric: Metric
    width: float
    shape: Tensor
    factors: Tensor
    path: Tensor
    shape_path: Tensor

    @classmethod
    def of(cls, start: Start, problem: Problem) -> Distribution:
        """As wide as the user's spread or prior, or else as the start's own size."""
        centre, n = start.centre, len(start.centre)
        ones = torch.ones_like(centre)
        shape = ones.double().diag() if n <= _MOST_CORRELATED else ones
        metric, path = Metric.of(replace(start, size=0), problem), shape.new_zeros(n)
        return cls(centre, metric, 1.0, shape, ones, path, path).scaled(1.0, problem)

    @property
    def full(self) -> bool:
        """Whether it learns correlations."""
        return self.shape.ndim == 2

    @property
    def typical_width(self) -> float:
        """The median of ``widths``, over the parameters that can move."""
        widths = self.widths()[self.metric.scale > 0]
        return float(widths.median()) if len(widths) else 1.0

    def collapsed(self, problem: Problem) -> bool:
        """Whether the members agree in all but the last few digits that their dtype has."""
        units = self.units(problem)
        size = self.centre.abs().maximum(_NEAR_ZERO * units)
        return bool((self.widths() * units <= torch.finfo(size.dtype).eps ** 0.78 * size).all())

    def units(self, problem: Problem) -> Tensor:
        """``(n,)``: each parameter's deviation in the metric."""
        return self.metric.deviations(problem)

    def widths(self) -> Tensor:
        """``(n,)``: the deviations in those units. A correlated prior makes them rough."""
        lengths = self.shape.norm(dim=1) if self.full else self.shape
        return self.width * (lengths * self.factors).abs()

    def offsets(self, rows: Tensor, problem: Problem) -> Tensor:
        """``(m, n)``, new: σAz for each row z."""
        shaped = rows @ self.shape.T if self.full else rows * self.shape
        shaped = shaped.mul_(self.width).to(self.centre)
        return self.metric.colour_(shaped, problem).mul_(self.factors)

    def moves(self, rows: Tensor, task: Task) -> Tensor:
        """As ``offsets``, but zero for the parameters that a zero lr holds."""
        offsets = self.offsets(rows, task.problem)
        return offsets if task.rates is None else offsets.mul_(task.rates > 0)

    def sample(self, count: int, task: Task) -> Tensor:
        """``(count, n)``: independent ``moves``."""
        return self.moves(normal((count, len(self.path)), self.path, task.generator), task)

    def points_(self, offsets: Tensor, problem: Problem) -> Tensor:
        """The ends of ``(m, n)`` offsets, which it may overwrite, inside the bounds."""
        return _folded(offsets.add_(self.centre), problem.bounds)[0]

    def scaled(self, factor: float, problem: Problem) -> Distribution:
        """Wider or narrower, but no parameter's deviation beyond a third of its range."""
        scaled = replace(self, width=self.width * factor)
        if (bounds := problem.bounds) is None:
            return scaled
        excess = 3 * scaled.widths() * self.units(problem) / (bounds.high - bounds.low)
        excess = excess.nan_to_num(0.0).clamp_min(1).to(self.factors)
        return replace(scaled, factors=self.factors / excess)

    def updated(
        self, draws: Draws, scores: Tensor, rate: Tensor | float, problem: Problem
    ) -> Distribution:
        """After a generation. ``rate`` is the factor on the step of the mean."""
        (count, n), scores = draws.rows.shape, scores.to(draws.rows)
        unit_step = scores @ draws.rows / (draws.chance_norm(scores) or math.inf)
        step = rate * self.offsets(unit_step[None] * (_STRIDE / count**0.5), problem)[0]
        centre, reflected = _folded(self.centre + step, problem.bounds)
        factors = self.factors if reflected is None else self.factors * (1 - 2 * reflected)
        fading = min((count / 2 + 2) / (n + count / 2 + 5), 0.9)
        path = _extended(self.path, unit_step, fading)
        shape_path = _extended(self.shape_path, unit_step, 4 / (n + 4))
        shape = self._reshaped(draws.rows, scores, shape_path)
        growth = math.exp(min(fading * (float(path.norm()) / _usual_length(n) - 1), 1))
        moved = Distribution(centre, self.metric, self.width, shape, factors, path, shape_path)
        return moved.scaled(growth, problem)

    def _reshaped(self, rows: Tensor, scores: Tensor, path: Tensor) -> Tensor:
        count, n = rows.shape
        if not self.full:
            rate = (3 + math.log(n)) / (5 * math.sqrt(n)) / count
            return self.shape * (rate / 2 * scores @ rows.square()).exp_()
        rate = _SHAPE_RATE / (n * (n + 2) + count * math.sqrt(n))
        stretch = path.outer(path)
        stretch.diagonal().sub_(stretch.trace() / n)
        change = rate * (rows.T * scores) @ rows + 2 / ((n + 1.3) ** 2 + count / 2) * stretch
        return self.shape @ torch.linalg.matrix_exp(change / 2)


def _extended(path: Tensor, step: Tensor, fading: float) -> Tensor:
    """The weights keep a path standard normal if its steps are, and are independent."""
    return (1 - fading) * path + math.sqrt(fading * (2 - fading)) * step


def _usual_length(n: int) -> float:
    """The mean length of a standard normal vector."""
    return math.sqrt(2) * math.exp(math.lgamma((n + 1) / 2) - math.lgamma(n / 2))


def _folded(points: Tensor, bounds: Bounds | None) -> tuple[Tensor, Tensor | None]:
    """Points reflected into the box, and the mask of the entries that were outside."""
    if bounds is None:
        return points, None
    nearest = bounds.clip(points)
    return bounds.clip_(nearest + (nearest - points)), nearest != points
