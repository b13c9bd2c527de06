"""A whole fit in one call."""

import os
from collections.abc import Callable
from contextlib import closing
from dataclasses import replace
from typing import Any

from torch import Tensor
from tqdm import tqdm

from torch_eki._driver.checkpoint import Checkpoint
from torch_eki._driver.engine import Engine, arithmetic
from torch_eki._driver.footprint import require_memory
from torch_eki._driver.foreign import ADVICE
from torch_eki._driver.history import Progress
from torch_eki._driver.identity import Identity, problem_identity, start_identity
from torch_eki._driver.loop import Loop
from torch_eki._driver.options import KEYWORDS, Options, make_options
from torch_eki._driver.stopping import make_stopping
from torch_eki._problem import first_point
from torch_eki._problem.arrays import entries, number
from torch_eki._problem.form import suggestion
from torch_eki._problem.problem import Problem
from torch_eki._results.result import Result


def solve(
    forward: Callable[[Any], Any],
    observations: Any,
    x0: Any = None,
    *,
    t_end: float | None = None,
    max_evaluations: int | None = None,
    discrepancy: float | None = None,
    callback: Callable[[Progress], Any] | None = None,
    progress: bool = False,
    checkpoint: str | os.PathLike[str] | None = None,
    lr: float | None = None,
    ensemble: Any = None,
    spread: Any = None,
    weight_decay: float = 0.0,
    **options: Any,
) -> Result:
    """Fit ``forward(x)`` to ``observations`` by least squares, without derivatives.

    Example::

        result = solve(lambda p: p[0] * np.exp(-p[1] * t), y, [1.0, 1.0], noise_std=0.1)

    Args:
        forward: the model, from ``(n,)`` parameters to the shape of ``observations``.
        observations: the data, with NaN for a missing datum.
        x0: the start, which ``prior`` or ``ensemble`` can stand in for. If it (or else
            ``ensemble``) is not a tensor, the model gets float64 NumPy arrays and the
            result holds them.
        t_end: the flow time to stop at. By default a flow runs until it converges, and
            ``"stochastic"`` to time 1.
        max_evaluations: the budget of model runs, which is never exceeded.
        discrepancy: τ, to stop once the whitened residuals have an RMS of at most τ.
        callback: called with each row of the history as attributes, along with ``x``,
            ``ensemble`` and ``theta``. A true result stops the run there.
        progress: show a progress bar, if standard error is a terminal.
        checkpoint: a file that is kept up to date, and resumed if it exists.
        lr: as for ``TEKIOptimizer``, but without it a flow picks its own steps.
        ensemble: as for ``TEKIOptimizer``.
        spread: the same.
        weight_decay: the same.
        **options: any other keyword of ``TEKIOptimizer`` that applies to ``forward``.

    Raises:
        EvaluationError: if too few runs succeed. Like ``KeyboardInterrupt``, it carries
            the progress so far as its attribute ``result``.
    """
    require_known("solve", options)
    if observations is None:
        raise ValueError(
            "solve needs observations to compare forward with. If it returns residuals, pass "
            "zeros. If it returns a loss, use minimize."
        )
    return fit(
        forward,
        observations,
        x0,
        t_end=t_end,
        max_evaluations=max_evaluations,
        discrepancy=discrepancy,
        callback=callback,
        progress=progress,
        checkpoint=checkpoint,
        lr=lr,
        ensemble=ensemble,
        spread=spread,
        weight_decay=weight_decay,
        **options,
    )


