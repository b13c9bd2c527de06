"""Files that released versions saved still open, and their runs go on to the answer.

``python -m tests.saved_cases`` writes the files of a new format.
"""

import pickle
import shutil

import numpy as np
import pytest
import torch
from scipy.optimize import least_squares

from tests import saved_cases as cases
from tests.base_problem import MINIMUM, fit
from tests.saved_cases import CHECKPOINTS, FITS, FOLDER, RUNS, fit_decay
from torch_eki._driver.saving import FORMAT

WRITTEN = [v for v in range(1, FORMAT + 1) if (FOLDER / f"{v}-state-dicts.pt").exists()]
every_format = pytest.mark.parametrize("version", WRITTEN)
BEST = least_squares(lambda p: cases.decay(p) - cases.DATA, [1, 1], xtol=1e-14).x


def table(version, name):
    return torch.load(FOLDER / f"{version}-{name}.pt", weights_only=True)


def copied(version, name, folder):
    return shutil.copy(FOLDER / f"{version}-{name}.checkpoint", folder)


@every_format
@pytest.mark.parametrize("name", RUNS)
def test_a_state_dict(version, name):
    saved = table(version, "state-dicts")[name]
    torch.manual_seed(0)
    opt, u, step = RUNS[name][0]()
    u.copy_(saved["parameters"])
    opt.load_state_dict(saved["optimizer"])
    assert opt.evaluations == saved["evaluations"]
    torch.testing.assert_close(opt.ensemble, saved["ensemble"])
    for _ in range(40):
        step()
    np.testing.assert_allclose(u, MINIMUM, atol=0.05)


@every_format
@pytest.mark.parametrize("name", ["exponential", "adaptive", "dopri5", "stochastic", "asked"])
def test_a_flow_keeps_its_state_rather_than_starting_again(version, name):
    opt = RUNS[name][0]()[0]
    opt.load_state_dict(table(version, "state-dicts")[name]["optimizer"])
    assert opt.state_dict()["state"][0]["content"]["snapshot"]["state"]["kind"] != "restart"


@every_format
@pytest.mark.parametrize("name", CHECKPOINTS)
def test_a_checkpoint(version, name, tmp_path):
    result = fit(checkpoint=copied(version, name, tmp_path), **CHECKPOINTS[name])
    np.testing.assert_allclose(result.x, MINIMUM, atol=1e-3)


@every_format
@pytest.mark.parametrize("name", [name for name in FITS if FITS[name][1]])
def test_an_interrupted_fit_keeps_its_history_and_counts_every_run(version, name, tmp_path):
    saved = table(version, "results")[name]
    result, points = fit_decay(name, copied(version, name, tmp_path))
    assert result.history[: len(saved["history"])] == saved["history"]
    assert [row["step"] for row in result.history] == list(range(len(result.history)))
    assert result.evaluations == len(saved["points"]) + len(points)
    if name != "flow-mid-round":
        np.testing.assert_allclose(result.x, BEST, atol=2e-3)
    else:
        np.testing.assert_allclose(result.x, fit_decay(name, None)[0].x, rtol=1e-8)
        assert not [point for point in points if point in saved["points"]]


@every_format
@pytest.mark.parametrize("name", [name for name in FITS if not FITS[name][1]])
def test_a_finished_fit_is_returned_as_it_was(version, name, tmp_path):
    saved, path = table(version, "results")[name], copied(version, name, tmp_path)
    for _ in range(2):
        result, points = fit_decay(name, path)
        assert not points
        assert result.message.startswith(saved["message"])
        for key in ("converged", "evaluations", "rounds"):
            assert getattr(result, key) == saved[key]
        assert result.history == [pytest.approx(row) for row in saved["history"]]
        assert (result.std is None) == (saved["std"] is None)
        for key in ("x", "loss", "ensemble", *["std"] * (result.std is not None)):
            np.testing.assert_allclose(getattr(result, key), saved[key], rtol=1e-10)


@every_format
def test_a_fit_in_random_subspaces_goes_on(version, tmp_path):
    saved = table(version, "results")["subspace"]
    result = cases.fit_many(copied(version, "subspace", tmp_path), max_evaluations=200)
    kept = len(saved["history"]) - 1
    assert result.history[:kept] == saved["history"][:kept]
    assert result.loss < saved["loss"] / 2


@every_format
@pytest.mark.parametrize("name", cases.NETWORKS)
def test_a_network_trains_on_about_as_well_as_it_would_have(version, name):
    saved = table(version, "networks")[name]
    opt, model, train, loss = cases.network(**cases.NETWORKS[name]())
    model.load_state_dict(saved["model"])
    opt.load_state_dict(saved["optimizer"])
    torch.testing.assert_close(opt.ensemble, saved["ensemble"])
    for step in range(cases.NETWORK_STEPS, 3 * cases.NETWORK_STEPS):
        train(step)
    assert loss() < min(saved["loss"], 1.5 * saved["later loss"])


@every_format
@pytest.mark.parametrize(("method", "told"), cases.ASKS)
@pytest.mark.parametrize("ask_again", [False, True])
def test_a_pending_ask_is_told_and_counted_but_never_given_to_other_points(
    version, method, told, ask_again
):
    saved = table(version, "asks")[f"{method} {told}"]
    opt, u = cases.asker(method)
    opt.load_state_dict(saved["optimizer"])
    points, paid = saved["points"], saved["evaluations"]
    if ask_again:
        assert opt.ask().shape == points.shape
    for _ in range(100):
        before = u.clone()
        loss = opt.tell(cases.answers(points))
        paid += len(points)
        assert opt.evaluations == paid
        if loss is not None and method != "posterior":
            expected = ((cases.decay(before) - cases.DATA) ** 2).sum() / 2 / 0.01**2
            assert float(loss) == pytest.approx(expected)
        if opt.finished:
            break
        points = opt.ask()
    np.testing.assert_allclose(u, BEST, atol=0.02 if method == "exponential" else 1e-3)


def test_results_that_the_first_release_pickled():
    """Each comes with its covariance and three samples of seed 0, as they were then."""
    for result, covariance, samples in pickle.loads((FOLDER / "1-results.pickle").read_bytes()):
        np.testing.assert_allclose(result.covariance(), covariance, rtol=1e-9)
        np.testing.assert_allclose(result.sample(3, seed=0), samples, rtol=1e-9)
        assert f"{result.x[0]:.7g}" in repr(result)
