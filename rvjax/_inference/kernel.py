"""A sampler as the `init` and `step` pair that other libraries drive."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from rvjax._core import devices as placement
from rvjax._core import random
from rvjax._core.checks import as_finite
from rvjax._core.messages import warn_caller
from rvjax._core.pytree import Array, float_dtype, full_precision, is_traced
from rvjax._inference.langevin_run import LangevinRun
from rvjax._inference.monitor import Monitor
from rvjax._inference.preparing import prepared
from rvjax._inference.stages import check_eager
from rvjax._pilot.tuning import Tuning
from rvjax._planning.plan import Request, Sampling, make_plan
from rvjax.models._base import Model
from rvjax.models._support import check_inside
from rvjax.samplers._base import Info, Kernel, Sampler, initial_state
from rvjax.samplers._langevin import Dynamics, Langevin, LangevinState
from rvjax.samplers._proposal import Proposal, natural_step


def make_kernel(sampler: Sampler, key: jax.Array, model: Model, covariance: Any) -> Kernel:
    check_eager("kernel", key, model)
    plan, size = make_plan(model, Request(sampler, needs_scores=False)).sampling, len(model.parameter_names)
    model = prepared(model, samples=True)
    keys = random.split(random.as_key(key), 4)
    prepare = _warm_up_langevin if isinstance(sampler, Langevin) else _fix_random_walk
    sampler, proposal, tuning = prepare(keys, model, plan, covariance)
    model, proposal, tuning = jax.tree.map(jnp.asarray, (model, proposal, tuning.for_program()))

    def init(position: Any, rng_key: jax.Array | None = None) -> Any:
        position = as_finite("position", position).astype(float_dtype())
        if position.ndim not in (1, 2) or position.shape[-1] != size:
            raise ValueError(f"position must be ({size},) or (chains, {size}), not {position.shape}.")
        if not is_traced(position):
            check_inside(jax.device_get(model), position, "position")
        init_key, positions = keys[3] if rng_key is None else random.as_key(rng_key), jnp.atleast_2d(position)
        if isinstance(sampler, Langevin):
            state = _burn_in(sampler, init_key, model, positions, proposal, tuning)
        else:
            state = initial_state(sampler, init_key, model, positions, tuning)
        return state if position.ndim == 2 else _for_chains(lambda leaf: leaf[0], state)

    @jax.jit
    @full_precision
    def step(rng_key: jax.Array, state: Any) -> tuple[Any, Info]:
        if state.position.ndim == 2:
            return sampler.step(random.as_key(rng_key), model, state, proposal, tuning)
        state, info = step(rng_key, _for_chains(lambda leaf: leaf[None], state))
        return _for_chains(lambda leaf: leaf[0], state), jax.tree.map(lambda leaf: leaf[0], info)

    return Kernel(init, step)


def _for_chains(function: Callable[[jax.Array], jax.Array], state: Any) -> Any:
    """Maps the arrays that have the chains on their first axis, which live simulations do not."""
    if isinstance(state, LangevinState):
        return jax.tree.map(function, state._replace(simulations=()))._replace(simulations=state.simulations)
    return jax.tree.map(function, state)


def _fix_random_walk(keys: Array, model: Any, plan: Sampling, covariance: Any) -> tuple[Sampler, Any, Tuning]:
    start = plan.sampler.start(keys[0], model, None)
    sampler, tuning = plan.sampler.tune(keys[2], model, start.scatter(keys[1], model, 32)[None], plan.pilot)
    size = len(start.mean)
    scale = start.scale * natural_step(size) if covariance is None else _cholesky(covariance, size)
    return sampler, Proposal.random_walk(start.mean, scale), tuning


def _warm_up_langevin(keys: Array, model: Any, plan: Sampling, covariance: Any) -> tuple[Sampler, Any, Tuning]:
    if covariance is not None:
        raise ValueError("Langevin takes its covariance from the simulations. Leave covariance unset.")
    run = LangevinRun(keys[0], model, plan, placement.resolve(None), Monitor())
    for message in run.draw(4).warnings:
        warn_caller(message)
    return plan.sampler, run.dynamics(), Tuning(run.num_sweeps)


@functools.partial(jax.jit, static_argnums=0)
@full_precision
def _burn_in(sampler: Langevin, key: Array, model: Any, positions: Array, dynamics: Dynamics, tuning: Tuning) -> Any:
    """A state whose simulations have reached these positions."""
    state = sampler.init(key, model, positions, tuning)
    state = state._replace(free=jax.vmap(model.free_space(dynamics.anchor).forward)(positions))
    return sampler.advance(key, model, state, dynamics._replace(step_size=0.0), 2 * tuning.length)[0]


def _cholesky(covariance: Any, size: int) -> np.ndarray:
    matrix = as_finite("covariance", covariance).astype(float)
    if matrix.shape in ((), (size,)):
        matrix = np.eye(size) * matrix
    if matrix.shape != (size, size) or not np.allclose(matrix, matrix.T) or np.linalg.eigvalsh(matrix)[0] <= 0:
        raise ValueError(f"covariance must be a positive definite {size} x {size} matrix, or variances.")
    return np.linalg.cholesky(matrix)
