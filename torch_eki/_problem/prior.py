"""A ``torch.distributions`` prior, as a Gaussian and a change of coordinates."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor, distributions

from torch_eki._problem.arrays import require_finite
from torch_eki._problem.blocks import BlockGaussian, BlockTransform
from torch_eki._problem.bounds import Bounds
from torch_eki._problem.devices import moved
from torch_eki._problem.form import Form
from torch_eki._problem.gaussian import (
    DenseGaussian,
    DiagonalGaussian,
    Gaussian,
    LowRankGaussian,
)
from torch_eki._problem.laplacian import LaplacianPrior
from torch_eki._problem.marginals import quantiles
from torch_eki._problem.matern import MaternPrior

_GAUSSIANS = (
    distributions.Normal,
    distributions.MultivariateNormal,
    distributions.LowRankMultivariateNormal,
    LaplacianPrior,
    MaternPrior,
)


@dataclass(frozen=True)
class Prior:
    """Natural parameters are a monotone function, entry by entry, of Gaussian ones.

    A parameter that has no prior has an infinite deviation.
    """

    gaussian: Gaussian
    transforms: tuple[distributions.Transform, ...] = ()
    shape: tuple[int, ...] = (-1,)

    @cached_property
    def complete(self) -> bool:
        """Whether every parameter has a prior."""
        return bool(self.covered().all())

    def covered(self) -> Tensor:
        """``(n,)``: the parameters that have one."""
        return self.gaussian.std.isfinite()

    def scales(self) -> Tensor:
        """``(n,)``: the Gaussian's deviations, and 1 where there is none."""
        return self.gaussian.std.nan_to_num(posinf=1.0)

    def to_natural(self, points: Tensor) -> Tensor:
        """From ``(..., n)`` Gaussian coordinates. Without transforms, ``points`` itself."""
        return self._apply(list(self.transforms), points)

    def to_gaussian(self, points: Tensor) -> Tensor:
        """From natural coordinates. Not finite outside the prior's support."""
        return self._apply([t.inv for t in reversed(self.transforms)], points)

    def gaussian_bounds(self, bounds: Bounds, form: Form) -> Bounds:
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
                f"The bounds of parameter {form.entry(int(apart[0]))} lie outside the support "
                "of the prior. Give bounds in natural coordinates, as the model sees them."
            )
        return Bounds(torch.minimum(low, high), torch.maximum(low, high))

    def _apply(self, transforms: list[distributions.Transform], points: Tensor) -> Tensor:
        if not transforms:
            return points
        values = points.reshape(*points.shape[:-1], *self.shape)
        for transform in transforms:
            values = transform(values)
        return values.detach().reshape(points.shape).to(points)


def shape_of(distribution: Any) -> tuple[int, ...]:
    """That of one draw. Anything but a distribution has none."""
    if not isinstance(distribution, distributions.Distribution):
        return ()
    return (*distribution.batch_shape, *distribution.event_shape)


def describe(distribution: Any) -> tuple[int, Tensor]:
    """The number of parameters that a prior covers, and a tensor of its dtype and device."""
    base, _ = _unwrap(distribution)
    if isinstance(base, _GAUSSIANS):
        return math.prod(shape_of(distribution)), base.mean
    while not (tensors := [v for v in vars(base).values() if isinstance(v, Tensor)]):
        inner = (v for v in vars(base).values() if isinstance(v, distributions.Distribution))
        if (base := next(inner, None)) is None:
            return math.prod(shape_of(distribution)), torch.empty(0)
    return math.prod(shape_of(distribution)), tensors[0]


def require_cover(distribution: Any, n: int, name: str) -> None:
    """Refuse a prior that is neither for n numbers, nor for one so that it can be repeated."""
    shape, (base, _) = shape_of(distribution), _unwrap(distribution, name)
    if math.prod(shape) != n and (math.prod(shape) != 1 or base.event_shape):
        raise ValueError(
            f"{name} must cover the {n} parameters that are not frozen, but has shape "
            f"{shape}. Give it {n} entries, or scalar arguments to hold for all of them."
        )


