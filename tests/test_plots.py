"""The plots draw the numbers that they are given."""

import dataclasses
import importlib
import sys

import numpy as np
import pytest
import torch
from matplotlib import pyplot
from matplotlib.figure import Figure

from torch_eki import profile, solve
from torch_eki.plots import plot_convergence, plot_fit, plot_parameters, plot_profiles

A = torch.tensor([[1.0, 0], [0, 1], [1, 1]])
Y = A @ torch.tensor([1.0, 2])


@pytest.fixture
def ax():
    figure = Figure()
    yield figure.subplots()
    figure.draw_without_rendering()


@pytest.fixture(scope="module")
def flow():
    return solve(A.mv, Y, torch.zeros(2), method="exponential", t_end=10, seed=0)


@pytest.fixture(scope="module")
def fit():
    return solve(A.mv, Y, torch.zeros(2), noise_std=0.1, seed=0)


def test_convergence_over_time_leaves_out_time_zero(flow, ax):
    assert plot_convergence(flow, "spread", against="time", ax=ax, label="run") is ax
    expected = [[row["time"], row["spread"]] for row in flow.history[1:]]
    assert ax.lines[0].get_xydata().tolist() == expected
    assert ax.lines[0].get_label() == "run"
    assert ax.get_xscale() == ax.get_yscale() == "log"


def test_convergence_above_a_minimum(ax):
    history = [{"evaluations": i, "loss": loss} for i, loss in enumerate([5, 3, 1])]
    plot_convergence(history, minimum=1, ax=ax)
    assert ax.lines[0].get_xydata().tolist() == [[0, 4], [1, 2]]


def test_a_loss_that_goes_below_zero_is_drawn_whole(ax):
    history = [{"evaluations": i, "loss": loss} for i, loss in enumerate([5, 0, -38])]
    plot_convergence(history, ax=ax)
    assert ax.lines[0].get_xydata().tolist() == [[0, 5], [1, 0], [2, -38]]
    assert ax.get_yscale() == "linear"


def test_the_fit_is_drawn_in_order_with_missing_data(ax):
    outputs = torch.tensor([4.0, 5, 6], requires_grad=True)
    plot_fit([1, np.nan, 3], outputs, noise_std=0.5, locations=[2, 0, 1], ax=ax)
    assert ax.lines[-1].get_xydata().tolist() == [[0, 5], [1, 6], [2, 4]]
    assert ax.collections[0].get_segments()[0].tolist() == [[2, 0], [2, 2]]


def test_parameters_have_bars_of_two_deviations(fit, ax):
    plot_parameters(fit, truth=[1, 2], names=["a", "b"], ax=ax)
    bars = np.array(ax.collections[0].get_segments())[..., 1]
    expected = torch.stack([fit.x - 2 * fit.std, fit.x + 2 * fit.std], 1)
    np.testing.assert_allclose(bars, expected, rtol=1e-6)
    assert [label.get_text() for label in ax.get_xticklabels()] == ["a", "b"]


def test_a_field_has_a_band_and_an_undetermined_entry_a_line(fit, ax):
    std = np.array([1, 1, np.inf])
    field = dataclasses.replace(fit, x=np.zeros(3), std=std)
    plot_parameters(field, locations=[0, 5, 9], ax=ax)
    assert ax.collections[0].get_paths()[0].get_extents().bounds == (0, -2, 5, 4)
    assert ax.lines[-1].get_xdata() == [9, 9]


def test_a_flow_has_no_uncertainty_and_axes_are_made_on_request(flow):
    pyplot.switch_backend("agg")
    ax = plot_parameters(flow)
    pyplot.close(ax.figure)
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), flow.x)
    assert not ax.collections


def test_bad_input_is_refused(fit, ax):
    with pytest.raises(ValueError, match="quantity must be one of"):
        plot_convergence(fit, "error", ax=ax)
    with pytest.raises(ValueError, match="needs a run of a flow"):
        plot_convergence(fit, against="time", ax=ax)
    with pytest.raises(ValueError, match="outputs must have 3 entries"):
        plot_fit(Y, [1, 2], ax=ax)
    with pytest.raises(ValueError, match="names must have 2 entries"):
        plot_parameters(fit, names=["a"], ax=ax)


def test_a_missing_matplotlib_is_explained(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.axes", None)
    monkeypatch.delitem(sys.modules, "torch_eki.plots")
    with pytest.raises(ImportError, match="needs matplotlib"):
        importlib.import_module("torch_eki.plots")


def test_a_band_holds_the_middle_of_the_outputs_at_draws(fit, ax):
    draws = fit.sample(4000, seed=0)
    plot_fit(Y, A @ fit.x, draws=draws, model=A.mv, ax=ax)
    plot_fit(Y, A @ fit.x, draws=draws @ A.T, ax=ax)
    band, same = (ax.collections[i].get_paths()[0].vertices for i in (0, 1))
    np.testing.assert_allclose(band, same, rtol=1e-6)
    edges = band[band[:, 0] == 2, 1]
    half = 1.96 * 0.1 * (2 / 3) ** 0.5
    assert (edges.min(), edges.max()) == pytest.approx((3 - half, 3 + half), abs=0.01)
    with pytest.raises(ValueError, match="Pass draws="):
        plot_fit(Y, Y, model=A.mv, ax=ax)


def named(p):
    return {"each": np.array([p["a"], p["b"]]), "sum": np.array([p["a"] + p["b"]])}


def test_named_parameters_and_series_are_drawn_by_name(ax):
    data = named({"a": 1, "b": 2})
    result = solve(named, data, {"a": 0.0, "b": 0.0}, noise_std=0.1)
    plot_parameters(result, truth={"b": 2, "a": 1}, ax=ax)
    assert [label.get_text() for label in ax.get_xticklabels()] == ["a", "b"]
    assert ax.lines[-1].get_ydata().tolist() == [1, 2]
    plot_fit(data, data, series="each", draws=result.sample(9, seed=0), model=named, ax=ax)
    assert (ax.get_ylabel(), ax.lines[-1].get_ydata().tolist()) == ("each", [1, 2])
    with pytest.raises(ValueError, match="series 'each', 'sum'"):
        plot_fit(data, data, ax=ax)


def test_a_profile_of_a_linear_model_is_a_parabola(fit, ax):
    profiles = profile(A.mv, Y, fit, noise_std=0.1, parameters=[1])
    assert plot_profiles(profiles, axes=[ax]) == [ax]
    x, rise = ax.lines[0].get_xydata().T
    np.testing.assert_allclose(rise, 0.5 * ((x - 2) / float(fit.std[1])) ** 2, atol=0.01)
    assert ax.get_xlabel() == "x[1]"
    with pytest.raises(TypeError, match="what profile returns"):
        plot_profiles(fit)
