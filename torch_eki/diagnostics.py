"""The quantities in the paper's lemmas, to check them on your own problem.

Ensembles are ``(J, n)`` tensors or arrays, and ``first`` is the one at time 0. A flow
with a transformed prior such as ``LogNormal`` lives in the prior's Gaussian coordinates:
pass that ``prior`` where it is taken, and distances are measured there.
"""

import math
import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torch_eki._problem.arrays import as_tensor, number, require_finite
from torch_eki._problem.data import Data
from torch_eki._problem.observations import make_data
from torch_eki._problem.penalty import Penalty
from torch_eki._problem.prior import make_prior
from torch_eki._problem.settings import Settings
from torch_eki._solve import solve

__all__ = [
    "gradient_error",
    "least_eigenvalue",
    "span_distance",
    "span_minimum",
    "spread",
    "spread_bound",
]


def spread(ensemble: Any, *, prior: Any = None) -> float:
    """V = (1/J) Σ ‖uⱼ − ū‖², the trace of the ensemble's covariance."""
    return float(_members(ensemble, "ensemble", prior).double().var(0, correction=0).sum())


def spread_bound(
    first: Any, time: Any, *, prior: Any, prior_weight: float = 1.0, inflation: float = 0.0
) -> Any:
    """The paper's bound V(t) ≤ 1/(2(1 − ρ)σt/J + 1/V(0)), under fixed regularisation.

    σ is the least eigenvalue of κC₀⁻¹. ``time`` is a number, which gives a number, or
    several, which give a tensor or an array as they came.
    """
    members, times = _members(first, "first", prior), as_tensor(time, "time").double()
    if not (times >= 0).all():
        raise ValueError(f"time must be at least 0, got {float(times.min())}.")
    eigenvalues = make_prior(prior, members[0]).gaussian.eigenbasis().eigenvalues
    least = number(prior_weight, "prior_weight") / float(eigenvalues.max())
    rate = 2 * (1 - Settings(inflation=inflation).inflation) * least / len(members)
    start = spread(members)
    bound = start / (rate * start * times + 1)
    return _like(bound, time) if bound.ndim else float(bound)


def least_eigenvalue(ensemble: Any, first: Any, *, prior: Any = None) -> float:
    """The least eigenvalue of the ensemble's covariance, over the span of ``first``.

    The paper shows that it falls no faster than 1/t.
    """
    members, _, basis = _in_span(ensemble, first, prior, least=2)
    if len(members) <= basis.shape[1]:
        return 0.0
    singular = torch.linalg.svdvals((members - members.mean(0)) @ basis)
    return float(singular[-1] ** 2 / len(members))


def span_distance(ensemble: Any, first: Any, *, prior: Any = None) -> float:
    """The largest distance of a member, or of one point, from the span of ``first``.

    The span is affine: it passes through the members of ``first``.
    """
    members, centre, basis = _in_span(ensemble, first, prior, least=1)
    offsets = members - centre
    return float((offsets - offsets @ basis @ basis.T).norm(dim=1).max())


def span_minimum(
    forward: Callable[[Any], Any],
    observations: Any,
    first: Any,
    *,
    noise_std: Any = None,
    noise_cov: Any = None,
    prior: Any = None,
    prior_weight: float = 1.0,
    batched: bool = False,
    max_evaluations: int | None = None,
    seed: int | None = None,
) -> tuple[Any, float]:
    """The minimiser of Φ over the affine span of ``first``, and Φ there.

    This is the limit of the paper's flow. It is found by ``solve``, whose keywords these
    are, from the mean of ``first`` and without derivatives. Where Φ is not convex it is
    a local minimum, and the flow may find another. Warns if it did not converge.
    """
    members = _members(first, "first", prior)
    centre, directions = members.double().mean(0), _directions(members)
    data = _least_squares(observations, noise_std, noise_cov, members.device)
    checked = None if prior is None else make_prior(prior, centre)
    gaussian = None if checked is None else checked.gaussian
    penalty = Penalty(gaussian, number(prior_weight, "prior_weight"))

    def to_natural(points: Tensor) -> Tensor:
        return points if checked is None else checked.to_natural(points)

    def residuals(weights: Tensor) -> Tensor:
        points = centre + weights.double().view(-1, len(directions)) @ directions
        natural = _like(to_natural(points).to(members, copy=True), first)
        output = forward(natural if batched else natural[0])
        outputs = data.reader(output, len(points) if batched else None)
        misfit = data.residuals(outputs if batched else outputs[None])
        rows = torch.cat([misfit, penalty.residuals(points)], 1).to(members)
        return rows if batched else rows[0]

    zeros = torch.zeros(len(data.values) + penalty.residuals(centre[None]).shape[1])
    result = solve(
        residuals,
        zeros,
        members.new_zeros(len(directions)),
        spread=1.0,
        batched=batched,
        max_evaluations=max_evaluations,
        seed=seed,
    )
    if not result.converged:
        message = f"The minimum over the span was not reached. {result.message}"
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    point = to_natural(centre + result.x.double() @ directions).to(members)
    return _like(point, first), float(result.loss)


