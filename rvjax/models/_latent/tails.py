"""The noise of the built proposals: logistic, and now and then much wider, so that no weight is huge."""

import dataclasses
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from rvjax._core import random
from rvjax._core.pytree import stored

LOGISTIC_SCALE = 0.6  # of the noise, in sds. Its tails are heavier than a log-concave posterior's mostly are
WIDE_SHARE, STURDY_SHARE = 0.08, 0.3  # of particles: in a fit, and in the evidence


def _pick(key: jax.Array, dtype: Any) -> jax.Array:
    return random.uniform(jax.random.key_data(key), 1, (), dtype)


class BuiltProposal:
    """A frozen dataclass that serves as a model's `draw`."""

    wide_share: float

    def is_wide(self, key: jax.Array) -> jax.Array:
        return _pick(key, float) < self.wide_share

    def sturdier(self, share: float = STURDY_SHARE) -> Self:
        return dataclasses.replace(self, wide_share=share)  # type: ignore[type-var]

    def plain(self) -> Self:
        """With nothing that its user did not ask for. Checkpoints know a model by this form."""
        return dataclasses.replace(self, wide_share=0.0)  # type: ignore[type-var]


def _log_density(noise: jax.Array, widths: jax.Array, share: float) -> jax.Array:
    """Of a vector of noise, of which that share is spread evenly over the `widths`."""
    scales = LOGISTIC_SCALE * jnp.append(1.0, widths)
    distances = jnp.abs(noise)[None] / scales[:, None]
    each = -(distances + 2 * jnp.log1p(jnp.exp(-distances))).sum(1) - len(noise) * jnp.log(scales)
    shares = np.append(1 - share, np.full(len(widths), share / len(widths)))
    return jax.nn.logsumexp(each + np.log(shares).astype(noise.dtype))


def draw_noise(key: jax.Array, size: int, widths: jax.Array, share: float) -> tuple[jax.Array, jax.Array]:
    """A vector and its log-density. For a fixed key both are smooth in `widths`."""
    words = random.threefry(jax.random.key_data(key), 0, random.counters((size,)))[0]
    uniform = random.to_uniform(stored(jnp.asarray(words)), widths.dtype)  # or XLA would draw it for each use
    noise = LOGISTIC_SCALE * (jnp.log(uniform) - jnp.log1p(-uniform))
    if not share:
        return noise, jnp.log(uniform * (1 - uniform) / LOGISTIC_SCALE).sum()
    place = jnp.floor(_pick(key, widths.dtype) * (len(widths) / share))
    noise *= 1 + jnp.where(place == jnp.arange(len(widths), dtype=widths.dtype), widths - 1, 0).sum()
    return noise, _log_density(noise, widths, share)
