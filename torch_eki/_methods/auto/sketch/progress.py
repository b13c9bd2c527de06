"""Whether the data stay the same from step to step, and if so, whether steps still help."""

from __future__ import annotations

from dataclasses import dataclass, replace

from torch_eki._methods.auto.sketch.directions import Site
from torch_eki._methods.auto.sketch.survey import Survey
from torch_eki._methods.auto.sketch.trust import trust_step
from torch_eki._methods.protocol import State, Verdict

_NEGLIGIBLE = 0.1  # Of a step's gain: a change in the data that is too small to matter.
_PATIENCE = 3
_TOLERANCE = 1e-9  # Of Φ: what may be left to gain at convergence.


@dataclass(frozen=True)
class SketchProgress(State):
    """Attributes:
    loss: Φ at the centre, on the last step's data. None if it is not known.
    gain: what the last step promised.
    agreement: the recent share of steps that began at the loss where the last ended.
        None until there has been a second step.
    settled: steps in a row whose survey saw nothing left to gain.
    stuck: steps in a row that gained nothing.
    """

    loss: float | None = None
    gain: float = 0.0
    agreement: float | None = None
    settled: int = 0
    stuck: int = 0

    @property
    def steady(self) -> bool:
        """Whether the data can be taken as fixed."""
        return self.agreement is not None and self.agreement > 0.9

    def begun(self, loss: float, precision: float) -> SketchProgress:
        """On seeing Φ at the centre again, at the start of a step."""
        if self.loss is None:
            return self
        surprise = abs(loss - self.loss) - min(8 * precision, 1e-6) * abs(loss)
        if self.agreement is None:
            return replace(self, agreement=float(surprise <= 1e-3 * self.gain))
        agrees = surprise <= _NEGLIGIBLE * self.gain
        return replace(self, agreement=self.agreement + (agrees - self.agreement) / 4)

    def ended(
        self, before: float, after: float, gain: float, settled: bool
    ) -> SketchProgress:
        """After a step from Φ = ``before`` that promised ``gain``."""
        stuck = self.steady and before - after <= _TOLERANCE * abs(before) / 100
        return SketchProgress(
            after,
            gain,
            self.agreement,
            (self.settled + 1) * settled,
            (self.stuck + 1) * stuck,
        )

    def verdict(self, patience: int) -> Verdict | None:
        """``patience`` is the number of steps that it takes to look everywhere."""
        if self.settled >= _PATIENCE * patience:
            return Verdict(True, "Converged: no direction lowers the loss any further.")
        if self.stuck >= 8 * _PATIENCE * patience:
            return Verdict(
                False,
                "Stalled: steps no longer lower the loss, although its slopes suggest that "
                "they should. The model may have kinks or steps here, or fail nearby.",
            )
        return None


def at_minimum(
    site: Site, survey: Survey, loss: float, precision: float, reach: float
) -> bool:
    """Whether even a step as long as ``reach`` would change nothing of note."""
    if not len(survey.gradient):
        return True
    x = trust_step(survey.gradient, survey.curvature, reach, survey.limits())[0]
    # A few directions of many see only their share of what is left.
    sweep = max(int(site.movable().sum()) / len(x), 1)
    precision = min(precision, 1e-6)
    if survey.gain(x) <= max(_TOLERANCE / sweep, 2 * precision) * abs(loss):
        return True
    return float(x.norm()) <= 4 * precision * max(site.length(site.centre), 1e-3)
