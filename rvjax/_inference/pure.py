"""A fit as a pure function of a key, a model and a `TunedPlan`. `draw` runs the chains, and `conclude` the rest."""

import dataclasses
import operator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from rvjax._core import random
from rvjax._core.derivatives import undefined_if
from rvjax._core.messages import merge_figures
from rvjax._core.pytree import Array, full_precision, like, numpy_promotion
from rvjax._core.reports import Finding, SamplerReport, ScoreReport, as_details
from rvjax._core.status import Status, flag_if
from rvjax._filters.guided import Guide
from rvjax._inference.blocks import score_in_program
from rvjax._inference.chunk import Kept, Span, advance
from rvjax._inference.report import Stages, against_target, report, with_words
from rvjax._inference.tuned import TunedPlan
from rvjax._planning import growth
from rvjax._result import bias
from rvjax._result.estimate import Estimate
from rvjax._result.reduce import reduce_variance
from rvjax.models._base import Model, remarks_of
from rvjax.models._support import find_undeclared_edge
from rvjax.samplers._chains import Chains, from_records
from rvjax.samplers._warm_up import Stage

_MAX_WINDOWS = 64  # of warm-up. Each moves the chains by several sds at least


class Drawn(NamedTuple):
    draws: Array  # (chains, draws, parameters)
    scores: Array  # (1 or 2, chains, draws, parameters). The second are from simulations of half the length
    stages: Stages
    remaining_bias: Any  # of the scores, at a length that the user gave


class _Run(NamedTuple):
    stage: Stage
    guide: Guide | None
    thin: Any
    number: Any  # of windows so far
    is_done: Any
    kept: Kept | None = None


@full_precision
@numpy_promotion()  # the samplers' warm-ups share their arithmetic with NumPy
def draw(plan: TunedPlan, key: Array, model: Model) -> Drawn:
    """Adapts the plan to these data, samples and scores."""
    sample_key, tune_key, score_key, audit_key = random.split(key, 4)
    plan = jax.tree.map(_in_present_precision, plan)
    chains, run = _sample(plan, sample_key, model)
    rows, sizes = chains.draws.reshape(-1, chains.draws.shape[2]), plan.sizes().after(run.stage.tuning)
    if plan.filtering:
        chains = plan.filtering.audit(audit_key, model, run.guide, rows).added_to(chains)
    stages = Stages(chains.status, 0, chains.details, chains.approximation)
    if chains.scores is not None:
        return Drawn(chains.draws, chains.scores[None], stages, 0.0)

    model, blocks = plan.applied(model, run.guide), sizes.blocks
    tuning = blocks.method.tune(tune_key, model, rows, sizes.score_pilot)
    final, early, status, found = score_in_program(score_key, model, chains.draws, blocks, tuning)
    found = found._replace(num_simulations=np.int32(blocks.num_simulations) if blocks.method.simulates else None)
    found = found._replace(num_sweeps=None if early is None else tuning.length)
    details = merge_figures(chains.status, chains.details, status, as_details(found))
    stages = stages._replace(score_status=status, details=details)
    return Drawn(
        chains.draws, final[None] if early is None else jnp.stack([final, early]), stages, tuning.remaining_bias
    )


def _in_present_precision(leaf: Array) -> Array:
    return jnp.asarray(leaf, float) if jnp.issubdtype(jnp.result_type(leaf), jnp.floating) else leaf


