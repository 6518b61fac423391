"""What `sample` asks of a sampler, and the init/step pair that other libraries drive."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from rvjax._core import random
from rvjax._core.checks import as_finite
from rvjax._core.compilation import QuickJit
from rvjax._core.pytree import Array, float_dtype, full_precision, is_traced
from rvjax.models._support import check_inside
from rvjax.samplers._proposal import Proposal, natural_step
from rvjax.samplers._start import Gaussian, laplace


class Info(NamedTuple):
    """What one step did, for each chain."""

    acceptance_rate: jax.Array
    is_accepted: jax.Array


class Kernel(NamedTuple):
    """Pure functions, as in BlackJAX: `init(position) -> state` and `step(key, state) -> state, info`."""

    init: Callable[..., Any]
    step: Callable[[jax.Array, Any], tuple[Any, Info]]


class Tuning(NamedTuple):
    """What a sampler learnt from a pilot run: the length of its simulations, and any trouble."""

    size: Array = np.int32(0)
    status: Array = np.int32(0)
    figures: dict[str, Array] | None = None  # for the warnings; no compiled program takes them


class Sampler:
    """An immutable recipe. Its states have a `position`, shaped (chains, parameters)."""

    target_acceptance = 0.3

    def check(self, model: Any) -> None:
        raise NotImplementedError

    def start(self, key: jax.Array, model: Any, init: Array | None) -> Gaussian:
        return laplace(model, init)

    def tune(self, key: jax.Array, model: Any, likely: Array) -> tuple["Sampler", Tuning]:
        """On the host, from draws (steps, chains, parameters). What sets a shape goes in the returned sampler."""
        return self, Tuning()

    def init(self, key: jax.Array, model: Any, positions: jax.Array, tuning: Tuning) -> Any:
        raise NotImplementedError

    def step(self, key: jax.Array, model: Any, state: Any, proposal: Proposal, tuning: Tuning) -> tuple[Any, Info]:
        raise NotImplementedError

    def log_density(self, model: Any, state: Any) -> jax.Array | None:
        """Each chain's log posterior up to a constant, or an estimate of it, where there is one."""
        return None

    def by_products(self, model: Any, state: Any) -> dict[str, jax.Array]:
        """What to keep beside each draw: "scores", and "collapsed" for particle weights."""
        return {}

    def _traits(self) -> tuple[str, ...]:
        """Words for `rvjax._core.advice`."""
        return ()

    def simulations_per_score(self) -> int:
        """Behind each score among the by-products."""
        return 1

    def kernel(self, key: jax.Array, model: Any, *, covariance: Any = None) -> Kernel:
        """A fixed random-walk kernel for `model`, for one chain (d,) or many at once (chains, d).

        Args:
            key: For the pilot run that sets what the sampler left open, such as `num_sweeps`.
            model: The model.
            covariance: Of the proposal, as a matrix, a vector of variances or one variance.
                By default it is scaled from a cheap approximation to the posterior.
        """
        self.check(model)
        start_key, scatter_key, tune_key, default_key = random.split(random.as_key(key), 4)
        start = self.start(start_key, model, None)
        sampler, tuning = self.tune(tune_key, model, start.scatter(scatter_key, model, 32)[None])
        size = len(start.mean)
        scale = start.scale * natural_step(size) if covariance is None else _cholesky(covariance, size)
        proposal = Proposal.random_walk(start.mean, scale)
        model, proposal, tuning = jax.tree.map(jnp.asarray, (model, proposal, tuning))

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


@functools.partial(QuickJit, static_argnums=0)
@full_precision
def initial_state(sampler: Sampler, key: jax.Array, model: Any, positions: jax.Array, tuning: Tuning) -> Any:
    return sampler.init(key, model, positions, tuning)


def _cholesky(covariance: Any, size: int) -> np.ndarray:
    matrix = as_finite("covariance", covariance).astype(float)
    if matrix.shape in ((), (size,)):
        matrix = np.eye(size) * matrix
    if matrix.shape != (size, size) or not np.allclose(matrix, matrix.T) or np.linalg.eigvalsh(matrix)[0] <= 0:
        raise ValueError(f"covariance must be a positive definite {size} x {size} matrix, or variances.")
    return np.linalg.cholesky(matrix)


def accept(key: jax.Array, log_ratio: jax.Array, proposed: Any, current: Any) -> tuple[Any, Info]:
    """The Metropolis-Hastings choice between two states, chain by chain. A NaN ratio rejects."""
    rate = jnp.where(jnp.isnan(log_ratio), 0, jnp.exp(jnp.minimum(log_ratio, 0)))
    accepted = random.uniform(key, 0, rate.shape, rate.dtype) < rate

    def choose(new: jax.Array, old: jax.Array) -> jax.Array:
        return jnp.where(accepted.reshape(accepted.shape + (1,) * (new.ndim - accepted.ndim)), new, old)

    return jax.tree.map(choose, proposed, current), Info(rate, accepted)
