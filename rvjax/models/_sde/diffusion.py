"""An SDE in the forms that its filters take: steps that noise drives, and gaps that bridges cross."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from rvjax._core import random
from rvjax._core import small_matrices as small
from rvjax._core.pytree import Array, take
from rvjax._filters.bridges import cross_each_gap
from rvjax._filters.guided import MAX_GUIDED_SIZE
from rvjax._filters.interval import Field, Interval, Observation
from rvjax._filters.series import Gaps, Steps
from rvjax._inputs.screening import Screen, unless_spoiled
from rvjax.models._discretisation import Grid
from rvjax.models._latent.base import Weights
from rvjax.models._sde.inputs import as_coefficients
from rvjax.models._series.series import Series
from rvjax.models._series.timeline import Timeline

_ATTEMPTS = 100  # at a simulated step that stays in the state space


class Step(NamedTuple):
    gap: Array
    number: Array  # within the gap, from 0
    length: Array
    is_last: Array


class Diffusion(Series):
    """Without a `_grid`, every gap has `_num_latent` points."""

    static: ClassVar[tuple[str, ...]] = ("_drift", "_diffusion", "_noise_function", "_mean_function", "_num_latent")
    static += ("_counters", "_size", "_is_complete")
    _traits = ("diffusion",)
    _counters: tuple[int, ...] = ()  # coordinates that start from zero in each gap
    _is_complete = False  # whether every state is seen exactly. Each gap is then a group, and no filter runs
    _times: Array
    _drift: Callable[..., Array]
    _diffusion: Callable[..., Array]
    _noise_function: Any
    _mean_function: Any
    _num_latent: int
    _size: int
    _steps: Array  # the length of a step in each gap, at `_num_latent` points
    _mean: Array | None
    _root: Array | None
    # For normal errors:
    _values: Array
    _increments: Array
    _seen: Array
    _noise: Array

    def inputs(self) -> dict[str, Any]:
        inputs = super().inputs() | {"num_latent": self._num_latent if self._grid is None else None}
        if self._observations is None:
            inputs |= {"observations": np.where(self._seen, self._values, np.nan), "noise": self._noise}
        return inputs | {"initial_mean": self._mean, "initial_covariance": self._root}

    def _spoil(self, screen: Screen) -> None:
        super()._spoil(screen)
        if self._observations is None:
            self._values, self._increments = screen.spoil((self._values, self._increments))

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

        def both(x: jax.Array, elapsed: ArrayLike) -> tuple[jax.Array, jax.Array]:
            return self._coefficients(x, theta, **inputs | {"t": inputs["t"] + elapsed})

        return lambda x, elapsed: both(x, elapsed)[0], lambda x, elapsed: both(x, elapsed)[1]

    def _observation(self, theta: jax.Array, value: Array, seen: Array) -> Observation:
        sd = self._noise if self._noise_function is None else self._noise_function(theta)
        return Observation(value, seen, jnp.abs(jnp.broadcast_to(jnp.asarray(sd, theta.dtype), value.shape)))

    def _schedule(self, first_gap: int = 0) -> Step:
        counts = self._gap_counts()
        gaps = np.repeat(np.arange(len(counts), dtype=np.int32), counts)[counts[:first_gap].sum() :]
        numbers = np.concatenate([np.arange(count, dtype=np.int32) for count in counts[first_gap:]])
        return Step(gaps, numbers, self._gap_steps()[gaps], numbers == counts[gaps] - 1)

    def _first_state(self, theta: jax.Array, noise: jax.Array) -> jax.Array:
        mean = self._mean if self._mean_function is None else jnp.asarray(self._mean_function(theta), theta.dtype)
        if mean is None:
            return self._values[0] + self._observation(theta, self._values[0], self._seen[0]).sd * noise
        return jnp.reshape(mean, noise.shape) + (0 if self._root is None else self._root @ noise)

    def _advance(self, theta: jax.Array, x: jax.Array, noise: jax.Array, step: Step) -> jax.Array:
        """An Euler step, or on an open grid with no bridges a midpoint step, whose drift is of second order."""
        drift, diffusion = self._fields(theta, step.gap)
        length = step.length
        if self._counters:
            x = jnp.where((step.number == 0) & np.isin(np.arange(self._size), self._counters), 0, x)
        is_midpoint = not self._has_bridges() and self._grid is not None
        elapsed = step.number.astype(x.dtype) * length
        middle, elapsed = (x + drift(x, elapsed) * length / 2, elapsed + length / 2) if is_midpoint else (x, elapsed)
        root = small.semidefinite_root(small.lift(diffusion(middle, elapsed)))
        shock = small.as_vector(root @ small.lift(noise)) * jnp.sqrt(length)
        return x + drift(middle + shock / 2 if is_midpoint else x, elapsed) * length + shock

    def _log_seen(self, row: Array, state: Any, theta: jax.Array) -> jax.Array:
        if self._observations is not None:
            return unless_spoiled(self._observations.log_seen(row, state, theta, self._inputs(row)), self._init)
        total = self._observation(theta, take(self._values, row), take(self._seen, row)).log_noise(state)
        # With no initial mean, the first row has already placed the state.
        return jnp.where(row == 0, 0, total) if self._mean is None and self._mean_function is None else total

    # What filters, samplers and scores ask.

    def can_guide(self) -> bool:
        return not self._has_bridges() and self._may_guide and self._size <= MAX_GUIDED_SIZE

    def steps(self, theta: jax.Array) -> Steps:
        """The first draws the first state, and is in gap -1."""

        def move(before: jax.Array, noise: jax.Array, step: Step) -> jax.Array:
            later = self._advance(theta, before, noise, step._replace(gap=jnp.maximum(step.gap, 0)))
            return jnp.where(step.gap < 0, self._first_state(theta, noise), later)

        return Steps(
            self._size,
            move,
            lambda before, noise, step: jax.scipy.stats.norm.logpdf(noise).sum(),
            lambda state, step: jnp.where(step.is_last, self._log_seen(step.gap + 1, state, theta), 0),
            Step(*map(jnp.append, (-1, 0, 1, True), self._schedule())),
            np.append(0, self._gap_counts().cumsum()),
            lambda vector: vector,
        )

    def gaps(self) -> Gaps:
        dynamics = (self._times, self._gap_counts(), self._gap_steps(), self._fields, self._observation)
        return Gaps(*dynamics, self._values, self._increments, self._seen, self._mean, self._root, self._is_complete)

    def probe(self, key: Array, theta: jax.Array) -> jax.Array:
        # A checkpoint is matched before the grid is known.
        return Series.probe(self._replace(_grid=None), key, theta)

    def rough_log_likelihood(self, theta: jax.Array) -> jax.Array | None:
        """One Euler step for each interval."""
        if not self._is_complete:
            return None

        def one(gap: Array, start: jax.Array, step: Array, increment: Array) -> jax.Array:
            shift, root = Interval(*self._fields(theta, gap), start, step).moments(small.lift(jnp.zeros_like(start)), 0)
            return small.log_normal(small.lift(increment) - shift, root, len(start))

        lengths = self._steps * (self._num_latent + 1)
        return jax.vmap(one)(np.arange(len(lengths)), jnp.asarray(self._values[:-1]), lengths, self._increments).sum()

    def num_groups(self) -> int:
        return len(self._steps) if self._is_complete else 1

    def group_size(self) -> int:
        total = int(self._gap_counts().sum())
        return 4 * (total // len(self._steps) if self._is_complete else self._num_particles * total)

    def is_filter(self) -> bool:
        return not self._is_complete

    def has_pathwise(self) -> bool:
        return True

    def weigh(self, theta: jax.Array, keys: Array) -> Weights:
        return Weights.of(self.log_joint(theta, keys, True)) if self._is_complete else super().weigh(theta, keys)

    def log_joint(self, theta: jax.Array, keys: Array, pathwise: bool) -> jax.Array:
        if self._is_complete:
            return cross_each_gap(self.gaps(), theta, keys, pathwise)
        return super().log_joint(theta, keys, pathwise)

    # Draws of what is hidden.

    def draw_latents(self, key: Array, theta: jax.Array) -> jax.Array:
        return jnp.asarray(self._values) if self._is_complete else super().draw_latents(key, theta)

    def replicate(self, key: Array, theta: jax.Array, latents: Any) -> jax.Array:
        if latents is None or not self._is_complete:
            return super().replicate(key, theta, latents)
        # Given its states such a series is known, so each row is drawn from the one before.
        return jnp.concatenate([latents[:1], self._simulate(key, theta, 0, latents[0], restarts=latents)])

    def extended(self, ahead: Any, covariates: Any) -> Self:
        longer = super().extended(ahead, covariates)
        gaps, grid = longer._timeline.compute(self._later_gaps)
        return longer._replace(_steps=jnp.concatenate([self._steps, gaps / (self._num_latent + 1)]), _grid=grid)

    def _later_gaps(self, timeline: Timeline) -> tuple[np.ndarray, Grid | None]:
        """The gaps beyond its own, and a grid for all of them in which no step is longer than its longest."""
        counts = self._gap_counts()
        known, later = np.split(np.diff(timeline.numbers()), [len(counts)])
        if self._grid is None:
            return later, None
        needed = np.ceil(np.round(later / (known / counts).max(), 6))
        return later, (*self._grid, *np.maximum(needed, counts.min()).astype(int).tolist())

    def _simulate(
        self, key: Array, theta: jax.Array, first_gap: int, start: Array, restarts: Array | None = None
    ) -> jax.Array:
        """The state at the end of each gap from `first_gap`. With `restarts`, each gap starts from its row of them."""

        def advance(x: jax.Array, this: tuple[Array, Step]) -> tuple[jax.Array, jax.Array]:
            key, step = this
            x = x if restarts is None else jnp.where(step.number == 0, take(restarts, step.gap), x)
            held_theta, held_x = jax.lax.stop_gradient((theta, x))

            def attempt(carry: Any) -> Any:
                new = self._advance(held_theta, held_x, random.normal(key, carry[0], x.shape, x.dtype), step)
                elapsed = (step.number + 1).astype(x.dtype) * step.length
                drift, diffusion = (field(new, elapsed) for field in self._fields(held_theta, step.gap))
                inside = small.is_finite(small.lift(drift), small.semidefinite_root(small.lift(diffusion)))
                return carry[0] + 1, jnp.where(inside, new, jnp.nan)

            def is_outside(carry: tuple[jax.Array, ...]) -> jax.Array:
                return (carry[0] < _ATTEMPTS) & jnp.isnan(carry[1]).any() & jnp.isfinite(held_x).all()

            count, new = jax.lax.while_loop(is_outside, attempt, (jnp.uint32(0), held_x * jnp.nan))
            # Reverse mode cannot pass through the loop, so the attempt that it kept is made again outside it.
            again = self._advance(theta, x, random.normal(key, count - 1, x.shape, x.dtype), step)
            return (jnp.where(jnp.isnan(new), new, again),) * 2

        schedule = self._schedule(first_gap)
        keys = random.split(key, len(schedule.gap))
        _, states = jax.lax.scan(advance, jnp.asarray(start, theta.dtype), (keys, schedule))
        return states[np.flatnonzero(schedule.is_last)]

    def draw_rows(self, key: Array, theta: jax.Array, first: int, before: Any) -> jax.Array:
        if first:
            return self._simulate(key, theta, first - 1, before)
        start = self._first_state(theta, random.normal(key, 0, (self._size,), theta.dtype))
        return jnp.concatenate([start[None], self._simulate(key, theta, 0, start)])

    def emit(self, key: Array, theta: jax.Array, first: int, states: Any) -> jax.Array:
        if self._observations is not None:
            return super().emit(key, theta, first, states)
        sd = self._observation(theta, self._values[0], self._seen[0]).sd
        return states + sd[None] * random.normal(key, 0, states.shape, theta.dtype)
