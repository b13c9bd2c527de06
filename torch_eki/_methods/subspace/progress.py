"""Whether the data stay the same from step to step, and if so, whether steps still help."""

from __future__ import annotations

from dataclasses import dataclass, replace

from torch_eki._math.subproblem import trust_step
from torch_eki._methods.protocol import Verdict
from torch_eki._methods.subspace import verdicts
from torch_eki._methods.subspace.model import QuadraticModel
from torch_eki._methods.subspace.stencil import Stencil
from torch_eki._parts.convergence import Progress, negligible

# Of a step's gain, the change in Φ between steps that is too small to matter. The first
# comparison stands alone, and so has to be closer.
_SAME, _FIRST_SAME = 0.1, 1e-3
_ROUNDING = 1e-10  # Of Φ. Batched and single calls differ by more than its last digits.
_LOOSE = 1e-4  # Of Φ, the gain that errors in the slopes still predict once steps fail.
_SETTLED, _STUCK = 3, 25  # Steps in a row before a verdict, if each sees every parameter.


@dataclass(frozen=True)
class Monitor:
    """What the last steps achieved.

    Attributes:
        loss: Φ at the centre, on the last step's data. None if it is not known.
        predicted: the reduction that the last step predicted.
        agreement: the recent share of steps that began at the Φ where the last ended.
            None until there has been a second step.
        settled: steps in a row whose model showed nothing left to gain.
    """

    loss: float | None = None
    predicted: float = 0.0
    agreement: float | None = None
    progress: Progress = Progress()  # noqa: RUF009
    settled: int = 0

    @property
    def deterministic(self) -> bool:
        """Whether the data can be taken as fixed, and the model as free of noise."""
        return self.agreement is not None and self.agreement > 0.9

    def begun(self, stencil: Stencil) -> Monitor:
        """On seeing Φ at the centre again, at the start of a step."""
        if self.loss is None:
            return self
        rounding = max(8 * stencil.precision, _ROUNDING) * abs(stencil.loss)
        change = abs(stencil.loss - self.loss) - rounding
        if self.agreement is None:
            return replace(self, agreement=float(change <= _FIRST_SAME * self.predicted))
        agrees = change <= _SAME * self.predicted
        return replace(self, agreement=self.agreement + (agrees - self.agreement) / 4)

    def ended(
        self, stencil: Stencil, model: QuadraticModel | None, loss: float, predicted: float
    ) -> Monitor:
        """After a step to Φ = ``loss``. It has no model if only the centre could be run."""
        if not self.deterministic:
            return Monitor(loss, predicted, self.agreement)
        # A few directions of many see only one part in this of what is left to gain.
        sweep = max(stencil.iterate.count / max(len(stencil.slopes), 1), 1)
        least = negligible(loss, stencil.iterate.problem) / sweep
        progress = self.progress.after(
            loss, predicted, max(least, stencil.precision * abs(loss))
        )
        settled = model is not None and _at_minimum(stencil, model, sweep, progress.idle > 0)
        return Monitor(loss, predicted, self.agreement, progress, (self.settled + 1) * settled)

    def verdict(self, stencil: Stencil) -> Verdict | None:
        """Why further steps on these data would not help, if so."""
        iterate, patience = stencil.iterate, 1
        if not stencil.directions.complete:  # Each parameter on a bound must have its turn.
            turns = 0 if iterate.inner.equal(iterate.movable) else 2 * iterate.count
            patience = max(3, turns // len(stencil.runs.ok))
        if self.settled >= _SETTLED * patience:
            return verdicts.MINIMUM
        return verdicts.NOT_SMOOTH if self.progress.idle >= _STUCK * patience else None


def _at_minimum(stencil: Stencil, model: QuadraticModel, sweep: float, stuck: bool) -> bool:
    """Whether even a step as long as the parameters themselves would change nothing."""
    if stencil.runs.kind != "scalar" and not stencil.loss:
        return True
    if stencil.flat or not stencil.runs.ok.all():
        return False
    iterate, problem, loss = stencil.iterate, stencil.iterate.problem, stencil.loss
    reach = max(iterate.length(iterate.centre), iterate.count**0.5)
    x = trust_step(model.gradient, model.curvature, reach, model.limits())
    least = negligible(loss, problem, _LOOSE) if stuck else negligible(loss, problem)
    # In an exact fit, all of Φ is left to gain, but only by changes below round-off.
    exact = stuck and float(x.norm()) <= 100 * stencil.precision * reach
    return exact or model.gain(x) * sweep <= least
