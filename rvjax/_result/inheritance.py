"""What a new estimate takes over from the run whose draws it reuses."""

import dataclasses

from rvjax._core import reports
from rvjax._core.messages import merge_figures
from rvjax._core.provenance import Provenance
from rvjax._core.reports import BoundsReport, CheckReport, ControlReport, OutputReport, SamplerReport, ScoreReport
from rvjax._core.status import OF_BOUNDS, OF_G, Status
from rvjax._result.estimate import Estimate
from rvjax._result.fallback import to_plain

_OF_SCORES = OF_BOUNDS | (Status.NO_SCORE | Status.NON_FINITE).value
# The trouble that rules out control variates whatever the scores.
_OF_DRAWS = (Status.DIVERGENT | Status.LOW_PRECISION).value


def _for_any_g(source: Provenance) -> Provenance:
    """What a result found about its own g and control says nothing about another."""
    # The new result checks the parameters' convergence itself.
    rechecked = Status.UNCONVERGED.value * (reports.read(CheckReport, source.details).parameter_rhat is not None)
    details = reports.without(source.details, OutputReport, ControlReport)
    return source._replace(details=details).without_trouble(OF_G | rechecked)


def for_new_bounds(source: Provenance) -> Provenance:
    """Without the trouble that declaring a bound mends. If it does not, the new result finds it again."""
    return source._replace(details=reports.without(source.details, BoundsReport)).without_trouble(OF_BOUNDS)


def for_new_scores(source: Provenance) -> Provenance:
    """The trouble with the draws themselves. What was found about their scores says nothing about fresh ones."""
    outdated = _OF_SCORES
    sampler = reports.read(SamplerReport, source.details)
    if not (sampler.sampler_is_short or sampler.is_lost or sampler.step_is_short or sampler.is_lagging):
        outdated |= int(source.doubts) & Status.SIMULATION_BIAS.value
    kept = _for_any_g(source).without_trouble(outdated)
    details = reports.without(kept.details, ScoreReport, BoundsReport, but=SamplerReport)
    context = tuple(word for word in kept.context if word != "score_length")
    return kept._replace(details=details, context=context, doubts=kept.doubts & _OF_DRAWS)


def with_trouble_of(source: Provenance, new: Estimate) -> Estimate:
    """If the source had to give up its control variates, the new means are plain too."""
    source = _for_any_g(source)
    details = merge_figures(source.status, source.details, new.status, new.details)
    new = to_plain(dataclasses.replace(new, details=details), source.doubts)
    return dataclasses.replace(
        new,
        status=new.status | source.status,
        notes=tuple(dict.fromkeys((*source.notes, *new.notes))),
        context=tuple(dict.fromkeys((*source.context, *new.context))),
        approximation=source.approximation or new.approximation,
        is_unconstrained=source.is_unconstrained,
    )
