"""Whether the data stay the same from step to step, and if so, whether steps still help."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

from torch_eki._methods.protocol import State, Verdict
from torch_eki._methods.subspace.search import Outcome
from torch_eki._methods.subspace.survey import Look, Survey
from torch_eki._methods.subspace.trust import trust_step

# Of a step's gain, the change in Φ between steps that is too small to matter. The first
# comparison stands alone, and so has to be closer.
_NEGLIGIBLE, _FIRST_NEGLIGIBLE = 0.1, 1e-3
# Of Φ, what may be left to gain at convergence: while steps still succeed, and once they
# do not, when errors in the slopes promise more than there is.
_TOLERANCE, _LOOSE_TOLERANCE = 1e-10, 1e-4
_COARSEST = 1e-6  # Half precision would excuse anything as round-off.
_SETTLED, _STUCK = (3, 25)  # Steps in a row before a verdict, if each sees every parameter.


@dataclass(frozen=True)
class SketchProgress(State):
    """What the last steps achieved.

    Attributes:
        value: Φ at the centre, on the last step's data. None if it is not known.
        promise: the gain that the last step expected.
        agreement: the recent share of steps that began at the Φ where the last ended.
            None until there has been a second step.
        settled: steps in a row whose survey saw nothing left to gain.
        stuck: steps in a row that gained nothing.
    """

    value: float | None = None
    promise: float = 0.0
    agreement: float | None = None
    settled: int = 0
    stuck: int = 0

    @property
    def steady(self) -> bool:
        """Whether the data can be taken as fixed, and the model as free of noise."""
        return self.agreement is not None and self.agreement > 0.9

    def begun(self, look: Look) -> SketchProgress:
        """On seeing Φ at the centre again, at the start of a step."""
        if self.value is None:
            return self
        surprise = abs(look.loss - self.value) - 8 * _precision(look) * abs(look.loss)
        if self.agreement is None:
            agrees = surprise <= _FIRST_NEGLIGIBLE * self.promise
            return replace(self, agreement=float(agrees))
        agrees = surprise <= _NEGLIGIBLE * self.promise
        return replace(self, agreement=self.agreement + (agrees - self.agreement) / 4)

    def ended(self, look: Look, survey: Survey, outcome: Outcome) -> SketchProgress:
        """After a search."""
        if not self.steady:
            return SketchProgress(outcome.loss, outcome.promise, self.agreement)
        least = max(_TOLERANCE / _sweep(look), _precision(look))
        stuck = look.loss - outcome.loss <= least * abs(look.loss)
        settled = _at_minimum(look, survey, stuck)
        counts = (self.settled + 1) * settled, (self.stuck + 1) * stuck
        return SketchProgress(outcome.loss, outcome.promise, self.agreement, *counts)

    def blocked(self, look: Look) -> SketchProgress:
        """After a step in which only the centre could be run."""
        return replace(self, value=look.loss, settled=0, stuck=self.stuck + 1)

    def verdict(self, look: Look) -> Verdict | None:
        """Why further steps on these data would not help, if so."""
        directions = look.directions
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


def _precision(look: Look) -> float:
    return min(look.runs.precision, _COARSEST)


def _sweep(look: Look) -> float:
    """A few directions of many see only one part in this of what is left to gain."""
    return max(look.site.count / len(look.slopes), 1)


def _at_minimum(look: Look, survey: Survey, stuck: bool) -> bool:
    """Whether even a step as long as the parameters themselves would change nothing."""
    if look.runs.kind != "scalar" and not look.loss:
        return True
    if look.flat or not look.runs.ok.all():
        return False
    site = look.site
    reach = max(site.length(site.centre), math.sqrt(site.count))
    x = trust_step(survey.gradient, survey.curvature, reach, survey.limits())
    tolerance = _LOOSE_TOLERANCE if stuck else _TOLERANCE
    if survey.gain(x) * _sweep(look) <= tolerance * abs(look.loss):
        return True
    # An exact fit: all of Φ is left to gain, but only by changes below round-off.
    return stuck and float(x.norm()) <= 100 * _precision(look) * reach
