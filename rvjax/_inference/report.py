"""Adds to a result what the stages before `reduce_variance` found, and what the model knows of itself."""

import dataclasses
from typing import TypeVar

import jax
import numpy as np

from rvjax._core.messages import Findings, merge_figures
from rvjax._core.provenance import resample
from rvjax._core.status import OF_BOUNDS, Status
from rvjax._inference.batches import Batches
from rvjax._inference.preparing import notes_at
from rvjax._pilot.euler_error import measure_euler_error
from rvjax._planning.plan import Blocks
from rvjax._result import views
from rvjax._result.approximate import with_corrected_sd, with_lag_allowance
from rvjax._result.estimate import Estimate
from rvjax._result.fallback import to_plain
from rvjax.models._base import Model
from rvjax.models._discretisation import Origin
from rvjax.models._filtered import open_grid
from rvjax.models._support import find_undeclared_edge
from rvjax.samplers._chains import Chains

# Trouble with the scores that may bias the controls, unlike mere noise.
_BIASES_SCORES = (Status.SIMULATION_BIAS | Status.DEGENERATE | Status.NOT_COALESCED).value

Result = TypeVar("Result", Chains, Estimate)


def report(result: Estimate, batches: Batches, of_parameters: bool) -> Estimate:
    model, plan = batches.model, batches.plan
    draws, values = (np.concatenate(views.per_draw(result, tree)) for tree in (result.draws, result.values))
    edge = find_undeclared_edge(model, draws)
    draws, values = (resample(rows, result.weights) for rows in (draws, values))
    doubts = batches.score_status() & _BIASES_SCORES | Status.UNDECLARED_BOUND * bool(np.isfinite(edge).any())
    doubts |= int(batches.details.get("fell_back", 0))  # that of the run behind given draws
    if not model.describe().has_score:  # then of course its scores fail their checks
        details = {**result.details, "fell_back": result.details["fell_back"] & ~OF_BOUNDS}
        result = dataclasses.replace(result, status=result.status & ~OF_BOUNDS, details=details)
        doubts |= Status.NO_SCORE
    is_approximate = batches.approximation is not None
    if is_approximate and plan.uses_sampler_scores:
        doubts |= batches.sampler_status & _BIASES_SCORES
    result = to_plain(result, doubts)
    if is_approximate and not result.details["fell_back"]:
        result = with_corrected_sd(result)

    status = batches.status() | int(result.status)
    details = merge_figures(batches.status(), batches.details, int(result.status), result.details)
    details["undeclared_edge"] = edge
    if plan.target_mcse is not None:
        details["target_mcse"] = plan.target_mcse
    result = dataclasses.replace(
        result,
        status=np.int32(status),
        details=details,
        names=model.parameter_names if of_parameters else result.names,
        parameter_names=model.parameter_names,
        notes=tuple(dict.fromkeys((*batches.notes, *notes_at(model, draws)))),
        context=tuple(dict.fromkeys((*result.context, *batches.context, *scoring_context(model, plan.blocks)))),
        approximation=batches.approximation,
        choices=plan.choices,
    )
    return jax.device_put(with_grid_error(model, with_lag_allowance(result, of_parameters), draws, values))


def with_grid_error(model: Model, result: Result, draws: np.ndarray, values: np.ndarray) -> Result:
    """For draws (draws, parameters) and the result's outputs at each."""
    if (space := open_grid(model)) is None:
        return result
    error = measure_euler_error(model, draws, values)
    details: dict = {"num_latent": np.int32(min(space.grid) - 1), "max_num_latent": np.int32(max(space.grid) - 1)}
    details |= {"euler_error": error.value, "euler_error_se": error.standard_error}
    status = result.status | int(Status.DISCRETISATION * error.is_too_large())
    return dataclasses.replace(result, details=result.details | jax.device_put(details), status=status)


def scoring_context(model: Model, blocks: Blocks) -> tuple[str, ...]:
    return "model", *model.describe().traits, *blocks.method.traits()


def scoring_trouble(model: Model, blocks: Blocks, status: int = 0, figures: dict | None = None) -> tuple[int, Findings]:
    """The status and findings of scores at points that may lie anywhere, so that a grid's error is its pilot's."""
    is_capped = (space := open_grid(model)) is not None and space.origin == Origin.CAPPED_PILOT
    status |= Status.DISCRETISATION * is_capped | Status.NO_SCORE * (not model.describe().has_score)
    return status, Findings(figures or {}, scoring_context(model, blocks))
