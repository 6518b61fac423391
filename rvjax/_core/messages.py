"""The text of a warning: what is wrong, the quantity and figure that showed it, and what to change."""

import collections
import inspect
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from rvjax._core import status as limits
from rvjax._core.advice import advise
from rvjax._core.pytree import Array, namespace
from rvjax._core.status import Status


class Findings(NamedTuple):
    """What the checks measured. A message leaves out any figure that is absent, as in an older saved result."""

    figures: Mapping[str, Any] = {}
    context: Sequence[str] = ()
    names: Sequence[str] = ()
    parameter_names: Sequence[str] = ()


def printable(name: str) -> str:
    return "".join(char if char.isprintable() else repr(char)[1:-1] for char in name)


class _Clause(NamedTuple):
    """Says how trouble showed, if the worst entry of a figure is past a limit."""

    figure: str
    text: str  # with that entry as {x}, its label as {name}, the {limit}, and other figures by their names
    of: str = ""  # "names" or "parameter_names", for a figure with an entry for each
    limit: float = 0
    sign: int = 1  # -1 where small is bad

    def read(self, found: Findings) -> str | None:
        values = np.ravel(found.figures.get(self.figure, ()))
        names = getattr(found, self.of, [""])
        if not len(values) == len(names) > 0:
            return None
        worst = int(np.nan_to_num(self.sign * values.astype(float), nan=-np.inf).argmax())
        if not self.sign * float(values[worst]) > self.sign * self.limit:
            return None
        others = {name: np.ravel(x)[worst % np.size(x)] for name, x in found.figures.items() if "{" + name in self.text}
        return self.text.format(x=values[worst], name=printable(names[worst]), limit=self.limit, **others)


def _derived(figures: Mapping[str, Any]) -> dict[str, Any]:
    """Figures that follow from the table and the others."""
    of = collections.defaultdict(lambda: np.nan, figures)
    with np.errstate(all="ignore"):
        return {
            "over_plain": np.divide(of["mcse"], of["plain_mcse"]),
            "over_target": np.divide(of["mcse"], of["target_mcse"]),
            "moments": np.divide(1, of["invalid_tail_shape"]),
            "is_broken": ~np.isfinite(of["mean"]) & ("mean" in figures),
            "is_cut": np.isfinite(of["undeclared_edge"]),
            "euler_bound": np.abs(of["euler_error"]) + 2 * of["euler_error_se"],
        }


