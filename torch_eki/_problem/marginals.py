"""Any continuous distribution as a function of a standard normal: u = F⁻¹(Φ(z)).

torch has no F⁻¹ for Gamma, Beta or StudentT, and where it has one, Φ(z) rounds to 1 from
z = 8 on. So F is found by integrating the density, from both ends.
"""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, distributions
from torch.special import ndtr, ndtri

from torch_eki._problem.devices import moved

LogDensity = Callable[[Tensor], Tensor]

# Cells on each side of the mode. With these, quantiles agree with SciPy's to about 1e-6.
_CELLS = 1024
# The table ends where the log-density has fallen by this much, which is near z = 13.
_DEPTH = 90.0
# Each takes 50 kB in the table, and several times as much while that is built.
_MOST_DISTRIBUTIONS = 2000


class UniformQuantiles(distributions.Transform):
    """u = low + (high − low) Φ(z)."""

    bijective = True

    def __init__(self, low: Tensor, high: Tensor) -> None:
        super().__init__()
        self.low, self.high = low, high

    def _call(self, x: Tensor) -> Tensor:
        return self.low + (self.high - self.low) * ndtr(x.double())

    def _inverse(self, y: Tensor) -> Tensor:
        return ndtri((y - self.low) / (self.high - self.low))


class TabulatedQuantiles(distributions.Transform):
    """u = T(mode + scale · sinh t(z)), where T maps the real line onto the support.

    t(z) is interpolated between nodes, of which there is a row for each distribution.
    """

    bijective = True

    def __init__(self, distribution: distributions.Distribution) -> None:
        super().__init__()
        distribution = moved(distribution, "cpu", torch.float64)
        self.onto_support = distributions.biject_to(distribution.support)

        def log_density(s: Tensor) -> Tensor:
            line = s.T.reshape(-1, *distribution.batch_shape)
            u = self.onto_support(line)
            values = distribution.log_prob(u) + self.onto_support.log_abs_det_jacobian(line, u)
            return values.nan_to_num(-math.inf, -math.inf, -math.inf).reshape(s.T.shape).T

        self.mode = _mode(log_density, math.prod(distribution.batch_shape))
        self.scale = _scale(log_density, self.mode)
        self.t, self.z, self.slope = _table(
            lambda t: log_density(self.mode + self.scale * t.sinh()) + t.cosh().log()
        )

    def _call(self, x: Tensor) -> Tensor:
        t = _interpolate(self._rows(x), self.z, self.t, 1 / self.slope)
        return self.onto_support((self.mode + self.scale * t.sinh()).T.reshape(x.shape))

    def _inverse(self, y: Tensor) -> Tensor:
        t = ((self._rows(self.onto_support.inv(y.double())) - self.mode) / self.scale).asinh()
        return _interpolate(t, self.t, self.z, self.slope).T.reshape(y.shape)

    def _rows(self, values: Tensor) -> Tensor:
        return values.double().reshape(-1, len(self.mode)).T.contiguous()


def quantiles(distribution: Any, name: str) -> distributions.Transform:
    """The map from standard normals, for continuous distributions of single numbers."""
    if isinstance(distribution, distributions.Uniform):
        return UniformQuantiles(distribution.low.double(), distribution.high.double())
    kind = type(distribution).__name__
    if math.prod(distribution.batch_shape) > _MOST_DISTRIBUTIONS:
        raise ValueError(
            f"A {kind} prior may hold up to {_MOST_DISTRIBUTIONS} distributions, got shape "
            f"{tuple(distribution.batch_shape)}. One with scalar arguments is repeated for all."
        )
    try:
        if not distribution.event_shape and not distribution.support.is_discrete:
            table = TabulatedQuantiles(distribution)
            if table.z.isfinite().all() and (table.z.diff() > 0).all():
                return table
    except NotImplementedError:  # It has no density, or no map onto its support.
        pass
    raise TypeError(
        f"{name} must be Gaussian, or a continuous distribution of single numbers with one "
        f"peak, such as Uniform, Gamma or Beta; got {kind}."
    )


def _ladder() -> Tensor:
    return torch.logspace(-300, 300, 601, base=2, dtype=torch.float64)


def _mode(log_density: LogDensity, count: int) -> Tensor:
    """``(count, 1)``: the best of all powers of two, and then of ever finer grids."""
    grid = torch.cat([-_ladder().flip(0), _ladder()]).expand(count, -1)
    fractions = torch.linspace(0, 1, 65, dtype=torch.float64)
    for _ in range(10):
        best = log_density(grid).argmax(1, keepdim=True).clamp(1, grid.shape[1] - 2)
        grid = grid.gather(1, best - 1).lerp(grid.gather(1, best + 1), fractions)
    return grid[:, 32:33]


def _scale(log_density: LogDensity, mode: Tensor) -> Tensor:
    """``(count, 1)``: about the distance at which the density has fallen to 1/e."""
    either = torch.minimum(log_density(mode - _ladder()), log_density(mode + _ladder()))
    return (_ladder() * (either > log_density(mode) - 1)).amax(1, keepdim=True)


def _table(log_density: LogDensity) -> tuple[Tensor, Tensor, Tensor]:
    """Nodes t, the z of equal probability, and dz/dt, for a density whose peak is at 0."""
    # Closer near the peak, where the probability is.
    fractions = torch.linspace(0, 1, _CELLS + 1, dtype=torch.float64)[None]
    fractions = fractions * (1 + 3 * fractions) / 4
    peak = log_density(fractions[:, :1])
    sides = []
    for reach in (-200.0, 200.0):  # sinh(200) is about the ladder's last rung.
        t = reach * fractions
        inside = log_density(t) > peak - _DEPTH
        sides.append((t.abs() * inside).amax(1, keepdim=True) * math.copysign(1, reach))
    t = torch.cat([sides[0] * fractions.flip(1), sides[1] * fractions[:, 1:]], 1)
    density = (log_density(t) - peak).exp()
    middle = (log_density((t[:, 1:] + t[:, :-1]) / 2) - peak).exp()
    masses = t.diff() * (density[:, :-1] + 4 * middle + density[:, 1:]) / 6  # Simpson's rule.
    below, above = _cumulative(masses), _cumulative(masses.flip(1)).flip(1)
    total = below + above
    z = torch.where(below < above, ndtri(below / total), -ndtri(above / total))
    return t, z, density / total * math.sqrt(2 * math.pi) * (z.square() / 2).exp()


def _cumulative(masses: Tensor) -> Tensor:
    """The mass up to each node, with a geometric series for that before the first."""
    ratio = (masses[:, :1] / masses[:, 1:2]).clamp(max=0.99)
    return torch.cat([masses[:, :1] * ratio / (1 - ratio), masses], 1).cumsum(1)


def _interpolate(points: Tensor, x: Tensor, y: Tensor, slope: Tensor) -> Tensor:
    """Cubic Hermite interpolation along each row, and straight lines beyond its ends."""
    inside = points.clamp(x[:, :1], x[:, -1:])
    right = torch.searchsorted(x, inside).clamp_(1, x.shape[1] - 1)
    x0, y0, d0, x1, y1, d1 = (v.gather(1, i) for i in (right - 1, right) for v in (x, y, slope))
    width, rise = x1 - x0, y1 - y0
    s = (inside - x0) / width
    bend = (1 - s) * (width * d0 - rise) + s * (rise - width * d1)
    return y0 + s * rise + s * (1 - s) * bend + (points - inside) * rise / width
