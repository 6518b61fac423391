"""Tries a state-space model's functions near `init`, to see which routes to the score they allow."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from rvjax._core import random
from rvjax._core.compilation import QuickJit, are_few
from rvjax._core.pytree import Array, float_dtype, full_precision
from rvjax._filters.bootstrap import Bootstrap, log_term
from rvjax._filters.particles import run_filter
from rvjax._filters.routes import Mask, Route, flatten, merge, shape_like
from rvjax._pilot.state_support import Sample, Support, read_support
from rvjax.models._base import guess_inside
from rvjax.models._filtered import FilteredModel

_KEY = np.zeros(2, np.uint32)
_SCATTER = (0.1, 0.3)  # of theta about init, in its own scale: a zero coefficient there could hide an entry
_STEP = (0.02, 0.04)  # short enough for smooth functions to look quadratic, long enough to cross jumps
_STATES = (128, 512)  # tried at each theta: one for each time, within these limits
_KEYS, _KEYS_PER_ENTRY = 64, 4  # draws from each state: enough to show their rank
_MOVES = 2**15  # searched for a jump at each theta, which finds events of chance 0.01 about ten times
_CURVATURE = 0.1  # the share of a change that the trapezoid rule may miss
_LEAST_JUMP = 0.01  # in log-density, or in sds of an entry; anything less may be rounding
_ROUNDING = 100  # units in the last place that a path may have gathered


class RoutePilot:
    """At four values of theta inside the bounds, and a short step from each."""

    def __init__(self, model: FilteredModel) -> None:
        centre, room = guess_inside(model)
        wide = np.minimum(np.maximum(np.abs(centre), 1), room)
        # The narrow points keep each sign, for a scale parameter whose prior declares no bound.
        narrow = np.where(centre == 0, wide, np.minimum(wide, np.abs(centre)))
        scales = np.array([wide, -wide, narrow, -narrow])
        generator = np.random.default_rng(0)
        thetas = centre + scales * generator.uniform(*_SCATTER, scales.shape)
        steps = scales * generator.uniform(*_STEP, scales.shape) * generator.choice([-1, 1], scales.shape)
        self._trial = (model, thetas.astype(float_dtype()), steps.astype(float_dtype()))
        state = jax.eval_shape(model.chain().draw_first, _KEY, self._trial[1][0])
        self.size = sum(leaf.size for leaf in jax.tree.leaves(state))

    def supports(self, moving: np.ndarray) -> list[Support]:
        """Of the first state and of the next, where these entries of the one before move with theta."""
        samples = _sample(*self._trial, moving)
        return [read_support(Sample(*(np.concatenate(np.asarray(part)) for part in sample))) for sample in samples]

    def is_smooth(self, route: Route) -> bool:
        """Whether all that the route differentiates changes over a short step as its derivatives say."""
        if not (route.first_moving or route.next_moving):
            return True
        values, slopes = (np.moveaxis(np.asarray(part), -2, 0) for part in _paired_paths(route, *self._trial))
        alive = np.isfinite(values).all(-1, keepdims=True)
        # A whole filter dies when a step leaves the model's domain, which says nothing about paths.
        tried = alive.any(-2, keepdims=True).all(0)
        if not tried.any() or (tried & (alive[0] != alive[1])).any():
            return False
        values, slopes = (np.where(alive.all(0), part, 0) for part in (values, slopes))
        units = values[0].std(-2, keepdims=True)
        units[..., -1] = 1
        allowed = np.abs(slopes[1] - slopes[0]) + _CURVATURE * np.abs(slopes).max(0) + _LEAST_JUMP * units
        allowed += _ROUNDING * np.finfo(values.dtype).eps * np.abs(values[0])
        return bool((np.abs(values[1] - values[0] - slopes.mean(0)) <= allowed).all())


def _nudge(state: Any, change: jax.Array) -> Any:
    """Adds a flat vector to a state's floating-point entries."""

    def add(leaf: Any, part: jax.Array) -> Any:
        dtype = jnp.result_type(leaf)
        return leaf + part.astype(dtype) if jnp.issubdtype(dtype, jnp.floating) else leaf

    return jax.tree.map(add, state, shape_like(state, change))


