"""What a fit returns."""

from dataclasses import dataclass, field
from typing import Any

from torch import Tensor

from torch_eki._math.random import seeded
from torch_eki._problem.arrays import count as whole
from torch_eki._results.uncertainty import Uncertainty

_SHOWN = 10


@dataclass(frozen=True, repr=False, eq=False)
class Result:
    """The end of a fit. Arrays are NumPy arrays or tensors, as ``x0`` was.

    Attributes:
        x: ``(n,)``, the estimate. For ``"posterior"``, the posterior mean.
        loss: Φ at ``x``.
        ensemble: ``(J, n)``, the last members.
        std: ``(n,)`` standard errors or posterior deviations, infinite for a parameter
            that the data do not determine. None where the method gives none: a
            collapsing flow's spread is no uncertainty.
        evaluations: single runs of the model.
        rounds: batches of runs that had to follow one another.
        failures: runs that raised, or gave NaN, infinity or an absurd outlier.
        converged: whether the method's own test found that it had finished.
        message: why it stopped.
        history: a dict for each step, ready for ``pandas.DataFrame``.
        time: the flow time reached, or 0 for a method without one.
        theta: the prior's precisions under adaptive regularisation, else None.
        status: ``"converged"``, ``"stalled"``, ``"budget"``, ``"time"``, ``"callback"`` or
            ``"running"``: why it stopped, for programs to read.
        method: the method that ended the run. ``"auto"`` names the one that it chose.
    """

    x: Any
    loss: float
    ensemble: Any
    std: Any
    evaluations: int
    rounds: int
    failures: int
    converged: bool
    message: str
    history: list[dict[str, float]]
    time: float = 0.0
    theta: Any = None
    _uncertainty: Uncertainty | None = field(default=None)
    status: str = "running"
    method: str = ""

    def covariance(self) -> Any:
        """The ``(n, n)`` covariance that ``std`` comes from."""
        return self._like_x(self._require_uncertainty().covariance())

    def sample(self, count: int, seed: int | None = None) -> Any:
        """``(count, n)`` draws from the Gaussian behind ``std``, clipped to the bounds."""
        generator = seeded(None if seed is None else whole(seed, "seed", 0))
        draws = self._require_uncertainty().sample(whole(count, "count", 0), generator)
        return self._like_x(draws)

    def __repr__(self) -> str:
        failed = f", {self.failures} failed" if self.failures else ""
        lines = [
            self.message,
            f"  loss         {self.loss:.7g}",
            f"  evaluations  {self.evaluations} in {self.rounds} rounds{failed}",
        ]
        if self.time:
            lines.append(f"  time         {self.time:.4g}")
        for i in range(min(len(self.x), _SHOWN)):
            error = "" if self.std is None else f" +/- {float(self.std[i]):.3g}"
            lines.append(f"  {f'x[{i}]':13}{float(self.x[i]):.7g}{error}")
        if len(self.x) > _SHOWN:
            lines.append(f"  and {len(self.x) - _SHOWN} more")
        return "\n".join(lines)

    def _require_uncertainty(self) -> Uncertainty:
        if self._uncertainty is None:
            raise ValueError(
                "This result has no uncertainty (std is None). It takes method='auto' or "
                "'posterior', run on all directions: see the page on choosing a method."
            )
        return self._uncertainty

    def _like_x(self, values: Tensor) -> Any:
        return values.to(self.x) if isinstance(self.x, Tensor) else values.numpy()
