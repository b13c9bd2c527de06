"""A whole fit in one call."""

import os
import sys
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from dataclasses import replace
from typing import Any

from torch import Tensor
from tqdm import tqdm

from torch_eki._driver.checkpoint import Checkpoint
from torch_eki._driver.engine import Engine, arithmetic
from torch_eki._driver.footprint import require_memory
from torch_eki._driver.foreign import ADVICE
from torch_eki._driver.history import Progress
from torch_eki._driver.identity import Identity, start_identity
from torch_eki._driver.loop import Loop
from torch_eki._driver.options import KEYWORDS, Options, make_options
from torch_eki._driver.stopping import make_stopping
from torch_eki._problem import first_point
from torch_eki._problem.arrays import entries, number
from torch_eki._problem.form import suggestion
from torch_eki._problem.problem import Problem
from torch_eki._results.result import Result

Watch = Callable[[Progress], Any]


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
    """Fit ``forward(x)`` to ``observations``, without derivatives.

    It minimises the loss Φ: half the sum of the squared residuals, each divided by its noise,
    plus the penalty of any prior. With ``likelihood`` or estimated noise, the first term is
    the negative log-likelihood, with all its constants.

    Example:
        ```python
        def decay(p):
            return p["size"] * np.exp(-p["rate"] * t)


        fit = solve(decay, y, {"size": 1.0, "rate": 1.0}, noise_std="estimate")
        print(fit.x["rate"], fit.std["rate"], fit.noise_std)
        ```

    Args:
        forward: the model. It takes the parameters in the form of ``x0``, and returns the
            form of ``observations``, as arrays or tensors. Axes of length 1 do not matter,
            but nothing is broadcast. A run that raises or returns NaN has failed.
        observations: the data: a real or complex array, or a dict or list of such series
            with any shapes. NaN or a mask marks a missing datum. If the model's output has
            pandas or xarray labels too, they are matched, and it may have more than the data
            do. If the data have units, the output must have units that convert to them.
        x0: the start: a flat vector, or a dict of numbers and arrays by name. With tensors,
            the model and the result have tensors of their dtype and device, and otherwise
            float64 NumPy arrays. The labels of a pandas Series serve as names in other
            keywords, but the model gets a plain array. Without ``x0``, the start and the form
            come from ``ensemble``; or else from ``prior``, which means tensors; or else from
            finite ``bounds``, all of which are then searched.
        t_end: the flow time to stop at, for the methods that have one. By default a flow runs
            until it converges, and ``"stochastic"`` to time 1.
        max_evaluations: the budget of model runs, which is never exceeded. By default it is
            about a thousand steps' worth.
        discrepancy: a factor τ, to stop once the residuals' RMS is at most τ times the noise.
        callback: called after each step with its row of the history as attributes, along with
            ``x``, ``ensemble`` and ``theta``. A true result stops the fit there.
        progress: show a progress bar, in a terminal or a notebook.
        checkpoint: a file that is kept up to date, and resumed if it exists.
        lr: as for ``TEKIOptimizer``, but without it a flow picks its own steps.
        ensemble: the first members, as ``(J, n)`` rows or a dict with J values for each name.
            They are the start even if ``x0`` is given.
        spread: the distance over which to look at first: a number, one for each parameter, or
            a dict. By default it comes from the prior, or from the size of ``x0``. Under a
            prior that is not Gaussian, it is measured in that prior's Gaussian coordinates.
        weight_decay: adds (weight_decay/2)‖x‖² to Φ.
        **options: the keywords below, and any other of ``TEKIOptimizer`` that applies to a
            black box, such as ``method``, ``workers``, ``timeout``, ``batched`` and ``seed``.

    Keyword Args:
        noise_std: the deviation of the data's errors: a number, an array that broadcasts to
            the data, or a dict or list with either for each series. For complex data it holds
            for each part. ``"estimate"`` finds one level for each series, or each column of a
            table, by maximum likelihood, and returns them in the data's units as
            ``result.noise_std``. A dict may mix numbers and ``"estimate"``. If no noise is
            given it counts as 1, and without a prior ``std`` is scaled by the residuals.
            For data beyond 1e±130 it counts as the power of ten that a warning names.
        noise_cov: the errors' covariance over the flattened data, or a dict with a matrix for
            each series, in place of ``noise_std``.
        likelihood: a function from the model's outputs, as tensors, to a
            ``torch.distributions`` object for the data, such as ``Poisson`` itself. The
            outputs may be any array, tuple or dict, so a model can pass on a dispersion. For
            several series, give one function for all, or a dict of functions, or a function
            that returns a dict. Outputs that the distribution refuses make a failed run.
        bounds: ``(lows, highs)``, each a number, None or one value for each parameter; or one
            ``(low, high)`` pair for each parameter; or a dict of pairs, which may name only
            some. Two pairs for two parameters are read as ``(lows, highs)``. The model is
            never called outside, and equal bounds fix a parameter.
        log_scale: True, a mask or names: search these in the logarithm of their size, so that
            they keep their sign. Φ and all that you see stay in natural units. In a search of
            the bounds, it defaults to the ranges that keep one sign over more than a decade.
            A parameter with a prior keeps its sign, but is searched in that prior's terms.
        prior: a continuous ``torch.distributions`` object over all parameters, or over one
            number to hold for each, or a dict of such objects, which may name only some. One
            that is not Gaussian adds z²/2 to Φ, where z is the standard normal quantile that
            matches the parameter's. A ``Uniform`` acts as bounds, except in the methods that
            sample the posterior.
        tol: the gain in Φ that is not worth more runs.

    Returns:
        The estimate with its standard errors, and why the fit stopped.

    Raises:
        EvaluationError: if too few runs succeed. Whatever ends a fit early carries the
            progress so far as its attribute ``result``.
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
        _require_known_noise(discrepancy, problem)
        engine, purpose = (engine, {}) if adapt is None else adapt(engine, problem)
        stopping = make_stopping(engine, problem, max_evaluations, t_end, discrepancy)
        file = None
        if checkpoint is not None:
            setup, given = engine.setup, None if x0 is None else x
            start = start_identity(setup.options, setup.packing, given, ensemble, spread)
            identity = setup.identity | start | {"weight_decay": decay}
            file = Checkpoint(checkpoint, identity | purpose)
        with _watching(callback, progress, max_evaluations, checked.sign) as watch:
            loop = Loop(engine, lr, decay, stopping, file, watch)
            del engine  # Or the first ensemble would stay in memory beside the later ones.
            return loop.run()


@contextmanager
def _watching(
    callback: Watch | None, progress: bool, budget: int | None, sign: float
) -> Iterator[Watch]:
    """What sees each step: the progress bar and the callback, with the user's sign of loss."""
    # With disable=None, tqdm is quiet unless it writes to a terminal, which a notebook is not.
    quiet = False if "ipykernel" in sys.modules else None
    with tqdm(total=budget, unit=" runs", disable=quiet if progress else True) as bar:

        def watch(state: Progress) -> Any:
            if sign < 0:
                state = replace(state, loss=-state.loss)
            if not bar.disable:
                time = f", time={state.time:.3g}" if state.time else ""
                bar.set_postfix_str(f"loss={state.loss:.6g}{time}", refresh=False)
                bar.update(state.evaluations - bar.n)
            return callback is not None and callback(state)

        yield watch


def require_known(caller: str, options: dict[str, Any]) -> None:
    """Refuse a keyword that ``fit`` does not take."""
    known = (KEYWORDS - {"forward", "observations"}) | set(fit.__kwdefaults__ or ())
    for name in sorted(options.keys() - known):
        advice = f" {ADVICE[name]}" if name in ADVICE else suggestion(name, known)
        raise TypeError(f"{caller} has no keyword {name!r}.{advice}")


def _require_known_noise(discrepancy: Any, problem: Problem) -> None:
    if discrepancy is not None and problem.kind != "residuals":
        raise ValueError(
            "discrepancy stops where the residuals reach a known noise, so it takes neither a "
            "likelihood nor noise_std='estimate'. Leave out one or the other."
        )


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
