"""The wall time of a small fit, over that of SciPy's ``least_squares`` on the same model."""

import statistics
import warnings
from collections.abc import Iterator
from functools import partial

import numpy as np

from benchmarks.nist import Fit, scipy, torch_eki
from benchmarks.problems import NIST_NAMES, data_folder, nist_problem
from benchmarks.timing import Row, least_times


def rows() -> Iterator[Row]:
    """Over NIST's 54 fits, with each solver set as in ``benchmarks.nist``."""
    if data_folder() is None:
        return
    fits = [
        Fit(p, start, False, 0) for p in map(nist_problem, NIST_NAMES) for start in p.starts
    ]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Far from their answers, the models overflow.
        ours, theirs = np.transpose(
            [least_times([partial(torch_eki, fit), partial(scipy, fit)], 3) for fit in fits]
        )
    yield "a NIST fit over SciPy's, median of 54", statistics.median(ours / theirs), "≤ 4"
    yield "all 54 NIST fits over SciPy's", ours.sum() / theirs.sum(), "≤ 4"
