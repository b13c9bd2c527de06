"""Random draws from the optimizer's own generator, which lives on the CPU."""

import torch
from torch import Tensor


def seeded(seed: int | None) -> torch.Generator:
    """A new generator, from fresh entropy if there is no seed."""
    generator = torch.Generator()
    return generator.manual_seed(generator.seed() if seed is None else seed)


def normal(shape: tuple[int, ...], like: Tensor, generator: torch.Generator) -> Tensor:
    """Standard normal draws with the dtype and device of ``like``."""
    return torch.randn(shape, generator=generator, dtype=like.dtype).to(like.device)


def standardised(draws: Tensor) -> Tensor:
    """``(J, n)`` draws with J > n, adjusted to a mean of 0 and a covariance of I."""
    return torch.linalg.qr(draws - draws.mean(0)).Q * len(draws) ** 0.5
