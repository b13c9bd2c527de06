"""Reference problems with published answers, for benchmarks and tests.

The data are not part of the repository. They are read from ``$TORCH_EKI_DATA``, or else
from ``../shared/data`` beside it.
"""

import math
import os
import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import ClassVar

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray
from scipy.special import exp1

Array = NDArray[np.float64]

NO_DATA = "The reference data were not found. Set TORCH_EKI_DATA to their folder."


def data_folder() -> Path | None:
    """The folder of the reference data, or None if there is none."""
    beside = Path(__file__).resolve().parents[2] / "shared" / "data"
    folder = Path(os.environ.get("TORCH_EKI_DATA") or beside)
    return folder if folder.is_dir() else None


def _data_file(name: str) -> Path:
    folder = data_folder()
    if folder is None:
        raise FileNotFoundError(NO_DATA)
    return folder / name


def _saturation(b: Array, x: Array) -> Array:
    return -b[0] * np.expm1(-b[1] * x)


def _chwirut(b: Array, x: Array) -> Array:
    return np.exp(-b[0] * x) / (b[1] + b[2] * x)


def _enso(b: Array, x: Array) -> Array:
    phase = 2 * np.pi * x[:, None] / np.array([12.0, b[3], b[6]])
    return b[0] + np.cos(phase) @ b[1::3] + np.sin(phase) @ b[2::3]


def _gauss(b: Array, x: Array) -> Array:
    peaks = np.exp(-(((x[:, None] - b[3::3]) / b[4::3]) ** 2))
    return b[0] * np.exp(-b[1] * x) + peaks @ b[2::3]


def _lanczos(b: Array, x: Array) -> Array:
    return np.exp(-np.outer(x, b[1::2])) @ b[::2]


def _rational(b: Array, x: Array) -> Array:
    """Ratio of two polynomials of one degree; the denominator's constant is 1."""
    terms = (b.size + 1) // 2
    powers = np.vander(x, terms, increasing=True)
    return (powers @ b[:terms]) / (1 + powers[:, 1:] @ b[terms:])


_MODELS: dict[str, Callable[[Array, Array], Array]] = {
    "Bennett5": lambda b, x: b[0] * (b[1] + x) ** (-1 / b[2]),
    "BoxBOD": _saturation,
    "Chwirut1": _chwirut,
    "Chwirut2": _chwirut,
    "DanWood": lambda b, x: b[0] * x ** b[1],
    "ENSO": _enso,
    "Eckerle4": lambda b, x: b[0] / b[1] * np.exp(-0.5 * ((x - b[2]) / b[1]) ** 2),
    "Gauss1": _gauss,
    "Gauss2": _gauss,
    "Gauss3": _gauss,
    "Hahn1": _rational,
    "Kirby2": _rational,
    "Lanczos1": _lanczos,
    "Lanczos2": _lanczos,
    "Lanczos3": _lanczos,
    "MGH09": lambda b, x: b[0] * x * (x + b[1]) / (x * (x + b[2]) + b[3]),
    "MGH10": lambda b, x: b[0] * np.exp(b[1] / (x + b[2])),
    "MGH17": lambda b, x: b[0] + b[1] * np.exp(-b[3] * x) + b[2] * np.exp(-b[4] * x),
    "Misra1a": _saturation,
    "Misra1b": lambda b, x: b[0] * (1 - (1 + b[1] * x / 2) ** -2),
    "Misra1c": lambda b, x: b[0] * (1 - (1 + 2 * b[1] * x) ** -0.5),
    "Misra1d": lambda b, x: b[0] * b[1] * x / (1 + b[1] * x),
    "Nelson": lambda b, x: b[0] - b[1] * x[:, 0] * np.exp(-b[2] * x[:, 1]),
    "Rat42": lambda b, x: b[0] / (1 + np.exp(b[1] - b[2] * x)),
    "Rat43": lambda b, x: b[0] / (1 + np.exp(b[1] - b[2] * x)) ** (1 / b[3]),
    "Roszman1": lambda b, x: b[0] - b[1] * x - np.arctan(b[2] / (x - b[3])) / np.pi,
    "Thurber": _rational,
}
NIST_NAMES = tuple(_MODELS)


@dataclass(frozen=True, eq=False)
class NistProblem:
    """One of NIST's 27 nonlinear regressions, with its two starts and certified answer.

    ``y`` is the quantity that is fitted: for Nelson, the logarithm of the response.
    """

    name: str
    x: Array
    y: Array
    starts: tuple[Array, Array]
    certified: Array
    certified_std: Array
    least_squares: float
    residual_std: float

    def predict(self, b: ArrayLike) -> Array:
        """The model. Outside its domain it gives inf or NaN, without a warning."""
        with np.errstate(all="ignore"):
            return _MODELS[self.name](np.asarray(b, dtype=float), self.x)

    def solved(self, b: ArrayLike) -> bool:
        """Whether every parameter has 4 correct digits."""
        return bool(np.all(np.abs(np.asarray(b) / self.certified - 1) <= 1e-4))


