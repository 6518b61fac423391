"""Forward simulation of an SDE."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from rvjax._core import random
from rvjax._core.checks import as_count, as_finite
from rvjax._core.pytree import Array, float_dtype
from rvjax.models._sde import inputs as sde_inputs

_ATTEMPTS = 100


def simulate_sde(
    key: jax.Array,
    drift: Callable[[jax.Array, jax.Array], Array],
    diffusion: Callable[[jax.Array, jax.Array], Array],
    theta: Any,
    times: Any,
    initial_state: Any,
    *,
    num_latent: int = 5,
) -> np.ndarray:
    """One Euler-Maruyama path at `times`, shaped (times, d). Arguments are those of `SDE`.

    A path that leaves the state space has zero density, so it is drawn again, up to 100 times.
    """
    times, count = sde_inputs.as_times(times), as_count("num_latent", num_latent, 0) + 1
    theta, start = (
        np.atleast_1d(as_finite(name, value)).astype(float_dtype())
        for name, value in (("theta", theta), ("initial_state", initial_state))
    )

    def coefficients(state: Array) -> tuple[jax.Array, ...]:
        return tuple(jnp.asarray(field(state, jnp.asarray(theta)), state.dtype) for field in (drift, diffusion))

    def advance(state: Array, this: tuple[Array, Array]) -> tuple[Array, Array]:
        (step, noise), (velocity, covariance) = this, coefficients(state)
        return state + velocity * step + jnp.linalg.cholesky(covariance * step) @ noise, state

    @jax.jit
    def attempt(key: jax.Array) -> tuple[jax.Array, jax.Array]:
        # One step more than is kept shows whether the last point is inside too.
        steps = np.append(np.repeat(np.diff(times) / count, count), 1).astype(start.dtype)
        beyond, path = jax.lax.scan(
            advance, start, (steps, random.normal(key, 0, (len(steps), len(start)), start.dtype))
        )
        return path[::count], jnp.isfinite(beyond).all()

    sde_inputs.check_coefficients(jax.vmap(coefficients), start[None], np.zeros(1, int))
    for attempt_key in random.split(random.as_key(key), _ATTEMPTS):
        path, inside = jax.device_get(attempt(attempt_key))
        if inside:
            return path
    left = times[min(int(np.isfinite(path).all(1).sum()), len(times) - 1)]
    raise ValueError(
        f"All {_ATTEMPTS} paths left the state space, the last by time {left:g}. End sooner, or raise num_latent."
    )
