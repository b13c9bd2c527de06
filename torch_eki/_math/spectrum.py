"""All that an ensemble's runs say about Φ, in the space of its J members.

With S the rows of the residuals r less their mean, that is M = SSᵀ/J and b = S r̄/J.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_eki._math.gram import column_blocks, gram, round_off, shortened

# Forming M leaves errors of about 1e-16 λmax in every eigenvalue. They are harmless if
# no eigenvalue, or no 1/h, is below this share of λmax.
_HARMLESS = 1e-7


@dataclass(frozen=True)
class Spectrum:
    """M = P diag(λ) Pᵀ and b, in float64.

    Attributes:
        vectors: P, ``(J, k)`` with k at most J.
        values: λ, ``(k,)``, largest first.
        gradient: Pᵀb, ``(k,)``.
    """

    vectors: Tensor
    values: Tensor
    gradient: Tensor

    @property
    def largest(self) -> float:
        """λmax, the fastest rate of the flow."""
        return float(self.values[0])


def from_matrix(curvature: Tensor, gradient: Tensor) -> Spectrum:
    """From M and b."""
    values, vectors = torch.linalg.eigh(curvature)
    vectors = vectors.flip(1)
    return Spectrum(vectors, values.flip(0).clamp(min=0), gradient @ vectors)


def from_residuals(parts: Sequence[Tensor], reach: float) -> Spectrum:
    """From ``(J, Kᵢ)`` residuals side by side, for use in steps up to h = ``reach``."""
    size = len(parts[0])
    if sum(part.shape[1] for part in parts) >= size:
        products = gram(_centred(parts)) / size
        spectrum = from_matrix(products[:-1, :-1], products[:-1, -1])
        floor = _HARMLESS * spectrum.largest
        # The last eigenvalue is always zero, because the rows of S sum to zero.
        if spectrum.values[-2] >= floor or reach * floor <= 1:
            return spectrum
    rows = shortened(_centred(parts)) / size**0.5
    vectors, singular, right = torch.linalg.svd(rows[:-1], full_matrices=False)
    singular = singular * (singular > round_off(rows) * singular[0])
    return Spectrum(vectors, singular.square(), singular * (right @ rows[-1]))


def _centred(parts: Sequence[Tensor]) -> Iterator[Tensor]:
    """Blocks of S, with r̄ as a last row."""
    for part in parts:
        for block in column_blocks(part):
            stacked = block.new_empty(len(block) + 1, block.shape[1])
            # From the first member, so that equal rows give exactly zero.
            torch.sub(block, block[0], out=stacked[:-1])
            offset = stacked[:-1].mean(0)
            stacked[:-1] -= offset
            torch.add(block[0], offset, out=stacked[-1])
            yield stacked
