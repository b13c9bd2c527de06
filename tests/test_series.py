"""Data as people have them: several series, complex values, masks, labels and units."""

from collections import deque
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from torch_eki import TEKIOptimizer, solve

T = np.linspace(0, 4, 30)
TRUTH = [2, 0.7]


def decay(p):
    return p[..., :1] * np.exp(-p[..., 1:] * T)


Y = decay(np.array(TRUTH))


def halves(p):
    return {"late": decay(p)[..., 10:], "unobserved": p, "early": decay(p)[..., :10]}


def fitted(model, observations, **options):
    return solve(model, observations, [1, 1], seed=0, **options).x


def level(observations, **noise):
    """The weighted mean of the data, as the fit of a constant."""

    def model(p):
        if isinstance(observations, dict):
            return {key: np.full(np.shape(y), p[0]) for key, y in observations.items()}
        if isinstance(observations, list):
            return [np.full(np.shape(y), p[0]) for y in observations]
        return np.full(observations.shape, p[0])

    return solve(model, observations, [1.0], **noise).x[0]


@pytest.mark.parametrize("batched", [False, True])
def test_a_dict_of_series_is_matched_by_key(batched):
    observations = {"early": Y[:10], "late": Y[10:]}
    assert fitted(halves, observations, batched=batched) == pytest.approx(TRUTH)


@pytest.mark.parametrize("batched", [False, True])
@pytest.mark.parametrize("cuts", [[10], [15], [10, 20]])
def test_a_list_of_series_of_any_lengths(cuts, batched):
    def model(p):
        return np.split(decay(p), cuts, axis=-1)

    for size in (2, 3):
        options = {"method": "exponential", "t_end": 1e-9, "ensemble_size": size}
        options |= {"batched": batched, "seed": 0}
        whole = solve(decay, Y, [1, 1], **options)
        assert solve(model, np.split(Y, cuts), [1, 1], **options).history == whole.history
    assert fitted(model, np.split(Y, cuts), batched=batched) == pytest.approx(TRUTH)


def test_series_nest_and_go_through_an_executor_and_a_checkpoint(tmp_path):
    def model(p):
        return {"first": decay(p)[0], "rest": [decay(p)[1:9].reshape(2, 4), decay(p)[9:]]}

    y, path = model(np.array(TRUTH)), tmp_path / "fit"
    with ThreadPoolExecutor(2) as pool:
        fitted(model, y, executor=pool, checkpoint=path, max_evaluations=7)
    assert fitted(model, y, checkpoint=path) == pytest.approx(TRUTH)


def test_series_can_be_told():
    p = torch.ones(2, dtype=torch.float64)
    opt = TEKIOptimizer([p], observations={"early": Y[:10], "late": Y[10:]}, seed=0)
    for turn in range(100):
        points = opt.ask().numpy()
        opt.tell(halves(points) if turn % 2 else [halves(point) for point in points])
        if opt.finished:
            break
    assert p.tolist() == pytest.approx(TRUTH)


def test_noise_may_have_the_structure_of_the_series():
    mean = (3 * 1 / 1 + 3 * 6 / 4) / (3 / 1 + 3 / 4)
    a, b = np.ones(3), np.full(3, 6.0)
    assert level({"a": a, "b": b}, noise_std={"b": [2, 2, 2], "a": 1}) == pytest.approx(mean)
    assert level([a, b], noise_std=[1, 2]) == pytest.approx(mean)
    assert level([a, b.reshape(3, 1)], noise_std=[1, 2]) == pytest.approx(mean)
    blocks = {"b": 4 * np.eye(3), "a": np.eye(3)}
    assert level({"a": a, "b": b}, noise_cov=blocks) == pytest.approx(mean)
    table = pd.DataFrame({"a": a, "b": b})
    for noise in ({"b": 2, "a": 1}, pd.Series({"b": 2, "a": 1})):
        assert level(table, noise_std=noise) == pytest.approx(mean)


def test_a_series_that_is_cut_short_fails_only_its_run():
    calls = []

    def model(p):
        calls.append(p)
        return halves(p) | ({"late": Y[:3]} if len(calls) == 5 else {})

    result = solve(model, {"early": Y[:10], "late": Y[10:]}, [1, 1])
    assert result.failures == 1 and result.x == pytest.approx(TRUTH)


@pytest.mark.parametrize(
    ("output", "noise", "message"),
    [
        ({"early": Y[:10]}, None, r"entry 'late'.*\['early'\]"),
        (Y, None, "entry 'early'.*ndarray"),
        ({"early": Y[:10], "late": Y}, None, r"output\['late'\].*\(20,\).*\(30,\)"),
        (None, {"early": 1}, "noise_std must have an entry 'late'"),
        (None, {"early": 1, "late": 1, "lat": 1}, "noise_std names 'lat'"),
        (None, {"early": [1, 2], "late": 1}, r"noise_std\['early'\] must be one number"),
        (None, "estimated", "'estimate'"),
    ],
)
def test_series_that_do_not_match_are_named(output, noise, message):
    with pytest.raises(ValueError, match=message):
        fitted(lambda p: output, {"early": Y[:10], "late": Y[10:]}, noise_std=noise)


@pytest.mark.parametrize("noise", [{"noise_std": 0.5}, {"noise_cov": np.eye(30) / 4}])
def test_both_parts_of_complex_data_are_fitted(noise):
    def model(p):
        return p[0] / (1 + 1j * T * p[1])

    def parts(values):
        return np.concatenate([values.real, values.imag])

    y = model(TRUTH) + np.random.default_rng(0).normal(0, 0.1, (30, 2)) @ [1, 1j]
    y[3] = np.nan
    real = np.where(np.tile(np.isnan(y), 2), np.nan, parts(y))
    expected = solve(lambda p: parts(model(p)), real, [1, 1], noise_std=0.5)
    result = solve(model, y, [1, 1], **noise)
    assert result.loss == pytest.approx(expected.loss)
    assert result.std == pytest.approx(expected.std, rel=1e-3)


