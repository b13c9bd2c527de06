"""The keywords of ``TEKIOptimizer`` and ``solve``, checked against each other."""

import warnings
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import Any

from torch_eki._evaluation.executor import Dispatcher, OnExecutor
from torch_eki._evaluation.pool import Pool
from torch_eki._methods import METHODS
from torch_eki._methods.protocol import Method
from torch_eki._problem.arrays import count, number
from torch_eki._problem.bounds import question_two_pairs
from torch_eki._problem.form import Form, suggestion
from torch_eki._problem.noise import Noise, make_noise
from torch_eki._problem.settings import Settings

DEFAULT_MEMORY_LIMIT = 8 * 2**30


@dataclass(frozen=True)
class Borrowed:
    """The user's executor. A copy shares it, and a pickle has to go without."""

    executor: Executor | None = None

    def __deepcopy__(self, memo: Any) -> "Borrowed":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        if self.executor is not None:
            warnings.warn(
                "An executor cannot be pickled, so the restored optimizer will run its "
                "members in turn. To keep it, save state_dict() and load that into a new one.",
                stacklevel=2,
            )
        return Borrowed, ()


@dataclass(frozen=True)
class Options:
    """Those that hold for the whole run and all parameter groups."""

    forward: Callable[[Any], Any] | None = None
    observations: Any = None
    batched: bool = False
    method: str = "auto"
    ensemble_size: int | None = None
    noise_std: Any = None
    noise_cov: Any = None
    likelihood: Any = None
    prior: Any = None
    prior_weight: float = 1.0
    bounds: Any = None
    log_scale: Any = None
    loss_fn: Callable[..., Any] | None = None
    vectorize: bool = False
    maximize: bool = False
    workers: int | None = None
    timeout: float | None = None
    seed: int | None = None
    memory_limit: float = DEFAULT_MEMORY_LIMIT
    settings: Settings = field(default_factory=Settings)
    borrowed: Borrowed = field(default_factory=Borrowed)
    form: Form = field(default_factory=Form)

    @property
    def entry(self) -> Method:
        """The method's row in the table."""
        return METHODS[self.method]

    @property
    def sampling(self) -> bool:
        """Whether the method draws from the posterior, rather than seeking the least Φ."""
        return self.entry.bayesian or self.entry.end_time is not None

    @property
    def scalar(self) -> bool:
        """Whether ``forward`` returns a loss, for want of observations."""
        return self.forward is not None and self.observations is None

    @property
    def sign(self) -> float:
        """The factor between the user's losses and those that the methods minimise."""
        return -1.0 if self.maximize else 1.0

    @property
    def dispatcher(self) -> Dispatcher | None:
        """Where ``forward`` runs, if not here and in turn."""
        if self.borrowed.executor is not None:
            return OnExecutor(self.borrowed.executor, self.workers, self.timeout)
        wanted = (self.workers or 1) > 1 or self.timeout is not None
        return self.pool if wanted and not self.batched else None

    @cached_property
    def pool(self) -> Pool:
        """Our own processes. None starts before it has a run to do."""
        return Pool(self.workers or 1, self.timeout)

    @cached_property
    def closure_noise(self) -> Noise:
        """Γ for a closure, whose number of outputs is not known beforehand."""
        return make_noise(self.noise_std, self.noise_cov)

    @property
    def noise_given(self) -> bool:
        """Whether the user stated Γ, asked for its estimate, or gave a likelihood."""
        return any(v is not None for v in (self.noise_std, self.noise_cov, self.likelihood))


_SETTINGS = {f.name for f in fields(Settings)}
KEYWORDS = (
    ({f.name for f in fields(Options)} - {"settings", "borrowed", "form"})
    | _SETTINGS
    | {"executor"}
)


def make_options(keywords: dict[str, Any]) -> Options:
    """Check keywords by their public names."""
    given = dict(keywords)
    settings = Settings(**{name: given.pop(name) for name in _SETTINGS & set(given)})
    borrowed = Borrowed(_executor(given.pop("executor", None)))
    for name, least in (("ensemble_size", 2), ("seed", 0), ("workers", 1)):
        if given.get(name) is not None:
            given[name] = count(given[name], name, least)
    if given.get("timeout") is not None:
        given["timeout"] = number(given["timeout"], "timeout", positive=True)
    given["prior_weight"] = number(given.get("prior_weight", 1.0), "prior_weight")
    if given.get("memory_limit", float("inf")) != float("inf"):
        number(given["memory_limit"], "memory_limit", positive=True)
    options = Options(**given, settings=settings, borrowed=borrowed)
    _check_types(options)
    _check_method(options)
    _check_pairs(options)
    question_two_pairs(options.bounds)
    if options.observations is None:
        _ = options.closure_noise
    return options


