"""A look with wide members, past ripples that narrow ones take for the model's own shape.

This is implicit filtering (Kelley, 2011). Where an adaptive solver changes its steps, its
outputs have narrow ripples. Each can hold a minimum, whose slopes make the errors too small.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from torch_eki._math.subproblem import Array, row_norms
from torch_eki._methods.gauss_newton.differences import Differences, Stencil
from torch_eki._methods.gauss_newton.linearisation import Linearisation, Slopes
from torch_eki._methods.gauss_newton.local import Local
from torch_eki._methods.gauss_newton.probing import WIDE
from torch_eki._methods.gauss_newton.steps import Stepper


@dataclass(frozen=True)
class WideLook:
    """Central differences at the centre of ``narrow``, which take 2n runs.

    Attributes:
        reach: ``(n,)``, a long move for each parameter.
    """

    narrow: Local
    reach: Array
    found: Differences

    @classmethod
    def of(cls, narrow: Local, reach: Array) -> WideLook:
        """Run the members."""
        model, here = narrow.model, narrow.here
        stencil = Stencil.around(model, here.point, np.diag(WIDE * reach), 2)
        return cls(narrow, reach, stencil.read(here.values, model.run(stencil.points)))

    def lower(self, least: float) -> Array | None:
        """The end of a step on the wide slopes, if Φ is below ``least`` there."""
        wide = self._local(self.found)
        if not wide.here.loss - wide.gain < least:
            return None
        made = Stepper(wide).search(10 * WIDE, tries=3).accepted
        return made.trial.end.point if made and made.trial.end.loss < least else None

    def without_ripples(self) -> Local | None:
        """The model with the wide slopes, if they show that the narrow ones were a ripple's.

        Where a smooth model is nearly straight, the two differ by less than its bend.
        """
        found = self.found
        narrow = self.narrow.linear.change(found.directions)
        first, second = row_norms(found.first), row_norms(found.second)
        straight = (second < first / 2) & (found.successes == 1)
        differs = row_norms(found.first - narrow) > np.maximum(second, first / 10)
        if not (straight & differs).any():
            return None
        return self._local(
            replace(found, first=np.where(straight[:, None], found.first, narrow))
        )

    def _local(self, found: Differences) -> Local:
        model, here = self.narrow.model, self.narrow.here
        linear = Linearisation.of(model, here, Slopes.of(found), self.narrow.linear.noise)
        return Local(model, here, linear, self.reach)
