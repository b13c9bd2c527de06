"""Normal errors of unknown size: one level for each series, by maximum likelihood."""

import math
import warnings
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from torch_eki._problem.caller import user_level
from torch_eki._problem.data import Data
from torch_eki._problem.noise import Noise
from torch_eki._problem.problem import Kind
from torch_eki._problem.series import Reader, Series

# Relative to the data's RMS. Below this, residuals are round-off, and exact data would
# otherwise have a likelihood without a maximum.
_LEAST_LEVEL = 1e-13


@dataclass(frozen=True)
class ProfiledNormal:
    """The negative log-likelihood of normal errors, with each group's level at its best.

    A group of k residuals r has the level σ² = Σr²/k, and adds (k/2)(log 2πσ² + 1). Group 0
    holds the data whose noise is known, and adds ½Σr².

    Attributes:
        target: ``(K,)``, the data in the units of the rows.
        groups: ``(K,)``, each datum's group.
        counts: k for each group.
        floor: what is added to each σ².
        constant: the terms that no row changes.
    """

    target: Tensor
    groups: Tensor
    counts: Tensor
    floor: Tensor
    constant: float

    def __call__(self, row: Tensor) -> Tensor:
        variances = self.variances(row)
        terms = torch.cat([variances[:1], variances[1:].log()])
        return terms @ self.counts / 2 + self.constant

    def variances(self, row: Tensor) -> Tensor:
        """Each group's mean squared residual."""
        squares = torch.zeros_like(self.counts).index_add(
            0, self.groups, (row - self.target).square()
        )
        return squares / self.counts.clamp(min=1) + self.floor

    def expand(self, base: Tensor, slopes: Tensor) -> tuple[Tensor, Tensor]:
        """The gradient and curvature along ``(d, K)`` slopes: least squares at these levels.

        That quadratic lies above the loss and touches it at ``base``, as in iteratively
        reweighted least squares, and its curvature is the Fisher information.
        """
        base, slopes = base.double(), slopes.double()
        weights = 1 / self.variances(base)
        weights[0] = 1
        weighted = slopes * weights[self.groups]
        return weighted @ (base - self.target), weighted @ slopes.T


@dataclass(frozen=True)
class EstimatedNoiseData(Data):
    """A row holds the outputs over their group's scale, so that no series swamps another.

    Attributes:
        term: the loss of such a row.
        stated: ``(K,)``, the deviations that the user gave, and 1 for the others.
        scales: of each group: the RMS of its data.
        levels: for each series, the slice of the groups that it has, or None.
        template: the observations, whose form the levels take.
    """

    term: ProfiledNormal
    stated: Tensor
    scales: Tensor
    levels: tuple[slice | None, ...]
    template: Any

    kind: ClassVar[Kind] = "outputs"

    @classmethod
    def of(cls, data: Data, unknown: list[bool], observations: Any) -> "EstimatedNoiseData":
        """From data whose noise is 1 in the series where it is ``unknown``."""
        assert data.noise.std is not None
        groups, levels, y = *_grouped(data.reader, unknown), data.values
        total = max(place.stop for place in levels if place is not None)
        groups = (groups if data.present is None else groups[data.present]).to(y.device)
        counts = groups.bincount(minlength=total).double()
        _require_enough(counts, levels, data.reader)
        peaks = y.new_zeros(total).scatter_reduce(0, groups, y.abs(), "amax")
        peaks = peaks.where(peaks > 0, 1.0)
        means = groups.bincount((y / peaks[groups]).square(), total) / counts.clamp(min=1)
        scales = peaks * means.where(means > 0, 1.0).sqrt()
        scales[0] = 1
        std = data.noise.std.to(y) * scales[groups]
        floor = torch.full_like(means, 1e-200).masked_fill(means > 0, _LEAST_LEVEL**2)
        constant = std.log().sum() + (len(y) * math.log(2 * math.pi) + counts[1:].sum()) / 2
        term = ProfiledNormal(y / std, groups, counts, floor, float(constant))
        fields = y, data.shape, data.present, Noise(std), data.reader
        return cls(*fields, term, data.noise.std, scales, levels, observations)

    @property
    def loss(self) -> ProfiledNormal:
        return self.term

    def residuals(self, outputs: Tensor) -> Tensor:
        return super().residuals(outputs).add_(self.term.target)

    def noise_levels(self, row: Tensor, numpy: bool) -> Any:
        found = self.term.variances(row.to(self.scales)).sqrt() * self.scales
        found = found.where(self.term.counts > 0, math.nan).cpu()
        by_path: dict[Any, Any] = {}
        for series, place in zip(self.reader.series, self.levels, strict=True):
            if place is not None:
                several = place.stop - place.start > 1
                values = found[place].numpy() if numpy else found[place]
                by_path[series.path] = values if several else float(values[0])
        return _shaped_like(self.template, by_path, ())


def _grouped(reader: Reader, unknown: list[bool]) -> tuple[Tensor, tuple[slice | None, ...]]:
    """The group of each real number, and the groups of each series."""
    groups, total = [], 1
    levels: list[slice | None] = []
    for series, estimated in zip(reader.series, unknown, strict=True):
        own, count = _columns(series, reader) if estimated else (torch.tensor(-total), 0)
        groups.append(
            (own + total).expand(series.shape).flatten().repeat_interleave(1 + series.complex)
        )
        levels.append(slice(total, total + count) if estimated else None)
        total += count
    return torch.cat(groups), tuple(levels)


def _columns(series: Series, reader: Reader) -> tuple[Tensor, int]:
    """Numbers for the columns of a table or the series of a list, and how many there are."""
    shape = series.shape
    if reader.listed and shape[0] <= math.prod(shape[1:]):
        return torch.arange(shape[0]).reshape(-1, *[1] * (len(shape) - 1)), shape[0]
    if len(shape) != 2 or 1 in shape:
        return torch.tensor(0), 1
    if shape[1] > shape[0]:
        warnings.warn(
            f"noise_std='estimate' finds a level for each of the {shape[1]} columns of "
            f"{series.name('observations')}, from {shape[0]} data each. If the rows are the "
            "series, pass list(observations). For a single level, flatten them.",
            stacklevel=user_level(),
        )
    return torch.arange(shape[1]), shape[1]


def _require_enough(counts: Tensor, levels: tuple[slice | None, ...], reader: Reader) -> None:
    for series, place in zip(reader.series, levels, strict=True):
        if place is not None and (counts[place] == 1).any():
            raise ValueError(
                "noise_std='estimate' needs at least 2 data for each level, but "
                f"{series.name('observations')} has a series or column of one. State its "
                "noise, as in noise_std={'a': 0.1, 'b': 'estimate'}, or join it to another."
            )


def _shaped_like(template: Any, by_path: dict[Any, Any], path: tuple[Any, ...]) -> Any:
    """The levels in the structure of the observations. A stated series is left out."""
    if path in by_path:
        levels = by_path[path]
        if hasattr(template, "iloc") and not isinstance(levels, float):
            return type(template.iloc[0])(np.asarray(levels), index=template.columns)
        return levels
    keys = dict.fromkeys(own[len(path)] for own in by_path if own[: len(path)] == path)
    found = {key: _shaped_like(template[key], by_path, (*path, key)) for key in keys}
    whole_list = isinstance(template, list | tuple) and len(found) == len(template)
    return list(found.values()) if whole_list else found
