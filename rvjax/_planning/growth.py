"""The choices that follow a measurement: the thinning, more draws, or longer simulations."""

import math

import numpy as np

from rvjax._core.pytree import Array, namespace
from rvjax._core.status import INTERVAL_DRAWS, Status
from rvjax._planning.plan import Plan
from rvjax._planning.sizes import Length
from rvjax.samplers._warm_up import Sampling

_RHAT_PER_FACTOR = 0.06  # k times the draws bring an R-hat of up to 1 + k times this under the limit
_HOPELESS_RHAT = 1.5
_LEAST_GROWTH, _OVERSHOOT = 1.5, 1.3  # aiming past the target keeps a lucky mcse from being the reason to stop
_MAX_DOUBLINGS = 2  # of the simulations' length
# Effective draws to thin for. A lag-one autocorrelation understates the time of chains that sometimes stick.
_THINNED_FOR, _MAX_THIN = 2.5 * INTERVAL_DRAWS, 64
_SPARE = 0.85  # the excess beyond which many other data sets would miss the target
# What a run may show only because it is shorter than usual.
_OF_SHORT_RUNS = Status.UNCONVERGED | Status.FEW_DRAWS | Status.STUCK | Status.HEAVY_TAILS | Status.SCORE_MISMATCH


def thinning(plan: Sampling, steps: Array, is_slow: bool = False) -> Array:
    """So that the first batch is enough for an interval. `steps` are warm-up's last: (steps, chains, parameters)."""
    xp = namespace(steps)
    if not (plan.chooses_thin or (is_slow and plan.may_thin)) or len(steps) < 2:
        return np.asarray(plan.thin, np.int32)
    jumps = xp.maximum((xp.diff(steps, axis=0) ** 2).mean((0, 1)), np.finfo(steps.dtype).tiny)
    time = (4 * steps.var((0, 1)) / jumps - 1).max()  # that of an autoregression with such jumps
    wanted = xp.nan_to_num(time * (_THINNED_FOR / (plan.num_chains * plan.num_draws)))
    if not plan.chooses_thin:
        wanted = xp.maximum(xp.nan_to_num(time) * plan.is_cheap, xp.maximum(wanted, plan.thin))
    return xp.clip(xp.ceil(wanted), 1, _MAX_THIN).astype(np.int32)


def target_of(plan: Plan, sd: Array) -> Array | None:
    """The mcse to reach, for each output or in one number for all."""
    aim, given = plan.aim(), plan.target_mcse
    if aim is None:
        return given
    xp = namespace(sd, given)
    share = xp.where(sd > 0, aim * sd, np.inf)  # a constant has only its rounding for an error
    return share if given is None else xp.minimum(share, xp.asarray(given, share.dtype))


def excess(plan: Plan, mcse: Array, sd: Array, effective_draws: Array) -> Array:
    """The largest mcse over its target, or likewise for the error of an interval. It is 0 if there is no target."""
    xp, target = namespace(mcse), target_of(plan, sd)
    found = xp.zeros(()) if target is None else (xp.where(xp.isinf(target), 0, mcse) / target).max()
    if plan.precision is None and plan.length != Length.BRIEF:
        return found
    return xp.maximum(found, xp.sqrt(INTERVAL_DRAWS / xp.maximum(effective_draws.min(), 1)))


def more_draws(plan: Plan, drawn: int, status: int, rhat: float, excess: float) -> int:
    """For each chain, after `drawn` of them gave this status, largest R-hat and `excess`. 0 ends the run."""
    if status & Status.INTERRUPTED:
        return 0
    if drawn == plan.trial_draws:
        return 0 if rhat > _HOPELESS_RHAT else plan.sampling.num_draws - drawn
    usual, is_missed = plan.usual_draws, 1 < excess < math.inf
    wanted = math.ceil(drawn * max(_LEAST_GROWTH, _OVERSHOOT * excess**2)) if is_missed else drawn
    if (
        status & Status.UNCONVERGED
    ):  # the mcse is then the chains' disagreement, which says nothing of the length needed
        wanted = min(wanted, 4 * drawn)
    room = plan.max_extension * usual / drawn
    if drawn < usual and (is_missed or status & _OF_SHORT_RUNS):
        # Few lengths mean few fits to compile. A longer run also has a richer control, and gains more than predicted.
        doubled = drawn * 2 ** max(1, math.ceil(math.log2(wanted / drawn)))
        wanted = min(usual, doubled) if plan.length == Length.BRIEF else usual
    elif room > 1 and status == Status.UNCONVERGED and rhat < 1 + _RHAT_PER_FACTOR * room:
        wanted = 2 * drawn
    elif not plan.has_target() and (status or wanted > plan.max_draws):  # the default precision is out of reach
        return 0
    return min(plan.max_draws, wanted) - drawn


def for_other_data(plan: Plan, drawn: int, excess: float) -> Plan:
    """For a run that cannot draw more, after one with `drawn` draws in each chain ended at this `excess`."""
    count = drawn * (2 if plan.has_target() and _SPARE < excess <= 1 else 1)
    words = (
        f"A fit by this plan keeps {count} draws of each chain, and cannot draw more. It first adapts to its data.",
    )
    return plan._replace(
        sampling=plan.sampling._replace(num_draws=count, num_groups=1, init=None),
        score_pilot=plan.score_pilot._replace(known=None),
        choices=plan.choices + words,
        fallback=None,
    )


def may_double(plan: Plan, length: int, doublings: int, status: int) -> bool:
    """Whether simulations that proved too short are redone at twice the length. No length mends a degenerate model."""
    is_hopeless = status & (Status.DEGENERATE | Status.INTERRUPTED) or "score_length" in plan.blocks.method.traits()
    return not is_hopeless and doublings < _MAX_DOUBLINGS and 2 * length <= plan.score_pilot.max_sweeps