def _sample(plan: TunedPlan, key: Array, model: Model) -> tuple[Chains, _Run]:
    """Warm-up's windows and the draws are passes of one loop, so that the program holds the sampler's step once."""
    sizes, warm_up = plan.sizes(), plan.readaptation
    sampling = sizes.sampling
    length = warm_up.window_length(sampling)
    room = (max(length, sampling.num_draws), length)

    def walk(run: _Run, span: Any) -> tuple[Any, Any, Kept]:
        shared = (plan.applied(model, run.guide), run.stage.tuning.for_program(), run.stage.proposal, span)
        return advance(warm_up.transition, shared, (random.fold_in(key, 2 * run.number), run.stage.state), room)

    def revise(run: _Run, kept: Kept) -> _Run:
        window = {name: rows[:length] for name, rows in (kept.always | kept.in_warm_up).items()}
        own_key, tuned = random.fold_in(key, 2 * run.number + 1), plan.applied(model, run.guide)
        stage = warm_up.revise(own_key, tuned, sampling, run.stage, window)
        theta = jnp.median(window["draws"][-1], 0)
        guide = None if plan.filtering is None else plan.filtering.moved(model, run.guide, theta)
        return like(run, _Run(stage, guide, growth.thinning(sampling, window["draws"]), run.number + 1, False))

    def stretch(last: _Run) -> _Run:
        is_last = last.stage.is_ready | (last.number > _MAX_WINDOWS)
        drawing = jnp.array(Span(0, sampling.num_draws, last.thin, by_products=sizes.uses_sampler_scores), jnp.int32)
        state, proposal, kept = walk(last, jnp.where(is_last, drawing, np.array(Span(0, length, adapt=True), np.int32)))
        run = last._replace(stage=last.stage._replace(state=state, proposal=proposal), is_done=is_last, kept=None)
        return jax.lax.cond(is_last, lambda: run, lambda: revise(run, kept))._replace(kept=kept)

    guide = plan.guide()
    first = _Run(warm_up.begin(random.fold_in(key, 0), plan.applied(model, guide), sampling), guide, 1, 1, False)
    first = like(first, first._replace(thin=sampling.thin))
    shapes = jax.eval_shape(walk, first, np.zeros(len(Span._fields), np.int32))[2]
    first = first._replace(kept=jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes))
    run = jax.lax.while_loop(lambda last: ~last.is_done, stretch, first)

    assert run.kept is not None
    records = {name: rows[: sampling.num_draws] for name, rows in (run.kept.always | run.kept.by_products).items()}
    review = warm_up.review(plan.applied(model, run.guide), sampling, run.stage, records)
    if not sizes.uses_sampler_scores:
        records.pop("scores", None)
    is_unsettled = ~jnp.asarray(run.stage.is_ready)
    found = SamplerReport(num_windows=run.number - 1, is_unsettled=is_unsettled, thin=run.thin)
    chains = from_records(records, review, model.parameter_names)  # type: ignore[arg-type]
    return Finding(flag_if(is_unsettled, Status.UNSUITED_PLAN), found).added_to(chains), run


@full_precision
def conclude(plan: TunedPlan, model: Model, drawn: Drawn, values: Any, for_derivatives: bool) -> Estimate:
    """From what `draw` gave, and `g` at each draw or None."""
    sizes, tuned = plan.sizes(), plan.applied(model, plan.guide())
    weights, shift = _reweighting(tuned, drawn.draws) if for_derivatives else (None, 0)

    def reduce(scores: Array) -> Estimate:
        options: dict[str, Any] = {
            "control": plan.control,
            "weights": weights,
            "bounds": tuned.bounds,
            "has_chains": True,
        }
        return dataclasses.replace(reduce_variance(drawn.draws, scores + shift, values, **options), weights=None)

    stages = drawn.stages
    if len(drawn.scores) == 1:
        result = reduce(drawn.scores[0])
    else:
        both = jax.lax.map(reduce, drawn.scores)  # so that the program holds the fit once
        result, halved = (jax.tree.map(operator.itemgetter(place), both) for place in range(2))
        move, is_short = bias.judge_halving(*jax.lax.stop_gradient((result, halved)))
        is_short |= bias.exceeds_mcse(result, drawn.remaining_bias)
        status = stages.score_status | flag_if(is_short, Status.SIMULATION_BIAS)
        stages = stages._replace(
            score_status=status, details=stages.details | as_details(ScoreReport(halving_move=move))
        )
    stages = stages._replace(sampler_status=stages.sampler_status | plan.lasting_trouble)
    result = against_target(report(result, tuned, sizes, stages, values is None), sizes)
    result = with_words(result, plan.context(), plan.filtering.notes if plan.filtering else ())
    return dataclasses.replace(result, carried_notes=remarks_of(model))


def _reweighting(model: Model, draws: Array) -> tuple[jax.Array, jax.Array]:
    """Importance weights of one and a shift of zero in the scores, which move as the prior does.

    The fit then estimates the mean under any nearby prior. So its derivative in a hyperparameter is the covariance of g
    with that of the log prior, with control variates of its own, and higher derivatives are right too.
    """
    rows = draws.reshape(-1, draws.shape[2])
    log_priors, slopes = jax.vmap(jax.value_and_grad(model.prior.log_prob))(rows)
    is_cut = jnp.isfinite(find_undeclared_edge(model, rows)).any()  # and that edge may be moving
    change = undefined_if(is_cut, log_priors - jax.lax.stop_gradient(log_priors))
    return jnp.exp(change).reshape(draws.shape[:2]), (slopes - jax.lax.stop_gradient(slopes)).reshape(draws.shape)
