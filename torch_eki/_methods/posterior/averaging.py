"""The posterior of a noisy model, from a linear fit to the runs of all late iterations.

The Gaussian is the posterior of the linear fit, and the fit is to members drawn from that
Gaussian (iterated posterior linearisation: García-Fernández, Svensson, Morelande and
Särkkä, 2015). Iteration k has the weight k, so that the first are forgotten, and the error
of the fit falls as one over the square root of the number of runs.
"""

import math
from dataclasses import dataclass, field, replace
from typing import Self

import torch
from torch import Tensor

from torch_eki._math.subproblem import trust_step
from torch_eki._methods.posterior.gaussian import Gaussian, inside, stride
from torch_eki._methods.posterior.regression import Regression
from torch_eki._methods.posterior.sample import Design, Sample
from torch_eki._methods.posterior.stopping import Scatter
from torch_eki._methods.posterior.update import WIDENING
from torch_eki._methods.protocol import Report, State, Task
from torch_eki._problem.bounds import Bounds
from torch_eki._problem.problem import Problem

# A parameter whose members have grown by this factor, and still show nothing, has no effect.
_WIDEST = 1e3
# The longest move, as an RMS in the members' deviations: as a rule, and beside failed runs.
_REACH, _WARY = 3.0, 0.5
# The share of the members' precision that stays, so that their width at most doubles.
_INERTIA = 0.25
# Past members count in full up to this multiple of the present ones' variance.
_WIDER = 1.5


@dataclass(frozen=True)
class Axes:
    """Coordinates x = (u − origin)/unit, for the parameters whose unit is not zero."""

    origin: Tensor
    unit: Tensor

    def of(self, points: Tensor) -> Tensor:
        """The coordinates of ``(..., n)`` points."""
        return self.of_moves(points.double() - self.origin)

    def of_moves(self, moves: Tensor) -> Tensor:
        """The same for differences of points."""
        return (moves / self.unit)[..., self.unit > 0]

    def moves(self, coordinates: Tensor) -> Tensor:
        """The inverse of ``of_moves``."""
        return coordinates @ self.unit.diag()[self.unit > 0]