@functools.partial(QuickJit, is_trivial=are_few)
@full_precision
def _sample(model: FilteredModel, thetas: jax.Array, steps: jax.Array, moving: jax.Array) -> tuple[Sample, Sample]:
    """Of the first state and of the next. The `moving` entries of the previous state move along with theta."""
    chain = model.chain()
    num_particles = model.setting().num_particles
    times = chain.num_rows
    size = len(moving)
    dtype = thetas.dtype
    count = int(np.clip(times, *_STATES))

    def at(key: Array, theta: jax.Array, step: jax.Array) -> tuple[Sample, Sample]:
        history = Bootstrap().run(model, theta, random.fold_in(key, 0), num_particles).states
        chosen = (np.arange(count) * times // count, np.arange(count) % num_particles)
        states = jax.tree.map(lambda leaf: leaf[chosen], history)
        rows = np.minimum(chosen[0] + 1, times - 1)
        keys = random.split(random.fold_in(key, 1), count, max(_KEYS, _KEYS_PER_ENTRY * size))
        push = jnp.where(moving, random.normal(key, 0, (size,), dtype), 0)

        def probe(draw: Callable[..., Any], log_density: Callable[..., Any]) -> Sample:
            def one(key: Array, state: Any, row: Any) -> tuple[Any, ...]:
                def along(distance: jax.Array) -> tuple[jax.Array, Any]:
                    before = _nudge(state, distance * _STEP[0] * push * flatten(state, dtype))
                    drawn = draw(key, before, theta + distance * step, row)
                    return flatten(drawn, dtype), drawn

                flat, tangent, drawn = jax.jvp(along, (jnp.zeros((), dtype),), (jnp.ones((), dtype),), has_aux=True)
                slope = jax.jacfwd(lambda by: jnp.asarray(log_density(_nudge(drawn, by), state, theta, row), dtype))
                return drawn, flat, tangent, slope(jnp.zeros(size, dtype))

            drawn, draws, tangents, gradients = jax.vmap(jax.vmap(one, (0, None, None)))(keys, states, rows)
            draw_nearby = jax.vmap(lambda key, x, row: flatten(draw(key, x, theta + step, row), dtype))
            both = jax.tree.map(lambda leaf: jnp.concatenate([leaf, jnp.roll(leaf, -1, 0)], 1), drawn)
            weigh = jax.vmap(jax.vmap(log_density, (0, None, None, None)), (0, 0, None, 0))
            elsewhere = draw_nearby(keys[:, 0], states, rows)
            return Sample(draws, tangents, gradients, elsewhere, weigh(both, states, theta, rows))

        first = probe(lambda key, _, at, row: chain.draw_first(key, at), lambda x, _, at, row: chain.log_first(x, at))
        return first, probe(chain.draw_next, chain.log_next)

    return jax.vmap(at)(random.split(_KEY, len(thetas)), thetas, steps)


@functools.partial(QuickJit, static_argnums=0)
@full_precision
def _paired_paths(
    route: Route, model: FilteredModel, thetas: jax.Array, steps: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Each particle's entries and then its term of the log joint, at both ends of a step, and their derivatives.

    Both are shaped (thetas, times, particles, 2, entries + 1). The two ends share keys and ancestors.
    """
    chain = model.chain()._replace(route=route)
    times = chain.num_rows

    def paths(key: Array, ends: jax.Array) -> jax.Array:
        def settle(moving: Mask, drawn: Any, before: Any, time: Any) -> tuple[Any, jax.Array]:
            start = jax.tree.map(lambda leaf: leaf[0], drawn)
            states = jax.vmap(lambda state: merge(moving, state, start))(drawn)
            terms = jax.vmap(functools.partial(log_term, chain, time))(states, before, ends)
            flat = jax.vmap(lambda state: flatten(state, ends.dtype))(states)
            return (states, jnp.column_stack([flat, terms])), chain.log_seen(time, start, ends[0])

        def first(key: Array) -> tuple[Any, jax.Array]:
            return settle(route.first_moving, jax.vmap(chain.draw_first, (None, 0))(key, ends), None, 0)

        def move(key: Array, particle: Any, time: jax.Array) -> tuple[Any, jax.Array]:
            drawn = jax.vmap(chain.draw_next, (None, 0, 0, None))(key, particle[0], ends, time)
            return settle(route.next_moving, drawn, particle[0], time)

        return run_filter(key, max(_MOVES // times, _KEYS), first, move, jnp.arange(1, times)).states[1]

    def at(key: Array, theta: jax.Array, step: jax.Array) -> tuple[jax.Array, jax.Array]:
        return jax.jvp(lambda ends: paths(key, ends), (jnp.stack([theta, theta + step]),), (jnp.stack([step, step]),))

    return jax.vmap(at)(random.split(_KEY, len(thetas)), thetas, steps)
