"""Members placed along directions from a centre, and what their runs reveal."""

from __future__ import annotations

import math
from dataclasses import dataclass, fields, replace

import torch
from torch import Tensor

from torch_eki._math.random import normal
from torch_eki._methods.gauss_newton.model import Model


@dataclass(frozen=True)
class Response:
    """How the residuals change along m directions: r(t) = r + t first + t² second / 2.

    Attributes:
        directions: ``(m, n)``, as they were after rounding and clipping.
        first, second: ``(m, K)``. Zero where too few runs succeeded to tell.
        first_gain, second_gain: ``(m,)``, their errors over that of a single run.
        successes: ``(m,)``, the share of each direction's probes that succeeded.
    """

    directions: Tensor
    first: Tensor
    second: Tensor
    first_gain: Tensor
    second_gain: Tensor
    successes: Tensor

    def updated(self, rows: Tensor, other: Response) -> Response:
        """With the directions in the mask ``rows`` replaced by those of ``other``."""
        pairs = ((getattr(self, f.name), getattr(other, f.name)) for f in fields(self))
        return Response(*(old.index_put((rows,), new) for old, new in pairs))

    def bends(self, noise: float) -> Tensor:
        """``(m,)``: the norm of ``second``, or 0 where noise could explain it."""
        norms = self.second.norm(dim=1)
        return torch.where(norms > self._margin * noise * self.second_gain, norms, 0.0)

    def felt(self, noise: float) -> Tensor:
        """``(m,)``: whether ``first`` is more than noise."""
        return self.first.norm(dim=1) > self._margin * noise * self.first_gain

    def tamed(self, limit: float) -> Response:
        """With the directions that bend by more than ``limit`` taken as failed."""
        second = self.second.norm(dim=1)
        tame = (second <= limit) | (second < self.first.norm(dim=1) / 2)
        return replace(
            self,
            first=self.first * tame[:, None],
            second=self.second * tame[:, None],
            successes=self.successes * tame,
        )

    @property
    def _margin(self) -> float:
        """The norm of noise varies less, the more outputs there are."""
        return max(1.5, 1 + 5 / self.first.shape[1] ** 0.5)


@dataclass(frozen=True)
class Stencil:
    """q probes along each of m directions.

    Attributes:
        centre: ``(n,)``.
        directions: ``(m, n)``, turned and shortened so that the probes are in bounds.
        multiples: ``(q, m)``, how far along its direction each probe lies.
        points: ``(q m, n)``.
    """

    centre: Tensor
    directions: Tensor
    multiples: Tensor
    points: Tensor

    @classmethod
    def around(cls, model: Model, centre: Tensor, directions: Tensor, probes: int) -> Stencil:
        """On both sides of the centre where the bounds allow, else on the roomier."""
        ahead, behind = (_room(model, centre, d) for d in (directions, -directions))
        length = torch.where(ahead >= behind, ahead, -behind)
        directions = directions * length[:, None]
        order = torch.arange(max(probes, model.spare)).to(centre)[:, None]
        # Unequal on the two sides, or the bend of an odd function would go unseen.
        both = (1 - 2 * (order % 2)) * (1 - 0.4 * order / len(order))
        back = torch.minimum(ahead, behind) / length.abs()
        both = both.where(both > 0, both * (back / 0.8).clamp(max=1))
        multiples = both.where(back >= 0.2, 1 - order / len(order))
        points = model.snap(centre + multiples[..., None] * directions)
        return cls(centre, directions, multiples, points.flatten(0, 1))

    def read(self, residuals: Tensor, values: Tensor, ok: Tensor) -> Response:
        """From the centre's residuals and the runs of ``points``."""
        shape = self.multiples.shape
        ok = ok.view(shape)
        first, second = _weights(self.multiples * ok)

        def combine(weights: Tensor, rows: Tensor, origin: Tensor) -> Tensor:
            total = rows.new_zeros(shape[1], len(origin))
            for weight, block in zip(weights, rows.split(shape[1]), strict=True):
                total.addcmul_(weight[:, None], block - origin)
            return total

        seen = ok.any(0)
        moved = combine(first, self.points, self.centre)
        return Response(
            torch.where((seen & moved.any(1))[:, None], moved, self.directions),
            combine(first, values, residuals),
            combine(second, values, residuals),
            torch.where(seen, _gain(first), 1.0),
            _gain(second),
            ok.double().mean(0),
        )


def _room(model: Model, centre: Tensor, directions: Tensor) -> Tensor:
    """``(m,)``: how much of each direction fits inside the bounds, up to all of it."""
    gap = torch.where(directions > 0, model.high - centre, model.low - centre)
    return torch.where(directions != 0, gap / directions, 1.0).amin(1).clamp(0, 1)


def _weights(t: Tensor) -> tuple[Tensor, Tensor]:
    """Least-squares weights for a parabola through zero. A t of 0 is left out."""
    s2, s3, s4 = ((t**power).sum(0) for power in (2, 3, 4))
    determinant = s2 * s4 - s3**2
    curved = (t != 0).sum(0) > 1
    first = torch.where(curved, (s4 * t - s3 * t**2) / determinant, t / s2)
    second = torch.where(curved, 2 * (s2 * t**2 - s3 * t) / determinant, 0.0)
    return first.nan_to_num(0.0), second


def _gain(weights: Tensor) -> Tensor:
    return (weights.square().sum(0) + weights.sum(0).square()).sqrt()


def checks(
    model: Model, centre: Tensor, directions: Tensor, share: float, count: int
) -> Tensor:
    """``(count, n)``: points a ``share`` of the directions away, to measure noise by.

    A repeated run would show only random noise. These also show rounded outputs and
    the jitter of an adaptive solver, and lie too near the centre to show curvature.
    """
    signs = normal((count, len(directions)), centre, model.task.generator).sign()
    return model.snap(centre + share / math.sqrt(len(directions)) * signs @ directions)


def inverse(directions: Tensor) -> Tensor:
    """The inverse of n directions, whatever their lengths and the parameters' units."""
    if torch.equal(directions, directions.diagonal().diag()):
        return (1 / directions.diagonal()).diag()
    tiny = torch.finfo(directions.dtype).tiny
    units = directions.abs().amax(0).clamp(min=tiny)
    lengths = (directions / units).norm(dim=1).clamp(min=tiny)
    balanced = torch.linalg.pinv(directions / units / lengths[:, None])
    return balanced / units[:, None] / lengths
