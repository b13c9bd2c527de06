"""The paper's forward model: steady flow through a one-dimensional porous medium."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_eki._problem.arrays import as_traced, count
from torch_eki._tridiagonal import solve_tridiagonal


class Darcy1D(torch.nn.Module):
    """The pressure p in −(eᵘ p′)′ = 1 on [0, 1], with p(0) = p(1) = 0.

    It maps the log permeability u, ``(..., cells)`` and constant on each cell, to p at
    s = i/(sensors + 1), ``(..., sensors)``. The values are exact to round-off, for
    sensors between nodes too and at any contrast in u; derivatives lose a digit for
    each factor of ten in eᵘ's contrast. A member for which eᵘ overflows gives NaN and
    leaves the rest of its batch alone.

    Args:
        cells: the number of equal cells, which is the number of parameters.
        sensors: the number of equally spaced points at which p is read.

    Examples:
        >>> Darcy1D(cells=8, sensors=3)(torch.zeros(8))  # s(1 − s)/2
        tensor([0.0938, 0.1250, 0.0938])
    """

    def __init__(self, cells: int = 256, sensors: int = 31) -> None:
        super().__init__()
        self.cells = count(cells, "cells", 1)
        self.sensors = count(sensors, "sensors", 1)

    def forward(self, u: Tensor) -> Tensor:
        u = as_traced(u, "u")
        if u.shape[-1:] != (self.cells,):
            raise ValueError(
                f"u must have shape (..., {self.cells}), one value for each cell; got "
                f"{tuple(u.shape)}. Set cells= to use another grid."
            )
        permeability = u.to(torch.promote_types(u.dtype, torch.float32)).exp()
        return self._read(self._pressure(permeability), permeability).to(u.dtype)

    def extra_repr(self) -> str:
        return f"cells={self.cells}, sensors={self.sensors}"

    def _pressure(self, permeability: Tensor) -> Tensor:
        """p at the ``cells + 1`` nodes, from the balance of the fluxes at each."""
        # The two ends keep their own equations, p = 0. Every other row then sums to
        # exactly zero, which is what lets the solver keep all digits.
        padded = pad(permeability, (1, 1))
        diagonal = padded[..., :-1] + padded[..., 1:]
        lower = pad(-permeability[..., :-1], (0, 1))
        upper = pad(-permeability[..., 1:], (1, 0))
        source = pad(permeability.new_full((self.cells - 1,), self.cells**-2), (1, 1))
        return solve_tridiagonal(lower, diagonal, upper, source, check_errors=False)

    def _read(self, pressure: Tensor, permeability: Tensor) -> Tensor:
        gaps = self.sensors + 1
        if self.cells % gaps == 0:
            stride = self.cells // gaps
            return pressure[..., stride:-1:stride].contiguous()
        place = torch.arange(1, gaps, device=pressure.device) * self.cells
        cell, t = place // gaps, (place % gaps).to(pressure) / gaps
        # Inside a cell, p is the parabola with p″ = −e⁻ᵘ through its two nodes.
        bulge = t * (1 - t) / (2 * self.cells**2) / permeability[..., cell]
        return (1 - t) * pressure[..., cell] + t * pressure[..., cell + 1] + bulge
