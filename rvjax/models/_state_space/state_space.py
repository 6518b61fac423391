"""State-space and hidden Markov models."""

import abc
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from rvjax._core import random
from rvjax._core.checks import as_count, as_real
from rvjax._core.pytree import Array, float_dtype
from rvjax.models._base import Description, as_guess, default_names
from rvjax.models._latent.base import LatentModel, Weights
from rvjax.models._latent.particle_filter import Generation, average_lineages, default_particles, run_filter, summarise
from rvjax.models._state_space.route_choice import choose_route
from rvjax.models._state_space.routes import Route, merge

_BACKWARD_PATHS = 16


class _Filtered(LatentModel):
    """A bootstrap filter gives the likelihood, and paths through it give the score."""

    static: ClassVar[tuple[str, ...]] = ("_emission", "_num_particles", "_route")
    _route = Route()

    def _setup(self, observations: Any, emission: Callable[..., Array], num_particles: int | None, init: Any) -> None:
        values = as_real("observations", observations)
        if values.ndim == 0 or len(values) < 2:
            raise ValueError(f"observations needs a row for each of two or more times, but has shape {values.shape}.")
        rows = values.reshape(len(values), -1)
        self._seen = ~np.isnan(rows).all(1)
        if (bad := np.flatnonzero(self._seen & ~np.isfinite(rows).all(1))).size or not self._seen.any():
            row = bad[0] if bad.size else 0
            raise ValueError(f"observations row {row} is {rows[row]}. A row must be finite, or all NaN for a gap.")
        # A gap holds a real row, so that the emission and its gradient stay finite there.
        self._observations = values[np.where(self._seen, np.arange(len(values)), self._seen.argmax())]
        self._emission, self._init = emission, as_guess(init)
        self._num_particles = as_count(
            "num_particles", default_particles(len(rows)) if num_particles is None else num_particles, 2
        )

    def _check_functions(self) -> None:
        def densities(theta: jax.Array, row: jax.Array) -> dict[str, Array]:
            key = jnp.zeros(2, jnp.uint32)
            state = self._draw_first(key, theta)
            following = self._draw_next(key, state, theta)
            if jax.tree.map(jnp.shape, following) != jax.tree.map(jnp.shape, state):
                raise ValueError("The first state and the next must have the same shape.")
            return {
                "log_initial": self._log_first(state, theta),
                "log_transition": self._log_next(following, state, theta),
                "log_emission": self._emission(row, state, theta),
            }

        theta = jax.ShapeDtypeStruct((len(self.parameter_names),), float_dtype())
        for name, value in jax.eval_shape(densities, theta, self._observations[0]).items():
            if value.shape:
                raise ValueError(f"{name} must return one number, not shape {value.shape}. Sum its terms.")

    @abc.abstractmethod
    def _draw_first(self, key: jax.Array, theta: jax.Array) -> Any: ...

    @abc.abstractmethod
    def _draw_next(self, key: jax.Array, state: Any, theta: jax.Array) -> Any: ...

    @abc.abstractmethod
    def _log_first(self, state: Any, theta: jax.Array) -> Array: ...

    @abc.abstractmethod
    def _log_next(self, following: Any, state: Any, theta: jax.Array) -> Array: ...

    def _log_seen(self, time: Array, state: Any, theta: jax.Array) -> jax.Array:
        return jnp.where(self._seen[time], self._emission(self._observations[time], state, theta), 0).astype(
            theta.dtype
        )

    def num_groups(self) -> int:
        return 1

    def group_size(self) -> int:
        return self._num_particles * len(self._seen)

    def is_filter(self) -> bool:
        return True

    def _filter(self, theta: jax.Array, key: jax.Array) -> Generation:
        def first(key: jax.Array) -> tuple[Any, jax.Array]:
            state = self._draw_first(key, theta)
            return state, self._log_seen(0, state, theta)

        def move(key: jax.Array, state: Any, time: jax.Array) -> tuple[Any, jax.Array]:
            following = self._draw_next(key, state, theta)
            return following, self._log_seen(time, following, theta)

        return run_filter(random.fold_in(key, 0), self._num_particles, first, move, jnp.arange(1, len(self._seen)))

    def weigh(self, theta: jax.Array, keys: jax.Array) -> Weights:
        return jax.vmap(jax.vmap(lambda key: summarise(self._filter(theta, key).log_weights)))(keys)

    def _smooth(self, theta: jax.Array, key: jax.Array) -> Any:
        """Paths (times, paths, ...). Unlike the filter's own lineages, they do not all share one ancestor."""
        history = self._filter(theta, key)
        uniforms = random.uniform(random.fold_in(key, 1), 0, (len(self._seen), _BACKWARD_PATHS), theta.dtype)
        log_links = jax.vmap(jax.vmap(self._log_next, in_axes=(None, 0, None)), in_axes=(0, None, None))

        def pick(generation: Generation, uniform: jax.Array, log_link: Array) -> Any:
            log_weights = jnp.nan_to_num(generation.log_weights[None] + log_link, nan=-jnp.inf, neginf=-jnp.inf)
            return jax.tree.map(lambda leaf: leaf[random.categorical(uniform, log_weights)], generation.states)

        def back(later: Any, this: tuple[Generation, jax.Array]) -> tuple[Any, Any]:
            states = pick(*this, log_links(later, this[0].states, theta))
            return states, states

        last = pick(jax.tree.map(lambda leaf: leaf[-1], history), uniforms[-1], 0)
        _, earlier = jax.lax.scan(back, last, jax.tree.map(lambda leaf: leaf[:-1], (history, uniforms)), reverse=True)
        return jax.tree.map(lambda head, end: jnp.concatenate([head, end[None]]), earlier, last)

    def _log_term(self, time: Array, state: Any, before: Any, theta: jax.Array) -> jax.Array:
        """One time's part of the log joint density. `before` is None at the first time."""
        seen = self._log_seen(time, state, theta)
        if self._route.pathwise:
            return seen
        move = self._log_first(state, theta) if before is None else self._log_next(state, before, theta)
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
            drawn = self._draw_next(key, before, theta)
            state = merge(route.next_moving, drawn, drawn)
            return (state, total + self._log_term(time, state, before, theta)), self._log_seen(time, state, theta)

        times = jnp.arange(1, len(self._seen))
        (_, totals), log_weights = run_filter(random.fold_in(key, 0), self._num_particles, first, move, times)
        return average_lineages(totals, log_weights)

    def needs_forward_mode(self) -> bool:
        return not self._route.backward

    def log_joint(self, theta: jax.Array, keys: jax.Array, pathwise: bool) -> jax.Array:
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
            moves = jax.vmap(self._log_next, in_axes=(0, 0, None))(after, before, theta)
            seen = jax.vmap(self._log_seen, in_axes=(0, 0, None))(jnp.arange(len(self._seen)), path, theta)
            return self._log_first(start, theta) + moves.sum() + seen.sum()

        def of_run(key: jax.Array) -> jax.Array:
            return jax.vmap(of_path, in_axes=1)(self._smooth(jax.lax.stop_gradient(theta), key)).mean()

        return jax.vmap(jax.vmap(of_run))(keys)


