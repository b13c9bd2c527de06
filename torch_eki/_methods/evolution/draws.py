"""The standard normal draws of one generation, and the scores that their ranks earn."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from torch_eki._math.random import normal


@dataclass(frozen=True)
class Draws:
    """Mirrored sampling (Brockhoff et al., 2010): some draws are others' negatives.

    Attributes:
        rows: ``(m, n)``. The last ``twins`` of them are the negatives of the first.
    """

    rows: Tensor
    twins: int

    @classmethod
    def of(
        cls, count: int, twins: int, like: Tensor, orthogonal: bool, generator: torch.Generator
    ) -> Draws:
        """``count`` rows with the length, dtype and device of the vector ``like``."""
        sample = _orthogonal if orthogonal else normal
        rows = sample((count - twins, len(like)), like, generator)
        return cls(torch.cat([rows, -rows[:twins]]), twins)

    def twin_product(self, scores: Tensor) -> float:
        """The mean product of twins' scores: positive where curvature outweighs the slope."""
        return float((scores[: self.twins] * scores[len(scores) - self.twins :]).mean())

    def chance_norm(self, scores: Tensor) -> float:
        """The deviation of an entry of ``scores @ rows``, if the scores were due to chance."""
        weights, mirrored = scores.clone().split([len(scores) - self.twins, self.twins])
        weights[: self.twins] -= mirrored
        return float(weights.norm())


def normal_scores(losses: Tensor) -> Tensor:
    """``(m,)`` with mean 0: the normal quantile of each rank, highest for the least loss.

    Equal losses share a rank. These are Arnold's optimal recombination weights (2006).
    """
    ordered = losses.sort().values
    ranks = torch.searchsorted(ordered, losses)
    ranks += torch.searchsorted(ordered, losses, right=True)
    scores = torch.special.ndtri(ranks.to(losses) / (2 * len(losses)))
    return scores.mean() - scores


def _orthogonal(shape: tuple[int, int], like: Tensor, generator: torch.Generator) -> Tensor:
    """Draws in orthogonal blocks of up to n rows (Wang, Emmerich and Bäck, 2014).

    The rows of a block are equally long, so that their ranks compare directions alone.
    """
    count, n = shape
    blocks = -(-count // n)
    draws = normal((blocks, n, min(count, n)), like, generator)
    basis, triangle = torch.linalg.qr(draws)
    signs = triangle.diagonal(dim1=1, dim2=2).sign()[:, None]
    lengths = n**0.5 if blocks == 1 else draws[:, :, :1].norm(dim=1, keepdim=True)
    return (basis * signs * lengths).mT.reshape(-1, n)[:count]
