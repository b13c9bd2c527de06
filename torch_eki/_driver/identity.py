"""What a saved state belongs to, so that it is never loaded into another problem."""

import math
from typing import Any

import torch
from torch import Tensor

from torch_eki._driver.groups import plain_spread
from torch_eki._driver.options import Options
from torch_eki._evaluation.journal import checksum
from torch_eki._problem.arrays import as_tensor
from torch_eki._problem.coordinates import Coordinates
from torch_eki._problem.data import Data
from torch_eki._problem.estimated_noise import EstimatedNoiseData
from torch_eki._problem.observations import read_covariance
from torch_eki._problem.packing import Packing
from torch_eki._problem.prior import Prior

Identity = dict[str, Any]

# Marks a key whose value would mean nothing to the user.
_DIGEST = " digest"
_SUMS = " sums"
_BINS = 16
# Sums this close come from numbers that differ in their last few bits.
_ROUNDING = 1e-13


def problem_identity(
    options: Options, packing: Packing, coordinates: Coordinates, data: Data | None
) -> Identity:
    """Φ and the method: all that a method's state depends on, apart from the model."""
    prior, box, logarithms = (
        coordinates.prior,
        coordinates.natural_bounds,
        coordinates.logarithms,
    )
    noise_std = options.closure_noise.std if data is None else data.noise.std
    groups = None
    if isinstance(data, EstimatedNoiseData):
        # Its deviations are computed, and would round differently on another machine.
        noise_std, groups = data.stated, data.term.groups
    noise_cov = options.noise_cov
    if data is not None and noise_cov is not None:
        noise_cov = read_covariance(noise_cov, data.reader)
    return {
        "number of parameters": sum(packing.sizes),
        "method": options.method,
        "regularization": options.settings.regularization,
        "theta_max": options.settings.theta_max,
        "inflation": options.settings.inflation,
        "prior_weight": options.prior_weight,
        "prior" + _DIGEST: None if prior is None else _probe(prior),
        "likelihood": _likelihood_name(options.likelihood),
        "maximize": options.maximize,
        "names": [str(name) for name in options.form.names] if options.form.keyed else None,
        **digests(
            noise_levels=groups,
            log_scale=None if logarithms is None else logarithms.signs,
            observations=None if data is None else [data.values, data.present],
            noise=[noise_std, noise_cov],
            bounds=None if box is None else [box.low, box.high],
        ),
    }


def start_identity(
    options: Options, packing: Packing, x0: Tensor | None, ensemble: Tensor | None, spread: Any
) -> Identity:
    """Where ``solve`` began, which a checkpoint must share as well."""
    if options.form.by_name(spread, "spread") is not None:
        spread = options.form.per_entry(spread, sum(packing.sizes), "spread", math.nan)
    return {
        **digests(x0=x0, ensemble=ensemble, spread=plain_spread(spread)),
        "dtype": str(packing.common),
        "ensemble_size": options.ensemble_size,
        "seed": options.seed,
    }


def digests(**values: Any) -> Identity:
    """Checksums and sums of the user's numbers. A value is an array, None or a list of such.

    The sums serve where a checksum differs: data that a script computes, with ``np.log`` say,
    round differently on another processor.
    """
    identity: Identity = {}
    for name, value in values.items():
        items = value if isinstance(value, list) else [value]
        arrays = [None if item is None else as_tensor(item, name).double() for item in items]
        identity[name + _DIGEST] = [None if a is None else checksum(a) for a in arrays]
        identity[name + _SUMS] = [None if a is None else _outline(a) for a in arrays]
    return identity


def difference(saved: Identity, own: Identity) -> str | None:
    """The first thing that differs, in words.

    An entry that a release adds is None, false or a list of None unless its feature is
    used. Files from before it then still open, but not under that feature.
    """
    for key, value in own.items():
        if key not in saved and not any(value if isinstance(value, list) else [value]):
            continue
        if key.endswith(_SUMS) or _same(saved.get(key), value):
            continue
        if not key.endswith(_DIGEST):
            return f"{key} ({saved.get(key)}, not {value})"
        name = key.removesuffix(_DIGEST)
        sums = name + _SUMS
        if sums not in saved or not _same(saved[sums], own[sums], _ROUNDING):
            return name
    return None


def _likelihood_name(likelihood: Any) -> str | None:
    """A function can no more be compared than the model can, but a class has a name."""
    if likelihood is None:
        return None
    return likelihood.__name__ if isinstance(likelihood, type) else "a function"


def _same(saved: Any, own: Any, tolerance: float = 1e-6) -> bool:
    if isinstance(saved, list | tuple) and isinstance(own, list | tuple):
        return len(saved) == len(own) and all(
            _same(a, b, tolerance) for a, b in zip(saved, own, strict=True)
        )
    if isinstance(saved, float) and isinstance(own, float):
        return math.isclose(saved, own, rel_tol=tolerance)
    return bool(saved == own)


def _probe(prior: Prior) -> list[float]:
    """Sums that depend on all of the prior.

    No checksum, because a factorisation rounds differently on another machine.
    """
    mean, std = prior.gaussian.mean, prior.scales()
    wave = torch.arange(1, len(mean) + 1).to(mean).sin()
    natural = [prior.to_natural(mean + shift * std) for shift in (-0.7, 0.3, 1.1)]
    views: list[Tensor] = [std, prior.gaussian.whiten((std * wave)[None])[0], *natural]
    return [total for view in views for total in _sums(view)]


def _outline(array: Tensor) -> list[float]:
    """A checksum of the gaps and infinities, and sums of the finite numbers."""
    finite = array.isfinite()
    return [checksum(array.where(~finite, 0)), *_sums(array.where(finite, 0))]


def _sums(array: Tensor) -> list[float]:
    """A few sums that depend on the size, sign and place of every entry."""
    sums, start = [], 1
    for part in array.detach().reshape(-1).chunk(_BINS):
        places = torch.arange(start, start + len(part), device=part.device).to(part)
        # Roots, so that small entries count beside large ones; doubled, so that signs do.
        roots = part.abs().pow(0.125) * (3 + part.sign())
        sums.append(float((roots * (2 + places.sin())).sum()))
        start += len(part)
    return sums
