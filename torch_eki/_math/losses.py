"""A general loss as a quadratic in a few directions of output space."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

Loss = Callable[[Tensor], Tensor]

# In units of the outputs' size. A kink nearer than the last rung counts as that far.
_LADDER = tuple(4.0**power for power in range(1, -7, -1))
_NEAR = 5e-3  # Of a slope: the cube root of float32's epsilon, as suits central differences.


@dataclass(frozen=True)
class CrossEntropy:
    """The commonest loss, whose expansion in closed form is several times cheaper.

    Attributes:
        labels: ``(B,)``, each sample's class.
        weight: of each sample: 1/B for a mean, and 1 for a sum.
        dtype: enough for the digits that the logits have.
    """

    labels: Tensor
    weight: float
    dtype: torch.dtype

    def __call__(self, row: Tensor) -> Tensor:
        logits = row.reshape(len(self.labels), -1)
        total = torch.nn.functional.cross_entropy(logits, self.labels, reduction="sum")
        return self.weight * total

    def expand(self, base: Tensor, slopes: Tensor) -> tuple[Tensor, Tensor]:
        """As ``quadratic``. A sample's Hessian is diag(p) − ppᵀ."""
        p = base.double().reshape(len(self.labels), -1).softmax(1)
        pull = p.scatter(1, self.labels[:, None], -1.0, reduce="add")
        gradient = slopes.double() @ pull.flatten() * self.weight
        p, rows = p.to(self.dtype), slopes.to(self.dtype).unflatten(1, p.shape)
        weighted = rows * p
        means = weighted @ p.new_ones(p.shape[1])
        root = torch.sub(rows, means[..., None], out=weighted).mul_(p.sqrt()).flatten(1)
        return gradient, (root @ root.T).double() * self.weight


def quadratic(loss: Loss, base: Tensor, slopes: Tensor) -> tuple[Tensor, Tensor]:
    """Expand ``loss(base + w @ slopes)`` in w, by autograd through the loss alone.

    Args:
        loss: from a ``(K,)`` row to a 0-d tensor.
        base: ``(K,)``.
        slopes: ``(d, K)``.

    Returns:
        The ``(d,)`` gradient and the ``(d, d)`` curvature, in float64. The curvature is
        positive semidefinite: negative eigenvalues are turned over, and it is zero for
        a loss that has none, such as L1, or whose second derivative is not available.

    Raises:
        ValueError: if the loss has no gradient.
    """
    if hasattr(loss, "expand"):  # Its own closed form.
        return loss.expand(base.detach(), slopes.detach())
    with torch.inference_mode(False), torch.enable_grad():
        row = base.detach().to(torch.float64, copy=True).requires_grad_()
        slopes = slopes.detach().to(torch.float64, copy=slopes.is_inference())
        pull = _gradient(loss, row)
        # A likelihood offers its Fisher information in place of its own Hessian.
        curved = _gradient(loss.information, row) if hasattr(loss, "information") else pull
        bent = _hessian_products(curved, row, slopes)
    gradient = slopes @ pull.detach()
    if not gradient.isfinite().all():  # As at a cusp, or for nanmean over missing targets.
        gradient = _differences(loss, row.detach(), slopes)
    if bent is None:
        return gradient, gradient.new_zeros(len(slopes), len(slopes))
    return gradient, semidefinite(bent @ slopes.T)


def kink_curvature(loss: Loss, base: Tensor, slopes: Tensor) -> Tensor:
    """``(d, d)``: a stand-in for the curvature of a piecewise linear loss, such as L1.

    Each output weighs the jump in its gradient over its distance from the kink, as in
    iteratively reweighted least squares. A ladder of offsets finds that distance.
    """
    size = max(float(base.abs().mean()), float(slopes.abs().max()) if len(slopes) else 0)
    # Any irregular pattern will do. Equal offsets would leave margins as they are.
    pattern = torch.arange(len(base)).to(base).square().sin().sign()
    pattern[0] = 1
    weights = torch.zeros_like(base)
    with torch.inference_mode(False), torch.enable_grad():
        for offset in (size * rung for rung in _LADDER if size > 0):
            ahead, behind = (
                _gradient(loss, (base + side * pattern).requires_grad_()).detach()
                for side in (offset, -offset)
            )
            jump = (ahead - behind).abs().nan_to_num(0.0, 0.0)
            weights = weights.maximum(jump / (2 * offset))
    return (slopes * weights) @ slopes.T


def semidefinite(matrix: Tensor) -> Tensor:
    """The symmetric part, with the sign of any negative eigenvalue changed.

    It is zero if an entry is not finite, as at the cusp of a loss like √|r|.
    """
    matrix = (matrix + matrix.T) / 2
    if not matrix.sum().isfinite():
        return torch.zeros_like(matrix)
    # Far cheaper than the eigenvalues. A direction without effect must not fail it.
    if not torch.linalg.cholesky_ex(matrix + matrix.eq(0).all(1).diag()).info:
        return matrix
    # At a unit diagonal, so that round-off in large rows does not swamp small ones.
    size = matrix.diagonal().abs().sqrt()
    size = torch.where(size > 0, size, size.max()).clamp_min(1e-150)
    values, vectors = torch.linalg.eigh(matrix / size / size[:, None])
    root = size[:, None] * vectors * values.abs().sqrt()
    return root @ root.T


def _gradient(loss: Loss, row: Tensor) -> Tensor:
    value = loss(row)
    if not value.requires_grad:
        raise ValueError(
            "loss_fn must be differentiable in the outputs, but its result has no "
            "gradient. For a loss such as an error count, leave loss_fn out and return "
            "the loss itself from the closure."
        )
    (pull,) = torch.autograd.grad(value, row, create_graph=True, materialize_grads=True)
    return pull


def _differences(loss: Loss, row: Tensor, slopes: Tensor) -> Tensor:
    """``(d,)``: the gradient along each slope, by central differences."""
    rises = [loss(row + offset) - loss(row - offset) for offset in _NEAR * slopes]
    return torch.stack(rises).detach().double() / (2 * _NEAR)


def _hessian_products(pull: Tensor, row: Tensor, slopes: Tensor) -> Tensor | None:
    """``(d, K)``: the Hessian times each slope, or None if autograd has none."""
    if not pull.requires_grad or not len(slopes):
        return None
    try:
        (bent,) = torch.autograd.grad(
            pull, row, slopes, is_grads_batched=True, allow_unused=True
        )
    except RuntimeError:  # Some losses, CTC for one, can be differentiated only once.
        return None
    return bent
