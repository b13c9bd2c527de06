"""What a method is: a way to start, and a state that can advance."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import ClassVar, Protocol

import torch
from torch import Tensor

from torch_eki._evaluation.runs import Runs
from torch_eki._problem.modes import ReducedPrior
from torch_eki._problem.problem import Problem, Start


class Run(Protocol):
    """Runs the model on a batch of points: one round."""

    def __call__(self, points: Tensor, need: int = 0) -> Runs:
        """Run ``(m, n)`` points, which are clipped to the bounds.

        The tensor is handed over: the model may overwrite it, so pass a fresh one and do
        not read it afterwards. Runs that fail at random have been retried already.
        Raises ``EvaluationError`` if fewer than ``need`` succeed.
        """


@dataclass(frozen=True)
class Task:
    """What one call of ``State.advance`` may use.

    Attributes:
        problem: the penalty, the bounds and the settings.
        run: the model. The first point of the first round must be the estimate if the
            model is a closure, because that call is the one that updates its buffers.
        generator: the only source of randomness.
        lr: positive. For a timed method, the most flow time that this advance may
            cover, possibly infinite; for any other, the factor on the step.
        rates: ``(n,)`` in [0, 1], each parameter's own lr over ``lr``, or None if all
            are equal. A parameter with rate 0 must not move.
        time: the flow time so far.
        free: whether a timed method picks its own step length, up to ``lr``.
        target: a misfit to stop at (the discrepancy principle), or 0. A method with long
            steps should land near it rather than far below.
        budget: the runs that are left, or infinity if there is no limit. A round that
            would exceed it is refused, and the advance is then discarded.
    """

    problem: Problem
    run: Run
    generator: torch.Generator
    lr: float = 1.0
    rates: Tensor | None = None
    time: float = 0.0
    free: bool = False
    target: float = 0.0
    budget: float = math.inf


@dataclass(frozen=True)
class Verdict:
    """Why a run has ended.

    Attributes:
        converged: whether the method's own test found that it had finished.
        message: is shown to the user.
        limit: the ``status`` of a run that the driver ended, rather than the method.
    """

    converged: bool
    message: str
    limit: str | None = None

    @property
    def status(self) -> str:
        """As in ``Result``."""
        return self.limit or ("converged" if self.converged else "stalled")


@dataclass(frozen=True)
class Report:
    """What an advance found out, apart from the next state.

    Attributes:
        loss: Φ at the estimate before the advance.
        elapsed: the flow time covered. Exactly ``Task.lr`` if it covered all of that.
        verdict: set if the method has converged or stalled.
    """

    loss: float
    elapsed: float = 0.0
    verdict: Verdict | None = None


class State:
    """Base of the frozen dataclasses that hold all that a method's next step needs.

    A field holds a tensor, an array, a number, a bool, a string, None, a frozen dataclass,
    another state, or a tuple of these. They are never written to, so an advance that raises
    has changed nothing.

    A state is saved under its ``kind`` and ``version``, as in
    ``class Search(State, kind="posterior/search", version=2)``. The kind begins with the
    method's name. Raise the version whenever a field changes.
    """

    kinds: ClassVar[dict[str, type[State]]] = {}
    kind: ClassVar[str] = ""
    version: ClassVar[int] = 1

    def __init_subclass__(cls, kind: str = "", version: int = 1) -> None:
        if kind:
            cls.kind, cls.version = kind, version
            State.kinds[kind] = cls

    def method(self) -> str:
        """The name of the method that is at work."""
        return self.kind.partition("/")[0]

    def advance(self, task: Task) -> tuple[State, Report]:
        """One iteration, in a bounded number of rounds. The next state may be of any class.

        It must depend on nothing but this state, the task and the runs: ``ask``, ``tell``
        and checkpoints work by repeating it with recorded runs. It may be called again
        after a verdict, and must then stay put or improve.
        """
        raise NotImplementedError

    def estimate(self) -> Tensor:
        """``(n,)``: the answer so far, inside the bounds."""
        raise NotImplementedError

    def members(self, problem: Problem) -> Tensor:
        """``(J, n)``, fresh: the ensemble, inside the bounds."""
        raise NotImplementedError

    def spread(self) -> float:
        """The members' mean squared distance from their mean, without building them."""
        raise NotImplementedError

    def moved_to(self, centre: Tensor, problem: Problem) -> State:
        """The state after the user has changed the parameters between steps."""
        raise NotImplementedError

    def begun_at(self, centre: Tensor, problem: Problem) -> State | None:
        """This first state at a saved estimate, if its job is more than one fit from there."""
        return None

    def loss(self) -> float | None:
        """Φ at the estimate if it is known without a further run."""
        return None

    def luck(self) -> float:
        """How far a run's Φ must be below the estimate's to make it the better answer.

        It is infinite for a method whose answer is not meant to be its lowest run.
        """
        return math.inf

    def penalty(self, problem: Problem) -> float:
        """The part of Φ at the estimate that needs no run."""
        return problem.penalty.value(self.estimate())

    def uncertainty(self) -> Tensor | None:
        """``(r, n)`` in float64, an F for which the covariance is FᵀF, if there is one.

        A column is infinite where the data do not determine the parameter.
        """
        return None

    def reduced_prior(self) -> ReducedPrior | None:
        """The covariance as the prior's less a term of low rank, in place of uncertainty."""
        return None

    def precisions(self) -> Tensor | None:
        """θ, under adaptive regularisation."""
        return None

    def outputs(self) -> Tensor | None:
        """``(K,)``: the values of a run at the estimate, if the state holds one."""
        return None

    def scales(self) -> Tensor | None:
        """``(n,)``: each parameter's unit of length, to start again with, if there is one."""
        return None

    def model_noise(self) -> float | None:
        """The RMS error of one run's outputs, in units of the data's noise, once measured."""
        return None

    def warning(self) -> str | None:
        """What the user should be warned of. The driver does so when it first appears."""
        return None