def hidden(values):
    mask = np.arange(len(values)) == 2
    return np.ma.array(np.where(mask, -9999, values), mask=mask)


@pytest.mark.parametrize(
    "arrange",
    [
        lambda a, b: [a, b],
        lambda a, b: ([a], [b]),
        lambda a, b: deque([a, b]),
        lambda a, b: [list(a), list(b)],
        lambda a, b: {"a": a, "b": [b]},
    ],
)
def test_masks_are_gaps_at_any_depth(arrange):
    y = arrange(hidden(Y[:15]), hidden(Y[15:]))
    assert fitted(lambda p: arrange(decay(p)[:15], decay(p)[15:]), y) == pytest.approx(TRUTH)


@pytest.mark.parametrize("batched", [False, True])
def test_xarray_dimensions_are_matched_by_name(batched):
    xr = pytest.importorskip("xarray")
    grid = np.linspace(0, 1, 4)

    def model(p):
        values = p[..., 0, None, None] * grid + p[..., 1, None, None] * grid[:, None]
        dims = ("run", "t", "x") if batched else ("t", "x")
        return xr.DataArray(values, dims=dims, coords={"x": grid, "t": grid})

    y = xr.DataArray(2 * grid[:, None] + 0.7 * grid, dims=("x", "t"), coords={"x": grid})
    noise = xr.DataArray([1.0, 2, 3, 4], dims="x")
    options = {"noise_std": noise, "batched": batched}
    assert fitted(model, y[::-1], **options) == pytest.approx(TRUTH)
    both = xr.Dataset({"u": y})
    assert fitted(lambda p: {"u": model(p)}, both, batched=batched) == pytest.approx(TRUTH)
    with pytest.raises(ValueError, match=r"dimensions \('t', 'x'\).*\('x', 'time'\)"):
        fitted(model, y.rename(t="time"), **options)


DATES = pd.date_range("2020-01-01", periods=30)


@settings(max_examples=10, deadline=None, derandomize=True)
@given(
    st.lists(st.integers(0, 29), min_size=4, max_size=40).filter(lambda i: len(set(i)) > 3),
    st.sampled_from([DATES, DATES.tz_localize("UTC"), pd.Index(T), pd.Index(map(str, T))]),
)
def test_the_models_labels_may_include_the_datas_in_any_order(rows, index):
    y = pd.Series(Y, index).iloc[rows]
    assert fitted(lambda p: pd.Series(decay(p), index), y) == pytest.approx(TRUTH, rel=1e-5)


def test_equal_labels_need_not_be_unique_or_present():
    index = [np.nan, 1.0] * 15
    assert fitted(lambda p: pd.Series(decay(p), index), pd.Series(Y, index)) == pytest.approx(
        TRUTH
    )


def test_times_are_matched_in_spite_of_round_off():
    y = pd.Series(Y, T.astype(np.float32))[::3]
    assert fitted(lambda p: pd.Series(decay(p), T), y) == pytest.approx(TRUTH)


def test_a_table_is_matched_by_its_columns_and_its_rows():
    def columns(p):
        return {"a": decay(p), "b": 2 * decay(p), "c": T}

    y = pd.DataFrame(columns(np.array(TRUTH)), DATES)[["b", "a"]].convert_dtypes()
    y.iloc[4, 0] = None
    models = (
        columns,
        lambda p: pd.DataFrame(columns(p)),
        lambda p: pd.DataFrame(columns(p), DATES)[::-1],
        lambda p: pd.DataFrame(columns(p), DATES).T,
    )
    for model in models:
        assert fitted(model, y) == pytest.approx(TRUTH)


def test_a_covariance_is_matched_by_label():
    cov = pd.DataFrame([[4.0, 0], [0, 1]], ["b", "a"], ["b", "a"])
    assert level(pd.Series({"a": 1.0, "b": 6.0}), noise_cov=cov) == pytest.approx(2)


@pytest.mark.parametrize("index", [DATES.shift(1), DATES[:29], DATES[[0, *range(30)]]])
def test_labels_that_differ_are_refused_by_name(index):
    with pytest.raises(ValueError, match=r"exactly once, but not so 2020-01-(01|30)"):
        fitted(lambda p: pd.Series(p[0], index), pd.Series(Y, DATES))


def test_units_are_converted_and_never_dropped():
    units = pytest.importorskip("pint").UnitRegistry()
    y = Y * units.m
    result = solve(lambda p: 100 * decay(p) * units.cm, y, [1, 1], noise_std=2 * units.mm)
    assert result.x == pytest.approx(TRUTH)
    assert result.std == pytest.approx(solve(decay, Y, [1, 1], noise_std=0.002).std, rel=1e-3)
    warm = units.Quantity(Y, "degC")
    heated = solve(
        lambda p: (decay(p) + 273.15) * units.K, warm, [1, 1], noise_std=0.002 * units.K
    )
    assert heated.std == pytest.approx(result.std, rel=1e-3)
    for model, observations, message in (
        (decay, y, "has no unit, but observations are in meter"),
        (lambda p: decay(p) * units.m, Y, "is in meter, but observations have no unit"),
        (lambda p: decay(p) * units.s, y, "is in second, but observations are in meter"),
    ):
        with pytest.raises(ValueError, match=message):
            fitted(model, observations)
    with pytest.raises(TypeError, match=r"x0\['size'\] must be plain numbers, but is in meter"):
        solve(decay, Y, {"size": 1 * units.m})
