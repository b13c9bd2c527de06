"""The difference step: how far the members stand from the centre.

Too far, and the model's curvature spoils the slopes; too near, and noise, round-off or
thresholds do. Two more runs along one direction show which of these is the greater.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import torch

from torch_eki._math.subproblem import norm
from torch_eki._methods.subspace.stencil import Stencil
from torch_eki._parts.noise import blended, moves_in_steps, noise_level

# In the metric's units. Networks of hard thresholds train best at about the second.
FIRST, WIDEST = 0.05, 0.5
# Times the limit: nearer, even float64 sees nothing, and a model flat so far out is flat.
_NEAREST, _FURTHEST = 1e-14, 1e4
_REST = 4  # Steps between checks once the value has settled, so that they cost under 1%.
_NEAR = 1 / 256  # The two runs lie at this part of the direction, and half way.
# Noise over the second difference is 0.4 for pure noise, and 0.006 at the kinks of ReLU.
_ROUGH = 0.035
# The widest offset over the narrowest, among thresholds. On fixed data one width gives the
# same slopes at every step, and the fit stalls.
_VARIETY = 8
_RECALL = 5  # Checks, since a network's last layer is smooth even behind thresholds.
_BLIND = 0.2  # Noise over the difference, at which a member shows next to nothing.


@dataclass(frozen=True)
class DifferenceStep:
    """The step, and what the checks have shown.

    Attributes:
        value: the offset of each entry that a member changes, in the metric's units.
        limit: the most that roughness may ask for, unless nothing at all is seen there.
        noise, loss_noise: the RMS error of one run's values, once measured, and of its Φ.
        stepped: positive if one of the last checks found thresholds or rounding.
        factor: by which the last check changed the value.
        rest: steps until the next check.
    """

    value: float
    limit: float
    noise: float | None = None
    loss_noise: float = 0.0
    stepped: int = 0
    factor: float = 1.0
    rest: int = 0

    @property
    def exhausted(self) -> bool:
        """Whether it can grow no further."""
        return self.value >= _FURTHEST * self.limit

    def scaled(self, factor: float) -> DifferenceStep:
        """Wider or narrower, within reason."""
        least, most = _NEAREST * self.limit, _FURTHEST * self.limit
        return replace(self, value=min(max(self.value * factor, least), most))

    def drawn(self, generator: torch.Generator) -> float:
        """The offset for one step, which varies at random among thresholds."""
        if not self.stepped:
            return self.value
        return self.value * _VARIETY ** (float(torch.rand((), generator=generator)) - 0.5)

    def after(self, stencil: Stencil) -> DifferenceStep:
        """That for the next step. It may run a check."""
        if stencil.flat:  # At a loss of zero there is nothing to look for.
            return self.scaled(4 if stencil.loss else 1)
        if 2 * len(stencil.slopes) < len(stencil.runs.ok):  # Most members failed.
            return self.scaled(1 / 4)
        return replace(self, rest=self.rest - 1) if self.rest else self._checked(stencil)

    def _checked(self, stencil: Stencil) -> DifferenceStep:
        task, slopes = stencil.iterate.task, stencil.slopes
        chances = torch.rand(len(slopes), generator=task.generator)
        index = int((chances * slopes.any(1).cpu()).argmax())
        row = stencil.directions.rows[index]
        runs = task.run(torch.addr(stencil.iterate.centre, row.new_tensor([_NEAR, 0.5]), row))
        if not runs.ok.all():
            return self
        near, half = (runs.values - stencil.base).cpu().numpy()
        far = slopes[index].cpu().numpy()
        bend = far - 2 * half
        noise = noise_level(near[None], (_NEAR * (far - 2 * (1 - _NEAR) * bend))[None])
        stepped = _RECALL if moves_in_steps(near, far) else max(self.stepped - 1, 0)
        factor = 0.5
        if noise > _BLIND * norm(far) and not stepped:
            factor = 2.0
        elif stepped or noise >= _ROUGH * norm(bend):
            factor = min(2.0, max(0.5, self.limit / self.value))
        change = abs(runs.misfit(0) - stencil.misfit) if noise > 3 * _NEAR * norm(far) else 0.0
        loss_noise = blended(self.loss_noise, change if change < torch.inf else 0.0, 1)
        rest = _REST * (factor == 1 or (factor - 1) * (self.factor - 1) < 0)
        value, level = self.scaled(factor).value, noise / len(far) ** 0.5
        return DifferenceStep(value, self.limit, level, loss_noise, stepped, factor, rest)
