"""A run as a value: each operation returns a new engine, and writes to nothing."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torch_eki._driver.groups import group_values
from torch_eki._driver.options import Options
from torch_eki._driver.repacking import repacked
from torch_eki._driver.setup import Setup
from torch_eki._driver.snapshot import Snapshot, Stride
from torch_eki._evaluation.black_box import BlackBox
from torch_eki._evaluation.retries import RetryingRunner
from torch_eki._evaluation.runner import Model, Runner
from torch_eki._math.random import seeded
from torch_eki._methods.protocol import Report, Task
from torch_eki._problem.memory import keep_heap_warm
from torch_eki._problem.packing import Groups, moving
from torch_eki._problem.problem import Problem

# The most rounds in one step. The paper's whole experiment takes a few hundred.
_ROUNDS = 5000


@contextmanager
def arithmetic(groups: Groups) -> Iterator[None]:
    """The optimizer's own arithmetic: no graph, and no autocast."""
    tensors = (tensor for group in groups for tensor in group["params"])
    device = next(tensors, torch.empty(0)).device.type
    with torch.no_grad(), torch.autocast(device, enabled=False):
        yield


@dataclass(frozen=True)
class Engine:
    """Call its operations inside ``arithmetic``."""

    setup: Setup
    snapshot: Snapshot

    @classmethod
    def begin(
        cls,
        options: Options,
        groups: Groups,
        spread: Any = None,
        ensemble: Any = None,
        from_prior: bool = False,
    ) -> "Engine":
        """The first state. ``spread`` is for the groups that have none of their own."""
        keep_heap_warm()
        setup = Setup.of(options, groups, moving(groups))
        problem = setup.problem(group_values(groups, "weight_decay"))
        start = setup.start(
            problem, setup.spread(groups, spread), ensemble, from_prior=from_prior
        )
        generator = seeded(options.seed)
        state = options.entry.start(start, problem, generator)
        packing = setup.packing
        first = Snapshot(
            state,
            generator.get_state(),
            packing.flags,
            start.size,
            start.spread,
            packing.read(),
        )
        return cls(setup, first)

    def having(self, **changes: Any) -> "Engine":
        """With these fields of the snapshot changed."""
        return Engine(self.setup, self.snapshot.having(**changes))

    def runner(
        self, model: Model, budget: float = math.inf, problem: Problem | None = None
    ) -> Runner:
        """One whose accounts go on from this state's, by default for the step under way."""
        if problem is None:
            assert self.snapshot.stride is not None
            problem = self.setup.problem(self.snapshot.stride.decays)
        accounts = (self.setup.coordinates, problem, self.snapshot.tally, budget)
        if isinstance(model, BlackBox):
            return RetryingRunner(model, *accounts, probing=not self.setup.options.entry.timed)
        return Runner(model, *accounts)

    def estimate(self) -> Tensor:
        """``(n,)``, new, in natural coordinates."""
        return self.setup.coordinates.to_natural_(self.snapshot.state.estimate().clone())

    def members(self, problem: Problem) -> Tensor:
        """``(J, n)``, new, in natural coordinates."""
        return self.setup.coordinates.to_natural_(self.snapshot.state.members(problem))

    def following(self, groups: Groups) -> "Engine":
        """After whatever the user has done to the parameters since the last step."""
        setup, snapshot = self.setup, self.snapshot
        if not setup.packing.describes(groups):
            return Engine(*repacked(setup, snapshot, groups, self._generator()))
        values = setup.packing.read()
        if values.equal(snapshot.written):
            return self
        problem = setup.problem(group_values(groups, "weight_decay"))
        state = snapshot.state.moved_to(setup.centre(values), problem)
        return self.having(state=state, written=values, verdict=None, loss=None)

    def striding(self, groups: Groups) -> "Engine":
        """With a step begun, at the groups' present settings."""
        lrs = group_values(groups, "lr")
        sizes = self.setup.packing.group_sizes
        lr = max(value for value, size in zip(lrs, sizes, strict=True) if size)
        end = self.snapshot.time + (lr if self.setup.options.entry.timed else 0.0)
        return self.having(stride=Stride(lrs, group_values(groups, "weight_decay"), lr, end))

    def step(self, runner: Runner) -> tuple["Engine", float]:
        """The rest of the step that has begun, and Φ at its start."""
        engine, limit = self, self.snapshot.tally.rounds + _ROUNDS
        while runner.tally.rounds < limit:
            engine, loss = engine.advance(runner)
            if engine.snapshot.stride is None:
                return engine, loss
        raise RuntimeError(
            f"The step used up its budget of {_ROUNDS} rounds at time "
            f"{engine.snapshot.time:.3g}, and nothing has changed. The model may be noisy "
            "or the flow stiff: lower lr, raise rtol, or use method='exponential'."
        )

    def advance(
        self, runner: Runner, target: float = 0.0, planned: bool = False
    ) -> tuple["Engine", float]:
        """One advance within the step that has begun, and Φ at the step's start."""
        snapshot, stride = self.snapshot, self.snapshot.stride
        assert stride is not None
        problem, generator = runner.problem, self._generator()
        state, report, rounds = snapshot.state, None, runner.tally.rounds
        if stride.remaining > 0:
            lr, rates = stride.remaining, self._rates(stride)
            task = Task(
                problem,
                runner,
                generator,
                lr,
                rates,
                snapshot.time,
                stride.free,
                target,
                runner.budget - runner.tally.evaluations if planned else math.inf,
            )
            state, report = state.advance(task)
        if report is None or runner.tally.rounds == rounds:
            # Every step runs the model: Lightning insists on it, and so does ask.
            point = snapshot.state.estimate()[None].clone()
            loss = runner(point, need=1).misfit(0) + snapshot.state.penalty(problem)
            report = replace(report or Report(loss, verdict=snapshot.verdict), loss=loss)
        if runner.tally.suspicious:
            # A method takes failures for a wall and backs away. If the estimate fails as
            # well, they are an outage, and that must stop the run while its state is sound.
            runner(snapshot.state.estimate()[None].clone(), need=1)
        if not math.isfinite(torch.linalg.vector_norm(state.estimate(), math.inf)):
            raise FloatingPointError(
                "The update overflowed, and nothing has changed. Lower lr or spread, or "
                "rescale the model's outputs."
            )
        loss = report.loss if stride.loss is None else stride.loss
        time, rest = stride.end, None
        if self.setup.options.entry.timed and report.elapsed < stride.remaining:
            time, remaining = (
                snapshot.time + report.elapsed,
                stride.remaining - report.elapsed,
            )
            rest = replace(stride, remaining=remaining, free=True, loss=loss)
        return self.having(
            state=state,
            generator=generator.get_state(),
            tally=runner.tally,
            time=time,
            advances=snapshot.advances + 1,
            loss=report.loss,
            verdict=report.verdict,
            stride=rest,
            told=(),
            asked=None,
        ), loss

    def published(self, stride: Stride) -> "Engine":
        """Write the estimate into the parameters, except those whose ``lr`` is zero."""
        packing, values = self.setup.packing, self.estimate()
        if not all(stride.lrs):
            held = packing.by_group(stride.lrs, "lr") == 0
            values = torch.where(held, self.snapshot.written, values)
        packing.write(values)
        return self.having(written=packing.read())

    def _generator(self) -> torch.Generator:
        return torch.Generator().set_state(self.snapshot.generator.cpu())

    def _rates(self, stride: Stride) -> Tensor | None:
        if len(set(stride.lrs)) == 1:
            return None
        lrs = self.setup.packing.by_group(stride.lrs, "lr")
        return (
            None if lrs.min() == lrs.max() else (lrs / lrs.max()).to(self.setup.packing.dtype)
        )
