"""Plots of a result. Each draws on ``ax``, or on new axes, and returns the axes.

Further keywords, such as ``label`` and ``color``, go to matplotlib for the main line.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from torch_eki._problem.arrays import as_tensor
from torch_eki._results.entries import flat
from torch_eki._results.intervals import Profiles
from torch_eki._results.result import Result

try:
    from matplotlib.axes import Axes
except ImportError as error:
    raise ImportError(
        "torch_eki.plots needs matplotlib: pip install 'torch-eki[plots]'."
    ) from error

__all__ = ["plot_convergence", "plot_field", "plot_fit", "plot_parameters", "plot_profiles"]

# Up to this many values are drawn as separate points, and more as a curve.
_MOST_POINTS = 20
# Bars and bands reach this many deviations to each side: 95% of a Gaussian.
_DEVIATIONS = 2
_BAND = (0.025, 0.975)
_COLUMNS = 3


def plot_convergence(
    result: Result | Sequence[Mapping[str, Any]],
    quantity: Literal["loss", "spread"] = "loss",
    *,
    against: Literal["evaluations", "rounds", "step", "time"] = "evaluations",
    minimum: float = 0.0,
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """The loss or the spread from a result's history, less ``minimum``, on a log scale.

    Flow time is on a log scale too, so that a power of t is a straight line. Rows that
    a log scale cannot show are left out. But without ``minimum``, a loss that goes below
    zero, as a log-likelihood may, is on a linear scale.
    """
    _require_choice("quantity", quantity, ("loss", "spread"))
    _require_choice("against", against, ("evaluations", "rounds", "step", "time"))
    history = result.history if isinstance(result, Result) else result
    x, y = (np.array([row[key] for row in history], float) for key in (against, quantity))
    y -= minimum
    if against == "time" and not (x > 0).any():
        raise ValueError(
            "against='time' needs a run of a flow, but this history has no time above 0. "
            "Use against='evaluations'."
        )
    signed = not minimum and bool((y < 0).any())
    shown = ((y > 0) | signed) & ((x > 0) | (against != "time"))
    ax = _axes(ax)
    ax.plot(x[shown], y[shown], **style)
    ax.set(xlabel=against, ylabel=quantity + (" above the minimum" if minimum else ""))
    ax.set(xscale="log" if against == "time" else "linear")
    ax.set(yscale="linear" if signed else "log")
    return ax


def plot_fit(
    observations: Any,
    outputs: Any,
    *,
    noise_std: Any = None,
    locations: Any = None,
    draws: Any = None,
    model: Callable[[Any], Any] | None = None,
    series: Any = None,
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """The data as points, with bars of two ``noise_std``, and a model's ``outputs``.

    Args:
        observations: the data.
        outputs: the model's, at the estimate.
        noise_std: one number, or one for each datum.
        locations: the data's places on the horizontal axis, by default 0, 1, ….
        draws: parameters from ``result.sample``. A band then holds the middle 95% of the
            outputs of ``model`` at them. Without ``model``, these outputs themselves.
        model: is run once for each of ``draws``. Runs that give NaN are left out.
        series: the key of the one to draw, if the data are a dict or a list of series.
        ax: the axes to draw on.
        **style: for the model's line.
    """
    data = _values(_series(observations, series, "observations"), "observations")
    fitted = _values(_series(outputs, series, "outputs"), "outputs", len(data))
    x = _locations(locations, len(data))
    bars = None
    if noise_std is not None:
        single = isinstance(noise_std, float | int) or getattr(noise_std, "ndim", 1) == 0
        std = _values(
            noise_std if single else _series(noise_std, series, "noise_std"), "noise_std"
        )
        bars = _DEVIATIONS * (std if len(std) == 1 else _values(std, "noise_std", len(x)))
    band = _band(draws, model, series, len(data))
    ax = _axes(ax)
    ax.errorbar(x, data, bars, fmt=".", color="0.2", ecolor="0.8", label="data")
    order = np.argsort(x, kind="stable")
    (line,) = ax.plot(x[order], fitted[order], **{"label": "model", "zorder": 3, **style})
    if band is not None:
        low, high = band[:, order]
        color = line.get_color()
        ax.fill_between(x[order], low, high, color=color, alpha=0.3, lw=0, label="95% band")
    ax.set(
        xlabel="index" if locations is None else "location",
        ylabel=series if isinstance(series, str) else "output",
    )
    ax.legend()
    return ax


def _series(value: Any, key: Any, name: str) -> Any:
    if isinstance(value, Mapping) and key not in value:
        raise ValueError(
            f"{name} holds the series {', '.join(map(repr, value))}. Choose one of them with "
            f"series=; got {key!r}."
        )
    return value if key is None else value[key]


def _band(draws: Any, model: Any, series: Any, size: int) -> NDArray[np.float64] | None:
    """``(2, K)``: the lower and upper edges."""
    if draws is None:
        if model is not None:
            raise ValueError("model is run at draws. Pass draws=result.sample(200) as well.")
        return None
    if isinstance(draws, Mapping):
        draws = [
            dict(zip(draws, row, strict=True)) for row in zip(*draws.values(), strict=True)
        ]
    name = "model's output" if model else "without model, each of draws"
    runs = (_series(model(draw) if model else draw, series, name) for draw in draws)
    rows = [row for run in runs if np.isfinite(row := _values(run, name, size)).any()]
    if len(rows) < 2:
        raise ValueError(f"A band needs at least 2 draws with finite outputs, got {len(rows)}.")
    table = np.array(rows)
    known = np.isfinite(table).any(0)
    band = np.full((2, size), np.nan)
    band[:, known] = np.nanquantile(table[:, known], _BAND, axis=0)
    return band


def plot_parameters(
    result: Result,
    *,
    truth: Any = None,
    names: Sequence[str] | None = None,
    locations: Any = None,
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """The estimate, with two ``result.std`` to each side where the method gives it.

    A few parameters, or ones with ``names``, are points with bars. Many, or ones with
    ``locations``, are a curve with a band. An infinite deviation fills the height.
    """
    estimate = flat(result.x).numpy()
    n = len(estimate)
    x = _locations(locations, n)
    true = None if truth is None else _values(_in_order(truth, result.x), "truth", n)
    named = isinstance(result.x, Mapping) or result._labels is not None
    if names is None and named and locations is None and n <= _MOST_POINTS:
        names = result._names()
    if names is not None and len(names) != n:
        raise ValueError(f"names must have {n} entries, got {len(names)}.")
    points = names is not None or (locations is None and n <= _MOST_POINTS)
    ax = _axes(ax)
    (line,) = ax.plot(x, estimate, **{"label": "estimate", **style})
    if points:
        line.set(linestyle="none", marker=style.get("marker", "o"))
    if result.std is not None:
        reach = _DEVIATIONS * flat(result.std).numpy()
        _draw_uncertainty(ax, x, estimate, reach, points, line.get_color())
    if true is not None:
        ax.plot(x, true, "kx" if points else "k--", linewidth=1, label="truth")
    if points:
        ax.set_xticks(x, None if names is None else list(names))
    ax.set(xlabel="parameter" if locations is None else "location", ylabel="value")
    ax.legend()
    return ax


def _in_order(truth: Any, x: Any) -> Any:
    if not isinstance(truth, Mapping):
        return truth
    if not isinstance(x, Mapping) or set(truth) != set(x):
        known = list(x) if isinstance(x, Mapping) else "none"
        raise ValueError(f"truth must have the result's names, {known}; got {list(truth)}.")
    return flat({name: truth[name] for name in x}, "truth")


def plot_profiles(
    profiles: Profiles, *, axes: Sequence[Axes] | None = None, **style: Any
) -> list[Axes]:
    """The result of ``profile``: the rise of Φ against each parameter, on axes of its own.

    The interval is shaded, and ends where the curve meets the dashed line. Dots are fits.
    Pass ``axes``, one for each parameter, to draw on your own. Returns the list of axes.
    """
    if not isinstance(profiles, Profiles):
        raise TypeError(
            f"plot_profiles draws what profile returns, got {type(profiles).__name__}."
        )
    count = len(profiles.curves)
    panels = _grid(count) if axes is None else list(np.ravel(np.array(axes, dtype=object)))
    if len(panels) != count:
        raise ValueError(f"axes must have {count} entries, got {len(panels)}.")
    for ax, name in zip(panels, profiles.curves, strict=True):
        _draw_profile(ax, profiles, name, style)
    return panels


def _draw_profile(ax: Axes, profiles: Profiles, name: str, style: dict[str, Any]) -> None:
    values, rises = profiles.curves[name]
    place = profiles._places[name]
    best, low, high = (float(flat(a)[place]) for a in (profiles.x, profiles.low, profiles.high))
    logs = bool(len(values)) and 0 < 30 * values[0] < values[-1]
    if len(values):
        # The signed root of the rise is nearly linear, so that is what is interpolated.
        places = np.log(values) if logs else values
        fine = np.union1d(np.linspace(places[0], places[-1], 200), places)
        curve = np.interp(fine, places, np.sign(values - best) * rises**0.5) ** 2
        (line,) = ax.plot(np.exp(fine) if logs else fine, curve, **style)
        ax.plot(values, rises, ".", color=line.get_color())
        ends = max(low, values[0]), min(high, values[-1])
        ax.axvspan(*ends, color=line.get_color(), alpha=0.12, lw=0)
    ax.axhline(profiles.threshold, color="0.4", linestyle="--", linewidth=1)
    ax.set(xlabel=name, ylabel="rise of the loss", xscale="log" if logs else "linear")
    ax.set_ylim(-0.05 * profiles.threshold, 1.5 * profiles.threshold)
    if not logs:
        ax.locator_params(axis="x", nbins=4)


def _grid(count: int) -> list[Axes]:
    from matplotlib import pyplot

    columns = 2 if count == 4 else min(count, _COLUMNS)
    rows = -(-count // columns)
    figure = pyplot.figure(figsize=(3.2 * columns, 2.6 * rows), layout="constrained")
    return [figure.add_subplot(rows, columns, i + 1) for i in range(count)]


def plot_field(
    values: Any, shape: Sequence[int] | None = None, *, ax: Axes | None = None, **style: Any
) -> Axes:
    """A field on the unit square as a map, with a colour bar. The first row is the lowest.

    ``values`` are one for each cell, such as ``result.x`` or ``result.std``, or a result,
    whose ``x`` is shown. ``shape`` is ``(rows, columns)``, and may be left out if they have
    that shape already, or if the grid is square. Keywords, such as ``cmap``, ``vmin`` and
    ``vmax``, go to ``imshow``, but ``label`` names the colour bar.
    """
    field = as_tensor(values.x if isinstance(values, Result) else values, "values")
    if shape is None:
        shape = (round(len(field) ** 0.5),) * 2 if field.ndim == 1 else field.shape
        if field.ndim == 1 and shape[0] ** 2 != len(field):
            raise ValueError(
                f"{len(field)} values do not fill a square grid. Pass shape=(rows, columns)."
            )
    fits = field.ndim == 1 or tuple(field.shape) == tuple(shape)
    if len(shape) != 2 or not fits or field.numel() != shape[0] * shape[1]:
        raise ValueError(
            f"values of shape {tuple(field.shape)} do not fill a two-dimensional grid of "
            f"{tuple(shape)}. Pass shape=(rows, columns), and one slice of a 3-D field."
        )
    ax, label = _axes(ax), style.pop("label", "")
    cells = _values(field, "values").reshape(tuple(shape))
    image = ax.imshow(cells, **{"origin": "lower", "extent": (0, 1, 0, 1), **style})
    ax.figure.colorbar(image, cax=ax.inset_axes((1.04, 0, 0.05, 1)), label=label)
    return ax


def _draw_uncertainty(
    ax: Axes,
    x: NDArray[Any],
    centre: NDArray[Any],
    reach: NDArray[Any],
    points: bool,
    color: Any,
) -> None:
    endless = np.isinf(reach)
    reach = np.where(endless, np.nan, reach)
    if points:
        ax.vlines(x, centre - reach, centre + reach, color=color)
    else:
        ax.fill_between(x, centre - reach, centre + reach, color=color, alpha=0.2, lw=0)
    for place in x[endless]:
        ax.axvline(place, color=color, linestyle=":")


def _axes(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    # pyplot picks a backend when it is imported, which a user's own axes do not need.
    from matplotlib import pyplot

    return pyplot.subplots(layout="constrained")[1]


def _values(value: Any, name: str, size: int | None = None) -> NDArray[np.float64]:
    values = as_tensor(value, name).cpu().double().flatten().numpy()
    if size is not None and len(values) != size:
        raise ValueError(f"{name} must have {size} entries, got {len(values)}.")
    return values


def _locations(locations: Any, size: int) -> NDArray[Any]:
    return np.arange(size) if locations is None else _values(locations, "locations", size)


def _require_choice(name: str, value: str, choices: tuple[str, ...]) -> None:
    if value not in choices:
        raise ValueError(f"{name} must be one of {choices}, got {value!r}.")