_G = "names"
_THETA = "parameter_names"
_UNRELIABLE = ", so the mcse is unreliable"
_SIZES = {"num_draws", "num_sweeps"}  # which clauses quote, but which describe the result as it stands
_TROUBLES = {
    Status.NON_FINITE: "Some draws, scores, weights or values of g are NaN, infinite or out of range",
    Status.WRONG_SIMULATOR: "The simulator does not draw from log_density, so the result is that of neither",
    Status.STUCK: f"A chain is stuck{_UNRELIABLE}",
    Status.DIVERGENT: "The sampler had divergences, so the draws may be biased by more than the mcse",
    Status.UNADJUSTED: "The sampler is unadjusted, so its draws are biased in a way the mcse leaves out",
    Status.UNWEIGHED_MODES: "The posterior has separate modes whose weights are not known, so the mcse is large",
    Status.UNCONVERGED: f"The chains have not converged{_UNRELIABLE}",
    Status.FEW_DRAWS: f"There are too few effective draws{_UNRELIABLE}",
    Status.SCORE_MISMATCH: "The scores do not belong to these draws",
    Status.NO_SCORE: "This model has no valid score: its states can be neither held fixed nor differentiated in theta",
    Status.OVERFITTED: "The control variates do worse than the plain mean on held-out draws",
    Status.INVALID_CONTROL: "The tails are too heavy for this control, which may bias the mean",
    Status.HEAVY_TAILS: f"A quantity's variance may be infinite{_UNRELIABLE}",
    Status.LOW_PRECISION: "Floating-point precision is too low for these draws",
    Status.UNEVEN_WEIGHTS: f"The weights have collapsed onto a few draws{_UNRELIABLE}",
    Status.SIMULATION_BIAS: "The simulations may be too short, and their bias may exceed the mcse",
    Status.DEGENERATE: "The model looks degenerate, and simulation bias may exceed the mcse",
    Status.UNDECLARED_BOUND: "The density ends close to the draws but declares no bound there",
    Status.COLLAPSED_PARTICLES: "The particle weights collapsed, so the chain mixes badly and may be far off",
    Status.DISCRETISATION: "The Euler error may exceed a twentieth of a posterior sd",
    Status.TARGET_MISSED: "The run reached its cap before its target",
    Status.UNSUITED_PLAN: "The plan does not suit these data, so the result may be far off",
    Status.NOT_COALESCED: "Some perfect simulations had not coalesced, and are not exact",
    Status.OUTSIDE_REGION: "Draws lie outside the region that a likelihood covers, so they may be far off",
    Status.DOUBTFUL_LIKELIHOOD: "A likelihood in this density was made with a warning",
    Status.INTERRUPTED: "The run was interrupted",
    Status.NOT_FITTED: "This model was not fitted, so its figures are NaN",
}
# The first clause that applies is used.
_CLAUSES = {
    Status.NON_FINITE: [_Clause("is_broken", "the mean of {name} is {mean}", _G)],
    Status.WRONG_SIMULATOR: [
        _Clause(
            "simulator_misfit", "its draws follow {name} {simulator_slope:.2g} times as fast as they should", _THETA
        )
    ],
    Status.STUCK: [_Clause("move_share", "it moved {name} at {x:.1%} of its steps", _THETA, 1, -1)],
    Status.DIVERGENT: [_Clause("num_divergent", "{x} in {num_chains} chain(s) of {num_draws} draws")],
    Status.UNWEIGHED_MODES: [
        _Clause("misses_modes", "warm-up kept {num_modes}, and was still finding more"),
        _Clause("num_modes", "the chains passed between the {x} of them {num_crossings} times"),
    ],
    Status.UNCONVERGED: [
        _Clause("rhat", "R-hat is {x:.3f} for {name}, above {limit}", _G, limits.MAX_RHAT),
        _Clause(
            "parameter_rhat", "R-hat is {x:.3f} for the parameter {name}, which the table does not show", _THETA, 1
        ),
    ],
    Status.FEW_DRAWS: [
        _Clause("effective_draws", "{name} has {x:.1f}, under {limit}", _THETA, limits.MIN_EFFECTIVE_DRAWS, -1)
    ],
    Status.SCORE_MISMATCH: [
        _Clause("score_miss", "that of {name} misses an identity of true scores by {x:.1f} standard errors", _THETA),
        _Clause("control_shift", "they would move the mean of {name} by {x:.1f} standard errors", _G),
    ],
    Status.OVERFITTED: [_Clause("over_plain", "the mcse of {name} is {x:.2g} times the plain one", _G, 1)],
    Status.INVALID_CONTROL: [_Clause("moments", "{name} seems to have moments only to order {x:.1f}", _THETA, 99, -1)],
    Status.HEAVY_TAILS: [_Clause("tail_shape", "the tail of {name} has Pareto shape {x:.2f}, above {limit}", _G, 0.5)],
    Status.LOW_PRECISION: [
        _Clause("rounded_share", "in {x:.1%} of them rounding erased a constrained value, which biases the sampler"),
        _Clause("rounding_units", "{name} spans {x:.0f} rounding units", _THETA, limits.MIN_ROUNDING_UNITS, -1),
        _Clause("density_rounding", "the log-density is rounded to {x:.2g}", limit=limits.MAX_DENSITY_ROUNDING),
    ],
    Status.UNEVEN_WEIGHTS: [_Clause("effective_weights", "they count as {x:.1f} equal ones")],
    Status.SIMULATION_BIAS: [
        _Clause("halving_move", "at half of their {num_sweeps} sweeps the mean of {name} moves by {x:.2g} sd", _G),
        _Clause("is_lost", "the search for the posterior's mode did not settle, with {sampler_sweeps} sweeps a step"),
        _Clause(
            "step_is_short", "after {sampler_sweeps} sweeps a score keeps {slowest_noise:.0%} of one state's noise"
        ),
        _Clause("is_lagging", "they still drift at the end of a step's {sampler_sweeps} sweeps"),
        _Clause("sampler_is_short", "the sampler runs {sampler_sweeps} sweeps, and mixes in {sampler_memory:.0f}"),
        _Clause("score_is_short", "each score runs {score_sweeps} sweeps, and mixes in {score_memory:.0f}"),
        _Clause("resampling_error", "{x:.1%} of a score's weight is still on the first particle drawn"),
        _Clause("num_sweeps", "the scores change when their {x} sweeps are halved"),
    ],
    Status.DEGENERATE: [
        _Clause(f"{stage}_{kind}_share", text, limit=limit)
        for stage in ("sampler", "score")
        for kind, text, limit in (
            ("collapsed", "{x:.0%} of its simulations collapse to an extreme state", limits.MAX_COLLAPSED_SHARE),
            ("split", "at {x:.0%} of likely parameters its simulations stay in whichever mode they start in", 0),
        )
    ]
    + [_Clause("stuck_share", "from {x:.0%} of its starting states, simulations stay in a mode of their own")],
    Status.UNDECLARED_BOUND: [
        _Clause("is_cut", "it is zero at {name} = {undeclared_edge:.4g}", _THETA),
        _Clause("missing_draws", "{name} stops at {last_draw:.4g}, yet its scores imply {x:.0f} draws beyond", _THETA),
    ],
    Status.COLLAPSED_PARTICLES: [
        _Clause("collapse_rate", "one held over 90% of the weight at {x:.0%} of draws", limit=limits.MAX_COLLAPSE_RATE),
        _Clause("heaviest_share", "in a trial one particle held {x:.0%} of the weight", limit=0.5),
        _Clause("weight_variance", "one particle's estimate of the likelihood has a relative variance of {x:.3g}"),
    ],
    Status.DISCRETISATION: [
        _Clause(
            "euler_bound", "on {num_latent} latent points {name} has {euler_error:.2g} +/- {euler_error_se:.1g}", _G
        )
    ],
    Status.TARGET_MISSED: [
        _Clause("over_target", "the mcse of {name} is {x:.2g} times its target", _G, 1),
        _Clause("effective_draws", "{name} has {x:.0f} effective draws of {limit}", _THETA, limits.INTERVAL_DRAWS, -1),
    ],
    Status.UNSUITED_PLAN: [
        _Clause("is_unsettled", "warm-up had not settled after {num_windows} windows"),
        _Clause("misses_paths", "its guided filter misses likely paths"),
        _Clause("exit_share", "{x:.1%} of the latent draws leave their space, which biases the score that it chose"),
    ],
    Status.NOT_COALESCED: [_Clause("uncoalesced_share", "{x:.1%} of them, after 32,768 sweeps")],
    Status.OUTSIDE_REGION: [_Clause("outside_share", "{x:.1%} of them")],
    Status.INTERRUPTED: [
        _Clause("is_unwarmed", "warm-up had not ended, so the error is unknown"),
        _Clause("num_draws", "this result has the {x} draws of each chain that were finished"),
    ],
}


