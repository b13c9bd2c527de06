"""The ``torch.optim`` shell."""

import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from torch_eki._driver import ask_tell
from torch_eki._driver.engine import Engine, arithmetic
from torch_eki._driver.groups import (
    check_group,
    group_values,
    maximizing,
    plain_spread,
    rate_advice,
    require_parameters,
)
from torch_eki._driver.options import DEFAULT_MEMORY_LIMIT, KEYWORDS, make_options
from torch_eki._driver.reporting import for_user, make_result, theta_for_user
from torch_eki._driver.snapshot import announce
from torch_eki._driver.state_dict import from_state_dict, to_state_dict
from torch_eki._evaluation.closure import Closure
from torch_eki._evaluation.closure_ranks import Ranks
from torch_eki._evaluation.closure_result import Objective
from torch_eki._methods.protocol import Verdict
from torch_eki._problem.caller import user_level
from torch_eki._problem.packing import Groups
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
        likelihood: as for ``solve``, which also describes the forms of ``observations``
            and ``noise_std="estimate"``. These need a black box.
        prior: a ``torch.distributions`` object over the parameters that are not frozen,
            flattened in order. With ``named_parameters()``, it may be a dict by name.
        prior_weight: κ.
        weight_decay: adds (weight_decay/2)‖u‖² to Φ.
        regularization: ``"fixed"``, ``"adaptive"`` or ``"adaptive-members"``, for flows.
        theta_max: the upper limit M on the adaptive prior's precisions θ.
        inflation: ρ in [0, 1), for flows.
        bounds: ``(lows, highs)``, a pair for each entry, or with ``named_parameters()`` a
            dict of pairs. The model is never called outside them.
        log_scale: True, a mask or names: search these in the logarithm of their size.
        loss_fn: the loss of a closure that returns ``(outputs, targets)``.
        vectorize: run the closure for all members at once, under ``vmap``.
        maximize: raise a scalar, or ``loss_fn``, rather than lower it. A prior and weight
            decay are then subtracted from it.
        process_group: for data-parallel training, a group from ``torch.distributed``, such
            as ``torch.distributed.group.WORLD``. Its ranks start from the first one's
            parameters and seed, and take the same steps. Their residuals are joined, and
            their losses averaged.
        executor: a ``concurrent.futures.Executor`` or Dask client that runs ``forward``.
        workers: how many runs of a black box go on at once. 1 asks for the fewest runs, and
            k fills each round to k. Without ``executor`` or ``batched``, k > 1 starts k
            processes, which end with the fit.
        timeout: the seconds after which a run of ``forward`` has failed. Without
            ``executor``, the run has a process of its own, which is killed and replaced.
        tol: the gain in Φ that is not worth more runs. It decides ``finished``.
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
        likelihood: Any = None,
        prior: Any = None,
        prior_weight: float = 1.0,
        weight_decay: float = 0.0,
        regularization: str = "fixed",
        theta_max: float | None = None,
        inflation: float = 0.0,
        bounds: Any = None,
        log_scale: Any = None,
        loss_fn: Callable[[Any, Any], Tensor] | None = None,
        vectorize: bool = False,
        maximize: bool = False,
        process_group: Any = None,
        executor: Executor | None = None,
        workers: int | None = None,
        timeout: float | None = None,
        tol: float | None = None,
        rtol: float | None = None,
        atol: float | None = None,
        seed: int | None = None,
        memory_limit: float = DEFAULT_MEMORY_LIMIT,
    ) -> None:
        keywords = {name: value for name, value in locals().items() if name in KEYWORDS}
        # One value for each entry spans the groups, and so cannot be their default.
        spread = spread if isinstance(spread, dict) else plain_spread(spread)
        overall, spread = (
            (spread, None) if isinstance(spread, Tensor | dict) else (None, spread)
        )
        defaults = {"lr": lr, "spread": spread, "weight_decay": weight_decay}
        # OneCycleLR and CyclicLR insist on a momentum to cycle. No method has a use for it.
        defaults |= {"maximize": maximize, "momentum": 0.0}
        check_group(defaults)
        require_parameters(params)
        super().__init__(params, defaults)
        keywords["maximize"] = self.defaults["maximize"] = maximizing(self.param_groups)
        self._ranks = Ranks.of(
            process_group, black_box=forward is not None or observations is not None
        )
        options = make_options(keywords)
        options = replace(options, seed=self._ranks.agree(options.seed, self.param_groups))
        with arithmetic(self.param_groups):
            self._engine = Engine.begin(options, self.param_groups, overall, ensemble)
        if not options.entry.timed:
            _warn(rate_advice(self.param_groups, "lr"))
        if forward is None and observations is None:
            _warn(self._ranks.advice())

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
        self._require_direction(self.param_groups, "A parameter group")
        with arithmetic(self.param_groups):
            engine = self._engine.following(self.param_groups).striding(self.param_groups)
        setup, before = engine.setup, self._engine.snapshot
        model = None if closure is None else self._closure(closure, engine)
        with arithmetic(self.param_groups), self._restoring(engine, model):
            runs = setup.black_box() if model is None else self._ranks.pool(model)
            after, loss = engine.step(engine.runner(runs))
            if model is not None:
                after = after.having(habits=model.habits)
                model.effects.redo()
            self._commit(engine, after)
        announce(before, after.snapshot)
        if not before.advances:
            self._advise(model)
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
        verdict = snapshot.verdict or Verdict(
            False, "Not finished: take more steps.", "running"
        )
        losses = (snapshot.state.loss(), snapshot.loss, float("inf"))
        loss = next(value for value in losses if value is not None)
        with arithmetic(self.param_groups):
            return make_result(self._engine, self._problem(), verdict, loss, snapshot.tally, [])

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add parameters. A flow keeps its members; other methods start again from here."""
        if isinstance(param_group, dict):
            require_parameters(param_group.get("params"))
        super().add_param_group(param_group)
        try:
            check_group(self.param_groups[-1])
            if hasattr(self, "_engine"):
                maximizing(self.param_groups)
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
            added = {"maximize": False, "momentum": 0.0}  # Older files have neither.
            groups = [added | group for group in saved["param_groups"]]
            self._require_direction(groups, "The state_dict")
            # torch would cast every tensor in the state to its parameter's dtype.
            return {**saved, "state": {}, "param_groups": groups}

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
        return {**super().__getstate__(), "_engine": self._engine, "_ranks": self._ranks}

    def _problem(self) -> Problem:
        return self._engine.setup.problem(group_values(self.param_groups, "weight_decay"))

    def _closure(self, closure: Callable[[], Any], engine: Engine) -> Closure:
        options = engine.setup.options
        objective = Objective(options.closure_noise, options.loss_fn, options.maximize)
        # The paper's flows make exactly the calls that it states.
        repeat = not (engine.snapshot.advances or options.entry.timed)
        packing, habits = engine.setup.packing, engine.snapshot.habits
        return Closure(closure, packing, objective, options.vectorize, habits, repeat)

    def _advise(self, model: Closure | None) -> None:
        """After the first step, warn of habits that suit other optimizers only."""
        if not self._engine.setup.options.entry.timed:
            _warn(rate_advice(self.param_groups, "max_lr"))
        if model is not None:
            _warn(model.advice())

    def _commit(self, before: Engine, after: Engine) -> None:
        assert before.snapshot.stride is not None
        self._engine = after.published(before.snapshot.stride)
        if self.finished and before.snapshot.verdict is None:
            before.setup.options.pool.close()

    @contextmanager
    def _restoring(self, engine: Engine, model: Closure | None) -> Iterator[None]:
        kept = self._engine
        try:
            yield
        except BaseException:
            self._engine = kept
            engine.setup.packing.write(engine.snapshot.written)
            if model is not None:
                model.effects.undo()
            raise

    def _as_loss(self, loss: float) -> Tensor:
        packing, sign = self._engine.setup.packing, self._engine.setup.options.sign
        return torch.tensor(sign * loss, dtype=packing.dtype, device=packing.device)

    def _require_model(self, closure: Any) -> None:
        options = self._engine.setup.options
        self._require_no_open_ask("step")
        if closure is not None and not callable(closure):
            raise TypeError(
                f"step takes a function, got {type(closure).__name__}. Write "
                "step(lambda: model(x) - y), so that it can be run for each member."
            )
        if closure is not None and self._engine.setup.data is not None:
            raise ValueError(
                "step got a closure, but the optimizer has a forward map or observations. "
                "Call step() without it, or leave out forward and observations."
            )
        if closure is not None and options.workers is not None:
            raise ValueError(
                "workers applies to a black box. A closure shares its parameters, and cannot "
                "run in parallel: leave workers out, or pass forward."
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

    def _require_direction(self, groups: Groups, name: str) -> None:
        if (given := maximizing(groups)) != self._engine.setup.options.maximize:
            raise ValueError(
                f"{name} has maximize={given}, but the optimizer was built with the "
                f"opposite. Build it with maximize={given}."
            )


def _warn(message: str | None) -> None:
    if message is not None:
        warnings.warn(message, stacklevel=user_level())
