"""The mistakes of a first attempt, and what the library says to them."""

import sys
from types import ModuleType

import numpy as np
import pytest
import torch
from torch.distributions import ExpTransform, Normal, TransformedDistribution, Uniform

from torch_eki import EvaluationError, EvaluationWarning, MaternPrior, TEKIOptimizer, solve
from torch_eki.plots import plot_field

T = np.linspace(0, 4, 12)
Y = 2 * np.exp(-0.7 * T)
START = {"size": 1.0, "rate": 1.0}
BOX = {"size": (0, 5), "rate": (0.1, 3)}


def decay(p):
    return p["size"] * np.exp(-p["rate"] * T)


def fit_field(shape, prior):
    start = {"field": np.ones(shape)}
    return solve(lambda p: p["field"].ravel()[:4], np.ones(4), start, prior=prior, noise_std=1)


@pytest.mark.parametrize("named", [False, True])
@pytest.mark.parametrize(
    "prior",
    [
        MaternPrior((2, 3), 0.3),
        TransformedDistribution(MaternPrior((2, 3), 0.3), ExpTransform()),
        Normal(torch.zeros(2, 3), 1.0),
        Uniform(torch.zeros(2, 3), 2.0),
    ],
)
def test_a_prior_on_the_transposed_grid_is_refused(prior, named):
    prior = {"field": prior} if named else prior
    with pytest.raises(ValueError, match=r"grid of shape \(2, 3\).*has shape \(3, 2\)"):
        fit_field((3, 2), prior)
    for shape in [(2, 3), (6,), (1, 2, 3)]:
        assert fit_field(shape, prior).x["field"].shape == shape


def test_a_start_on_a_grid_is_told_how_to_keep_its_shape():
    with pytest.raises(ValueError, match=r"x0=\{'field': array\}"):
        solve(np.ravel, np.ones(6), np.ones((2, 3)))


@pytest.mark.filterwarnings("ignore::torch_eki.EvaluationWarning")
@pytest.mark.parametrize(
    ("model", "keywords", "advice"),
    [
        (lambda size, rate: size, {"x0": START}, "keys 'size', 'rate' as its only argument"),
        (lambda p: p[0] * T, {"bounds": BOX}, "a dict with the keys 'size', 'rate'"),
        (decay, {"bounds": {"size": (0, 5)}}, "a dict with the keys 'size' as"),
        (decay, {"x0": BOX}, "pass them as bounds="),
        (decay, {"x0": [1, 1]}, "given a NumPy array"),
        (float, {"x0": START, "batched": True}, "a row for each run"),
        (lambda u: u.copy(), {"prior": Normal(torch.zeros(12), 1.0)}, "a NumPy x0"),
    ],
)
def test_a_model_that_never_ran_is_told_what_it_was_given(model, keywords, advice):
    with pytest.raises(EvaluationError, match=advice):
        solve(model, Y, **keywords)


@pytest.mark.filterwarnings("ignore::torch_eki.EvaluationWarning")
def test_a_fit_that_cannot_begin_counts_all_of_its_runs():
    calls = []
    with pytest.raises(EvaluationError) as caught:
        solve(calls.append, Y, bounds=BOX)
    assert str(caught.value).startswith(f"{len(calls)} of {len(calls)} model runs failed")


def test_a_run_that_succeeds_on_a_retry_is_not_said_to_be_left_out():
    calls = []

    def flaky(p):
        calls.append(p)
        return None if len(calls) == 2 else decay(p)

    with pytest.warns(EvaluationWarning, match=r"the fit goes on\. "):
        solve(flaky, Y, START)
    assert calls.count(calls[1]) == 2


@pytest.mark.parametrize("progress", [False, True])
def test_the_progress_bar_shows_in_a_notebook(progress, monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "ipykernel", ModuleType("ipykernel"))
    solve(decay, Y, START, progress=progress)
    assert ("loss=" in capsys.readouterr().err) == progress


def test_a_flat_field_on_an_oblong_grid_is_asked_for_its_shape():
    with pytest.raises(ValueError, match=r"540 values do not fill a square grid\. Pass shape="):
        plot_field(np.ones(540))


@pytest.mark.parametrize("grouped", [False, True])
@pytest.mark.parametrize("slip", ["module", "sequence", "method", "none"])
def test_a_model_in_place_of_its_parameters_is_told_what_to_pass(slip, grouped):
    net = torch.nn.Linear(2, 1)
    given = {"module": net, "sequence": torch.nn.Sequential(net), "method": net.parameters}
    with pytest.raises(TypeError, match=r"params must be tensors.*model\.parameters\(\)"):
        TEKIOptimizer([{"params": given.get(slip)}] if grouped else given.get(slip))


def test_a_parameter_list_is_not_taken_for_a_model():
    tensors = torch.nn.ParameterList([torch.ones(2), torch.ones(3)])
    assert TEKIOptimizer(tensors).ensemble.shape[1] == 5
