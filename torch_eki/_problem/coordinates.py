"""Between the natural coordinates that users see and the working ones of the methods."""

from dataclasses import dataclass
from typing import Any

from torch import Tensor

from torch_eki._problem.arrays import require_finite
from torch_eki._problem.bounds import Bounds, make_bounds
from torch_eki._problem.packing import Packing
from torch_eki._problem.prior import Prior, make_prior


@dataclass(frozen=True)
class Coordinates:
    """The two differ only under a transformed prior.

    Attributes:
        prior: the prior, or None.
        natural_bounds: the user's box, or None.
        bounds: that box in working coordinates.
    """

    prior: Prior | None
    natural_bounds: Bounds | None
    bounds: Bounds | None

    @property
    def transformed(self) -> bool:
        """Whether the two differ."""
        return self.prior is not None and bool(self.prior.transforms)

    def to_natural_(self, points: Tensor) -> Tensor:
        """Points for the user, inside the bounds. May overwrite ``points``."""
        if self.prior is not None:
            points = self.prior.to_natural(points)
        return self.clipped(points)

    def clipped(self, points: Tensor) -> Tensor:
        """Natural points, moved inside the bounds in place."""
        return points if self.natural_bounds is None else self.natural_bounds.clip_(points)

    def to_working(self, points: Tensor, name: str) -> Tensor:
        """Check and convert ``(m, n)`` points from the user. May return them as they are."""
        require_finite(points[0] if len(points) == 1 else points, name)
        if self.natural_bounds is not None:
            self.natural_bounds.require_inside(points, name)
        if self.prior is None or not self.transformed:
            return points
        working = self.prior.to_gaussian(points)
        # Some inverse transforms clamp, so a finite result proves nothing by itself.
        error = (self.prior.to_natural(working) - points).abs()
        outside = (~working.isfinite() | (error > 1e-2 * points.abs() + 1e-6)).nonzero()
        if len(outside):
            row, i = outside[0].tolist()
            raise ValueError(
                f"{name} must lie inside the support of the prior, but parameter {i} is "
                f"{float(points[row, i]):g}. Give values as the model sees them."
            )
        return working if self.bounds is None else self.bounds.clip_(working)


def make_coordinates(prior: Any, bounds: Any, packing: Packing) -> Coordinates:
    """Check the user's ``prior`` and ``bounds`` against the parameters."""
    like = packing.read()
    checked = None if prior is None else make_prior(prior, like)
    box = None if bounds is None else make_bounds(bounds, like, packing.coarsest)
    working = box if box is None or checked is None else checked.gaussian_bounds(box)
    return Coordinates(checked, box, working)
