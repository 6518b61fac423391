"""Trouble as bits of an integer, which can cross `jit`, and the limits that set them."""

import enum
from typing import Any

import numpy as np

from rvjax._core.pytree import Array, namespace

MAX_RHAT = 1.05
MIN_EFFECTIVE_DRAWS = 30
MAX_SCORE_MISS = 6  # standard errors; generous, since simulated scores can have heavy tails
MIN_ROUNDING_UNITS = 100
MAX_DENSITY_ROUNDING = 0.1
MAX_COLLAPSED_SHARE = 0.1  # of simulations, in an extreme state
MAX_COLLAPSE_RATE = 0.2  # of draws, with nearly all the weight on one particle
MAX_UNCOALESCED = 1e-3  # the share of perfect simulations that may end as Gibbs draws


class Status(enum.IntFlag):
    """The values are stored in saved results: never renumber them."""

    NON_FINITE = 1 << 0
    STUCK = 1 << 1
    UNCONVERGED = 1 << 2
    FEW_DRAWS = 1 << 3
    SCORE_MISMATCH = 1 << 4
    OVERFITTED = 1 << 5
    LOW_PRECISION = 1 << 6
    UNEVEN_WEIGHTS = 1 << 7
    SIMULATION_BIAS = 1 << 8
    DEGENERATE = 1 << 9
    UNDECLARED_BOUND = 1 << 10
    COLLAPSED_PARTICLES = 1 << 11
    TARGET_MISSED = 1 << 13
    INTERRUPTED = 1 << 14
    NOT_COALESCED = 1 << 15
    DIVERGENT = 1 << 16
    UNADJUSTED = 1 << 17
    DISCRETISATION = 1 << 18
    HEAVY_TAILS = 1 << 19
    INVALID_CONTROL = 1 << 20
    NO_SCORE = 1 << 21
    WRONG_SIMULATOR = 1 << 22


# What a result found about its own g and control says nothing about another use of its draws.
OF_G = (Status.HEAVY_TAILS | Status.OVERFITTED | Status.INVALID_CONTROL | Status.TARGET_MISSED).value
# What is read from the scores, and what an undeclared bound can cause.
OF_BOUNDS = (Status.SCORE_MISMATCH | Status.UNDECLARED_BOUND).value


def flag_if(condition: Any, flag: Status) -> Array:
    """`flag` as an int32 where `condition` holds, else 0."""
    return namespace(condition).where(condition, np.int32(flag.value), np.int32(0))
