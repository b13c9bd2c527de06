"""The state that fits once freely, and then follows every branch of the profiles."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torch_eki._math.random import seeded
from torch_eki._methods import auto
from torch_eki._methods.multistart.design import Screening
from torch_eki._methods.multistart.local_fit import LocalFit, round_width
from torch_eki._methods.profiling.branch import Branch, Sample
from torch_eki._methods.protocol import Report, State, Task, Verdict, Wrapper
from torch_eki._problem.bounds import Bounds
from torch_eki._problem.problem import Problem, Start

# A change in Φ, over the noise variance, that moves the end of an interval by about 0.1%.
_NEGLIGIBLE = 4e-3
# An exact fit can be improved on for ever by rounding alone.
_MOST_RESTARTS = 10
# A side is open if it has not closed within this many times the parameter's size or scale.
_FAR = 1e6


@dataclass(frozen=True)
class Request:
    """What to profile.

    Attributes:
        indices: the parameters.
        level: the τ at which an interval ends.
        freedom: the degrees of freedom from which the noise is estimated, or 0 if it is not.
        reach: ``(n,)``, how far each parameter may move, or infinity to go by its size.
        size, spread, sizes: as in ``Start``.
        seed: of the fits.
    """

    indices: tuple[int, ...]
    level: float
    freedom: int
    reach: Tensor
    size: int
    spread: Tensor | None
    sizes: tuple[int, ...]
    seed: int


@dataclass(frozen=True)
class Profiling(Wrapper, kind="profile"):
    """Each advance is one round. ``inner`` is the free fit, whose Φ is ``least``.

    Attributes:
        fits: those under way. Each has the index of its branch, or −1 for the free fit.
        branches: two for each parameter, downwards and upwards, once the free fit has ended.
        first_loss: Φ at the user's point.
        restarts: how often a branch has found a better minimum.
    """

    request: Request
    fits: tuple[LocalFit, ...]
    branches: tuple[Branch, ...] = ()
    least: float | None = None
    first_loss: float | None = None
    restarts: int = 0

    @classmethod
    def at(cls, point: Tensor, request: Request, problem: Problem) -> Profiling:
        """The first state."""
        fit = _fit(-1, point[None], request, problem)
        return cls(fit.state, request, (fit,))

    def begun_at(self, centre: Tensor, problem: Problem) -> Profiling:
        return self.at(centre, self.request, problem)

    def loss(self) -> float | None:
        return self.least

    def luck(self) -> float:
        """The branches belong to the free fit, so no lower run may stand in for it."""
        return math.inf

    @property
    def variance(self) -> float:
        """That of the whitened residuals, by which Φ is divided."""
        if not self.request.freedom:
            return 1.0
        return max(2 * (self.least or 0.0) / self.request.freedom, math.ulp(0.0))

    @property
    def improved(self) -> bool:
        """Whether the free fit is better than the user's point by a margin that matters."""
        if self.first_loss is None or self.least is None:
            return False
        return self.first_loss - self.least > 10 * _NEGLIGIBLE * self.variance

    def advance(self, task: Task) -> tuple[State, Report]:
        room, shares = round_width(self.fits[0], task.problem, self.request.size), []
        for fit in self.fits:
            if share := min(len(fit.waiting), room):
                shares.append((fit, share))
                room -= share
        points = torch.cat([fit.waiting[:share] for fit, share in shares])
        runs = task.run(points, need=int(self.least is None))
        state, first = self, 0
        for fit, share in shares:
            inner = replace(task, problem=self._problem(fit.index, task.problem))
            told = fit.told(runs, slice(first, first + share), inner, self.request.seed)
            state, first = state._updated(told, task.problem), first + share
            if state.restarts > self.restarts:
                break
        assert state.least is not None
        verdict = None if state.fits else Verdict(True, "The profiles are complete.")
        return state, Report(state.least if self.least is None else self.least, verdict=verdict)

    def _problem(self, number: int, problem: Problem) -> Problem:
        """That of a branch's fit, with its parameter held."""
        problem = replace(problem, workers=None)  # Spare workers go to other branches.
        if number < 0:
            return problem
        branch = self.branches[number]
        bounds = problem.bounds or Bounds.unlimited(self.estimate())
        low, high = bounds.low.clone(), bounds.high.clone()
        low[branch.index] = high[branch.index] = branch.value
        tol = problem.settings.tol or max(_NEGLIGIBLE / 4 * self.variance, math.ulp(0.0))
        settings = replace(problem.settings, tol=tol)
        return replace(problem, bounds=Bounds(low, high), settings=settings)

    def _updated(self, fit: LocalFit, problem: Problem) -> Profiling:
        fits = tuple(fit if old.index == fit.index else old for old in self.fits)
        state = replace(self, fits=fits)
        if fit.index < 0:
            first = fit.losses[0] if self.first_loss is None else self.first_loss
            state = replace(state, inner=fit.state, least=fit.loss, first_loss=first)
            return state if fit.verdict is None else state._branched(problem)
        assert self.least is not None
        rise = (fit.loss - self.least) / self.variance
        if rise < -_NEGLIGIBLE and self.restarts < _MOST_RESTARTS:
            free = _fit(-1, fit.state.estimate()[None], self.request, problem)
            return Profiling(
                free.state,
                self.request,
                (free,),
                (),
                fit.loss,
                self.first_loss,
                self.restarts + 1,
            )
        root = math.sqrt(2 * max(rise, 0.0))
        if fit.verdict is None and not self._suffices(fit, root):
            return state
        branch = self.branches[fit.index].with_sample(fit.state.estimate(), root)
        return state._continued(fit.index, branch, problem)

    def _suffices(self, fit: LocalFit, root: float) -> bool:
        """A fit well inside the interval moves no end, and needs no proof of convergence."""
        if len(fit.losses) < 2 or root > 0.9 * self.request.level:
            return False
        return fit.losses[-2] - fit.loss < 5 * _NEGLIGIBLE * self.variance

    def _continued(self, number: int, branch: Branch, problem: Problem) -> Profiling:
        """With the branch's next fit begun, if it needs one."""
        branch = branch.planned(self.request.level)
        branches = (*self.branches[:number], branch, *self.branches[number + 1 :])
        fits = [fit for fit in self.fits if fit.index != number]
        state = replace(self, branches=branches)
        if not branch.outcome:
            fits.append(
                _fit(number, branch.starts(), self.request, state._problem(number, problem))
            )
        return replace(state, fits=tuple(sorted(fits, key=lambda fit: fit.index)))

    def _branched(self, problem: Problem) -> Profiling:
        """With the first fit of every branch begun."""
        if self.request.freedom and not self.least:
            raise ValueError(
                "The model fits the data exactly, so the residuals show no noise for the "
                "intervals to rest on. Pass noise_std."
            )
        point, factor = self.estimate(), self.uncertainty()
        state, box = replace(self, fits=()), problem.bounds or Bounds.unlimited(point)
        for index in self.request.indices:
            value, reach = float(point[index]), float(self.request.reach[index])
            low, high = float(box.low[index]), float(box.high[index])
            # A first step of at most an eighth of the range, wherever the data are silent.
            most = min(high - low, reach) / 8
            direction = _direction(point, factor, index, most)
            reach = min(reach, _FAR * max(abs(value), float(direction[index])))
            for bound, far in ((low, value - reach), (high, value + reach)):
                end = bound if math.isfinite(bound) else float(point.new_tensor(far))
                branch = Branch(index, end, direction, (Sample(point, value, 0.0),))
                state = state._continued(len(state.branches), branch, problem)
        return state


def _fit(number: int, starts: Tensor, request: Request, problem: Problem) -> LocalFit:
    """A fit from the best of the ``(m, n)`` starts."""
    starts = problem.clip_(starts.clone())
    starts = starts[:1] if starts[0].equal(starts[-1]) else starts
    problem = replace(problem, workers=None)
    size = min(request.size, auto.default_size(starts.shape[1], problem))
    start = Start(starts[0], size, request.spread, sizes=request.sizes)
    state = auto.start(start, problem, seeded(request.seed))
    return LocalFit(number, False, Screening(state, starts), starts)


def _direction(point: Tensor, factor: Tensor | None, index: int, most: float) -> Tensor:
    """``(n,)``: the parameter's standard error, and how the others move with it."""
    size, direction = abs(float(point[index])), torch.zeros_like(point, dtype=torch.float64)
    step = most if math.isfinite(most) else (size or 1.0) / 4
    if factor is not None and 0 < (std := float(factor[:, index].norm())) < math.inf:
        finite = factor.nan_to_num(0.0, 0.0, 0.0)
        direction = finite.T @ (finite[:, index] / std)
        step = min(std, most)
        direction *= step / std
    direction[index] = max(step, 16 * torch.finfo(point.dtype).eps * size)
    return direction