class StateSpace(_Filtered):
    """A Markov chain of hidden states, each seen through one observation.

    All functions are written in JAX, for one state, which may be any pytree. Entries may be lagged
    or deterministic: the log-densities are then those of the random entries alone.

    Args:
        observations: One row per time. A row of NaN is a gap.
        draw_initial: `draw_initial(key, theta)`, the state at the first time.
        log_initial: `log_initial(x, theta)`, its log-density.
        draw_transition: `draw_transition(key, x, theta)`, the next state.
        log_transition: `log_transition(x_next, x, theta)`, its log-density.
        log_emission: `log_emission(y, x, theta)`, the log-density of one row.
        prior: The prior.
        init: Where to look for the posterior. Its length is the number of parameters.
        num_particles: In one filter. By default about one per time, from 64 to 1,024.
        parameter_names: A name for each parameter.
    """

    static = ("_functions",)

    def __init__(
        self,
        observations: Any,
        *,
        draw_initial: Callable[[jax.Array, jax.Array], Any],
        log_initial: Callable[[Any, jax.Array], Array],
        draw_transition: Callable[[jax.Array, Any, jax.Array], Any],
        log_transition: Callable[[Any, Any, jax.Array], Array],
        log_emission: Callable[[jax.Array, Any, jax.Array], Array],
        prior: Any,
        init: Any,
        num_particles: int | None = None,
        parameter_names: Sequence[str] | None = None,
    ) -> None:
        self._functions = (draw_initial, draw_transition, log_initial, log_transition)
        self._setup(observations, log_emission, num_particles, init)
        super().__init__(default_names(len(as_guess(init)), parameter_names), prior)
        self._check_functions()
        self._route = choose_route(self)

    def _draw_first(self, key: jax.Array, theta: jax.Array) -> Any:
        return self._functions[0](random.jax_key(key), theta)

    def _draw_next(self, key: jax.Array, state: Any, theta: jax.Array) -> Any:
        return self._functions[1](random.jax_key(key), state, theta)

    def _log_first(self, state: Any, theta: jax.Array) -> Array:
        return jnp.asarray(self._functions[2](state, theta), theta.dtype)

    def _log_next(self, following: Any, state: Any, theta: jax.Array) -> Array:
        return self._functions[3](following, state, theta)

    def describe(self) -> Description:
        facts, route = super().describe(), self._route
        traits = (*facts.traits, "own_transition")
        return facts._replace(has_score=route.is_valid, had_invalid_score=route != Route(), traits=traits)


