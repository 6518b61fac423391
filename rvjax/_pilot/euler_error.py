"""Measures the Euler error of an SDE's posterior means, from draws on its present grid.

Halving every step adds D(theta) to the log-likelihood, which moves the mean of g by about Cov(g, D).
Euler's error is first order, so by Richardson extrapolation the whole error is -2 Cov(g, D).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from rvjax._core import random
from rvjax._core.pytree import Array, float_dtype, full_precision, namespace, numpy_promotion
from rvjax._filters.bridges import over_gaps
from rvjax._filters.interval import Interval, Observation
from rvjax.models._base import Model
from rvjax.models._filtered import FilteredModel

TOLERANCE = 0.05  # on the error of a posterior mean, in posterior sds
_SIGMAS = 2  # standard errors of the measurement that count against it
_BRIDGE_PAIRS = 8  # antithetic, in each gap: as many bridges as the sampler has by default
_BATCH = 8  # draws that share their bridges' noise, which then cancels from the covariance
_BATCHES, _MAX_ROUNDS = 32, 8  # batches in a round; all rounds together cost a fraction of a default run
_PRECISION = 0.1  # the standard error to stop at, as a share of the tolerance or of a larger error
_LEAST_USABLE = 0.5  # the share of draws at which some bridge must stay in the state space in every gap


class GridError(NamedTuple):
    """For each output, in posterior sds: its mean on this grid less that in continuous time. NaN if unmeasurable."""

    value: Array
    standard_error: Array

    def is_too_large(self) -> Array:
        return ~(namespace(self).abs(self.value) + _SIGMAS * self.standard_error <= TOLERANCE).all()


def bound_euler_error(model: Model, draws: np.ndarray) -> float:
    """In posterior sds, for every linear function of the parameters, since a grid must serve any g."""
    scaled = (draws - draws.mean(0)) / np.maximum(draws.std(0), np.finfo(float).tiny)
    value, standard_error = measure_euler_error(model, draws, np.linalg.svd(scaled, False)[0])
    return float(np.linalg.norm(value) + _SIGMAS * standard_error.max())


@numpy_promotion()
def measure_euler_error(model: Model, draws: Array, values: Array) -> GridError:
    """From posterior draws (draws, parameters) and the outputs at each (draws, outputs). They may be traced."""
    generator = np.random.default_rng(0)
    thetas, outputs = map(_standardise, (draws, values))
    rows = generator.integers(len(draws), size=(_MAX_ROUNDS, _BATCHES, _BATCH))
    keys = generator.integers(2**32, size=(_MAX_ROUNDS, _BATCHES, 2), dtype=np.uint32)
    covariance = thetas.T @ outputs / len(draws)
    if namespace(draws) is not np:  # a program cannot stop early, and takes all the rounds as one
        used = np.concatenate(rows)
        return _extrapolate(_gains(model, np.concatenate(keys), draws[used]), thetas[used], outputs[used], covariance)
    gains = []
    for done in range(1, _MAX_ROUNDS + 1):
        gains.append(np.asarray(_gains(model, keys[done - 1], draws[rows[done - 1]].astype(float_dtype())), float))
        used = np.concatenate(rows[:done])
        error = _extrapolate(np.concatenate(gains), thetas[used], outputs[used], covariance)
        if not error.standard_error.max() > _PRECISION * max(TOLERANCE, np.abs(error.value).max()):
            break
    return error


def _standardise(rows: Array) -> Array:
    rows = rows.astype(float)
    sd = rows.std(0)
    return (rows - rows.mean(0)) / namespace(rows).where(sd > 0, sd, np.inf)


def _extrapolate(gains: Array, thetas: Array, outputs: Array, covariance: Array) -> GridError:
    """The first three start with (batches, draws). `covariance` is that of the last two over all draws."""
    xp = namespace(gains)
    usable = xp.isfinite(gains)[..., None]
    counts = xp.maximum(usable.sum(1, keepdims=True), 1)
    parts = (xp.where(usable, part, 0) for part in (gains[..., None], thetas, outputs))
    gains, thetas, outputs = (usable * (part - part.sum(1, keepdims=True) / counts) for part in parts)
    # D is nearly linear, and the covariance of its linear part is known from all the draws.
    slope = xp.linalg.lstsq(thetas.reshape(gains.size, -1), gains.reshape(-1, 1), rcond=1e-6)[0]
    rest = (outputs * (gains - thetas @ slope)).sum(1) / xp.maximum((counts - 1).mean(), 1)
    found = (-2 * (slope[:, 0] @ covariance + rest.mean(0)), 2 * rest.std(0, ddof=1) / len(rest) ** 0.5)
    return GridError(*(xp.where(usable.mean() < _LEAST_USABLE, np.nan, part) for part in found))


@jax.jit
@full_precision
def _gains(model: FilteredModel, keys: Array, thetas: jax.Array) -> jax.Array:
    """Noisy values of D, for `thetas` shaped (batches, draws, parameters) and a key for each batch."""

    def of_batch(batch: tuple[jax.Array, jax.Array]) -> jax.Array:
        key, points = batch
        path_keys = random.split(random.fold_in(key, 0), len(points))
        return jax.vmap(_gain, (None, 0, 0, None))(model, points, path_keys, random.fold_in(key, 1))

    return jax.lax.map(of_batch, (keys, thetas))


def _gain(model: FilteredModel, theta: jax.Array, path_key: Array, bridge_key: Array) -> jax.Array:
    """Given the states at the observation times, D is a sum over gaps, with far less noise than two filters have."""
    gaps = model.gaps()

    def of_gap(count: int, step: Array, gap: Array, key: Array, start: jax.Array, increment: jax.Array) -> jax.Array:
        end = Observation(increment, jnp.ones(start.shape, bool), jnp.zeros_like(start))

        def log_density(step: Array, noises: jax.Array) -> jax.Array:
            interval = Interval(*gaps.fields(theta, gap), start, step)
            weights = jax.vmap(lambda noise: interval.bridge(key, noise, end, exact=True)[1])(noises)
            return jax.nn.logsumexp(jnp.where(jnp.isfinite(weights), weights, -jnp.inf))

        fine = random.normal(key, 0, (_BRIDGE_PAIRS, len(start), 2 * count - 1), theta.dtype)
        fine = jnp.concatenate([fine, -fine])
        coarse = (fine[..., :-1:2] + fine[..., 1::2]) * 0.5**0.5  # the same Brownian path
        return log_density(step / 2, fine) - log_density(step, coarse)

    # The states are the data, or else one lineage of the filter.
    path = gaps.values if gaps.is_complete else model.latents(theta, path_key[None])
    increments = gaps.increments if gaps.is_complete else jnp.diff(path, axis=0)
    return over_gaps(gaps, of_gap, random.split(bridge_key, len(gaps.counts)), path[:-1], increments).sum()
