"""The observations of a black box, and the residuals of its outputs."""

from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from torch import Tensor

from torch_eki._problem.memory import empty
from torch_eki._problem.noise import Noise
from torch_eki._problem.problem import Kind
from torch_eki._problem.series import Reader, same_shape


@dataclass(frozen=True)
class Data:
    """y with its noise, for least squares. Subclasses have other data terms.

    Attributes:
        values: ``(K,)`` in float64, the data that are present.
        shape: that of one run's output once ``reader`` has read it, missing data included.
            None if only a run can show it.
        present: a flat mask over all the data, or None if nothing is missing.
        noise: Γ for the data that are present.
        reader: for what the model returns.
    """

    values: Tensor
    shape: tuple[int, ...] | None
    present: Tensor | None
    noise: Noise
    reader: Reader

    kind: ClassVar[Kind] = "residuals"

    def loss(self, row: Tensor) -> Tensor:
        """The data term of Φ, from one ``(K,)`` row of ``residuals``."""
        return 0.5 * row.square().sum()

    def require_shape(self, shape: tuple[int, ...]) -> None:
        """Refuse one run's output unless it matches, apart from axes of length 1."""
        if self.shape is not None and not same_shape(shape, self.shape):
            raise ValueError(
                f"Each run of the model must return the shape of observations, {self.shape}"
                f"; got {tuple(shape)}. Reshape one of them. The size must be the same in "
                "every run: a run that fails should raise, or return NaN in that shape."
            )

    def residuals(self, outputs: Tensor) -> Tensor:
        """``(m, K)`` in float64, new: Γ^−½(G − y) from the outputs of m runs."""
        self.require_shape(outputs.shape[1:])
        rows = outputs.reshape(len(outputs), -1).to(self.values.device)
        if self.present is not None:
            rows = rows[:, self.present]
        out = None if rows.requires_grad else empty(rows.shape, self.values)
        differences = torch.sub(rows, self.values, out=out)
        return self.noise.whiten_(differences, self.values.shape)

    def fault(self, output: Tensor) -> str | None:
        """Why ``residuals`` turned one run's finite output into NaN, if it did."""
        return None

    def noise_levels(self, row: Tensor, numpy: bool) -> Any:
        """``Result.noise_std`` from a row of ``residuals``, if the noise is estimated."""
        return None

    def magnitude(self) -> float:
        """‖y‖_Γ."""
        return float(self.noise.whiten_(self.values[None].clone(), self.values.shape).norm())


@dataclass(frozen=True)
class Objective(Data):
    """No data: the model returns the loss itself, or with ``sign`` −1 a score."""

    sign: float = 1.0

    kind: ClassVar[Kind] = "scalar"

    @classmethod
    def of(cls, sign: float, device: torch.device | str) -> "Objective":
        """For losses on ``device``."""
        zero = torch.zeros(1, dtype=torch.float64, device=device)
        return cls(zero, (), None, Noise(), Reader(), sign)

    def loss(self, row: Tensor) -> Tensor:
        return row[0]

    def require_shape(self, shape: tuple[int, ...]) -> None:
        if any(length != 1 for length in shape):
            raise ValueError(
                "Without observations, each run must return one number, its loss; got shape "
                f"{tuple(shape)}. A vector needs observations to be compared with. If it "
                "holds residuals, pass zeros, which is also far faster than summing them."
            )

    def residuals(self, outputs: Tensor) -> Tensor:
        return super().residuals(outputs).mul_(self.sign)
