"""Adds to a result what the stages before `reduce_variance` found, and what the model knows of itself."""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np

from rvjax._core.messages import Findings, merge_figures
from rvjax._core.provenance import Approximation, resample
from rvjax._core.pytree import Array, namespace
from rvjax._core.reports import CheckReport, Finding, ModelReport, OutputReport, ScoreReport, as_details, read
from rvjax._core.status import OF_BOUNDS, Status, flag_if
from rvjax._inference.preparing import notes_at
from rvjax._planning import growth
from rvjax._planning.grids import open_grid
from rvjax._planning.plan import Blocks, Plan
from rvjax._result import views
from rvjax._result.approximate import with_allowances, with_corrected_sd
from rvjax._result.estimate import Estimate
from rvjax._result.fallback import to_plain, without_trouble
from rvjax.models._base import Model
from rvjax.models._discretisation import Origin
from rvjax.models._support import find_undeclared_edge

# Trouble with the scores that may bias the controls, unlike mere noise.
_BIASES_SCORES = (Status.SIMULATION_BIAS | Status.DEGENERATE | Status.NOT_COALESCED).value


class Stages(NamedTuple):
    """What sampling and scoring found. It may be traced."""

    sampler_status: Array | int
    score_status: Array | int
    details: dict[str, Array]
    approximation: Approximation | None
    inherited: int = 0  # the trouble that ruled out control variates in the run behind given draws


def report(result: Estimate, model: Model, plan: Plan, stages: Stages, of_parameters: bool) -> Estimate:
    """On the host or in a trace."""
    xp, held = namespace(result), jax.lax.stop_gradient(result)
    draws, values = (views.rows(held, tree) for tree in (held.draws, held.values))
    edge = find_undeclared_edge(model, draws)
    draws, values = (resample(rows, held.weights) for rows in (draws, values))
    trouble = stages.inherited | stages.score_status & _BIASES_SCORES
    trouble |= flag_if(xp.isfinite(edge).any(), Status.UNDECLARED_BOUND)
    if not model.describe().has_score:  # then of course its scores fail their checks
        result = without_trouble(result, OF_BOUNDS)
        trouble |= Status.NO_SCORE.value
    if stages.approximation and plan.uses_sampler_scores:
        trouble |= stages.sampler_status & _BIASES_SCORES
    result = with_corrected_sd(to_plain(dataclasses.replace(result, approximation=stages.approximation), trouble))

    earlier, own = stages.sampler_status | stages.score_status, xp.asarray(result.status)
    target = growth.target_of(plan, views.columns(result)["sd"]) if plan.has_target() else None
    found = as_details(model.figures()._replace(undeclared_edge=edge), OutputReport(target_mcse=target))
    words = ["precision"] * (plan.precision is not None) + ["fallback"] * plan.is_fallback
    result = dataclasses.replace(
        result,
        status=xp.asarray(earlier | own, np.int32),
        details=merge_figures(earlier, stages.details, own, result.details) | found,
        names=model.parameter_names if of_parameters else result.names,
        parameter_names=model.parameter_names,
        context=(*result.context, *scoring_context(model, plan.blocks), *words),
        choices=plan.choices,
    )
    return jax.device_put(grid_error(model, draws, values).added_to(with_allowances(result, of_parameters)))


def excess(result: Estimate, plan: Plan) -> Array:
    """How far it is from the plan's target, as a factor on its errors."""
    table, checks = views.columns(result), read(CheckReport, result.details)
    return growth.excess(plan, table["mcse"], table["sd"], namespace(result).asarray(checks.effective_draws))


def against_target(result: Estimate, plan: Plan) -> Estimate:
    """For a call's last result."""
    is_missed = plan.has_target() and ~(excess(result, plan) <= 1)
    return jax.device_put(Finding(flag_if(is_missed, Status.TARGET_MISSED)).added_to(result))


def with_words(result: Estimate, context: tuple[str, ...], notes: tuple[str, ...]) -> Estimate:
    """With these added to its own."""
    context, notes = (tuple(dict.fromkeys(words)) for words in (result.context + context, result.notes + notes))
    return dataclasses.replace(result, context=context, notes=notes)


def with_notes(result: Estimate, model: Model) -> Estimate:
    """For a call's last result alone, since the model's warnings may take a pilot run."""
    draws = resample(views.rows(result, result.draws), result.weights)
    return with_words(result, (), notes_at(model, np.asarray(draws)))


def grid_error(model: Model, draws: Array, values: Array) -> Finding:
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
    return Finding(flag_if(error.is_too_large(), Status.DISCRETISATION), found)


def scoring_context(model: Model, blocks: Blocks) -> tuple[str, ...]:
    return "model", *model.describe().traits, *blocks.method.traits()


def scoring_trouble(
    model: Model, blocks: Blocks, status: int = 0, found: ScoreReport | None = None
) -> tuple[int, Findings]:
    """The status and findings of scores at points that may lie anywhere, so that a grid's error is its pilot's."""
    is_capped = (space := open_grid(model)) is not None and space.origin == Origin.CAPPED_PILOT
    status |= Status.DISCRETISATION * is_capped | Status.NO_SCORE * (not model.describe().has_score)
    return status, Findings(as_details(found), scoring_context(model, blocks))
