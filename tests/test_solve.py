"""What ``solve`` adds: stopping, the history, the callback and the progress bar."""

import io

import numpy as np
import pandas as pd
import pytest

from tests.base_problem import FLOWS, METHODS, NOISE, Y, curved, fit, linear
from torch_eki import solve

every_method = pytest.mark.parametrize("method", METHODS)


@every_method
def test_the_history_is_a_table_of_true_losses(method):
    seen = []
    result = fit(method, curved, callback=lambda s: seen.append((s.x, s.ensemble, s.loss)))
    table = pd.DataFrame(result.history)
    assert list(table) == [
        "step",
        "evaluations",
        "rounds",
        "failures",
        "time",
        "loss",
        "spread",
    ]
    assert list(table.step) == list(range(len(seen)))
    assert table.evaluations.is_monotonic_increasing
    assert table.iloc[-1][["evaluations", "loss"]].tolist() == [result.evaluations, result.loss]
    for (x, members, loss), row in zip(seen, result.history, strict=True):
        residuals = np.concatenate([(curved(x) - Y) / NOISE, x])
        assert loss == row["loss"] == pytest.approx(residuals @ residuals / 2)
        if method in FLOWS:
            assert row["spread"] == pytest.approx(members.var(0).sum())


@every_method
def test_the_callback_stops_the_run_at_the_state_that_it_saw(method):
    seen = []
    result = fit(method, curved, callback=lambda s: seen.append(s.x) or s.step == 2)
    assert len(seen) == len(result.history) == 3
    np.testing.assert_array_equal(result.x, seen[-1])
    assert not result.converged
    assert "callback" in result.message


@pytest.mark.parametrize("method", [*FLOWS, "stochastic"])
@pytest.mark.parametrize("lr", [None, 0.03])
def test_a_flow_ends_at_t_end_exactly_and_has_not_converged_there(method, lr):
    result = fit(method, t_end=0.1, lr=lr)
    assert result.time == result.history[-1]["time"] == 0.1
    assert not result.converged
    if lr:
        assert {0.03, 0.06} <= {row["time"] for row in result.history}


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.mark.parametrize("stream", [io.StringIO, Terminal])
@pytest.mark.parametrize("progress", [False, True])
def test_the_progress_bar_shows_on_a_terminal_alone(stream, progress, monkeypatch):
    monkeypatch.setattr("sys.stderr", output := stream())
    fit(progress=progress)
    shown = progress and stream is Terminal
    assert "loss=" in output.getvalue() if shown else not output.getvalue()


@pytest.mark.parametrize("method", ["auto", "exponential", "euler", "stochastic"])
def test_the_discrepancy_principle_stops_before_the_noise_is_fitted(method):
    s = np.linspace(0, 1, 20)
    blur = np.exp(-(((s - s[:, None]) / 0.12) ** 2)) / 4
    truth = np.sin(np.pi * s)
    y = blur @ truth + 0.01 * np.random.default_rng(0).normal(size=20)
    options = {"noise_std": 0.01, "spread": 1.0, "method": method, "seed": 0}
    result = solve(lambda u: blur @ u, y, np.zeros(20), discrepancy=1.1, **options)
    level = 0.5 * 1.1**2 * 20
    assert result.converged
    assert "discrepancy" in result.message
    assert result.history[-2]["loss"] > level >= result.loss
    # Perturbed observations leave sampling noise where the data say nothing.
    limit = 1.0 if method == "stochastic" else 0.3
    assert abs(result.x - truth).max() < limit
    assert abs(np.linalg.solve(blur, y) - truth).max() > 100


def test_a_result_prints_its_verdict_and_parameters():
    lines = str(fit("posterior")).splitlines()
    assert lines[0].startswith("Converged")
    assert lines[-1].split() == ["x[1]", "1.990066", "+/-", "0.0813"]
    many = solve(lambda u: linear(u[:2]), Y, np.ones(500), max_evaluations=5)
    assert str(many).endswith("and 490 more")


def test_a_fit_far_above_the_stated_noise_is_pointed_out():
    assert "stated noise" not in fit().message
    # The residuals are (1, 1, −1), which is ten times the noise.
    assert "10 times the stated noise" in fit(observations=[1, 2, 6], prior=None).message
