"""Saving and loading an optimizer."""

import copy
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from torch import nn
from torch.distributions import Normal

from tests.base_problem import ASKABLE, METHODS, curved, fingerprint, optimizer
from torch_eki import TEKIOptimizer


def trainer(method):
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(3, 20), nn.Tanh(), nn.Linear(20, 1))
    options = {"rtol": 0.1} if method == "dopri5" else {}
    opt = TEKIOptimizer(
        model.parameters(), 0.1, method=method, ensemble_size=10, seed=0, **options
    )

    def train(steps):
        for step in steps:
            x = torch.arange(3.0 * (8 + step % 3)).add(step).sin().reshape(-1, 3)
            opt.step(lambda x=x: model(x) - x[:, :1])

    return model, opt, train


def go_on(folder):
    """The second half of each run, for a new process."""
    folder = Path(folder)
    for method in METHODS:
        saved = torch.load(folder / method, weights_only=True)
        model, opt, train = trainer(method)
        model.load_state_dict(saved["model"])
        opt.load_state_dict(saved["optimizer"])
        train(range(5, 10))
        box, u = optimizer(method, seed=None)
        box.load_state_dict(saved["box"])
        for _ in range(5):
            box.step()
        results = [model.state_dict(), opt.ensemble, u]
        if method in ASKABLE:
            asked, u = optimizer(method, forward=None, seed=None)
            asked.load_state_dict(saved["asked"])
            asked.tell(saved["outputs"])
            results.append(asked.ask())
        torch.save(results, folder / method)


def test_five_steps_a_new_process_and_five_more_are_ten_steps(tmp_path):
    expected = {}
    for method in METHODS:
        model, opt, train = trainer(method)
        box, u = optimizer(method)
        train(range(5))
        for _ in range(5):
            box.step()
        saved = {
            "model": model.state_dict(),
            "optimizer": opt.state_dict(),
            "box": box.state_dict(),
        }
        following = []
        if method in ASKABLE:
            asked, _ = optimizer(method, forward=None)
            asked.tell(curved(asked.ask()))
            saved |= {"outputs": curved(asked.ask()), "asked": asked.state_dict()}
            asked.tell(saved["outputs"])
            following.append(asked.ask())
        torch.save(saved, tmp_path / method)
        train(range(5, 10))
        for _ in range(5):
            box.step()
        expected[method] = [model.state_dict(), opt.ensemble, u, *following]
    code = "import tests.conftest, tests.test_state_dict as t, sys; t.go_on(sys.argv[1])"
    subprocess.run(
        [sys.executable, "-c", code, tmp_path], check=True, cwd=Path(__file__).parents[1]
    )
    for method in METHODS:
        torch.testing.assert_close(
            torch.load(tmp_path / method), expected[method], rtol=0, atol=0
        )


def test_a_loaded_state_shares_no_memory_and_brings_its_learning_rate():
    source, _ = optimizer("exponential", lr=0.5)
    saved = copy.deepcopy(source.state_dict())
    opt, _ = optimizer("exponential", seed=5)
    opt.load_state_dict(saved)
    saved["state"][0]["content"]["snapshot"]["state"]["frame"].zero_()
    assert opt.step() == source.step()
    assert fingerprint(opt) == fingerprint(source)


def cut_a_tensor():
    saved = copy.deepcopy(optimizer("euler")[0].state_dict())
    state = saved["state"][0]["content"]["snapshot"]["state"]
    state["anomalies"] = state["anomalies"][1:]
    return saved


@pytest.mark.parametrize(
    ("saved", "message"),
    [
        (lambda: optimizer("auto")[0].state_dict(), "method"),
        (lambda: optimizer("euler", inflation=0.5)[0].state_dict(), "inflation"),
        (lambda: optimizer("euler", ensemble_size=5)[0].state_dict(), "5 members"),
        (lambda: optimizer("euler", [0.0] * 3, prior=None)[0].state_dict(), "shapes"),
        (lambda: torch.optim.Adam([torch.zeros(2)]).state_dict(), "not saved by"),
        (lambda: optimizer("euler", observations=[2, 4, 6])[0].state_dict(), "observations"),
        (lambda: optimizer("euler", prior=Normal(5.0, 1.0))[0].state_dict(), "prior"),
        (lambda: optimizer("euler", bounds=(-9, 9))[0].state_dict(), "bounds"),
        (lambda: {}, "not saved by"),
        (cut_a_tensor, "damaged"),
    ],
)
def test_a_state_is_checked_before_anything_changes(saved, message):
    opt, u = optimizer("euler", lr=0.01, ensemble_size=10)
    opt.step()
    state, values = fingerprint(opt), u.clone()
    with pytest.raises(ValueError, match=message):
        opt.load_state_dict(saved())
    assert (fingerprint(opt), opt.param_groups[0]["lr"]) == (state, 0.01)
    assert u.equal(values)


def test_hooks_see_the_whole_state():
    opt, _ = optimizer("exponential")
    opt.register_state_dict_post_hook(lambda _, saved: {"wrapped": saved})
    opt.register_load_state_dict_pre_hook(lambda _, saved: saved["wrapped"])
    times = []
    opt.register_load_state_dict_post_hook(lambda loaded: times.append(loaded.time))
    saved = opt.state_dict()
    opt.step()
    opt.load_state_dict(saved)
    assert times == [0]
