"""The wide start: members as broad as the prior smooth over local minima.

They contract to the posterior by its own update, and a local method then takes over from
the best point that was run.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torch_eki._math.gram import orthonormal_range
from torch_eki._methods.posterior.gaussian import Gaussian, of_prior
from torch_eki._methods.posterior.sample import Sample, sample
from torch_eki._methods.posterior.update import WIDENING, nonlinearity, update
from torch_eki._methods.protocol import Report, State, Task
from torch_eki._problem.problem import Problem, Start

# Mirrored pairs of members. Fewer leave the basin to luck, and more seldom change it.
_PAIRS = (19, 63)
_ITERATIONS = 15
_PASSES = 3
# A mean that moves by less than this many deviations has found its basin.
_SETTLED = 0.15
# A model that is this near to linear across the members has one basin only.
_LINEAR = 0.02


@dataclass(frozen=True)
class WideStart(State, kind="posterior/wide-start", version=2):
    """Iterations of the posterior's update, on fresh draws from a contracting Gaussian.

    Attributes:
        local: the first state of the method that takes over.
        prior: the Gaussian from which each pass starts.
        gaussian: that of the next members.
        pairs: of members in an iteration.
        size: J, as shown to the user.
        most: the most points in a round.
        best: ``(n,)``, the best point so far, and ``value`` its Φ once it has been run.
        iterations: of this pass.
        passes: how many have ended in a fit too poor to be the right one.
    """

    local: State
    prior: Gaussian
    gaussian: Gaussian
    pairs: int
    size: int
    most: int
    best: Tensor
    value: float | None = None
    iterations: int = 0
    passes: int = 0

    def advance(self, task: Task) -> tuple[State, Report]:
        found = sample(self.gaussian, self.pairs, self.best, task, self.most)
        losses = found.losses(task.problem)
        index, state = int(losses.argmin()), self
        if self.value is None or losses[index] < self.value:
            state = replace(self, best=found.points[index].clone(), value=float(losses[index]))
        before = float(losses[0]) if self.value is None else self.value
        return state._updated(found, task), Report(before)

    def estimate(self) -> Tensor:
        return self.best

    def members(self, problem: Problem) -> Tensor:
        shown = replace(self.gaussian, mean=self.best.double())
        return shown.members(self.size, self.best, problem)

    def spread(self) -> float:
        return float(self.gaussian.factor.square().sum())

    def moved_to(self, centre: Tensor, problem: Problem) -> State:
        return self.local.moved_to(centre, problem)

    def loss(self) -> float | None:
        return self.value

    def _updated(self, found: Sample, task: Task) -> State:
        if len(found.points) < 3:
            return self.moved_to(self.best, task.problem)
        members = found.survey(task)
        span, step = members.span, update(members)
        if nonlinearity(step.spectrum, orthonormal_range(span.anomalies)) < _LINEAR:
            return self.moved_to(self.best, task.problem)
        rows = step.anomalies @ span.frame[:-1] * WIDENING / len(step.anomalies) ** 0.5
        move = step.shift @ span.frame[:-1]
        gaussian = Gaussian(span.centre + move, torch.linalg.qr(rows, mode="r").R)
        moved = float((move / gaussian.std).nan_to_num(0.0).square().mean()) ** 0.5
        if self.iterations + 1 < _ITERATIONS and moved > _SETTLED:
            return replace(self, gaussian=gaussian, iterations=self.iterations + 1)
        if self._plausible(found) or self.passes + 1 == _PASSES:
            return self.moved_to(self.best, task.problem)
        return replace(self, gaussian=self.prior, iterations=0, passes=self.passes + 1)

    def _plausible(self, found: Sample) -> bool:
        """At the true minimum, 2Φ is about χ² with K degrees of freedom."""
        assert self.value is not None
        size, outputs = found.runs.values.shape
        if found.runs.kind != "residuals" or size <= 2 * len(self.best):
            return True
        return bool(2 * self.value < outputs + 4 * (2 * outputs) ** 0.5)


def wide_start(local: State, start: Start, problem: Problem, sized: bool) -> State:
    """The first state, before ``local``. ``sized`` says whether the user chose J."""
    prior = of_prior(start, problem)
    if not prior.factor.any():
        return local
    pairs = min(max(3 * len(start.centre), _PAIRS[0]), _PAIRS[1])
    if sized:
        pairs = max(pairs, (start.size - 1) // 2)
    most = start.size if sized else 2 * pairs + 1
    return WideStart(local, prior, prior, pairs, start.size, most, start.centre)
