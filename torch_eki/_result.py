"""What a fit returns."""

from dataclasses import dataclass, field
from typing import Any

from torch import Tensor

from torch_eki._driver.engine import Engine
from torch_eki._driver.snapshot import UNRESPONSIVE
from torch_eki._driver.uncertainty import Uncertainty
from torch_eki._evaluation.runner import Tally
from torch_eki._math.random import seeded
from torch_eki._methods.protocol import Verdict
from torch_eki._terms.arrays import count as whole
from torch_eki._terms.problem import Problem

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


def for_user(engine: Engine, values: Tensor | None) -> Any:
    """A NumPy array, or a tensor in the parameters' dtype."""
    if values is None:
        return None
    if engine.setup.options.numpy:
        return values.numpy()
    return values.to(engine.setup.packing.common)


def theta_for_user(engine: Engine) -> Any:
    """A copy of θ, or None."""
    theta = engine.snapshot.state.precisions()
    return for_user(engine, None if theta is None else theta.clone())


def uncertainty_of(engine: Engine) -> Uncertainty | None:
    """That of the state, if it has one."""
    setup, state = engine.setup, engine.snapshot.state
    factor = state.uncertainty()
    if factor is None:
        return None
    bayesian = setup.options.entry.bayesian
    return Uncertainty(state.estimate().double(), factor, setup.coordinates, bayesian)


def _poor_fit(misfit: float, outputs: int) -> str:
    """A caution if the residuals are twice the noise, by more than chance gives few data."""
    if 2 * misfit <= 4 * outputs + 25:
        return ""
    return (
        f" But the residuals are {(2 * misfit / outputs) ** 0.5:.3g} times the stated noise: "
        "this may be a local minimum, or the model or the noise may be wrong."
    )


def make_result(
    engine: Engine,
    problem: Problem,
    verdict: Verdict,
    loss: float,
    tally: Tally,
    history: list[dict[str, float]],
) -> Result:
    """Gather a result, without running the model."""
    if tally.responsive is False:
        verdict = Verdict(False, UNRESPONSIVE)
    elif verdict.converged and problem.noise_given and problem.outputs:
        misfit = loss - engine.snapshot.state.penalty(problem)
        verdict = Verdict(True, verdict.message + _poor_fit(misfit, problem.outputs))
    uncertainty = uncertainty_of(engine)
    x = engine.estimate()
    if uncertainty is not None and uncertainty.bayesian:
        x = uncertainty.mean()
    return Result(
        x=for_user(engine, x),
        loss=loss,
        ensemble=for_user(engine, engine.members(problem)),
        std=for_user(engine, None if uncertainty is None else uncertainty.std()),
        evaluations=tally.evaluations,
        rounds=tally.rounds,
        failures=tally.failures,
        converged=verdict.converged,
        message=verdict.message,
        history=history,
        time=engine.snapshot.time,
        theta=theta_for_user(engine),
        _uncertainty=uncertainty,
    )
