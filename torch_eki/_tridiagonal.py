"""``solve_tridiagonal``: its input checks and its derivatives."""

import functools
import inspect
import math
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_eki._math.tridiagonal import solve_systems
from torch_eki._problem.arrays import as_traced

_NAMES = ("lower", "diagonal", "upper", "rhs")


def solve_tridiagonal(
    lower: Tensor, diagonal: Tensor, upper: Tensor, rhs: Tensor, *, check_errors: bool = True
) -> Tensor:
    """Solve Ax = rhs for a batch of real tridiagonal matrices, in O(m) each.

    Systems whose diagonal dominates every row or every column, as in diffusion and
    spline problems, need no pivoting and are solved together by cyclic reduction. Any
    other is solved alone with partial pivoting, as LAPACK does it but in Python, which
    is far slower. No system affects another. It has derivatives of any
    order, forward and backward, and works under ``torch.func``.

    Args:
        lower: ``(..., m − 1)``, the entries A[i + 1, i].
        diagonal: ``(..., m)``.
        upper: ``(..., m − 1)``, the entries A[i, i + 1].
        rhs: ``(..., m)``. The leading dimensions of all four broadcast.
        check_errors: if False, a singular system gives NaN instead of an error.

    Returns:
        x, ``(..., m)``. A system with NaN among its entries gives NaN.

    Raises:
        torch.linalg.LinAlgError: if a system has finite entries but no finite solution.
            As in LAPACK, one that is singular only to round-off gives a huge solution.

    Examples:
        >>> off = -torch.ones(2)
        >>> solve_tridiagonal(off, torch.full((3,), 2.0), off, torch.ones(3))
        tensor([1.5000, 2.0000, 1.5000])
    """
    bands = [
        as_traced(band, name)
        for band, name in zip((lower, diagonal, upper, rhs), _NAMES, strict=True)
    ]
    dtype = functools.reduce(torch.promote_types, {band.dtype for band in bands})
    # Half precision has too few digits for an elimination.
    working = torch.float64 if dtype == torch.float64 else torch.float32
    bands = [band if band.dtype == working else band.to(working) for band in bands]
    return _Solve.apply(check_errors, *_broadcast(bands)).to(dtype)


def _broadcast(bands: list[Tensor]) -> list[Tensor]:
    shapes = [tuple(band.shape) for band in bands]
    m = shapes[1][-1] if shapes[1] else 0
    if [shape[-1:] for shape in shapes] != [(m - 1,), (m,), (m - 1,), (m,)]:
        raise ValueError(
            "lower, diagonal, upper and rhs must have shapes (..., m-1), (..., m), "
            f"(..., m-1) and (..., m) with m at least 1; got {shapes}."
        )
    batches = {shape[:-1] for shape in shapes}
    if len(batches) == 1:
        return bands
    try:
        batch = torch.broadcast_tensors(*(band[..., :0] for band in bands))[0].shape[:-1]
    except RuntimeError:
        raise ValueError(
            "The leading dimensions of lower, diagonal, upper and rhs must broadcast; "
            f"got shapes {shapes}. Several right-hand sides go along a leading one."
        ) from None
    return [band.expand(*batch, -1) for band in bands]


def _refuse_singular(bands: tuple[Tensor, ...], solution: Tensor) -> None:
    if math.isfinite(solution.sum()):
        return
    singular = torch.cat(bands, -1).isfinite().all(-1) & ~solution.isfinite().all(-1)
    if singular.any():
        index = tuple(singular.nonzero()[0].tolist())
        place = f" at batch index {index}" if index else ""
        raise torch.linalg.LinAlgError(  # type: ignore[attr-defined]
            f"The tridiagonal system{place} is singular, or its solution overflows "
            f"({int(singular.sum())} of {singular.numel()} systems). Pass "
            "check_errors=False to get NaN for such systems and solve the others."
        )


class _Solve(torch.autograd.Function):
    """x = A⁻¹d for bands of one batch shape. Each derivative is one more solve."""

    @staticmethod
    def forward(*inputs: Any) -> Tensor:
        check_errors, bands = inputs[0], inputs[1:]
        shape = bands[-1].shape
        count = shape[:-1].numel()
        flat = (band.reshape(count, band.shape[-1]) for band in bands)
        # A view could not be changed in place by the caller.
        solution = solve_systems(*flat).view(shape).detach()
        if check_errors:
            _refuse_singular(bands, solution)
        return solution

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.save_for_backward(*inputs[1:4], output)
        ctx.save_for_forward(*inputs[1:4], output)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        lower, diagonal, upper, x = ctx.saved_tensors
        adjoint = _Solve.apply(False, upper, diagonal, lower, gradient)
        return (
            None,
            -adjoint[..., 1:] * x[..., :-1],
            -adjoint * x,
            -adjoint[..., :-1] * x[..., 1:],
            adjoint,
        )

    @staticmethod
    def jvp(ctx: Any, *tangents: Any) -> Tensor:
        *matrix, x = ctx.saved_tensors
        _, lower, diagonal, upper, rhs = tangents
        change = pad(lower * x[..., :-1], (1, 0)) + pad(upper * x[..., 1:], (0, 1))
        return _Solve.apply(False, *matrix, rhs - diagonal * x - change)

    @staticmethod
    def vmap(info: Any, in_dims: Any, *inputs: Any) -> tuple[Tensor, int]:
        bands = [
            band.expand(info.batch_size, *band.shape) if dim is None else band.movedim(dim, 0)
            for band, dim in zip(inputs[1:], in_dims[1:], strict=True)
        ]
        return _Solve.apply(inputs[0], *bands), 0


# torch inspects this signature in every call, which costs a fifth of a small solve.
_Solve.forward.__signature__ = inspect.signature(_Solve.forward)  # type: ignore[attr-defined]
