"""Densities that are not linear in theta, as a user would write them, with answers by quadrature."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

import rvjax
from benchmarks import exact

_COUNTS = np.arange(40.0)  # the data below leave no mass to speak of beyond these
_LOG_FACTORIALS = special.gammaln(_COUNTS + 1)
AXES = ((0.2, 1.9, 61), (-0.6, 1.2, 41), (-1.2, 1.7, 41))  # of a grid that holds the posterior
X = np.linspace(-1, 1, 40)
Y = np.random.default_rng(0).binomial(8, special.expit(0.6 * X - 0.3)) * 1.0


def log_density(y: jax.Array, theta: jax.Array) -> jax.Array:
    """A Conway-Maxwell-Poisson regression: an intercept, a slope and the log of the dispersion."""
    return jnp.exp(theta[2]) * (y * (theta[0] + theta[1] * X) - jax.scipy.special.gammaln(y + 1)).sum()


def simulate(key: jax.Array, theta: jax.Array) -> jax.Array:
    logits = jnp.exp(theta[2]) * ((theta[0] + theta[1] * X)[:, None] * _COUNTS[None] - _LOG_FACTORIALS[None])
    totals = jax.nn.softmax(logits).cumsum(1)
    return (totals[:, :-1] < jax.random.uniform(key, (len(X), 1))).sum(1) * 1.0


def sweep(key: jax.Array, y: jax.Array, theta: jax.Array) -> jax.Array:
    """Each count may move up or down by one."""
    side, chance = jax.random.uniform(key, (2, len(X)))
    step = jnp.where(side < 0.5, -1.0, 1.0)
    gain = step * jnp.exp(theta[2]) * (theta[0] + theta[1] * X - jnp.log(jnp.maximum(y + jnp.maximum(step, 0), 1)))
    return jnp.where((y + step >= 0) & (jnp.log(chance) < gain), y + step, y)


def model(**way: Any) -> Any:
    return rvjax.models.Unnormalised(Y, log_density, prior=rvjax.priors.Normal(0, 0.5), init=[1, 0, 0], **way)


def answer() -> np.ndarray:
    points = exact.grid(*AXES)
    dispersion, log_density = np.exp(points[:, 2:]), -2 * (points**2).sum(1)
    for x, y in zip(X, Y.astype(int), strict=True):
        logits = dispersion * ((points[:, :1] + points[:, 1:2] * x) * _COUNTS - _LOG_FACTORIALS)
        log_density += logits[:, y] - special.logsumexp(logits, axis=1)
    return exact.grid_moments(points, log_density)[0]
