"""How far the members stand from the centre.

Too far, and the model's curvature spoils the slopes; too near, and noise, round-off or
thresholds do. Two more runs along one direction show which of these is the greater.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torch_eki._evaluation.runs import Runs
from torch_eki._methods.protocol import State

NEAR = 1 / 256
FRACTIONS = (NEAR, 0.5)  # Where the two runs lie along the direction.
# Roughness over curvature is about 0.6 for pure noise, and 2 NEAR at the kinks of ReLU.
_ROUGH = 0.05
_BLIND = 0.3  # With this much roughness to the signal, a member shows next to nothing.
_FURTHEST = 1e4  # Times the usual limit: a model that is flat out to here is just flat.
_NEAREST = 1e-14


@dataclass(frozen=True)
class SketchWidth(State):
    """In the frame's units.

    Attributes:
        value: the offset of each entry that a member changes.
        limit: the most that roughness may ask for, unless nothing at all is seen there.
        noise: how much the loss differs between runs at almost the same point.
    """

    value: float
    limit: float
    noise: float = 0.0

    @property
    def exhausted(self) -> bool:
        """Whether it can grow no further."""
        return self.value >= _FURTHEST * self.limit

    def scaled(self, factor: float) -> SketchWidth:
        value = min(
            max(self.value * factor, _NEAREST * self.limit), _FURTHEST * self.limit
        )
        return replace(self, value=value)

    def checked(
        self, base: Tensor, end: Tensor, runs: Runs, misfit: float
    ) -> SketchWidth:
        """After ``runs``, which begin with the ``FRACTIONS`` of the way from base to end."""
        if not runs.ok[:2].all():
            return self
        rises = torch.cat([runs.values[:2], end[None]]) - base
        # The parabola through the two far points, and what it leaves at the near one.
        mix = rises.new_tensor(
            [
                [0, 0, 1],
                [0, -2, 1],
                [1, -4 * NEAR * (1 - NEAR), NEAR * (1 - 2 * NEAR)],
            ]
        )
        signal, bend, rough = (mix @ rises).norm(dim=1).tolist()
        near, _, far = rises.count_nonzero(1).tolist()
        jitter = abs(runs.misfit(0) - misfit) if rough > 4 * NEAR * signal else 0.0
        width = replace(self, noise=self.noise + (min(jitter, 1e300) - self.noise) / 4)
        if rough > _BLIND * signal and 2 * near >= far:
            return width.scaled(2)
        if 2 * near < far or rough >= _ROUGH * bend:
            return width.scaled(min(2, max(0.7, self.limit / self.value)))
        return width.scaled(0.25 if bend > signal / 20 else 0.6)
