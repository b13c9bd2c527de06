"""The paper's first ensemble along the prior's eigenvectors."""

import torch
from torch import Tensor
from torch.distributions import Distribution

from torch_eki._problem.arrays import count
from torch_eki._problem.prior import describe, make_prior


def basis_ensemble(prior: Distribution, size: int) -> Tensor:
    """``(size, n)`` members m₀ + √λⱼ zⱼ, from the largest eigenvalue of the prior down.

    They have the prior's dtype and device. For a transformed prior they are built in its
    Gaussian coordinates, and returned in natural ones.
    """
    n, like = describe(prior)
    if count(size, "size", 1) > n:
        raise ValueError(
            f"size must be at most {n}, the number of the prior's eigenvectors; got {size}. "
            "For more members, draw them: prior.sample((size,))."
        )
    checked = make_prior(prior, like.new_empty(n))
    basis = checked.gaussian.eigenbasis()
    values, order = basis.eigenvalues.sort(descending=True, stable=True)
    coefficients = values.new_zeros(int(size), n)
    rows = torch.arange(len(coefficients))
    coefficients[rows, order[rows]] = values[rows].sqrt()
    members = checked.gaussian.mean + basis.synthesise(coefficients)
    return checked.to_natural(members).to(like.dtype)
