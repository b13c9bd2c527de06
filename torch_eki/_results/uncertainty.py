"""A Gaussian in working coordinates, seen in natural ones."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torch_eki._math.random import normal
from torch_eki._problem.coordinates import Coordinates
from torch_eki._problem.gaussian import Gaussian
from torch_eki._problem.modes import ReducedPrior

# Terms of the Hermite series. For a log-normal, 24 give 1e-9 at a deviation of 2.
_TERMS = 24


@dataclass(frozen=True)
class Uncertainty:
    """A Gaussian about ``centre``, all in float64.

    Attributes:
        centre: ``(n,)``.
        factor: an ``(r, n)`` F for which the covariance is FᵀF, infinite in the columns
            of undetermined parameters. Or else the prior, less a term of low rank.
        coordinates: the way to natural ones.
        bayesian: true for a posterior, whose moments are those of the transformed
            Gaussian. Standard errors are carried over by the transform's slope.
    """

    centre: Tensor
    factor: Tensor | ReducedPrior
    coordinates: Coordinates
    bayesian: bool

    def mean(self) -> Tensor:
        """``(n,)``: a posterior's mean, or else the estimate."""
        if self.bayesian and self.coordinates.transformed:
            return self.coordinates.clipped(self._hermite()[0])
        return self.coordinates.to_natural_(self.centre.clone())

    def std(self) -> Tensor:
        """``(n,)``."""
        return torch.where(self._known(), _column_norms(self._terms()), math.inf)

    def working_std(self) -> Tensor:
        """``(n,)``: as ``std``, in working coordinates."""
        return torch.where(self._known(), self._deviation, math.inf)

    def covariance(self) -> Tensor:
        """``(n, n)``, by Mehler's formula: term k adds the correlation to the power k."""
        unit = self._finite_factor() / self._deviation.clamp(min=1e-300)
        correlation = unit.T @ unit
        total = torch.zeros_like(correlation)
        for power, term in enumerate(self._terms(), start=1):
            total += torch.outer(term, term) * correlation**power
        known = self._known()
        return torch.where(known & known[:, None], total, math.inf)

    def sample(self, count: int, generator: torch.Generator) -> Tensor:
        """``(count, n)``, clipped to the bounds."""
        if not self._known().all():
            name = self.coordinates.form.entry(int((~self._known()).nonzero()[0]))
            raise ValueError(
                f"The data do not determine parameter {name}, "
                "so there is nothing to sample from. Give it a prior."
            )
        if isinstance(self.factor, Tensor):
            offsets = normal((count, len(self.factor)), self.factor, generator) @ self.factor
        else:
            draws = normal((count, len(self.centre)), self.centre, generator)
            offsets = self.factor.colour(self._prior(), draws)
        return self.coordinates.to_natural_(offsets.add_(self.centre))

    def _prior(self) -> Gaussian:
        assert self.coordinates.prior is not None
        return self.coordinates.prior.gaussian

    def _known(self) -> Tensor:
        if isinstance(self.factor, Tensor):
            return self.factor.isfinite().all(0)
        return torch.ones_like(self.centre, dtype=torch.bool)

    def _finite_factor(self) -> Tensor:
        if isinstance(self.factor, Tensor):
            return torch.where(self._known(), self.factor, 0.0)
        root = self.factor.colour(self._prior(), torch.ones_like(self.centre).diag())
        return root * self._free()

    @cached_property
    def _deviation(self) -> Tensor:
        if isinstance(self.factor, Tensor):
            return _column_norms(self._finite_factor())
        return self.factor.deviation(self._prior()) * self._free()

    def _free(self) -> Tensor | bool:
        bounds = self.coordinates.bounds
        return True if bounds is None else bounds.low < bounds.high

    def _terms(self) -> Tensor:
        """``(terms, n)``: each parameter as a series in its own standard normal."""
        if not self.coordinates.transformed:
            return self._deviation[None]
        if self.bayesian:
            return self._hermite()[1:]
        return (self._deviation * self.coordinates.slope(self.centre))[None]

    def _hermite(self) -> Tensor:
        nodes, weights = np.polynomial.hermite_e.hermegauss(2 * _TERMS)
        norms = np.sqrt([float(math.factorial(k)) for k in range(_TERMS + 1)])
        basis = np.polynomial.hermite_e.hermevander(nodes, _TERMS) / norms
        projection = self.centre.new_tensor(basis.T * weights / weights.sum())
        points = self.centre + self.centre.new_tensor(nodes)[:, None] * self._deviation
        return projection @ self.coordinates.to_natural_(points)


def _column_norms(rows: Tensor) -> Tensor:
    """``(n,)``, also of columns whose squares float64 cannot hold."""
    norms = rows.norm(dim=0)
    extreme = (norms < 1e-140) | (norms > 1e140)
    if len(rows) and extreme.any():
        columns = rows[:, extreme]
        sizes = columns.abs().amax(0).clamp(1e-300, 1e300)
        norms[extreme] = sizes * (columns / sizes).norm(dim=0)
    return norms
