"""The observations of a black box, and the residuals of its outputs."""

from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from torch import Tensor

from torch_eki._problem.arrays import as_tensor, require_finite
from torch_eki._problem.labels import Labels, labels_of, require_order
from torch_eki._problem.memory import empty
from torch_eki._problem.noise import Noise, make_noise
from torch_eki._problem.problem import Kind


@dataclass(frozen=True)
class Data:
    """y with its noise.

    Attributes:
        values: ``(K,)`` in float64, the data that are present.
        shape: that of the user's observations, missing ones included.
        present: a flat mask over that shape, or None if nothing is missing.
        noise: Γ for the data that are present.
        labels: those of pandas observations.
    """

    values: Tensor
    shape: tuple[int, ...]
    present: Tensor | None
    noise: Noise
    labels: Labels

    kind: ClassVar[Kind] = "residuals"

    def loss(self, row: Tensor) -> Tensor:
        """The data term of Φ, from one ``(K,)`` row of ``residuals``."""
        return 0.5 * row.square().sum()

    def require_shape(self, shape: tuple[int, ...]) -> None:
        """Refuse one run's output unless it matches, apart from axes of length 1."""
        if [k for k in shape if k != 1] != [k for k in self.shape if k != 1]:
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
        return cls(zero, (), None, Noise(), (), sign)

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


def make_data(
    observations: Any, noise_std: Any, noise_cov: Any, device: torch.device | str
) -> Data:
    """Check the observations, in which NaN marks a missing datum, and their noise."""
    given = as_tensor(observations, "observations").to("cpu", torch.float64, copy=True)
    shape, values = tuple(given.shape), given.flatten()
    present = ~values.isnan()
    if not present.any():
        raise ValueError(
            f"observations must hold at least one number that is not NaN; got {len(values)} "
            "entries and none such."
        )
    require_finite(given.masked_fill(given.isnan(), 0), "observations")
    mask = None if present.all() else present
    labels = labels_of(observations)
    require_order(noise_std, labels, "noise_std")
    require_order(noise_cov, labels, "noise_cov")
    noise = make_noise(noise_std, noise_cov, shape, mask)
    return Data(values[present].to(device), shape, mask, noise, labels)
