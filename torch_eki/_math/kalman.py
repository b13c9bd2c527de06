"""Kalman updates. Each returns a ``(J, k)`` matrix X, and the members move by −X PᵀE."""

import torch
from torch import Tensor

from torch_eki._math.gram import orthonormal_range, round_off
from torch_eki._math.spectrum import Spectrum


def velocity(spectrum: Spectrum, inflation: float, extra: Tensor | None = None) -> Tensor:
    """The flow dU/dt = −((r − ρS)Sᵀ/J) E, for one unit of time.

    ``extra`` is a further ``(J, k)`` gradient for each member, in the basis P.
    """
    contraction = (1 - inflation) * spectrum.vectors * spectrum.values
    return _gradient(spectrum, inflation, extra) + contraction


def exponential(
    spectrum: Spectrum, inflation: float, h: float, extra: Tensor | None = None
) -> Tensor:
    """The flow over a time h, exact if the model is linear."""
    a = 2 * (1 - inflation)
    values = spectrum.values
    logarithm = torch.log1p(a * h * values)
    gain = torch.where(logarithm > 0, -torch.expm1(-logarithm / a) / values, h)
    gradient = _gradient(spectrum, inflation, extra)
    return gain * gradient - spectrum.vectors * torch.expm1(-logarithm / 2)


def velocity_after(
    spectrum: Spectrum, inflation: float, h: float, extra: Tensor | None = None
) -> Tensor:
    """``velocity`` at the end of an ``exponential`` step, if the model is linear."""
    a = 2 * (1 - inflation)
    base = 1 + a * h * spectrum.values
    contraction = spectrum.vectors * (a / 2 * spectrum.values / base)
    return _gradient(spectrum, inflation, extra) * base ** (-0.5 - 1 / a) + contraction


def _gradient(spectrum: Spectrum, inflation: float, extra: Tensor | None) -> Tensor:
    if extra is None:
        return spectrum.gradient
    return spectrum.gradient + torch.lerp(extra, extra.mean(0), inflation)


def perturbed(spectrum: Spectrum, h: float, draws: Tensor) -> Tensor:
    """The discrete iteration, with ``(J, k)`` standard normal ``draws``.

    Noise ξ of covariance Γ/h in the data enters only as Sξ/J, whose covariance is
    M/(Jh). So k numbers are drawn for each member, however many outputs there are.
    """
    vectors, values = spectrum.vectors, spectrum.values
    # An eigenvector's sign is arbitrary, and a seeded run must not depend on it.
    signs = vectors.gather(0, vectors.abs().argmax(0, keepdim=True)).sign()
    noise = draws * signs * (values / (len(vectors) * h)).sqrt()
    return (velocity(spectrum, 0.0) + noise) * (h / (1 + h * values))


def least_gain(spectrum: Spectrum, anomalies: Tensor) -> float:
    """A cheap lower bound on the gain of ``gauss_newton``."""
    gradient = (spectrum.vectors @ spectrum.gradient) @ anomalies
    slope = float(gradient.square().sum() / anomalies.square().sum())
    return len(anomalies) * slope / (2 * spectrum.largest)


def gauss_newton(spectrum: Spectrum, anomalies: Tensor) -> tuple[float, Tensor, int]:
    """A full step on the ensemble's linear fit: its gain, the step, and the rank of E.

    With J > n + 1, S also holds the model's curvature, along which no member can move.
    The fit leaves that out.
    """
    basis = orthonormal_range(anomalies)
    root = spectrum.values.sqrt()
    slopes = (spectrum.vectors * root).T @ basis
    residual = torch.where(root > 0, spectrum.gradient / root, 0.0)
    step = torch.linalg.pinv(slopes, rtol=round_off(slopes)) @ residual
    gain = 0.5 * len(anomalies) * float((slopes @ step).square().sum())
    return gain, -(basis @ step) @ anomalies, basis.shape[1]


def fill_in(values: Tensor, anomalies: Tensor, ok: Tensor) -> tuple[Tensor, Tensor]:
    """Replace the failed rows of ``values`` by a linear fit to the others.

    Also returns the part of each failed member's anomaly that the fit could not reach.
    """
    centre = anomalies[ok].mean(0)
    known, wanted = anomalies[ok] - centre, anomalies[~ok] - centre
    weights = wanted @ torch.linalg.pinv(known, rtol=len(known) * round_off(known))
    good = values[ok]
    mean = good.mean(0)
    filled = values.clone()
    filled[~ok] = mean + weights @ (good - mean)
    return filled, wanted - weights @ known
