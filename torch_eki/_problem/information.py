"""Fisher information of common likelihoods, as the Hessian of a stand-in for −log p(y).

Its steps are those of Fisher scoring. Unlike the Hessian of −log p(y) itself, it does not
depend on whether the model or the likelihood applies a link such as exp, nor on chance in y.
"""

from typing import Any

from torch import Tensor, distributions

_COUNTS = (
    distributions.Poisson,
    distributions.Bernoulli,
    distributions.Binomial,
    distributions.Geometric,
)
# Added to the variance of a count. Without it, a mean near 0 would magnify round-off.
_LEAST_VARIANCE = 1e-12
# The mean of min(1, b/|r|) under Laplace errors: 1 − 1/e + E₁(1).
_LAPLACE_SHARE = 0.8515


def stand_in(distribution: Any, y: Tensor) -> Tensor:
    """A term for each datum. For a distribution not known here, it is −log p(y) itself.

    In an exponential family the mean has the information 1/variance, and is orthogonal to
    any dispersion, which keeps its observed information.
    """
    kind = type(distribution)
    if kind in _COUNTS:
        return _bowl(distribution.mean, distribution.variance + _LEAST_VARIANCE)
    if kind is distributions.NegativeBinomial:
        mean, phi = distribution.mean, distribution.total_count
        held = kind(phi, logits=(mean.detach() / phi).log(), validate_args=False)
        return _bowl(mean, distribution.variance + _LEAST_VARIANCE) - held.log_prob(y)
    if kind is distributions.Exponential:
        return _bowl(distribution.mean, distribution.variance)
    if kind is distributions.Gamma:
        mean, shape = distribution.mean, distribution.concentration
        held = kind(shape, shape / mean.detach(), validate_args=False)
        return _bowl(mean, distribution.variance) - held.log_prob(y)
    if kind is distributions.Normal:
        variance = distribution.variance
        return _bowl(distribution.loc, variance) + _bowl(distribution.scale, variance / 2)
    if kind is distributions.Laplace:
        # Far from the data these are the weights of reweighted least squares, for long steps.
        loc, scale = distribution.loc, distribution.scale
        variance = _LAPLACE_SHARE * scale * scale.maximum((y - loc).abs())
        return _bowl(loc, variance) + _bowl(scale, scale.square())
    return -distribution.log_prob(y)


def _bowl(parameter: Tensor, variance: Tensor) -> Tensor:
    """Zero, with no slope, and with the curvature 1/variance in ``parameter``."""
    return (parameter - parameter.detach()).square() / (2 * variance.detach())
