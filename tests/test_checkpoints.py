"""``checkpoint=``: no run is lost, and a resumed fit is the unbroken one."""

import os
import random
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import torch
from torch.distributions import AffineTransform, Poisson, TransformedDistribution

from tests.base_problem import METHODS, Recorded, Y, curved, fit, linear, standard_prior
from torch_eki import EvaluationError, MaternPrior, minimize, solve

every_method = pytest.mark.parametrize("method", METHODS)
SHORT = {method: {"t_end": 0.2} for method in METHODS} | {"auto": {}, "posterior": {}}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "new folder" / "fit.pt"


def assert_same(result, expected):
    np.testing.assert_array_equal(result.x, expected.x)
    np.testing.assert_array_equal(result.ensemble, expected.ensemble)
    assert result.history == expected.history
    assert (result.evaluations, result.message) == (expected.evaluations, expected.message)
    assert untimed(result.runs) == untimed(expected.runs)


def untimed(runs):
    return [(run["x"].tolist(), run["loss"], run["round"], run["error"]) for run in runs]


@every_method
def test_ctrl_c_loses_no_run(method, path):
    finished = []

    def interrupted(u):
        if len(finished) >= limit:
            raise KeyboardInterrupt
        finished.append(u)
        return curved(u)

    for limit in (2, 9, 14):
        with pytest.raises(KeyboardInterrupt) as caught:
            fit(method, interrupted, checkpoint=path, **SHORT[method])
        assert np.isfinite(caught.value.result.x).all()
        assert caught.value.result.evaluations == len(caught.value.result.runs) == limit
    limit = np.inf
    result = fit(method, interrupted, checkpoint=path, **SHORT[method])
    assert_same(result, fit(method, curved, **SHORT[method]))
    np.testing.assert_array_equal([run["x"] for run in result.runs], finished)


