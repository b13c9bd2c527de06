"""One fit at a time on a checkpoint."""

import errno
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

if sys.platform == "win32":
    import msvcrt

    def _take(descriptor: int) -> None:
        msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
else:
    import fcntl

    def _take(descriptor: int) -> None:
        # Unlike flock, this is not inherited by forked workers, which may outlive a kill.
        fcntl.lockf(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)


# The system's lock belongs to a whole process, so its threads are told apart here.
_holders: dict[tuple[int, Path], object] = {}


@contextmanager
def locked(path: Path) -> Iterator[None]:
    """Hold a lock on a file beside ``path``, which the system frees if the process dies.

    Where no such file can be made or locked, as in a read-only folder, it goes without.
    """
    key, token, lock = (os.getpid(), path), object(), path.with_name(path.name + ".lock")
    if _holders.setdefault(key, token) is not token:
        raise _in_use(path)
    descriptor = None
    try:
        descriptor = _acquired(lock, path)
        yield
    finally:
        if descriptor is not None:
            with suppress(OSError):
                lock.unlink()
            os.close(descriptor)
        del _holders[key]


def _acquired(lock: Path, path: Path) -> int | None:
    while True:
        try:
            descriptor = os.open(lock, os.O_RDWR | os.O_CREAT, 0o666)
        except OSError:
            return None
        try:
            _take(descriptor)
        except OSError as error:
            if error.errno not in (errno.EACCES, errno.EAGAIN):
                return descriptor
            os.close(descriptor)
            raise _in_use(path) from None
        # The last holder may have removed the file between our opening and locking it.
        with suppress(FileNotFoundError):
            if os.path.samestat(os.fstat(descriptor), lock.stat()):
                return descriptor
        os.close(descriptor)


def _in_use(path: Path) -> RuntimeError:
    return RuntimeError(
        f"The checkpoint {path} is in use by another process or thread, whose fit is still "
        "running. Wait until it has ended, or give each fit its own path."
    )
