"""The printed result marks what the fit cannot support."""

import dataclasses
import pickle

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from torch_eki import solve
from torch_eki._results.entries import entry_names, flat, shaped_like

T = np.linspace(0, 4, 30)
ERRORS = np.random.default_rng(0).normal(size=30)
VAGUE = torch.distributions.Normal(1.0, 100.0)


def decay(p):
    return p[0] * np.exp(-p[1] * T)


Y = decay([2, 0.7])


def row(result, name):
    (line,) = (line for line in str(result).splitlines() if line.split()[0] == name)
    return line


def test_a_parameter_on_a_bound_is_marked():
    result = solve(decay, Y, [1, 0.1], bounds=(0, [5, 0.5]))
    assert row(result, "x[1]").endswith("on its upper bound")
    assert "bound" not in row(result, "x[0]")
    result = solve(decay, Y, [3, 1], bounds=([3, 0.99], [3, 5]), noise_std=1)
    assert row(result, "x[0]").endswith("fixed")


def test_a_sound_fit_has_no_remarks():
    result = solve(decay, Y + 0.05 * ERRORS, [1, 1], bounds=(0, 5))
    assert "\n" not in result.message
    assert [len(row(result, name).split()) for name in ("x[0]", "x[1]")] == [4, 4]


def test_a_parameter_without_effect_is_marked():
    result = solve(decay, Y + 0.05 * ERRORS, [1, 1, 1], noise_std=0.05)
    assert "not determined" in row(result, "x[2]")
    assert "not determined" not in row(result, "x[1]")
    result = solve(decay, Y + 0.05 * ERRORS, [1, 1, 1], noise_std=0.05, prior=VAGUE)
    assert row(result, "x[2]").endswith("only by the prior")
    assert "prior" not in row(result, "x[1]")


@pytest.mark.parametrize("n", [12, 50])
def test_a_table_shows_all_of_some_dozens_of_parameters(n):
    result = solve(lambda p: p, np.arange(n) + 0.5, np.ones(n))
    assert [float(row(result, f"x[{i}]").split()[1]) - 0.5 for i in range(n)] == [*range(n)]


@pytest.mark.filterwarnings("ignore:With a prior")
@pytest.mark.parametrize(("level", "word"), [(0.3, "too large"), (4.0, "too small")])
def test_a_prior_without_noise_std_is_pointed_out(level, word):
    y = 10 * Y + level * ERRORS
    result = solve(decay, y, [10, 1], prior=VAGUE)
    own = np.linalg.norm(decay(result.x) - y) / 28**0.5
    assert all(part in result.message for part in ("noise_std", f"{own:.3g}", word))
    assert "noise_std" not in solve(decay, y, [10, 1], prior=VAGUE, noise_std=level).message
    assert "noise_std" not in solve(decay, 10 * Y + ERRORS, [10, 1], prior=VAGUE).message


@pytest.mark.parametrize("unit", [1e-20, 1.0, 1e20])
def test_a_minimum_no_better_than_the_mean_is_pointed_out(unit):
    def wave(p):
        return unit * (p[0] + p[1] * np.sin(p[2] * T))

    y = wave([1, 1, 15])
    poor = solve(wave, y, [1, 0.1, 3], bounds=([-9, -9, 2], [9, 9, 5]))
    assert "no more than the mean" in poor.message
    assert "mean" not in solve(wave, y, [1, 0.5, 14.9]).message


def test_a_model_that_returns_residuals_is_not_compared_with_their_mean():
    assert "mean" not in solve(lambda p: decay(p) - Y - ERRORS, np.zeros(30), [1, 1]).message


def test_named_parameters_are_printed_and_sampled_by_name():
    result = solve(lambda p: p, [1.0, 2, 3], np.zeros(3), noise_std=0.1)
    x = {"size": 1.0, "rates": np.array([2.0, 3])}
    named = dataclasses.replace(result, x=x, std=shaped_like(x, flat(result.std)))
    named = pickle.loads(pickle.dumps(named))
    assert row(named, "rates[1]").split() == ["rates[1]", "3", "+/-", "0.1"]
    np.testing.assert_array_equal(named.sample(4, 0)["rates"], result.sample(4, 0)[:, 1:])


@settings(max_examples=25, derandomize=True, deadline=None)
@given(st.lists(st.lists(st.integers(1, 3), max_size=2), min_size=1, max_size=4))
def test_every_entry_has_a_name_that_finds_it(shapes):
    template = {f"p{i}": np.zeros(shape) for i, shape in enumerate(shapes)}
    values = torch.arange(len(flat(template)), dtype=torch.float64)
    x = shaped_like(template, values)
    assert flat(x).equal(values)
    assert [eval(name, {}, x) for name in entry_names(x)] == values.tolist()
