"""Forward differences along a prior's modes, and the first round that sets their width.

A width is the most that a probe moves any parameter, in its own prior deviations. A short
mode moves each one little, so it is probed by many of its own deviations.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch

from torch_eki._math.subproblem import Array, Mask, norm
from torch_eki._methods.gauss_newton.model import Iterate, Model, Round, to_array
from torch_eki._parts.noise import moves_in_steps, noise_level
from torch_eki._problem.modes import Modes

# The first round goes along a mix of so many leading modes.
_MIXED = 8
# A model that looks straight at the start is taken to bend by this share of its slope.
_LEAST_BEND = 0.05
# Round-off never calls for probes this wide, even in float32, so noise has done so.
_NOISY_WIDTH = 0.03


@dataclass(frozen=True)
class Frame:
    """The model in the coordinates z of the prior's modes, for one advance."""

    model: Model
    modes: Modes

    @cached_property
    def std(self) -> Array:
        """``(n,)``: each parameter's prior deviation."""
        return to_array(self.modes.std)

    def offsets(self, z: Array) -> Array:
        """As in ``Modes``."""
        return to_array(self.modes.offsets(torch.from_numpy(z).to(self.modes.std)))

    def stacked_offsets(self, *parts: Array) -> Array:
        """The ``offsets`` of the rows of all parts, with no second array of that size."""
        blocks = [b for z in parts if len(z) for b in self.modes.blocks(torch.from_numpy(z))]
        stacked, row = np.empty((sum(map(len, blocks)), len(self.std))), 0
        for block in blocks:
            stacked[row : row + len(block)] = self.offsets(block.numpy())
            row += len(block)
        return stacked

    def coefficients(self, offsets: Array) -> Array:
        """As in ``Modes``."""
        return to_array(self.modes.coefficients(torch.from_numpy(offsets).to(self.modes.std)))

    def position(self, point: Array) -> Array:
        """The z of a point."""
        return self.coefficients(point - to_array(self.modes.prior.mean))

    def signs(self, *shape: int) -> Array:
        """Random ±1."""
        return np.where(self.model.uniform(*shape) < 0.5, -1.0, 1.0)


@dataclass(frozen=True)
class Probing:
    """How to take differences of this model.

    Attributes:
        width: that of a probe, which balances noise against curvature.
        noise: the norm of one run's error.
    """

    width: float
    noise: float

    @property
    def noisy(self) -> bool:
        """Whether the noise is more than round-off."""
        return self.width > _NOISY_WIDTH

    def base(self, frame: Frame, point: Array) -> Array:
        """The nearest point from which no probe leaves the box."""
        model = frame.model
        margin = self._width(frame) * frame.std * (model.low < model.high)
        return model.snap(point.clip(model.low + margin, model.high - margin))

    def slopes(self, frame: Frame, base: Iterate, offsets: Array) -> tuple[Array, Array, Mask]:
        """One run along each of ``(d, n)`` offsets, which are overwritten.

        Returns:
            The ``(d, K)`` slopes, the multiples of the offsets that were run, and which runs
            succeeded. The others have a slope of zero.
        """
        model = frame.model
        # All probes share the base's error. Random sides keep it from adding up.
        steps = frame.signs(len(offsets)) * self._width(frame)
        steps /= np.array([np.abs(offset / frame.std).max() for offset in offsets])
        for row, step in zip(offsets, steps, strict=True):  # In place, since rows are long.
            row[:] = model.snap(base.point + step * row)
        runs = model.run(offsets)
        ok = runs.losses < math.inf
        return (runs.values - base.values) * (ok / steps)[:, None], np.abs(steps), ok

    def _width(self, frame: Frame) -> float:
        room = (frame.model.high - frame.model.low) / frame.std
        return min(self.width, float(room[room > 0].min(initial=math.inf)) / 8)


def first_round(frame: Frame, centre: Array) -> tuple[Iterate, Probing]:
    """Run ``centre``, and two evenly spaced points beyond it at each of three widths.

    Their second differences show the noise at the least width, and the curvature at the
    most. The best width is a small multiple of √(noise/curvature) (Moré and Wild, ACM TOMS
    38, 2012). On noisy Darcy flow, 3 did better than 2 or 5.
    """
    model = frame.model
    rounding = model.grain * max(1.0, float(np.abs(centre / frame.std).max()))
    widths = (min(rounding**0.4, 0.01), 0.02, 0.5)
    direction = frame.offsets(frame.signs(_MIXED))
    direction /= np.abs(direction / frame.std).max()
    ends = [_inside(model, centre, 2 * width * direction) for width in widths]
    points = [centre, *(centre + share * end for end in ends for share in (0.5, 1.0))]
    runs = model.run(model.snap(np.array(points)), need=1)
    here = (runs if runs.losses[0] < math.inf else model.run(centre[None], need=1)).iterate(0)
    return here, _calibrated(here, runs[1:], widths, model.precision)


def _inside(model: Model, centre: Array, offset: Array) -> Array:
    """``offset``, turned round in the entries that have more room on the other side."""
    ahead, behind = (
        side.clip(model.low - centre, model.high - centre) for side in (offset, -offset)
    )
    return np.where(np.abs(behind) > np.abs(ahead), behind, ahead)


def _calibrated(
    here: Iterate, runs: Round, widths: tuple[float, ...], precision: float
) -> Probing:
    changes = (runs.values - here.values).reshape(len(widths), 2, -1)
    sound = (runs.losses < math.inf).reshape(-1, 2)
    rungs = [(w, changes[i, 0], changes[i, 1]) for i, w in enumerate(widths) if sound[i].all()]
    if not rungs:
        return Probing(widths[0], 0.0)
    widest, half, whole = rungs[-1]
    slope = whole / (2 * widest)
    # Rounded outputs hide their noise from a probe that is too narrow to change them.
    narrowest, near, far = next(
        (r for r in rungs if not moves_in_steps(r[2], slope)), rungs[-1]
    )
    # A second difference has three times the variance of a first.
    noise = noise_level(far[None], 2 * near[None]) / math.sqrt(3)
    noise = max(noise, precision * norm(here.values))
    curvature = max(norm(whole - 2 * half) / widest**2, _LEAST_BEND * norm(slope))
    width = 3 * math.sqrt(noise / curvature) if curvature else widest
    return Probing(min(max(width, narrowest), 2 * widest), noise)
