"""The code that runs inside a process of the pool, and in the guard beside it.

This module is sent to the workers by value and imports nothing of the package. So the
worker of a NumPy model never imports torch, which would take seconds and hundreds of MB.
"""

import contextlib
import multiprocessing
import os
import pickle
import signal
import subprocess
import sys
import time
import traceback
from typing import Any

import cloudpickle
import psutil

_GUARD_INTERVAL = 0.2  # Seconds between two looks at the parent.


def begin(parent: int, script: str) -> None:
    """Lead a new process group, and start the guard that ends it.

    The group holds whatever the model starts, even after the worker has crashed. The guard
    is a process because a thread could not act while a hung model holds the GIL.
    """
    if sys.platform != "win32":
        os.setsid()
    command = [sys.executable, "-P", script, str(parent), str(os.getpid())]
    _state()["eki_guard"] = subprocess.Popen(command, stdin=subprocess.DEVNULL)


def prepare(model: bytes | None, tensors: bool, dtype: str) -> None:
    """Do all that must not count against the time of a run. None keeps the last model."""
    __import__("torch" if tensors else "numpy")
    if model is not None:
        _state()["eki_model"] = pickle.loads(model)
    if (torch := sys.modules.get("torch")) is not None:
        torch.set_default_dtype(getattr(torch, dtype))
        torch.set_grad_enabled(False)


def run(argument: bytes) -> tuple[bytes, str | None]:
    """The model's pickled output and None, or else its pickled exception and traceback."""
    try:
        return cloudpickle.dumps(_state()["eki_model"](pickle.loads(argument))), None
    except BaseException as error:
        frames = error.__traceback__ and error.__traceback__.tb_next  # Without this one.
        return _portable(error), "".join(traceback.format_exception(type(error), error, frames))
    finally:
        # The process will be killed, and its buffers with it.
        for stream in (sys.stdout, sys.stderr):
            with contextlib.suppress(Exception):
                stream.flush()


def kill_group(leader: int) -> None:
    """Kill what is left of a worker's process group."""
    if sys.platform != "win32":
        with contextlib.suppress(ProcessLookupError, PermissionError):
            os.killpg(leader, signal.SIGKILL)


def _state() -> dict[str, Any]:
    # Functions that are sent by value get new globals each time.
    return vars(multiprocessing.current_process())


def _portable(error: BaseException) -> bytes:
    """Many exceptions cannot be unpickled, and ``SystemExit`` must not end the fit."""
    if isinstance(error, Exception):
        with contextlib.suppress(Exception):
            pickle.loads(pickled := cloudpickle.dumps(error))
            return pickled
    return pickle.dumps(RuntimeError(f"{type(error).__name__}: {error}"))


def _guard(parent_id: int, worker_id: int) -> None:
    """Wait for the parent or the worker to end, then kill the worker and all it started."""
    with contextlib.suppress(psutil.NoSuchProcess):
        worker = psutil.Process(worker_id)
        with contextlib.suppress(psutil.NoSuchProcess):
            pair = (psutil.Process(parent_id), worker)
            while all(p.is_running() and p.status() != psutil.STATUS_ZOMBIE for p in pair):
                time.sleep(_GUARD_INTERVAL)
        for process in (*worker.children(recursive=True), worker):
            if process.pid != os.getpid():
                with contextlib.suppress(psutil.Error):
                    process.kill()
    kill_group(worker_id)


if __name__ == "__main__":
    _guard(*map(int, sys.argv[1:]))
