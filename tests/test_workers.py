"""``workers`` and ``timeout``: runs that hang or die, on real processes."""

import ctypes
import os
import pickle
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress
from pathlib import Path

import cloudpickle
import numpy as np
import psutil
import pytest
import torch

from torch_eki import EvaluationError, TEKIOptimizer, solve
from torch_eki._evaluation.member import Failure, Forward
from torch_eki._evaluation.pool import Pool
from torch_eki._problem.form import Form

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="uses POSIX signals")

T = np.linspace(0, 4, 30)
Y = 2 * np.exp(-0.7 * T) + 0.01 * np.random.default_rng(0).normal(size=30)


@pytest.fixture(autouse=True)
def by_value():
    """Send the models as a notebook's are sent, so that no worker imports this module."""
    cloudpickle.register_pickle_by_value(sys.modules[__name__])
    yield
    cloudpickle.unregister_pickle_by_value(sys.modules[__name__])


def decay(p):
    return p[0] * np.exp(-p[1] * T)


def outcomes(pool, function, count=1):
    """Each run's result and seconds, for the points 0, 1, ..."""
    points = torch.arange(count, dtype=torch.float64)[:, None]
    ended = pool.run(
        Forward(function, Form(numpy=True), torch.float64), points, list(range(count))
    )
    return [rest for _, *rest in sorted(ended, key=lambda outcome: outcome[0])]


def note(folder, *pids):
    for pid in pids:
        Path(folder, f"{pid}.pid").touch()


def start_children(folder):
    """A child, an orphaned grandchild, and a child in a session of its own."""
    orphan = subprocess.check_output("sleep 100 >/dev/null & echo $!", shell=True)
    children = [subprocess.Popen(["sleep", "100"], start_new_session=s) for s in (False, True)]
    note(folder, os.getpid(), int(orphan), *(child.pid for child in children))


def hold_the_gil():
    ctypes.PyDLL(None).sleep(100)


def noted(folder):
    return [int(path.stem) for path in folder.glob("*.pid")]


def alive(pid):
    with suppress(psutil.NoSuchProcess):
        return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
    return False


def soon(condition):
    deadline = time.monotonic() + 60
    while not condition() and time.monotonic() < deadline:
        time.sleep(0.05)
    return condition()


def all_end(pids):
    return len(pids) > 0 and soon(lambda: not any(map(alive, pids)))


def test_a_fit_with_runs_that_hang_or_die_gets_the_clean_answer_and_counts_them(tmp_path):
    def unreliable(p):
        note(tmp_path, os.getpid())
        for turn in range(10_000):  # Number the runs across processes.
            with suppress(FileExistsError):
                (tmp_path / f"{turn}.run").touch(exist_ok=False)
                break
        if turn % 16 in (2, 9):  # 6% of each.
            (tmp_path / f"{turn}.lost").touch()
            time.sleep(100) if turn % 16 == 2 else os.kill(os.getpid(), signal.SIGKILL)
        return decay(p)

    result = solve(unreliable, Y, [1, 1], workers=2, timeout=1, seed=0)
    clean = solve(decay, Y, [1, 1], seed=0)
    assert result.converged
    np.testing.assert_allclose(result.x, clean.x, rtol=1e-5)
    np.testing.assert_allclose(result.std, clean.std, rtol=0.02)
    assert result.failures == len(list(tmp_path.glob("*.lost"))) >= 2
    assert result.evaluations == len(list(tmp_path.glob("*.run")))
    assert not any(map(alive, noted(tmp_path)))


def test_the_result_is_that_of_any_other_executor():
    with ThreadPoolExecutor(2) as threads:
        expected = solve(decay, Y, [1, 1], workers=2, executor=threads, seed=0)
    result = solve(lambda p: decay(p), Y, [1, 1], workers=2, seed=0)
    assert result.x.tolist() == expected.x.tolist()
    assert result.history == expected.history


