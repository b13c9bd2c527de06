"""The orthonormal discrete cosine transform (DCT-II), by Makhoul's FFT of the same length.

Its basis on N cells is zₖ(i) = wₖ cos(θₖ(i + ½)), with θₖ = πk/N.
"""

import math

import torch
from torch import Tensor


def cosine_weights(size: int, like: Tensor) -> Tensor:
    """``(size,)``: the wₖ, which give each cosine a length of 1."""
    weights = like.new_full((size,), math.sqrt(2 / size))
    weights[0] = math.sqrt(1 / size)
    return weights


def cosine_analysis(values: Tensor, dim: int) -> Tensor:
    """The coefficients of ``values`` on the cosines along ``dim``."""
    values = values.movedim(dim, -1)
    size = values.shape[-1]
    folded = torch.cat([values[..., ::2], values[..., 1::2].flip(-1)], -1)
    half = torch.fft.rfft(folded) * _twiddles(size, values)
    both = torch.cat([half.real, -half.imag[..., 1 : (size + 1) // 2].flip(-1)], -1)
    return (both * cosine_weights(size, values)).movedim(-1, dim)


def cosine_synthesis(coefficients: Tensor, dim: int) -> Tensor:
    """The inverse of ``cosine_analysis``."""
    coefficients = coefficients.movedim(dim, -1)
    size = coefficients.shape[-1]
    plain = coefficients / cosine_weights(size, coefficients)
    mirrored = torch.nn.functional.pad(plain[..., (size + 1) // 2 :].flip(-1), (1, 0))
    half = torch.complex(plain[..., : size // 2 + 1], -mirrored)
    folded = torch.fft.irfft(half * _twiddles(size, plain).conj(), size)
    values = torch.empty_like(folded)
    values[..., ::2] = folded[..., : (size + 1) // 2]
    values[..., 1::2] = folded[..., (size + 1) // 2 :].flip(-1)
    return values.movedim(-1, dim)


def _twiddles(size: int, like: Tensor) -> Tensor:
    angles = torch.arange(size // 2 + 1).to(like) * (-math.pi / (2 * size))
    return torch.polar(torch.ones_like(angles), angles)
