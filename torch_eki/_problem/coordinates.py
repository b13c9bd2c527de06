"""Between the natural coordinates that users see and the working ones of the methods."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torch_eki._problem.arrays import require_finite
from torch_eki._problem.bounds import Bounds
from torch_eki._problem.form import Form
from torch_eki._problem.logarithms import Logarithms, read_log_scale, signs_at
from torch_eki._problem.packing import Packing
from torch_eki._problem.prior import Prior
from torch_eki._problem.ranges import read_ranges

_UNNAMED = Form()


@dataclass(frozen=True)
class Coordinates:
    """The two differ under a transformed prior, and under ``log_scale``.

    Attributes:
        prior: the prior, or None.
        natural_bounds: the user's box, or None.
        bounds: that box in working coordinates.
        logarithms: for parameters that have no prior, or None.
        form: the parameters' names.
    """

    prior: Prior | None
    natural_bounds: Bounds | None
    bounds: Bounds | None
    logarithms: Logarithms | None = None
    form: Form = _UNNAMED

    @property
    def transformed(self) -> bool:
        """Whether the two differ."""
        return self.logarithms is not None or bool(self.prior and self.prior.transforms)

    def to_natural_(self, points: Tensor) -> Tensor:
        """Points for the user, inside the bounds. May overwrite ``points``."""
        natural = self._unbounded(points)
        if self.logarithms and self.bounds and self.natural_bounds:
            # exp(log(b)) need not be b, but a parameter on its bound should say so.
            box, rising = self.natural_bounds, self.logarithms.signs != 0
            natural = torch.where(rising & (points <= self.bounds.low), box.low, natural)
            natural = torch.where(rising & (points >= self.bounds.high), box.high, natural)
        return self.clipped(natural)

    def clipped(self, points: Tensor) -> Tensor:
        """Natural points, moved inside the bounds in place."""
        return points if self.natural_bounds is None else self.natural_bounds.clip_(points)

    def slope(self, point: Tensor) -> Tensor:
        """``(n,)``: the derivative of each natural coordinate at a float64 working point."""
        slope = torch.ones_like(point)
        if self.prior is not None and self.prior.transforms:
            step, natural = 1e-5 * self.prior.scales(), self.prior.to_natural
            slope = (natural(point + step) - natural(point - step)) / (2 * step)
        if self.logarithms is None:
            return slope
        return slope.where(self.logarithms.signs == 0, self.logarithms.to_natural(point).abs())

    def to_working(self, points: Tensor, name: str) -> Tensor:
        """Check and convert ``(m, n)`` points from the user. May return them as they are."""
        self._require_finite(points, name)
        if self.natural_bounds is not None:
            self.natural_bounds.require_inside(points, name, self.form)
        if not self.transformed:
            return points
        working = points if self.prior is None else self.prior.to_gaussian(points)
        if self.logarithms is not None:
            working = self.logarithms.to_working(working)
        # Some inverse transforms clamp, so a finite result proves nothing by itself.
        error = (self._unbounded(working) - points).abs()
        outside = ~working.isfinite() | (error > 1e-2 * points.abs() + 1e-6)
        for row, i in outside.nonzero()[:1].tolist():
            logs = self.logarithms is not None and self.logarithms.signs[i] != 0
            rule = (
                "keep one sign under log_scale"
                if logs
                else "lie inside the support of the prior"
            )
            raise ValueError(
                f"{name} must {rule}, but parameter {self.form.entry(i)} is "
                f"{float(points[row, i]):g}. Give values as the model sees them."
            )
        return working if self.bounds is None else self.bounds.clip_(working)

    def _unbounded(self, points: Tensor) -> Tensor:
        if self.prior is not None:
            points = self.prior.to_natural(points)
        return points if self.logarithms is None else self.logarithms.to_natural(points)

    def _require_finite(self, points: Tensor, name: str) -> None:
        for row, i in (~points.isfinite()).nonzero()[:1].tolist() if self.form.names else ():
            raise ValueError(
                f"{name} must be finite, but parameter {self.form.entry(i)} is "
                f"{float(points[row, i])}."
            )
        require_finite(points[0] if len(points) == 1 else points, name)


def make_coordinates(
    prior: Any, bounds: Any, log_scale: Any, packing: Packing, form: Form, sampling: bool
) -> Coordinates:
    """Check the keywords against the parameters. ``sampling`` is as in ``read_ranges``."""
    point = packing.read()
    checked, box = read_ranges(prior, bounds, point, form, sampling)
    box = None if box is None else box.rounded(packing.coarsest, point)
    logarithms = None
    if log_scale is not None:
        mask = read_log_scale(log_scale, len(point), form).to(point.device)
        signs = signs_at(point, mask if box is None else mask & (box.low < box.high), form)
        if checked is not None:
            # A prior has coordinates of its own, in which its part of Φ is quadratic.
            box = _keeping_signs(box, signs * checked.covered())
            signs = signs * ~checked.covered()
        logarithms = Logarithms(signs) if signs.any() else None
    working = box
    if working is not None and checked is not None:
        working = checked.gaussian_bounds(working, form)
    if working is not None and logarithms is not None:
        working = Bounds(*map(logarithms.to_working, (working.low, working.high)))
    return Coordinates(checked, box, working, logarithms, form)


def _keeping_signs(box: Bounds | None, signs: Tensor) -> Bounds | None:
    if not signs.any():
        return box
    box, tiny = box or Bounds.unlimited(signs), torch.finfo(signs.dtype).tiny
    return Bounds(
        box.low.where(signs <= 0, box.low.clamp(min=tiny)),
        box.high.where(signs >= 0, box.high.clamp(max=-tiny)),
    )
