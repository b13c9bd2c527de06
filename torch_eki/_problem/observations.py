"""The user's observations, noise and likelihood, checked and made into one ``Data``."""

import math
import warnings
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from torch_eki._problem.arrays import as_tensor, require_finite
from torch_eki._problem.caller import user_level
from torch_eki._problem.data import Data
from torch_eki._problem.estimated_noise import EstimatedNoiseData
from torch_eki._problem.labels import axes_of, positions
from torch_eki._problem.likelihood import LikelihoodData
from torch_eki._problem.noise import Noise, make_noise, spread_over
from torch_eki._problem.series import Reader, Series, read_observations

# Data of 10^±130 can be squared with all 16 digits, and summed over many outputs.
_LARGEST_POWER = 130


def make_data(
    observations: Any,
    noise_std: Any,
    noise_cov: Any,
    device: torch.device | str,
    likelihood: Any = None,
) -> Data:
    """Check the observations, in which NaN or a mask marks a missing datum."""
    reader, arrays = read_observations(observations)
    parts = [_flat(*pair) for pair in zip(reader.series, arrays, strict=True)]
    values = parts[0] if len(parts) == 1 else torch.cat(parts)
    present = ~values.isnan()
    if not present.any():
        raise ValueError(
            f"observations must hold at least one number that is not NaN; got {len(values)} "
            "entries and none such."
        )
    mask = None if present.all() else present
    y = (values if mask is None else values[mask]).to(device)
    if likelihood is not None:
        return LikelihoodData.of(y, mask, reader, arrays, likelihood)
    shape = reader.series[0].shape if reader.plain else (len(values),)
    deviations = [] if noise_std is None else _deviations(noise_std, reader)
    covariance = None if noise_cov is None else read_covariance(noise_cov, reader)
    unknown = [deviation is None for deviation in deviations]
    stated = [
        torch.ones(series.size, dtype=torch.float64) if deviation is None else deviation
        for series, deviation in zip(reader.series, deviations, strict=False)
    ]
    noise = make_noise(torch.cat(stated) if stated else None, covariance, shape, mask)
    if not noise.given:
        noise = _representable(y)
    data = Data(y, shape, mask, noise, reader)
    return EstimatedNoiseData.of(data, unknown, observations) if any(unknown) else data


def _representable(y: Tensor) -> Noise:
    """A noise of 1, or else the power of ten nearest to it at which float64 holds Φ."""
    size = max(float(y.max()), -float(y.min()))
    power = round(math.log10(size)) if size else 0
    excess = power - min(max(power, -_LARGEST_POWER), _LARGEST_POWER)
    if not excess:
        return Noise()
    warnings.warn(
        f"The observations are as {'large' if excess > 0 else 'small'} as {size:.1e}, and "
        f"float64 cannot hold their squares. So the loss takes the noise as 1e{excess} rather "
        "than 1. Pass noise_std to choose it yourself.",
        stacklevel=user_level(),
    )
    return Noise(std=torch.tensor(10.0**excess, dtype=torch.float64))


def _flat(series: Series, array: Tensor) -> Tensor:
    name = series.name("observations")
    if array.isinf().any():
        sizes = array.abs() if series.complex else array
        require_finite(sizes.masked_fill(sizes.isnan(), 0), name)
    return series.flattened(array, name)


def _deviations(noise_std: Any, reader: Reader) -> list[Tensor | None]:
    """For each series, one for each of its real numbers, or None if it is to be estimated."""
    if isinstance(noise_std, Mapping) and reader.series[0].path:
        known = list(dict.fromkeys(series.path[0] for series in reader.series))
        for key in (key for key in noise_std if key not in known):
            raise ValueError(f"noise_std names {key!r}, but observations have {known}.")
    return [_deviation(noise_std, series, reader) for series in reader.series]


def _deviation(noise_std: Any, series: Series, reader: Reader) -> Tensor | None:
    value, name = noise_std, "noise_std"
    for depth in range(1, len(series.path) + 1):
        if not isinstance(value, Mapping | list | tuple) and not getattr(value, "ndim", 0):
            break  # One value holds for all the series from here down.
        place = Series(series.path[:depth], ())
        value, name = reader.part(noise_std, place, "noise_std"), place.name("noise_std")
    if isinstance(value, str):
        if value != "estimate":
            raise ValueError(f"{name} must be numbers or 'estimate', got {value!r}.")
        return None
    std = _spread(value, series, reader, name).to("cpu", torch.float64)
    return std.repeat_interleave(2) if series.complex else std


def _spread(value: Any, series: Series, reader: Reader, name: str) -> Tensor:
    def spread(item: Any, shape: tuple[int, ...]) -> Tensor:
        return spread_over(series.numbers(item, name, deviation=True), shape, name)

    try:
        return spread(value, series.shape)
    except (TypeError, ValueError):
        # For a list of rows, it may have an entry for each of those instead.
        if not reader.listed or not hasattr(value, "__len__") or len(value) != reader.listed:
            raise
    return torch.cat([spread(item, series.shape[1:]).double() for item in value])


def read_covariance(noise_cov: Any, reader: Reader) -> Tensor:
    """Over all the real numbers, from one matrix or one for each series."""
    if len(reader.series) == 1 and not isinstance(noise_cov, Mapping):
        return _block(noise_cov, reader.series[0])
    if not isinstance(noise_cov, Mapping):
        return as_tensor(noise_cov, "noise_cov")
    blocks = [_block(reader.part(noise_cov, s, "noise_cov"), s) for s in reader.series]
    for series, block in zip(reader.series, blocks, strict=True):
        if block.shape != (series.size,) * 2:
            raise ValueError(
                f"{series.name('noise_cov')} must have shape {(series.size,) * 2}, a row for "
                f"each datum; got {tuple(block.shape)}."
            )
    return torch.block_diag(*blocks)


def _block(value: Any, series: Series) -> Tensor:
    name, own = series.name("noise_cov"), axes_of(value)
    matrix, count = as_tensor(value, name), math.prod(series.shape)
    wanted = [axis for axis in series.axes if axis.length == count]
    for i, axis in enumerate(own if wanted and len(own) == 2 else ()):
        if (index := positions(axis, wanted[0], name)) is not None:
            matrix = matrix.index_select(i, torch.tensor(index))
    if series.complex and matrix.shape == (count, count):  # The same for both parts.
        return torch.kron(matrix.contiguous(), torch.eye(2).to(matrix))
    return matrix
