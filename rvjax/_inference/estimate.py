"""`estimate`: the three stages in a row."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from rvjax._controls.base import Control
from rvjax._controls.polynomial import Polynomial
from rvjax._core import devices as placement
from rvjax._core import labelled, random
from rvjax._core.checks import as_finite, check_role
from rvjax._core.provenance import Provenance
from rvjax._core.pytree import Array, float_dtype
from rvjax._core.reports import CheckReport, read
from rvjax._core.status import Status
from rvjax._core.user_code import check_function
from rvjax._inference.audit import with_audit
from rvjax._inference.batches import Batches
from rvjax._inference.monitor import Monitor
from rvjax._inference.progress import with_bar
from rvjax._inference.report import report, with_notes
from rvjax._inference.resume import deciding_settings, plan_call
from rvjax._inference.sampling import start_run
from rvjax._inference.scoring import compile_scoring
from rvjax._inference.stages import check_eager
from rvjax._planning import growth
from rvjax._planning.plan import Plan, Request
from rvjax._result import inheritance, layout, views
from rvjax._result.estimate import Estimate
from rvjax._result.inputs import Structure, as_weights
from rvjax._result.reduce import check_control, compile_fit, reduce_variance
from rvjax._storage.archive import FilePath
from rvjax.models._base import Model
from rvjax.models._support import as_grid
from rvjax.samplers._base import Sampler
from rvjax.samplers._chains import Chains
from rvjax.scores._base import ScoreMethod


@with_bar
def estimate(
    key: jax.Array,
    model: Model,
    g: Callable[[jax.Array], Any] | None = None,
    *,
    draws: Any = None,
    num_draws: int | None = None,
    num_chains: int | None = None,
    num_simulations: int | None = None,
    control: Control = Polynomial(),
    sampler: Sampler | None = None,
    score_method: ScoreMethod | None = None,
    target_mcse: Any = None,
    max_draws: int | None = None,
    num_warmup: int | None = None,
    thin: int | None = None,
    init: Any = None,
    devices: placement.Devices = None,
    chunk_size: int | None = None,
    checkpoint: FilePath | None = None,
    checkpoint_interval: float = 30.0,
    progress: bool | None = None,
) -> Estimate:
    """Estimates the posterior mean of `g`: `sample`, `score` and `reduce_variance` in a row.

    A sampler's own scores are used where it has them, unless `num_simulations` or `score_method` is given. After
    warm-up, Ctrl-C returns an estimate from the work done so far, with a warning. Settings left as None suit the
    model and the hardware, and `Estimate.explain` says what they were.

    Args:
        key: A JAX key, typed or legacy.
        model: A model from `rvjax.models`.
        g: A JAX function from one parameter vector to a scalar, array or pytree.
            By default the parameters.
        draws: Posterior draws from any sampler, which skips sampling: an array, or with the parameters' names an
            `InferenceData`, a `DataTree`, an xarray object, a DataFrame or a dict. An earlier result's
            weights and warnings carry over, and so do divergences that the draws record.
        num_draws: Draws kept from each chain. A run of the default length that has nearly converged is doubled,
            once, or with `Langevin` twice.
        num_chains: Chains, which advance together.
        num_simulations: The paper's K: the simulations behind the score at each draw.
        control: The family of control variates and how to fit it.
        sampler: One from `rvjax.samplers`.
        score_method: One from `rvjax.scores`.
        target_mcse: Draws more until every mcse is at most this: one number, or one for each output.
        max_draws: The cap on draws per chain for `target_mcse`. By default 20 times `num_draws`.
        num_warmup: Steps spent tuning the sampler, and discarded.
        thin: Steps for each draw kept.
        init: Where the chains start, shaped (d,) or (chains, d).
        devices: A count or a list of devices. It does not change the result.
        chunk_size: Draws between checks for an interrupt, at most 64. It does not change the result.
        checkpoint: A file that holds the run's state. If it exists, the run resumes from it.
        checkpoint_interval: Seconds between writes of that file.
        progress: Whether to show a bar with the time left. By default only in a terminal or notebook, on long runs.

    Example:
        >>> import jax, rvjax
        >>> result = rvjax.estimate(jax.random.key(0), rvjax.models.Exponential(4.0))
        >>> round(float(result.mean[0]), 2), result.warnings
        (0.5, ())
    """
    check_eager("estimate", key, model, g)
    check_role("control", control, Control, "Polynomial")
    sample_key, score_key = random.split(random.as_key(key), 2)
    size, outputs, chosen_devices = len(model.parameter_names), count_outputs(g, model), placement.resolve(devices)
    target = None if target_mcse is None else as_target(target_mcse, outputs)
    sampling = (sampler, num_chains, num_draws, num_warmup, thin, init)
    if draws is not None and any(setting is not None for setting in (*sampling, target, max_draws)):
        raise ValueError("draws= skips sampling, so leave out sampler, num_draws, target_mcse and the like.")
    given, has_chains, weights, doubts = _Given() if draws is None else _read_draws(model, draws)

    num_points = None if given is None else given.draws[..., 0].size
    request = Request(*sampling, chunk_size, score_method, num_simulations, target, max_draws, num_points)
    model, plan, saved = plan_call(model, request, checkpoint, checkpoint_interval)
    shape = (plan.sampling.num_chains, plan.sampling.num_draws, size)
    check_control(control, num_points or shape[0] * shape[1], size, outputs)
    if saved:
        settings = {"draws": given.draws, "init": None} if given else deciding_settings(plan)
        settings |= {"score_method": score_method, "target_mcse": target, "max_draws": max_draws}
        saved.begin(call="estimate", key=sample_key, num_simulations=int(num_simulations or 0) or None, **settings)
    monitor = Monitor(saved)
    batches = Batches(score_key, model, plan, chosen_devices, monitor)

    def reduce(*arrays: np.ndarray) -> Estimate:
        points, scores = (array if has_chains else array[0] for array in arrays)
        usable = Polynomial() if monitor.was_interrupted else control  # the default takes any number of draws
        # An interrupt leaves only the first draws of each chain.
        kept = None if weights is None else weights[:, : arrays[0].shape[1]].reshape(points.shape[:-1])
        return reduce_variance(
            points, scores, g, control=usable, weights=kept, bounds=model.bounds, has_chains=has_chains
        )

    def score_reduce_and_report(chains: Chains) -> Estimate:
        batches.add(chains)
        return report(batches.reduce(reduce), batches, chains, doubts, of_parameters=g is None)

    with monitor.deferring_interrupts():
        if given is not None:
            return with_notes(score_reduce_and_report(with_audit(sample_key, model, plan, given)), model)
        with placement.meanwhile(
            lambda: compile_scoring(model, plan.blocks, chosen_devices) if plan.needs_scoring() else None,
            lambda: compile_fit(control, shape, outputs, model.bounds),
        ):
            run, plan = start_run(sample_key, model, plan, chosen_devices, monitor, will_score=True)
        batches.plan = plan
        first = run.draw(plan.sampling.num_draws, plan.uses_sampler_scores)
        result = score_reduce_and_report(with_audit(sample_key, model, plan, first))
        while count := loop.total if (loop := monitor.upcoming()) else _more_draws(plan, result):
            result = score_reduce_and_report(run.draw(count, plan.uses_sampler_scores))
        result = with_notes(result, model)
    missed = target is not None and not monitor.was_interrupted and not (views.columns(result)["mcse"] <= target).all()
    return dataclasses.replace(result, status=result.status | Status.TARGET_MISSED.value) if missed else result


class _Given(NamedTuple):
    chains: Chains | None = None  # with the trouble that holds whatever the scores
    has_chains: bool = True  # whether the draws came with such an axis
    weights: Array | None = None  # (chains, draws)
    doubts: int = 0  # the part of that trouble which rules out control variates


def _read_draws(model: Model, draws: Any) -> _Given:
    found = labelled.read("draws", draws, only=model.parameter_names)
    grid, shape = as_grid(model, draws if found is None else found)
    if found is None and len(shape) == 3 and layout.has_steps_first(np.asarray(grid)):
        grid = grid.swapaxes(0, 1)
    source = inheritance.for_new_scores(found.provenance if found and found.provenance else Provenance())
    arrays = (np.asarray(grid), None, np.zeros(0), np.asarray(source.status))
    details = dict(source.details)
    chains = Chains(*arrays, model.parameter_names, details, source.context, source.notes, source.approximation)
    weights = None if found is None or found.weights is None else as_weights(found.weights, shape[:-1])
    return _Given(chains, len(shape) == 3, weights, int(source.doubts))


def _more_draws(plan: Plan, result: Estimate) -> int:
    table = views.columns(result)
    rhat = max(table["rhat"].max(), np.asarray(read(CheckReport, result.details).parameter_rhat).max())
    return growth.more_draws(plan, views.grid(result)[1], int(result.status), rhat, table["mcse"])


def count_outputs(g: Any, model: Model) -> int:
    size = len(model.parameter_names)
    if g is None:
        return size
    if not callable(g):
        raise TypeError("g must be a function of the parameter vector. reduce_variance takes ready values.")
    return Structure.of(check_function("g(theta)", g, jax.ShapeDtypeStruct((size,), float_dtype())), 0).size


def as_target(target_mcse: Any, outputs: int) -> np.ndarray:
    target = np.concatenate([np.ravel(as_finite("target_mcse", leaf)) for leaf in jax.tree.leaves(target_mcse)])
    if len(target) not in (1, outputs) or (target <= 0).any():
        raise ValueError(f"target_mcse must be one positive number, or {outputs} of them, not {target_mcse}.")
    return target
