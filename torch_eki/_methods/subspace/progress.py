"""Whether the data stay the same from step to step, and if so, whether steps still help."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

from torch_eki._methods.protocol import State, Verdict
from torch_eki._methods.subspace.model import QuadraticModel, Stencil
from torch_eki._methods.subspace.search import Trial
from torch_eki._methods.subspace.trust import trust_step

# Of a step's gain, the change in Φ between steps that is too small to matter. The first
# comparison stands alone, and so has to be closer.
_NEGLIGIBLE, _FIRST_NEGLIGIBLE = 0.1, 1e-3
# Of Φ, what may be left to gain at convergence: while steps still succeed, and once they
# do not, when errors in the slopes predicted more than there is.
_TOLERANCE, _LOOSE_TOLERANCE = 1e-10, 1e-4
_COARSEST = 1e-6  # Half precision would excuse anything as round-off.
_SETTLED, _STUCK = (3, 25)  # Steps in a row before a verdict, if each sees every parameter.


@dataclass(frozen=True)
class Progress(State):
    """What the last steps achieved.

    Attributes:
        value: Φ at the centre, on the last step's data. None if it is not known.
        predicted: the gain that the last step expected.
        agreement: the recent share of steps that began at the Φ where the last ended.
            None until there has been a second step.
        settled: steps in a row whose model saw nothing left to gain.
        stuck: steps in a row that gained nothing.
    """

    value: float | None = None
    predicted: float = 0.0
    agreement: float | None = None
    settled: int = 0
    stuck: int = 0

    @property
    def steady(self) -> bool:
        """Whether the data can be taken as fixed, and the model as free of noise."""
        return self.agreement is not None and self.agreement > 0.9

    def begun(self, stencil: Stencil) -> Progress:
        """On seeing Φ at the centre again, at the start of a step."""
        if self.value is None:
            return self
        # Batched and single calls round differently, by more than Φ's own last digits.
        rounding = max(8 * _precision(stencil), _TOLERANCE) * abs(stencil.loss)
        surprise = abs(stencil.loss - self.value) - rounding
        if self.agreement is None:
            agrees = surprise <= _FIRST_NEGLIGIBLE * self.predicted
            return replace(self, agreement=float(agrees))
        agrees = surprise <= _NEGLIGIBLE * self.predicted
        return replace(self, agreement=self.agreement + (agrees - self.agreement) / 4)

    def ended(self, stencil: Stencil, model: QuadraticModel, trial: Trial) -> Progress:
        """After a search."""
        if not self.steady:
            return Progress(trial.loss, trial.predicted, self.agreement)
        least = max(_TOLERANCE / _sweep(stencil), _precision(stencil))
        stuck = stencil.loss - trial.loss <= least * abs(stencil.loss)
        settled = _at_minimum(stencil, model, stuck)
        counts = (self.settled + 1) * settled, (self.stuck + 1) * stuck
        return Progress(trial.loss, trial.predicted, self.agreement, *counts)

    def blocked(self, stencil: Stencil) -> Progress:
        """After a step in which only the centre could be run."""
        return replace(self, value=stencil.loss, settled=0, stuck=self.stuck + 1)

    def verdict(self, stencil: Stencil) -> Verdict | None:
        """Why further steps on these data would not help, if so."""
        directions = stencil.directions
        patience = 1 if directions.complete else max(3, directions.round_trip)
        if self.settled >= _SETTLED * patience:
            return Verdict(True, "Converged: no direction lowers the loss any further.")
        if self.stuck >= _STUCK * patience:
            return Verdict(
                False,
                "Stalled: steps no longer lower the loss, but this is not a smooth "
                "minimum. The model may have kinks or jumps here, or fail nearby.",
            )
        return None


def _precision(stencil: Stencil) -> float:
    return min(stencil.runs.precision, _COARSEST)


def _sweep(stencil: Stencil) -> float:
    """A few directions of many see only one part in this of what is left to gain."""
    return max(stencil.iterate.count / len(stencil.slopes), 1)


def _at_minimum(stencil: Stencil, model: QuadraticModel, stuck: bool) -> bool:
    """Whether even a step as long as the parameters themselves would change nothing."""
    if stencil.runs.kind != "scalar" and not stencil.loss:
        return True
    if stencil.flat or not stencil.runs.ok.all():
        return False
    iterate = stencil.iterate
    reach = max(iterate.length(iterate.centre), math.sqrt(iterate.count))
    x = trust_step(model.gradient, model.curvature, reach, model.limits())
    tolerance = _LOOSE_TOLERANCE if stuck else _TOLERANCE
    if model.gain(x) * _sweep(stencil) <= tolerance * abs(stencil.loss):
        return True
    # An exact fit: all of Φ is left to gain, but only by changes below round-off.
    return stuck and float(x.norm()) <= 100 * _precision(stencil) * reach
