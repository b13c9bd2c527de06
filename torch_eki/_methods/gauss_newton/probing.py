"""The first Jacobian: probes along each axis, which also show the scales and the noise.

Each probe's width is adjusted until a clean slope shows, as in the choice of difference
intervals by Gill, Murray, Saunders and Wright (1983).
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from torch_eki._math.subproblem import Array, Mask, norm, row_norms
from torch_eki._methods.gauss_newton.differences import Differences, Stencil
from torch_eki._methods.gauss_newton.model import Iterate, Model, Round
from torch_eki._parts.noise import moves_in_steps, noise_level

# Members this share of the guessed scale away show a slope through a model's noise.
WIDE = 0.03
# Enough to find a width that is wrong by 30 orders of magnitude.
_ROUNDS = 14
# A probe is too wide if the bend over it is more than this share of the slope.
_MOST_BEND = 0.1
# Powers of the precision: the first width over the guessed scale, which is the best for a
# second difference, and the check's distance over that width, at which no bend shows.
_WIDTH, _CHECK = 0.25, 0.35


@dataclass(frozen=True)
class Probes:
    """What the probes around one point have shown.

    Attributes:
        guess: ``(n,)``, each parameter's scale before any run.
        differences: along each axis.
        silent: ``(n,)``, the widest probe that changed nothing at all, or 0.
        noise: the norm of one run's error.
        rough: whether that is more than round-off.
        stepped: whether the outputs move in steps, as when they are printed.
    """

    model: Model
    here: Iterate
    guess: Array
    differences: Differences
    silent: Array
    noise: float = 0.0
    rough: bool = False
    stepped: bool = False

    @cached_property
    def widths(self) -> Array:
        """``(n,)``: of the probes."""
        return np.abs(self.differences.directions.diagonal())

    @cached_property
    def rises(self) -> Array:
        """``(n,)``: the norm of each first difference."""
        return row_norms(self.differences.first)

    @cached_property
    def sloped(self) -> Mask:
        """``(n,)``: the parameters that have a slope."""
        return self.differences.sloped(self.noise)

    @cached_property
    def bends(self) -> Array:
        """``(n,)``: the norm of each second difference that is more than noise."""
        # Rounding errors grow with the width until it spans a step, and fake a bend.
        return self.differences.bends(self.noise * (4 if self.stepped else 1))

    @cached_property
    def clean(self) -> float:
        """A change in the values that is large enough to take a slope from."""
        size = norm(self.here.values)
        return max(5 * self.noise, min(math.sqrt(self.noise * size), 1e-3 * size))

    @property
    def drowned(self) -> bool:
        """Whether random noise hides the slope of some parameter."""
        return self.rough and not self.stepped and not self.sloped.all()

    def _sudden(self) -> Mask:
        """Where a narrower probe showed nothing, although this slope would have been plain."""
        return self.rises * self.silent / self.widths > 10 * self.clean

    def jumps(self) -> Mask:
        """``(n,)``: the parameters whose probes show a jump rather than a slope."""
        bent = self.bends > np.maximum(self.rises / 2, 100 * self.clean)
        return (self._sudden() | bent) & (not self.rough)

    def scale(self) -> Array:
        """The length over which each slope changes by itself, which needs no origin.

        Where the model is straight, the length that would cancel the residuals serves.
        """
        model, widths, bends = self.model, self.widths, self.bends
        size = math.hypot(
            norm(self.here.values), math.sqrt(2 * (self.here.loss - self.here.misfit))
        )
        cancel = size / np.hypot(self.rises / widths, row_norms(model.penalty_matrix.T))
        unseen = 3 * self.noise * self.differences.second_error
        straight = widths * self.rises / np.maximum(bends, unseen)
        length = np.minimum(cancel, straight)
        scale = np.where(length < math.inf, np.maximum(length, self.guess), self.guess)
        scale = np.maximum(np.where(bends > 0, np.minimum(scale, straight), scale), widths)
        known = (self.sloped | (bends > 0)) & ~self.jumps()
        return np.minimum(np.where(known, scale, self.guess), model.high - model.low)

    def checked(self, check: Round) -> Probes:
        """With the noise from a check: a point that is too near to show any bend."""
        model, here, differences = self.model, self.here, self.differences
        second = row_norms(differences.second)
        floor = model.round_off(here, self.rises / self.widths * (second < self.rises))
        smooth = replace(self, noise=max(floor, self.noise * self.rough))
        if check.losses[0] == math.inf:
            return smooth
        shares = (check.points[0] - here.point) / differences.directions.diagonal()
        sudden = self._sudden()
        if not self.rough and (self.sloped & ~sudden).any():
            shares[sudden] = 0  # Beside parameters with slopes, these are jumps and not noise.
        expected, change = shares @ differences.first, check.values[0] - here.values
        error = noise_level(change[None], expected[None])
        if moves_in_steps(change, expected, floor):
            steps = (second / differences.second_error)[second > 0]
            noise = max(error, float(np.median(steps)) if len(steps) else 0.0)
            return replace(self, noise=noise, rough=True, stepped=True)
        # What curvature alone would leave: the slopes' error, and the bend to the check.
        share, third = model.precision**_CHECK, second**2 / np.maximum(self.rises, second)
        leak = 3 * share * float(np.nansum(third) + share * second.sum())
        # Noise would show in every probe. What shows in some only is a jump.
        jump = (second[self.rises > 0] < 1e-3 * error).any()
        # Forward differences keep 4 digits up to a relative error of 1e-13.
        if error <= floor * max(10, 1e-13 / model.precision) + leak or jump:
            return smooth
        return replace(self, noise=min(error, max(norm(change), error * share)), rough=True)

    def resized(self, factors: Array) -> Probes:
        """After one more round, with the widths changed by ``factors``."""
        model, pending, widths = self.model, factors != 1, self.widths * factors
        stencil = _stencil(model, self.here.point, np.diag(widths)[pending])
        tame = np.where(self.sloped, widths, np.minimum(widths, self.guess))
        check = _check(model, self.here.point, tame)
        runs = model.run(np.concatenate([check, stencil.points]))
        still = (self.rises == 0) & (self.differences.successes == 1)
        return replace(
            self,
            differences=self.differences.updated(
                pending, stencil.read(self.here.values, runs[1:])
            ),
            silent=np.where(still, self.widths, self.silent),
            # A probe that was far too wide makes the check look like noise.
            rough=self.rough and (self.stepped or bool((factors >= 1).all())),
        ).checked(runs)

    def narrower(self) -> Array:
        """``(n,)``: a factor below 1 for each probe that is too wide, else 1."""
        rises, bends, successes = self.rises, self.bends, self.differences.successes
        curved = (bends > _MOST_BEND * rises) & (bends > self.clean)
        # At the edge of the model's domain, one side fails however narrow the probe.
        slight = rises < norm(self.here.values) / 10
        edge = slight & (self.widths <= 1e-3 * np.minimum(self.guess, 1))
        failing = (successes == 0) | ((successes < 1) & ~edge)
        factors = np.maximum(_MOST_BEND / 10 * rises / bends, np.sqrt(self.clean / bends))
        factors = np.maximum(np.where(bends > 0, factors, np.where(successes, 0.01, 0)), 1e-3)
        factors = np.maximum(factors, self.model.finest(self.here.point) / self.widths)
        return np.where((curved | failing) & (factors < 0.5), factors, 1.0)

    def wider(self) -> Array:
        """``(n,)``: a factor above 1 for each probe that is too faint, else 1."""
        model, widths, sloped = self.model, self.widths, self.sloped
        clean = self.clean * np.maximum(self.differences.first_error, 1)
        faint = (self.rises <= clean) & (self.bends == 0) & (self.differences.successes == 1)
        if not faint.any():
            return np.ones(len(widths))
        # Beyond its own size, only a start near zero can hide a parameter's effect.
        ceiling = np.where(sloped | ~sloped.any(), 1e200, 1.0) * np.maximum(self.guess, 1)
        # Noise leaves little room between a probe that is too faint and one too wide.
        leap = np.array(1e4 if self.noise < 1e-6 * norm(self.here.values) else 30.0)
        if not sloped.any():
            # So far out, stride over all the digits that the outputs hold.
            leap = np.where(
                widths > 1e12 * np.maximum(self.guess, 1), 1 / model.precision, leap
            )
        # A start far below its parameter's scale is as good as zero.
        beyond = np.maximum(leap, np.where(sloped, 0, 1e-12 / widths))
        factors = np.where(widths < self.guess / 2, np.sqrt(self.guess / widths), beyond)
        factors = np.minimum(
            np.maximum(factors, 10), np.where(sloped, 3 * clean / self.rises, math.inf)
        )
        factors = np.minimum(
            factors, np.minimum(ceiling, (model.high - model.low) / 2) / widths
        )
        return np.where(faint & (factors > 2), factors, 1.0)


def first_probes(model: Model, point: Array, guess: Array, noisy: bool = False) -> Probes:
    """One round: the point, a check, and probes that are wide if noise is known."""
    widths = np.maximum(
        (WIDE if noisy else model.precision**_WIDTH) * guess, model.finest(point)
    )
    stencil = _stencil(model, point, np.diag(widths))
    points = np.concatenate([point[None], _check(model, point, widths), stencil.points])
    runs = model.run(points, need=1)
    here, rest = runs.iterate(0), runs[1:]
    if here.loss == math.inf:  # As at a 0/0. The best point beside it takes over.
        here = runs.iterate(int(runs.losses.argmin()))
        stencil = _stencil(model, here.point, np.diag(widths))
        rest = model.run(np.concatenate([_check(model, here.point, widths), stencil.points]))
    differences = stencil.read(here.values, rest[1:])
    return Probes(model, here, guess, differences, np.zeros(len(point))).checked(rest)


def refined(probes: Probes) -> Probes:
    """After as many more rounds as it takes for each probe to show a clean slope."""
    narrowed = np.zeros(len(probes.guess), dtype=bool)
    for _ in range(_ROUNDS):
        # Narrow first: beside a probe that is far too wide, the others look faint.
        factors = probes.narrower()
        narrowed |= factors < 1
        if (factors == 1).all():
            factors = np.where(narrowed, 1.0, probes.wider())
        if (factors == 1).all():
            break
        probes = probes.resized(factors)
    return probes


def _stencil(model: Model, point: Array, axes: Array) -> Stencil:
    return Stencil.around(model, point, axes, max(2, (model.slots - 2) // len(point)))


def _check(model: Model, point: Array, widths: Array) -> Array:
    signs = np.copysign(
        model.precision**_CHECK / math.sqrt(len(point)), model.uniform(1, len(point)) - 0.5
    )
    return model.snap(point + signs * widths)
