"""Four calibration problems on real data, with published answers.

The equations and their sources are in the README of the data's ``calibration`` folder.
Every model takes a flat vector of parameters in natural units.
"""

import csv
import math
import warnings
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike
from scipy.integrate import ODEintWarning, odeint
from scipy.signal import lfilter
from scipy.special import exprel

from benchmarks.problems import NO_DATA, Array, data_folder


def _rows(name: str) -> list[dict[str, str]]:
    folder = data_folder()
    if folder is None:
        raise FileNotFoundError(NO_DATA)
    with (folder / "calibration" / f"{name}.csv").open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


def _column(rows: list[dict[str, str]], name: str) -> Array:
    return np.array([float(row[name]) for row in rows])


@dataclass(frozen=True, eq=False)
class Calibration:
    """Named parameters, their bounds, the best known fit, and the data."""

    names: tuple[str, ...]
    low: Array
    high: Array
    best: Array
    y: Array


def _parameters(rows: list[dict[str, str]]) -> tuple[tuple[str, ...], Array, Array, Array]:
    low, high, best = (_column(rows, name) for name in ("lower", "upper", "published"))
    return tuple(row["name"] for row in rows), low, high, best


def normal_constant(noise_std: Array) -> float:
    """What the negative log-likelihood of normal errors adds to Φ."""
    return 0.5 * float(np.log(2 * np.pi * noise_std**2).sum())


@dataclass(frozen=True, eq=False)
class Boehm(Calibration):
    """STAT5 dimerisation: six rates of a stiff ODE (Boehm et al. 2014).

    ``y`` and ``noise_std`` are ``(3, 16)``, a row for each of ``series``. The noise levels
    are the published ones.
    """

    noise_std: Array
    times: Array

    series: ClassVar[tuple[str, ...]] = ("pSTAT5A_rel", "pSTAT5B_rel", "rSTAT5A_rel")
    least_nll: ClassVar[float] = 138.2220
    # 95% profiles with the noise levels free. Two of them end at a bound.
    intervals: ClassVar[Array] = np.array(
        [
            [0.0187, 0.0396],
            [1e-5, 9.06e-4],
            [0.00296, 0.0119],
            [0.0125, 0.0215],
            [1.45, 1e5],
            [12950, 19470],
        ]
    )

    @property
    def least_loss(self) -> float:
        """Φ at the published fit."""
        return self.least_nll - normal_constant(self.noise_std)

    def predict(self, rates: ArrayLike, tolerance: float = 1e-8) -> Array:
        """The three series by LSODA at this tolerance, or NaN where it gives up."""
        start = [207.6 * 0.693, 207.6 * 0.307, 0, 0, 0, 0, 0, 0]
        with warnings.catch_warnings():
            warnings.simplefilter("error", ODEintWarning)
            try:
                states = odeint(
                    _stat5_slope,
                    start,
                    self.times,
                    args=tuple(np.asarray(rates, dtype=float).tolist()),
                    rtol=tolerance,
                    atol=tolerance,
                    mxstep=2000,
                )
            except (ODEintWarning, OverflowError):
                return np.full(self.y.shape, np.nan)
        a, b, aa, ab, bb = states.T[:5]
        share = 0.107
        active_a, active_b = ab + 2 * share * aa, ab + 2 * (1 - share) * bb
        all_a, all_b = active_a + share * a, active_b + (1 - share) * b
        with np.errstate(all="ignore"):
            return 100 * np.array([active_a / all_a, active_b / all_b, all_a / (all_a + all_b)])


def _stat5_slope(
    state: Array,
    t: float,
    decay: float,
    export_mixed: float,
    export_pure: float,
    import_mixed: float,
    import_pure: float,
    activation: float,
) -> tuple[float, ...]:
    a, b, aa, ab, bb, inner_aa, inner_ab, inner_bb = state.tolist()
    k = 1.25e-7 * activation * math.exp(-decay * t)
    made_aa, made_ab, made_bb = k * a * a, k * a * b, k * b * b
    in_aa, in_ab, in_bb = import_pure * aa, import_mixed * ab, import_pure * bb
    out_aa, out_bb = export_pure * inner_aa, export_pure * inner_bb
    out_ab = export_mixed * inner_ab
    return (
        2 * (out_aa - made_aa) + out_ab - made_ab,
        2 * (out_bb - made_bb) + out_ab - made_ab,
        made_aa - in_aa,
        made_ab - in_ab,
        made_bb - in_bb,
        in_aa - out_aa,
        in_ab - out_ab,
        in_bb - out_bb,
    )


def boehm() -> Boehm:
    """Read the STAT5 measurements."""
    parameters, rows = _rows("boehm_parameters"), _rows("boehm_measurements")
    y = _column(rows, "value").reshape(3, -1)
    levels = _column(parameters[6:], "published")[:, None] * np.ones_like(y)
    return Boehm(*_parameters(parameters[:6]), y, levels, _column(rows, "time")[: y.shape[1]])


_STATES = ("b10", "bcar", "bcry", "ohb10", "zea")
_RATES = ("k5", "kb1", "kb2", "kc1", "kc2", "kc4")


