"""The ``torch.optim`` shell."""

from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution
from torch.optim.optimizer import ParamsT

from torch_eki._driver import ask_tell
from torch_eki._driver.engine import Engine, arithmetic
from torch_eki._driver.groups import check_group, group_values, plain_spread
from torch_eki._driver.options import DEFAULT_MEMORY_LIMIT, make_options
from torch_eki._driver.reporting import for_user, make_result, theta_for_user
from torch_eki._driver.snapshot import announce
from torch_eki._driver.state_dict import from_state_dict, to_state_dict
from torch_eki._evaluation.closure import Closure
from torch_eki._methods.protocol import Verdict
from torch_eki._problem.problem import Problem
from torch_eki._results.result import Result


class TEKIOptimizer(torch.optim.Optimizer):
    """Ensemble Kalman inversion: least squares without derivatives of the model.

    It minimises Φ(u) = ½‖G(u) − y‖²_Γ + (κ/2)‖u − m₀‖²_C₀ from runs of the model at J
    members around the parameters. A step costs about J runs, and memory for two or three
    ensembles.

    Example::

        optimizer = TEKIOptimizer(model.parameters())
        for x, y in batches:
            loss = optimizer.step(lambda: model(x) - y)

    Args:
        params: tensors or parameter groups. A group may have its own ``lr``, ``spread``
            and ``weight_decay``. An ``nn.Parameter`` without ``requires_grad`` is frozen.
        lr: the flow time of one step, or for ``"auto"`` and ``"posterior"`` a factor on it.
        forward: a black box G from flat ``(n,)`` parameters to outputs. Without it,
            ``step`` takes a closure.
        observations: y, with NaN for a missing datum.
        batched: whether ``forward`` maps ``(m, n)`` to ``(m, ...)`` in one call.
        method: ``"auto"``, ``"posterior"``, ``"stochastic"``, or the paper's flow by
            ``"exponential"``, ``"euler"``, ``"dopri5"`` or another torchdiffeq solver.
        ensemble: ``(J, n)`` first members, which take the place of the parameters' values.
        ensemble_size: J, if the members are to be drawn.
        spread: their deviation: a number, or one for each entry. By default the prior's.
        noise_std: the deviation of the noise: a number, or one for each output.
        noise_cov: or Γ as a matrix. With neither, Γ = I.
        prior: a Gaussian from ``torch.distributions``, or a transformed one.
        prior_weight: κ.
        weight_decay: adds (weight_decay/2)‖u‖² to Φ.
        regularization: ``"fixed"``, ``"adaptive"`` or ``"adaptive-members"``, for flows.
        theta_max: the upper limit M on the adaptive prior's precisions θ.
        inflation: ρ in [0, 1), for flows.
        bounds: ``(low, high)``. The model is never called outside them.
        loss_fn: the loss of a closure that returns ``(outputs, targets)``.
        vectorize: run the closure for all members at once, under ``vmap``.
        executor: a ``concurrent.futures.Executor`` or Dask client that runs ``forward``.
        rtol: the relative tolerance of an adaptive torchdiffeq solver.
        atol: its absolute tolerance, in units of the ensemble's present spread.
        seed: for the optimizer's own generator. No global one is read or reseeded.
        memory_limit: the bytes that a step may need. A larger ensemble is refused.
    """

    def __init__(
        self,
        params: ParamsT,
        lr: float = 1.0,
        *,
        forward: Callable[[Any], Any] | None = None,
        observations: Any = None,
        batched: bool = False,
        method: str = "auto",
        ensemble: Any = None,
        ensemble_size: int | None = None,
        spread: Any = None,
        noise_std: Any = None,
        noise_cov: Any = None,
        prior: Distribution | None = None,
        prior_weight: float = 1.0,
        weight_decay: float = 0.0,
        regularization: str = "fixed",
        theta_max: float | None = None,
        inflation: float = 0.0,
        bounds: tuple[Any, Any] | None = None,
        loss_fn: Callable[[Tensor, Any], Tensor] | None = None,
        vectorize: bool = False,
        executor: Executor | None = None,
        rtol: float | None = None,
        atol: float | None = None,
        seed: int | None = None,
        memory_limit: float = DEFAULT_MEMORY_LIMIT,
    ) -> None:
        options = make_options(
            {
                "forward": forward,
                "observations": observations,
                "batched": batched,
                "method": method,
                "ensemble_size": ensemble_size,
                "noise_std": noise_std,
                "noise_cov": noise_cov,
                "prior": prior,
                "prior_weight": prior_weight,
                "regularization": regularization,
                "theta_max": theta_max,
                "inflation": inflation,
                "bounds": bounds,
                "loss_fn": loss_fn,
                "vectorize": vectorize,
                "executor": executor,
                "rtol": rtol,
                "atol": atol,
                "seed": seed,
                "memory_limit": memory_limit,
            }
        )
        # One value for each entry spans the groups, and so cannot be their default.
        spread = plain_spread(spread)
        overall, spread = (spread, None) if isinstance(spread, Tensor) else (None, spread)
        defaults = {"lr": lr, "spread": spread, "weight_decay": weight_decay}
        check_group(defaults)
        super().__init__(params, defaults)
        with arithmetic(self.param_groups):
            self._engine = Engine.begin(options, self.param_groups, overall, ensemble)

    @property
    def ensemble(self) -> Tensor:
        """``(J, n)``: a copy of the members, over the parameters that are not frozen."""
        with arithmetic(self.param_groups):
            return for_user(self._engine, self._engine.members(self._problem()))

    @property
    def time(self) -> float:
        """The flow time so far. It stays 0 for ``"auto"`` and ``"posterior"``."""
        return self._engine.snapshot.time

    @property
    def evaluations(self) -> int:
        """Single runs of the model so far."""
        snapshot = self._engine.snapshot
        return snapshot.tally.evaluations + sum(len(batch.done) for batch in snapshot.told)

    @property
    def failures(self) -> int:
        """How many of those have failed."""
        return self._engine.snapshot.tally.failures

    @property
    def finished(self) -> bool:
        """Whether the last step has converged or stalled. ``result()`` says which."""
        return self._engine.snapshot.verdict is not None

    @property
    def theta(self) -> Tensor | None:
        """The adaptive prior's precisions along its eigenvectors: ``(n,)`` or ``(J, n)``."""
        return theta_for_user(self._engine)

    def step(self, closure: Callable[[], Any] | None = None) -> Tensor:  # type: ignore[override]
        """Take one step, which completes or changes nothing.

        Args:
            closure: returns residuals, ``(outputs, targets)`` or a scalar loss for the
                present parameters, on the same batch at each call.

        Returns:
            Φ at the start of the step, as a 0-d tensor.
        """
        self._require_model(closure)
        with arithmetic(self.param_groups):
            engine = self._engine.following(self.param_groups).striding(self.param_groups)
        setup, before = engine.setup, self._engine.snapshot
        model = None if closure is None else self._closure(closure, engine)
        with arithmetic(self.param_groups), self._restoring(engine, model):
            after, loss = engine.step(engine.runner(model or setup.black_box()))
            if model is not None:
                after = after.having(habits=model.habits)
                model.scene.finish()
            self._commit(engine, after)
        announce(before, after.snapshot)
        return self._as_loss(loss)

    def ask(self) -> Tensor:
        """The ``(m, n)`` points to run next. m varies; asking again gives the same points."""
        with arithmetic(self.param_groups):
            self._engine, points = ask_tell.ask(self._engine, self.param_groups)
        return for_user(self._engine, points)

    def tell(self, outputs: Any) -> Tensor | None:
        """Take the model's outputs for the points of ``ask``, with NaN or None for a failure.

        Returns:
            Φ at the start of the step if they finish it, and None if it needs more.
        """
        engine = self._engine
        with arithmetic(self.param_groups):
            after, loss = ask_tell.tell(engine, outputs)
            if after.snapshot.told:
                self._engine = after
            else:
                self._commit(engine, after)
        announce(engine.snapshot, after.snapshot)
        return None if loss is None else self._as_loss(loss)

    def result(self) -> Result:
        """The fit so far, with ``std``, ``converged`` and ``message``, but no history.

        It runs no model. Where Φ at ``x`` is not known, ``loss`` is the last one measured,
        or infinity before the first.
        """
        snapshot = self._engine.snapshot
        verdict = snapshot.verdict or Verdict(False, "Not finished: take more steps.")
        losses = (snapshot.state.loss(), snapshot.loss, float("inf"))
        loss = next(value for value in losses if value is not None)
        with arithmetic(self.param_groups):
            return make_result(self._engine, self._problem(), verdict, loss, snapshot.tally, [])

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add parameters. A flow keeps its members; other methods start again from here."""
        super().add_param_group(param_group)
        try:
            check_group(self.param_groups[-1])
            if hasattr(self, "_engine"):
                self._require_no_open_ask("add_param_group")
                with arithmetic(self.param_groups):
                    self._engine = self._engine.following(self.param_groups)
        except BaseException:
            self.param_groups.pop()
            raise

    def state_dict(self) -> dict[str, Any]:
        """The whole state, in a versioned form that loads under ``weights_only=True``."""

        def add(_: Any, saved: dict[str, Any]) -> None:
            saved["state"] = {0: to_state_dict(self._engine, self.param_groups)}

        # As a hook, and the first, so that the user's hooks see the whole state.
        with self.register_state_dict_post_hook(add, prepend=True):
            return super().state_dict()

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Check a saved state, and only then take it over.

        With ``observations``, the parameters are set to the saved estimate too. With a
        closure, load the model's own ``state_dict`` as for any optimizer.
        """
        loaded = []

        def check(_: Any, saved: dict[str, Any]) -> dict[str, Any]:
            loaded.append(from_state_dict(saved, self._engine, self.param_groups))
            # torch would cast every tensor in the state to its parameter's dtype.
            return {**saved, "state": {}}

        def adopt(_: Any) -> None:
            self._engine = loaded[0]
            if self._engine.setup.data is not None:
                self._engine.setup.packing.write(self._engine.snapshot.written)

        with (
            self.register_load_state_dict_pre_hook(check),
            self.register_load_state_dict_post_hook(adopt, prepend=True),
        ):
            super().load_state_dict(state_dict)

    def __getstate__(self) -> dict[str, Any]:
        # Not all of __dict__: a scheduler keeps a step there that is bound to this object.
        return {**super().__getstate__(), "_engine": self._engine}

    def _problem(self) -> Problem:
        return self._engine.setup.problem(group_values(self.param_groups, "weight_decay"))

    def _closure(self, closure: Callable[[], Any], engine: Engine) -> Closure:
        options = engine.setup.options
        return Closure(
            closure,
            engine.setup.packing,
            options.closure_noise,
            options.loss_fn,
            options.vectorize,
            engine.snapshot.habits,
        )

    def _commit(self, before: Engine, after: Engine) -> None:
        assert before.snapshot.stride is not None
        self._engine = after.published(before.snapshot.stride)

    @contextmanager
    def _restoring(self, engine: Engine, model: Closure | None) -> Iterator[None]:
        kept = self._engine
        try:
            yield
        except BaseException:
            self._engine = kept
            engine.setup.packing.write(engine.snapshot.written)
            if model is not None:
                model.scene.rewind()
            raise

    def _as_loss(self, loss: float) -> Tensor:
        packing = self._engine.setup.packing
        return torch.tensor(loss, dtype=packing.dtype, device=packing.device)

    def _require_model(self, closure: Any) -> None:
        options = self._engine.setup.options
        self._require_no_open_ask("step")
        if closure is not None and not callable(closure):
            raise TypeError(
                f"step takes a function, got {type(closure).__name__}. Write "
                "step(lambda: model(x) - y), so that it can be run for each member."
            )
        if closure is not None and options.observations is not None:
            raise ValueError(
                "step got a closure, but the optimizer has observations for a forward map. "
                "Call step() without it, or leave out forward and observations."
            )
        if closure is None and options.forward is None:
            raise ValueError(
                "step needs a model to run: pass a closure, as in step(lambda: model(x) - y)"
                ", give the optimizer forward and observations, or use ask and tell."
            )

    def _require_no_open_ask(self, name: str) -> None:
        if self._engine.snapshot.stride is not None:
            raise RuntimeError(
                f"{name} cannot interrupt a step that ask began. Go on with ask and tell "
                "until tell returns a loss."
            )
