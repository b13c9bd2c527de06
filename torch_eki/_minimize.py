"""The minimum of a scalar black box, in one call."""

from collections.abc import Callable
from typing import Any

from torch_eki._results.result import Result
from torch_eki._solve import fit, require_known

_FOR_DATA = ("observations", "noise_std", "noise_cov", "likelihood", "discrepancy")


def minimize(fun: Callable[[Any], Any], x0: Any = None, **options: Any) -> Result:
    """Minimise a function that returns one number, without derivatives.

    The function may be rough, noisy or piecewise constant. If it is a sum of squares or a
    likelihood, ``solve`` needs far fewer runs, because it sees each term.

    Example:
        ```python
        result = minimize(lambda p: abs(p[0] - 1) + (p[1] + 2) ** 2, [0.0, 0.0], spread=0.5)
        ```

    Args:
        fun: from the parameters to a number. A run that raises, or returns NaN or
            infinity, has failed, and the search goes on without it.
        x0: the start, as for ``solve``: an array, a tensor, or a dict of named values.
            Finite ``bounds``, a ``prior`` or an ``ensemble`` can stand in for it.
        **options: the keywords of ``solve``, except those that describe data. The most
            useful are ``spread``, the distance over which to look at first, ``bounds``
            and ``max_evaluations``. With ``maximize=True`` it finds the largest value
            instead, and every ``loss`` in the result has the sign that ``fun`` gave it.

    Returns:
        A ``Result`` whose ``loss`` is the value at ``x``, with any prior's penalty.

    Raises:
        EvaluationError: if too few runs succeed. It carries the progress so far as its
            attribute ``result``.
    """
    for name in _FOR_DATA:
        if name in options:
            raise TypeError(
                f"minimize has no keyword {name!r}, because it knows no data. To fit a "
                "model's outputs to data, use solve."
            )
    require_known("minimize", options)
    return fit(fun, None, x0, **options)
