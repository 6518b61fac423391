"""A sampler as the `init` and `step` pair that other libraries drive."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from rvjax._core import random
from rvjax._core.checks import as_finite
from rvjax._core.pytree import float_dtype, full_precision, is_traced
from rvjax._inference.refinement import settle_grid
from rvjax._planning.plan import Request, make_plan
from rvjax.models._base import Model
from rvjax.models._support import check_inside
from rvjax.samplers._base import Info, Kernel, Sampler, initial_state
from rvjax.samplers._proposal import Proposal, natural_step


def make_kernel(sampler: Sampler, key: jax.Array, model: Model, covariance: Any) -> Kernel:
    pilot = make_plan(model, Request(sampler, needs_scores=False)).sampling.pilot
    settle_grid(model, None, samples=True)
    start_key, scatter_key, tune_key, default_key = random.split(random.as_key(key), 4)
    start = sampler.start(start_key, model, None)
    sampler, tuning = sampler.tune(tune_key, model, start.scatter(scatter_key, model, 32)[None], pilot)
    size = len(start.mean)
    scale = start.scale * natural_step(size) if covariance is None else _cholesky(covariance, size)
    proposal = Proposal.random_walk(start.mean, scale)
    model, proposal, tuning = jax.tree.map(jnp.asarray, (model, proposal, tuning.for_program()))

    def init(position: Any, rng_key: jax.Array | None = None) -> Any:
        position = as_finite("position", position).astype(float_dtype())
        if position.ndim not in (1, 2) or position.shape[-1] != size:
            raise ValueError(f"position must be ({size},) or (chains, {size}), not {position.shape}.")
        if not is_traced(position):
            check_inside(jax.device_get(model), position, "position")
        init_key = default_key if rng_key is None else random.as_key(rng_key)
        state = initial_state(sampler, init_key, model, jnp.atleast_2d(position), tuning)
        return state if position.ndim == 2 else jax.tree.map(lambda leaf: leaf[0], state)

    @jax.jit
    @full_precision
    def step(rng_key: jax.Array, state: Any) -> tuple[Any, Info]:
        if state.position.ndim == 2:
            return sampler.step(random.as_key(rng_key), model, state, proposal, tuning)
        return jax.tree.map(lambda leaf: leaf[0], step(rng_key, jax.tree.map(lambda x: x[None], state)))

    return Kernel(init, step)


def _cholesky(covariance: Any, size: int) -> np.ndarray:
    matrix = as_finite("covariance", covariance).astype(float)
    if matrix.shape in ((), (size,)):
        matrix = np.eye(size) * matrix
    if matrix.shape != (size, size) or not np.allclose(matrix, matrix.T) or np.linalg.eigvalsh(matrix)[0] <= 0:
        raise ValueError(f"covariance must be a positive definite {size} x {size} matrix, or variances.")
    return np.linalg.cholesky(matrix)
