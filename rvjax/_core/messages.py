"""The text of a warning: what is wrong, the quantity and figure that showed it, and what to change."""

import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from rvjax._core import status as limits
from rvjax._core.advice import advise
from rvjax._core.status import Status


class Findings(NamedTuple):
    """What the checks measured. A message leaves out any figure that is absent, as in an older saved result."""

    figures: Mapping[str, Any] = {}
    context: Sequence[str] = ()
    names: Sequence[str] = ()
    parameter_names: Sequence[str] = ()

    def number(self, figure: str) -> float:
        """NaN if absent, so that it passes no limit."""
        return float(np.max(self.figures.get(figure, np.nan)))

    def worst(self, figure: str, names: Sequence[str], sign: int = 1) -> tuple[str, float]:
        """The name and value of the largest entry, or with a sign of -1 the smallest."""
        values = np.ravel(self.figures.get(figure, ())).astype(float)
        if not len(values) == len(names) > 0:
            return "", np.nan
        index = int(np.nan_to_num(sign * values, nan=-np.inf).argmax())
        return printable(names[index]), values[index]


def printable(name: str) -> str:
    return "".join(char if char.isprintable() else repr(char)[1:-1] for char in name)


Clauses = Iterator[str]


def _non_finite(found: Findings) -> Clauses:
    means = np.ravel(found.figures.get("mean", ()))
    for name, mean in zip(found.names, means, strict=False):
        if not np.isfinite(mean):
            yield f"the mean of {printable(name)} is {mean}"


def _stuck(found: Findings) -> Clauses:
    name, share = found.worst("move_share", found.parameter_names, -1)
    if name:
        yield f"it moved {name} at {share:.1%} of its steps"


def _unconverged(found: Findings) -> Clauses:
    name, rhat = found.worst("rhat", found.names)
    if rhat > limits.MAX_RHAT:
        yield f"R-hat is {rhat:.3f} for {name}, above {limits.MAX_RHAT}"
    name, rhat = found.worst("parameter_rhat", found.parameter_names)
    if rhat > limits.MAX_RHAT:
        yield f"R-hat is {rhat:.3f}, above {limits.MAX_RHAT}, for the parameter {name}, which the table does not show"


def _few_draws(found: Findings) -> Clauses:
    name, count = found.worst("effective_draws", found.parameter_names, -1)
    if count < limits.MIN_EFFECTIVE_DRAWS:
        yield f"{name} has {int(count)}, under {limits.MIN_EFFECTIVE_DRAWS}"


def _score_mismatch(found: Findings) -> Clauses:
    name, miss = found.worst("score_miss", found.parameter_names)
    if miss > limits.MAX_SCORE_MISS:
        yield f"that of {name} misses an identity that every true score meets by {miss:.1f} standard errors"
    name, shift = found.worst("control_shift", found.names)
    if shift > 0:
        yield f"they would move the mean of {name} by {shift:.1f} standard errors, too far for chance"


def _overfitted(found: Findings) -> Clauses:
    with np.errstate(all="ignore"):
        ratios = np.divide(found.figures.get("mcse", ()), found.figures.get("plain_mcse", ()))
    name, ratio = Findings({"ratio": ratios}).worst("ratio", found.names)
    if ratio > 1:
        yield f"the mcse of {name} is {ratio:.2g} times the plain one"


def _invalid_control(found: Findings) -> Clauses:
    name, shape = found.worst("invalid_tail_shape", found.parameter_names)
    if shape > 0:
        yield f"{name} seems to have finite moments only up to order {1 / shape:.1f}"


def _heavy_tails(found: Findings) -> Clauses:
    name, shape = found.worst("tail_shape", found.names)
    if shape > 0:
        yield f"the tail of {name} has Pareto shape {shape:.2f}, above 0.5"


