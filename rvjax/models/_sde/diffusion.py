"""An SDE as a sequence of steps that noise drives: for simulation, and for the guided filter."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from rvjax._core import random
from rvjax._core.pytree import Array, take
from rvjax.models._discretisation import Grid
from rvjax.models._latent import small_matrices as small
from rvjax.models._sde.bridge import Field, Observation
from rvjax.models._sde.inputs import as_coefficients
from rvjax.models._series.guide import Guide, Path, Steps
from rvjax.models._series.series import MAX_GUIDED_SIZE, Series
from rvjax.models._series.timeline import Timeline

_ATTEMPTS = 100  # at a simulated step that stays in the state space


class Step(NamedTuple):
    gap: Array
    number: Array  # within the gap, from 0
    length: Array
    is_last: Array


class Diffusion(Series):
    """`_is_hidden` says that it has no bridges, because its observations are not normal or its noise is singular."""

    static: ClassVar[tuple[str, ...]] = ("_drift", "_diffusion", "_noise_function", "_mean_function", "_num_latent")
    static += ("_grid", "_is_hidden", "_counters", "_size")
    _grid: Grid | None = None  # where None, every gap has `_num_latent` points
    _counters: tuple[int, ...] = ()  # coordinates that start from zero in each gap
    _is_hidden = False
    _drift: Callable[..., Array]
    _diffusion: Callable[..., Array]
    _noise_function: Any
    _mean_function: Any
    _num_latent: int
    _size: int
    _steps: Array  # the length of a step in each gap, at `_num_latent` points
    _mean: Array
    _root: Array
    # For normal errors:
    _values: Array
    _seen: Array
    _noise: Array

    def inputs(self) -> dict[str, Any]:
        inputs = super().inputs() | {"num_latent": self._num_latent if self._grid is None else None}
        if self._observations is None:
            inputs |= {"observations": np.where(self._seen, self._values, np.nan), "noise": self._noise}
        return inputs | {"initial_mean": self._mean, "initial_covariance": self._root}

    def _gap_counts(self) -> np.ndarray:
        """The steps in each gap."""
        return np.full(len(self._steps), self._num_latent + 1) if self._grid is None else np.array(self._grid)

    def _gap_steps(self) -> Array:
        """Their length."""
        shrink = (self._num_latent + 1) / self._gap_counts()
        return self._steps if (shrink == 1).all() else self._steps * shrink.astype(self._steps.dtype)

    def _coefficients(self, x: jax.Array, theta: jax.Array, **inputs: Any) -> tuple[jax.Array, jax.Array]:
        return as_coefficients(self._drift(x, theta, **inputs), self._diffusion(x, theta, **inputs), x)

    def _fields(self, theta: jax.Array, gap: Array) -> tuple[Field, Field]:
        """The drift and the diffusion, at a state and a time since the gap began. Covariates hold through a gap."""
        inputs = self._inputs(gap)

        def both(x: jax.Array, elapsed: Array) -> tuple[jax.Array, jax.Array]:
            return self._coefficients(x, theta, **inputs | {"t": inputs["t"] + elapsed})

        return lambda x, elapsed: both(x, elapsed)[0], lambda x, elapsed: both(x, elapsed)[1]

    def _observation(self, theta: jax.Array, value: Array, seen: Array) -> Observation:
        sd = self._noise if self._noise_function is None else self._noise_function(theta)
        return Observation(value, seen, jnp.abs(jnp.broadcast_to(jnp.asarray(sd, theta.dtype), value.shape)))

    def _schedule(self, first_gap: int = 0) -> Step:
        counts = self._gap_counts()
        gaps = np.repeat(np.arange(len(counts)), counts)[counts[:first_gap].sum() :]
        numbers = np.concatenate([np.arange(count) for count in counts[first_gap:]])
        return Step(np.int32(gaps), np.int32(numbers), self._gap_steps()[gaps], numbers == counts[gaps] - 1)

    def _first_state(self, theta: jax.Array, noise: jax.Array) -> jax.Array:
        mean = self._mean if self._mean_function is None else jnp.asarray(self._mean_function(theta), theta.dtype)
        if mean is None:
            return self._values[0] + self._observation(theta, self._values[0], self._seen[0]).sd * noise
        return jnp.reshape(mean, noise.shape) + (0 if self._root is None else self._root @ noise)

    def _advance(self, theta: jax.Array, x: jax.Array, noise: jax.Array, step: Step) -> jax.Array:
        """An Euler step, or on a hidden model's own grid a midpoint step, whose drift is of second order."""
        (drift, diffusion), length = self._fields(theta, step.gap), step.length
        if self._counters:
            x = jnp.where((step.number == 0) & np.isin(np.arange(self._size), self._counters), 0, x)
        is_midpoint = self._is_hidden and self._grid is not None
        elapsed = step.number.astype(x.dtype) * length
        middle, elapsed = (x + drift(x, elapsed) * length / 2, elapsed + length / 2) if is_midpoint else (x, elapsed)
        root = small.semidefinite_root(small.lift(diffusion(middle, elapsed)))
        shock = small.as_vector(root @ small.lift(noise)) * jnp.sqrt(length)
        return x + drift(middle + shock / 2 if is_midpoint else x, elapsed) * length + shock

    def _log_seen(self, row: Array, state: Any, theta: jax.Array) -> jax.Array:
        if self._observations is not None:
            return super()._log_seen(row, state, theta)
        total = self._observation(theta, take(self._values, row), take(self._seen, row)).log_noise(state)
        # With no initial mean, the first row has already placed the state.
        return jnp.where(row == 0, 0, total) if self._mean is None and self._mean_function is None else total

    def _is_stepped(self) -> bool:
        return self._is_hidden

    def _can_guide(self) -> bool:
        return self._is_hidden and self._may_guide and self._size <= MAX_GUIDED_SIZE

    def _steps_at(self, theta: jax.Array) -> Steps:
        """The first draws the first state, and is in gap -1."""

        def move(before: jax.Array, noise: jax.Array, step: Step) -> jax.Array:
            later = self._advance(theta, before, noise, step._replace(gap=jnp.maximum(step.gap, 0)))
            return jnp.where(step.gap < 0, self._first_state(theta, noise), later)

        schedule, start = self._schedule(), Step(-1, 0, 1, True)
        return Steps(
            self._size,
            move,
            lambda before, noise, step: jax.scipy.stats.norm.logpdf(noise).sum(),
            lambda state, step: jnp.where(step.is_last, self._log_seen(step.gap + 1, state, theta), 0),
            jax.tree.map(lambda head, rest: jnp.append(head, rest), start, schedule),
        )

    def _at_rows(self, states: jax.Array) -> jax.Array:
        return states[np.append(0, self._gap_counts().cumsum())]

    def _own_grid(self) -> list[int] | None:
        return list(self._grid) if self._is_hidden and self._grid is not None else None

    def _on_grid(self, grid: list[int] | None) -> Self:
        return self if grid is None else self._replace(_grid=tuple(grid))

    def _finer(self) -> Self | None:
        if (grid := self._own_grid()) is None:
            return None
        model = self._on_grid([2 * count for count in grid])
        if self._guide is not None:
            states, inputs = (np.repeat(part, 2, axis=0)[1:] for part in self._guide.path)
            states[1::2], inputs[1:] = (states[:-1:2] + states[2::2]) / 2, inputs[1:] / 2**0.5
            model._guide = Guide(Path(states, inputs), self._guide.num_passes)
        return model

    def extended(self, ahead: Any, covariates: Any) -> Self:
        model = super().extended(ahead, covariates)
        gaps, grid = model._timeline.compute(self._later_gaps)
        model._steps = jnp.concatenate([self._steps, gaps / (self._num_latent + 1)])
        return model if grid is None else model._replace(_grid=grid)

    def _later_gaps(self, timeline: Timeline) -> tuple[np.ndarray, Grid | None]:
        """The gaps beyond its own, and a grid for all of them in which no step is longer than its longest."""
        counts = self._gap_counts()
        known, later = np.split(np.diff(timeline.numbers()), [len(counts)])
        if self._grid is None:
            return later, None
        needed = np.ceil(np.round(later / (known / counts).max(), 6))
        return later, (*self._grid, *np.maximum(needed, counts.min()).astype(int).tolist())

    def _simulate(
        self, key: jax.Array, theta: jax.Array, first_gap: int, start: Array, restarts: Array = None
    ) -> jax.Array:
        """The state at the end of each gap from `first_gap`. With `restarts`, each gap starts from its row of them."""

        def advance(x: jax.Array, this: tuple[jax.Array, Step]) -> tuple[jax.Array, jax.Array]:
            key, step = this
            x = x if restarts is None else jnp.where(step.number == 0, take(restarts, step.gap), x)
            held_theta, held_x = jax.lax.stop_gradient((theta, x))

            def attempt(carry: Any) -> Any:
                new = self._advance(held_theta, held_x, random.normal(key, carry[0], x.shape, x.dtype), step)
                drift, diffusion = (
                    field(new, (step.number + 1) * step.length) for field in self._fields(held_theta, step.gap)
                )
                inside = small.is_finite(small.lift(drift), small.semidefinite_root(small.lift(diffusion)))
                return carry[0] + 1, jnp.where(inside, new, jnp.nan)

            def is_outside(carry: tuple[jax.Array, ...]) -> jax.Array:
                return (carry[0] < _ATTEMPTS) & jnp.isnan(carry[1]).any() & jnp.isfinite(held_x).all()

            count, new = jax.lax.while_loop(is_outside, attempt, (jnp.uint32(0), held_x * jnp.nan))
            # Reverse mode cannot pass through the loop, so the attempt that it kept is made again outside it.
            again = self._advance(theta, x, random.normal(key, count - 1, x.shape, x.dtype), step)
            return (jnp.where(jnp.isnan(new), new, again),) * 2

        schedule = self._schedule(first_gap)
        states = jax.lax.scan(
            advance, jnp.asarray(start, theta.dtype), (random.split(key, len(schedule.gap)), schedule)
        )[1]
        return states[np.flatnonzero(schedule.is_last)]

    def draw_rows(self, key: jax.Array, theta: jax.Array, first: int, before: Any) -> jax.Array:
        if first:
            return self._simulate(key, theta, first - 1, before)
        start = self._first_state(theta, random.normal(key, 0, (self._size,), theta.dtype))
        return jnp.concatenate([start[None], self._simulate(key, theta, 0, start)])

    def can_emit(self) -> bool:
        return self._observations is None or super().can_emit()

    def emit(self, key: jax.Array, theta: jax.Array, first: int, states: Any) -> jax.Array:
        if self._observations is not None:
            return super().emit(key, theta, first, states)
        sd = self._observation(theta, self._values[0], self._seen[0]).sd
        return states + sd[None] * random.normal(key, 0, states.shape, theta.dtype)
