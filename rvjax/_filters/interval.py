"""The Euler-Maruyama density over one interval, and a diffusion bridge that proposes its latent points.

The bridge linearises the drift about a guide: the ODE's path, tilted to end at the observation.
Each step is then the Euler step conditioned on that observation under the linear model. It is
exact for linear SDEs, and unlike the modified diffusion bridge it follows a curved drift.

Points are held as offsets from the interval's start, which keeps small steps accurate in float32.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from rvjax._core import random
from rvjax._core import small_matrices as small
from rvjax._core.pytree import Array
from rvjax._core.small_matrices import Matrix, lift

Field = Callable[[jax.Array, ArrayLike], jax.Array]  # of the state, and of the time since the interval began


class Observation(NamedTuple):
    """Of each coordinate at the end of an interval."""

    value: Array
    seen: Array
    sd: jax.Array

    def selector(self) -> Matrix:
        return lift(jnp.diag(self.seen.astype(self.value.dtype)))

    def covariance(self) -> Matrix:
        """With 1 for unseen coordinates, which then drop out of every density."""
        return lift(jnp.diag(jnp.where(self.seen, self.sd**2, 1)))

    def log_noise(self, state: Array) -> jax.Array:
        """The log-density of the coordinates seen with noise."""
        noisy = self.seen & (self.sd > 0)
        return jnp.where(noisy, jax.scipy.stats.norm.logpdf(self.value, state, jnp.where(noisy, self.sd, 1)), 0).sum()

    def update(self, key: Array, mean: Matrix, root: Matrix) -> tuple[Matrix, jax.Array]:
        """A draw from a normal given this observation, and the observation's log-density under it."""
        selector, value = self.selector(), lift(self.value)
        spread = selector @ root
        total = small.cholesky(spread @ spread.T + self.covariance())
        noise = random.normal(key, 1, (2, len(self.value)), self.value.dtype)
        free = mean + root @ lift(noise[0])
        miss = selector @ (value - free - lift(self.sd * noise[1]))
        state = free + root @ (spread.T @ small.solve(total, small.solve(total, miss), transposed=True))
        return state, small.log_normal(selector @ (value - mean), total, self.seen.sum(dtype=self.value.dtype))


class Interval(NamedTuple):
    """The SDE at one theta, from `start`, in Euler steps of length `step`."""

    drift: Field
    diffusion: Field
    start: jax.Array
    step: Array

    def moments(self, offset: Matrix, number: ArrayLike) -> tuple[Matrix, Matrix]:
        """Of the step from the point with this number, which is 0 at the start."""
        where = (self.start + small.as_vector(offset), number * self.step)
        return lift(self.drift(*where)) * self.step, small.cholesky(lift(self.diffusion(*where)) * self.step)

    def _numbers(self, first: int, count: int) -> jax.Array:
        return jnp.arange(first, first + count, dtype=self.start.dtype)

    def _admit(self, offset: Matrix, number: ArrayLike) -> tuple[Matrix, jax.Array]:
        """Whether a point is in the state space, and the start in its place if not, so gradients stay finite."""
        inside = small.is_finite(*self.moments(jax.lax.stop_gradient(offset), number))
        return small.where(inside, offset, jax.tree.map(jnp.zeros_like, offset)), inside

    def log_step(self, before: jax.Array, after: jax.Array, number: ArrayLike) -> jax.Array:
        point, inside = self._admit(lift(before), number)
        shift, root = self.moments(point, number)
        return jnp.where(inside, small.log_normal(lift(after) - point - shift, root, len(after)), -jnp.inf)

    def log_density(self, offsets: jax.Array) -> jax.Array:
        """Of the points after the start, shaped (steps, dimension)."""
        befores = jnp.concatenate([jnp.zeros_like(offsets[:1]), offsets[:-1]])
        return jax.vmap(self.log_step)(befores, offsets, self._numbers(0, len(offsets))).sum()

    def _look_ahead(self, end: Observation, count: int) -> tuple[Matrix, Matrix]:
        """(slope, target) for each latent point: the end's log-density is about -|target - slope @ point|^2 / 2."""

        def flow(offset: jax.Array, number: jax.Array) -> tuple[jax.Array, jax.Array]:
            offset += self.drift(self.start + offset, number * self.step) * self.step
            return offset, offset

        arrival, path = jax.lax.scan(flow, jnp.zeros_like(self.start), self._numbers(0, count + 1))
        tilt = jnp.where(end.seen, end.value - arrival, 0)
        guide = path[:-1] + tilt[None] * (jnp.arange(1, count + 1, dtype=tilt.dtype) / (count + 1))[:, None]

        def back(later: tuple[Matrix, ...], this: tuple) -> tuple[tuple[Matrix, ...], tuple[Matrix, Matrix]]:
            (slope, target, covariance), (point, number) = later, this
            near, _ = self._admit(lift(point), number)
            shift, root = self.moments(near, number)
            stretch = lift(jax.jacfwd(self.drift)(self.start + small.as_vector(near), number * self.step)) * self.step
            spread = slope @ root
            covariance += spread @ spread.T
            target -= slope @ (shift - stretch @ near)
            slope @= small.plus_identity(stretch)
            total = small.cholesky(covariance)
            return (slope, target, covariance), (small.solve(total, slope), small.solve(total, target))

        last = (end.selector(), lift(jnp.where(end.seen, end.value, 0)), end.covariance())
        return jax.lax.scan(back, last, (guide, self._numbers(1, count)), reverse=True)[1]

    def bridge(self, key: Array, normals: jax.Array, end: Observation, exact: bool) -> tuple[jax.Array, jax.Array]:
        """Offsets (count + 1, dimension) of the latent points and the end, and their log weight.

        The standard `normals` (dimension, count) drive the points, and the key only draws an inexact end.
        `end.value` is an offset too. `exact` says that every coordinate is seen without noise.
        The weight is NaN for a path that left the state space.
        """

        def advance(carry: tuple[Matrix, jax.Array], this: tuple[Matrix, ...]) -> tuple[tuple, Matrix]:
            point, log_weight = carry
            slope, target, noise, number = this
            shift, root = self.moments(point, number)
            pull = slope @ root
            precision = small.cholesky(small.plus_identity(pull.T @ pull))
            wanted = small.solve(precision, pull.T @ (target - slope @ (point + shift)))
            innovation = small.solve(precision, wanted + noise, transposed=True)
            log_weight += (small.squared_norm(noise) - small.squared_norm(innovation)) / 2
            point += shift + root @ innovation
            return (point, log_weight - small.log_determinant(precision)), point

        dtype = self.start.dtype
        size, count = normals.shape
        noise = jax.vmap(lift, in_axes=1)(normals)
        first = (lift(jnp.zeros_like(self.start)), jnp.zeros((), dtype))
        rows = (*self._look_ahead(end, count), noise, self._numbers(0, count))
        (point, log_weight), points = jax.lax.scan(advance, first, rows)
        shift, root = self.moments(point, count)
        if exact:
            last, log_end = end.value, small.log_normal(lift(end.value) - point - shift, root, size)
        else:
            state, log_end = end.update(key, point + shift, root)
            last = small.as_vector(state)
        return jnp.concatenate([jax.vmap(small.as_vector)(points), last[None]]), log_weight + log_end
