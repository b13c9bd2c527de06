"""From an engine to the ``Result`` that the user sees."""

from typing import Any

from torch import Tensor

from torch_eki._driver.engine import Engine
from torch_eki._driver.snapshot import UNRESPONSIVE
from torch_eki._evaluation.runner import Tally
from torch_eki._methods.multistart.search import minima_of
from torch_eki._methods.protocol import Verdict
from torch_eki._problem.problem import Problem
from torch_eki._results.cautions import cautions, marks
from torch_eki._results.result import Minimum, Result
from torch_eki._results.uncertainty import Uncertainty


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


def _minima(engine: Engine, problem: Problem) -> list[Minimum]:
    natural = engine.setup.coordinates.to_natural_
    return [
        Minimum(x=for_user(engine, natural(b.point.clone())), loss=b.loss, count=b.count)
        for b in minima_of(engine.snapshot.state, problem)
    ]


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
        verdict = Verdict(False, UNRESPONSIVE, verdict.limit)
    elif verdict.converged:
        doubts = cautions(loss, engine.snapshot.state, engine.setup.data, problem)
        verdict = Verdict(True, "\n".join([verdict.message, *doubts]))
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
        status=verdict.status,
        minima=_minima(engine, problem),
        _marks=marks(engine.snapshot.state.estimate(), uncertainty, problem),
        method=engine.snapshot.state.method(),
    )
