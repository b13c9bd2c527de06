"""A new start once tensors have been added, frozen, thawed or cast."""

from dataclasses import replace

import torch
from torch import Tensor

from torch_eki._driver.groups import group_values
from torch_eki._driver.setup import Setup
from torch_eki._driver.snapshot import Snapshot
from torch_eki._problem.packing import Groups, Packing, moving


def repacked(
    old: Setup, snapshot: Snapshot, groups: Groups, generator: torch.Generator
) -> tuple[Setup, Snapshot]:
    """For the tensors that now move. A flow keeps its members, where it has them."""
    method = old.options.entry
    setup = Setup.of(old.options, groups, moving(groups))
    packing, problem = (setup.packing, setup.problem(group_values(groups, "weight_decay")))
    spread = _spread(old, snapshot, setup, groups)
    start = setup.start(problem, spread, size=snapshot.size if method.timed else None)
    state = method.start(start, problem, generator)
    if method.timed:
        before = snapshot.state.members(old.problem(()))
        members = state.members(problem) - start.centre
        _carry(before - before.mean(0), old.packing, members, packing)
        members += start.centre
        start = replace(start, ensemble=members, centre=members.mean(0), spread=None)
        state = method.start(start, problem, generator)
    return setup, replace(
        snapshot,
        state=state,
        generator=generator.get_state(),
        flags=packing.flags,
        size=start.size,
        spread=spread,
        written=packing.read(),
        verdict=None,
        loss=None,
    )


def _spread(old: Setup, snapshot: Snapshot, setup: Setup, groups: Groups) -> Tensor | None:
    """Each tensor's as before, and its group's for one that is new."""
    known = len(old.packing.group_sizes)
    # An old group's spread for each entry was for the tensors that moved at the time.
    stale = [
        i < known and isinstance(group["spread"], Tensor) for i, group in enumerate(groups)
    ]
    spread = setup.spread(
        [{"spread": None} if s else g for g, s in zip(groups, stale, strict=True)]
    )
    if snapshot.spread is None:
        return spread
    if spread is None:
        spread = torch.full_like(setup.packing.read(), torch.nan)
    _carry(snapshot.spread, old.packing, spread, setup.packing)
    return spread


def _carry(source: Tensor, old: Packing, target: Tensor, new: Packing) -> None:
    """Copy the columns of the tensors that both packings have."""
    pieces = dict(zip(map(id, old.tensors), source.split(old.sizes, -1), strict=True))
    for tensor, columns in zip(new.tensors, target.split(new.sizes, -1), strict=True):
        if id(tensor) in pieces:
            columns.copy_(pieces[id(tensor)])