def _executor(executor: Any) -> Executor | None:
    if hasattr(executor, "get_executor"):  # A Dask client, whose futures are its own kind.
        return executor.get_executor(pure=False)
    if executor is not None and not hasattr(executor, "submit"):
        raise TypeError(
            "executor must be a concurrent.futures.Executor, such as ThreadPoolExecutor(8), "
            f"or a Dask Client; got {executor!r}."
        )
    return executor


def _check_types(options: Options) -> None:
    for name in ("forward", "loss_fn"):
        value = getattr(options, name)
        if value is not None and not callable(value):
            raise TypeError(f"{name} must be callable, got {type(value).__name__}.")
    for name in ("batched", "vectorize", "maximize"):
        if (value := getattr(options, name)) not in (True, False):
            raise TypeError(f"{name} must be True or False, got {value!r}.")


def _check_method(options: Options) -> None:
    if not isinstance(options.method, str) or options.method not in METHODS:
        raise ValueError(
            f"method must be one of {', '.join(map(repr, METHODS))}; got "
            f"{options.method!r}.{suggestion(options.method, METHODS)}"
        )
    for name in options.settings.changed():
        if name not in options.entry.settings:
            others = [repr(key) for key, entry in METHODS.items() if name in entry.settings]
            raise ValueError(
                f"{name} does not apply to method={options.method!r}. Leave it out, or "
                f"choose one of {', '.join(others)}."
            )


def _check_pairs(o: Options) -> None:
    data, executor = o.observations is not None, o.borrowed.executor is not None
    stated = o.noise_std is not None or o.noise_cov is not None
    conflicts = {
        "likelihood states the noise itself, so leave out noise_std and "
        "noise_cov.": o.likelihood is not None and stated,
        "likelihood and noise_std='estimate' describe observations, and there are none. For "
        "a closure, return (outputs, targets) and pass the negative log-likelihood as "
        "loss_fn.": not data and (o.likelihood is not None or isinstance(o.noise_std, str)),
        "noise_std and noise_cov describe observations, and there are none. A forward that "
        "returns outputs needs observations; one that returns a loss takes no "
        "noise.": o.scalar and o.noise_given,
        "loss_fn applies to closures that return (outputs, targets). A forward without "
        "observations returns the loss itself.": o.scalar and o.loss_fn is not None,
        "batched describes forward, which was not given. For a closure, use "
        "vectorize=True.": o.batched and o.forward is None,
        "executor runs the members of forward, which was not given. A closure shares its "
        "parameters, and cannot run in parallel.": executor and o.forward is None,
        "executor runs one member in each task, but batched=True runs all in one call. "
        "Choose one.": executor and o.batched,
        "timeout limits the runs of forward, which was not given. Neither a closure nor "
        "the runs between ask and tell can be stopped: leave it out.": o.timeout is not None
        and o.forward is None,
        "timeout limits single runs, but batched=True runs all in one call. Choose "
        "one.": o.timeout is not None and o.batched,
        "vectorize applies to closures, not to forward and observations. Pass "
        "forward=torch.vmap(f) with batched=True.": o.vectorize and (data or o.scalar),
        "loss_fn applies to closures that return (outputs, targets). With observations, the "
        "loss is least squares: leave it out.": o.loss_fn is not None and data,
        "noise_std and noise_cov weigh residuals, which loss_fn replaces. Put the weights "
        "in loss_fn.": o.loss_fn is not None and o.noise_given,
        "maximize applies to a scalar loss, but observations are fitted by the least misfit. "
        "Leave it out.": o.maximize and data,
        "prior_weight scales a prior, but none was given. Pass prior, or use "
        "weight_decay.": o.prior_weight != 1 and o.prior is None,
        f"regularization={o.settings.regularization!r} adapts a prior. Pass one, with "
        "prior_weight above 0.": o.settings.adaptive
        and (o.prior is None or o.prior_weight == 0),
    }
    for message, found in conflicts.items():
        if found:
            raise ValueError(message)
