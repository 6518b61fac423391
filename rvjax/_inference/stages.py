"""`sample` and `score`, the first two stages of `estimate`."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from rvjax._core import devices as placement
from rvjax._core.messages import Findings, warn
from rvjax._core.pytree import is_staging, is_traced
from rvjax._core.random import as_key, split
from rvjax._core.status import Status
from rvjax._inference import latent_hooks as latent
from rvjax._inference.monitor import Monitor
from rvjax._inference.resume import open_checkpoint
from rvjax._inference.sampling import Run
from rvjax._inference.scoring import plan_scoring, run_scoring, tune_scoring
from rvjax._planning.plan import plan_sampling
from rvjax._storage.archive import FilePath
from rvjax.models._base import Model, check_model
from rvjax.models._support import as_grid
from rvjax.samplers._base import Sampler
from rvjax.samplers._chains import Chains
from rvjax.scores._base import ScoreMethod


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
    chunk_size: int | None = None,
    checkpoint: FilePath | None = None,
    checkpoint_interval: float = 30.0,
    progress: bool | None = None,
) -> Chains:
    """Draws from the posterior. Sizes left as None suit the model and the hardware.

    After warm-up, Ctrl-C returns the draws so far, with a warning.

    Args:
        key: A JAX key, typed or legacy.
        model: A model from `rvjax.models`.
        num_draws: Draws kept from each chain.
        num_chains: Chains, which advance together.
        sampler: One from `rvjax.samplers`. By default the model's usual one.
        num_warmup: Steps spent fitting the proposal, and discarded.
        thin: Steps for each draw kept.
        init: Where the chains start, shaped (d,) or (chains, d). By default they scatter around the
            mode of a cheap approximation, such as the pseudo-likelihood.
        chunk_size: Draws between progress updates, at most 64. It does not change the draws.
        checkpoint: A file that holds the run's state. If it exists, the run resumes from it.
        checkpoint_interval: Seconds between writes of that file.
        progress: Whether to show a bar. By default only in a terminal or notebook, on long runs.
    """
    check_eager("sample", key, model)
    plan = plan_sampling(model, sampler, num_chains, num_draws, num_warmup, thin, init, chunk_size)
    saved = open_checkpoint(
        checkpoint, checkpoint_interval, model, plan.init, key=as_key(key), call="sample", **plan.settings()
    )
    monitor, model = Monitor(progress, saved), latent.prepare(model, saved, progress, samples=True)
    with monitor.deferring_interrupts():
        return latent.review_chains(model, Run(as_key(key), model, plan, monitor).draw(plan.num_draws))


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
        draws: Shaped (d,), (draws, d) or (chains, draws, d); also (draws,) for one parameter.
        num_simulations: The paper's K. By default it suits the model and the hardware.
        score_method: One from `rvjax.scores`. By default the least noisy per second.
        devices: A count or a list of devices. By default all local ones. It does not change the result.
        progress: As in `sample`.
    """
    check_model(model)
    (grid, shape), (tune_key, run_key) = as_grid(model, draws), split(as_key(key), 2)
    model = latent.prepare(model, None, progress, samples=False)
    layout, chosen = plan_scoring(model, score_method, num_simulations, grid[..., 0].size), placement.resolve(devices)
    layout, setting = tune_scoring(tune_key, model, grid, layout)
    scores = run_scoring(run_key, model, grid, layout, setting, chosen, Monitor(progress))
    context = (*model._traits(), *layout.method._traits())
    warn(latent.review_scores(model), Findings({}, context))
    if not is_traced(scores):
        check_finite(scores.final, grid)
        status = int(scores.status) | Status.SIMULATION_BIAS * bool(setting.remaining_bias > 0.01)
        warn(status, Findings(scores.figures, context))
    return jnp.asarray(scores.final.reshape(shape))


def check_eager(name: str, key: Any, model: Any) -> None:
    as_key(key)
    check_model(model)
    if is_staging() or is_traced(key, model):
        raise TypeError(
            f"{name} makes choices on the host and cannot run under jit or vmap. There, use a sampler's "
            f"kernel, score and reduce_variance."
        )


def check_finite(scores: np.ndarray, grid: np.ndarray) -> None:
    bad = ~np.isfinite(scores).all(-1)
    if bad.any():
        raise ValueError(
            f"The score is NaN or infinite at {bad.sum()} draw(s), first at theta = {grid[bad][0]}. Check that "
            f"the model and the prior's gradient are defined there, or narrow the prior."
        )
