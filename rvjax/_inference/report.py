"""Adds to a result what the stages before `reduce_variance` found, and what the model knows of itself."""

import dataclasses

import jax
import numpy as np

from rvjax._core.messages import Findings, merge_figures
from rvjax._core.provenance import resample
from rvjax._core.reports import Finding, ModelReport, OutputReport, ScoreReport, as_details
from rvjax._core.status import OF_BOUNDS, Status
from rvjax._inference.batches import Batches
from rvjax._inference.preparing import notes_at
from rvjax._planning.grids import open_grid
from rvjax._planning.plan import Blocks
from rvjax._result import views
from rvjax._result.approximate import with_corrected_sd, with_lag_allowance
from rvjax._result.estimate import Estimate
from rvjax._result.fallback import to_plain, without_trouble
from rvjax.models._base import Model
from rvjax.models._discretisation import Origin
from rvjax.models._support import find_undeclared_edge
from rvjax.samplers._chains import Chains

# Trouble with the scores that may bias the controls, unlike mere noise.
_BIASES_SCORES = (Status.SIMULATION_BIAS | Status.DEGENERATE | Status.NOT_COALESCED).value


def report(result: Estimate, batches: Batches, last: Chains, inherited: int, of_parameters: bool) -> Estimate:
    """`last` is the latest batch. `inherited` is the trouble that ruled out control variates in the run behind it."""
    model, plan = batches.model, batches.plan
    draws, values = (np.concatenate(views.per_draw(result, tree)) for tree in (result.draws, result.values))
    edge = find_undeclared_edge(model, draws)
    draws, values = (np.asarray(resample(rows, result.weights)) for rows in (draws, values))
    trouble = inherited | batches.score_status() & _BIASES_SCORES
    trouble |= Status.UNDECLARED_BOUND * bool(np.isfinite(edge).any())
    if not model.describe().has_score:  # then of course its scores fail their checks
        result = without_trouble(result, OF_BOUNDS)
        trouble |= Status.NO_SCORE
    if last.approximation and plan.uses_sampler_scores:
        trouble |= batches.sampler_status & _BIASES_SCORES
    result = with_corrected_sd(to_plain(dataclasses.replace(result, approximation=last.approximation), trouble))

    details = merge_figures(batches.status(), batches.details, int(result.status), result.details)
    result = dataclasses.replace(
        result,
        status=np.asarray(batches.status() | int(result.status), np.int32),
        details=details | as_details(ModelReport(undeclared_edge=edge), OutputReport(target_mcse=plan.target_mcse)),
        names=model.parameter_names if of_parameters else result.names,
        parameter_names=model.parameter_names,
        notes=last.notes,
        context=tuple(dict.fromkeys((*result.context, *last.context, *scoring_context(model, plan.blocks)))),
        choices=plan.choices,
    )
    return jax.device_put(grid_error(model, draws, values).added_to(with_lag_allowance(result, of_parameters)))


def with_notes(result: Estimate, model: Model) -> Estimate:
    """For a call's last result alone, since the model's warnings may take a pilot run."""
    draws = resample(np.concatenate(views.per_draw(result, result.draws)), result.weights)
    return dataclasses.replace(result, notes=tuple(dict.fromkeys((*result.notes, *notes_at(model, np.asarray(draws))))))


def grid_error(model: Model, draws: np.ndarray, values: np.ndarray) -> Finding:
    """For draws (draws, parameters) and the result's outputs at each."""
    if (space := open_grid(model)) is None:
        return Finding()
    error = space.error(draws, values)
    found = ModelReport(
        euler_error=error.value,
        euler_error_se=error.standard_error,
        num_latent=np.int32(min(space.grid) - 1),
        max_num_latent=np.int32(max(space.grid) - 1),
    )
    return Finding(Status.DISCRETISATION * error.is_too_large(), found)


def scoring_context(model: Model, blocks: Blocks) -> tuple[str, ...]:
    return "model", *model.describe().traits, *blocks.method.traits()


def scoring_trouble(
    model: Model, blocks: Blocks, status: int = 0, found: ScoreReport | None = None
) -> tuple[int, Findings]:
    """The status and findings of scores at points that may lie anywhere, so that a grid's error is its pilot's."""
    is_capped = (space := open_grid(model)) is not None and space.origin == Origin.CAPPED_PILOT
    status |= Status.DISCRETISATION * is_capped | Status.NO_SCORE * (not model.describe().has_score)
    return status, Findings(as_details(found), scoring_context(model, blocks))
