"""What a new estimate takes over from the run whose draws it reuses."""

import dataclasses
from typing import Any

from rvjax._core.messages import merge_figures
from rvjax._core.provenance import Provenance
from rvjax._core.status import OF_BOUNDS, OF_G, Status
from rvjax._result.estimate import Estimate
from rvjax._result.fallback import to_plain

# What a result found about its own g and control says nothing about another.
_DETAILS_OF_G = {"halving_move", "euler_error", "euler_error_se", "target_mcse", "degree", "long_run", "penalty"}
_DETAILS_OF_G |= {"nugget", "length_scale", "exponents", "centre", "whitening", "damping_centre", "damping_spread"}
# Nor does what it found about its scores say anything about fresh ones.
_OF_SCORES = OF_BOUNDS | (Status.NO_SCORE | Status.NON_FINITE).value
_DETAILS_OF_SCORES = {"low", "high", "num_sweeps", "is_persistent", "resampling_error", "unscored_draws"}
_DETAILS_OF_SCORES |= {"is_transformed"}  # the space that they were taken in
_SAMPLER_IS_SHORT = ("sampler_is_short", "is_lost", "step_is_short", "is_lagging")
# The trouble that rules out control variates whatever the scores.
_OF_DRAWS = (Status.DIVERGENT | Status.LOW_PRECISION).value


def doubts(result: Estimate) -> Any:
    return Provenance.of_result(result).doubts()


def bounds(source: Any) -> tuple[Any, Any] | None:
    """Those that it was fitted with, as flat vectors."""
    return (source.details["low"], source.details["high"]) if "low" in source.details else None


def _without(source: Provenance, trouble: int) -> Provenance:
    details = {**source.details, "fell_back": source.doubts() & ~trouble}
    return source._replace(status=source.status & ~trouble, details=details)


def _for_any_g(source: Provenance) -> Provenance:
    # The new result checks the parameters' convergence itself.
    rechecked = Status.UNCONVERGED.value * ("parameter_rhat" in source.details)
    details = {name: x for name, x in source.details.items() if name not in _DETAILS_OF_G}
    return _without(source._replace(details=details), OF_G | rechecked)


def for_new_bounds(source: Provenance) -> Provenance:
    """Without the trouble that declaring a bound mends. If it does not, the new result finds it again."""
    details = {name: x for name, x in source.details.items() if name not in ("low", "high")}
    return _without(source._replace(details=details), OF_BOUNDS)


def for_new_scores(source: Provenance) -> Provenance:
    """The trouble with the draws themselves."""
    outdated = _OF_SCORES
    if not any(source.details.get(name) for name in _SAMPLER_IS_SHORT):
        outdated |= int(source.doubts()) & Status.SIMULATION_BIAS.value
    kept = _without(_for_any_g(source), outdated)
    details = {name: x for name, x in kept.details.items() if name not in _DETAILS_OF_SCORES}
    details = {name: x for name, x in details.items() if not name.startswith("score_")}
    context = tuple(word for word in kept.context if word != "score_length")
    return kept._replace(details=details | {"fell_back": kept.doubts() & _OF_DRAWS}, context=context)


def with_trouble_of(source: Provenance, new: Estimate) -> Estimate:
    """If the source had to give up its control variates, the new means are plain too."""
    source = _for_any_g(source)
    details = merge_figures(source.status, source.details, new.status, new.details)
    new = to_plain(dataclasses.replace(new, details=details), source.doubts())
    return dataclasses.replace(
        new,
        status=new.status | source.status,
        notes=tuple(dict.fromkeys((*source.notes, *new.notes))),
        context=tuple(dict.fromkeys((*source.context, *new.context))),
        approximation=source.approximation or new.approximation,
    )
