"""The choices that follow a measurement: more draws, or longer simulations."""

import math

import numpy as np

from rvjax._core.status import Status
from rvjax._planning.plan import Plan

_RHAT_PER_FACTOR = 0.06  # k times the draws bring an R-hat of up to 1 + k times this under the limit
_LEAST_GROWTH, _OVERSHOOT = 1.5, 1.3  # aiming past the target keeps a lucky mcse from being the reason to stop
_MAX_DOUBLINGS = 2  # of the simulations' length


def more_draws(plan: Plan, drawn: int, status: int, rhat: float, mcse: np.ndarray) -> int:
    """For each chain, after `drawn` of them gave this status, largest R-hat and mcse. 0 ends the run."""
    excess = 0 if plan.target_mcse is None else (mcse / plan.target_mcse).max()
    if status & Status.INTERRUPTED:
        return 0
    room = plan.max_extension * plan.sampling.num_draws / drawn
    if room > 1 and status == Status.UNCONVERGED and rhat < 1 + _RHAT_PER_FACTOR * room:
        return min(plan.max_draws, 2 * drawn) - drawn
    if not 1 < excess < math.inf:
        return 0
    return min(plan.max_draws, math.ceil(drawn * max(_LEAST_GROWTH, _OVERSHOOT * excess**2))) - drawn


def may_double(plan: Plan, length: int, doublings: int, status: int) -> bool:
    """Whether simulations that proved too short are redone at twice the length. No length mends a degenerate model."""
    is_hopeless = status & (Status.DEGENERATE | Status.INTERRUPTED) or "score_length" in plan.blocks.method.traits()
    return not is_hopeless and doublings < _MAX_DOUBLINGS and 2 * length <= plan.score_pilot.max_sweeps
