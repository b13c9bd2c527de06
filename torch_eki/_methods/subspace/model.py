"""Runs the model along the directions, and fits a quadratic to Φ in their span."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from torch_eki._evaluation.runs import Runs
from torch_eki._math.losses import kink_curvature, quadratic
from torch_eki._methods.subspace.directions import Directions
from torch_eki._methods.subspace.iterate import Iterate
from torch_eki._problem.memory import empty

_SOFTEST = 0.05  # Of the mean stiffness: the least that a direction is credited with.


@dataclass(frozen=True)
class Stencil:
    """The first round of a step: the centre, and the end of each direction.

    Attributes:
        directions: those whose runs succeeded.
        slopes: ``(d, K)``, how the values change along them.
        misfit, loss: at the centre, without and with the penalty.
        refuge: if the centre's own run failed, the best member, for which they then stand.
    """

    iterate: Iterate
    runs: Runs
    directions: Directions
    slopes: Tensor
    misfit: float
    loss: float
    refuge: Tensor | None = None

    @classmethod
    def of(cls, iterate: Iterate, directions: Directions) -> Stencil:
        """Run the round."""
        runs = iterate.task.run(_points(iterate.centre, directions.rows), need=1)
        slopes, misfit, refuge = runs.values[1:] - runs.values[0], runs.misfit(0), None
        if misfit == torch.inf:
            misfit, best = min((runs.misfit(i), i) for i in range(len(runs.ok)))
            refuge = iterate.centre + directions.rows[best - 1] if best else iterate.centre
            if (bounds := iterate.problem.bounds) is not None:
                refuge = bounds.clip(refuge)
        if not runs.ok.all():
            directions, slopes = directions.select(runs.ok[1:]), slopes[runs.ok[1:]]
        loss = misfit + iterate.problem.penalty.value(
            iterate.centre if refuge is None else refuge
        )
        return cls(iterate, runs, directions, slopes, misfit, loss, refuge)

    @property
    def base(self) -> Tensor:
        """``(K,)``: the values at the centre."""
        return self.runs.values[0]

    @cached_property
    def sample(self) -> int:
        """A random direction among those to which the values respond, if any do."""
        responses = torch.linalg.vector_norm(self.slopes, dim=1).cpu().sqrt()
        chances = torch.rand(len(responses), generator=self.iterate.task.generator)
        return int((responses * chances).argmax())

    @cached_property
    def flat(self) -> bool:
        """Whether every member gave just what the centre did."""
        return len(self.slopes) > 0 and not (self.slopes[-1].any() or self.slopes.any())


@dataclass(frozen=True)
class QuadraticModel:
    """Φ near the centre, in coordinates x for which each direction has length 1.

    Attributes:
        gradient: ``(d,)``.
        curvature: ``(d, d)``, positive semidefinite.
    """

    directions: Directions
    gradient: Tensor
    curvature: Tensor

    @classmethod
    def of(
        cls, iterate: Iterate, directions: Directions, gradient: Tensor, curvature: Tensor
    ) -> QuadraticModel:
        """From the misfit's derivatives by the rows' weights. Adds the penalty."""
        penalty, lengths = iterate.problem.penalty, directions.lengths
        if penalty.active and len(lengths):
            gradient = gradient + directions.rows @ penalty.gradient(iterate.centre)
            curvature = curvature + penalty.curvature(directions.rows)
        return cls(directions, gradient / lengths, curvature / lengths / lengths[:, None])

    def balanced(self) -> QuadraticModel:
        """With lengths that go part of the way to making the directions equally stiff.

        That makes up for tensors whose size says little about their effect. Going all the
        way, as Marquardt's scaling does, would fill the idle ones with noise.
        """
        stiffness = self.curvature.diagonal()
        if not (mean := float(stiffness.mean())) > 0:
            return self
        factor = (stiffness / mean + _SOFTEST) ** 0.25
        directions = replace(self.directions, lengths=self.directions.lengths * factor)
        return QuadraticModel(
            directions, self.gradient / factor, self.curvature / factor.outer(factor)
        )

    def gain(self, x: Tensor) -> float:
        """The fall in Φ that the quadratic promises."""
        return -float(x @ self.gradient.addmv(self.curvature, x, alpha=0.5))

    def limits(self) -> Tensor | None:
        """``(2, d)``: the least and greatest x that the bounds are known to allow."""
        limits = self.directions.limits
        return None if limits is None else limits * self.directions.lengths

    def downhill(self) -> Tensor:
        """The negative gradient, without the entries that push against a bound."""
        if (limits := self.limits()) is None:
            return -self.gradient
        return -self.gradient * torch.where(self.gradient > 0, limits[0] < 0, limits[1] > 0)

    def oriented(self) -> tuple[Tensor, Tensor]:
        """The gradient and curvature along the parameters, if the directions are complete."""
        signs = self.directions.signs()
        return self.gradient * signs, self.curvature * (signs * signs[:, None])

    def offset(self, x: Tensor) -> Tensor:
        """``(n,)``: the change in the parameters."""
        rows = self.directions.rows
        return (x / self.directions.lengths).to(rows) @ rows


def from_outputs(stencil: Stencil) -> QuadraticModel:
    """The Kalman, or Gauss-Newton, model: the outputs are taken to be linear."""
    loss, base, slopes = stencil.runs.loss, stencil.base, stencil.slopes
    if stencil.runs.kind == "residuals":
        gradient, curvature = slopes @ base, slopes @ slopes.T
    else:
        gradient, curvature = quadratic(loss, base, slopes)
        if not curvature.any():
            curvature = kink_curvature(loss, base, slopes)
    return QuadraticModel.of(stencil.iterate, stencil.directions, gradient, curvature)


def _points(centre: Tensor, rows: Tensor) -> Tensor:
    points = empty((len(rows) + 1, len(centre)), centre)
    points[0] = centre
    torch.add(rows, centre, out=points[1:])
    return points