def fit(
    forward: Callable[[Any], Any],
    observations: Any,
    x0: Any,
    adapt: Callable[[Engine, Problem], tuple[Engine, Identity]] | None = None,
    /,
    *,
    t_end: float | None = None,
    max_evaluations: int | None = None,
    discrepancy: float | None = None,
    callback: Callable[[Progress], Any] | None = None,
    progress: bool = False,
    checkpoint: str | os.PathLike[str] | None = None,
    lr: float | None = None,
    ensemble: Any = None,
    spread: Any = None,
    weight_decay: float = 0.0,
    **options: Any,
) -> Result:
    """The work of ``solve``, and without observations that of ``minimize``.

    ``adapt`` may put another state into the first engine, and add to a checkpoint's identity.
    """
    _require_callable(forward, callback)
    checked = make_options({"forward": forward, "observations": observations, **options})
    lr = None if lr is None else number(lr, "lr", positive=True)
    decay = number(weight_decay, "weight_decay")
    x, checked = _first_point(x0, ensemble, checked)
    ensemble = None if ensemble is None else checked.form.members(ensemble)
    groups = [{"params": [x], "spread": None, "weight_decay": decay}]
    with arithmetic(groups), closing(checked.pool):
        engine = Engine.begin(
            checked, groups, spread, ensemble, from_prior=x0 is None and ensemble is None
        )
        problem = engine.setup.problem((decay,))
        engine, purpose = (engine, {}) if adapt is None else adapt(engine, problem)
        stopping = make_stopping(engine, problem, max_evaluations, t_end, discrepancy)
        file = None
        if checkpoint is not None:
            start = start_identity(engine.setup, None if x0 is None else x, ensemble, spread)
            identity = problem_identity(engine.setup) | start | {"weight_decay": decay}
            file = Checkpoint(checkpoint, identity | purpose)
        # With disable=None, tqdm is quiet unless it writes to a terminal.
        with tqdm(
            total=max_evaluations, unit=" runs", disable=None if progress else True
        ) as bar:

            def watch(state: Progress) -> Any:
                if checked.maximize:
                    state = replace(state, loss=-state.loss)
                if not bar.disable:
                    time = f", time={state.time:.3g}" if state.time else ""
                    bar.set_postfix_str(f"loss={state.loss:.6g}{time}", refresh=False)
                    bar.update(state.evaluations - bar.n)
                return callback is not None and callback(state)

            loop = Loop(engine, lr, decay, stopping, file, watch)
            del engine  # Or the first ensemble would stay in memory beside the later ones.
            return _negated_run(loop) if checked.maximize else loop.run()


def _negated_run(loop: Loop) -> Result:
    try:
        return _negated(loop.run())
    except BaseException as error:
        if isinstance(partial := getattr(error, "result", None), Result):
            error.result = _negated(partial)  # type: ignore[attr-defined]
        raise


def _negated(result: Result) -> Result:
    """With the sign of every loss changed."""
    history = [row | {"loss": -row["loss"]} for row in result.history]
    return replace(result, loss=-result.loss, history=history)


def require_known(caller: str, options: dict[str, Any]) -> None:
    """Refuse a keyword that ``fit`` does not take."""
    known = (KEYWORDS - {"forward", "observations"}) | set(fit.__kwdefaults__ or ())
    for name in sorted(options.keys() - known):
        advice = f" {ADVICE[name]}" if name in ADVICE else suggestion(name, known)
        raise TypeError(f"{caller} has no keyword {name!r}.{advice}")


def _require_callable(forward: Any, callback: Any) -> None:
    if not callable(forward):
        raise TypeError(f"forward must be callable, got {type(forward).__name__}.")
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be callable, got {type(callback).__name__}.")


def _first_point(x0: Any, ensemble: Any, options: Options) -> tuple[Tensor, Options]:
    """``(n,)``, new: ``x0`` or a stand-in, and the options with what that implies."""
    prior, bounds, log_scale = options.prior, options.bounds, options.log_scale
    n = first_point.count_parameters(x0, ensemble, prior, bounds)
    require_memory(options, n, entries(options.observations))
    if x0 is not None:
        x, form = first_point.from_x0(x0)
    elif ensemble is not None:
        x, form = first_point.from_ensemble(ensemble)
    else:
        x, form, log_scale = first_point.from_ranges(prior, bounds, log_scale, options.sampling)
    return x, replace(options, form=form, log_scale=log_scale)
