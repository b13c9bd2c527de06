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

from torch_eki._methods.posterior.gaussian import Gaussian, inside, stride
from torch_eki._methods.posterior.regression import Regression
from torch_eki._methods.posterior.roughness import expansion
from torch_eki._methods.posterior.sample import Design, Sample
from torch_eki._methods.posterior.stopping import Scatter
from torch_eki._methods.posterior.update import WIDENING
from torch_eki._methods.protocol import Report, State, Task
from torch_eki._problem.problem import Problem

# A parameter whose members have grown by this factor, and still show nothing, has no effect.
_WIDEST = 1e3
# The longest move, as an RMS in the members' deviations: as a rule, and beside failed runs.
_REACH, _WARY = 3.0, 0.5


@dataclass(frozen=True)
class Averaging(State, kind="posterior/averaging"):
    """The iteration under noise. Its coordinates are x = (u − origin)/unit, where unit > 0.

    Attributes:
        design: of the members.
        gaussian: that of the next members. Its mean is the estimate.
        origin, unit: ``(n,)``, the first members' mean and deviations.
        factor: ``(r, n)``, that of the posterior's covariance.
        fit: to the runs so far.
        scatter: of the mean from one iteration to the next.
        noise: the model's, averaged like the fit.
        value: Φ at the estimate, by the fit.
    """

    design: Design
    gaussian: Gaussian
    origin: Tensor
    unit: Tensor
    factor: Tensor
    fit: Regression | None = None
    scatter: Scatter = field(default_factory=Scatter)
    noise: float = 0.0
    value: float | None = None

    @classmethod
    def around(cls, gaussian: Gaussian, design: Design) -> Self:
        """The first state, for members from ``gaussian``."""
        n = len(gaussian.mean)
        # More than n pairs, in rounds that are no larger than the user asked for.
        design = replace(design, pairs=max(n + 1, min(4 * n, 24), 8, (design.size - 3) // 2))
        return cls(design, gaussian, gaussian.mean, gaussian.std, gaussian.factor / WIDENING)

    def advance(self, task: Task) -> tuple[State, Report]:
        found, problem = self.design.sample(self.gaussian, task), task.problem
        before = float(found.losses(problem)[0]) if self.value is None else self.value
        x, kept = self._coordinates(found.points), self.scatter.kept
        if int(torch.linalg.matrix_rank(x - x[0])) < x.shape[1]:
            # Too many runs have failed for a slope, so draw in towards the others.
            narrower = Gaussian(found.points.double().mean(0), self.gaussian.factor / 2)
            scatter = replace(self.scatter, iterations=self.scatter.iterations + 1)
            state = replace(self, gaussian=narrower, scatter=scatter, value=None)
            return state, Report(before, verdict=scatter.stalled())
        fit = Regression.of(x, found.runs.values.to(x), self.fit, kept)
        noise = math.sqrt(kept * self.noise**2 + (1 - kept) * found.noise**2)
        state = replace(self, fit=fit, noise=noise)._solved(found, task)
        return state, Report(before, verdict=state.scatter.verdict(problem, x.shape[1]))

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

    def _solved(self, found: Sample, task: Task) -> Self:
        """With the Gaussian that the fit gives."""
        assert self.fit is not None
        fit, problem, here = self.fit, task.problem, self.gaussian.mean
        gradient, data, spurious = self._misfit(found)
        pull, prior = self._penalty(problem)
        precision = data + spurious + prior
        move = _bounded_newton(precision, gradient + pull, *self._room(problem))
        members = _inverse(self._covariance())
        length = _rms(move, members)
        reach = _REACH if found.whole else _WARY
        mean = here + stride(self._embedded(move), task) * min(1.0, reach / (length or 1.0))
        if not found.centred:
            mean = found.points.double().mean(0)
        mean = inside(mean, self.design.like, problem).double()
        wanted = ((data + spurious) / found.temperature(self.noise) + prior) / WIDENING**2
        # A share of the old precision lets the members at most double in width.
        gaussian = Gaussian(
            mean, self._embedded(_inverse_root(torch.lerp(members, wanted, 0.75)))
        )
        root = _inverse_root(data + prior)
        doubt = float((root @ spurious * root).sum()) / len(root)
        scatter = self.scatter.after(_rms(move, data + prior), length, doubt)
        factor = self._embedded(root * (1 + scatter.variance) ** 0.5)
        factor[:, self._embedded(root).norm(dim=0) > _WIDEST / 2 * self.unit] = math.inf
        fitted = fit.at(self._coordinates(mean)).to(found.runs.values)
        value = float(found.runs.loss(fitted)) + problem.penalty.value(mean)
        return replace(self, gaussian=gaussian, factor=factor, scatter=scatter, value=value)

    def _misfit(self, found: Sample) -> tuple[Tensor, Tensor, Tensor]:
        """The fit's gradient at the mean, and its curvature: the true part, and the rest.

        The noise in the slopes adds Kσ²/N to their squares, along each row of the fit's root.
        """
        assert self.fit is not None
        fit = self.fit
        base = fit.at(self._coordinates(self.gaussian.mean))
        gradient, curvature = expansion(found.runs, base, fit.slopes)
        values, vectors = torch.linalg.eigh(curvature)
        values = values.clamp(min=0)
        spurious = values.clamp(max=len(base) * self.noise**2 * fit.variance)
        back = torch.linalg.solve_triangular(fit.root, vectors, upper=True)
        true = back * (values - spurious) @ back.T
        return back @ (gradient @ vectors), true, back * spurious @ back.T

    def _penalty(self, problem: Problem) -> tuple[Tensor, Tensor]:
        """Its gradient and curvature, with a floor that keeps the members finite."""
        slopes = problem.penalty.slopes(self.unit.diag()[self.unit > 0])
        gradient = slopes @ problem.penalty.residuals(self.gaussian.mean[None])[0]
        low, high = self._room(problem)
        # No distribution in a box is wider than half of it.
        widest = ((high - low) / 2).clamp(max=_WIDEST)
        curvature = slopes @ slopes.T
        return gradient, curvature + (widest**-2 - curvature.diagonal()).clamp(min=0).diag()

    def _room(self, problem: Problem) -> tuple[Tensor, Tensor]:
        """The least and the largest move inside the bounds."""
        here, bounds = self._coordinates(self.gaussian.mean), problem.bounds
        if bounds is None:
            return here - math.inf, here + math.inf
        return self._coordinates(bounds.low) - here, self._coordinates(bounds.high) - here

    def _covariance(self) -> Tensor:
        factor = (self.gaussian.factor / self.unit)[:, self.unit > 0]
        return factor.T @ factor

    def _coordinates(self, points: Tensor) -> Tensor:
        return ((points.double() - self.origin) / self.unit)[..., self.unit > 0]

    def _embedded(self, moves: Tensor) -> Tensor:
        """Moves of the parameters, from moves of the coordinates."""
        whole = moves.new_zeros(*moves.shape[:-1], len(self.unit))
        whole[..., self.unit > 0] = moves
        return whole * self.unit


def _rms(move: Tensor, precision: Tensor) -> float:
    return math.sqrt(max(float(move @ precision @ move), 0.0) / len(move))


def _inverse_root(matrix: Tensor) -> Tensor:
    """An F for which FᵀF is the inverse of a positive definite matrix, up to round-off."""
    size = matrix.diagonal().sqrt()
    values, vectors = torch.linalg.eigh(matrix / size / size[:, None])
    values = values.clamp(min=torch.finfo(matrix.dtype).eps)
    root: Tensor = vectors / values.sqrt() @ vectors.T / size
    return root


def _inverse(matrix: Tensor) -> Tensor:
    root = _inverse_root(matrix)
    return root.T @ root


def _bounded_newton(curvature: Tensor, gradient: Tensor, low: Tensor, high: Tensor) -> Tensor:
    """The minimiser of gᵀd + ½dᵀHd in a box around 0, by an active set."""
    move = torch.zeros_like(gradient)
    for _ in range(len(move) + 1):
        slope = gradient + curvature @ move
        free = ~(((move <= low) & (slope > 0)) | ((move >= high) & (slope < 0)))
        wanted = move.clone()
        if free.any():
            wanted[free] -= _inverse(curvature[free][:, free]) @ slope[free]
        move = wanted.clamp(low, high)
        if move.equal(wanted):
            break
    return move
