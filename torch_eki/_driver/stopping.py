"""Where ``solve`` stops."""

import math
from dataclasses import dataclass
from typing import Any

from torch_eki._driver.engine import Engine
from torch_eki._driver.snapshot import Snapshot, Stride
from torch_eki._methods.protocol import Verdict
from torch_eki._problem.arrays import count, number
from torch_eki._problem.problem import Problem

# The default budget, in runs of the whole ensemble.
_TIMED_ROUNDS = 5000
_OTHER_ROUNDS = 1000


@dataclass(frozen=True)
class Stopping:
    """The limits of a run.

    Attributes:
        budget: the most evaluations.
        end: the flow time to stop at, or infinity.
        target: the misfit of the discrepancy principle, or 0.
        planned: whether the user set the budget, so that a method may plan by it.
    """

    budget: int
    end: float
    target: float
    planned: bool

    def stride(self, snapshot: Snapshot, lr: float | None, decay: float, timed: bool) -> Stride:
        """The step to take next: of ``lr``, or without one, of the method's choosing."""
        if not timed:
            return Stride((lr or 1.0,), (decay,), lr or 1.0, 0.0)
        left = self.end - snapshot.time
        if lr is None:
            return Stride((1.0,), (decay,), left, self.end, free=True)
        if snapshot.stride is not None and snapshot.stride.end <= self.end:
            return snapshot.stride
        # Ten steps of 0.1 fall short of 1 by round-off, which is not worth a step.
        if left <= lr * (1 + 1e-6):
            return Stride((lr,), (decay,), left, self.end)
        return Stride((lr,), (decay,), lr, snapshot.time + lr)

    def require_ahead(self, snapshot: Snapshot) -> None:
        """Refuse a checkpoint that has passed the end."""
        if snapshot.time > self.end:
            raise ValueError(
                f"The checkpoint is at time {snapshot.time:g} already, past t_end = "
                f"{self.end:g}. Raise t_end, or choose another path."
            )

    def verdict(self, snapshot: Snapshot) -> Verdict | None:
        """Set if the run has come to its end."""
        own = snapshot.verdict
        if math.isinf(self.end):
            return own
        if snapshot.time < self.end:
            return None
        reached = f"Reached time {snapshot.time:g}"
        if own is None:
            return Verdict(False, f"{reached}, where the ensemble is still moving.", "time")
        return Verdict(
            own.converged, f"{reached}. {own.message}", None if own.converged else "time"
        )

    def fitted(self, loss: float) -> Verdict | None:
        """Set if this Φ meets the discrepancy principle."""
        if not self.target or loss > self.target:
            return None
        return Verdict(True, "Converged by the discrepancy principle: the fit is at the noise.")

    def exhausted(self) -> Verdict:
        """For a run whose next round would exceed the budget."""
        return Verdict(
            False,
            f"Stopped: the budget of max_evaluations = {self.budget} is exhausted. Raise it "
            "to go on.",
            "budget",
        )


def make_stopping(
    engine: Engine, problem: Problem, max_evaluations: Any, t_end: Any, discrepancy: Any
) -> Stopping:
    """Check the limits against the method and the problem."""
    options = engine.setup.options
    method = options.entry
    if t_end is not None and not method.timed:
        raise ValueError(
            f"t_end is a flow time, which method={options.method!r} does not have. Leave it "
            "out, or choose a flow such as method='exponential'."
        )
    target = 0.0 if discrepancy is None else _target(engine, problem, discrepancy)
    end = math.inf if target else method.end_time or math.inf
    if t_end is not None:
        end = number(t_end, "t_end")
    planned = max_evaluations is not None
    if not planned:
        width = max(engine.snapshot.size, min(len(engine.snapshot.written), 1000)) + 1
        max_evaluations = width * (_TIMED_ROUNDS if method.timed else _OTHER_ROUNDS)
    return Stopping(count(max_evaluations, "max_evaluations", 1), end, target, planned)


def _target(engine: Engine, problem: Problem, discrepancy: Any) -> float:
    factor = number(1.0 if discrepancy is True else discrepancy, "discrepancy", positive=True)
    if problem.penalty.active or engine.setup.options.entry.bayesian:
        raise ValueError(
            "discrepancy regularises by stopping early, so it takes neither a prior, nor "
            "weight_decay, nor method='posterior'. Leave out one or the other. To draw the "
            "members from a prior without its penalty, pass prior_weight=0."
        )
    if not problem.noise_given:
        raise ValueError(
            "discrepancy stops where the residuals reach the noise, but the noise was not "
            "given. Pass noise_std or noise_cov."
        )
    assert problem.outputs is not None
    return 0.5 * factor**2 * problem.outputs
