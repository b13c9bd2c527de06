"""Plots of a result. Each draws on ``ax``, or on new axes, and returns the axes.

Further keywords, such as ``label`` and ``color``, go to matplotlib for the main line.
"""

from collections.abc import Mapping, Sequence
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from torch_eki._problem.arrays import as_tensor
from torch_eki._results.result import Result

try:
    from matplotlib.axes import Axes
except ImportError as error:
    raise ImportError(
        "torch_eki.plots needs matplotlib: pip install 'torch-eki[plots]'."
    ) from error

__all__ = ["plot_convergence", "plot_field", "plot_fit", "plot_parameters"]

# Up to this many values are drawn as separate points, and more as a curve.
_MOST_POINTS = 20
# Bars and bands reach this many deviations to each side: 95% of a Gaussian.
_DEVIATIONS = 2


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
    a log scale cannot show are left out.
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
    shown = (y > 0) & ((x > 0) | (against != "time"))
    ax = _axes(ax)
    ax.plot(x[shown], y[shown], **style)
    ax.set(xlabel=against, ylabel=quantity + (" above the minimum" if minimum else ""))
    ax.set(xscale="log" if against == "time" else "linear", yscale="log")
    return ax


def plot_fit(
    observations: Any,
    outputs: Any,
    *,
    noise_std: Any = None,
    locations: Any = None,
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """The data as points, with bars of two ``noise_std``, and a model's ``outputs``.

    ``locations`` are the data's places on the horizontal axis, by default 0, 1, ….
    """
    data = _values(observations, "observations")
    fitted = _values(outputs, "outputs", len(data))
    x = _locations(locations, len(data))
    bars = None
    if noise_std is not None:
        std = _values(noise_std, "noise_std")
        bars = _DEVIATIONS * (std if len(std) == 1 else _values(std, "noise_std", len(x)))
    ax = _axes(ax)
    ax.errorbar(x, data, bars, fmt=".", color="0.2", ecolor="0.8", label="data")
    order = np.argsort(x, kind="stable")
    ax.plot(x[order], fitted[order], **{"label": "model", "zorder": 3, **style})
    ax.set(xlabel="index" if locations is None else "location", ylabel="output")
    ax.legend()
    return ax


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
    estimate = _values(result.x, "result.x")
    n = len(estimate)
    x = _locations(locations, n)
    true = None if truth is None else _values(truth, "truth", n)
    if names is not None and len(names) != n:
        raise ValueError(f"names must have {n} entries, got {len(names)}.")
    points = names is not None or (locations is None and n <= _MOST_POINTS)
    ax = _axes(ax)
    (line,) = ax.plot(x, estimate, **{"label": "estimate", **style})
    if points:
        line.set(linestyle="none", marker=style.get("marker", "o"))
    if result.std is not None:
        reach = _DEVIATIONS * _values(result.std, "result.std", n)
        _draw_uncertainty(ax, x, estimate, reach, points, line.get_color())
    if true is not None:
        ax.plot(x, true, "kx" if points else "k--", linewidth=1, label="truth")
    if points:
        ax.set_xticks(x, None if names is None else list(names))
    ax.set(xlabel="parameter" if locations is None else "location", ylabel="value")
    ax.legend()
    return ax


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