class HiddenMarkov(_Filtered):
    """A state-space model whose states are 0, 1, 2 and so on. Other arguments are `StateSpace`'s.

    Args:
        initial: `initial(theta)`, the probability of each first state.
        transition: `transition(theta)`, a matrix whose row i holds the probabilities of the state after i.
    """

    static = ("_start", "_transition")

    def __init__(
        self,
        observations: Any,
        *,
        initial: Callable[[jax.Array], Array],
        transition: Callable[[jax.Array], Array],
        log_emission: Callable[[jax.Array, jax.Array, jax.Array], Array],
        prior: Any,
        init: Any,
        num_particles: int | None = None,
        parameter_names: Sequence[str] | None = None,
    ) -> None:
        self._start, self._transition = initial, transition
        self._setup(observations, log_emission, num_particles, init)
        super().__init__(default_names(len(as_guess(init)), parameter_names), prior)
        first, matrix = (np.asarray(function(jnp.asarray(as_guess(init)))) for function in (initial, transition))
        if first.ndim != 1 or matrix.shape != (len(first),) * 2:
            raise ValueError(
                f"initial and transition must be (states,) and (states, states), not {first.shape} and {matrix.shape}."
            )
        for name, row in (
            ("initial", first),
            *((f"Row {i} of transition", row) for i, row in enumerate(matrix)),
        ):
            if not (row >= 0).all() or abs(row.sum() - 1) > 1e-4:
                raise ValueError(f"{name} must be probabilities that sum to 1, but at init it is {row}.")
        self._check_functions()

    def _draw_first(self, key: jax.Array, theta: jax.Array) -> jax.Array:
        return random.categorical(random.uniform(key, 0, (), theta.dtype), jnp.log(jnp.asarray(self._start(theta))))

    def _draw_next(self, key: jax.Array, state: jax.Array, theta: jax.Array) -> jax.Array:
        totals = jnp.asarray(self._transition(theta)).cumsum(1)[state]
        return (totals[:-1] < random.uniform(key, 0, (), theta.dtype)).sum(dtype=jnp.int32)

    def _log_first(self, state: jax.Array, theta: jax.Array) -> jax.Array:
        return jnp.log(jnp.asarray(self._start(theta))[state])

    def _log_next(self, following: jax.Array, state: jax.Array, theta: jax.Array) -> jax.Array:
        return jnp.log(jnp.asarray(self._transition(theta))[state, following])
