"""Refines an SDE's grid until it hardly moves the posterior."""

import math
from collections.abc import Callable

from rvjax._pilot.euler_error import STALE, TOLERANCE

_ACCEPT = 0.8 * TOLERANCE  # the margin covers a pilot's error in the sds
_AIM = 0.7 * TOLERANCE  # a little further, so that one refinement is usually the last
_MAX_FACTOR = 32  # on the steps in each gap, and so on the time of a run
_BLIND_FACTOR = 4  # where the error is too large for its size to predict anything


def refine(measure: Callable[[int], float], room: int, doubles: bool = False) -> tuple[int, float]:
    """The factor on the steps in each gap, at most `room`, and the error that it leaves, in posterior sds.

    Args:
        measure: The error at a factor, or NaN.
        doubles: Whether `measure` follows a guide, which can only go to steps of half the length. It needs no margin,
            since it uses no draws.
    """
    factor, error = 1, measure(1)
    while error > TOLERANCE if doubles else not error <= _ACCEPT:
        growth = 2 if doubles else error / _AIM if error < STALE else _BLIND_FACTOR
        if (finer := min(math.ceil(factor * growth), room, _MAX_FACTOR)) <= factor:
            break
        factor = finer
        # Measuring the last grid has then tried this one too, whose error is half as large.
        is_known = doubles and (error / 2 <= TOLERANCE or factor == room)
        error = error / 2 if is_known else measure(factor)
    return factor, error
