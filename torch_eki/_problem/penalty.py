"""The part of Φ that needs no model run: the prior and the weight decay."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torch_eki._problem.gaussian import Gaussian

_ROWS = 4  # Rows that are handled at a time, so that temporaries stay small.


@dataclass(frozen=True)
class Penalty:
    """(κ/2)‖u − m₀‖²_C₀ + ½ Σ decayᵢ uᵢ², as half the square of p residuals.

    p is 0, n or 2n. Points and directions are ``(m, n)``, and keep their dtype.

    Attributes:
        prior: N(m₀, C₀), or None.
        weight: κ.
        decay: ``(n,)`` weight decay, or None where it is zero throughout.
        partial: takes the place of ``prior`` if only some parameters have one. The others
            have an infinite deviation, and residuals of zero.
    """

    prior: Gaussian | None = None
    weight: float = 1.0
    decay: Tensor | None = None
    partial: Gaussian | None = None

    @property
    def _gaussian(self) -> Gaussian | None:
        return self.partial if self.prior is None else self.prior

    @property
    def active(self) -> bool:
        """Whether there is any penalty."""
        return (self._gaussian is not None and self.weight > 0) or self.decay is not None

    def residuals(self, points: Tensor) -> Tensor:
        """``(m, p)``."""
        offsets = points if self._gaussian is None else points - self._gaussian.mean.to(points)
        return self._stack(offsets, points)

    def slopes(self, directions: Tensor) -> Tensor:
        """``(m, p)``: how the residuals, which are affine, change along each direction."""
        return self._stack(directions, directions)

    def value(self, point: Tensor) -> float:
        """The penalty at one ``(n,)`` point."""
        if not self.active:
            return 0.0
        return 0.5 * float(self.residuals(point[None].double()).square().sum())

    def gradient(self, point: Tensor) -> Tensor:
        """``(n,)``: the gradient at one point."""
        offset = point if self._gaussian is None else point - self._gaussian.mean.to(point)
        return self._pull(offset[None], point[None])[0]

    def curvature(self, directions: Tensor) -> Tensor:
        """``(m, m)`` in float64: the Gram matrix of the slopes, without holding them."""
        blocks = [self._pull(rows, rows) @ directions.T for rows in directions.split(_ROWS)]
        gram = torch.cat(blocks).double()
        return (gram + gram.T) / 2

    def _stack(self, offsets: Tensor, points: Tensor) -> Tensor:
        blocks = [points[:, :0]]
        if self._gaussian is not None and self.weight > 0:
            blocks.append(self.weight**0.5 * self._gaussian.whiten(offsets))
        if self.decay is not None:
            blocks.append(points * self.decay.sqrt().to(points))
        return blocks[1] if len(blocks) == 2 else torch.cat(blocks, 1)

    def _pull(self, offsets: Tensor, points: Tensor) -> Tensor:
        if self._gaussian is None:
            pull = torch.zeros_like(points)
        else:
            pull = self.weight * self._gaussian.solve(offsets)
        return pull if self.decay is None else pull.addcmul_(points, self.decay.to(points))
