"""A checkpoint among real processes, signals, locks and disks."""

import errno
import os
import random
import resource
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from contextlib import suppress
from functools import partial
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import pytest
import torch

from tests.base_problem import Recorded, curved, fit
from tests.test_checkpoints import assert_same
from torch_eki import EvaluationWarning

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs fork and POSIX signals")
FLOW = {"method": "exponential", "t_end": 0.2}
SIGNALS = [signal.SIGTERM, signal.SIGKILL]


def noted(folder, seconds, u):
    """Writes each point down as its run ends."""
    time.sleep(seconds(u))
    with open(folder / "ended", "a") as file:
        print(time.time(), u.tobytes().hex(), file=file)
    return curved(u)


def ended(folder, before=np.inf):
    lines = (folder / "ended").read_text().splitlines() if (folder / "ended").exists() else []
    return [line.split()[1] for line in lines if float(line.split()[0]) < before]


def varied(u):
    return random.uniform(0.005, 0.03)


def hangs_at_the_start(u):
    return 0.01 if u.any() else 1000


def in_parallel(folder, seconds):
    with ProcessPoolExecutor(4, get_context("fork")) as pool:
        fit(
            forward=partial(noted, folder, seconds),
            executor=pool,
            checkpoint=folder / "fit.pt",
            **FLOW,
        )


def job(name, folder):
    """What a child process does."""
    if name == "parallel":
        in_parallel(folder, varied)
    elif name == "hung":
        in_parallel(folder, hangs_at_the_start)
    elif name == "serial":  # A quick run, and then one that never ends.
        model = partial(noted, folder, lambda u: 1000 * bool(ended(folder)))
        fit(forward=model, checkpoint=folder / "fit.pt", **FLOW)
    elif name == "read-only":
        if not os.getuid():
            # Whatever torch imports on demand may be out of reach for another user.
            with tempfile.TemporaryDirectory() as other:
                fit(forward=curved, checkpoint=shutil.copy(folder / "fit.pt", other))
            os.setuid(65534)  # No folder is read-only for root.
        model = Recorded(curved)
        assert fit(forward=model, checkpoint=folder / "fit.pt").converged and not model.points
    elif name == "full":
        fills_the_disk(folder)


def fills_the_disk(folder):
    def model(u):
        calls.append(u)
        room = 100 if 20 <= len(calls) < 40 else resource.RLIM_INFINITY
        resource.setrlimit(resource.RLIMIT_FSIZE, (room, resource.RLIM_INFINITY))
        time.sleep(0.01)
        if len(calls) in (30, 80):
            assert torch.load(folder / "fit.pt")["torch_eki_format"]
        if len(calls) == 80:
            shutil.copy(folder / "fit.pt", folder / "copy.pt")
        return curved(u)

    calls = []
    with pytest.warns(EvaluationWarning, match="fit.pt could not be written") as caught:
        result = fit(forward=model, checkpoint=folder / "fit.pt", **FLOW)
    assert len(caught) == 1
    assert_same(result, fit(forward=curved, **FLOW))


def serve():
    """Each line of input starts a child in a group of its own, which saves importing torch."""
    fit(forward=curved, **FLOW)
    for line in sys.stdin:
        if not (child := os.fork()):
            os.setsid()
            print(os.getpid(), flush=True)
            name, folder = line.strip().split(maxsplit=1)
            try:
                job(name, Path(folder))
            except BaseException:
                sys.excepthook(*sys.exc_info())
                os._exit(1)
            os._exit(0)
        print(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]), flush=True)


class Children:
    def __init__(self, server):
        self.server, self.started = server, []

    def start(self, name, folder):
        print(name, folder, file=self.server.stdin, flush=True)
        self.started.append(int(self.server.stdout.readline()))

    def wait(self):
        return int(self.server.stdout.readline())

    def kill(self, number):
        """Its workers are left alive, as they are when only the main process is killed."""
        with suppress(ProcessLookupError):
            os.kill(self.started[-1], number)
        return self.wait()

    def end_workers(self):
        while self.started:
            with suppress(ProcessLookupError):
                os.killpg(self.started.pop(), signal.SIGKILL)


@pytest.fixture(scope="module")
def server():
    code = "import tests.conftest, tests.test_checkpoint_files as t; t.serve()"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen(
        [sys.executable, "-c", code], cwd=Path(__file__).parents[1], **pipes
    ) as process:
        yield process


@pytest.fixture
def children(server):
    children = Children(server)
    yield children
    children.end_workers()


def wait_for(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.005)


def resumed(path):
    """The points that the rest of the fit runs. It must end as an unbroken one does."""
    model = Recorded(curved)
    assert_same(fit(forward=model, checkpoint=path, **FLOW), fit(forward=curved, **FLOW))
    return {point.tobytes().hex() for point in model.points}


@pytest.mark.parametrize("number", SIGNALS)
@pytest.mark.parametrize(("name", "runs"), [("hung", 10), ("serial", 1)])
def test_finished_runs_survive_a_kill_while_another_hangs(
    name, runs, number, children, tmp_path
):
    children.start(name, tmp_path)
    wait_for(lambda: len(ended(tmp_path)) == runs)
    time.sleep(1)
    assert children.kill(number) == -number
    assert not resumed(tmp_path / "fit.pt") & set(ended(tmp_path))
    assert sorted(file.name for file in tmp_path.iterdir()) == ["ended", "fit.pt"]