def _low_precision(found: Findings) -> Clauses:
    if (share := found.number("rounded_share")) > 0:
        yield f"in {share:.1%} of them rounding has erased a constrained value, which biases the sampler itself"
    name, units = found.worst("rounding_units", found.parameter_names, -1)
    if units < limits.MIN_ROUNDING_UNITS:
        yield f"the draws of {name} span {units:.0f} rounding units, under {limits.MIN_ROUNDING_UNITS}"
    if (rounding := found.number("density_rounding")) > limits.MAX_DENSITY_ROUNDING:
        yield f"the log-density is rounded to {rounding:.2g}, above {limits.MAX_DENSITY_ROUNDING}"


def _uneven_weights(found: Findings) -> Clauses:
    if (count := found.number("effective_weights")) >= 0:
        yield f"they count as {count:.1f} equal ones"


def _simulation_bias(found: Findings) -> Clauses:
    name, move = found.worst("halving_move", found.names)
    sweeps = found.number("num_sweeps")
    if move > 0:
        yield f"at half of their {sweeps:.0f} sweeps the mean of {name} moves by {move:.2g} sd"
    for stage, whose in (("sampler", "in the sampler they"), ("score", "for the scores they")):
        length, memory = found.number(f"{stage}_sweeps"), found.number(f"{stage}_memory")
        if found.number(f"{stage}_is_short") > 0:
            yield f"{whose} run {length:.0f} sweeps, and need {memory:.0f} for their start's influence to fall tenfold"
    if (left := found.number("resampling_error")) > 0:
        yield f"{left:.1%} of a score's weight is still on the first particle drawn"
    if sweeps > 0:
        yield f"the scores change when their {sweeps:.0f} sweeps are halved"


def _degenerate(found: Findings) -> Clauses:
    for stage in ("sampler", "score"):
        if (share := found.number(f"{stage}_collapsed_share")) > limits.MAX_COLLAPSED_SHARE:
            yield f"at likely parameters {share:.0%} of its simulations collapse to an extreme state"
        if (share := found.number(f"{stage}_split_share")) > 0:
            yield f"at {share:.0%} of likely parameters its simulations stay in whichever mode they start in"


def _undeclared_bound(found: Findings) -> Clauses:
    edge = np.ravel(found.figures.get("undeclared_edge", ()))
    for name, value in zip(found.parameter_names, edge, strict=False):
        if np.isfinite(value):
            yield f"it is zero at {printable(name)} = {value:.4g}"


def _collapsed_particles(found: Findings) -> Clauses:
    if (share := found.number("collapse_rate")) > limits.MAX_COLLAPSE_RATE:
        yield f"one particle held over 90% of the weight at {share:.0%} of the draws"
    if (share := found.number("heaviest_share")) > 0.5:
        yield f"in a trial one particle held {share:.0%} of the weight"
    if (variance := found.number("weight_variance")) > 0:
        yield f"one particle's estimate of the likelihood has a relative variance of {variance:.3g}"


def _target_missed(found: Findings) -> Clauses:
    excess = np.divide(found.figures.get("mcse", ()), found.figures.get("target_mcse", np.nan))
    name, ratio = Findings({"excess": excess}).worst("excess", found.names)
    if ratio > 1:
        yield f"after {found.number('num_draws'):.0f} draws a chain, the mcse of {name} is {ratio:.2g} times its target"


def _not_coalesced(found: Findings) -> Clauses:
    if (share := found.number("uncoalesced_share")) > 0:
        yield f"{share:.1%} of them, after 32,768 sweeps"


def _divergent(found: Findings) -> Clauses:
    if (count := found.number("num_divergent")) > 0:
        yield f"{count:.0f} in {found.number('num_chains') * found.number('num_draws'):.0f} draws"


def _discretisation(found: Findings) -> Clauses:
    errors, noise = (np.abs(found.figures.get(name, ())) for name in ("euler_error", "euler_error_se"))
    points = f"with {found.number('num_latent'):.0f} latent points in a usual gap"
    if np.isnan(errors).any():
        yield f"{points}, too many paths leave the state space to measure it"
    if len(errors) == len(found.names) > 0:
        worst = int((errors + 2 * noise).argmax())
        yield f"{points}, it is {errors[worst]:.2g} +/- {noise[worst]:.1g} sd for {printable(found.names[worst])}"


