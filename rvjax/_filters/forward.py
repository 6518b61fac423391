"""The forward algorithm, which is exact for a chain on a few states."""

import jax
import jax.numpy as jnp

from rvjax._core import random
from rvjax._core.pytree import Array
from rvjax._filters.series import Filterable


def forward(series: Filterable, theta: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Each row's state probabilities given the data so far, and its part of the log-likelihood."""
    chain, classes = series.chain(), series.classes()
    rows = jnp.arange(chain.num_rows)
    first = classes.first(theta)
    fixed = classes.matrix(theta, 1)

    def guarded(row: jax.Array, state: jax.Array) -> jax.Array:
        # A state that cannot have given its row may have a NaN derivative, which must not reach theta.
        held = jax.lax.stop_gradient(theta)
        is_possible = chain.log_seen(row, state, held) > -jnp.inf
        return jnp.where(is_possible, chain.log_seen(row, state, jnp.where(is_possible, theta, held)), -jnp.inf)

    log_seen = jax.vmap(jax.vmap(guarded, (None, 0)), (0, None))(rows, jnp.arange(len(first), dtype=jnp.int32))

    def advance(chances: jax.Array, this: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, tuple[jax.Array, ...]]:
        # Scaled by the likeliest state that is possible, so that nothing underflows.
        peak = jax.lax.stop_gradient(jnp.where(chances > 0, this[1], -jnp.inf).max())
        joint = chances * jnp.exp(jnp.where(chances > 0, this[1] - peak, -jnp.inf))
        filtered = joint / joint.sum()
        matrix = classes.matrix(theta, jnp.minimum(this[0] + 1, len(rows) - 1)) if classes.varies else fixed
        return (filtered[:, None] * matrix).sum(0), (filtered, joint.sum(), peak)

    filtered, totals, peaks = jax.lax.scan(advance, first, (rows, log_seen))[1]
    return filtered, jnp.log(totals) + peaks


def sample_backwards(series: Filterable, theta: jax.Array, key: Array) -> jax.Array:
    """One path of states, given all the data."""
    filtered = forward(series, theta)[0]
    uniforms = random.uniform(key, 0, (len(filtered),), theta.dtype)

    def back(later: jax.Array, row: jax.Array) -> tuple[jax.Array, jax.Array]:
        chances = filtered[row] * series.classes().matrix(theta, row + 1)[:, later]
        return (random.categorical(uniforms[row], jnp.log(chances)),) * 2

    last = random.categorical(uniforms[-1], jnp.log(filtered[-1]))
    return jnp.append(jax.lax.scan(back, last, jnp.arange(len(filtered) - 1), reverse=True)[1], last)
