"""All that changes as a run goes on. This is what is saved."""

import warnings
from dataclasses import dataclass, field

from torch import Tensor

from torch_eki._evaluation.closure import Habits
from torch_eki._evaluation.errors import EvaluationWarning
from torch_eki._evaluation.journal import Batch
from torch_eki._evaluation.runner import Tally
from torch_eki._evaluation.value import Value
from torch_eki._methods.protocol import State, Verdict
from torch_eki._problem.caller import user_level


@dataclass(frozen=True)
class Stride:
    """A step that has begun. It keeps its settings, whatever a scheduler does meanwhile.

    Attributes:
        lrs: of each parameter group.
        decays: the same.
        remaining: the ``lr`` that is left. Only a timed method uses it up in parts.
        end: the flow time at which it ends.
        free: whether the method picks the length of the next part.
        loss: Φ at its start, once that is known.
    """

    lrs: tuple[float, ...]
    decays: tuple[float, ...]
    remaining: float
    end: float
    free: bool = False
    loss: float | None = None


@dataclass(frozen=True)
class Snapshot(Value):
    """Replaced as a whole, so that a step completes or changes nothing.

    Attributes:
        state: the method's.
        generator: the state of the optimizer's own generator.
        flags: which of the user's tensors the state covers.
        size: J.
        spread: the user's, as in ``Start``.
        written: ``(n,)``, the parameters as the optimizer last left them.
        tally: the runs of the finished advances.
        time: flow time.
        advances: how many have finished.
        loss: Φ at the start of the last one.
        verdict: that of the last one.
        habits: of the closure.
        stride: the step under way, if any.
        told: the results that ``tell`` has had for the next advance.
        asked: the round whose points ``ask`` has handed out and not had back.
    """

    state: State
    generator: Tensor
    flags: tuple[bool, ...]
    size: int
    spread: Tensor | None
    written: Tensor
    tally: Tally = field(default_factory=Tally)
    time: float = 0.0
    advances: int = 0
    loss: float | None = None
    verdict: Verdict | None = None
    habits: Habits = field(default_factory=Habits)
    stride: Stride | None = None
    told: tuple[Batch, ...] = ()
    asked: Batch | None = None


UNRESPONSIVE = (
    "The model ignores its parameters: its output is the same for every member. Check "
    "that it uses the values it is given, or raise spread."
)


def announce(before: Snapshot, after: Snapshot) -> None:
    """Warn, once in a run, of each thing that has been worked around."""
    messages = []
    if after.tally.failures and not before.tally.failures:
        messages.append(
            f"{after.tally.failures} of {after.tally.evaluations} model runs have failed, "
            "and the fit goes on. Later failures are only counted.\n"
            f"First cause: {after.tally.cause}"
        )
    if after.habits.vmap_refusal and not before.habits.vmap_refusal:
        messages.append(
            "vectorize=True does not work for this closure, so the members run in a loop: "
            + after.habits.vmap_refusal
        )
    if after.tally.responsive is False and before.tally.responsive is None:
        messages.append(UNRESPONSIVE)
    if (warning := after.state.warning()) and not before.state.warning():
        messages.append(warning)
    for message in messages:
        warnings.warn(message, EvaluationWarning, stacklevel=user_level())