def _interrupted(found: Findings) -> Clauses:
    if (count := found.number("num_draws")) > 0:
        yield f"this result has the {count:.0f} draws of each chain that were finished"


def _no_figure(found: Findings) -> Clauses:
    yield from ()


_UNRELIABLE = ", so the mcse is unreliable"
# What is wrong, and the clauses that can say how it showed. The first of them is used.
_MESSAGES: dict[Status, tuple[str, Callable[[Findings], Clauses]]] = {
    Status.NON_FINITE: ("Some draws, scores, weights or values of g are NaN, infinite or out of range", _non_finite),
    Status.STUCK: (f"A chain is stuck{_UNRELIABLE}", _stuck),
    Status.DIVERGENT: ("The sampler had divergences, so the draws may be biased by more than the mcse", _divergent),
    Status.UNADJUSTED: ("The sampler is unadjusted, so its draws are biased in a way the mcse leaves out", _no_figure),
    Status.UNCONVERGED: (f"The chains have not converged{_UNRELIABLE}", _unconverged),
    Status.FEW_DRAWS: (f"There are too few effective draws{_UNRELIABLE}", _few_draws),
    Status.SCORE_MISMATCH: ("The scores do not belong to these draws", _score_mismatch),
    Status.NO_SCORE: (
        "This model has no valid score: its states can be neither held fixed while theta moves nor differentiated",
        _no_figure,
    ),
    Status.OVERFITTED: ("The control variates do worse than the plain mean on held-out draws", _overfitted),
    Status.INVALID_CONTROL: ("The tails are too heavy for this control, which may bias the mean", _invalid_control),
    Status.HEAVY_TAILS: (f"A quantity's variance may be infinite{_UNRELIABLE}", _heavy_tails),
    Status.LOW_PRECISION: ("Floating-point precision is too low for these draws", _low_precision),
    Status.UNEVEN_WEIGHTS: (f"The weights have collapsed onto a few draws{_UNRELIABLE}", _uneven_weights),
    Status.SIMULATION_BIAS: ("The simulations may be too short, and their bias may exceed the mcse", _simulation_bias),
    Status.DEGENERATE: ("The model looks degenerate, and simulation bias may exceed the mcse", _degenerate),
    Status.UNDECLARED_BOUND: ("The density ends close to the draws but declares no bound there", _undeclared_bound),
    Status.COLLAPSED_PARTICLES: (
        "The particle weights collapsed, so the chain mixes badly and the mean may be biased by more than the mcse",
        _collapsed_particles,
    ),
    Status.DISCRETISATION: ("The Euler error may exceed a twentieth of a posterior sd", _discretisation),
    Status.TARGET_MISSED: ("The run reached its cap before target_mcse", _target_missed),
    Status.NOT_COALESCED: ("Some perfect simulations had not coalesced, and are not exact", _not_coalesced),
    Status.INTERRUPTED: ("The run was interrupted", _interrupted),
}


def explain_status(status: int, found: Findings) -> dict[int, str]:
    """A message for each bit of `status`."""
    texts, fell_back = {}, int(found.figures.get("fell_back", 0))
    for flag, (trouble, clauses) in _MESSAGES.items():
        if status & flag:
            clause = next(clauses(found), None)
            fallback = " Plain means are reported, with no control variates." * bool(fell_back & flag)
            texts[flag.value] = f"{trouble}{f': {clause}' if clause else ''}.{fallback} {advise(flag, found.context)}"
    return texts


def messages(status: int, found: Findings) -> tuple[str, ...]:
    return tuple(explain_status(status, found).values())


def warn(status: int, found: Findings) -> None:
    """For a public function with no result to carry its status. The warnings point at that function's caller."""
    for message in messages(status, found):
        warnings.warn(message, RuntimeWarning, stacklevel=3)
