"""The filter that proposes each state from the last, and the scores that paths through it give."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from rvjax._core import random
from rvjax._core.pytree import Array
from rvjax._filters.base import Filter
from rvjax._filters.particles import Generation, average_lineages, draw_lineage, run_filter
from rvjax._filters.routes import merge
from rvjax._filters.series import Chain, Filterable

_BACKWARD_PATHS = 16


class Bootstrap(Filter):
    kind = "unguided"

    def run(self, series: Filterable, theta: jax.Array, key: Array, count: int) -> Generation:
        chain = series.chain()

        def first(key: Array) -> tuple[Any, jax.Array]:
            state = chain.draw_first(key, theta)
            return state, chain.log_seen(0, state, theta)

        def move(key: Array, state: Any, time: jax.Array) -> tuple[Any, jax.Array]:
            following, log_ratio = chain.propose(key, state, theta, time)
            return following, chain.log_seen(time, following, theta) + log_ratio

        return run_filter(random.fold_in(key, 0), count, first, move, jnp.arange(1, chain.num_rows))

    def log_joint(self, series: Filterable, theta: jax.Array, key: Array, count: int, pathwise: bool) -> jax.Array:
        chain = series.chain()
        if not chain.route.backward:
            return _over_lineages(chain, theta, key, count)
        held = jax.lax.stop_gradient(theta)
        paths = _sample_backwards(chain, held, key, self.run(series, held, key, count))
        return jax.vmap(lambda path: _log_path(chain, theta, key, path), in_axes=1)(paths).mean()

    def draw_states(self, series: Filterable, theta: jax.Array, key: Array, run: Generation) -> Any:
        return draw_lineage(random.fold_in(key, 0), run)

    def needs_forward_mode(self, series: Filterable) -> bool:
        return not series.chain().route.backward


def _sample_backwards(chain: Chain, theta: jax.Array, key: Array, run: Generation) -> Any:
    """Paths (times, paths, ...). Unlike the filter's own lineages, they do not all share one ancestor."""
    uniforms = random.uniform(random.fold_in(key, 1), 0, (chain.num_rows, _BACKWARD_PATHS), theta.dtype)
    log_links = jax.vmap(jax.vmap(chain.log_next, (None, 0, None, None)), (0, None, None, None))

    def pick(generation: Generation, uniform: jax.Array, log_link: ArrayLike) -> Any:
        log_weights = jnp.nan_to_num(generation.log_weights[None] + log_link, nan=-jnp.inf, neginf=-jnp.inf)
        return jax.tree.map(lambda leaf: leaf[random.categorical(uniform, log_weights)], generation.states)

    def back(later: Any, this: tuple[Generation, jax.Array, jax.Array]) -> tuple[Any, Any]:
        states = pick(*this[:2], log_links(later, this[0].states, theta, this[2] + 1))
        return states, states

    last = pick(jax.tree.map(lambda leaf: leaf[-1], run), uniforms[-1], 0)
    rows = jax.tree.map(lambda leaf: leaf[:-1], (run, uniforms, jnp.arange(len(uniforms))))
    _, earlier = jax.lax.scan(back, last, rows, reverse=True)
    return jax.tree.map(lambda head, end: jnp.concatenate([head, end[None]]), earlier, last)


def _log_path(chain: Chain, theta: jax.Array, key: Array, path: Any) -> jax.Array:
    if moving := chain.route.first_moving:
        drawn = chain.draw_first(key, theta)  # the moving entries are the same for every key
        start = merge(moving, drawn, jax.tree.map(lambda leaf: leaf[0], path))
        path = jax.tree.map(lambda leaf, head: leaf.at[0].set(head), path, start)
    start, before, after = (jax.tree.map(lambda leaf, at=at: leaf[at], path) for at in (0, np.s_[:-1], np.s_[1:]))
    rows = jnp.arange(chain.num_rows)
    moves = jax.vmap(chain.log_next, (0, 0, None, 0))(after, before, theta, rows[1:])
    seen = jax.vmap(chain.log_seen, in_axes=(0, 0, None))(rows, path, theta)
    return chain.log_first(start, theta) + moves.sum() + seen.sum()


def log_term(chain: Chain, time: ArrayLike, state: Any, before: Any, theta: jax.Array) -> jax.Array:
    """One time's part of what the chain's route differentiates. `before` is None at the first time."""
    seen = chain.log_seen(time, state, theta)
    if chain.route.pathwise:
        return seen
    move = chain.log_first(state, theta) if before is None else chain.log_next(state, before, theta, time)
    return seen + jnp.asarray(move, theta.dtype)


def _over_lineages(chain: Chain, theta: jax.Array, key: Array, count: int) -> jax.Array:
    """The same run again. A particle also carries the sum of its lineage's terms."""

    def first(key: Array) -> tuple[Any, jax.Array]:
        drawn = chain.draw_first(key, theta)
        state = merge(chain.route.first_moving, drawn, drawn)
        return (state, log_term(chain, 0, state, None, theta)), chain.log_seen(0, state, theta)

    def move(key: Array, particle: tuple[Any, jax.Array], time: jax.Array) -> tuple[Any, jax.Array]:
        before, total = particle
        drawn, log_ratio = chain.propose(key, before, theta, time)
        state = merge(chain.route.next_moving, drawn, drawn)
        log_weight = chain.log_seen(time, state, theta) + log_ratio
        return (state, total + log_term(chain, time, state, before, theta)), log_weight

    (_, totals), log_weights = run_filter(random.fold_in(key, 0), count, first, move, jnp.arange(1, chain.num_rows))
    return average_lineages(totals, log_weights)
