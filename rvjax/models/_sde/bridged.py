"""The likelihood and score of an SDE that is seen exactly or with normal errors, by diffusion bridges."""

import functools
from collections.abc import Callable
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np

from rvjax._core import random
from rvjax._core.pytree import Array
from rvjax._core.remarks import Remark
from rvjax.models._discretisation import Grid, Origin
from rvjax.models._latent import small_matrices as small
from rvjax.models._latent.base import Weights
from rvjax.models._latent.particle_filter import Generation, average_lineages, draw_lineage, run_filter, summarise
from rvjax.models._sde.bridge import Interval
from rvjax.models._sde.diffusion import Diffusion
from rvjax.models._sde.euler_error import EulerGrid


class Bridged(Diffusion):
    """With noise or gaps it has a particle filter. Without, each interval has its own bridges."""

    static: ClassVar[tuple[str, ...]] = ("_is_complete", "_is_capped")
    _is_complete = False
    _increments: Array

    def _adopt(self, grid: Grid, origin: Origin) -> None:
        """In place, so that later calls use this grid too. The leaves, which identify a checkpoint, stay the same."""
        self._grid, self._grid_origin = grid, Remark((origin,))
        self._is_capped = origin == Origin.CAPPED_PILOT  # static, so that `jit` traces such a model anew, and warns

    def tuned(self) -> Self:
        # With bridges it stays one object, which keeps its grid. The sampler's pilot then chooses the particles.
        return super().tuned() if self._is_hidden else self

    def with_choices(self, choices: dict[str, Any] | None) -> Self:
        return super().with_choices(choices) if self._is_hidden else self

    def discretisation(self) -> EulerGrid | None:
        return None if self._grid is None or self._is_hidden else EulerGrid(self, self._grid)

    def _over_gaps(self, function: Callable[..., jax.Array], *rows: Array) -> jax.Array:
        """`function(count, step, gap, *row)` for every gap. Gaps with the same count of steps advance together."""
        counts, rows = self._gap_counts(), (self._gap_steps(), np.arange(len(self._steps)), *rows)
        if (counts == counts[0]).all():
            return jax.vmap(functools.partial(function, int(counts[0])))(*rows)
        parts = [
            jax.vmap(functools.partial(function, count))(*(row[np.flatnonzero(counts == count)] for row in rows))
            for count in np.unique(counts).tolist()
        ]
        return jnp.concatenate(parts)[counts.argsort(kind="stable").argsort()]

    def probe(self, key: jax.Array, theta: jax.Array) -> jax.Array:
        # A checkpoint is matched before the grid is known.
        return Diffusion.probe(self._replace(_grid=None), key, theta)

    def rough_log_likelihood(self, theta: jax.Array) -> jax.Array | None:
        """One Euler step for each interval."""
        if not self._is_complete:
            return None

        def one(gap: Array, start: Array, step: Array, increment: Array) -> jax.Array:
            shift, root = Interval(*self._fields(theta, gap), start, step).moments(small.lift(jnp.zeros_like(start)), 0)
            return small.log_normal(small.lift(increment) - shift, root, len(start))

        lengths = self._steps * (self._num_latent + 1)
        return jax.vmap(one)(np.arange(len(lengths)), self._values[:-1], lengths, self._increments).sum()

    def num_groups(self) -> int:
        return len(self._steps) if self._is_complete else 1

    def group_size(self) -> int:
        total = int(self._gap_counts().sum())
        return 4 * (total // len(self._steps) if self._is_complete else self._num_particles * total)

    def is_filter(self) -> bool:
        return not self._is_complete

    def has_pathwise(self) -> bool:
        return True

    def _cross(
        self,
        theta: jax.Array,
        count: int,
        key: jax.Array,
        start: jax.Array,
        step: Array,
        gap: Array,
        offset: Array,
        seen: Array,
        pathwise: bool,
    ) -> tuple[jax.Array, jax.Array, jax.Array]:
        """Across one interval in `count` steps: the state at its end, the log weight, and the term to differentiate."""
        end, interval = self._observation(theta, offset, seen), Interval(*self._fields(theta, gap), start, step)
        offsets, log_weight = interval.bridge(key, end, count - 1, self._is_complete)
        if pathwise:
            return start + offsets[-1], log_weight, log_weight
        offsets = jax.lax.stop_gradient(offsets)
        return start + offsets[-1], log_weight, interval.log_density(offsets) + end.log_noise(offsets[-1])

    def _cross_all(self, theta: jax.Array, keys: jax.Array, pathwise: bool) -> jax.Array:
        def of_gap(
            count: int, step: Array, gap: Array, keys: jax.Array, start: Array, offset: Array, seen: Array
        ) -> jax.Array:
            return jax.vmap(lambda key: self._cross(theta, count, key, start, step, gap, offset, seen, pathwise)[2])(
                keys
            )

        return self._over_gaps(of_gap, keys, self._values[:-1], self._increments, self._seen[1:])

    def _filter(self, theta: jax.Array, key: jax.Array, pathwise: bool) -> Generation:
        """A particle carries its state, and the sum along its lineage of the terms to differentiate."""
        counts, kinds = np.unique(self._gap_counts(), return_inverse=True)
        crossings = [functools.partial(self._cross, theta, count, pathwise=pathwise) for count in counts.tolist()]

        def first(key: jax.Array) -> tuple[Any, jax.Array]:
            seen = self._observation(theta, self._values[0], self._seen[0])
            if self._mean is None:
                state = seen.value + seen.sd * random.normal(key, 0, seen.value.shape, theta.dtype)
                log_weight = jnp.zeros((), theta.dtype)
            elif self._root is None:
                state, log_weight = self._mean, seen.log_noise(self._mean)
            else:
                column, log_weight = seen.update(key, small.lift(self._mean), small.lift(self._root))
                state = small.as_vector(column)
            fixed = jax.lax.stop_gradient(state)
            return ((state, log_weight) if pathwise else (fixed, seen.log_noise(fixed))), log_weight

        def move(
            key: jax.Array, particle: tuple[jax.Array, jax.Array], this: tuple[jax.Array, ...]
        ) -> tuple[Any, jax.Array]:
            (start, total), (kind, step, gap, value, seen) = particle, this
            state, log_weight, term = jax.lax.switch(kind, crossings, key, start, step, gap, value - start, seen)
            return (state, total + term), log_weight

        gaps = (kinds.astype(np.int32), self._gap_steps(), np.arange(len(kinds)), self._values[1:], self._seen[1:])
        return run_filter(key, self._num_particles, first, move, gaps)

    def _draw_ends(self, theta: jax.Array, key: jax.Array) -> tuple[Array, Array]:
        """The state at the start of each gap, and its change over the gap: the data, or one lineage of a filter."""
        if self._is_complete:
            return self._values[:-1], self._increments
        path = self._own_run(theta, key)[1]
        return path[:-1], jnp.diff(path, axis=0)

    def _own_run(self, theta: jax.Array, key: jax.Array) -> tuple[Array, jax.Array]:
        (states, _), log_weights = self._filter(theta, key, pathwise=True)
        return log_weights, states[np.arange(len(states)), draw_lineage(key, log_weights)]

    def draw_latents(self, key: jax.Array, theta: jax.Array) -> jax.Array:
        return jnp.asarray(self._values) if self._is_complete else super().draw_latents(key, theta)

    def replicate(self, key: jax.Array, theta: jax.Array, latents: Any) -> jax.Array:
        if latents is None or not self._is_complete:
            return super().replicate(key, theta, latents)
        # Given its states such a series is known, so each row is drawn from the one before.
        return jnp.concatenate([latents[:1], self._simulate(key, theta, 0, latents[0], restarts=latents)])

    def _own_weights(self, theta: jax.Array, keys: jax.Array) -> Weights:
        if self._is_complete:
            return Weights.of(self._cross_all(theta, keys, pathwise=True))
        return jax.vmap(jax.vmap(lambda key: summarise(self._filter(theta, key, pathwise=True).log_weights)))(keys)

    def _own_log_joint(self, theta: jax.Array, keys: jax.Array, pathwise: bool) -> jax.Array:
        if self._is_complete:
            return self._cross_all(theta, keys, pathwise)

        def of_run(key: jax.Array) -> jax.Array:
            (_, totals), log_weights = self._filter(theta, key, pathwise)
            return average_lineages(totals, log_weights)

        return jax.vmap(jax.vmap(of_run))(keys)

    def needs_forward_mode(self) -> bool:
        return not self._is_complete
