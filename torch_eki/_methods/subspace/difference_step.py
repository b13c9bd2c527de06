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
from torch_eki._methods.subspace.model import Stencil

_FIRST = 0.05
_WIDEST = 0.5  # Networks of hard thresholds trained best about here.
_FURTHEST = 1e4  # Times the limit: a model that is flat out to here is just flat.
_NEAREST = 1e-14  # Times the limit: nearer, even float64 sees nothing.

_VARIETY = 8  # The widest offset over the narrowest, among thresholds.
_RECALL = 5  # Checks, since a model may have thresholds in only some directions.
_REST = 4  # Steps between checks, once the value has turned round or met its limit.

_NEAR = 1 / 256  # The two runs lie at this part of the direction, and half way.
# From the rises at those points and the end: the last rise, the second difference, and
# what the parabola through the far points leaves unexplained at the near one.
_CONTRASTS = ((0, 0, 1), (0, -2, 1), (1, -4 * _NEAR * (1 - _NEAR), _NEAR * (1 - 2 * _NEAR)))
# The third over the second is about 0.6 for pure noise, and 2/256 at the kinks of ReLU.
_ROUGH = 0.05
_HARMLESS = 1e-4  # The third over the first. ReLU is linear to round-off between kinks.
_BLIND = 0.3  # The third over the first, at which a member shows next to nothing.


@dataclass(frozen=True)
class DifferenceStep(State):
    """The spread, in the metric's units.

    Attributes:
        value: the offset of each entry that a member changes.
        limit: the most that roughness may ask for, unless nothing at all is seen there.
        noise: how much the loss differs between runs at almost the same point.
        rising: which way the last check sent the value.
        rest: steps until the next check.
        jagged: positive if one of the last checks found thresholds or rounding.
    """

    value: float
    limit: float
    noise: float = 0.0
    rising: bool | None = None
    rest: int = 0
    jagged: int = 0

    @classmethod
    def first(cls, given: bool) -> DifferenceStep:
        """A metric that the user has given is the first spread itself."""
        return cls(1.0, 1.0) if given else cls(_FIRST, _WIDEST)

    @property
    def exhausted(self) -> bool:
        """Whether it can grow no further."""
        return self.value >= _FURTHEST * self.limit

    def scaled(self, factor: float) -> DifferenceStep:
        """Wider or narrower, within reason."""
        least, most = _NEAREST * self.limit, _FURTHEST * self.limit
        return replace(self, value=min(max(self.value * factor, least), most))

    def drawn(self, generator: torch.Generator) -> float:
        """The offset for one step. No single one suits all thresholds, so it then varies."""
        if not self.jagged:
            return self.value
        return self.value * _VARIETY ** (float(torch.rand((), generator=generator)) - 0.5)

    def checkpoints(self, stencil: Stencil) -> Tensor:
        """``(2, n)`` or ``(0, n)``: the points whose runs ``after`` needs."""
        if self.rest:
            return stencil.directions.rows[:0]
        row = stencil.directions.rows[stencil.sample]
        return torch.addr(stencil.iterate.centre, row.new_tensor([_NEAR, 0.5]), row)

    def after(self, stencil: Stencil, runs: Runs) -> DifferenceStep:
        """The next width. ``runs`` begin with those of the checkpoints."""
        if stencil.flat:
            # At a loss of zero there is nothing to look for.
            return self.scaled(1 if not stencil.loss else 8 if self.value < self.limit else 2)
        if 2 * len(stencil.slopes) < len(stencil.runs.ok) - 1:  # Most members failed.
            return self.scaled(0.25)
        if self.rest or not runs.ok[:2].all():
            return replace(self, rest=max(self.rest - 1, 0))
        width = self._checked(stencil, runs)
        rising = width.value > self.value
        found = width.value == self.value or self.rising is (not rising)
        return replace(width, rising=rising, rest=_REST * found)

    def _checked(self, stencil: Stencil, runs: Runs) -> DifferenceStep:
        rises = torch.cat(
            [runs.values[:2] - stencil.base, stencil.slopes[stencil.sample, None]]
        )
        signal, bend, rough = (rises.new_tensor(_CONTRASTS) @ rises).norm(dim=1).tolist()
        stepped = _stepped(rises)
        noise = abs(runs.misfit(0) - stencil.misfit) if rough > 4 * _NEAR * signal else 0.0
        noise = self.noise if noise == torch.inf else (3 * self.noise + noise) / 4
        jagged = _RECALL if stepped else max(self.jagged - 1, 0)
        width = replace(self, noise=noise, jagged=jagged)
        if rough > _BLIND * signal and not stepped:
            return width.scaled(2)
        if stepped or rough >= max(_ROUGH * bend, _HARMLESS * signal):
            return width.scaled(min(2, max(0.7, self.limit / self.value)))
        if jagged or rough >= _ROUGH * bend:
            return width
        return width.scaled(0.25 if bend > signal / 20 else 0.6)


def _stepped(rises: Tensor) -> bool:
    """Whether the values move by jumps, from ``(3, K)`` rises: near, half way, at the end."""
    near, _, far = rises.count_nonzero(1).tolist()
    if 2 * near < far:  # Most of what moves in the end has not yet moved at all.
        return True
    # Jumps on top of a slope: a smooth rise that starts so slowly is still low half way.
    near, half, far = rises.norm(dim=1).tolist()
    return rises.shape[1] > 1 and near < 0.5 * _NEAR * far and half > 0.4 * far
