"""A Gaussian over the parameters, from which fresh members are drawn at each iteration."""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from torch_eki._math.random import normal
from torch_eki._methods.protocol import Task
from torch_eki._problem.problem import Problem


@dataclass(frozen=True)
class Gaussian:
    """N(mean, FᵀF), in float64.

    Attributes:
        mean: ``(n,)``, inside the bounds.
        factor: F, ``(r, n)``. Its column is zero for a parameter that is held.
    """

    mean: Tensor
    factor: Tensor

    @classmethod
    def like_prior(cls, mean: Tensor, std: Tensor, problem: Problem) -> Self:
        """With these deviations, and the prior's correlations if there is one."""
        prior, shape = problem.penalty.prior, torch.eye(len(mean)).to(std)
        if prior is not None:
            shape = prior.colour(shape) / prior.std
        return cls(mean.double(), shape * std)

    @property
    def std(self) -> Tensor:
        """``(n,)``."""
        deviations: Tensor = self.factor.norm(dim=0)
        return deviations

    def mirrored(self, pairs: int, generator: torch.Generator) -> Tensor:
        """``(2 pairs, n)`` deviations from the mean, in mirrored (antithetic) pairs.

        Mirroring keeps the model's curvature out of the slopes. With enough pairs, the
        draws have exactly the covariance FᵀF.
        """
        draws = normal((pairs, len(self.factor)), self.factor, generator)
        if pairs >= len(self.factor):
            draws = torch.linalg.qr(draws).Q * pairs**0.5
        half = draws @ self.factor
        return torch.cat([half, -half])


def stride(move: Tensor, task: Task) -> Tensor:
    """The part of a move of the mean that the learning rates allow."""
    move = move * min(task.lr, 1.0)
    return move if task.rates is None else move * task.rates.to(move)


def inside(points: Tensor, like: Tensor, problem: Problem) -> Tensor:
    """What the model would see: new points inside the bounds, in the dtype of ``like``."""
    return problem.clip_(points.to(like, copy=True))
