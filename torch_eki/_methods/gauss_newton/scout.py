"""The first look at a model: the scale of each parameter, and the noise."""

from __future__ import annotations

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torch_eki._methods.gauss_newton.linear import Slopes
from torch_eki._methods.gauss_newton.model import Model
from torch_eki._methods.gauss_newton.stencil import Response, Stencil, checks

# Enough to find a width that is wrong by 30 orders of magnitude.
_ROUNDS = 12
# A probe is too wide if the bend over it is more than this share of the slope.
_MOST_BEND = 0.1
# Differences at the square root of the precision keep 4 digits up to this error.
_SMOOTH = 1e-13
# Powers of the precision: the first width over the guessed scale, and the distance of
# the check over that width. In float64 they are 1e-4 and 3e-6.
_WIDTH, _CHECK = 0.25, 0.35


@dataclass(frozen=True)
class Findings:
    """What has been found at ``point``.

    Attributes:
        guess: ``(n,)``, each parameter's scale before any run.
        response: along each axis.
        check: the distance of the checks over the widths.
        noise: the norm of the error in the residuals of one run.
        rough: whether that is more than round-off.
        stepped: whether the outputs move in steps, as when they are printed.
    """

    model: Model
    point: Tensor
    residuals: Tensor
    guess: Tensor
    response: Response
    check: float
    noise: float = 0.0
    rough: bool = False
    stepped: bool = False

    @property
    def widths(self) -> Tensor:
        """``(n,)``: of the probes."""
        return self.response.directions.diagonal().abs()

    @property
    def felt(self) -> Tensor:
        """``(n,)``: the parameters that have an effect."""
        return self.response.felt(self.noise)

    @property
    def bends(self) -> Tensor:
        """``(n,)``: see ``Response.bends``."""
        # Rounding errors grow with the width until it spans a step, and fake a bend.
        return self.response.bends(self.noise * (4 if self.stepped else 1))

    def scale(self) -> Tensor:
        """The length over which each slope changes by itself, which needs no origin.

        Where the model is straight, the length that would cancel the residuals serves.
        """
        model, widths, bends = self.model, self.widths, self.bends
        first = self.response.first.norm(dim=1)
        size = (2 * model.loss(self.point, self.residuals)) ** 0.5
        cancel = size / torch.hypot(first / widths, model.penalty_matrix.norm(dim=0))
        unseen = 3 * self.noise * self.response.second_gain
        straight = widths * first / bends.maximum(unseen)
        scale = cancel.minimum(straight).nan_to_num(0.0, 0.0).maximum(self.guess)
        scale = scale.where(bends == 0, scale.minimum(straight)).maximum(widths)
        scale = scale.where(self.felt | (bends > 0), self.guess)
        return scale.minimum(model.high - model.low)

    def checked(self, near: Tensor, values: Tensor, ok: Tensor) -> Findings:
        """With the noise from a check: a point that is too near to show any bend."""
        response = self.response
        first, second = response.first.norm(dim=1), response.second.norm(dim=1)
        floor = self.model.round_off(self.point, self.residuals, first / self.widths)
        smooth = replace(self, noise=max(floor, self.noise * self.rough))
        if not ok:
            return smooth
        expected = Slopes.of(response, self.residuals).changes(near - self.point)
        change = values - self.residuals
        error = float((change - expected).norm()) / 2**0.5
        absent = float(expected[change == 0].norm())
        if absent > max(float(expected.norm()) / 2, 3 * floor):
            steps = (second / response.second_gain)[second > 0]
            noise = max(error, float(steps.median()) if len(steps) else 0.0)
            return replace(self, noise=noise, rough=True, stepped=True)
        # What curvature alone would leave: the slopes' error, and the bend to the check.
        third = (second.square() / first.maximum(second)).nan_to_num(0.0)
        leak = 3 * self.check * float((third + self.check * second).sum())
        if error <= floor * max(10, _SMOOTH / self.model.precision) + leak:
            return smooth
        noise = min(error, max(float(change.norm()), error * self.check))
        return replace(self, noise=noise, rough=True)

    def probed(self, factors: Tensor) -> Findings:
        """After one more round, with the widths changed by ``factors``."""
        model, pending, widths = self.model, factors != 1, self.widths * factors
        stencil = Stencil.around(model, self.point, widths.diag()[pending], 2)
        tame = widths.where(self.felt, widths.minimum(self.guess))
        near = checks(model, self.point, tame.diag(), self.check, 1)
        values, ok = model.run(torch.cat([near, stencil.points]))
        fresh = stencil.read(self.residuals, values[1:], ok[1:])
        # A probe that was far too wide makes the check look like noise.
        rough = self.rough and (self.stepped or bool((factors >= 1).all()))
        found = replace(self, response=self.response.updated(pending, fresh), rough=rough)
        return found.checked(near[0], values[0], ok[0])

    def narrower(self) -> Tensor:
        """``(n,)``: a factor below 1 for each probe that is too wide, else 1."""
        first, bends = self.response.first.norm(dim=1), self.bends
        clean, successes = self._clean(), self.response.successes
        factors = (_MOST_BEND / 10 * first / bends).maximum((clean / bends).sqrt())
        factors = factors.where(bends > 0, 0.01).clamp(min=1e-3)
        factors = factors.maximum(self.model.finest(self.point) / self.widths)
        curved = (bends > _MOST_BEND * first) & (bends > clean)
        # At the edge of the model's domain, one side fails however narrow the probe.
        slight = first < self.residuals.norm() / 10
        edge = slight & (self.widths <= 1e-3 * self.guess.clamp(max=1))
        failing = (successes == 0) | ((successes < 1) & ~edge)
        return factors.where((curved | failing) & (factors < 0.5), 1.0)

    def wider(self) -> Tensor:
        """``(n,)``: a factor above 1 for each probe that is too faint, else 1."""
        model, response, widths, felt = (self.model, self.response, self.widths, self.felt)
        first = response.first.norm(dim=1)
        clean = self._clean() * response.first_gain.clamp(min=1)
        # Beyond its own size, only a start near zero can hide a parameter's effect.
        ceiling = torch.where(felt | ~felt.any(), 1e12, 1.0) * self.guess.clamp(min=1)
        ceiling = ceiling.minimum((model.high - model.low) / 2)
        # Noise leaves little room between a probe that is too faint and one too wide.
        leap = 1e4 if self.noise < 1e-6 * self.residuals.norm() else 30.0
        towards_guess = (self.guess / widths).sqrt().clamp(min=10)
        factors = towards_guess.where(widths < self.guess / 2, leap)
        factors = factors.where(~felt, factors.minimum(3 * clean / first))
        factors = factors.minimum(ceiling / widths)
        faint = (first <= clean) & (self.bends == 0) & (response.successes == 1)
        return factors.where(faint & (factors > 2), 1.0)

    def _clean(self) -> float:
        """A change that is large enough. With real noise, ``Shaped`` does the rest."""
        size = float(self.residuals.norm())
        exact = min((self.noise * size) ** 0.5, 1e-3 * size)
        return max(5 * self.noise, exact)


