"""An SDE as bridges see it. Where every state is seen exactly, its gaps are independent."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from rvjax._core import small_matrices as small
from rvjax._core.pytree import Array
from rvjax._filters.bridges import cross_each_gap
from rvjax._filters.interval import Interval
from rvjax._filters.series import Gaps
from rvjax.models._latent.base import Weights
from rvjax.models._sde.diffusion import Diffusion


class Bridged(Diffusion):
    static: ClassVar[tuple[str, ...]] = ("_is_complete",)
    _is_complete = False  # whether every state is seen exactly. Each gap is then a group, and no filter runs
    _increments: Array

    def gaps(self) -> Gaps:
        dynamics = (self._times, self._gap_counts(), self._gap_steps(), self._fields, self._observation)
        return Gaps(*dynamics, self._values, self._increments, self._seen, self._mean, self._root, self._is_complete)

    def probe(self, key: Array, theta: jax.Array) -> jax.Array:
        # A checkpoint is matched before the grid is known.
        return Diffusion.probe(self._replace(_grid=None), key, theta)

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

    def draw_latents(self, key: Array, theta: jax.Array) -> jax.Array:
        return jnp.asarray(self._values) if self._is_complete else super().draw_latents(key, theta)

    def replicate(self, key: Array, theta: jax.Array, latents: Any) -> jax.Array:
        if latents is None or not self._is_complete:
            return super().replicate(key, theta, latents)
        # Given its states such a series is known, so each row is drawn from the one before.
        return jnp.concatenate([latents[:1], self._simulate(key, theta, 0, latents[0], restarts=latents)])
