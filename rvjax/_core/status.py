"""Trouble as bits of an integer, which can cross `jit`, and the limits that set them."""

import enum

import numpy as np
from jax.typing import ArrayLike

from rvjax._core.pytree import Array, namespace

MAX_RHAT = 1.05
MIN_EFFECTIVE_DRAWS = 30
INTERVAL_DRAWS = 400  # effective ones, which put the ends of a 95% interval within about 0.13 sd
MAX_SCORE_MISS = 6  # standard errors; generous, since simulated scores can have heavy tails
MIN_ROUNDING_UNITS = 100
MAX_DENSITY_ROUNDING = 0.1
MAX_COLLAPSED_SHARE = 0.1  # of simulations, in an extreme state
MAX_COLLAPSE_RATE = 0.2  # of draws, with nearly all the weight on one particle
MAX_UNCOALESCED = 1e-3  # the share of perfect simulations that may end as Gibbs draws
MAX_OUTSIDE_SHARE = 5e-3  # of draws, where a simulated likelihood does not hold
MAX_MODE_ERROR = 0.1  # in sds, from the weights of modes that the chains seldom entered


class Status(enum.IntFlag):
    """The bits of a result's `status`. `result.status & Status.STUCK` tests one, under `jit` too.

    Example:
        >>> import rvjax
        >>> [bit.name for bit in rvjax.Status(20)]
        ['UNCONVERGED', 'SCORE_MISMATCH']
    """

    # Saved results hold these values: never renumber them.
    NON_FINITE = 1 << 0  #: Some input is NaN or infinite.
    STUCK = 1 << 1  #: A chain hardly moved.
    UNCONVERGED = 1 << 2  #: R-hat is too high.
    FEW_DRAWS = 1 << 3  #: There are too few effective draws.
    SCORE_MISMATCH = 1 << 4  #: The scores do not belong to the draws.
    OVERFITTED = 1 << 5  #: The chosen control does worse than the plain mean.
    LOW_PRECISION = 1 << 6  #: Rounding is coarse beside the posterior's width.
    UNEVEN_WEIGHTS = 1 << 7  #: A few draws hold the importance weights.
    SIMULATION_BIAS = 1 << 8  #: The simulations may be too short.
    DEGENERATE = 1 << 9  #: Simulations collapse, or stay in separate modes.
    UNDECLARED_BOUND = 1 << 10  #: The density ends at an edge that was not declared.
    COLLAPSED_PARTICLES = 1 << 11  #: One particle often holds nearly all the weight.
    TARGET_MISSED = 1 << 13  #: The run ended before it reached `precision` or `target_mcse`.
    INTERRUPTED = 1 << 14  #: The run was interrupted.
    NOT_COALESCED = 1 << 15  #: Some perfect simulations are not exact.
    DIVERGENT = 1 << 16  #: The sampler had divergences.
    UNADJUSTED = 1 << 17  #: Another library's sampler had no accept step.
    DISCRETISATION = 1 << 18  #: An SDE's Euler error may matter.
    HEAVY_TAILS = 1 << 19  #: An output's variance may be infinite.
    INVALID_CONTROL = 1 << 20  #: The tails are too heavy for the chosen control.
    NO_SCORE = 1 << 21  #: The model has no valid score.
    WRONG_SIMULATOR = 1 << 22  #: The simulator does not draw from the density.
    UNSUITED_PLAN = 1 << 23  #: The plan from `tune` does not suit these data.
    NOT_FITTED = 1 << 24  #: `estimate_each` has no fit of this model, and its figures are NaN.
    OUTSIDE_REGION = 1 << 25  #: Draws lie outside the region that a simulated likelihood covers.
    DOUBTFUL_LIKELIHOOD = 1 << 26  #: A likelihood in the density was made with a warning.
    UNWEIGHED_MODES = 1 << 27  #: The posterior has separate modes, whose weights are not known.


# What a result found about its own g and control says nothing about another use of its draws.
OF_G = (Status.HEAVY_TAILS | Status.OVERFITTED | Status.INVALID_CONTROL | Status.TARGET_MISSED).value
# What is read from the scores, and what an undeclared bound can cause.
OF_BOUNDS = (Status.SCORE_MISMATCH | Status.UNDECLARED_BOUND).value


def flag_if(condition: ArrayLike, flag: Status) -> Array:
    """`flag` as an int32 where `condition` holds, else 0."""
    return namespace(condition).where(condition, np.int32(flag.value), np.int32(0))
