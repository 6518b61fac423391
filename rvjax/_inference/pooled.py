"""`estimate` for a composite model: it runs a `Pool`, and draws until the error is small enough."""

import dataclasses
import textwrap
from typing import Any, NamedTuple

import jax
import numpy as np

from rvjax._core import devices as placement
from rvjax._core import random
from rvjax._core.checks import check_memory
from rvjax._core.doors import is_transforming
from rvjax._core.provenance import Provenance
from rvjax._core.pytree import float_dtype
from rvjax._core.reports import (
    CheckReport,
    Finding,
    LikelihoodReport,
    OutputReport,
    SamplerReport,
    ScoreReport,
    as_details,
    read,
)
from rvjax._core.shifts import variance_from_shifts
from rvjax._core.status import INTERVAL_DRAWS, MAX_OUTSIDE_SHARE, Status
from rvjax._core.user_code import check_function
from rvjax._inference.driver import Options, as_target
from rvjax._inference.monitor import Deadline, Monitor
from rvjax._inference.resume import recall
from rvjax._planning.plan import Request
from rvjax._pooling.chains import WINDOW
from rvjax._pooling.forms import NUM_BATCHES
from rvjax._pooling.pool import MAX_ROUNDS, Pool, Sample
from rvjax._pooling.simulations import SNAPSHOTS
from rvjax._pooling.survey import Survey
from rvjax._result import views
from rvjax._result.approximate import likelihood_error, with_allowances
from rvjax._result.estimate import Estimate
from rvjax._result.inheritance import with_trouble_of
from rvjax._result.inputs import Structure, evaluate
from rvjax._result.reduce import check_control, reduce_variance
from rvjax.models._composite.base import Composite

NUM_CHAINS = 16
_PRECISION, _DRAWS, _WINDOWS = 0.02, 128, 2  # by default: in sds; of each chain, at first; of the last warm-up
_LIKELIHOOD_SHARE, _MAX_LIKELIHOOD_SHARE = 0.68, 0.92  # of the error: the aim, and what leaves the draws too little
_SECOND_SHARE = 0.8  # the aim once the whole result has shown the first to be too loose
_MAX_GROWTH = 16  # on the draws
_MORE_DRAWS_MEND = (Status.UNCONVERGED | Status.FEW_DRAWS | Status.HEAVY_TAILS).value
_NOT_FOR_THESE = ("sampler", "score_method", "num_simulations", "thin", "init")
_DECIDING = ("num_chains", "num_draws", "num_warmup", "precision", "max_draws")


