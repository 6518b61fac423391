"""Forward simulation of an SDE."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from rvjax._core import random
from rvjax._core import small_matrices as small
from rvjax._core.checks import as_count, as_finite
from rvjax._core.pytree import Array, float_dtype
from rvjax.models._latent.functions import adapt
from rvjax.models._sde import inputs as sde_inputs
from rvjax.models._series.timeline import INPUTS, check_use, read_covariates, read_series

_ATTEMPTS = 100


def simulate_sde(
    key: jax.Array,
    drift: Callable[..., Array],
    diffusion: Callable[..., Array],
    theta: Any,
    times: Any,
    initial_state: Any,
    *,
    num_latent: int = 5,
    time_unit: Any = None,
    covariates: Any = None,
) -> np.ndarray:
    """One Euler-Maruyama path at `times`, shaped (times, d).

    A path that leaves the state space has zero density, so it is drawn again, up to 100 times.

    Args:
        drift: As in `SDE`, like `diffusion`, `times`, `time_unit` and `covariates`.
        theta: The parameters, as a vector or as a dict by name.
        initial_state: The state at the first time.
        num_latent: The points simulated between neighbouring times.
    """
    keys = tuple(theta) if isinstance(theta, Mapping) else ()
    timeline, joined = read_series(None, times, time_unit, covariates)
    fields = adapt("drift(x, theta)", drift, keys, INPUTS), adapt("diffusion(x, theta)", diffusion, keys, INPUTS)
    check_use(covariates, fields)

    def coefficients(x: jax.Array, point: jax.Array, **inputs: Any) -> tuple[jax.Array, jax.Array]:
        return sde_inputs.as_coefficients(fields[0](x, point, **inputs), fields[1](x, point, **inputs), x)

    point = list(theta.values()) if keys else theta
    rows = read_covariates(joined.covariates, timeline.axis())
    return simulate_path(random.as_key(key), coefficients, point, timeline.numbers(), initial_state, num_latent, rows)


def simulate_path(
    key: Array,
    coefficients: Callable[..., tuple[jax.Array, jax.Array]],
    theta: Any,
    times: Array,
    initial_state: Any,
    num_latent: int,
    covariates: Any,
    counters: tuple[int, ...] = (),
) -> np.ndarray:
    count = as_count("num_latent", num_latent, 0) + 1
    theta = np.atleast_1d(as_finite("theta", theta)).astype(float_dtype())
    start = np.atleast_1d(as_finite("initial_state", initial_state)).astype(float_dtype())
    # One step more than is kept shows whether the last point is inside too.
    steps = np.append(np.repeat(np.diff(times) / count, count), 1)
    gaps, numbers = np.divmod(np.arange(len(steps)), count)
    inputs = {"t": times[gaps] + numbers * steps, "covariates": jax.tree.map(lambda leaf: leaf[gaps], covariates)}
    kept = ~((numbers == 0)[:, None] & np.isin(np.arange(len(start)), counters))

    # `Diffusion`'s step rounds differently, and a checkpoint of data simulated here knows them by their every bit.
    def advance(state: jax.Array, this: tuple) -> tuple[jax.Array, jax.Array]:
        step, noise, keep, given = this
        velocity, covariance = coefficients(state, jnp.asarray(theta), **given)
        shock = small.semidefinite_root(small.lift(covariance * step)) @ small.lift(noise)
        return jnp.where(keep, state, 0) + velocity * step + small.as_vector(shock), state

    @jax.jit
    def attempt(key: Array) -> tuple[jax.Array, jax.Array]:
        noise = random.normal(key, 0, (len(steps), len(start)), start.dtype)
        beyond, path = jax.lax.scan(advance, jnp.asarray(start), (steps, noise, kept, inputs))
        return path[::count], jnp.isfinite(beyond).all()

    first = coefficients(jnp.asarray(start), jnp.asarray(theta), **jax.tree.map(lambda leaf: leaf[0], inputs))
    sde_inputs.check_coefficients([part[None] for part in first], start[None], np.zeros(1, int), may_be_singular=True)
    for attempt_key in random.split(key, _ATTEMPTS):
        path, inside = jax.device_get(attempt(attempt_key))
        if inside:
            return path
    left = times[min(int(np.isfinite(path).all(1).sum()), len(times) - 1)]
    raise ValueError(
        f"All {_ATTEMPTS} paths left the state space, the last by time {left:g}. End sooner, or raise num_latent."
    )
