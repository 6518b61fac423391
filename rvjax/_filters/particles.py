"""A particle filter with systematic resampling at every step."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from rvjax._core import random
from rvjax._core.pytree import Array, stored

_FEW = 32  # particles, up to which comparing every pair is quicker than a scatter


class Generation(NamedTuple):
    """The particles at one time, or stacked along a first axis, at all times."""

    states: Any
    log_weights: jax.Array


def draw_normals(key: Array, counters: jax.Array, dtype: Any) -> jax.Array:
    """Those of `random.normal`, in the order of `counters`. XLA would otherwise repeat the generator for each use."""
    return random.to_normal(stored(jnp.asarray(random.threefry(key, 0, counters)[0])), dtype)


def _resample(key: Array, log_weights: jax.Array) -> jax.Array:
    count = len(log_weights)
    peak = log_weights.max()
    totals = jnp.where(jnp.isfinite(peak), jnp.exp(log_weights - peak), 1).cumsum()
    reached = jnp.floor(count * totals / totals[-1] + random.uniform(key, 0, (), totals.dtype)).astype(jnp.int32)
    if count <= _FEW:
        return (reached[None, :-1] <= jnp.arange(count)[:, None]).sum(1, dtype=jnp.int32)
    return jnp.zeros(count, jnp.int32).at[reached[:-1]].add(1, mode="drop").cumsum()


def run_filter(
    key: Array,
    count: int,
    first: Callable[[Array], tuple[Any, jax.Array]],
    move: Callable[[Array, Any, Any], tuple[Any, jax.Array]],
    steps: Any,
) -> Generation:
    """Every generation, stacked along time.

    `first(key)` and `move(key, state, step)` give one particle's state and log weight.
    """

    def generation(states: Any, log_weights: jax.Array) -> Generation:
        return Generation(states, jax.lax.stop_gradient(jnp.where(jnp.isfinite(log_weights), log_weights, -jnp.inf)))

    def advance(last: Generation, this: tuple[Array, Any]) -> tuple[Generation, Generation]:
        step_key, step = this
        ancestors = _resample(step_key, last.log_weights)
        states = jax.tree.map(lambda leaf: leaf[ancestors], last.states)
        moved = generation(*jax.vmap(move, in_axes=(0, 0, None))(random.split(step_key, count), states, step))
        return moved, moved

    keys = random.split(key, 1 + len(jax.tree.leaves(steps)[0]))
    start = generation(*jax.vmap(first)(random.split(keys[0], count)))
    _, rest = jax.lax.scan(advance, start, (keys[1:], steps))
    return jax.tree.map(lambda head, tail: jnp.concatenate([head[None], tail]), start, rest)


def draw_lineage(key: Array, run: Generation) -> Any:
    """The states of one last particle's ancestors, in the run that `key` made."""
    log_weights = run.log_weights
    keys = random.split(key, len(log_weights) + 1)
    last = random.categorical(random.uniform(keys[-1], 0, (), log_weights.dtype), log_weights[-1])
    ancestors = jax.vmap(_resample)(keys[1:-1], log_weights[:-1])
    _, earlier = jax.lax.scan(lambda index, parents: (parents[index],) * 2, last, ancestors, reverse=True)
    chosen = (np.arange(len(log_weights)), jnp.append(earlier, last))
    return jax.tree.map(lambda leaf: leaf[chosen], run.states)


def average_lineages(totals: jax.Array, log_weights: jax.Array) -> jax.Array:
    """The weighted mean of what the last generation carries. Both are shaped (times, particles)."""
    shares = jax.nn.softmax(log_weights[-1])
    return shares @ jnp.where(shares > 0, totals[-1], 0)
