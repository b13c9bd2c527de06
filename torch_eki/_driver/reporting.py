"""From an engine to the ``Result`` that the user sees."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torch_eki._driver.engine import Engine
from torch_eki._driver.snapshot import UNRESPONSIVE
from torch_eki._evaluation.runner import Tally
from torch_eki._methods.multistart.search import minima_of
from torch_eki._methods.protocol import Verdict
from torch_eki._problem.form import Form
from torch_eki._problem.modes import ReducedPrior
from torch_eki._problem.problem import Problem
from torch_eki._results.cautions import cautions, marks
from torch_eki._results.result import Minimum, Result
from torch_eki._results.run_list import run_list
from torch_eki._results.uncertainty import Uncertainty


def for_user(engine: Engine, values: Tensor | None) -> Any:
    """``(..., n)`` values as an array, a tensor in the parameters' dtype, or a dict."""
    setup = engine.setup
    return None if values is None else setup.options.form.for_user(values, setup.packing.common)


def theta_for_user(engine: Engine) -> Any:
    """A copy of θ, or None. It belongs to eigenvectors, and so has no names."""
    setup, theta = engine.setup, engine.snapshot.state.precisions()
    unnamed = Form(setup.options.form.numpy)
    return None if theta is None else unnamed.for_user(theta.clone(), setup.packing.common)


def uncertainty_of(engine: Engine) -> Uncertainty | None:
    """That of the state, if it has one."""
    setup, state = engine.setup, engine.snapshot.state
    factor: Tensor | ReducedPrior | None = state.uncertainty()
    if factor is None and (factor := state.reduced_prior()) is None:
        return None
    bayesian = setup.options.entry.bayesian
    return Uncertainty(state.estimate().double(), factor, setup.coordinates, bayesian)


def _minima(engine: Engine, problem: Problem) -> list[Minimum]:
    natural, sign = engine.setup.coordinates.to_natural_, engine.setup.options.sign
    return [
        Minimum(x=for_user(engine, natural(b.point.clone())), loss=sign * b.loss, count=b.count)
        for b in minima_of(engine.snapshot.state, problem)
    ]


def _runs(engine: Engine, tally: Tally) -> Callable[[], list[dict[str, Any]]]:
    options, packing = engine.setup.options, engine.setup.packing
    like = torch.empty(0, dtype=packing.common, device=packing.device)
    return partial(run_list, tally.log, options.form, like, options.sign)


def make_result(
    engine: Engine,
    problem: Problem,
    verdict: Verdict,
    loss: float,
    tally: Tally,
    history: list[dict[str, float]],
    outputs: Tensor | None = None,
) -> Result:
    """Gather a result, without running the model. ``outputs`` are those of a run at x.

    Each loss gets the user's sign here.
    """
    state, data, sign = engine.snapshot.state, engine.setup.data, engine.setup.options.sign
    outputs = state.outputs() if outputs is None else outputs
    levels = None
    if data is not None and outputs is not None:
        levels = data.noise_levels(outputs, engine.setup.options.form.numpy)
    if tally.responsive is False:
        verdict = Verdict(False, UNRESPONSIVE, verdict.limit)
    elif verdict.converged:
        doubts = cautions(loss, state, data, problem)
        verdict = Verdict(True, "\n".join([verdict.message, *doubts]))
    uncertainty = uncertainty_of(engine)
    x = engine.estimate()
    if uncertainty is not None and uncertainty.bayesian:
        x = uncertainty.mean()
    return Result(
        x=for_user(engine, x),
        loss=sign * loss,
        ensemble=for_user(engine, engine.members(problem)),
        std=for_user(engine, None if uncertainty is None else uncertainty.std()),
        evaluations=tally.evaluations,
        rounds=tally.rounds,
        failures=tally.failures,
        converged=verdict.converged,
        message=verdict.message,
        history=[row | {"loss": sign * row["loss"]} for row in history],
        time=engine.snapshot.time,
        theta=theta_for_user(engine),
        _uncertainty=uncertainty,
        status=verdict.status,
        noise_std=levels,
        _runs=_runs(engine, tally),
        _state=state if state.kind == "profile" else None,
        minima=_minima(engine, problem),
        _labels=engine.setup.coordinates.form.labels(),
        _marks=marks(state.estimate(), uncertainty, problem),
        method=state.method(),
    )