def gradient_error(
    forward: Callable[[Tensor], Tensor],
    observations: Any,
    ensemble: Any,
    *,
    noise_std: Any = None,
    noise_cov: Any = None,
    batched: bool = False,
) -> float:
    """The mean over members of ‖C^{uG} Γ⁻¹(G(uⱼ) − y) − C ∇Φ(uⱼ)‖, for the misfit Φ.

    It compares the flow's direction with the preconditioned gradient from autograd, so
    ``forward`` gets tensors and must be differentiable. The error is 0 for a linear
    model, and otherwise falls like the spread to the power 3/2.
    """
    members = _members(ensemble, "ensemble", None).clone().requires_grad_()
    data = _least_squares(observations, noise_std, noise_cov, members.device)
    with torch.enable_grad():
        residuals = data.residuals(_traced_outputs(forward, members, batched))
        (gradients,) = torch.autograd.grad(residuals.square().sum() / 2, members)
    residuals, points = residuals.detach(), members.detach().double()
    require_finite(residuals, "The outputs of the members")
    require_finite(gradients, "The gradients of the members")
    anomalies = points - points.mean(0)
    estimated = residuals @ (residuals - residuals.mean(0)).T
    error = (estimated - gradients.double() @ anomalies.T) @ anomalies / len(points)
    return float(error.norm(dim=1).mean())


def _least_squares(
    observations: Any, noise_std: Any, noise_cov: Any, device: torch.device
) -> Data:
    data = make_data(observations, noise_std, noise_cov, device)
    if data.kind != "residuals":
        raise ValueError("The diagnostics need the noise itself: pass numbers as noise_std.")
    return data


def _traced_outputs(
    forward: Callable[[Tensor], Tensor], members: Tensor, batched: bool
) -> Tensor:
    outputs = [forward(members)] if batched else [forward(u) for u in members]
    if not all(isinstance(o, Tensor) and o.requires_grad for o in outputs):
        raise TypeError(
            "gradient_error needs a forward that autograd can differentiate, but its "
            "output is not a tensor that depends on its input. Write it in torch."
        )
    return outputs[0] if batched else torch.stack(outputs)


def _members(value: Any, name: str, prior: Any, least: int = 2) -> Tensor:
    """``(J, n)`` checked members in Gaussian coordinates."""
    members = as_tensor(value, name)
    if members.ndim == 1 and least == 1:
        members = members[None]
    if members.ndim != 2 or len(members) < least or not members.shape[1]:
        raise ValueError(
            f"{name} must have shape (J, n), with at least {least} members as rows; "
            f"got {tuple(members.shape)}."
        )
    if not isinstance(value, Tensor):
        members = members.double()
    require_finite(members, name)
    if prior is not None:
        members = make_prior(prior, members[0]).to_gaussian(members)
        require_finite(members, f"{name}, in the prior's Gaussian coordinates,")
    return members


def _in_span(
    ensemble: Any, first: Any, prior: Any, least: int
) -> tuple[Tensor, Tensor, Tensor]:
    """The members, the mean of ``first``, and orthonormal columns along its span."""
    members = _members(ensemble, "ensemble", prior, least).double()
    start = _members(first, "first", prior).to(members.device)
    if members.shape[1] != start.shape[1]:
        raise ValueError(
            "ensemble and first must have the same number of parameters, got "
            f"{members.shape[1]} and {start.shape[1]}."
        )
    return members, start.double().mean(0), torch.linalg.qr(_directions(start).T).Q


def _directions(members: Tensor) -> Tensor:
    """Independent float64 rows along the members' span, about as long as anomalies."""
    size, n = members.shape
    differences = members[1:].double() - members[0].double()
    anomalies = torch.cat([differences.new_zeros(1, n), differences])
    anomalies -= anomalies.mean(0)
    # In these units, each entry carries the same round-off, whatever the parameter.
    units = members.abs().amax(0).clamp(min=torch.finfo(members.dtype).tiny)
    vectors, singular, _ = torch.linalg.svd(anomalies / units, full_matrices=False)
    round_off = torch.finfo(members.dtype).eps * (math.sqrt(size) + math.sqrt(n))
    round_off += torch.finfo(singular.dtype).eps * size * float(singular[0])
    if singular[0] <= round_off:
        raise ValueError("The members of first are all equal, so they span nothing.")
    return vectors[:, singular > round_off].T @ anomalies / math.sqrt(size)


def _like(values: Tensor, given: Any) -> Any:
    return values if isinstance(given, Tensor) else values.cpu().numpy()
