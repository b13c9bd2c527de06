"""Steady flow through a two-dimensional porous medium."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_eki._problem.arrays import as_tensor, as_traced, count

_SOURCES = ((0.5, 0.5), (0.25, 0.25), (0.75, 0.25), (0.25, 0.75), (0.75, 0.75))
# A batch is solved in parts whose factors have about this many entries (16 MB).
_BLOCK_ENTRIES = 2**21


class Darcy2D(torch.nn.Module):
    """The head h in −∇·(eᵘ∇h) = q on the unit square, with h = 0 around it.

    Each point source q, of strength 1, is run in turn, and h is read at all wells. The
    model maps the log permeability u, ``(..., rows × columns)`` and flattened by rows, to
    the heads, ``(..., sources × wells)`` with those of the first source first.

    It takes finite volumes with harmonic means between cells, and a block tridiagonal
    solve of O(rows × columns³) in float64. It is differentiable. A member for which eᵘ
    overflows gives NaN and leaves the rest of its batch alone.

    Args:
        cells: the number of cells along each side, or ``(rows, columns)``.
        sources: the (x, y) of each source, where x runs along a row. By default there is
            one at the centre of the square and one at the centre of each quarter.
        wells: the (x, y) of each well, or a number k for a regular grid of k×k.

    Attributes:
        shape: ``(rows, columns)``.
        sources: ``(sources, 2)``, their places.
        wells: ``(wells, 2)``, their places.

    Examples:
        >>> Darcy2D()(torch.zeros(7, 1600)).shape
        torch.Size([7, 320])
    """

    def __init__(
        self, cells: int | Sequence[int] = 40, sources: Any = _SOURCES, wells: Any = 8
    ) -> None:
        super().__init__()
        sizes = tuple(cells) if isinstance(cells, Sequence) else (cells, cells)
        if len(sizes) != 2:
            raise ValueError(f"cells must be one number or (rows, columns), got {cells!r}.")
        self.shape = (count(sizes[0], "cells", 1), count(sizes[1], "cells", 1))
        if not hasattr(wells, "__len__"):
            side = count(wells, "wells", 1)
            places = (torch.arange(side, dtype=torch.float64) + 0.5) / side
            wells = torch.cartesian_prod(places, places).flip(1)
        self.sources, self.wells = _places(sources, "sources"), _places(wells, "wells")

    def forward(self, u: Tensor) -> Tensor:
        u = as_traced(u, "u")
        rows, columns = self.shape
        if u.shape[-1:] != (rows * columns,):
            raise ValueError(
                f"u must have shape (..., {rows * columns}), the {rows}×{columns} cells "
                f"flattened by rows; got {tuple(u.shape)}. Set cells= to use another grid."
            )
        fields = u.double().reshape(-1, rows, columns)
        inflow = torch.einsum("sr,sc->rcs", *self._weights(self.sources.to(fields)))
        down, along = self._weights(self.wells.to(fields))
        heads = [
            torch.einsum("brcs,wr,wc->bsw", _heads(part, inflow), down, along)
            for part in fields.split(max(1, _BLOCK_ENTRIES // (rows * columns**2)))
        ]
        outputs = len(self.sources) * len(self.wells)
        return torch.cat(heads).reshape(*u.shape[:-1], outputs).to(u.dtype)

    def extra_repr(self) -> str:
        return f"cells={self.shape}, sources={len(self.sources)}, wells={len(self.wells)}"

    def _weights(self, places: Tensor) -> tuple[Tensor, Tensor]:
        return _linear(places[:, 1], self.shape[0]), _linear(places[:, 0], self.shape[1])


def _places(value: Any, name: str) -> Tensor:
    places = as_tensor(value, name).to("cpu", torch.float64, copy=True)
    if places.ndim != 2 or places.shape[1] != 2 or not len(places):
        raise ValueError(
            f"{name} must be a list of (x, y) pairs, got the shape {tuple(places.shape)}."
        )
    outside = ~((places > 0) & (places < 1)).all(1)
    if outside.any():
        raise ValueError(
            f"{name} must lie inside the unit square, got {places[outside][0].tolist()}."
        )
    return places


def _linear(places: Tensor, cells: int) -> Tensor:
    """``(places, cells)``: weights that interpolate between midpoints, and to 0 at the ends."""
    nodes = torch.arange(-1, cells + 1).to(places) + 0.5
    weights = (1 - (places[:, None] * cells - nodes).abs()).clamp(min=0)
    # A cell beyond the edge holds minus the head of its neighbour.
    weights[:, 1] -= weights[:, 0]
    weights[:, -2] -= weights[:, -1]
    return weights[:, 1:-1]


def _heads(u: Tensor, inflow: Tensor) -> Tensor:
    """``(batch, rows, columns, sources)``, from the balance of the fluxes in each cell."""
    rows, columns = u.shape[1:]
    resistance = (-u).exp()
    wide, tall = pad(resistance, (1, 1)), pad(resistance, (0, 0, 1, 1))
    along = 2 * columns / rows / (wide[..., :-1] + wide[..., 1:])
    down = 2 * rows / columns / (tall[:, :-1] + tall[:, 1:])
    diagonal = along[..., :-1] + along[..., 1:] + down[:, :-1] + down[:, 1:]
    heads = _solve_blocks(diagonal, along[..., 1:-1], down[:, 1:-1], inflow)
    sound = (resistance.isfinite() & (resistance > 0)).flatten(1).all(1)
    return heads.where(sound[:, None, None, None], torch.nan)


def _solve_blocks(diagonal: Tensor, along: Tensor, down: Tensor, inflow: Tensor) -> Tensor:
    """Block Gaussian elimination, with a row of cells as a block. NaN if it breaks down."""
    inverses: list[Tensor] = []
    partial: list[Tensor] = []
    for row, right in enumerate(inflow):
        block = diagonal[:, row].diag_embed()
        block = block - along[:, row].diag_embed(1) - along[:, row].diag_embed(-1)
        if row:
            link = down[:, row - 1, :, None]
            block = block - link * inverses[-1] * link.mT
            right = right + link * partial[-1]
        inverse, singular = torch.linalg.inv_ex(block)
        inverses.append(inverse)
        partial.append((inverse @ right).where(singular[:, None, None] == 0, torch.nan))
    heads = [partial[-1]]
    for row in reversed(range(len(inflow) - 1)):
        heads.append(partial[row] + inverses[row] @ (down[:, row, :, None] * heads[-1]))
    return torch.stack(heads[::-1], 1)
