"""The choices that follow the Langevin sampler's measurements: the length, size and friction of its steps.

They run in NumPy or in JAX.
"""

from typing import Any

import numpy as np

from rvjax._core.pytree import Array, namespace
from rvjax._pilot.fluctuations import Timings
from rvjax._pilot.segments import whole_parts
from rvjax.samplers._warm_up import Sampling

MIN_CHAINS = 8  # the search compares chains with each other, however few are to be kept
WINDOWS, MAX_WINDOWS = 2, 6  # of adaptation; one that changes much is followed by another
_STEP_SIZE = 0.6  # in sds, at the shortest autocorrelation time. The mean of a log exponential is then off by 0.005 sd
_MIN_STEP_FACTOR = 0.25
# The draws' autocorrelation time, in steps. A longer one lessens the effect of lag, and R-hat must still pass.
_MIN_TIME, _USUAL_TIME, _EFFECTIVE_DRAWS = 2.5, 4, 480
_MAX_INFLATION = 0.08  # the share of a variance that the scores' noise may add, before that is corrected for
_USUAL_DRAWS = 2048  # or 64 for each parameter. Beyond them the steps shrink, so that bias falls as the mcse does
# The variance of one step's score to aim for, in units of the information, in the direction that mixes most slowly.
# It may be high, since the plan's `score_noise` rules those that the parameters depend on.
_SLOWEST_NOISE, _CARRY_OVER_WEIGHT = 0.5, 3
_MAX_NOISE, _MAX_CARRY_OVER = 0.75, 0.06  # beyond these a length is too short
WARM_UP_SLOWNESS, MAX_SLOWNESS = 0.55, 0.62  # a segment of four autocorrelation times has 0.57, and of three 0.63
_MAX_DIVERGENT_SHARE, _MIN_DIVERGENCES = 0.001, 6  # warm-up, which is shorter, acts on half as many
MAX_WARM_UP_COLLAPSES = 0.02
MAX_CHANGE = 1.5  # a window of adaptation that changes a curvature by more is followed by another
# A skewed posterior gives less, and a complete graph far more.
ABRUPT_FORCE = 5  # times the largest usual one, from which the density ends abruptly.


def _excess_noise(plan: Sampling, timings: Timings) -> Any:
    """Over the noise aimed for. A weak but slow component, as near a critical point, adds little of it and much lag."""
    xp = namespace(timings)
    marginal = timings.marginal.noise + _CARRY_OVER_WEIGHT * xp.maximum(timings.marginal.carry_over, 0)
    return xp.maximum(timings.slowest.noise / _SLOWEST_NOISE, marginal / plan.score_noise)


def segment_length(plan: Sampling, length: Any, timings: Timings) -> Any:
    """The sweeps for a Langevin step, from the timing of segments of `length`. Their noise falls as one over it."""
    xp = namespace(timings)
    # Near its limit of one, the noise understates what is needed.
    factor = _excess_noise(plan, timings) * xp.where(timings.slowest.noise > 0.6, 1.5, 1)
    return xp.minimum(whole_parts(length * xp.clip(factor, 0.6, 4)), whole_parts(plan.pilot.max_sweeps))


def is_too_short(timings: Timings, factor: Any) -> Any:
    """For segments `factor` times as long as those timed."""
    carry_over = timings.marginal.carry_over - 2 * timings.marginal.carry_over_error
    return (factor < 1.5) & ((timings.slowest.noise > _MAX_NOISE) | (carry_over > _MAX_CARRY_OVER))


def lag_bias(timings: Timings, shortfall: Any, time: float) -> Any:
    """The bias of a parameter's mean to allow for, in sds, from the carry-over and the draws' autocorrelation time.

    `shortfall` is the length of the timed segments over that of the run's. `rvjax._core.allowances` has its factors.
    """
    xp = namespace(timings, shortfall)
    return xp.maximum(timings.marginal.carry_over, 0) * xp.minimum(shortfall, 1) / time


def pace(num_parameters: int, step_factor: Any, total_steps: int) -> tuple[Any, float, float]:
    """The step size, the least autocorrelation time and the most inflation of a variance, for so many steps."""
    slowing = max(1, total_steps / max(_USUAL_DRAWS, 64 * num_parameters)) ** 0.5
    time = float(np.clip(total_steps / _EFFECTIVE_DRAWS, _MIN_TIME, _USUAL_TIME)) * slowing
    return step_factor * _STEP_SIZE * (_MIN_TIME / time) ** 0.5, time, _MAX_INFLATION / slowing


def diverges(rates: Array, in_warm_up: bool = False) -> Any:
    """From 0 for each divergent step and 1 for each other."""
    return (rates == 0).sum() >= max(_MIN_DIVERGENCES / (1 + in_warm_up), _MAX_DIVERGENT_SHARE * rates.size)


def smaller_steps(step_factor: Any) -> Any:
    """The factor on the step size, after a window of adaptation with divergences."""
    return namespace(step_factor).maximum(step_factor / 2**0.5, _MIN_STEP_FACTOR)
