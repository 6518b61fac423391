"""Functions of a count, such as a degree. A statistic sums one of them over nodes or pairs."""

import dataclasses
import math

import jax
import jax.numpy as jnp


class Shape:
    def __call__(self, count: jax.Array) -> jax.Array:
        raise NotImplementedError

    def step(self, count: jax.Array) -> jax.Array:
        """The value at count + 1 less that at count."""
        return self(count + 1) - self(count)


@dataclasses.dataclass(frozen=True)
class Choose(Shape):
    k: int

    def __call__(self, count: jax.Array) -> jax.Array:
        product = math.prod((count - i for i in range(self.k)), start=jnp.ones_like(count))
        return product / float(math.factorial(self.k))

    def step(self, count: jax.Array) -> jax.Array:
        return Choose(self.k - 1)(count)


@dataclasses.dataclass(frozen=True)
class Equals(Shape):
    k: int

    def __call__(self, count: jax.Array) -> jax.Array:
        return (count == self.k).astype(count.dtype)


@dataclasses.dataclass(frozen=True)
class InRange(Shape):
    low: jax.Array | int
    beyond: float = math.inf

    def __call__(self, count: jax.Array) -> jax.Array:
        return ((count >= self.low) & (count < self.beyond)).astype(count.dtype)


@dataclasses.dataclass(frozen=True)
class Power(Shape):
    """It is zero at zero, whatever the power."""

    power: float

    def __call__(self, count: jax.Array) -> jax.Array:
        return jnp.where(count > 0, jnp.maximum(count, 1) ** self.power, 0)


@dataclasses.dataclass(frozen=True)
class DiscountedPairs(Shape):
    """Half the sum, over the members, of a power of the number of others."""

    power: float

    def __call__(self, count: jax.Array) -> jax.Array:
        return count * Power(self.power)(count - 1) / 2


@dataclasses.dataclass(frozen=True)
class Geometric(Shape):
    decay: float

    def _log_ratio(self) -> float:
        # At decay 0 the ratio is 0. A finite log keeps 0 ** 0 at 1.
        return math.log1p(-math.exp(-self.decay)) if math.exp(-self.decay) < 1 else -1e4

    def __call__(self, count: jax.Array) -> jax.Array:
        return -math.exp(self.decay) * jnp.expm1(self._log_ratio() * count)

    def step(self, count: jax.Array) -> jax.Array:
        return jnp.exp(self._log_ratio() * count)


@dataclasses.dataclass(frozen=True)
class AlternatingStars(Shape):
    """The two-stars, less the three-stars over `ratio`, plus the four-stars over its square, and so on."""

    ratio: float

    def __call__(self, count: jax.Array) -> jax.Array:
        return self.ratio * (count - Geometric(math.log(self.ratio))(count))


def log_ratio(decay: jax.Array) -> jax.Array:
    """Of each geometric weight to the one before."""
    return jnp.maximum(jnp.log(-jnp.expm1(-decay)), -1e4)


@dataclasses.dataclass(frozen=True)
class CappedGeometric(Shape):
    """With a traced decay for each replica, on the last axis. Counts beyond `cap` weigh as much as it does."""

    decays: jax.Array
    cap: int

    def _log_ratios(self, count: jax.Array) -> jax.Array:
        return jnp.minimum(jnp.expand_dims(log_ratio(self.decays), range(count.ndim - 1)), -1e-20)

    def __call__(self, count: jax.Array) -> jax.Array:
        return jnp.expm1(self._log_ratios(count) * jnp.minimum(count, self.cap)) / jnp.expm1(self._log_ratios(count))

    def step(self, count: jax.Array) -> jax.Array:
        return jnp.where(count < self.cap, jnp.exp(self._log_ratios(count) * count), 0)
