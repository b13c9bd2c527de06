"""The convergence test: whether the gain in Φ that is left is worth more runs.

While steps converge fast, more digits come cheaply, and the test asks for nearly all that
float64 holds. Once they crawl, it asks only that the gain be statistically nothing. The
user's ``tol`` takes the place of both.
"""

from __future__ import annotations

from dataclasses import dataclass

from torch_eki._problem.problem import Problem

# A gain of this share of Φ moves the estimate by about 1e-5 standard errors.
_NEGLIGIBLE = 1e-11
# A log-likelihood holds constants that depend on units, so no share of it has a meaning. This
# gain moves the estimate by 0.0004 standard errors.
_NEGLIGIBLE_LIKELIHOOD = 1e-7
# A gain of this many variances moves it by 0.045 standard errors.
_INSIGNIFICANT = 1e-3


def variance(loss: float, outputs: int, problem: Problem) -> float:
    """Twice the rise in Φ over one standard error, for a fit to so many ``outputs``.

    It is 1 for a stated noise or likelihood. Otherwise, and if the fit is closer than the
    stated noise, the residuals give it.
    """
    if problem.noise_given and problem.kind == "outputs":
        return 1.0
    estimate = 2 * abs(loss) / outputs
    return min(estimate, 1.0) if problem.noise_given else estimate


def negligible(loss: float, problem: Problem, share: float = _NEGLIGIBLE) -> float:
    """The predicted gain at which a descent has converged, however fast it goes."""
    if problem.noise_given and problem.kind == "outputs":
        return problem.settings.tol or _NEGLIGIBLE_LIKELIHOOD
    return problem.settings.tol or share * abs(loss)


def insignificant(loss: float, outputs: int, problem: Problem) -> float:
    """The predicted gain at which a descent that crawls has converged."""
    return problem.settings.tol or _INSIGNIFICANT * variance(loss, outputs, problem)


@dataclass(frozen=True)
class Progress:
    """What the last iterations achieved.

    Attributes:
        mark: Φ after the last gain that mattered, or None before the first iteration.
        idle: the iterations since then.
        least: the predicted gain when it last fell by half.
        slow: the iterations since then.
        losses: Φ at the last three iterations.
        predictions: the gains that the last two predicted.
    """

    mark: float | None = None
    idle: int = 0
    least: float | None = None
    slow: int = 0
    losses: tuple[float, ...] = ()
    predictions: tuple[float, ...] = ()

    def after(self, loss: float, predicted: float, worth: float) -> Progress:
        """With one more iteration, where only a gain above ``worth`` matters."""
        recent = (*self.losses[-2:], loss), (*self.predictions[-1:], predicted)
        if self.mark is None or loss < self.mark - worth:
            return Progress(loss, 0, predicted, 0, *recent)
        if self.least is None or predicted < self.least / 2:
            return Progress(self.mark, self.idle + 1, predicted, 0, *recent)
        return Progress(self.mark, self.idle + 1, self.least, self.slow + 1, *recent)

    def crawling(self, worth: float, slack: float) -> bool:
        """Whether the predicted gain has ceased to fall, and the real ones add up to little.

        Their sum is that of a geometric series (Aitken). Near a saddle they grow instead, or
        exceed their predictions by half.
        """
        if self.slow < 2:
            return False
        before, last = self.losses[0] - self.losses[1], self.losses[1] - self.losses[2]
        shrinking = last * last <= worth * (before - last) and last < 1.5 * self.predictions[0]
        return last <= slack or shrinking