def test_twenty_kills_at_random_moments_of_a_parallel_fit(children, tmp_path):
    rng = random.Random(0)
    for kill in range(20):
        folder = tmp_path / str(kill // 2)
        folder.mkdir(exist_ok=True)
        target = len(ended(folder)) + rng.randrange(1, 30)
        children.start("parallel", folder)
        wait_for(lambda folder=folder, target=target: len(ended(folder)) >= target)
        time.sleep(rng.uniform(0, 0.02))
        moment = time.time()
        children.kill(rng.choice(SIGNALS))
        children.end_workers()
        again = resumed(shutil.copy(folder / "fit.pt", tmp_path / "copy.pt"))
        assert not again & set(ended(folder, before=moment - 2))
        # These runs are so short that the time says little. None waits for its round to end.
        assert len(again & set(ended(folder))) < 11


def test_a_second_process_is_refused_and_leaves_the_first_alone(children, tmp_path):
    children.start("serial", tmp_path)
    wait_for(lambda: ended(tmp_path))
    model = Recorded(curved)
    for _ in range(2):
        with pytest.raises(RuntimeError, match=r"fit\.pt is in use by another process"):
            fit(forward=model, checkpoint=tmp_path / "fit.pt", **FLOW)
    assert not model.points
    assert children.kill(signal.SIGKILL) == -signal.SIGKILL


def test_a_second_fit_in_the_same_process_is_refused(tmp_path):
    path = tmp_path / "fit.pt"
    with pytest.raises(RuntimeError, match="in use"):
        fit(checkpoint=path, callback=lambda _: fit(checkpoint=path))
    assert fit(checkpoint=path).converged


def test_a_full_disk_is_a_warning_and_the_checkpoint_catches_up(children, tmp_path):
    children.start("full", tmp_path)
    assert children.wait() == 0
    assert len(resumed(tmp_path / "copy.pt")) == fit(forward=curved, **FLOW).evaluations - 79
    assert not resumed(tmp_path / "fit.pt")


def test_a_disk_that_is_full_from_the_start_is_an_error_before_any_run(tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    model = Recorded()
    with pytest.raises(OSError, match="No space"):
        fit(forward=model, checkpoint=tmp_path / "fit.pt")
    assert not model.points and not list(tmp_path.iterdir())


def test_a_finished_checkpoint_opens_in_a_read_only_folder(children):
    with tempfile.TemporaryDirectory() as name:
        fit(forward=curved, checkpoint=Path(name) / "fit.pt")
        os.chmod(Path(name) / "fit.pt", 0o444)
        os.chmod(name, 0o555)
        children.start("read-only", name)
        assert children.wait() == 0


def test_the_path_is_resolved_once_through_home_and_links(tmp_path, monkeypatch):
    def model(u):
        os.chdir(tmp_path / "runs")
        return curved(u)

    for folder in ("runs", "scratch"):
        (tmp_path / folder).mkdir()
    (tmp_path / "fit.pt").symlink_to(tmp_path / "scratch" / "real.pt")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HOME", str(tmp_path))
    fit(forward=model, checkpoint="fit.pt", **FLOW)
    assert (tmp_path / "fit.pt").is_symlink() and not list((tmp_path / "runs").iterdir())
    assert not resumed("~/fit.pt")


def test_a_record_cut_short_anywhere_costs_only_what_came_after_it(tmp_path):
    def callback(state):
        if state.step == 2:
            contents.append((tmp_path / "fit.pt").read_bytes())

    contents = []
    fit(forward=curved, checkpoint=tmp_path / "fit.pt", callback=callback, **FLOW)
    left = []
    for cut in (0, 1, 500, 9000, 15000):
        (tmp_path / "cut.pt").write_bytes(contents[0][: len(contents[0]) - cut])
        left.append(len(resumed(tmp_path / "cut.pt")))
    assert left[0] == left[1] == fit(forward=curved, **FLOW).evaluations - 33
    assert left == sorted(left) and left[-1] <= left[0] + 22


def dies_in_its_twentieth_run(folder, u):
    if len(ended(folder)) == 19:
        os._exit(1)
    return noted(folder, lambda _: 0, u)


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_broken_pool_carries_the_result_and_loses_no_run(tmp_path):
    model, path = partial(dies_in_its_twentieth_run, tmp_path), tmp_path / "fit.pt"
    with (
        ProcessPoolExecutor(1, get_context("fork")) as pool,
        pytest.raises(BrokenProcessPool) as caught,
    ):
        fit(forward=model, executor=pool, checkpoint=path, **FLOW)
    assert caught.value.result.evaluations == len(caught.value.result.runs) == 19
    assert not resumed(path) & set(ended(tmp_path))


def bytes_written():
    return int(Path("/proc/self/io").read_text().split()[3])


@pytest.mark.skipif(not Path("/proc/self/io").exists(), reason="needs the system's counts")
def test_the_bytes_written_are_in_proportion_to_the_steps(tmp_path):
    written = []
    for steps in (30, 300):
        before, path = bytes_written(), tmp_path / str(steps)
        fit("euler", checkpoint=path, lr=1e-5, t_end=steps * 1e-5, ensemble_size=3)
        written.append(bytes_written() - before)
    assert written[1] <= 11 * written[0]