@dataclass(frozen=True, eq=False)
class Bruno(Calibration):
    """Carotenoid cleavage: 13 parameters of a linear ODE (Bruno et al. 2016).

    ``cells`` has a column for each datum: where its five initial amounts and six rate
    multipliers stand in the parameters followed by 0 and 1. ``observed`` indexes the states.
    """

    noise_std: Array
    times: Array
    cells: np.ndarray
    observed: np.ndarray

    least_nll: ClassVar[float] = -46.6882

    @property
    def least_loss(self) -> float:
        """Φ at the published fit."""
        return self.least_nll - normal_constant(self.noise_std)

    def predict(self, parameters: ArrayLike) -> Array:
        """The 77 measured amounts, in closed form."""
        p, t = np.asarray(parameters, dtype=float), self.times
        table = np.append(p, [0.0, 1.0])[self.cells]
        b10, bcar, bcry, ohb10, zea = table[:5]
        k5, kb1, kb2, kc1, kc2, kc4 = p[6:12, None] * table[5:]
        kc = kc1 + kc2

        def passed(source: Array, sink: Array) -> Array:
            """∫₀ᵗ exp(−source s − sink (t − s)) ds."""
            return t * np.exp(-np.minimum(source, sink) * t) * exprel(-abs(source - sink) * t)

        states = (
            b10 * np.exp(-kb2 * t)
            + kb1 * bcar * passed(kb1, kb2)
            + kc1 * bcry * passed(kc, kb2),
            bcar * np.exp(-kb1 * t),
            bcry * np.exp(-kc * t),
            ohb10 * np.exp(-kc4 * t)
            + kc2 * bcry * passed(kc, kc4)
            + k5 * zea * passed(k5, kc4),
            zea * np.exp(-k5 * t),
        )
        return np.choose(self.observed, states)


def bruno() -> Bruno:
    """Read the carotenoid measurements."""
    names, *box = _parameters(_rows("bruno_parameters"))
    rows = _rows("bruno_measurements")
    conditions = {row["condition"]: row for row in _rows("bruno_conditions")}
    columns = [f"init_{name}" for name in _STATES] + [f"{name}_multiplier" for name in _RATES]
    place = (*names, "0", "1").index
    cells = [[place(conditions[row["condition"]][name]) for row in rows] for name in columns]
    observed = [_STATES.index(row["observable"]) for row in rows]
    data = (_column(rows, name) for name in ("value", "sd", "time"))
    return Bruno(names, *box, *data, np.array(cells), np.array(observed))


@dataclass(frozen=True, eq=False)
class Influenza(Calibration):
    """An SIR model of 14 daily counts in a boarding school (BMJ 1978).

    The parameters are β, γ and the negative binomial's dispersion φ, and ``best`` is that
    likelihood's fit. The Poisson fit has the first two only. Intervals are 95% profiles.
    """

    least_nll: ClassVar[float] = 60.8350
    std: ClassVar[Array] = np.array([0.04165, 0.03728, 6.56])
    intervals: ClassVar[Array] = np.array([[1.6416, 1.8216], [0.4701, 0.6297], [4.031, 36.02]])
    poisson_best: ClassVar[Array] = np.array([1.68944, 0.47612])
    poisson_nll: ClassVar[float] = 76.2891
    poisson_std: ClassVar[Array] = np.array([0.01528, 0.01096])
    poisson_intervals: ClassVar[Array] = np.array([[1.6597, 1.7197], [0.4551, 0.4981]])

    def predict(self, parameters: ArrayLike, tolerance: float = 1e-10) -> Array:
        """The mean count on each day, from the first two parameters."""
        beta, gamma = np.asarray(parameters, dtype=float)[:2].tolist()

        def slope(logs: Array, _: float) -> tuple[float, float]:
            susceptible, infected = logs.tolist()
            return -beta * math.exp(infected) / 763, beta * math.exp(susceptible) / 763 - gamma

        days = np.arange(len(self.y) + 1.0)
        logs = odeint(slope, [math.log(762), 0], days, rtol=tolerance, atol=tolerance)
        return np.exp(logs[1:, 1])


def influenza() -> Influenza:
    """Read the counts of boys in bed."""
    low, high, best = np.array([[0.1, 0.05, 0.1], [10, 5, 1000], [1.72664, 0.54105, 11.974]])
    y = _column(_rows("influenza_1978"), "in_bed")
    return Influenza(("beta", "gamma", "phi"), low, high, best, y)


@dataclass(frozen=True, eq=False)
class Hymod(Calibration):
    """The HYMOD rainfall-runoff model on SPOTPY's record: 1,461 days of discharge in l/s.

    ``weather`` holds each day's rain and evaporation, from a year before the first datum.
    """

    weather: list[tuple[float, float]]

    least_rmse: ClassVar[float] = 7.50491

    def predict(self, parameters: ArrayLike) -> Array:
        """The discharge on the fitted days."""
        cmax, bexp, alpha, slow, quick = np.asarray(parameters, dtype=float).tolist()
        runoff = np.array(self._runoff(cmax, bexp + 1))
        fast = alpha * runoff
        for _ in range(3):
            fast = lfilter([quick], [1, quick - 1], fast)
        total = fast + lfilter([slow], [1, slow - 1], (1 - alpha) * runoff)
        return total[-len(self.y) :] * 1.783e6 / 86400

    def _runoff(self, cmax: float, power: float) -> list[float]:
        capacity, root, store, runoff = cmax / power, 1 / power, 0.0, []
        for rain, evaporation in self.weather:
            excess = 0.0
            if rain:
                room = (1 - store / capacity) ** root - rain / cmax
                wet = capacity * (1 - room**power) if room > 0 else capacity
                excess, store = rain - wet + store, wet
            runoff.append(excess if excess > 0 else 0.0)
            store = store * (1 - evaporation / capacity) if evaporation < capacity else 0.0
        return runoff


def hymod() -> Hymod:
    """Read the record of rain, evaporation and discharge."""
    names, low, high, _ = _parameters(_rows("hymod_parameters"))
    rows = _rows("hymod_record")
    weather = [(float(row["rain_mm"]), float(row["pet_mm"])) for row in rows]
    best = np.array([195.165, 0.1, 0.44519, 0.044431, 0.52513])
    return Hymod(names, low, high, best, _column(rows[366:], "discharge_l_s"), weather)
