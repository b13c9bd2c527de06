"""Gaussians as operators on rows, in the structure that each one has."""

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import torch
from torch import Tensor

_LARGEST_DENSE = 4096


class Eigenbasis(Protocol):
    """C₀ = Σ λᵢ zᵢ zᵢᵀ, in any order. Rows are ``(..., n)``.

    The zᵢ are orthonormal, at least once each parameter is divided by a scale of its own.
    """

    @property
    def eigenvalues(self) -> Tensor:
        """``(n,)``: λ, in float64."""

    def analyse(self, rows: Tensor) -> Tensor:
        """The coefficients of each row on the zᵢ."""

    def synthesise(self, coefficients: Tensor) -> Tensor:
        """The rows that have these coefficients."""


class Gaussian(Protocol):
    """N(m₀, C₀) with C₀ = LLᵀ. Rows are ``(m, n)``; results are new and of their dtype."""

    @property
    def mean(self) -> Tensor:
        """``(n,)``: m₀, in float64."""

    @property
    def std(self) -> Tensor:
        """``(n,)``: the marginal deviations, in float64."""

    def whiten(self, rows: Tensor) -> Tensor:
        """L⁻¹ applied to each row."""

    def colour(self, rows: Tensor) -> Tensor:
        """L applied to each row: standard normal rows get the covariance C₀."""

    def solve(self, rows: Tensor) -> Tensor:
        """C₀⁻¹ applied to each row."""

    def eigenbasis(self) -> Eigenbasis:
        """The eigenvectors and eigenvalues of C₀."""


@dataclass(frozen=True)
class DiagonalGaussian:
    """Independent entries."""

    mean: Tensor
    std: Tensor

    def whiten(self, rows: Tensor) -> Tensor:
        return rows / self.std.to(rows)

    def colour(self, rows: Tensor) -> Tensor:
        return rows * self.std.to(rows)

    def solve(self, rows: Tensor) -> Tensor:
        return self.whiten(rows).div_(self.std.to(rows))

    def eigenbasis(self) -> Eigenbasis:
        return self

    @property
    def eigenvalues(self) -> Tensor:
        return self.std.square()

    def analyse(self, rows: Tensor) -> Tensor:
        return rows

    def synthesise(self, coefficients: Tensor) -> Tensor:
        return coefficients


@dataclass(frozen=True)
class DenseEigenbasis:
    """Eigenvectors held as the columns of a matrix."""

    eigenvalues: Tensor
    vectors: Tensor

    @classmethod
    def of(cls, root: Tensor) -> "DenseEigenbasis":
        """From any L with C₀ = LLᵀ."""
        vectors, singular, _ = torch.linalg.svd(root, full_matrices=False)
        return cls(singular.square(), vectors)

    def analyse(self, rows: Tensor) -> Tensor:
        return rows @ self.vectors.to(rows)

    def synthesise(self, coefficients: Tensor) -> Tensor:
        return coefficients @ self.vectors.T.to(coefficients)


@dataclass(frozen=True)
class ReflectedEigenbasis:
    """A few orthonormal vectors and all their complement, as Householder reflections.

    The vectors are then multiplied by ``scale``, entry by entry.
    """

    eigenvalues: Tensor
    scale: Tensor
    reflectors: Tensor
    factors: Tensor

    def analyse(self, rows: Tensor) -> Tensor:
        return self._reflected(rows / self.scale, transpose=False)

    def synthesise(self, coefficients: Tensor) -> Tensor:
        return self._reflected(coefficients, transpose=True) * self.scale

    def _reflected(self, rows: Tensor, transpose: bool) -> Tensor:
        flat = rows.reshape(-1, len(self.scale))
        turned = torch.ormqr(self.reflectors, self.factors, flat, False, transpose)
        return turned.reshape(rows.shape)


@dataclass(frozen=True)
class DenseGaussian:
    """A full covariance, by its lower Cholesky factor."""

    mean: Tensor
    root: Tensor

    @property
    def std(self) -> Tensor:
        return self.root.norm(dim=1)

    def whiten(self, rows: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(
            self.root.T, rows.to(self.root), upper=True, left=False
        ).to(rows)

    def colour(self, rows: Tensor) -> Tensor:
        return (rows.to(self.root) @ self.root.T).to(rows)

    def solve(self, rows: Tensor) -> Tensor:
        return torch.cholesky_solve(rows.T.to(self.root), self.root).T.to(rows)

    def eigenbasis(self) -> Eigenbasis:
        return self._eigenbasis

    @cached_property
    def _eigenbasis(self) -> Eigenbasis:
        return DenseEigenbasis.of(self.root)


@dataclass(frozen=True)
class LowRankGaussian:
    """C₀ = D + FFᵀ, through L = D^½ (I + Q diag(stretch − 1) Qᵀ).

    Q and s are the thin SVD of D^−½ F, and stretch = √(1 + s²).
    """

    mean: Tensor
    scale: Tensor
    directions: Tensor
    stretch: Tensor

    @classmethod
    def of(cls, mean: Tensor, factor: Tensor, diagonal: Tensor) -> "LowRankGaussian":
        """From m₀, the ``(n, k)`` factor F and the diagonal of D."""
        scale = diagonal.sqrt()
        directions, s, _ = torch.linalg.svd(factor / scale[:, None], full_matrices=False)
        return cls(mean, scale, directions, (1 + s.square()).sqrt())

    @property
    def std(self) -> Tensor:
        excess = self.directions.square() @ (self.stretch.square() - 1)
        return self.scale * (1 + excess).sqrt()

    def whiten(self, rows: Tensor) -> Tensor:
        return self._stretched(rows / self.scale, -1).to(rows)

    def colour(self, rows: Tensor) -> Tensor:
        return (self._stretched(rows.to(self.scale), 1) * self.scale).to(rows)

    def solve(self, rows: Tensor) -> Tensor:
        return (self._stretched(rows / self.scale, -2) / self.scale).to(rows)

    def eigenbasis(self) -> Eigenbasis:
        return self._eigenbasis

    @cached_property
    def _eigenbasis(self) -> Eigenbasis:
        n = len(self.mean)
        if n > _LARGEST_DENSE:
            raise ValueError(
                "The eigenbasis of a LowRankMultivariateNormal takes a dense matrix, which "
                f"is built for up to {_LARGEST_DENSE} parameters; got {n}. Use a Normal or "
                "a LaplacianPrior, whose eigenvectors are known."
            )
        return DenseEigenbasis.of(self.colour(torch.eye(n).to(self.scale)).T)

    @cached_property
    def scaled_eigenbasis(self) -> Eigenbasis:
        """That of D^−½ C₀ D^−½, which needs no dense matrix."""
        eigenvalues = torch.ones_like(self.scale)
        eigenvalues[: len(self.stretch)] = self.stretch.square()
        return ReflectedEigenbasis(eigenvalues, self.scale, *torch.geqrf(self.directions))

    def _stretched(self, rows: Tensor, power: int) -> Tensor:
        along = rows @ self.directions
        return rows + (along * (self.stretch**power - 1)) @ self.directions.T