def scout(model: Model, point: Tensor, guess: Tensor) -> Findings:
    """Probe each axis, at a width that is adjusted until a clean slope shows."""
    found = _first_round(model, point, guess)
    narrowed = torch.zeros_like(point, dtype=torch.bool)
    for _ in range(_ROUNDS - 1):
        # Narrow first: beside a probe that is far too wide, the others look faint.
        factors = found.narrower()
        narrowed |= factors < 1
        if (factors == 1).all():
            factors = found.wider().masked_fill(narrowed, 1)
        if (factors == 1).all():
            break
        found = found.probed(factors)
    return found


def _first_round(model: Model, point: Tensor, guess: Tensor) -> Findings:
    axes = (model.precision**_WIDTH * guess).maximum(model.finest(point)).diag()
    check = model.precision**_CHECK
    stencil = Stencil.around(model, point, axes, 2)
    points = torch.cat([point[None], checks(model, point, axes, check, 1), stencil.points])
    values, ok = model.run(points, need=1)
    # If the centre itself fails, as at a 0/0, the best point beside it takes over.
    best = 0 if ok[0] else int(model.losses(points, values, ok).argmin())
    point, residuals = points[best], values[best].clone()
    if best:
        stencil = Stencil.around(model, point, axes, 2)
        points = torch.cat([checks(model, point, axes, check, 1), stencil.points])
        values, ok = model.run(points)
    else:
        points, values, ok = points[1:], values[1:], ok[1:]
    response = stencil.read(residuals, values[1:], ok[1:])
    found = Findings(model, point, residuals, guess, response, check)
    return found.checked(points[0], values[0], ok[0])
