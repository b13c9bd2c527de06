"""What the priors for fields share: a torch distribution that works by fast transforms."""

import copy
import math
from collections.abc import Callable, Sequence
from typing import Any, Self

import torch
from torch import Tensor
from torch.distributions import Distribution, constraints

from torch_eki._problem.gaussian import Gaussian

# A transform needs several float64 copies of its input, so it takes this many entries
# at a time (1 MB, which stays in cache) or one row.
_BLOCK_ENTRIES = 2**17


class FieldPrior(Distribution):
    """A Gaussian over ``n`` values, whose covariance is an operator and not a matrix."""

    has_rsample = True

    def __init__(self, dtype: torch.dtype | None) -> None:
        self.dtype = torch.get_default_dtype() if dtype is None else dtype
        if not (isinstance(self.dtype, torch.dtype) and self.dtype.is_floating_point):
            raise TypeError(
                f"dtype must be a floating-point torch.dtype or None, got {dtype!r}."
            )
        self._gaussian = self.gaussian(torch.device("cpu"))
        self.n = len(self._gaussian.mean)
        super().__init__(event_shape=torch.Size([self.n]))

    def gaussian(self, device: torch.device) -> Gaussian:
        """The operators, in float64 on ``device``."""
        raise NotImplementedError

    def _log_determinant(self) -> float:
        raise NotImplementedError

    @property
    def arg_constraints(self) -> dict[str, constraints.Constraint]:
        return {}

    @constraints.dependent_property(is_discrete=False, event_dim=1)
    def support(self) -> constraints.Constraint:
        return constraints.real_vector

    @property
    def mean(self) -> Tensor:
        return self._gaussian.mean.to(self.dtype, copy=True).expand(*self.batch_shape, -1)

    @property
    def mode(self) -> Tensor:
        return self.mean

    @property
    def variance(self) -> Tensor:
        return self._gaussian.std.square().to(self.dtype).expand(*self.batch_shape, -1)

    @property
    def covariance_matrix(self) -> Tensor:
        """The dense ``(n, n)`` covariance, built at each call."""
        root = self._gaussian.colour(torch.eye(self.n, dtype=torch.float64))
        return (root.T @ root).to(self.dtype).expand(*self.batch_shape, -1, -1)

    def rsample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        draws = torch.randn(*sample_shape, *self.batch_shape, self.n, dtype=self.dtype)
        return self._gaussian.colour(draws).add_(self.mean)

    def log_prob(self, value: Tensor) -> Tensor:
        if value.shape[-1:] != self.event_shape:
            raise ValueError(
                f"value must have shape (..., {self.n}), got {tuple(value.shape)}."
            )
        offsets = value.double() - self._gaussian.mean.to(value.device)
        squares = self._gaussian.whiten(offsets).square().sum(-1)
        density = (-squares / 2 - self._log_normaliser()).to(
            torch.promote_types(value.dtype, self.dtype)
        )
        return density.expand(torch.broadcast_shapes(density.shape, self.batch_shape))

    def entropy(self) -> Tensor:
        entropy = self._log_normaliser() + self.n / 2
        return torch.full(self.batch_shape, entropy, dtype=self.dtype)

    def expand(self, batch_shape: Sequence[int], _instance: Any = None) -> Self:
        expanded = copy.copy(self)
        Distribution.__init__(expanded, torch.Size(batch_shape), self.event_shape)
        return expanded

    def _log_normaliser(self) -> float:
        return (self._log_determinant() + self.n * math.log(2 * math.pi)) / 2


def in_blocks(transform: Callable[[Tensor], Tensor], rows: Tensor) -> Tensor:
    """Apply a map of float64 ``(m, n)`` rows to ``(..., n)`` rows of any dtype."""
    flat = rows.reshape(-1, rows.shape[-1])
    result = torch.empty_like(flat, memory_format=torch.contiguous_format)
    size = max(1, _BLOCK_ENTRIES // flat.shape[1])
    for start in range(0, len(flat), size):
        result[start : start + size] = transform(flat[start : start + size].double())
    return result.view(rows.shape)
