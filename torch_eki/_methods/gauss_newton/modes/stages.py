"""How many modes each stage probes, and how it shares out the runs that are left."""

from __future__ import annotations

import math

# The modes of the first stage, and their growth. From 2.5 to 5 did about as well on Darcy flow.
FIRST, _GROWTH = 24, 3
# The slopes take at most this many entries (256 MB).
_MOST_ENTRIES = 2**25
# Up to here the axes finish a fit, since their n×n algebra is quick and gives more digits.
_MOST_AXES = 1024
# Failed runs are tried again, and a round that the budget cuts short is lost whole. So a
# round takes at most this share of the runs that are left.
_SAFE_SHARE = 0.6


def mixes(budget: float) -> int:
    """How many runs measure the variance of all the modes that are not probed one by one."""
    return int(min(max(budget / 10, 2), 12))


def steps(budget: float) -> int:
    """How many runs to keep for a stage's steps."""
    return int(min(max(budget / 10, 2), 8))


def most_modes(n: int, outputs: int) -> int:
    """As many as there are, or as memory allows."""
    return min(n, max(_MOST_ENTRIES // outputs, FIRST))


def axes_fit(n: int, outputs: int) -> bool:
    """Whether a Jacobian along all the axes is small."""
    return n <= _MOST_AXES and n * outputs <= _MOST_ENTRIES


def grown(m: int) -> int:
    """The modes of the stage after one of m, if runs are plenty."""
    return max(round(_GROWTH * m), FIRST)


def planned(m: int, kept: bool, most: int, budget: float) -> int:
    """The modes of the stage after one of m, whose slopes are ``kept`` or measured again.

    Stages grow geometrically, so that all before the last cost a fraction of it. When the
    end of the budget is in sight, they are sized backwards from there.
    """
    overhead = mixes(budget) + steps(budget)
    if kept:
        return int(min(grown(m), most, m + budget - overhead))
    if budget >= 2 * (most + overhead):
        return min(grown(m), most)
    size, stages = budget - overhead, 2
    while True:
        smaller = (budget - stages * overhead) * (_GROWTH - 1) / (_GROWTH**stages - 1)
        if smaller < grown(m) / math.sqrt(_GROWTH):
            return int(min(size, most))
        size, stages = smaller, stages + 1


def room(size: int, budget: float, workers: int | None) -> int:
    """The most runs that the next round may have."""
    most = int(max(min(size, _SAFE_SHARE * budget), 1))
    return most - most % workers if workers is not None and most > workers else most