def test_a_hung_run_is_killed_with_all_that_it_started(tmp_path):
    def hangs_first(p):
        if p[0] == 0:
            start_children(tmp_path)
            hold_the_gil()
        return p

    with closing(Pool(1, 1.0)) as pool:
        (hung, seconds), (fine, _) = outcomes(pool, hangs_first, 2)
        assert len(noted(tmp_path)) == 4 and all_end(noted(tmp_path))
    assert "timeout=1 seconds" in hung.traceback and seconds >= 1
    assert fine.tolist() == [1]


def test_a_crash_ends_its_children_and_spares_the_other_runs(tmp_path):
    def crashes_first(p):
        if p[0] == 0:
            soon(lambda: (tmp_path / "began").exists())
            note(tmp_path, os.spawnlp(os.P_NOWAIT, "sleep", "sleep", "100"))
            os._exit(7)
        (tmp_path / "began").touch()
        return p * all_end(soon(lambda: noted(tmp_path)))

    with closing(Pool(2, None)) as pool:
        (crashed, _), (fine, _) = outcomes(pool, crashes_first, 2)
    assert "killed its process" in crashed.traceback and "EXIT(7)" in crashed.traceback
    assert fine.tolist() == [1]


def test_neither_the_start_nor_the_queue_counts_against_the_time():
    class SlowToLoad:
        def __reduce__(self):
            return load, ()

        def __call__(self, p):
            raise NotImplementedError

    def load():
        time.sleep(1.2)
        return lambda p: time.sleep(0.3) or p

    with closing(Pool(1, 1.0)) as pool:
        ended = outcomes(pool, SlowToLoad(), 4)
    assert [result.item() for result, _ in ended] == [0, 1, 2, 3]
    assert all(0.3 <= seconds < 1.2 for _, seconds in ended)


def test_a_worker_is_light_is_kept_and_is_replaced_if_it_dies_while_idle():
    def report(p):
        return np.array([os.getpid(), "torch" in sys.modules])

    with closing(Pool(1, None)) as pool:
        (first, _), (second, _) = outcomes(pool, report, 2)
        assert first.tolist() == second.tolist() and not first[1]
        os.kill(int(first[0]), signal.SIGKILL)
        assert all_end([int(first[0])])
        assert not isinstance(outcomes(pool, report)[0][0], Failure)


def test_any_exception_is_a_failed_run_with_its_traceback():
    class Unpicklable(Exception):
        def __init__(self, code, text):
            super().__init__(f"{text} ({code})")

    def raises(p):
        raise [Unpicklable(3, "negative"), SystemExit("no licence"), NameError("typo")][int(*p)]

    with closing(Pool(1, None)) as pool:
        failures = [failure for failure, _ in outcomes(pool, raises, 3)]
    for failure, text in zip(failures, ["negative (3)", "no licence", "typo"], strict=True):
        assert text in failure.traceback and "in raises" in failure.traceback
        assert __file__ in failure.traceback and "pool.py" not in failure.traceback
    assert [failure.bug for failure in failures] == [False, False, True]


def test_giving_up_a_round_kills_its_runs(tmp_path):
    def second_hangs(p):
        if p[0]:
            start_children(tmp_path)
            time.sleep(100)
        soon(lambda: len(noted(tmp_path)) == 4)
        return p

    points = torch.arange(2.0)[:, None]
    with closing(Pool(2, None)) as pool:
        with closing(
            pool.run(Forward(second_hangs, Form(numpy=True), torch.float64), points, [0, 1])
        ) as run:
            assert next(run)[0] == 0
        assert all_end(noted(tmp_path))


def test_a_script_needs_no_main_guard_and_leaves_nothing_when_it_is_killed(tmp_path):
    (script := tmp_path / "fit.py").write_text(
        "import ctypes, os, subprocess\n"
        "from torch_eki import solve\n"
        "def model(p):\n"
        "    child = subprocess.Popen(['sleep', '100'], start_new_session=True)\n"
        "    for pid in (child.pid, os.getpid()):\n"
        "        open(f'{pid}.pid', 'w').close()\n"
        "    ctypes.PyDLL(None).sleep(100)\n"
        "solve(model, [1, 2], [0, 0], workers=2)\n"
    )
    command = [sys.executable, script]
    with subprocess.Popen(command, cwd=tmp_path, stderr=subprocess.DEVNULL) as parent:
        try:
            assert soon(lambda: len(noted(tmp_path)) == 4)
            family = [each.pid for each in psutil.Process(parent.pid).children(recursive=True)]
        finally:
            parent.kill()
        assert all_end(family)


