"""Where the members go: as near as round-off allows, or as far as noise demands."""

from __future__ import annotations

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torch_eki._methods.gauss_newton.linear import Linearisation
from torch_eki._methods.gauss_newton.model import Model
from torch_eki._methods.gauss_newton.shaped import Shaped
from torch_eki._methods.gauss_newton.stencil import Response, Stencil
from torch_eki._methods.protocol import State


@dataclass(frozen=True)
class Narrow(State):
    """One member on each axis, for a model that is exact up to round-off.

    Attributes:
        slopes: ``(n,)``, the norms of the Jacobian's columns when last measured.
        noise: the round-off there.
        reach: ``(n,)``, the scale when scouted, or infinity where no bend showed.
        scouted: the slopes then.
    """

    slopes: Tensor
    noise: float
    reach: Tensor
    scouted: Tensor

    @property
    def straight(self) -> Tensor:
        """``(n,)``: the parameters along which the model showed no bend."""
        return self.reach.isinf()

    def widths(self, model: Model, point: Tensor, scale: Tensor) -> Tensor:
        """Those that balance round-off against the bend over ``scale``."""
        balanced = (self.noise * scale / self.slopes).sqrt().nan_to_num(torch.inf)
        widths = balanced.clamp(model.precision**0.75 * scale, 0.01 * scale)
        return torch.maximum(widths, model.finest(point))

    def shrunk(self, scale: Tensor, point: Tensor, loss: float) -> Tensor:
        """The scale, with an amplitude's cut down once its term has changed in size."""
        needed = 2 * point.abs().maximum((2 * loss) ** 0.5 / self.slopes)
        changed = (self.slopes / self.scouted).log2().abs() > 1
        return needed.where(self.straight & changed & (needed > 0) & (needed < scale), scale)

    def stencil(self, model: Model, point: Tensor, scale: Tensor) -> Stencil:
        """The members around ``point``."""
        return Stencil.around(model, point, self.widths(model, point, scale).diag(), 1)

    def linearise(
        self,
        model: Model,
        point: Tensor,
        residuals: Tensor,
        scale: Tensor,
        response: Response | None = None,
    ) -> tuple[Narrow, Linearisation]:
        """Run the members, unless ``response`` holds their runs already."""
        if response is None:
            stencil = self.stencil(model, point, scale)
            response = stencil.read(residuals, *model.run(stencil.points))
        blind = response.successes == 0
        if blind.any():
            stencil = Stencil.around(model, point, -response.directions[blind], 1)
            other_side = stencil.read(residuals, *model.run(stencil.points))
            response = response.updated(blind, other_side)
        slopes = response.first.norm(dim=1) / response.directions.diagonal().abs()
        noise = model.round_off(point, residuals, slopes)
        linear = Linearisation.exact(response, residuals, noise)
        return replace(self, slopes=slopes, noise=noise), linear

    def widened(
        self, model: Model, point: Tensor, scale: Tensor, linear: Linearisation
    ) -> Shaped:
        """The spread to go on with where this one resolves too little."""
        wide = (self.widths(model, point, scale) / scale) ** (2 / 3) * scale
        directions = torch.maximum(wide, 8 * model.finest(point)).diag()
        first = directions @ linear.matrix.T
        signal = max(float(first.norm()) / len(point) ** 0.5, 1e-300)
        return Shaped(directions, self.noise, signal)