def fit_composite(key: jax.Array, model: Composite, g: Any, options: Options, draws: Any) -> Estimate:
    deadline = Deadline.after(options.max_seconds)
    if is_transforming():
        raise TypeError(
            f"A {type(model).__name__} model is fitted on the host, and not under jit, vmap or grad. For a density "
            f"that works under them, combine rvjax.likelihood of each of its models."
        )
    if given := [name for name in options.given() if name in _NOT_FOR_THESE] + ["draws"] * (draws is not None):
        raise ValueError(
            f"A {type(model).__name__} model has its own sampler and likelihoods, so leave out {given[0]}. Set the "
            f"size of its run with precision, num_draws or num_chains."
        )
    request = Request(**{name: getattr(options, name) for name in (*_DECIDING, "target_mcse")}).checked(model)
    num_chains, first = request.num_chains or NUM_CHAINS, request.num_draws or _DRAWS
    if num_chains < 2:
        raise ValueError("num_chains must be at least 2 for this model, since its checks compare chains.")
    start = model.example()
    outputs = _outputs(g, *start)
    check_control(options.control, num_chains * first, len(start[1]), outputs.size)
    check_memory("The draws", num_chains * first * (len(start[1]) + outputs.size), "Lower num_draws or num_chains.")
    target = None if options.target_mcse is None else as_target(options.target_mcse, outputs.size)
    is_asked = request.precision is not None or target is not None
    most = request.max_draws or (first if request.num_draws and not is_asked else _MAX_GROWTH * first)

    words, saved = random.as_key(key), None
    if options.checkpoint is not None:
        saved = recall(options.checkpoint, options.checkpoint_interval, model)[1]
        saved.begin(call="estimate", key=words, target_mcse=target, **{x: getattr(request, x) for x in _DECIDING})
    goal = _Goal(request.precision or _PRECISION, request.precision is not None or target is None, target, most)
    monitor = Monitor(saved, deadline)
    windows = _WINDOWS if request.num_warmup is None else -(-request.num_warmup // WINDOW) or 1

    with monitor.deferring_interrupts():
        pool = Pool(words, model, monitor, placement.resolve(options.devices), num_chains)
        pool.settle(_LIKELIHOOD_SHARE * goal.precision)
        pool.audit()
        sample = None
        while True:
            if sample is None:
                pool.warm_up(windows)
                sample = pool.draw(min(first, most), "drawing", is_useful=True)
            result = _conclude(model, pool, sample, g, options)
            if monitor.was_interrupted:
                result = dataclasses.replace(result, context=result.context + monitor.traits())
                cut = Finding(Status.INTERRUPTED, SamplerReport(is_unwarmed=np.True_ if pool.is_rough else None))
                result = cut.added_to(result)
                return jax.device_put(with_allowances(result) if pool.is_rough else result)
            if _starts_again(pool, sample, result, goal):
                sample = None
            elif count := goal.more_draws(result):
                sample = sample.joined(pool.draw(count, "drawing", is_useful=True))
            else:
                break

    if not is_asked:
        return result
    found = goal.measure(result)
    is_missed = found.total.max() > 1 or found.effective_draws < INTERVAL_DRAWS
    result = dataclasses.replace(result, context=result.context + ("precision",) * (request.precision is not None))
    return jax.device_put(Finding(Status.TARGET_MISSED * bool(is_missed), OutputReport(found.limit)).added_to(result))


class _Errors(NamedTuple):
    limit: np.ndarray  # the mcse to reach, for each output
    total: np.ndarray  # in units of that
    of_likelihoods: np.ndarray
    effective_draws: float


class _Goal(NamedTuple):
    precision: float
    is_binding: bool  # if not, that precision only sizes the first simulations
    target_mcse: np.ndarray | None
    max_draws: int

    def measure(self, result: Estimate) -> _Errors:
        table = views.columns(result)
        # A constant has only its rounding for an error.
        limit = np.where(self.is_binding & (table["sd"] > 0), self.precision * table["sd"], np.inf)
        limit = np.minimum(limit, np.inf if self.target_mcse is None else self.target_mcse).astype(float_dtype())
        effective = float(np.asarray(read(CheckReport, result.details).effective_draws).min())
        return _Errors(limit, table["mcse"] / limit, np.asarray(likelihood_error(result)) / limit, effective)

    def more_draws(self, result: Estimate) -> int:
        """For each chain. Few lengths mean few fits to compile."""
        found, drawn = self.measure(result), views.grid(result)[1]
        room = np.maximum(1 - found.of_likelihoods**2, 1 - _MAX_LIKELIHOOD_SHARE**2)
        factor = ((found.total**2 - found.of_likelihoods**2) / room).max()
        factor = max(factor, INTERVAL_DRAWS / max(found.effective_draws, 1))
        if factor <= 1 and not int(result.status) & _MORE_DRAWS_MEND:
            return 0
        return min(drawn * (4 if factor > 2 else 2), self.max_draws) - drawn


def _starts_again(pool: Pool, sample: Sample, result: Estimate, goal: _Goal) -> bool:
    """Whether the draws so far are given up, for better likelihoods or for smaller steps."""
    shifts = np.concatenate(sample.shifts)[:, :NUM_BATCHES]  # more simulations mend no misfit
    variances = variance_from_shifts(views.rows(result, result.values), shifts)
    share = (np.sqrt(variances) / goal.measure(result).limit).max()
    error, is_too_large = _LIKELIHOOD_SHARE * goal.precision, share > _MAX_LIKELIHOOD_SHARE
    if is_too_large:
        error = min(error, _SECOND_SHARE * sample.errors.max() / share)
    if (is_too_large or not pool.covers(sample)) and pool.orders_more(sample, error):
        pool.settle(error)
        return True
    return bool(sample.window.is_divergent.any()) and pool.takes_more_care()


def _outputs(g: Any, joint: Any, start: np.ndarray) -> Structure:
    if not (g is None or callable(g)):
        raise TypeError("g must be a function of the parameters. reduce_variance takes ready values.")
    one = jax.eval_shape(lambda point: joint.at(point).outputs, start)
    return Structure.of(one if g is None else check_function("g(theta)", g, one), 0)


def _conclude(model: Composite, pool: Pool, sample: Sample, g: Any, options: Options) -> Estimate:
    window, points = sample.window, sample.points
    (draws, free_names), scores = model.name_draws(window.draws), model.name_draws(window.scores)[0]
    values = points.outputs if g is None else evaluate(g, points.outputs, window.acceptance.shape)
    result = jax.device_get(reduce_variance(draws, scores, values, control=options.control, has_chains=True))
    names = result.names if g is not None or free_names is None else model.parameter_names
    result = dataclasses.replace(result, names=names, parameter_names=free_names or result.parameter_names)

    outside = sample.outside_shares()
    found = LikelihoodReport(
        likelihood_shifts=sample.shifts if pool.surveys else None,
        outside_share=np.float32(outside.max(initial=0)),
        num_pooled=np.int32(SNAPSHOTS * sum(survey.count_replicas() for survey in pool.surveys.values())),
        num_rounds=np.int32(pool.num_rounds),
        log_prior=points.log_prior,
        log_likelihood=points.log_likelihood + sample.log_likelihood,
    )
    run = Provenance.of_divergences(window.is_divergent.sum())
    of_parts, troubled = trouble_of_parts([(survey, outside[k]) for k, survey in pool.surveys.items()])
    note = f"The trouble with the likelihoods is that of {textwrap.shorten(', '.join(troubled), 200)}."
    transformed = ScoreReport(is_transformed=_are_transformed(result, points.outputs, model))
    run = run._replace(
        status=run.status | of_parts.status,
        details={**run.details, **of_parts.details, **as_details(found, transformed)},
        notes=model.notes() + (note,) * bool(troubled and len(pool.places) > 1),
        context=of_parts.context,
        is_unconstrained=True,
    )
    result = with_allowances(with_trouble_of(run, result))
    return jax.device_put(dataclasses.replace(result, choices=_in_words(pool)))


def _are_transformed(result: Estimate, outputs: Any, model: Composite) -> np.ndarray:
    """For each unconstrained parameter: whether it is anything but the output of its name."""
    names = Structure.of(outputs, 2).labels("theta") if isinstance(outputs, dict) else model.parameter_names
    columns = dict(zip(names, views.rows(result, outputs).T, strict=True))
    pairs = zip(result.parameter_names, views.rows(result, result.draws).T, strict=True)
    return np.array([name not in columns or not np.allclose(columns[name], free, atol=1e-5) for name, free in pairs])


def trouble_of_parts(parts: list[tuple[Survey, float]]) -> tuple[Provenance, list[str]]:
    """With the figures of the first that has each trouble, and the names of all that have any.

    Each comes with its share of draws outside its region.
    """
    status, names, traits = 0, [], ["pooled"]
    details: dict[str, Any] = {}
    for survey, outside in parts:
        findings = [*survey.findings, Finding(Status.OUTSIDE_REGION * bool(outside > MAX_OUTSIDE_SHARE))]
        for finding in (finding for finding in findings if finding.status & ~status):
            status |= int(finding.status)
            details = as_details(finding.report) | details
            traits += survey.facts.traits
        names += [survey.name] * any(finding.status for finding in findings)
    source = Provenance(
        np.asarray(status, np.int32), jax.tree.map(np.asarray, details), context=tuple(dict.fromkeys(traits))
    )
    return source, names


def _in_words(pool: Pool) -> tuple[str, ...]:
    banks = sum(survey.is_bank for survey in pool.surveys.values())
    counts = {
        "exact": len(pool.places) - len(pool.surveys),
        "pooled from simulations by importance sampling": banks,
        "fitted to simulated scores by a polynomial": len(pool.surveys) - banks,
    }
    return (
        f"Likelihoods: {', '.join(f'{count} {kind}' for kind, count in counts.items() if count) or 'none observed'}.",
        f"It took {pool.num_rounds} of at most {MAX_ROUNDS} rounds of simulating and sampling to cover the posterior.",
        "Sampler: Hamiltonian steps in an unconstrained space, which is that of the result's draws and scores.",
    )
