"""The options applied to the parameters: the problem and the start that a method sees."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress
from typing import Any

import torch
from torch import Tensor

from torch_eki._driver.footprint import require_memory
from torch_eki._driver.identity import Identity, problem_identity
from torch_eki._driver.options import Options
from torch_eki._evaluation.black_box import BlackBox
from torch_eki._evaluation.journal import Journal
from torch_eki._evaluation.member import Forward
from torch_eki._problem.arrays import entries
from torch_eki._problem.coordinates import Coordinates, make_coordinates
from torch_eki._problem.data import Data, Objective
from torch_eki._problem.form import Form
from torch_eki._problem.observations import make_data
from torch_eki._problem.packing import Groups, Packing, make_packing
from torch_eki._problem.penalty import Penalty
from torch_eki._problem.problem import Problem, Start

# The first width in logarithms: a factor of 1.65, so that most members keep their decade.
_LOG_SPREAD = 0.5


@dataclass(frozen=True)
class Setup:
    """All that stays the same from step to step. ``data`` is None for a closure."""

    options: Options
    packing: Packing
    coordinates: Coordinates
    data: Data | None

    @classmethod
    def of(cls, options: Options, groups: Groups, flags: tuple[bool, ...]) -> "Setup":
        """For those tensors of ``groups`` that ``flags`` picks."""
        packing = make_packing(groups, flags)
        require_memory(options, sum(packing.sizes), entries(options.observations))
        data: Data | None = None
        if options.scalar:
            data = Objective.of(options.sign, packing.device)
        if options.observations is not None:
            noise = options.noise_std, options.noise_cov
            data = make_data(options.observations, *noise, packing.device, options.likelihood)
        form = options.form if options.form.names else _named(options.form, groups, packing)
        coordinates = make_coordinates(
            options.prior, options.bounds, options.log_scale, packing, form, options.sampling
        )
        return cls(options, packing, coordinates, data)

    def problem(self, decays: Sequence[float]) -> Problem:
        """With each parameter group's weight decay."""
        if any(decays) and self.coordinates.transformed:
            raise ValueError(
                "weight_decay cannot be combined with log_scale or a transformed prior, whose "
                "search runs in other coordinates. Leave it out, and give a prior instead."
            )
        prior = self.coordinates.prior
        if self.options.settings.adaptive and not (prior and prior.complete):
            raise ValueError(
                "Adaptive regularisation needs a prior on every parameter, and a Uniform does "
                "not count as one. Give each a prior, or leave out regularization."
            )
        penalty = Penalty(
            prior.gaussian if prior is not None and prior.complete else None,
            self.options.prior_weight,
            self.packing.by_group(decays, "weight_decay") if any(decays) else None,
            prior.gaussian if prior is not None and not prior.complete else None,
        )
        outputs = None if self.data is None else len(self.data.values)
        options = self.options
        return Problem(
            penalty,
            self.coordinates.bounds,
            outputs,
            options.noise_given,
            options.settings,
            None if self.data is None else self.data.kind,
            options.workers,
            options.memory_limit,
            self.coordinates.form.entry,
            self._magnitude,
            self.data.loss if self.data is not None and self.data.kind == "outputs" else None,
        )

    @cached_property
    def identity(self) -> Identity:
        """What a saved state must share. It reads all the data, so it is worked out once."""
        return problem_identity(self.options, self.packing, self.coordinates, self.data)

    @cached_property
    def _magnitude(self) -> float:
        data = self.data
        return data.magnitude() if data is not None and data.kind == "residuals" else 0.0

    def black_box(self, journal: Journal | None = None) -> BlackBox:
        """``forward`` with its data."""
        options, dtype = self.options, self.packing.common
        assert options.forward is not None and self.data is not None
        forward = Forward(
            options.forward, options.form, dtype, self.data.reader, options.batched
        )
        return BlackBox(self.data, forward, options.batched, options.dispatcher, journal)

    def told(self) -> Data:
        """What ``tell`` gets: outputs for the observations, or else losses."""
        options = self.options
        if self.data is None and (options.noise_given or options.loss_fn is not None):
            raise ValueError(
                "Without observations, tell takes one loss for each point, so noise_std, "
                "noise_cov and loss_fn do not apply. Pass observations, or zeros if you tell "
                "residuals."
            )
        return self.data or Objective.of(options.sign, self.packing.device)

    def centre(self, natural: Tensor) -> Tensor:
        """The values of the parameters, checked and in working coordinates."""
        return self.coordinates.to_working(natural[None], "x0 (the parameters)")[0]

    def start(
        self,
        problem: Problem,
        spread: Tensor | None,
        ensemble: Any = None,
        size: int | None = None,
        from_prior: bool = False,
    ) -> Start:
        """From the parameters as they are, or from the user's ensemble.

        With ``from_prior`` the user gave neither, and the parameters are a stand-in.
        """
        size, bounds = size or self.options.ensemble_size, problem.bounds
        boxed = bounds is not None and bool(bounds.finite().all())
        from_box = from_prior and boxed and problem.penalty.prior is None
        if ensemble is None:
            members, centre = None, self.centre(self.packing.read())
            size = size or self.options.entry.default_size(len(centre), problem)
            self._require_memory(size, problem)
            # The default method searches a box, and chooses the widths for that itself.
            if not (from_box and self.options.method == "auto"):
                spread = self._completed(spread, problem, centre, from_prior)
        else:
            members = self._members(ensemble, problem, spread is not None)
            centre, size = problem.clip_(members.mean(0)), len(members)
        sizes = self.packing.sizes
        if self.options.form.keyed:
            sizes = tuple(math.prod(shape) for shape in self.options.form.shapes if all(shape))
        sized = ensemble is not None or self.options.ensemble_size is not None
        from_prior = from_prior and not from_box
        return Start(centre, size, spread, members, sizes, from_prior, from_box, sized)

    def spread(self, groups: Groups, overall: Any = None) -> Tensor | None:
        """``(n,)`` from the groups' own, and ``overall`` for the groups without one."""
        values = [group["spread"] for group in groups]
        if overall is None and all(value is None for value in values):
            return None
        spread = self.packing.by_group(values, "spread")
        if overall is not None:
            rest = self.coordinates.form.per_entry(overall, len(spread), "spread", math.nan)
            spread = torch.where(spread.isnan(), rest.to(spread), spread)
        if (spread < 0).any() or not spread.any():
            raise ValueError(
                "spread must not be negative, nor zero throughout; got "
                f"{float(spread.nan_to_num().min()):g}. It is the members' deviation."
            )
        if (logarithms := self.coordinates.logarithms) is not None:
            relative = spread / self.packing.read().abs()
            spread = spread.where(logarithms.signs == 0, relative.log1p())
        return spread.to(self.packing.dtype)

    def _completed(
        self, spread: Tensor | None, problem: Problem, centre: Tensor, stand_in: bool
    ) -> Tensor | None:
        """With a deviation wherever a method's own default, the size of the start, is wrong."""
        logarithms, bounds = self.coordinates.logarithms, problem.bounds
        partial, free = problem.penalty.partial, problem.penalty.prior is None
        if logarithms is None and partial is None and not (stand_in and free):
            return spread
        default = torch.full_like(centre, math.nan)
        if logarithms is not None:
            default[logarithms.signs != 0] = _LOG_SPREAD
        if bounds is not None:
            uniform = (bounds.high - bounds.low) / math.sqrt(12)
            default = uniform if stand_in else default.minimum(uniform)
        if partial is not None:
            default = default.where(partial.std.isinf(), partial.std.to(default))
        return default if spread is None else spread.where(~spread.isnan(), default)

    def _members(self, ensemble: Any, problem: Problem, has_spread: bool) -> Tensor:
        given, n = self.coordinates.form.members(ensemble), sum(self.packing.sizes)
        if given.ndim != 2 or given.shape[1] != n or len(given) < 2:
            raise ValueError(
                f"ensemble must have shape (J, {n}), a row for each of at least 2 members; "
                f"got {tuple(given.shape)}."
            )
        if has_spread or self.options.ensemble_size not in (None, len(given)):
            raise ValueError(
                f"ensemble already fixes the {len(given)} members and their spread. Leave "
                "out spread and ensemble_size, or leave out ensemble."
            )
        self._require_memory(len(given), problem)
        natural = given.to(self.packing.device, self.packing.dtype)
        members = self.coordinates.to_working(natural, "ensemble")
        if all(member.equal(members[0]) for member in members[1:]):
            raise ValueError(
                "The members of ensemble must differ, but all are equal. Add noise to them, "
                "or give a starting point and spread instead."
            )
        return members

    def _require_memory(self, size: int, problem: Problem) -> None:
        n, itemsize = sum(self.packing.sizes), self.packing.dtype.itemsize
        require_memory(self.options, n, problem.outputs or 0, size, itemsize)


def _named(form: Form, groups: Groups, packing: Packing) -> Form:
    """With the names of ``model.named_parameters()``, if the optimizer was given those."""
    names = [name for group in groups for name in group.get("param_names", ())]
    if len(set(names)) != len(packing.flags):
        return form
    shapes = tuple(tuple(tensor.shape) for tensor in packing.tensors)
    return replace(form, names=tuple(compress(names, packing.flags)), shapes=shapes)