def test_a_model_that_always_hangs_ends_the_fit():
    with pytest.raises(EvaluationError, match="timed out"):
        solve(lambda p: time.sleep(100), [1.0], [0.0], timeout=0.05, max_evaluations=12)


def test_the_optimizer_sends_tensors_follows_its_model_and_ends_its_processes(tmp_path):
    scale = [1.0]

    def forward(u):
        note(tmp_path, os.getpid())
        return (scale[0] * u * torch.ones(1, requires_grad=True)).numpy()  # Needs no_grad.

    u = torch.zeros(2, dtype=torch.float64)
    optimizer = TEKIOptimizer(
        [u], forward=forward, observations=[1, 2], method="exponential", timeout=60, seed=0
    )
    assert optimizer.step() == pytest.approx(2.5)
    scale[0] = -1.0
    expected = 0.5 * (-u - torch.tensor([1, 2])).square().sum().item()
    assert u.any() and optimizer.step() == pytest.approx(expected)
    assert pickle.loads(cloudpickle.dumps(optimizer)).evaluations == optimizer.evaluations
    assert [pid != os.getpid() and alive(pid) for pid in noted(tmp_path)] == [True]
    del optimizer
    assert all_end(noted(tmp_path))


def test_a_finished_optimizer_has_no_processes(tmp_path):
    def forward(u):
        note(tmp_path, os.getpid())
        return u

    u = torch.zeros(1, dtype=torch.float64)
    optimizer = TEKIOptimizer([u], forward=forward, observations=[1.0], timeout=60)
    while not optimizer.finished:
        optimizer.step()
    assert u.item() == pytest.approx(1)
    assert [alive(pid) for pid in noted(tmp_path)] == [False]


def test_a_model_that_cannot_reach_a_worker_is_not_a_failed_run():
    lock = threading.Lock()
    with pytest.raises(TypeError, match=r"cannot be pickled.*ThreadPoolExecutor"):
        solve(lambda p: lock and p, [1.0], [0.0], workers=2)

    class Missing:
        def __call__(self, p):
            return p

        def __reduce__(self):
            return __import__, ("a_module_that_is_not_there",)

    with pytest.raises(RuntimeError, match=r"could not start.*a_module_that_is_not_there"):
        solve(Missing(), [1.0], [0.0], timeout=10)


def test_a_batched_model_stays_in_this_process():
    pids = set()
    result = solve(lambda p: pids.add(os.getpid()) or p, [1.0], [0.0], batched=True, workers=4)
    assert result.converged and pids == {os.getpid()}


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"workers": 0}, ValueError, "workers must be at least 1"),
        ({"workers": -1}, ValueError, "workers must be at least 1"),
        ({"workers": 2.5}, TypeError, "workers must be a whole number"),
        ({"timeout": 0}, ValueError, "timeout must be finite and above 0"),
        ({"timeout": "60"}, TypeError, "timeout must be a number"),
        ({"timeout": 1, "batched": True}, ValueError, "timeout limits single runs"),
    ],
)
def test_bad_options_are_refused(options, error, message):
    with pytest.raises(error, match=message):
        solve(decay, Y, [1, 1], **options)


def test_a_closure_has_neither_workers_nor_a_timeout():
    u = torch.zeros(2)
    with pytest.raises(ValueError, match="timeout limits the runs of forward"):
        TEKIOptimizer([u], timeout=1)
    with pytest.raises(ValueError, match="workers applies to a black box"):
        TEKIOptimizer([u], workers=2).step(lambda: u - 1)