@dataclass(frozen=True)
class Averaging(State, kind="posterior/averaging"):
    """The iteration under noise.

    Attributes:
        design: of the members.
        gaussian: that of the next members. Its mean is the estimate.
        axes: by the first members' mean and deviations.
        factor: ``(r, n)``, that of the posterior's covariance.
        fit: to the runs so far.
        scatter: of the mean from one iteration to the next.
        noise: the model's, averaged like the fit.
        value: Φ at the estimate, by the fit.
    """

    design: Design
    gaussian: Gaussian
    axes: Axes
    factor: Tensor
    fit: Regression | None = None
    scatter: Scatter = field(default_factory=Scatter)
    noise: float = 0.0
    value: float | None = None

    @classmethod
    def around(cls, gaussian: Gaussian, design: Design) -> Self:
        """The first state, for members from ``gaussian``."""
        return cls(design, gaussian, Axes(gaussian.mean, gaussian.std), gaussian.factor)

    def advance(self, task: Task) -> tuple[State, Report]:
        found, problem = self.design.sample(self.gaussian, task), task.problem
        before = float(found.losses(problem)[0]) if self.value is None else self.value
        x, kept = self.axes.of(found.points), self.scatter.kept
        if not kept and int(torch.linalg.matrix_rank(x - x[0])) < x.shape[1]:
            # Too many runs have failed for a slope, so draw in towards the others.
            narrower = Gaussian(found.points.double().mean(0), self.gaussian.factor / 2)
            scatter = replace(self.scatter, iterations=self.scatter.iterations + 1)
            state = replace(self, gaussian=narrower, scatter=scatter, value=None)
            return state, Report(before, verdict=scatter.stalled())
        fit = Regression.of(x, found.runs.values.to(x), self.fit, kept)
        noise = math.sqrt(kept * self.noise**2 + (1 - kept) * found.noise**2)
        state = replace(self, fit=fit, noise=noise)._solved(fit, found, task)
        return state, Report(before, verdict=state.scatter.verdict(problem, x.shape[1], noise))

    def estimate(self) -> Tensor:
        return self.gaussian.mean.to(self.design.like)

    def members(self, problem: Problem) -> Tensor:
        factor = self.factor.where(self.factor.isfinite(), 0.0)
        return self.design.members(Gaussian(self.gaussian.mean, factor), problem)

    def spread(self) -> float:
        return float(self.factor.nan_to_num(0.0, 0.0).square().sum())

    def moved_to(self, centre: Tensor, problem: Problem) -> State:
        return self.around(replace(self.gaussian, mean=centre.double()), self.design)

    def loss(self) -> float | None:
        return self.value

    def uncertainty(self) -> Tensor:
        return self.factor

    def scales(self) -> Tensor:
        return self.gaussian.std

    def model_noise(self) -> float:
        return self.noise

    def _solved(self, fit: Regression, found: Sample, task: Task) -> Self:
        """With the posterior that the fit gives, and the members that suit it."""
        problem, axes = task.problem, self.axes
        gradient, data, spurious = fit.misfit(
            axes.of(self.gaussian.mean), found.runs, self.noise
        )
        pull, prior = self._penalty(problem)
        radius = _WIDEST**2
        move = trust_step(gradient + pull, data + spurious + prior, radius, self._room(problem))
        members = self._members_precision()
        length = _rms(move, members)
        mean = self._next_mean(move, length, found, task)
        wanted = ((data + spurious) / found.temperature(self.noise) + prior) / WIDENING**2
        wanted = wanted.lerp(members, _INERTIA)
        gaussian = Gaussian(mean, axes.moves(_inverse_root(wanted)))
        root = _inverse_root(data + prior)
        doubt = float((root @ spurious * root).sum()) / len(root)
        scatter = self.scatter.after(
            _rms(move, data + prior), _overlap(fit, wanted, length), doubt
        )
        factor = axes.moves(root)
        if not problem.penalty.active:
            factor[:, factor.norm(dim=0) > _WIDEST / 2 * axes.unit] = math.inf
        factor *= (1 + scatter.variance) ** 0.5
        value = float(found.runs.loss(fit.at(axes.of(mean)))) + problem.penalty.value(mean)
        return replace(self, gaussian=gaussian, factor=factor, scatter=scatter, value=value)

    def _next_mean(self, move: Tensor, length: float, found: Sample, task: Task) -> Tensor:
        reach = _REACH if found.whole else _WARY
        move = stride(self.axes.moves(move), task) * reach / max(length, reach)
        mean = self.gaussian.mean + move if found.centred else found.points.double().mean(0)
        return inside(mean, self.design.like, task.problem).double()

    def _penalty(self, problem: Problem) -> tuple[Tensor, Tensor]:
        """Its gradient and curvature, with a floor that keeps the members finite."""
        low, high = self._room(problem)
        slopes = problem.penalty.slopes(self.axes.moves(torch.eye(len(low)).to(low)))
        gradient = slopes @ problem.penalty.residuals(self.gaussian.mean[None])[0]
        # No distribution in a box has a deviation of more than half its width.
        widest, curvature = (high - low) / 2, slopes @ slopes.T
        if not problem.penalty.active:
            widest = widest.clamp(max=_WIDEST)
        return gradient, curvature + (widest**-2 - curvature.diagonal()).clamp(min=0).diag()

    def _room(self, problem: Problem) -> Tensor:
        """``(2, d)``: the least and the largest move inside the bounds."""
        mean, bounds = self.gaussian.mean, problem.bounds
        bounds = bounds or Bounds.unlimited(mean)
        return self.axes.of_moves(torch.stack([bounds.low, bounds.high]) - mean)

    def _members_precision(self) -> Tensor:
        factor = self.axes.of_moves(self.gaussian.factor)
        root = _inverse_root(factor.T @ factor)
        return root.T @ root


def _overlap(fit: Regression, precision: Tensor, length: float) -> float:
    """How much the fit's runs say about members that lie ``length`` deviations away.

    It is less if they were wider than these, as they then saw more of the model's curvature.
    """
    wider = float((fit.root @ precision * fit.root).sum()) / len(precision)
    return math.exp(-(length**2) / 2) * min(1.0, _WIDER / wider)


def _rms(move: Tensor, precision: Tensor) -> float:
    return math.sqrt(max(float(move @ precision @ move), 0.0) / len(move))


def _inverse_root(matrix: Tensor) -> Tensor:
    """An F for which FᵀF is the inverse of a positive definite matrix, up to round-off."""
    size = matrix.diagonal().sqrt()
    values, vectors = torch.linalg.eigh(matrix / size / size[:, None])
    values = values.clamp(min=torch.finfo(matrix.dtype).eps)
    root: Tensor = vectors / values.sqrt() @ vectors.T / size
    return root
