"""The wide start: members as broad as the prior smooth over local minima, and over noise.

They contract to the posterior by its own update. A local method then takes over from the
best point that was run. If the model is as noisy as the data, one run's Φ means little and
there is no best point: the estimate is the members' mean, and ``Averaging`` takes over.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torch_eki._methods.posterior.averaging import Averaging
from torch_eki._methods.posterior.gaussian import Gaussian, inside, stride
from torch_eki._methods.posterior.roughness import NOISY
from torch_eki._methods.posterior.sample import CENTRAL, Design, Sample
from torch_eki._methods.posterior.update import WIDENING, update
from torch_eki._methods.protocol import Report, State, Task
from torch_eki._parts.noise import blended
from torch_eki._parts.scales import stated_scale
from torch_eki._problem.problem import Problem, Start

# Mirrored pairs of members. With 9, a fit of waves or peaks missed in 3 tries of 10.
_PAIRS = (18, 62)
# With 8 iterations, a quarter fewer fits of two overlapping peaks found them.
_ITERATIONS = 15
# Later passes rescued 8 of 160 fits to waves, peaks and predator-prey cycles.
_PASSES = 3
# A mean that moves by less than this many deviations has found its basin.
_SETTLED = 0.3
# Under noise the mean never stops, so it is enough that the members keep this share of their
# width: if the model is nearly linear across them, and if a linear fit is off by _CURVED
# times the noise. A later end wastes runs; an earlier one leaves the posterior too wide.
_CONTRACTING, _CURVED = (0.4, 0.8), 3
# A model that is this near to linear across the members has one basin only. Stopping there
# halves the runs of a linear fit.
_LINEAR = 0.02


@dataclass(frozen=True)
class WideStart(State, kind="posterior/wide-start", version=2):
    """Iterations of the posterior's update, on fresh draws from a contracting Gaussian.

    Attributes:
        local: the first state of the method that takes over, or None if the model is
            known to be noisy.
        design: of the members.
        first: the Gaussian from which each pass starts.
        gaussian: that of the next members.
        best: ``(n,)``, the best point so far, and ``value`` its Φ once it has been run.
        noise: the model's, by the last iterations.
        iterations: of this pass.
        passes: how many have ended in a fit too poor to be the right one.
    """

    local: State | None
    design: Design
    first: Gaussian
    gaussian: Gaussian
    best: Tensor
    value: float | None = None
    noise: float = 0.0
    iterations: int = 0
    passes: int = 0

    @property
    def noisy(self) -> bool:
        """Whether the model's noise is of the size of the data's."""
        return self.local is None or self.noise >= NOISY

    def advance(self, task: Task) -> tuple[State, Report]:
        design = self.design.spanning(len(self.best)) if self.noisy else self.design
        found = design.sample(self.gaussian, task)
        losses, before = found.losses(task.problem), self.loss()
        state = self
        if self.value is None or losses.min() < self.value:
            best = found.points[losses.argmin()].clone()
            state = replace(state, best=best, value=float(losses.min()))
        report = Report(float(losses[0]) if before is None else before)
        return state._updated(found, task), report

    def estimate(self) -> Tensor:
        return self.gaussian.mean.to(self.best) if self.noisy else self.best

    def members(self, problem: Problem) -> Tensor:
        shown = replace(self.gaussian, mean=self.estimate().double())
        return self.design.members(shown, problem)

    def spread(self) -> float:
        return float(self.gaussian.factor.square().sum())

    def moved_to(self, centre: Tensor, problem: Problem) -> State:
        if self.local is None:
            return replace(self, gaussian=replace(self.gaussian, mean=centre.double()))
        return self.local.moved_to(centre, problem)

    def loss(self) -> float | None:
        return None if self.noisy else self.value

    def uncertainty(self) -> Tensor | None:
        # The members' own width, because the mean may still be that far off.
        return self.gaussian.factor if self.noisy else None

    def scales(self) -> Tensor:
        return self.gaussian.std

    def model_noise(self) -> float:
        return self.noise

    def _updated(self, found: Sample, task: Task) -> State:
        if len(found.points) <= CENTRAL + 1:
            return self._finished(task.problem)
        temperature, outputs = found.temperature(found.noise), found.runs.values.shape[1]
        members = found.survey(task, temperature)
        span, step = members.span, update(members)
        rows = step.anomalies @ span.frame[:-1] * WIDENING / len(step.anomalies) ** 0.5
        move = step.shift @ span.frame[:-1]
        mean = inside(span.centre + stride(move, task), span.centre, task.problem)
        gaussian = Gaussian(mean, torch.linalg.qr(rows, mode="r").R * (self.first.std > 0))
        # Chaos over a short time is smooth between close neighbours. So noise that wider
        # members have shown still counts, as far as no linear fit explains these.
        unexplained = step.unexplained * (temperature / outputs) ** 0.5
        noise = blended(self.noise, max(found.noise, min(self.noise, unexplained)), outputs)
        state = replace(self, gaussian=gaussian, noise=noise, iterations=self.iterations + 1)
        if not state.noisy and step.nonlinearity < _LINEAR:
            return state._finished(task.problem)
        if state.iterations < _ITERATIONS and not state._settled(move, self, unexplained):
            return state
        if state.noisy or self._plausible(found, task.problem) or self.passes + 1 == _PASSES:
            return state._finished(task.problem)
        return replace(self, gaussian=self.first, iterations=0, passes=self.passes + 1)

    def _settled(self, move: Tensor, before: "WideStart", unexplained: float) -> bool:
        std = self.gaussian.std
        moved = float((move / std).nan_to_num(0.0, 0.0, 0.0).square().mean()) ** 0.5
        if not self.noisy:
            return moved <= _SETTLED
        share = _CONTRACTING[unexplained > _CURVED * max(self.noise, 1)]
        return moved < 1 and bool((std >= share * before.gaussian.std).all())

    def _finished(self, problem: Problem) -> State:
        if self.noisy:
            return Averaging.around(self.gaussian, self.design.spanning(len(self.best)))
        return self.moved_to(self.best, problem)

    def _plausible(self, found: Sample, problem: Problem) -> bool:
        assert self.value is not None
        if len(found.points) <= 2 * len(self.best):
            return True  # These members span too little to tell.
        squares = 2 * self.value if found.runs.kind == "residuals" else found.pearson(problem)
        return plausible(squares, problem)


def plausible(squares: float, problem: Problem) -> bool:
    """Whether a sum of squared residuals is within 4 deviations of χ² with K degrees."""
    assert problem.outputs is not None
    return bool(squares < problem.outputs + 4 * (2 * problem.outputs) ** 0.5)


def wide_start(local: State, start: Start, problem: Problem, sized: bool) -> State:
    """The first state, which draws from the prior, and hands over to ``local``."""
    prior = Gaussian.like_prior(start.centre, stated_scale(start, problem), problem)
    if not prior.factor.any():
        return local
    pairs = min(max(3 * len(start.centre), _PAIRS[0]), _PAIRS[1])
    return WideStart(local, Design.of(start, pairs, sized), prior, prior, start.centre)


def noisy_start(gaussian: Gaussian, design: Design, noise: float) -> State:
    """The first state for a model that has shown this ``noise``."""
    centre = gaussian.mean.to(design.like)
    return WideStart(None, design, gaussian, gaussian, centre, noise=noise)
