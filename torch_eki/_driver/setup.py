"""The options applied to the parameters: the problem and the start that a method sees."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torch_eki._driver.options import Options
from torch_eki._evaluation.black_box import BlackBox
from torch_eki._evaluation.journal import Journal
from torch_eki._evaluation.member import Forward
from torch_eki._problem.arrays import as_tensor, per_entry
from torch_eki._problem.coordinates import Coordinates, make_coordinates
from torch_eki._problem.data import Data, Objective, make_data
from torch_eki._problem.packing import Groups, Packing, make_packing
from torch_eki._problem.penalty import Penalty
from torch_eki._problem.problem import Problem, Start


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
        data: Data | None = (
            Objective.of(options.sign, packing.device) if options.scalar else None
        )
        if options.observations is not None:
            noise = options.noise_std, options.noise_cov
            data = make_data(options.observations, *noise, packing.device)
        coordinates = make_coordinates(options.prior, options.bounds, packing)
        return cls(options, packing, coordinates, data)

    def problem(self, decays: Sequence[float]) -> Problem:
        """With each parameter group's weight decay."""
        if any(decays) and self.coordinates.transformed:
            raise ValueError(
                "weight_decay cannot be combined with a transformed prior, whose Φ lives in "
                "other coordinates. Leave it out, and narrow the prior instead."
            )
        prior = self.coordinates.prior
        penalty = Penalty(
            None if prior is None else prior.gaussian,
            self.options.prior_weight,
            self.packing.by_group(decays, "weight_decay") if any(decays) else None,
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
        )

    def black_box(self, journal: Journal | None = None) -> BlackBox:
        """``forward`` with its data."""
        options, packing = self.options, self.packing
        assert options.forward is not None and self.data is not None
        forward = Forward(options.forward, options.numpy, packing.common, self.data.labels)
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
        """From the parameters as they are, or from the user's ensemble."""
        size = size or self.options.ensemble_size
        if ensemble is None:
            members, centre = None, self.centre(self.packing.read())
            size = size or self.options.entry.default_size(len(centre), problem)
            self._require_memory(size, problem)
        else:
            members = self._members(ensemble, problem, spread is not None)
            centre, size = members.mean(0), len(members)
            if problem.bounds is not None:
                problem.bounds.clip_(centre)
        return Start(centre, size, spread, members, self.packing.sizes, from_prior)

    def spread(self, groups: Groups, overall: Any = None) -> Tensor | None:
        """``(n,)`` from the groups' own, and ``overall`` for the groups without one."""
        values = [group["spread"] for group in groups]
        if overall is None and all(value is None for value in values):
            return None
        spread = self.packing.by_group(values, "spread")
        if overall is not None:
            rest = per_entry(overall, len(spread), "spread").to(spread)
            spread = torch.where(spread.isnan(), rest, spread)
        if (spread < 0).any() or not spread.any():
            raise ValueError(
                "spread must not be negative, nor zero throughout; got "
                f"{float(spread.nan_to_num().min()):g}. It is the members' deviation."
            )
        return spread.to(self.packing.dtype)

    def _members(self, ensemble: Any, problem: Problem, has_spread: bool) -> Tensor:
        given, n = as_tensor(ensemble, "ensemble"), sum(self.packing.sizes)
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
        n, outputs = sum(self.packing.sizes), problem.outputs or 0
        ensemble = size * n * self.packing.dtype.itemsize
        # odeint holds about 20 copies of its state, which θ for each member is part of.
        copies = 20 if problem.settings.regularization == "adaptive-members" else 3
        needed = copies * ensemble + 8 * size * (3 * outputs + 4 * min(size, n + outputs))
        if needed > self.options.memory_limit:
            raise ValueError(
                f"An ensemble of {size:,} members with {n:,} parameters takes "
                f"{ensemble / 2**30:.3g} GiB, and a step about {needed / 2**30:.3g} GiB, but "
                f"memory_limit is {self.options.memory_limit / 2**30:.3g} GiB. Lower "
                "ensemble_size, or raise memory_limit (in bytes)."
            )