@every_method
@pytest.mark.parametrize("batched", [False, True])
def test_a_larger_budget_goes_on_and_a_finished_fit_runs_nothing(method, batched, path):
    options = SHORT[method] | {"batched": batched}
    model = Recorded(curved)
    assert not fit(method, model, checkpoint=path, max_evaluations=14, **options).converged
    expected = fit(method, curved, **options)
    assert_same(fit(method, model, checkpoint=path, **options), expected)
    # All but the run that measured the loss where the budget ended.
    assert sum(points.size // 2 for points in model.points) <= expected.evaluations + 1
    model = Recorded(curved)
    assert_same(fit(method, model, checkpoint=path, **options), expected)
    assert not model.points
    assert [file.name for file in path.parent.iterdir()] == [path.name]


@pytest.mark.parametrize("regularization", ["adaptive", "adaptive-members"])
def test_theta_is_saved(regularization, path):
    options = {"regularization": regularization, "t_end": 1.0}
    fit("exponential", checkpoint=path, callback=lambda state: state.step == 3, **options)
    resumed, expected = (
        fit("exponential", checkpoint=path, **options),
        fit("exponential", **options),
    )
    assert_same(resumed, expected)
    np.testing.assert_array_equal(resumed.theta, expected.theta)


@every_method
def test_an_outage_is_an_error_and_the_mended_model_goes_on(method, path):
    model = Recorded(lambda u: curved(u) if len(model.points) < 15 else 1 / 0)
    with pytest.raises(EvaluationError, match="ZeroDivisionError"):
        fit(method, model, checkpoint=path)
    mended = Recorded(curved)
    result = fit(method, mended, checkpoint=path)
    np.testing.assert_allclose(result.x, fit(method, curved).x, atol=1e-3)
    assert result.evaluations - len(mended.points) >= 14


def test_an_earlier_end_than_the_checkpoints_is_refused(path):
    fit("exponential", checkpoint=path, t_end=1)
    with pytest.raises(ValueError, match="past t_end"):
        fit("exponential", checkpoint=path, t_end=0.5)


@pytest.mark.parametrize(
    ("change", "name"),
    [
        ({"observations": [1.0, 2.0, 3.5]}, "observations"),
        ({"noise_std": 0.2}, "noise"),
        ({"method": "posterior"}, "method"),
        ({"x0": [1.0, 0.0]}, "x0"),
        ({"x0": [0.0] * 3, "prior": standard_prior(3)}, "number of parameters"),
        ({"prior": torch.distributions.Normal(0.0, 2.0)}, "prior"),
        (
            {"prior": TransformedDistribution(standard_prior(), [AffineTransform(0, 9)])},
            "prior",
        ),
        ({"bounds": (-5, 5)}, "bounds"),
        ({"seed": 1}, "seed"),
    ],
)
def test_a_file_from_another_problem_is_refused_and_left_alone(change, name, path):
    fit(checkpoint=path)
    content = path.read_bytes()
    with pytest.raises(ValueError, match=rf"fit\.pt belongs to another problem.* {name}"):
        fit(checkpoint=path, **change)
    assert path.read_bytes() == content


class RunsCode:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return os.mkdir, (str(self.path),)


@pytest.mark.parametrize("damage", ["empty", "cut", "bit", "text", "other", "code", "newer"])
def test_a_damaged_file_is_refused_and_left_alone(damage, path):
    result = fit("exponential", checkpoint=path, t_end=0.1)
    content = bytearray(path.read_bytes())
    if damage == "bit":
        content[content.index(result.x.tobytes())] ^= 1
    path.write_bytes(
        {"empty": b"", "cut": content[:-99], "text": b"k = 3"}.get(damage, content)
    )
    if damage in ("other", "code"):
        torch.save(torch.ones(3) if damage == "other" else RunsCode(path.parent / "ran"), path)
    if damage == "newer":
        torch.save(torch.load(path) | {"torch_eki_format": 99}, path)
    content = path.read_bytes()
    with pytest.raises(ValueError, match=r"fit\.pt .*left as it is"):
        fit("exponential", checkpoint=path, t_end=0.1)
    assert path.read_bytes() == content
    assert not (path.parent / "ran").exists()


KILLED = """
import os, sys, time
from tests.base_problem import curved, fit

def slow(u):
    time.sleep(0.004)
    return curved(u)

# Each line of input starts a child, which saves the import of torch.
for line in sys.stdin:
    if not (child := os.fork()):
        print(os.getpid(), flush=True)
        method, path = line.split()
        fit(method, slow, checkpoint=path, **({"t_end": 0.2} if method == "dopri5" else {}))
        time.sleep(60)
        os._exit(0)
    os.waitpid(child, 0)
    print("ended", flush=True)
"""


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork and SIGKILL")
def test_sigkill_at_random_moments(tmp_path):
    rng = random.Random(0)
    with subprocess.Popen(
        [sys.executable, "-c", KILLED],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
        cwd=Path(__file__).parents[1],
    ) as parent:
        for method in METHODS:
            path = tmp_path / method
            for _ in range(5):
                print(method, path, file=parent.stdin, flush=True)
                child = int(parent.stdout.readline())
                deadline = time.monotonic() + 30
                while not path.exists() and time.monotonic() < deadline:
                    time.sleep(0.005)
                time.sleep(rng.uniform(0.01, 0.15))
                os.kill(child, signal.SIGKILL)
                assert parent.stdout.readline() == "ended\n"
            assert path.exists()
            options = {"t_end": 0.2} if method == "dopri5" else {}
            assert_same(
                fit(method, curved, checkpoint=path, **options), fit(method, curved, **options)
            )


def bumpy(u):
    return float(np.round(10 * (u - 1) @ (u - 1)))


def blurred(u):
    return np.asarray(u).reshape(8, -1).mean(1)


KINDS = {
    "box": (solve, curved, [Y], {"bounds": ([-3, -3], [3, 3])}),
    "one worker": (solve, curved, [Y + 0.1, [1.0, 1.0]], {"workers": 1}),
    "estimated noise": (solve, curved, [[1, 2, 4], [1.0, 1.0]], {"noise_std": "estimate"}),
    "counts": (
        solve,
        lambda u: np.exp(linear(u)),
        [[3, 7, 19], [1.0, 1.0]],
        {"likelihood": Poisson},
    ),
    "field": (
        solve,
        blurred,
        [np.arange(8) / 8],
        {"prior": MaternPrior((32, 40), 0.3), "noise_std": 0.1},
    ),
    "subspace": (
        solve,
        blurred,
        [np.arange(8), np.ones(16)],
        {"method": "subspace", "ensemble_size": 5},
    ),
    "smooth loss": (minimize, lambda u: np.cosh(u - 1).sum(), [[3.0, 2.0]], {}),
    "rough loss": (minimize, bumpy, [[3.0, 2.0]], {}),
}


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_of_fit_goes_on_as_if_unbroken(kind, path):
    function, model, arguments, options = KINDS[kind]
    options, points = options | {"seed": 0, "max_evaluations": 150}, []
    expected = function(model, *arguments, **options)

    def interrupted(u):
        if len(points) == limit:
            raise KeyboardInterrupt
        points.append(u)
        return model(u)

    for limit in [expected.evaluations * k // 4 for k in (1, 2, 3)]:  # noqa: B007
        with pytest.raises(KeyboardInterrupt):
            function(interrupted, *arguments, checkpoint=path, **options)
    limit = None
    assert_same(function(interrupted, *arguments, checkpoint=path, **options), expected)
    assert len(points) == expected.evaluations
