"""A smooth map between a box and the whole space."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from rvjax._core.pytree import Array


class Unconstrain(NamedTuple):
    """The log or logit map, shifted and scaled to be the identity near `anchor`.

    Anchoring keeps float32 accurate when a bound is far away, as with Uniform(-1e6, 1e6),
    and lets one formula serve finite and infinite bounds alike.
    """

    low: Array
    high: Array
    anchor: Array

    def _rates(self) -> tuple[jax.Array, jax.Array, jax.Array]:
        below, above = 1 / (self.anchor - self.low), 1 / (self.high - self.anchor)
        return below, above, jnp.where(below + above > 0, below + above, 1)

    def _bounded(self) -> jax.Array:
        return jnp.isfinite(self.low) | jnp.isfinite(self.high)

    def _gaps(self, theta: Array) -> tuple[jax.Array, jax.Array]:
        """The distances to both bounds, relative to the anchor's."""
        below, above, _ = self._rates()
        low, high = jnp.where(below > 0, self.low, 0), jnp.where(above > 0, self.high, 0)
        return (
            jnp.where(below > 0, (theta - low) * below, 1),
            jnp.where(above > 0, (high - theta) * above, 1),
        )

    def forward(self, theta: jax.Array) -> jax.Array:
        """One unconstrained point from one parameter vector."""
        below, above, rate = self._rates()
        offset = theta - self.anchor

        def log_gap(gap: jax.Array, excess: jax.Array) -> jax.Array:
            near = jnp.log(jnp.maximum(gap, jnp.finfo(gap.dtype).eps ** 3))
            return jnp.where(gap < 0.5, near, jnp.log1p(jnp.maximum(excess, -0.75)))

        low_gap, high_gap = self._gaps(theta)
        logit = log_gap(low_gap, below * offset) - log_gap(high_gap, -above * offset)
        return jnp.where(self._bounded(), logit / rate, offset)

    def inverse(self, free: Array) -> jax.Array:
        """One parameter vector from one unconstrained point."""
        below, above, rate = self._rates()
        logit = jnp.clip(jnp.where(self._bounded(), rate * free, 0), -60, 60)
        odds = jnp.exp(logit)
        total = jnp.where(self._bounded(), below + above * odds, 1)
        theta = self.anchor + jnp.expm1(logit) / total
        # Close to a bound, measure from the bound.
        low_gap, high_gap = rate * odds / total, rate / total
        near_low, near_high = (below > 0) & (low_gap < 0.5), (above > 0) & (high_gap < 0.5)
        theta = jnp.where(near_low, self.low + low_gap / jnp.where(near_low, below, 1), theta)
        theta = jnp.where(near_high, self.high - high_gap / jnp.where(near_high, above, 1), theta)
        return jnp.where(self._bounded(), theta, self.anchor + free)

    def slope(self, theta: jax.Array) -> jax.Array:
        """The derivative of each parameter with respect to its unconstrained coordinate."""
        low_gap, high_gap = self._gaps(theta)
        return low_gap * high_gap

    def log_jacobian(self, theta: jax.Array) -> jax.Array:
        return jnp.log(self.slope(theta)).sum()

    def score(self, theta: Array, score: Array) -> jax.Array:
        """The score of the unconstrained density, Jacobian included, from that of theta."""
        below, above, _ = self._rates()
        low_gap, high_gap = self._gaps(theta)
        return score * low_gap * high_gap + below * high_gap - above * low_gap


class Shift(Unconstrain):
    """The same map for a sampler where nothing is bounded, which compiles to far less."""

    def forward(self, theta: jax.Array) -> jax.Array:
        return theta - self.anchor

    def inverse(self, free: Array) -> jax.Array:
        return jnp.add(self.anchor, free)

    def slope(self, theta: jax.Array) -> jax.Array:
        return jnp.ones_like(theta)

    def score(self, theta: Array, score: Array) -> jax.Array:
        return jnp.asarray(score)
