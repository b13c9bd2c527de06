"""Tells a closure that draws a new batch at each call from one that is merely noisy."""

from torch import Tensor

# Round-off from summing a batch in another order stays below this share of the loss.
_ROUND_OFF = 1e-3
# A correlation of fewer residuals than this says little.
_FEWEST = 8


def draws_batches(first: Tensor, second: Tensor, same_inputs: bool | None) -> bool:
    """Whether two results for the same parameters look like those of different batches.

    Noise leaves two vectors of residuals alike entry by entry, and a new batch does not.

    Args:
        first, second: the outputs of the two calls.
        same_inputs: whether the model was given the same, or None if that was not seen.
    """
    if first.shape != second.shape:
        return True
    a, b = first.double().flatten(), second.double().flatten()
    change, size = float((a - b).norm()), float(a.norm())
    if same_inputs or not change > 0:
        return False
    if len(a) == 1:
        return change > _ROUND_OFF * size
    if same_inputs is None and (len(a) < _FEWEST or change < size / 2):
        return False
    # Their correlation is below a half, or they are few and far apart.
    a, b = a - a.mean(), b - b.mean()
    return bool(4 * a @ b < a @ a + b @ b) or (len(a) < _FEWEST and change > size / 10)