def merge_figures(
    earlier_status: Array | int, earlier: Mapping[str, Any], later_status: Array | int, later: Mapping[str, Any]
) -> dict[str, Any]:
    """The later figures, except that trouble which only the earlier stage met keeps the figures that showed it."""
    merged = {**earlier, **later}
    xp = namespace(earlier_status, later_status, dict(earlier), dict(later))
    for flag, clauses in _CLAUSES.items():
        is_earlier = (earlier_status & ~later_status & flag.value) > 0
        for name in {clause.figure for clause in clauses if clause.of != _G} - _SIZES:
            if name in earlier and name in later and np.shape(earlier[name]) == np.shape(later[name]):
                merged[name] = xp.where(is_earlier, earlier[name], later[name])
    return merged


def explain_status(status: int, found: Findings) -> dict[int, str]:
    """A message for each bit of `status`."""
    texts = {}
    found = found._replace(figures={**found.figures, **_derived(found.figures)})
    for flag, trouble in _TROUBLES.items():
        if status & flag:
            clause = next(filter(None, (clause.read(found) for clause in _CLAUSES.get(flag, ()))), None)
            fell_back = int(found.figures.get("fell_back", 0)) & flag
            fallback = " Plain means are reported, with no control variates." * bool(fell_back)
            texts[flag.value] = f"{trouble}{f': {clause}' if clause else ''}.{fallback} {advise(flag, found.context)}"
    return texts


def messages(status: int, found: Findings) -> tuple[str, ...]:
    return tuple(explain_status(status, found).values())


def warn(status: int, found: Findings) -> None:
    """For a public function with no result to carry its status."""
    for message in messages(status, found):
        warn_caller(message)


def warn_caller(message: str) -> None:
    """A `RuntimeWarning` that points at the line that called the package."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] == "rvjax":
        frame, level = frame.f_back, level + 1
    warnings.warn(message, RuntimeWarning, stacklevel=level)
