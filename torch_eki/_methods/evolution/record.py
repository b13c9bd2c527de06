"""What the generations so far have shown: the best point, noise, and whether to stop."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

from torch import Tensor

from torch_eki._methods.losses import Losses, same_loss
from torch_eki._parts.convergence import Progress
from torch_eki._problem.problem import Problem

# A discrete noisy loss can repeat by chance. So once it has differed, it must repeat so
# many times in a row, and while it seems to repeat it is checked once in so many generations.
_CHECKS = 10
# A window of generations has at least this many, and is a third as long as the past.
_SHORTEST_WINDOW = 20


@dataclass(frozen=True)
class Best:
    """The lowest point that has been run.

    Attributes:
        width: the members' mean deviation when it was found, in the metric's units.
        doubt: how many more repeats of its run must agree before Φ counts as repeatable.
        progress: the generations since Φ last fell by an amount that matters, and since
            the range of the members' Φ last fell by half.
        failed: whether any run has failed.
        tied: whether another point has had the same Φ since it was found.
    """

    point: Tensor
    loss: float = math.inf
    width: float = 1.0
    doubt: int = 2
    progress: Progress = Progress()  # noqa: RUF009
    failed: bool = False
    tied: bool = False

    @property
    def repeatable(self) -> bool:
        """Whether a point always gives the same Φ, as far as is known."""
        return not self.doubt and self.loss < math.inf

    def due(self, generation: int) -> bool:
        """Whether to run it again in this generation."""
        return self.loss < math.inf and (0 < self.doubt < _CHECKS or not generation % _CHECKS)

    def checked(self, loss: float, precision: float) -> Best:
        """After its run was repeated. A failure says nothing about noise."""
        if loss == math.inf:
            return self
        if same_loss(loss, self.loss, precision):
            return replace(self, doubt=max(self.doubt - 1, 0))
        return Best(self.point, doubt=_CHECKS)

    def after(self, found: Losses, eligible: int, width: float, problem: Problem) -> Best:
        """With a generation, whose first ``eligible`` points may become the best."""
        row = int(found.values[:eligible].argmin())
        least = float(found.values[row])
        lowest = min(least, self.loss)
        progress = self.progress.after(lowest, found.range, found.worth(lowest, problem))
        failed = self.failed or bool(found.values.isinf().any())
        if least < self.loss:
            return Best(found.points[row].clone(), least, width, self.doubt, progress, failed)
        tied = self.tied or bool((found.values[1:] == self.loss).any())
        # The centre keeps its distance from a plateau's edges, and so does best on new data.
        level = problem.outputs is None and found.first == self.loss
        point = found.points[0].clone() if level else self.point
        return replace(self, point=point, progress=progress, failed=failed, tied=tied)


@dataclass(frozen=True)
class Window:
    """The mean and the squared deviations of consecutive losses, by Welford's method."""

    count: int = 0
    mean: float = 0.0
    scatter: float = 0.0

    @property
    def error(self) -> float:
        """The standard error of the mean."""
        return math.sqrt(self.scatter) / self.count

    def plus(self, loss: float) -> Window:
        """With one more loss."""
        mean = self.mean + (loss - self.mean) / (self.count + 1)
        return Window(self.count + 1, mean, self.scatter + (loss - self.mean) * (loss - mean))


@dataclass(frozen=True)
class Trend:
    """Whether a noisy Φ still falls, and the mean of the centres since it ceased to.

    Attributes:
        mark: the last window that was clearly lower than the mark before it.
        gains: how many marks there have been.
        idle: the windows since then.
        average: the mean of the last ``averaged`` centres (Polyak and Juditsky, 1992).
    """

    window: Window = Window()
    mark: Window | None = None
    gains: int = 0
    idle: int = 0
    average: Tensor | None = None
    averaged: int = 0

    def after(self, loss: float, centre: Tensor, generation: int, worth: float) -> Trend:
        """With one more generation, where only a gain above ``worth`` matters."""
        trend = replace(self, window=self.window.plus(loss))
        if self.idle:
            count = self.averaged + 1
            average = centre if self.average is None else self.average.lerp(centre, 1 / count)
            trend = replace(trend, average=average, averaged=count)
        now, mark = trend.window, self.mark
        if now.count < max(_SHORTEST_WINDOW, generation / 4):
            return trend
        if mark is None or mark.mean - now.mean > 2 * math.hypot(now.error, mark.error) + worth:
            return Trend(mark=now, gains=self.gains + 1)
        return replace(trend, window=Window(), idle=self.idle + 1)
