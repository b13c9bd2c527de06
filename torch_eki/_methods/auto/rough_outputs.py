"""A closure that gives outputs or residuals, from a network that may move in jumps.

Where weights are rounded, their slopes mean little, and evolution on the loss alone trains far
better than the subspace method. Where only hidden units jump, the last layer is still a smooth
fit. The subspace method then did as well on classifiers, and far better on regressions.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import torch

from torch_eki._methods import evolution
from torch_eki._methods.auto.roughness import LINES, Probe
from torch_eki._methods.evolution import Evolution
from torch_eki._methods.protocol import Report, State, Task, Wrapper
from torch_eki._problem.problem import Problem, Start

_MEASUREMENTS = 3  # One in each of the first steps.
_JUMPS = 0.45  # The mean roughness: 0.8 among jumps, and up to 0.2 in bfloat16.
_LAYER = 0.1  # A tensor with a smaller share of the parameters may be a bias.
_LENGTHS = (0.25,) * LINES


def watch_jumps(
    state: State, start: Start, problem: Problem, generator: torch.Generator
) -> State:
    """``state``, which gives way to evolution if its first steps find jumps.

    With a member for each parameter the subspace method does as well, and is left alone.
    """
    if len(start.centre) < start.size:
        return state
    rough = evolution.beside(start, problem, generator)
    generations = max(start.size // rough.size, 1)
    return JumpWatch(state, rough, Probe.of(start, rough), _last_layer(start), generations)


def _last_layer(start: Start) -> tuple[int, int]:
    """The range of the entries of the last tensor that is not small."""
    sizes = start.sizes or (len(start.centre),)
    least = min(_LAYER * sum(sizes), max(sizes))
    last = max(index for index, size in enumerate(sizes) if size >= least)
    return sum(sizes[:last]), sum(sizes[: last + 1])


@dataclass(frozen=True)
class JumpWatch(Wrapper, kind="auto/jumps"):
    """Measures the roughness in the first steps, and then leaves one method or the other.

    Attributes:
        last_layer: the range of its entries.
        generations: as many as take the runs of one step of the other method.
        levels: the measurements so far.
    """

    rough: Evolution
    probe: Probe
    last_layer: tuple[int, int]
    generations: int
    levels: tuple[float, ...] = ()

    def advance(self, task: Task) -> tuple[State, Report]:
        centre, probe = self.estimate(), self.probe
        levels = (*self.levels, probe.at(task, centre, _LENGTHS, bool(self.levels)).value)
        if sum(levels) > _JUMPS * _MEASUREMENTS:
            if probe.within(task, centre, _LENGTHS, self.last_layer).value < _JUMPS / 2:
                return self.inner.advance(task)
            rough = self.rough.moved_to(centre, task.problem)
            return Generations(rough, self.generations).advance(task)
        inner, report = self.inner.advance(task)
        done = len(levels) == _MEASUREMENTS
        return inner if done else replace(self, inner=inner, levels=levels), report


@dataclass(frozen=True)
class Generations(Wrapper, kind="auto/generations"):
    """Takes several generations on each batch, so that a step is worth as much as before."""

    count: int

    def advance(self, task: Task) -> tuple[State, Report]:
        inner, first = self.inner.advance(task)
        report = first
        for _ in range(self.count - 1):
            if report.verdict is None:
                inner, report = inner.advance(task)
        return replace(self, inner=inner), replace(report, loss=first.loss)
