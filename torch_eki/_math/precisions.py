"""The upper level of adaptive regularisation: dθ/dt = −a²/2 + 1/(2θ), up to a limit."""

import torch
from torch import Tensor


def log_rate(theta: Tensor, coefficients: Tensor, limit: float) -> Tensor:
    """d(log θ)/dt."""
    rate = (1 / theta - coefficients.square()) / (2 * theta)
    return torch.where(theta >= limit, rate.clamp(max=0), rate)


def implicit_step(theta: Tensor, coefficients: Tensor, h: float, limit: float) -> Tensor:
    """θ after a backward Euler step: the positive root of θ'² − pθ' − h/2."""
    p = theta - h * coefficients.square() / 2
    root = (p.square() + 2 * h).sqrt()
    # Two forms of one root; each is free of cancellation on its side.
    return torch.where(p > 0, (p + root) / 2, h / (root - p)).clamp(max=limit)
