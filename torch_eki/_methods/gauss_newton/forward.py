"""Slopes by forward differences, for a model whose noise is slight: one member on each axis."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from torch_eki._math.subproblem import Array, Mask, norm, row_norms
from torch_eki._methods.gauss_newton.differences import Differences, Stencil
from torch_eki._methods.gauss_newton.linearisation import Linearisation, Slopes
from torch_eki._methods.gauss_newton.model import Iterate, Model
from torch_eki._methods.gauss_newton.probing import Probes


@dataclass(frozen=True)
class Forward:
    """What sets the members' distance.

    Attributes:
        slopes: ``(n,)``, the norms of the Jacobian's columns when last measured.
        noise: the norm of one run's error there.
        floor: the part of that which was measured, beyond round-off.
        jumps: ``(n,)``, the parameters whose differences would show jumps, not slopes.
        bend: ``(n,)``, the length over which each slope was first seen to change, which is
            infinite along a straight parameter such as an amplitude.
    """

    slopes: Array
    noise: float
    floor: float
    jumps: Mask
    bend: Array

    @classmethod
    def of(cls, probes: Probes) -> Forward:
        """From the first Jacobian."""
        jumps, straight = probes.jumps(), probes.sloped & (probes.bends == 0)
        slopes = probes.rises * ~jumps / probes.widths
        return cls(
            slopes,
            probes.noise,
            probes.noise * probes.rough,
            jumps,
            np.where(straight & ~jumps, math.inf, probes.scale()),
        )

    def unit(self, here: Iterate, scale: Array) -> Array:
        """The scale, cut down for a parameter whose slope has grown, as in Moré's scaling.

        It is at most twice the parameter's size, or the move that would cancel the values.
        A scale that has grown with its parameter also shrinks with it.
        """
        needed = 2 * np.maximum(np.abs(here.point), norm(here.values) / self.slopes)
        needed = np.minimum(needed, np.maximum(self.bend, np.abs(here.point) / 2))
        return np.where(needed > 0, np.minimum(scale, needed), scale)

    def widths(self, model: Model, point: Array, scale: Array) -> Array:
        """√(noise · scale / slope), which balances the noise against the bend."""
        balanced = np.sqrt(self.noise * scale / self.slopes)
        widths = np.fmax(np.fmin(balanced, 0.01 * scale), model.precision**0.75 * scale)
        # Where there was no slope, a wide member might take a jump for one.
        widths = np.where(self.slopes > 0, widths, np.sqrt(model.precision) * scale)
        return np.maximum(widths, model.finest(point))

    def stencil(self, model: Model, point: Array, scale: Array) -> Stencil:
        """The members around ``point``."""
        return Stencil.around(model, point, np.diag(self.widths(model, point, scale)), 1)

    def linearise(
        self, model: Model, here: Iterate, scale: Array, found: Differences | None = None
    ) -> tuple[Forward, Linearisation]:
        """Run the members, unless ``found`` holds their runs already."""
        if found is None:
            stencil = self.stencil(model, here.point, scale)
            found = stencil.read(here.values, model.run(stencil.points))
        if (failed := found.successes == 0).any():
            stencil = Stencil.around(model, here.point, -found.directions[failed], 1)
            found = found.updated(failed, stencil.read(here.values, model.run(stencil.points)))
        found = found.without(self.jumps)
        slopes = row_norms(found.first) / np.abs(found.directions.diagonal())
        noise = max(model.round_off(here, slopes), self.floor)
        linear = Linearisation.of(model, here, Slopes.of(found), noise)
        return replace(self, slopes=slopes, noise=noise), linear
