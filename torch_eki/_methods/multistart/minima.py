"""The minima that a search has found, and when two are one."""

from __future__ import annotations

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torch_eki._methods.protocol import State

# Points within this share of the box's width are at one place, however exact the data.
_NEAR = 0.01


@dataclass(frozen=True)
class Basin:
    """A minimum, and the starts that have reached it.

    Attributes:
        point: ``(n,)``, the lowest point found in it.
        loss: Φ there.
        reach: ``(n,)`` in float64, how far each parameter may be from ``point`` in the same
            minimum: two standard errors, and so infinite if the data do not determine it.
        count: the starts that ended here.
        independent: those of them that were drawn from the whole box.
    """

    point: Tensor
    loss: float
    reach: Tensor
    count: int = 1
    independent: int = 0

    @classmethod
    def of(cls, state: State, loss: float, widths: Tensor, independent: bool) -> Basin:
        """The place where a fit has ended."""
        factor, reach = state.uncertainty(), _NEAR * widths
        if factor is not None:
            reach = reach.maximum(2 * factor.norm(dim=0).nan_to_num(torch.inf, torch.inf))
        return cls(state.estimate(), loss, reach, 1, int(independent))

    def holds(self, point: Tensor, loss: float, tolerance: float) -> bool:
        """Whether a point is in this minimum. A mirror image of it is not."""
        if abs(loss - self.loss) > tolerance:
            return False
        return bool(((point - self.point).abs() <= self.reach).all())


def recorded(
    minima: tuple[Basin, ...], new: Basin, tolerance: float, leads: bool
) -> tuple[Basin, ...]:
    """The minima, best first, with ``new`` added to them or merged into those that it is.

    A minimum keeps its point, unless ``new`` is that of the fit that ``leads``.
    """
    same = [old for old in minima if old.holds(new.point, new.loss, tolerance)]
    merged = replace(
        same[0] if same and not leads else new,
        count=sum(basin.count for basin in (new, *same)),
        independent=sum(basin.independent for basin in (new, *same)),
    )
    others = [old for old in minima if all(old is not basin for basin in same)]
    return tuple(sorted([merged, *others], key=lambda basin: basin.loss))
