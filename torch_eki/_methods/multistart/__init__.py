"""A search of a box: local fits from many starts, which share their rounds."""

from collections.abc import Callable
from dataclasses import replace

import torch

from torch_eki._methods.gauss_newton.model import natural_size
from torch_eki._methods.gauss_newton.state import GaussNewton
from torch_eki._methods.multistart.design import Design
from torch_eki._methods.multistart.scout import Scout
from torch_eki._methods.multistart.search import Search
from torch_eki._methods.protocol import Method, State
from torch_eki._problem.problem import Problem, Start

Starter = Callable[[Start, Problem, torch.Generator], State]
# A local fit's first spread, as a share of the box's width.
_SPREAD = 0.1


def searching(local: Starter) -> Starter:
    """A method's ``start``, extended to search the box where the user gave no point."""

    def start(start: Start, problem: Problem, generator: torch.Generator) -> State:
        if not start.from_box:
            return local(start, problem, generator)
        design = Design.of(start, problem, generator)
        spread = (_SPREAD * design.widths).to(start.centre)
        if start.spread is not None:
            spread = start.spread.where(~start.spread.isnan(), spread)
        first = local(replace(start, spread=spread, from_box=False), problem, generator)
        if not spread.any():
            return first
        if isinstance(first, GaussNewton):
            # Spare workers go to other starts, so one fit has no use for wide rounds.
            size = min(start.size, natural_size(len(spread)))
            first = Scout(replace(first, size=size), design.widths, size)
        return Search(first, first, design, start.size, start.sized)

    return start


def over_box(method: Method) -> Method:
    """A local method's row in the table of methods, with ``searching`` applied."""
    return replace(method, start=searching(method.start))