@dataclass(frozen=True)
class Wrapper(State):
    """Base of the states that steer another one, and otherwise stand for it."""

    inner: State

    def method(self) -> str:
        return self.inner.method()

    def estimate(self) -> Tensor:
        return self.inner.estimate()

    def members(self, problem: Problem) -> Tensor:
        return self.inner.members(problem)

    def spread(self) -> float:
        return self.inner.spread()

    def moved_to(self, centre: Tensor, problem: Problem) -> State:
        return replace(self, inner=self.inner.moved_to(centre, problem))

    def begun_at(self, centre: Tensor, problem: Problem) -> State | None:
        inner = self.inner.begun_at(centre, problem)
        return None if inner is None else replace(self, inner=inner)

    def loss(self) -> float | None:
        return self.inner.loss()

    def luck(self) -> float:
        return self.inner.luck()

    def uncertainty(self) -> Tensor | None:
        return self.inner.uncertainty()

    def reduced_prior(self) -> ReducedPrior | None:
        return self.inner.reduced_prior()

    def outputs(self) -> Tensor | None:
        return self.inner.outputs()

    def scales(self) -> Tensor | None:
        return self.inner.scales()

    def model_noise(self) -> float | None:
        return self.inner.model_noise()

    def warning(self) -> str | None:
        return self.inner.warning()


@dataclass(frozen=True)
class Method:
    """A row in the table of methods.

    Attributes:
        start: builds the first state, without running the model.
        default_size: J from n and the problem.
        settings: the names in ``Settings`` that apply. Any other is refused.
        timed: whether ``lr`` is flow time.
        end_time: where ``solve`` stops by default, if not at convergence.
        askable: whether ``ask`` and ``tell`` are offered.
        bayesian: whether ``uncertainty`` is a posterior, rather than standard errors.
    """

    start: Callable[[Start, Problem, torch.Generator], State]
    default_size: Callable[[int, Problem], int]
    settings: frozenset[str] = frozenset()
    timed: bool = False
    end_time: float | None = None
    askable: bool = True
    bayesian: bool = False
