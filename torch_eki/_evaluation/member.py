"""One call of the user's forward map, in this process or in a worker."""

import traceback
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torch_eki._problem.arrays import as_tensor
from torch_eki._problem.form import Form
from torch_eki._problem.labels import Labels, require_order

# Exceptions that point to a fault in the code, rather than to unlucky parameters.
_BUGS = (NameError, AttributeError, TypeError, ImportError, SyntaxError)


@dataclass(frozen=True)
class Failure:
    """A call that raised. Only ``error`` does not cross between processes."""

    traceback: str
    bug: bool = False
    error: BaseException | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        # Many exceptions cannot be unpickled, and one such would break a process pool.
        return Failure, (self.traceback, self.bug)


@dataclass(frozen=True)
class Forward:
    """The user's function, with the kind of array that it takes and the data's labels."""

    function: Callable[[Any], Any]
    numpy: bool
    dtype: torch.dtype
    labels: Labels = ()
    form: Form | None = None

    def __call__(self, points: Tensor) -> Tensor | Failure:
        """Hand ``points`` over. The result may be the model's own buffer."""
        parameters = (self.form or Form(self.numpy)).for_model(points, self.dtype)
        try:
            output = self.function(parameters)
        except Exception as error:
            text = "".join(traceback.format_exception(error))
            if isinstance(error, TypeError) and not self.numpy:
                text += (
                    "The model was given a tensor. If it needs a NumPy array, begin it with "
                    "u = u.numpy(), or give solve a NumPy x0.\n"
                )
            return Failure(text, isinstance(error, _BUGS), error)
        if output is None:
            return Failure("the model returned None.")
        require_order(output, self.labels, "The model's output")
        return as_tensor(output, "The model's output")
