"""One block of parameters as the tables that simulators and likelihoods read."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from rvjax._core.pytree import take
from rvjax.models._items.layout import Layout

_NEVER = -1e30  # the threshold of a category that an item lacks. Infinity would make derivatives NaN


class Tables(NamedTuple):
    thresholds: jax.Array  # (items, scores from 0, ...)
    couplings: jax.Array  # (items, items, ...), symmetric with a zero diagonal

    @classmethod
    def of(cls, layout: Layout, blocks: jax.Array) -> Self:
        """From parameters on the first axis."""
        count, cut, zero = len(layout.items), layout.num_thresholds, jnp.zeros_like(blocks[:1])
        padded = jnp.concatenate([zero, zero + _NEVER, blocks])
        categories, pairs = np.ones((count, layout.tops().max() + 1), np.int32), np.zeros((count, count), np.int32)
        categories[:, 0] = 0
        categories[layout.categories()] = 2 + np.arange(cut)
        pairs[layout.pairs()] = 2 + np.arange(cut, layout.size)
        return cls(take(padded, categories), take(padded, pairs + pairs.T))

    def log_pseudo_likelihood(self, answers: jax.Array, weights: jax.Array) -> jax.Array:
        """Of scores shaped (people, items), which may be fractions where they have no weight."""
        scores = np.arange(self.thresholds.shape[1], dtype=answers.dtype)[:, None, None]
        logits = self.thresholds.T[:, None] + scores * (answers @ self.couplings)[None]
        chosen = jnp.where(answers[None] == scores, logits, 0).sum(0)
        return (weights * (chosen - jax.nn.logsumexp(logits, 0))).sum()
