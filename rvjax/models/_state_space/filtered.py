"""The filter that proposes each state from the last, and the scores that paths through it give."""

import abc
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from rvjax._core import random
from rvjax._core.pytree import Array, float_dtype
from rvjax.models._latent.base import Weights
from rvjax.models._latent.functions import UserFunction
from rvjax.models._latent.particle_filter import (
    Generation,
    average_lineages,
    default_particles,
    draw_lineage,
    run_filter,
    summarise,
)
from rvjax.models._series.observations import Observations
from rvjax.models._series.series import Series
from rvjax.models._series.timeline import read_series
from rvjax.models._state_space.routes import Route, merge

_BACKWARD_PATHS = 16


class Filtered(Series):
    static: ClassVar[tuple[str, ...]] = ("_route",)
    _route = Route()

    def _read(
        self,
        observations: Any,
        emission: tuple[Any, Any, tuple[str, ...]],
        times: Any,
        unit: Any,
        covariates: Any,
        particles: Any,
        proposal: Any,
        functions: tuple[UserFunction | None, ...],
    ) -> None:
        """`emission` holds the other arguments of `Observations`, and `functions` the user's other functions."""
        timeline, rows = read_series(observations, times, unit, covariates, is_discrete=True)
        self._observations = Observations(rows.observations, *emission)
        count = len(self._observations.seen)
        if rows.times is not None and len(timeline.labels) != count:
            raise ValueError(
                f"{rows.times.owner} has {len(timeline.labels)} entries, but observations has {count} rows."
            )
        numbers = timeline.numbers()
        functions += (self._observations.log_emission, self._observations.draw_emission)
        takes_time = any(function is not None and "t" in function.extras for function in functions)
        # An index's dates become a leaf only where they matter, since checkpoints know a model by its leaves.
        is_needed = times is not None or (takes_time and not np.array_equal(numbers, np.arange(count)))
        self._times = numbers if is_needed else None
        self._set_up(timeline, rows, particles, default_particles(count), proposal)

    def _theta_shape(self) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct((len(self.parameter_names),), float_dtype())

    def _state_shape(self) -> Any:
        return jax.eval_shape(self._draw_first, np.zeros(2, np.uint32), self._theta_shape())

    def _check_emission(self) -> None:
        self._observations.check(self._state_shape(), self._theta_shape(), jax.eval_shape(self._inputs, 0))

    @abc.abstractmethod
    def _draw_first(self, key: jax.Array, theta: jax.Array) -> Any: ...

    @abc.abstractmethod
    def _draw_next(self, key: jax.Array, state: Any, theta: jax.Array, row: Array) -> Any:
        """`row` is that of the new state."""

    @abc.abstractmethod
    def _log_first(self, state: Any, theta: jax.Array) -> Array: ...

    @abc.abstractmethod
    def _log_next(self, following: Any, state: Any, theta: jax.Array, row: Array) -> Array: ...

    def _propose(self, key: jax.Array, state: Any, theta: jax.Array, row: Array) -> tuple[Any, Array]:
        """The next state, and the log of its transition's density over its proposal's."""
        return self._draw_next(key, state, theta, row), 0

    def num_groups(self) -> int:
        return 1

    def group_size(self) -> int:
        return self._num_particles * len(self._observations.seen)

    def is_filter(self) -> bool:
        return True

    def _filter(self, theta: jax.Array, key: jax.Array) -> Generation:
        def first(key: jax.Array) -> tuple[Any, jax.Array]:
            state = self._draw_first(key, theta)
            return state, self._log_seen(0, state, theta)

        def move(key: jax.Array, state: Any, time: jax.Array) -> tuple[Any, jax.Array]:
            following, log_ratio = self._propose(key, state, theta, time)
            return following, self._log_seen(time, following, theta) + log_ratio

        times = jnp.arange(1, len(self._observations.seen))
        return run_filter(random.fold_in(key, 0), self._num_particles, first, move, times)

    def _own_weights(self, theta: jax.Array, keys: jax.Array) -> Weights:
        return jax.vmap(jax.vmap(lambda key: summarise(self._filter(theta, key).log_weights)))(keys)

    def _own_run(self, theta: jax.Array, key: jax.Array) -> tuple[Array, Any]:
        states, log_weights = self._filter(theta, key)
        chosen = (np.arange(len(log_weights)), draw_lineage(random.fold_in(key, 0), log_weights))
        return log_weights, jax.tree.map(lambda leaf: leaf[chosen], states)

    def draw_rows(self, key: jax.Array, theta: jax.Array, first: int, before: Any) -> Any:
        def advance(state: Any, row: jax.Array) -> tuple[Any, Any]:
            return (self._draw_next(random.fold_in(key, row), state, theta, row),) * 2

        count = len(self._observations.seen if self._times is None else self._times)
        start = before if first else jax.tree.map(jnp.asarray, self._draw_first(random.fold_in(key, 0), theta))
        later = jax.lax.scan(advance, start, jnp.arange(max(first, 1), count))[1]
        return later if first else jax.tree.map(lambda head, tail: jnp.concatenate([head[None], tail]), start, later)

    def _smooth(self, theta: jax.Array, key: jax.Array) -> Any:
        """Paths (times, paths, ...). Unlike the filter's own lineages, they do not all share one ancestor."""
        history = self._filter(theta, key)
        uniforms = random.uniform(
            random.fold_in(key, 1), 0, (len(self._observations.seen), _BACKWARD_PATHS), theta.dtype
        )
        log_links = jax.vmap(jax.vmap(self._log_next, (None, 0, None, None)), (0, None, None, None))

        def pick(generation: Generation, uniform: jax.Array, log_link: Array) -> Any:
            log_weights = jnp.nan_to_num(generation.log_weights[None] + log_link, nan=-jnp.inf, neginf=-jnp.inf)
            return jax.tree.map(lambda leaf: leaf[random.categorical(uniform, log_weights)], generation.states)

        def back(later: Any, this: tuple[Generation, jax.Array, jax.Array]) -> tuple[Any, Any]:
            states = pick(*this[:2], log_links(later, this[0].states, theta, this[2] + 1))
            return states, states

        last = pick(jax.tree.map(lambda leaf: leaf[-1], history), uniforms[-1], 0)
        rows = jax.tree.map(lambda leaf: leaf[:-1], (history, uniforms, jnp.arange(len(uniforms))))
        _, earlier = jax.lax.scan(back, last, rows, reverse=True)
        return jax.tree.map(lambda head, end: jnp.concatenate([head, end[None]]), earlier, last)

    def _log_term(self, time: Array, state: Any, before: Any, theta: jax.Array) -> jax.Array:
        """One time's part of the log joint density. `before` is None at the first time."""
        seen = self._log_seen(time, state, theta)
        if self._route.pathwise:
            return seen
        move = self._log_first(state, theta) if before is None else self._log_next(state, before, theta, time)
        return seen + jnp.asarray(move, theta.dtype)

    def _over_lineages(self, theta: jax.Array, key: jax.Array) -> jax.Array:
        """The run of `_filter` again. A particle also carries the sum of its lineage's terms."""
        route = self._route

        def first(key: jax.Array) -> tuple[Any, jax.Array]:
            drawn = self._draw_first(key, theta)
            state = merge(route.first_moving, drawn, drawn)
            return (state, self._log_term(0, state, None, theta)), self._log_seen(0, state, theta)

        def move(key: jax.Array, particle: tuple[Any, jax.Array], time: jax.Array) -> tuple[Any, jax.Array]:
            before, total = particle
            drawn, log_ratio = self._propose(key, before, theta, time)
            state = merge(route.next_moving, drawn, drawn)
            log_weight = self._log_seen(time, state, theta) + log_ratio
            return (state, total + self._log_term(time, state, before, theta)), log_weight

        times = jnp.arange(1, len(self._observations.seen))
        (_, totals), log_weights = run_filter(random.fold_in(key, 0), self._num_particles, first, move, times)
        return average_lineages(totals, log_weights)

    def needs_forward_mode(self) -> bool:
        return self._is_stepped() or not self._route.backward

    def _own_log_joint(self, theta: jax.Array, keys: jax.Array, pathwise: bool) -> jax.Array:
        if not self._route.is_valid:
            return jnp.zeros(keys.shape[:2], theta.dtype)
        if not self._route.backward:
            return jax.vmap(jax.vmap(lambda key: self._over_lineages(theta, key)))(keys)

        def of_path(path: Any) -> jax.Array:
            if moving := self._route.first_moving:
                drawn = self._draw_first(keys[0, 0], theta)  # the moving entries are the same for every key
                start = merge(moving, drawn, jax.tree.map(lambda leaf: leaf[0], path))
                path = jax.tree.map(lambda leaf, head: leaf.at[0].set(head), path, start)
            start, before, after = (
                jax.tree.map(lambda leaf, at=at: leaf[at], path) for at in (0, np.s_[:-1], np.s_[1:])
            )
            rows = jnp.arange(len(self._observations.seen))
            moves = jax.vmap(self._log_next, (0, 0, None, 0))(after, before, theta, rows[1:])
            seen = jax.vmap(self._log_seen, in_axes=(0, 0, None))(rows, path, theta)
            return self._log_first(start, theta) + moves.sum() + seen.sum()

        def of_run(key: jax.Array) -> jax.Array:
            return jax.vmap(of_path, in_axes=1)(self._smooth(jax.lax.stop_gradient(theta), key)).mean()

        return jax.vmap(jax.vmap(of_run))(keys)
