"""One call of the user's forward map, in this process or in a worker."""

import traceback
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from torch_eki._problem.form import Form
from torch_eki._problem.series import Reader

# Exceptions that point to a fault in the code, rather than to unlucky parameters.
_BUGS = (NameError, AttributeError, TypeError, ImportError, SyntaxError)
# The most names of parameters that a message shows.
_LISTED = 20


@dataclass(frozen=True)
class Failure:
    """A call that raised, or whose output was ``misshapen``: unlike the observations.

    Only ``error`` does not cross between processes.
    """

    traceback: str
    bug: bool = False
    error: BaseException | None = None
    misshapen: bool = False

    def __reduce__(self) -> tuple[Any, ...]:
        # Many exceptions cannot be unpickled, and one such would break a process pool.
        return Failure, (self.traceback, self.bug, None, self.misshapen)


@dataclass(frozen=True)
class Forward:
    """The user's function, with the form that it takes and the reader of what it returns."""

    function: Callable[[Any], Any]
    form: Form
    dtype: torch.dtype
    reader: Reader = field(default_factory=Reader)
    batched: bool = False

    def __call__(self, points: Tensor) -> Tensor | Failure:
        """Hand ``points`` over. The result may be the model's own buffer."""
        if not (self.batched and len(points) == self.reader.listed > 1):
            return self._call(points)
        # With as many points as series, a list could hold an item for each of either.
        parts = []
        for half in (points[:1], points[1:]):
            result = self._call(half)
            if isinstance(result, Failure) or not result.ndim:
                return result
            parts.append(result.clone())
        return torch.cat(parts)

    def argument(self) -> str:
        """What the model is called with, for the error when no call has worked."""
        form = self.form
        what = "a NumPy array" if form.numpy else "a tensor"
        if form.keyed:
            keys = [
                f"{name!r} (shape {shape})" if shape else repr(name)
                for name, shape in zip(form.names, form.shapes, strict=True)
            ]
            listed = ", ".join(keys if len(keys) <= _LISTED else [*keys[:_LISTED], "..."])
            what = f"a dict{'' if form.numpy else ' of tensors'} with the keys {listed}"
        text = f"The model was given {what} as its only argument."
        if self.batched:
            text += " With batched=True, there is a first axis with a row for each run."
        if not form.numpy:
            text += " If it needs NumPy, convert with .numpy(), or give solve a NumPy x0."
        elif form.keyed and set(form.shapes) == {(2,)}:
            text += " If the pairs in x0 are ranges, pass them as bounds= instead."
        return text

    def _call(self, points: Tensor) -> Tensor | Failure:
        parameters = self.form.for_model(points, self.dtype)
        try:
            output = self.function(parameters)
        except Exception as error:
            text = "".join(traceback.format_exception(error))
            return Failure(text, isinstance(error, _BUGS), error)
        if output is None:
            return Failure("the model returned None.")
        return read(self.reader, output, len(points) if self.batched else None)


def read(reader: Reader, output: Any, rows: int | None = None) -> Tensor | Failure:
    """What a model returned, as a tensor, unless it does not match the observations."""
    try:
        return reader(output, rows)
    except ValueError as error:
        return Failure(str(error), error=error, misshapen=True)
