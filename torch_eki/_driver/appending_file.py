"""A file that ``torch.load`` opens, with records appended to it.

The base is in torch's sequential format, which ignores what follows it, as its zip format
would not. Each record is a length, a CRC-32 and a pickle of plain values and tensors. One that
a kill has cut short is ignored. Reading runs no code from the file.
"""

import io
import os
import pickle
import struct
import time
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import torch
from torch import Tensor

_HEADER = struct.Struct("<QI")
# Records survive a kill at once. Against a crash of the machine, they are flushed to the
# disk if this many seconds have passed, or if they stand for that much work.
_SYNC_SECONDS = 1.0


class AppendingFile:
    """``base_size`` and ``appended`` are the bytes of the two parts, as last written."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.base_size = self.appended = 0
        self._partial = path.with_name(path.name + ".partial")
        self._file: IO[bytes] | None = None
        self._synced = 0.0

    @property
    def appendable(self) -> bool:
        """Whether the file is known to end with a whole record, or with its base."""
        return self._file is not None

    def read(self) -> tuple[Any, list[Any]]:
        """The base, and the whole records after it."""
        with self.path.open("rb") as file:
            zipped = file.read(2) == b"PK"
            file.seek(0)
            base = torch.load(file, map_location="cpu", weights_only=True)
            return base, [] if zipped else list(_records(file))

    def replace(self, base: Any) -> None:
        """Write a new file in one move, so that a kill leaves the old one or the new."""
        self.close()
        try:
            with self._partial.open("wb") as file:
                torch.save(base, file, _use_new_zipfile_serialization=False)
                file.flush()
                os.fsync(file.fileno())
            self._partial.replace(self.path)
        finally:
            self._partial.unlink(missing_ok=True)
        self.base_size, self.appended = self.path.stat().st_size, 0
        self._file, self._synced = self.path.open("ab", buffering=0), time.monotonic()

    def append(self, record: Any, seconds: float = 0.0) -> None:
        """Add a record, which took ``seconds`` to compute."""
        assert self._file is not None
        buffer = io.BytesIO()
        _Pickler(buffer, protocol=4).dump(record)
        payload = buffer.getvalue()
        rest = memoryview(_HEADER.pack(len(payload), zlib.crc32(payload)) + payload)
        self.appended += len(rest)
        try:
            while rest:
                rest = rest[self._file.write(rest) :]
            if seconds >= _SYNC_SECONDS or time.monotonic() - self._synced >= _SYNC_SECONDS:
                os.fsync(self._file.fileno())
                self._synced = time.monotonic()
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        """After this, the next write has to be ``replace``."""
        file, self._file = self._file, None
        if file is not None:
            file.close()


def _records(file: IO[bytes]) -> Iterator[Any]:
    end = os.fstat(file.fileno()).st_size
    while len(header := file.read(_HEADER.size)) == _HEADER.size:
        size, checksum = _HEADER.unpack(header)
        if not 0 < size <= end or zlib.crc32(payload := file.read(size)) != checksum:
            return
        yield _Unpickler(io.BytesIO(payload)).load()


class _Pickler(pickle.Pickler):
    """Writes a tensor as its bytes, in a tenth of the time of ``torch.save``."""

    def persistent_id(self, value: Any) -> Any:
        if not isinstance(value, Tensor):
            return None
        # The layout is kept, because products round differently in another.
        dense = value.detach().to("cpu", copy=True)
        raw = dense.as_strided((dense.numel(),), (1,)).view(torch.uint8).numpy().tobytes()
        return str(dense.dtype).removeprefix("torch."), tuple(dense.shape), dense.stride(), raw


class _Unpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        raise pickle.UnpicklingError(
            f"A record holds {module}.{name}, which is no plain value."
        )

    def persistent_load(self, saved: Any) -> Tensor:
        name, shape, strides, raw = saved
        dtype = vars(torch)[name]
        if not raw:
            return torch.empty(shape, dtype=dtype)
        return torch.frombuffer(bytearray(raw), dtype=dtype).as_strided(shape, strides)
