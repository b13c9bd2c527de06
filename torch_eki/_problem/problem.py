"""The checked problem, as the methods see it.

Everything here is in working coordinates: those in which the prior is Gaussian, with
frozen parameters left out, in float32 or float64.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Literal

from torch import Tensor

from torch_eki._problem.bounds import Bounds
from torch_eki._problem.penalty import Penalty
from torch_eki._problem.settings import Settings

Kind = Literal["residuals", "outputs", "scalar"]


@dataclass(frozen=True)
class Problem:
    """All but the model and its data, which a method reaches through ``Task.run``.

    Attributes:
        penalty: the prior and the weight decay.
        bounds: the box, or None.
        outputs: K for a black box, whose data never change. None for a closure, which
            may see a new batch at each step, though the same one throughout a step.
        noise_given: whether the user stated the noise, rather than leaving it at 1.
        settings: the options that belong to single methods.
        kind: what a black box's runs hold, as in ``Runs``. None for a closure, whose
            first run shows it.
        workers: how many runs go on at once, if the user said so.
        memory_limit: the bytes that a step may need, for a method whose ensemble grows.
        name: what a message calls the parameter at an index.
        magnitude: ‖y‖_Γ for a black box's data, or 0.
        loss: the misfit of one run's values, for a black box that is not least squares.
    """

    penalty: Penalty
    bounds: Bounds | None
    outputs: int | None
    noise_given: bool = False
    settings: Settings = field(default_factory=Settings)
    kind: Kind | None = None
    workers: int | None = None
    memory_limit: float = float("inf")
    name: Callable[[int], str] = str
    magnitude: float = 0.0
    loss: Callable[[Tensor], Tensor] | None = None

    def clip_(self, points: Tensor) -> Tensor:
        """``points``, moved inside any bounds in place."""
        return points if self.bounds is None else self.bounds.clip_(points)


@dataclass(frozen=True)
class Start:
    """Where a method begins.

    Attributes:
        centre: ``(n,)``, inside the bounds. The mean of ``ensemble`` if that is given.
        size: J, the user's or else the method's default.
        spread: ``(n,)`` deviations from the user, NaN in parameter groups that have
            none, or None if no group has any. Zero holds a parameter still.
        ensemble: the user's ``(J, n)`` members, or None.
        sizes: how many of the n entries belong to each of the user's tensors.
        from_prior: true if the user gave a prior and no starting point.
        from_box: true if the user gave finite bounds, and neither of those.
        sized: true if the user chose J, by ``ensemble_size`` or ``ensemble``.
    """

    centre: Tensor
    size: int
    spread: Tensor | None = None
    ensemble: Tensor | None = None
    sizes: tuple[int, ...] = ()
    from_prior: bool = False
    from_box: bool = False
    sized: bool = False
