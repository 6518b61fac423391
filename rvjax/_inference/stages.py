"""`sample` and `score`, the first two stages of `estimate`."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from rvjax._core import devices as placement
from rvjax._core.doors import closed_over
from rvjax._core.messages import warn
from rvjax._core.pytree import is_staging, is_traced
from rvjax._core.random import as_key, split
from rvjax._core.reports import Finding
from rvjax._core.status import Status
from rvjax._inference.audit import with_audit
from rvjax._inference.blocks import score_in_program
from rvjax._inference.monitor import Deadline, Monitor
from rvjax._inference.preparing import notes_at, prepared
from rvjax._inference.progress import with_bar
from rvjax._inference.report import grid_error, scoring_trouble
from rvjax._inference.resume import deciding_settings, plan_call
from rvjax._inference.sampling import start_run
from rvjax._inference.scoring import score_on_host, tune_scoring
from rvjax._planning.plan import Request, make_plan
from rvjax._storage.archive import FilePath
from rvjax.models._base import Model, any_theta, check_model, hidden_tracers
from rvjax.models._support import as_grid
from rvjax.samplers._base import Sampler
from rvjax.samplers._chains import Chains
from rvjax.scores._base import ScoreMethod

_MAX_BIAS = 0.01  # in sds, from a given length; `score` has no error bar to compare it with


@with_bar
def sample(
    key: jax.Array,
    model: Model,
    *,
    num_draws: int | None = None,
    num_chains: int | None = None,
    sampler: Sampler | None = None,
    num_warmup: int | None = None,
    thin: int | None = None,
    init: Any = None,
    devices: placement.Devices = None,
    chunk_size: int | None = None,
    checkpoint: FilePath | None = None,
    checkpoint_interval: float = 30.0,
    progress: bool | None = None,
    max_seconds: float | None = None,
) -> Chains:
    """Draws from the posterior. Sizes left as None suit the model and the hardware.

    After warm-up, Ctrl-C returns the draws so far, with a warning.

    Args:
        key: A JAX key, typed or legacy.
        model: A model from `rvjax.models`.
        num_draws: Draws kept from each chain.
        num_chains: Chains, which advance together.
        sampler: One from `rvjax.samplers`. By default the model's usual one.
        num_warmup: Steps spent fitting the proposal or the dynamics, and discarded.
        thin: Steps for each draw kept.
        init: Where the chains start, shaped (d,) or (chains, d). By default they scatter around the
            mode of a cheap approximation, such as the pseudo-likelihood. `Langevin` searches from the first.
        devices: A count or a list of devices, which share the chains. By default all local ones. It does
            not change the draws.
        chunk_size: Draws between progress updates, at most 64. It does not change the draws.
        checkpoint: A file that holds the run's state. If it exists, the run resumes from it.
        checkpoint_interval: Seconds between writes of that file.
        progress: Whether to show a bar with the time left. By default only in a terminal or notebook, on long runs.
        max_seconds: As in `estimate`.
    """
    deadline = Deadline.after(max_seconds)
    check_eager("sample", key, model)
    words, chosen = as_key(key), placement.resolve(devices)
    request = Request(sampler, num_chains, num_draws, num_warmup, thin, init, chunk_size, needs_scores=False)
    model, plan, saved = plan_call(model, request, checkpoint, checkpoint_interval)
    if saved:
        saved.begin(key=words, call="sample", **deciding_settings(plan))
    monitor = Monitor(saved, deadline)
    with monitor.deferring_interrupts():
        run, plan = start_run(words, model, plan, chosen, monitor)
        chains = with_audit(words, model, plan, run.draw(plan.sampling.num_draws, plan.uses_sampler_scores))
    rows = np.concatenate(chains.draws)
    scores = chains.scores if model.describe().has_score else None
    chains = Finding(0, model.figures()).added_to(
        dataclasses.replace(chains, scores=scores, notes=notes_at(model, rows))
    )
    return jax.device_put(grid_error(model, rows, rows).added_to(chains))


@with_bar
def score(
    key: jax.Array,
    model: Model,
    draws: Any,
    *,
    num_simulations: int | None = None,
    score_method: ScoreMethod | None = None,
    devices: placement.Devices = None,
    progress: bool | None = None,
) -> jax.Array:
    """Unbiased estimates of the gradient of the log posterior, shaped like `draws`.

    Every draw gets fresh simulations, repeated draws included. Works under `jit` and `vmap`, on one
    device. Outside them, trouble with the simulations is raised as a `RuntimeWarning`.

    Args:
        key: A JAX key, typed or legacy.
        model: A model from `rvjax.models`.
        draws: Shaped (d,), (draws, d) or (chains, draws, d); also (draws,) for one parameter. Labelled
            draws, such as an `InferenceData` or a DataFrame, are matched to the parameters by name.
        num_simulations: The paper's K. By default it suits the model and the hardware.
        score_method: One from `rvjax.scores`. By default the least noisy per second.
        devices: A count or a list of devices. By default all local ones. It does not change the result.
        progress: As in `sample`.
    """
    check_model(model)
    traced = is_staging() or is_traced(key, model, draws) or bool(hidden_tracers(model))
    (grid, shape), (tune_key, run_key) = as_grid(model, draws, traced, by_chain=False), split(as_key(key), 2)
    if not is_traced(model):  # a traced one keeps the grid that it came with
        model = prepared(model)
    request = Request(score_method=score_method, num_simulations=num_simulations, num_points=grid[..., 0].size)
    plan, chosen = make_plan(model, request), placement.resolve(devices)
    if traced:
        warn(*scoring_trouble(model, plan.blocks))
        likely = jax.lax.stop_gradient(grid).reshape(-1, grid.shape[2])
        tuning = plan.blocks.method.tune(tune_key, model, likely, plan.score_pilot)
        return jnp.reshape(score_in_program(run_key, model, grid, plan.blocks, tuning).final, shape)
    blocks, tuning = tune_scoring(tune_key, model, grid, plan)
    scores = score_on_host(run_key, model, grid, blocks, tuning, chosen, Monitor())
    status = int(scores.status) | Status.SIMULATION_BIAS * bool(tuning.remaining_bias > _MAX_BIAS)
    warn(*scoring_trouble(model, blocks, status, scores.report))
    return jnp.asarray(scores.final.reshape(shape))


_WITH_A_PLAN = """To fit inside them, tune once outside, and pass the plan:

    plan = rvjax.tune(key, model, precision=0.02)
    rvjax.estimate(key, model, plan=plan)
"""


def check_eager(name: str, key: Any, model: Model, g: Any = None) -> None:
    as_key(key)
    check_model(model, takes_spikes=name in ("estimate", "sample"))
    in_g = closed_over(g, any_theta(len(model.parameter_names))) if callable(g) else []
    if is_staging() or is_traced(key, model) or hidden_tracers(model) or in_g:
        raise TypeError(
            f"{name} makes choices on the host and cannot run under jit, vmap or grad. Call it outside them. Inside "
            f"them you can use score, reduce_variance, and the init and step of a kernel that was made outside. "
            f"{_WITH_A_PLAN}"
        )
