"""A ``torch.distributions`` prior, as a Gaussian and a change of coordinates."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, distributions

from torch_eki._problem.arrays import require_finite
from torch_eki._problem.bounds import Bounds
from torch_eki._problem.gaussian import (
    DenseGaussian,
    DiagonalGaussian,
    Gaussian,
    LowRankGaussian,
)
from torch_eki._problem.laplacian import LaplacianPrior, SineGaussian


@dataclass(frozen=True)
class Prior:
    """Natural parameters are a monotone function, entry by entry, of Gaussian ones."""

    gaussian: Gaussian
    transforms: tuple[distributions.Transform, ...] = ()
    shape: tuple[int, ...] = (-1,)

    def to_natural(self, points: Tensor) -> Tensor:
        """From ``(..., n)`` Gaussian coordinates. Without transforms, ``points`` itself."""
        return self._apply(list(self.transforms), points)

    def to_gaussian(self, points: Tensor) -> Tensor:
        """From natural coordinates. Not finite outside the prior's support."""
        return self._apply([t.inv for t in reversed(self.transforms)], points)

    def gaussian_bounds(self, bounds: Bounds) -> Bounds:
        """The same box in Gaussian coordinates."""
        if not self.transforms:
            return bounds
        endless = torch.full_like(bounds.low, torch.inf)
        left, right = self.to_natural(-endless), self.to_natural(endless)
        least, most = torch.minimum(left, right), torch.maximum(left, right)
        rising = torch.where(left < right, endless, -endless)
        low = torch.where(bounds.low <= least, -rising, self.to_gaussian(bounds.low))
        high = torch.where(bounds.high >= most, rising, self.to_gaussian(bounds.high))
        apart = ((bounds.high <= least) | (bounds.low >= most)).nonzero()
        if len(apart):
            raise ValueError(
                f"The bounds of parameter {int(apart[0])} lie outside the support of the "
                "prior. Give bounds in natural coordinates, as the model sees them."
            )
        return Bounds(torch.minimum(low, high), torch.maximum(low, high))

    def _apply(self, transforms: list[distributions.Transform], points: Tensor) -> Tensor:
        if not transforms:
            return points
        values = points.reshape(*points.shape[:-1], *self.shape)
        for transform in transforms:
            values = transform(values)
        return values.detach().reshape(points.shape).to(points)


def describe(distribution: Any) -> tuple[int, Tensor]:
    """The number of parameters that a prior covers, and a tensor of its dtype and device."""
    base, _ = _unwrap(distribution)
    return math.prod(_shape(distribution)), base.mean


def make_prior(distribution: Any, like: Tensor) -> Prior:
    """Check a prior for the ``(n,)`` vector ``like``. One for a single number is repeated."""
    base, transforms = _unwrap(distribution)
    shape, n = _shape(distribution), len(like)
    size = math.prod(shape)
    if size != n and not (size == 1 and isinstance(base, distributions.Normal)):
        raise ValueError(
            f"prior must cover the {n} parameters that are not frozen, but has shape "
            f"{shape}. Give it {n} entries, or use a scalar Normal for all of them."
        )
    gaussian = _gaussian(base, n, like.device)
    require_finite(gaussian.mean, "The prior's mean")
    require_finite(gaussian.std, "The prior's deviation")
    if not (gaussian.std > 0).all():
        raise ValueError(
            "The prior's deviations must be positive, but that of parameter "
            f"{int(gaussian.std.argmin())} is not. To fix a parameter, use equal bounds."
        )
    return Prior(gaussian, transforms, shape if size == n and shape else (-1,))


def _shape(distribution: distributions.Distribution) -> tuple[int, ...]:
    return (*distribution.batch_shape, *distribution.event_shape)


def _unwrap(
    distribution: Any,
) -> tuple[distributions.Distribution, tuple[distributions.Transform, ...]]:
    if isinstance(distribution, distributions.Independent):
        return _unwrap(distribution.base_dist)
    if isinstance(distribution, distributions.TransformedDistribution):
        base, inner = _unwrap(distribution.base_dist)
        for transform in distribution.transforms:
            if not transform.bijective or transform.domain.event_dim:
                raise TypeError(
                    "A prior's transforms must be invertible and act on each entry alone, "
                    f"as ExpTransform and SigmoidTransform do; got {transform}. Apply it "
                    "inside the model instead."
                )
        return base, (*inner, *distribution.transforms)
    supported = (
        distributions.Normal,
        distributions.MultivariateNormal,
        distributions.LowRankMultivariateNormal,
        LaplacianPrior,
    )
    if not isinstance(distribution, supported):
        raise TypeError(
            f"prior must be one of {', '.join(kind.__name__ for kind in supported)}, or an "
            "Independent or transformed one of these such as LogNormal; got "
            f"{type(distribution).__name__}. For a uniform prior, use bounds."
        )
    return distribution, ()


def _gaussian(base: Any, n: int, device: torch.device) -> Gaussian:
    def own(values: Tensor) -> Tensor:
        return values.detach().to(device, torch.float64, copy=True)

    if isinstance(base, distributions.Normal):
        return DiagonalGaussian(
            own(base.loc).flatten().expand(n), own(base.scale).flatten().expand(n)
        )
    if math.prod(base.batch_shape) != 1:
        raise ValueError(
            f"prior must be one distribution, got a batch of shape {tuple(base.batch_shape)}"
            ". Join the blocks in one covariance."
        )
    if isinstance(base, LaplacianPrior):
        return SineGaussian.of(base, device)
    mean = own(base.loc).flatten()
    if isinstance(base, distributions.MultivariateNormal):
        return DenseGaussian(mean, own(base.scale_tril).reshape(n, n))
    factor, diagonal = own(base.cov_factor).reshape(n, -1), own(base.cov_diag).flatten()
    return LowRankGaussian.of(mean, factor, diagonal)