def require_layout(distribution: Any, shape: tuple[int, ...], name: str) -> None:
    """Refuse a prior whose grid differs from the parameter's, as a transposed one does.

    Both are flattened by rows, so the prior would hold for the wrong cells.
    """
    base, _ = _unwrap(distribution, name)
    grid = base.shape if isinstance(base, MaternPrior) else shape_of(distribution)
    stated, wanted = ([size for size in each if size != 1] for each in (grid, shape))
    if len(stated) > 1 and len(wanted) > 1 and stated != wanted:
        raise ValueError(
            f"{name} is for a grid of shape {grid}, but the parameter has shape {shape}. "
            "Give both the same shape, with the axes in the same order."
        )


def make_prior(distribution: Any, like: Tensor, name: str = "prior") -> Prior:
    """Check a prior for the ``(n,)`` vector ``like``. One for a single number is repeated.

    Any but a Gaussian is taken as a function of standard normals, through its CDF.
    """
    shape, n = shape_of(distribution), len(like)
    require_cover(distribution, n, name)
    base, transforms = _unwrap(distribution)
    if not isinstance(base, _GAUSSIANS):
        base, transforms = distributions.Normal(0.0, 1.0), (quantiles(base, name), *transforms)
    gaussian = _gaussian(base, n, like.device)
    _require_proper(gaussian)
    shape = shape if math.prod(shape) == n and shape else (-1,)
    return Prior(gaussian, moved(transforms, like.device), shape)


def joined(blocks: list[Prior | int], device: torch.device) -> Prior | None:
    """Independent priors side by side. A number stands for so many parameters without one."""
    if not any(isinstance(block, Prior) for block in blocks):
        return None
    priors = [block if isinstance(block, Prior) else _flat(block, device) for block in blocks]
    if len(priors) == 1:
        return priors[0]
    sizes = tuple(len(prior.gaussian.mean) for prior in priors)
    gaussian: Gaussian = BlockGaussian(tuple(prior.gaussian for prior in priors), sizes)
    if all(isinstance(prior.gaussian, DiagonalGaussian) for prior in priors):
        gaussian = DiagonalGaussian(gaussian.mean, gaussian.std)
    if not any(prior.transforms for prior in priors):
        return Prior(gaussian)
    maps = BlockTransform(
        [p.to_natural for p in priors], [p.to_gaussian for p in priors], sizes
    )
    return Prior(gaussian, (maps,))


def _flat(n: int, device: torch.device) -> Prior:
    zeros = torch.zeros(n, dtype=torch.float64, device=device)
    return Prior(DiagonalGaussian(zeros, zeros + math.inf))


def _require_proper(gaussian: Gaussian) -> None:
    require_finite(gaussian.mean, "The prior's mean")
    require_finite(gaussian.std, "The prior's deviation")
    if not (gaussian.std > 0).all():
        raise ValueError(
            "The prior's deviations must be positive, but that of parameter "
            f"{int(gaussian.std.argmin())} is not. To fix a parameter, use equal bounds."
        )


def _unwrap(
    distribution: Any, name: str = "prior"
) -> tuple[Any, tuple[distributions.Transform, ...]]:
    """The innermost distribution that matters, and the transforms from there."""
    if not isinstance(distribution, distributions.Distribution):
        raise TypeError(
            f"{name} must be a torch.distributions object, such as Normal(0.0, 1.0); got "
            f"{type(distribution).__name__}. For a range, use bounds."
        )
    if isinstance(distribution, distributions.Independent):
        return _unwrap(distribution.base_dist)
    if not isinstance(distribution, distributions.TransformedDistribution):
        return distribution, ()
    base, inner = _unwrap(distribution.base_dist)
    transforms = distribution.transforms
    faulty = [t for t in transforms if not t.bijective or t.domain.event_dim]
    # HalfNormal, Weibull and the like know their own density and support.
    named = type(distribution) is not distributions.TransformedDistribution
    if named and not distribution.event_shape and (faulty or not isinstance(base, _GAUSSIANS)):
        return distribution, ()
    if faulty:
        raise TypeError(
            "A prior's transforms must be invertible and act on each entry alone, as "
            f"ExpTransform and SigmoidTransform do; got {faulty[0]}. Apply it inside the "
            "model instead."
        )
    return base, (*inner, *transforms)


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
    if isinstance(base, LaplacianPrior | MaternPrior):
        return base.gaussian(device)
    mean = own(base.loc).flatten()
    if isinstance(base, distributions.MultivariateNormal):
        return DenseGaussian(mean, own(base.scale_tril).reshape(n, n))
    factor, diagonal = own(base.cov_factor).reshape(n, -1), own(base.cov_diag).flatten()
    return LowRankGaussian.of(mean, factor, diagonal)
