"""What a fit cannot support: remarks on its residuals, and marks on its parameters."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_eki._methods.protocol import State
from torch_eki._problem.bounds import Bounds
from torch_eki._problem.data import Data
from torch_eki._problem.noise import far_above_noise
from torch_eki._problem.problem import Problem
from torch_eki._results.uncertainty import Uncertainty

ON_LOWER, ON_UPPER = "on its lower bound", "on its upper bound"
FIXED = "fixed"
UNDETERMINED = "not determined by the data"
FROM_PRIOR = "not determined by the data, only by the prior"
# The data have removed less than a tenth of the prior's variance.
_PRIOR_SHARE = 0.95


@dataclass(frozen=True)
class Residuals:
    """The whitened residuals of a least-squares fit, in summary.

    Attributes:
        misfit: half the sum of their squares.
        count: K.
        parameters: how many were fitted.
        baseline: the misfit of the data's own mean.
    """

    misfit: float
    count: int
    parameters: int
    baseline: float

    @classmethod
    def of(cls, misfit: float, data: Data, problem: Problem, n: int) -> "Residuals":
        """For a fit of n parameters to ``data``."""
        rows = torch.stack([data.values, torch.ones_like(data.values)])
        y, constant = data.noise.whiten_(rows, data.values.shape)
        constant /= constant.abs().max()
        baseline = 0.5 * float(
            (y - constant * (constant @ y) / (constant @ constant)).square().sum()
        )
        if data.values.min() == data.values.max():
            baseline = 0.0  # Such as zeros, for a model that returns its residuals.
        bounds = problem.bounds
        fixed = 0 if bounds is None else int((bounds.low == bounds.high).sum())
        return cls(misfit, len(y), n - fixed, baseline)

    @property
    def freedom(self) -> int:
        """The degrees of freedom."""
        return self.count - self.parameters


def cautions(loss: float, state: State, data: Data | None, problem: Problem) -> list[str]:
    """Sentences to follow the verdict of a converged fit whose Φ is ``loss``."""
    if data is None or problem.kind != "residuals":
        return []
    misfit = max(loss - state.penalty(problem), 0.0)
    residuals = Residuals.of(misfit, data, problem, len(state.estimate()))
    found = (
        _above_the_noise(residuals) if problem.noise_given else "",
        _no_better_than_the_mean(residuals),
        _assumed_noise(residuals, problem),
    )
    return [sentence for sentence in found if sentence]


def _above_the_noise(residuals: Residuals) -> str:
    if not far_above_noise(residuals.misfit, residuals.count):
        return ""
    return (
        f"But the residuals are {(2 * residuals.misfit / residuals.count) ** 0.5:.3g} times "
        "the stated noise: this may be a local minimum, or the model or the noise may be wrong."
    )


def _no_better_than_the_mean(residuals: Residuals) -> str:
    """If R², adjusted for the number of parameters, is not positive, and R² is below 0.1."""
    share = max(residuals.freedom / max(residuals.count - 1, 1), 0.9)
    if residuals.freedom < 1 or not 0 < share * residuals.baseline < residuals.misfit:
        return ""
    return (
        "The fit explains no more than the mean of the data does. It may be a poor local "
        "minimum: try another start, or leave out x0 to search between finite limits."
    )


def _assumed_noise(residuals: Residuals, problem: Problem) -> str:
    """If a prior is weighed against a noise of 1 that the residuals contradict."""
    weighed = problem.penalty.prior is not None and problem.penalty.weight > 0
    if problem.noise_given or not weighed or residuals.freedom < 1:
        return ""
    level = (2 * residuals.misfit / residuals.freedom) ** 0.5
    # The logarithm of an estimated level has a deviation of about 1/√(2 freedom).
    doubt = max(3 / (2 * residuals.freedom) ** 0.5, math.log(1.25))
    if math.exp(-doubt) <= level <= math.exp(doubt):
        return ""
    return (
        "With a prior and no noise_std, the noise is taken to be 1, but the residuals' own "
        f"level is {level:.3g}. So std is too {'large' if level < 1 else 'small'}, and the "
        "prior has the wrong weight. Pass noise_std, or noise_std='estimate'."
    )


def marks(point: Tensor, uncertainty: Uncertainty | None, problem: Problem) -> dict[int, str]:
    """A remark for each entry of the working ``point`` that has a caveat, by index."""
    found: dict[int, list[str]] = {}
    masks = _at_bounds(point, problem.bounds) | _undetermined(uncertainty, problem)
    for remark, mask in masks.items():
        for index in mask.nonzero()[:, 0].tolist():
            found.setdefault(index, []).append(remark)
    return {i: FIXED if FIXED in each else "; ".join(each) for i, each in found.items()}


def _at_bounds(point: Tensor, bounds: Bounds | None) -> dict[str, Tensor]:
    if bounds is None:
        return {}
    rounding = 4 * torch.finfo(point.dtype).eps * point.abs()
    return {
        FIXED: bounds.low == bounds.high,
        ON_LOWER: point - bounds.low <= rounding,
        ON_UPPER: bounds.high - point <= rounding,
    }


def _undetermined(uncertainty: Uncertainty | None, problem: Problem) -> dict[str, Tensor]:
    if uncertainty is None:
        return {}
    deviation = uncertainty.working_std()
    lost = ~deviation.isfinite()
    if problem.bounds is not None:
        # Two deviations to each side reach over the whole range, wherever the estimate is.
        lost |= 2 * deviation > problem.bounds.high - problem.bounds.low
    prior, weight = problem.penalty.prior, problem.penalty.weight
    if prior is None or not weight:
        return {UNDETERMINED: lost}
    unchanged = deviation * weight**0.5 > _PRIOR_SHARE * prior.std.to(deviation)
    return {UNDETERMINED: lost, FROM_PRIOR: unchanged & ~lost}
