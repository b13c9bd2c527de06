"""Adaptive regularisation: a prior whose precisions θ follow the ensemble."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torch_eki._math import precisions
from torch_eki._math.spectrum import Spectrum
from torch_eki._methods.span import Span, affine
from torch_eki._problem.problem import Problem

# The default M, over the largest first θ. θ grows like √t at most, so it is seldom met.
_DEFAULT_HEADROOM = 1e6
# A step of the method's own choosing changes no θ by more than this share.
_LARGEST_CHANGE = 0.1


def first_theta(problem: Problem, size: int) -> Tensor | None:
    """θ for which C₀(θ) = C₀/κ: ``(n,)``, or ``(J, n)`` with one for each member."""
    if not problem.settings.adaptive:
        return None
    theta = _fixed_theta(problem).clamp(max=_limit(problem))
    return theta if problem.settings.regularization == "adaptive" else theta.repeat(size, 1)


@dataclass(frozen=True)
class AdaptivePrior:
    """The prior on one frame. θ is ``(n,)`` or ``(J, n)`` throughout.

    Attributes:
        frame: ``(r + 1, n)``, the frame's coefficients on the eigenvectors, from m₀.
        limit: M.
    """

    frame: Tensor
    limit: float

    @classmethod
    def of(cls, span: Span, problem: Problem) -> "AdaptivePrior":
        prior = problem.penalty.prior
        assert prior is not None
        rows = span.frame.to(torch.float64, copy=True)
        rows[-1] -= prior.mean
        return cls(prior.eigenbasis().analyse(rows), _limit(problem))

    def value(self, span: Span, theta: Tensor) -> float:
        """The prior's part of Φ at the mean."""
        coefficients = affine(span.mean[None]) @ self.frame
        return 0.5 * float((theta * coefficients.square()).sum(1).mean())

    def rows(self, span: Span, theta: Tensor) -> Tensor:
        """The members' residuals under one θ for all."""
        return self._coefficients(span) * _shared(theta).sqrt()

    def extra(self, span: Span, theta: Tensor, spectrum: Spectrum) -> Tensor | None:
        """What each member's own θ adds to its gradient, in the spectrum's basis."""
        if theta.ndim == 1:
            return None
        coefficients = self._coefficients(span)
        slopes = (coefficients - coefficients.mean(0)).T @ spectrum.vectors
        return ((theta - _shared(theta)) * coefficients) @ slopes / len(theta)

    def log_rate(self, span: Span, theta: Tensor) -> Tensor:
        """d(log θ)/dt."""
        return precisions.log_rate(theta, self._followed(span, theta), self.limit)

    def stepped(self, span: Span, theta: Tensor, h: float) -> Tensor:
        """θ after a time h."""
        return precisions.implicit_step(theta, self._followed(span, theta), h, self.limit)

    def shortened(self, span: Span, theta: Tensor, h: float) -> float:
        """h, halved until θ changes little."""
        for _ in range(100):
            if (self.stepped(span, theta, h) / theta - 1).abs().max() <= _LARGEST_CHANGE:
                break
            h /= 2
        return h

    def _coefficients(self, span: Span) -> Tensor:
        return affine(span.mean + span.anomalies) @ self.frame

    def _followed(self, span: Span, theta: Tensor) -> Tensor:
        coefficients = self._coefficients(span)
        return coefficients.mean(0) if theta.ndim == 1 else coefficients


def _shared(theta: Tensor) -> Tensor:
    # The largest, so that a member's own part only weakens the pull, and is stable.
    return theta if theta.ndim == 1 else theta.amax(0)


def _fixed_theta(problem: Problem) -> Tensor:
    assert problem.penalty.prior is not None
    return problem.penalty.weight / problem.penalty.prior.eigenbasis().eigenvalues


def _limit(problem: Problem) -> float:
    limit = problem.settings.theta_max
    return limit or _DEFAULT_HEADROOM * float(_fixed_theta(problem).max())
