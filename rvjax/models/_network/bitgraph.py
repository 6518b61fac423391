"""Graphs with each node's ties as a bit set: uint32 arrays shaped (nodes, words, replicas)."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

from rvjax._core.pytree import Array


def pack(adjacency: np.ndarray) -> np.ndarray:
    """(nodes, words) from a boolean matrix."""
    padded = np.pad(adjacency, ((0, 0), (0, -len(adjacency) % 32)))
    return np.packbits(padded, axis=1, bitorder="little").view("<u4")


def bit_of(node: Array, words: int) -> jax.Array:
    """(len(node), words, 1): for each node, the set that holds it alone."""
    bit = jnp.uint32(1) << (node % 32).astype(jnp.uint32)
    return jnp.where((node // 32)[:, None] == jnp.arange(words)[None], bit[:, None], np.uint32(0))[..., None]


def size_of(sets: jax.Array) -> jax.Array:
    """The sizes of sets shaped (any, words, replicas)."""
    counts = jax.lax.population_count(sets).astype(jnp.int32)
    # Unrolled, since a reduction would split the fused loop.
    return functools.reduce(jnp.add, (counts[:, word] for word in range(sets.shape[1])))


class Dyads:
    """Some dyads, the same in every replica. Everything but `tie` is as if the dyad were empty."""

    def __init__(self, rows: jax.Array, tails: Array, heads: Array, dtype: np.dtype) -> None:
        words = rows.shape[1]
        tail_bit, head_bit = bit_of(tails, words), bit_of(heads, words)
        tail_row, head_row = (rows.at[nodes].get(mode="promise_in_bounds") for nodes in (tails, heads))
        self.tie = size_of(tail_row & head_bit) > 0
        self._tail_row, self._head_row, self.dtype = tail_row & ~head_bit, head_row & ~tail_bit, dtype

    def degrees(self) -> tuple[jax.Array, jax.Array]:
        return size_of(self._tail_row).astype(self.dtype), size_of(self._head_row).astype(self.dtype)

    def shared_partners(self) -> jax.Array:
        return size_of(self._tail_row & self._head_row).astype(self.dtype)


class Graphs:
    """One graph for each replica."""

    def __init__(self, rows: jax.Array, dtype: np.dtype) -> None:
        self.rows, self.dtype = rows, dtype

    def degrees(self) -> jax.Array:
        return size_of(self.rows).astype(self.dtype)

    def dyads(self) -> Dyads:
        tails, heads = np.triu_indices(len(self.rows), 1)
        return Dyads(self.rows, tails, heads, self.dtype)
