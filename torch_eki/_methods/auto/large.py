"""Black boxes whose whole Jacobian is more than the memory, the budget or the data warrant.

They get the subspace method with as many directions as are of use and can be had, so that
the cost in runs grows by degrees.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

from torch import Tensor

from torch_eki._methods import subspace
from torch_eki._methods.gauss_newton import capacity
from torch_eki._methods.protocol import Report, State, Task, Wrapper
from torch_eki._problem.problem import Problem, Start

# Random directions that outnumber the outputs by this factor span them well.
_SPANNING = 2
# With n directions, the subspace method needs this many times less memory than the axes.
_LEANER = 2.5
# A short budget is shared among so many steps.
_STEPS = 4


def useful_directions(n: int, problem: Problem) -> int:
    """All n, unless the outputs are so few that fewer give a full Gauss-Newton step."""
    few = problem.outputs is not None and not problem.penalty.active
    return min(n, _SPANNING * (problem.outputs or 0)) if few else n


def default_size(n: int, problem: Problem) -> int:
    """J: a member for each useful direction while memory holds them, and fewer beyond."""
    usual = subspace.default_size(n, problem)
    if problem.outputs is None:
        return usual
    share = min(_LEANER * capacity.affordable_share(n, problem.outputs, problem), 1.0)
    # The square brings large networks back to the usual size, with which they train best.
    return max(usual, int(share**2 * useful_directions(n, problem)) + 1)


def watch_budget(axes: State, start: Start, problem: Problem) -> State:
    """``axes``, unless the budget turns out too short for one of its steps."""
    n = len(start.centre)
    if subspace.default_size(n, problem) > n or start.from_box:
        return axes
    return BudgetWatch(axes, axes, start.size, start.sized, start.spread, start.sizes)


@dataclass(frozen=True)
class BudgetWatch(Wrapper, kind="auto/budget"):
    """Steps in subspaces for as long as the budget is too short for the axes.

    Attributes:
        axes: the first state of the method that takes over, as when a fit is resumed.
        size, sized, deviations, sizes: for the subspace method's ``Start``.
    """

    axes: State
    size: int
    sized: bool
    deviations: Tensor | None
    sizes: tuple[int, ...]

    def advance(self, task: Task) -> tuple[State, Report]:
        inner, centre = self.inner, self.estimate()
        begun = inner.method() == "subspace"
        if task.budget >= capacity.fewest_runs(len(centre), task.problem):
            return (self.axes.moved_to(centre, task.problem) if begun else inner).advance(task)
        if not begun:
            size = max(subspace.default_size(len(centre), task.problem), task.budget // _STEPS)
            size = self.size if self.sized else min(size, task.budget // 2)
            start = Start(centre, max(int(size), 2), self.deviations, None, self.sizes)
            inner = subspace.start(start, task.problem, task.generator)
        inner, report = inner.advance(task)
        return replace(self, inner=inner), report
