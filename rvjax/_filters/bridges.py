"""The likelihood and score of an SDE that is seen exactly or with normal errors, by diffusion bridges."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from rvjax._core import random
from rvjax._core import small_matrices as small
from rvjax._core.pytree import Array
from rvjax._filters.base import Filter
from rvjax._filters.interval import Interval
from rvjax._filters.particles import Generation, average_lineages, draw_lineage, draw_normals, run_filter
from rvjax._filters.series import Filterable, Gaps


class Bridges(Filter):
    """Proposes a bridge to each observation. Where all are exact, `cross_each_gap` does without resampling."""

    kind = "bridges"

    def run(self, series: Filterable, theta: jax.Array, key: Array, count: int) -> Generation:
        (states, _), log_weights = _run(series.gaps(), theta, key, count, pathwise=True)
        return Generation(states, log_weights)

    def log_joint(self, series: Filterable, theta: jax.Array, key: Array, count: int, pathwise: bool) -> jax.Array:
        (_, totals), log_weights = _run(series.gaps(), theta, key, count, pathwise)
        return average_lineages(totals, log_weights)

    def draw_states(self, series: Filterable, theta: jax.Array, key: Array, run: Generation) -> jax.Array:
        return draw_lineage(key, run)

    def needs_forward_mode(self, series: Filterable) -> bool:
        return not series.gaps().is_complete


def over_gaps(gaps: Gaps, function: Callable[..., jax.Array], *rows: Array) -> jax.Array:
    """`function(count, step, gap, *row)` for every gap. Gaps with the same count of steps advance together."""
    counts = gaps.counts
    rows = (gaps.lengths, np.arange(len(counts)), *rows)
    if (counts == counts[0]).all():
        return jax.vmap(functools.partial(function, int(counts[0])))(*rows)
    parts = [
        jax.vmap(functools.partial(function, count))(*(row[np.flatnonzero(counts == count)] for row in rows))
        for count in np.unique(counts).tolist()
    ]
    return jnp.concatenate(parts)[counts.argsort(kind="stable").argsort()]


def _crossing(gaps: Gaps, theta: jax.Array, count: int, pathwise: bool) -> Callable[..., tuple[jax.Array, ...]]:
    """Across one gap in `count` steps: the state at its end, the log weight, and the term to differentiate."""

    def cross(key: Array, step: Array, gap: Array, start: jax.Array, offset: Array, seen: Array) -> tuple:
        end = gaps.observation(theta, offset, seen)
        interval = Interval(*gaps.fields(theta, gap), start, step)
        normals = draw_normals(key, random.counters((len(start), count - 1)), start.dtype)
        offsets, log_weight = interval.bridge(key, normals, end, gaps.is_complete)
        if pathwise:
            return start + offsets[-1], log_weight, log_weight
        offsets = jax.lax.stop_gradient(offsets)
        return start + offsets[-1], log_weight, interval.log_density(offsets) + end.log_noise(offsets[-1])

    return cross


def cross_each_gap(gaps: Gaps, theta: jax.Array, keys: Array, pathwise: bool) -> jax.Array:
    """`LatentModel.log_joint` for independent gaps. With `pathwise` it is also the log weights."""

    def of_gap(count: int, step: Array, gap: Array, keys: Array, *ends: Array) -> jax.Array:
        return jax.vmap(lambda key: _crossing(gaps, theta, count, pathwise)(key, step, gap, *ends)[2])(keys)

    return over_gaps(gaps, of_gap, keys, gaps.values[:-1], gaps.increments, gaps.seen[1:])


def cross_at_each_theta(gaps: Gaps, thetas: jax.Array, keys: Array, pathwise: bool) -> jax.Array:
    """`cross_each_gap` for keys shaped (thetas, gaps, particles, 2).

    Thetas and gaps share one long axis. Nested short loops would be unrolled, and slow to compile.
    """
    rows = (gaps.lengths, np.arange(len(gaps.counts)), gaps.values[:-1], gaps.increments, gaps.seen[1:])

    def of_gaps(count: int) -> jax.Array:
        def cross(key: Array, theta: jax.Array, row: list[jax.Array]) -> jax.Array:
            return _crossing(gaps, theta, count, pathwise)(key, *row)[2]

        chosen = np.flatnonzero(gaps.counts == count)
        at: Any = slice(None) if len(chosen) == len(gaps.counts) else chosen
        pairs = (
            jnp.repeat(thetas, len(chosen), 0),
            [jnp.tile(x[at], (len(thetas), *[1] * (x.ndim - 1))) for x in rows],
        )
        own = keys[:, at].reshape(-1, *keys.shape[2:])
        # The longer axis goes last, where it is vectorised.
        if len(own) >= own.shape[1]:
            found = jax.vmap(jax.vmap(cross), (0, None, None))(own.swapaxes(0, 1), *pairs).T
        else:
            found = jax.vmap(jax.vmap(cross, (0, None, None)))(own, *pairs)
        return found.reshape(len(thetas), len(chosen), -1)

    parts = [of_gaps(count) for count in np.unique(gaps.counts).tolist()]
    return parts[0] if len(parts) == 1 else jnp.concatenate(parts, 1)[:, gaps.counts.argsort(kind="stable").argsort()]


def _run(gaps: Gaps, theta: jax.Array, key: Array, num_particles: int, pathwise: bool) -> Generation:
    """A particle carries its state, and the sum along its lineage of the terms to differentiate."""
    counts, kinds = np.unique(gaps.counts, return_inverse=True)
    crossings = [_crossing(gaps, theta, count, pathwise) for count in counts.tolist()]

    def first(key: Array) -> tuple[Any, jax.Array]:
        seen = gaps.observation(theta, gaps.values[0], gaps.seen[0])
        if gaps.mean is None:
            state = seen.value + seen.sd * random.normal(key, 0, seen.value.shape, theta.dtype)
            log_weight = jnp.zeros((), theta.dtype)
        elif gaps.root is None:
            state = gaps.mean
            log_weight = seen.log_noise(state)
        else:
            column, log_weight = seen.update(key, small.lift(gaps.mean), small.lift(gaps.root))
            state = small.as_vector(column)
        fixed = jax.lax.stop_gradient(state)
        return ((state, log_weight) if pathwise else (fixed, seen.log_noise(fixed))), log_weight

    def move(key: Array, particle: Any, this: tuple[jax.Array, ...]) -> tuple[Any, jax.Array]:
        start, total = particle
        kind, step, gap, value, seen = this
        state, log_weight, term = jax.lax.switch(kind, crossings, key, step, gap, start, value - start, seen)
        return (state, total + term), log_weight

    rows = (kinds.astype(np.int32), gaps.lengths, np.arange(len(kinds)), gaps.values[1:], gaps.seen[1:])
    return run_filter(key, num_particles, first, move, rows)
