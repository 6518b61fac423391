"""The choices that follow a measurement: more draws, longer simulations, a finer grid."""

import math

import numpy as np

from rvjax._core.status import Status
from rvjax._planning.plan import Plan
from rvjax.models._discretisation import TOLERANCE

_RHAT_PER_FACTOR = 0.06  # k times the draws bring an R-hat of up to 1 + k times this under the limit
_LEAST_GROWTH, _OVERSHOOT = 1.5, 1.3  # aiming past the target keeps a lucky mcse from being the reason to stop
_MAX_DOUBLINGS = 2  # of the simulations' length
_ACCEPT = 0.8 * TOLERANCE  # the margin covers a pilot's error in the sds
_AIM = 0.7 * TOLERANCE  # a little further, so that one refinement is usually the last
_MAX_FACTOR = 32  # on the steps in each gap, and so on the time of a run
_BLIND_FACTOR = 4  # where the error is too large for its size to predict anything
STALE = 1.0  # the error, in sds, beyond which a pilot's draws do not stand for a finer grid's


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


def finer_factor(factor: int, error: float, room: int) -> int:
    """The next factor on a grid's steps, at most `room`, after `factor` left this error. The same one ends it."""
    wanted = math.ceil(factor * (error / _AIM if error < STALE else _BLIND_FACTOR))
    return factor if error <= _ACCEPT else max(1, min(wanted, room, _MAX_FACTOR))
