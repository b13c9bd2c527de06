"""What ``"auto"`` does with a scalar loss: it measures how rough the loss is, and chooses.

| Φ                           | method                                              |
|-----------------------------|-----------------------------------------------------|
| rough, noisy or flat        | evolution                                           |
| smooth, on changing batches | subspace                                            |
| smooth, on fixed data       | quasi-Newton, once the n runs of a gradient can pay |
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import torch

from torch_eki._methods import evolution, subspace
from torch_eki._methods.auto.roughness import LINES, Probe, roughness
from torch_eki._methods.evolution import Evolution, Restarts
from torch_eki._methods.losses import same_loss
from torch_eki._methods.protocol import Report, State, Task, Wrapper
from torch_eki._methods.subspace.quasi_newton import QuasiNewton
from torch_eki._problem.problem import Problem, Start

# Above the first roughness evolution takes over, and below the second it hands back. Smooth
# networks measure up to 0.1, the reward of a pendulum 0.3, and rounded weights 0.8.
_ROUGH, _SMOOTH = 0.18, 0.04
# The lengths of the lines along which it is measured, in units. On batches, evolution is
# also the better method for a loss that is rugged only at its own first width.
_NARROW, _WIDE = (0.1,) * LINES, (0.25, 1.0) * (LINES // 2)
_PAUSE = 12  # Generations between measurements, which then take under a tenth of the runs.
_LONGEST_PAUSE = 100
# A few random directions gain more for each run at first, and quasi-Newton steps later. They
# take over after the first number of steps times (n/J)³, but at most the second times (n/J)².
# Sooner, they slow a ReLU classifier of some hundreds of weights.
_CROSSOVER, _LATEST = 2, 8


def default_size(n: int, problem: Problem) -> int:
    """The larger J of the two methods, from which the default budget follows."""
    return max(subspace.default_size(n, problem), evolution.default_size(n, problem))


def start(start: Start, problem: Problem, generator: torch.Generator) -> State:
    """The first state, for a closure or a black box."""
    n = len(start.centre)
    if not start.sized:
        start = replace(start, size=subspace.default_size(n, problem))
    rough = evolution.beside(start, problem, generator)
    smooth = subspace.start(start, problem, generator)
    few = start.sized and start.size <= n
    ratio = n / start.size
    postponed = None if few else max(int(min(_CROSSOVER * ratio, _LATEST) * (ratio**2 - 1)), 0)
    state = Switch(smooth, rough, smooth, Probe.of(start, rough), postponed)
    return state if problem.outputs is None else SwitchedRestarts(state, rough, switch=state)


@dataclass(frozen=True)
class Switch(Wrapper, kind="auto/scalar"):
    """Runs one of the three methods, and changes to another when the evidence calls for it.

    Attributes:
        rough, smooth: the evolution and the subspace method, as they were when last at work.
        postponed: the steps on fixed data before quasi-Newton takes over, or None if the
            user's J is too small for it.
        fixed: the steps in a row that began at the Φ where the last had ended.
        level: the recent roughness, or None before it is first measured.
        wait, pause: the steps until the next measurement, and between those that follow.
        finished: whether a smooth method's convergence has been confirmed.
    """

    rough: Evolution
    smooth: State
    probe: Probe
    postponed: int | None
    fixed: int = 0
    level: float | None = None
    wait: int = 0
    pause: int = 1
    finished: bool = False

    def advance(self, task: Task) -> tuple[State, Report]:
        state = self if self.finished else self._chosen(task)
        known = state.inner.loss()
        inner, report = state.inner.advance(task)
        precision = torch.finfo(inner.estimate().dtype).eps
        same = known is not None and same_loss(known, report.loss, precision)
        state = replace(state, inner=inner, fixed=(state.fixed + 1) * same, finished=False)
        if isinstance(inner, QuasiNewton) and known is not None and not same:
            # Each time that the data change after all, they must stay the same for longer.
            state = replace(state, postponed=2 * (self.postponed or 0) + 4)
            return state._to_subspace(task.problem), replace(report, verdict=None)
        if isinstance(inner, Evolution) or report.verdict is None:
            return state, report
        if report.verdict.converged and (self.finished or state._at_smooth_minimum(task)):
            return replace(state, finished=True), report
        return state._to_evolution(task.problem), replace(report, verdict=None)

    def luck(self) -> float:
        return self.inner.luck() if isinstance(self.inner, Evolution) else 0.0

    def _chosen(self, task: Task) -> Switch:
        """With the method for this step."""
        state = replace(self, wait=self.wait - 1) if self.wait else self._measured(task)
        if isinstance(state.inner, Evolution | QuasiNewton) or state.postponed is None:
            return state
        evidence = state.fixed + (task.problem.outputs is not None)
        return state._to_quasi_newton() if evidence > state.postponed else state

    def _measured(self, task: Task) -> Switch:
        inner = self.inner
        if isinstance(inner, QuasiNewton):
            return self._measured_at_kinks(task, inner)
        if isinstance(inner, Evolution) and inner.verdict is not None:
            return self
        if isinstance(inner, Evolution) and inner.best.repeatable:
            return self._measured_among_members(task, inner)
        return self._measured_in_units(task)

    def _measured_in_units(self, task: Task) -> Switch:
        """One batch may mislead, so the last few measurements count together."""
        problem, first = task.problem, self.level is None
        batches = not (first or self.fixed or problem.outputs is not None)
        found = self.probe.at(task, self.estimate(), _WIDE if batches else _NARROW, not first)
        level = found.value if self.level is None else (self.level + found.value) / 2
        pause = min(2 * self.pause, _LONGEST_PAUSE)
        state = replace(self, level=level, wait=pause // 4, pause=pause)
        if not isinstance(self.inner, Evolution):
            return state._to_evolution(problem) if level > _ROUGH else state
        smooth = batches and level < _SMOOTH
        return state._to_subspace(problem) if smooth else replace(state, wait=pause)

    def _measured_among_members(self, task: Task, inner: Evolution) -> Switch:
        """On fixed data, what counts is the roughness at the width that the members have."""
        found = roughness(task, inner.estimate(), inner.distribution.sample(LINES, task) / 2)
        if found.value >= _SMOOTH:
            return replace(self, wait=self.pause)
        state = replace(self, rough=inner, level=found.value, wait=self.pause)
        if self.postponed is None:
            return state._to_subspace(task.problem)
        return state._to_quasi_newton()

    def _measured_at_kinks(self, task: Task, inner: QuasiNewton) -> Switch:
        """Quasi-Newton steps grow short near a minimum, but also as they crawl along a kink."""
        width = inner.width(central=True)
        if _ROUGH < self.probe.at(task, inner.centre, (3 * width,) * LINES).value < 1:
            return self._to_evolution(task.problem)
        return replace(self, wait=2 if inner.central else _PAUSE)

    def _at_smooth_minimum(self, task: Task) -> bool:
        """Slopes also vanish at a saddle, and central differences at a kink."""
        width = torch.finfo(self.estimate().dtype).eps ** (1 / 4)
        if isinstance(self.inner, QuasiNewton):
            # It has widened its differences past any noise.
            width = max(width, min(10 * self.inner.width(central=True), 1.0))
        found = self.probe.at(task, self.estimate(), (width,) * LINES)
        return not found.lower and found.value <= _ROUGH

    def _to_evolution(self, problem: Problem) -> Switch:
        inner, rough, loss = self.inner, self.rough, self.inner.loss()
        if isinstance(inner, QuasiNewton) and loss is not None:
            # Members that begin much narrower creep along a ridge before they learn its shape.
            width = rough.distribution.typical_width
            if not rough.generation:
                width = min(max(inner.stride() or width, width / 20), width)
            rough = rough.resumed(inner.centre, loss, width, problem)
            pause = 4 * max(self.pause, _PAUSE)  # It may well fail in the same way again.
            return replace(self, inner=rough, wait=pause, pause=pause)
        if self.fixed and loss is not None:
            rough = rough.resumed(inner.estimate(), loss, 0.25, problem)
        elif not inner.estimate().equal(rough.estimate()):
            rough = rough.moved_to(inner.estimate(), problem)
        return replace(
            self, inner=rough, smooth=inner, wait=_PAUSE, pause=max(self.pause, _PAUSE)
        )

    def _to_subspace(self, problem: Problem) -> Switch:
        rough = self.inner if isinstance(self.inner, Evolution) else self.rough
        inner = self.smooth.moved_to(self.estimate(), problem)
        return replace(self, inner=inner, rough=rough, fixed=0)

    def _to_quasi_newton(self) -> Switch:
        inner = QuasiNewton.at(self.estimate(), self.rough.variances.sqrt())
        return replace(self, inner=inner, wait=2 * _PAUSE)


@dataclass(frozen=True, kw_only=True)
class SwitchedRestarts(Restarts, kind="auto/scalar-restarts"):
    """Restarts whose runs begin by evolution, and may end by a smooth method."""

    switch: Switch

    def evolved(self) -> bool:
        assert isinstance(self.inner, Switch)
        return isinstance(self.inner.inner, Evolution) or self.inner.rough.generation > 0

    def launched(self, state: Evolution) -> State:
        return replace(self.switch, inner=state, rough=state, level=1.0, wait=_PAUSE, pause=4)
