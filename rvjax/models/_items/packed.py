"""The Ising network's simulator in released pickles and checkpoints, with 32 people in the bits of a word."""

import dataclasses
import functools
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from rvjax._core import random
from rvjax._core.pytree import Array, stored, take
from rvjax._networks.terms.bitgraph import pack, start_bits
from rvjax.models._gibbs import Simulator
from rvjax.models._items.layout import Layout
from rvjax.models._items.tables import Tables

_BITS = np.uint32(1) << np.arange(32, dtype=np.uint32)[:, None, None]


class Answers(NamedTuple):
    """One group's, as bit sets shaped (items, words). Its methods are those of `Panels`."""

    yes: Array
    free: Array  # the answers that a simulation draws

    @classmethod
    def of(cls, scores: Array, free: np.ndarray) -> Self:
        return cls(pack(scores.T == 1), pack(free.T))

    def num_places(self) -> int:
        return 32 * self.yes.size

    def simulator(self, key: jax.Array, layout: Layout, thetas: jax.Array, item_means: Array | None) -> "PackedAnswers":
        thresholds, couplings = Tables.of(layout, thetas.T)
        return PackedAnswers(key, self, thresholds[:, 1], couplings)

    def unpacked(self) -> tuple[np.ndarray, np.ndarray]:
        yes, free = (np.unpackbits(np.ascontiguousarray(x).view(np.uint8), axis=1, bitorder="little").T for x in self)
        return yes[free.any(1)], free[free.any(1)]


@dataclasses.dataclass
class PackedAnswers(Simulator):
    """The state is bit sets shaped (items, words, replicas). `thresholds` and `couplings` have replicas last."""

    key: jax.Array
    answers: Answers
    thresholds: jax.Array
    couplings: jax.Array

    def start(self, origin: jax.Array) -> jax.Array:
        return start_bits(origin, *self.answers)

    def sweep(self, state: jax.Array, index: jax.Array) -> jax.Array:
        items = len(state)

        def update(now: jax.Array, item: jax.Array) -> tuple[jax.Array, None]:
            weights = take(self.couplings, item)
            logit = take(self.thresholds, item)[None, None]
            for other in range(items):  # unrolled, so that no word is ever unpacked in memory
                logit += jnp.where(now[other][None] & _BITS > 0, weights[other][None, None], 0)
            uniform = random.uniform(self.key, index * items + item, logit.shape, logit.dtype)
            drawn = jnp.where(uniform * (1 + jnp.exp(-logit)) < 1, _BITS, np.uint32(0))
            drawn = functools.reduce(jnp.bitwise_or, jnp.unstack(stored(drawn)))
            free = take(self.answers.free, item)[:, None]
            return jax.lax.dynamic_update_index_in_dim(now, (drawn & free) | (take(now, item) & ~free), item, 0), None

        return jax.lax.scan(update, state, jnp.arange(items, dtype=jnp.int32))[0]

    def statistics(self, state: jax.Array) -> jax.Array:
        items = np.arange(len(state))
        first, second = (np.append(items, side).astype(np.int32) for side in np.triu_indices(len(state), 1))
        both = jax.lax.population_count(take(state, first) & take(state, second))
        return both.sum(1, dtype=jnp.int32).astype(self.thresholds.dtype).T