def nist_problem(name: str) -> NistProblem:
    """Read one of ``NIST_NAMES``."""
    text = _data_file(f"nist/{name}.dat").read_text(encoding="ascii")

    def field(pattern: str) -> str:
        return re.findall(pattern, text)[0]

    table = np.loadtxt(re.findall(r"(?m)^ *b\d+ *=(.+)$", text))
    data = np.loadtxt(field(r"(?s)\nData: +y +x[^\n]*\n(.*)").splitlines())
    return NistProblem(
        name=name,
        x=data[:, 1] if data.shape[1] == 2 else data[:, 1:],
        y=np.log(data[:, 0]) if name == "Nelson" else data[:, 0],
        starts=(table[:, 0], table[:, 1]),
        certified=table[:, 2],
        certified_std=table[:, 3],
        least_squares=float(field(r"Residual Sum of Squares: +(\S+)")),
        residual_std=float(field(r"Residual Standard Deviation: +(\S+)")),
    )


@dataclass(frozen=True, eq=False)
class PumpingTest:
    """Theis's drawdown at Oude Korendijk, for the logarithms of k and Ss."""

    distance: Array
    days: Array
    y: Array

    rate: ClassVar[float] = 788.0  # m³/day
    thickness: ClassVar[float] = 7.0  # m
    start: ClassVar[Array] = np.log([30.0, 1e-4])
    published: ClassVar[Array] = np.array([66.086, 2.541e-5])  # AQTESOLV's k and Ss

    def predict(self, logs: ArrayLike) -> Array:
        """The drawdown in metres."""
        with np.errstate(all="ignore"):
            k, storage = np.exp(np.asarray(logs, dtype=float))
            argument = self.distance**2 * storage / (4 * k * self.days)
            return self.rate / (4 * np.pi * k * self.thickness) * exp1(argument)


def pumping_test() -> PumpingTest:
    """Read the pumping test."""
    path = _data_file("oude_korendijk.csv")
    distance, minutes, drawdown = np.loadtxt(path, delimiter=",", skiprows=1).T
    return PumpingTest(distance, minutes / (24 * 60), drawdown)


@dataclass(frozen=True, eq=False)
class LynxHare:
    """Lotka and Volterra's model of the Hudson's Bay pelts, for (α, β, γ, δ, u₀, v₀).

    ``y`` holds the log counts: hares, then lynxes, for each year in turn.
    """

    y: Array

    noise_std: ClassVar[float] = 0.25
    least_loss: ClassVar[float] = 18.359
    # posteriordb's reference posterior.
    mean: ClassVar[Array] = np.array([0.5469, 0.02775, 0.8001, 0.02409, 34.04, 5.936])
    std: ClassVar[Array] = np.array([0.0631, 0.00416, 0.0894, 0.00353, 2.92, 0.531])

    def prior(self, dtype: torch.dtype = torch.float64) -> torch.distributions.LogNormal:
        """Independent log-normal distributions."""
        median = torch.tensor([1, 0.05, 1, 0.05, 10, 10], dtype=dtype)
        deviation = torch.tensor([0.5, 1, 0.5, 1, 1, 1], dtype=dtype)
        return torch.distributions.LogNormal(median.log(), deviation)

    def predict(self, parameters: Array | torch.Tensor) -> Array:
        """Log counts for one parameter vector, or NaN where they overflow."""
        try:
            return np.array(_log_counts(parameters.tolist(), len(self.y) // 2))
        except (OverflowError, ValueError):
            return np.full(len(self.y), np.nan)


def _log_counts(parameters: list[float], years: int, steps: int = 10) -> list[float]:
    """Classical Runge-Kutta on plain floats, far quicker than on arrays of two."""
    alpha, beta, gamma, delta, hares, lynxes = parameters
    u, v, h = math.log(hares), math.log(lynxes), 1 / steps

    def slope(u: float, v: float) -> tuple[float, float]:
        return alpha - beta * math.exp(v), delta * math.exp(u) - gamma

    counts = [u, v]
    for _ in range(years - 1):
        for _ in range(steps):
            u1, v1 = slope(u, v)
            u2, v2 = slope(u + h / 2 * u1, v + h / 2 * v1)
            u3, v3 = slope(u + h / 2 * u2, v + h / 2 * v2)
            u4, v4 = slope(u + h * u3, v + h * v3)
            u += h / 6 * (u1 + 2 * u2 + 2 * u3 + u4)
            v += h / 6 * (v1 + 2 * v2 + 2 * v3 + v4)
        counts += (u, v)
    return counts


def lynx_hare() -> LynxHare:
    """Read the pelt counts."""
    table = np.loadtxt(_data_file("lynx_hare.csv"), delimiter=",", skiprows=1)
    return LynxHare(np.log(table[:, 1:]).ravel())
