"""How rough Φ is: whether a parabola through wide runs predicts a run beside the centre.

Along a line, a smooth Φ has about the slope at the centre that its values at ±1 suggest. On
a plateau it has none, at a kink another one, and among jumps or noise a far steeper one.
"""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from torch_eki._math.random import normal
from torch_eki._methods.evolution import Evolution
from torch_eki._methods.losses import losses_at
from torch_eki._methods.protocol import Task
from torch_eki._methods.subspace.metric import Metric
from torch_eki._problem.problem import Start

LINES = 4
_NEAR = 1 / 32  # Where the run beside the centre lies.


@dataclass(frozen=True)
class Roughness:
    """What 1 + 3·``LINES`` runs have shown.

    Attributes:
        value: the miss in slope over the whole change, at most 1. It is 0 for a quadratic,
            up to 0.1 for a ReLU network, about 0.5 at kinks and on plateaus, and 1 for noise.
        lower: whether any run is clearly lower than the centre's.
    """

    value: float
    lower: bool


@dataclass(frozen=True)
class Probe:
    """Measures the roughness along random lines, in the parameters' units.

    Attributes:
        largest: the range of the entries that belong to the largest tensor.
    """

    metric: Metric
    largest: tuple[int, int]

    @classmethod
    def of(cls, start: Start, state: Evolution) -> Probe:
        """In the units of ``state``."""
        sizes = start.sizes or (len(start.centre),)
        first = sum(sizes[: sizes.index(max(sizes))])
        return cls(state.distribution.metric, (first, first + max(sizes)))

    def at(
        self, task: Task, centre: Tensor, lengths: tuple[float, ...], single: bool = False
    ) -> Roughness:
        """With ``single``, half of the lines change the largest tensor alone.

        The others would hide that it has no effect, as when its weights all round to zero.
        """
        offsets = self._lines(task, centre, lengths)
        first, end = self.largest
        moving = offsets[0] if task.rates is None else offsets[0] * task.rates
        if single and moving[first:end].any():
            offsets[::2, :first] = offsets[::2, end:] = 0
        return roughness(task, centre, offsets)

    def within(
        self, task: Task, centre: Tensor, lengths: tuple[float, ...], entries: tuple[int, int]
    ) -> Roughness:
        """Along lines that change only a range of ``entries``."""
        offsets = self._lines(task, centre, lengths)
        offsets[:, : entries[0]] = offsets[:, entries[1] :] = 0
        return roughness(task, centre, offsets)

    def _lines(self, task: Task, centre: Tensor, lengths: tuple[float, ...]) -> Tensor:
        rows = normal((LINES, len(centre)), centre, task.generator)
        return self.metric.colour_(rows * rows.new_tensor(lengths)[:, None], task.problem)


def roughness(task: Task, centre: Tensor, offsets: Tensor) -> Roughness:
    """One round, along the ``(LINES, n)`` offsets. It leaves out what is held still."""
    if task.rates is not None:
        offsets = offsets * (task.rates > 0)
    offsets, opposite = _within_bounds(task, centre, offsets)
    rows = torch.cat([0 * offsets[:1], offsets, opposite * offsets, _NEAR * offsets]) + centre
    found = losses_at(task, task.problem.clip_(rows), need=1)
    rises = (found.values[1:] - found.first).view(3, -1)
    far, other, near = rises[:, rises.isfinite().all(0)]
    if not len(far):
        return Roughness(1.0, False)
    bend = (far - other / opposite) / (1 - opposite)
    round_off = 4 * found.precision * abs(found.first)
    miss = ((near - _NEAR * (far - bend) - _NEAR**2 * bend).abs() - round_off).clamp_min(0)
    change = far.abs() + (other / opposite).abs()
    flat = float((change <= round_off).double().mean())
    value = flat if flat == 1 else flat + float(miss.sum() / change.sum()) / _NEAR
    lower = bool((rises < -found.worth(found.first, task.problem)).any())
    return Roughness(min(value, 1.0), lower)


def _within_bounds(task: Task, centre: Tensor, offsets: Tensor) -> tuple[Tensor, float]:
    """Offsets that stay inside, and the multiple of them at which the second run can lie."""
    bounds = task.problem.bounds
    if bounds is None or not bounds.violated(centre + torch.cat([offsets, -offsets])).any():
        return offsets, -1.0
    below, above = centre - bounds.low, bounds.high - centre
    cramped = offsets.abs() > below.minimum(above)
    inwards = torch.where(above >= below, offsets.abs(), -offsets.abs())
    return torch.where(cramped, inwards.clamp(-below, above), offsets), 0.5
