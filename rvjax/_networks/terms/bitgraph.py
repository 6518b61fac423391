"""Graphs with each node's ties as a bit set, and the views of them that terms read.

Sets are uint32 words along axis 1. A graph is one array of them, or two (out, in) when directed.
"""

import copy
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from rvjax._core.pytree import Array, namespace, take
from rvjax._inputs.screening import are_known

Rows = tuple[jax.Array, ...]
Weight = Callable[[jax.Array], jax.Array]
OUT, IN, BOTH = 0, -1, 2  # the sides of a node: those it sends to, receives from, and does both with
GROUP = 8  # words; up to this many are unrolled, which fuses into one vector loop, unlike a reduction or a gather
VECTOR = 2 * GROUP  # longer sets are fastest as a multiple of this


def pack(adjacency: Array) -> Array:
    """(rows, words) from a boolean matrix with a column for each node."""
    padded = namespace(adjacency).pad(adjacency, ((0, 0), (0, -adjacency.shape[1] % 32)))
    if not are_known(padded):
        bits = padded.reshape(len(padded), padded.shape[1] // 32, 32).astype(np.uint32)
        return (bits << np.arange(32, dtype=np.uint32)[None, None]).sum(2, dtype=np.uint32)
    return np.ascontiguousarray(np.packbits(padded, axis=1, bitorder="little")).view("<u4")


def pack_both(adjacency: np.ndarray, directed: bool) -> tuple[Array, ...]:
    return (pack(adjacency), pack(adjacency.T)) if directed else (pack(adjacency),)


def pad_words(sets: Array) -> jax.Array:
    """(nodes, words) with empty words added, up to a multiple of `GROUP` that vectorises."""
    words = sets.shape[1]
    return jnp.pad(sets, ((0, 0), (0, -words % (VECTOR if words > GROUP else GROUP))))


def unpack(sets: Array, size: int) -> jax.Array:
    """Booleans along axis 1, in place of words."""
    sets = jnp.asarray(sets)
    nodes = np.arange(size, dtype=np.uint32)
    along = nodes.reshape(1, size, *[1] * (sets.ndim - 2))
    if sets.shape[1] > GROUP:
        words = jnp.take(sets, (nodes >> 5).astype(np.int32), axis=1, mode="clip")
    else:
        words = sets[:, :1]
        for word in range(1, sets.shape[1]):
            words = jnp.where(along >> 5 == word, sets[:, word : word + 1], words)
    return (words >> (along & 31)) & np.uint32(1) > 0


def start_bits(origin: jax.Array, data: Array, free: Array) -> jax.Array:
    """Bit sets with replicas on a last axis. By origin they are the data, or have every free bit clear, or set."""
    origin = origin[None, None]
    far = jnp.where(origin == 1, (data & ~free)[..., None], (data | free)[..., None])
    return jnp.where(origin == 0, data[..., None], far)


def bit_of(nodes: Array, words: int) -> jax.Array:
    """(len(nodes), words): for each node, the set that holds it alone."""
    bit = jnp.uint32(1) << (nodes & 31).astype(jnp.uint32)
    return jnp.where((nodes >> 5)[:, None] == np.arange(words, dtype=np.int32)[None], bit[:, None], np.uint32(0))


def over_words(combine: Any, values: jax.Array, axis: int = 1) -> jax.Array:
    """Reduces the words with `jnp.add` or `jnp.maximum`."""
    words = values.shape[axis]
    if words > GROUP and words % VECTOR == 0:
        # XLA turns a reduction of over 32 elements into slow scalar code.
        values = functools.reduce(combine, jnp.split(values, words // VECTOR, axis))
    if words > GROUP:
        return combine.reduce(values, axis).astype(values.dtype)
    return functools.reduce(combine, jnp.unstack(values, axis=axis))


def size_of(sets: jax.Array, axis: int = 1) -> jax.Array:
    return over_words(jnp.add, jax.lax.population_count(sets).astype(jnp.int32), axis)


def on_side(rows: Rows, side: int) -> jax.Array:
    return rows[OUT] & rows[IN] if side == BOTH else rows[side]


class Graphs:
    """One graph for each replica, from arrays shaped (nodes, words, replicas)."""

    def __init__(self, rows: Rows, dtype: DTypeLike) -> None:
        self.rows = rows
        self.dtype = dtype
        self.directed = len(rows) == 2
        self.size = len(rows[0])

    def degrees(self, side: int) -> jax.Array:
        """(nodes, replicas)"""
        return size_of(on_side(self.rows, side)).astype(self.dtype)

    def ties(self, side: int = OUT) -> jax.Array:
        """(nodes, nodes, replicas); transposed for side IN."""
        return unpack(on_side(self.rows, side), self.size)

    def shared(self, first: int, second: int) -> jax.Array:
        """How many nodes are on the first side of i and the second side of j, shaped (nodes, nodes, replicas)."""
        return size_of(on_side(self.rows, first)[:, None] & on_side(self.rows, second)[None], axis=2).astype(self.dtype)

    def sum_over(self, where: Array, values: Array) -> jax.Array:
        """A sum over dyads, each counted once."""
        return jnp.where(where, values.astype(self.dtype), 0).sum((0, 1)) / (1 if self.directed else 2)


class Dyads:
    """Dyads from `tails` to `heads`. Everything but `tie` is as if that tie were absent.

    `tails` and `heads` broadcast against every result.
    """

    def __init__(self, rows: Rows, tails: Array, heads: Array, dtype: DTypeLike) -> None:
        self.rows = rows
        self.dtype = dtype
        self.directed = len(rows) == 2
        self.size = len(rows[0])
        for_replicas = (..., None) if rows[0].ndim == 3 else (...,)
        self.tails, self.heads = tails[for_replicas], heads[for_replicas]
        tail_rows, head_rows = (tuple(take(side, nodes) for side in rows) for nodes in (tails, heads))
        self.tail_bit, self.head_bit = (bit_of(nodes, rows[0].shape[1])[for_replicas] for nodes in (tails, heads))
        self.tie = size_of(tail_rows[OUT] & self.head_bit) > 0
        tail_out, head_in = tail_rows[OUT] & ~self.head_bit, head_rows[IN] & ~self.tail_bit
        self.tail_rows: Rows = (tail_out, tail_rows[IN]) if self.directed else (tail_out,)
        self.head_rows: Rows = (head_rows[OUT], head_in) if self.directed else (head_in,)

    def count(self, sets: jax.Array) -> jax.Array:
        return size_of(sets).astype(self.dtype)

    def reverse_tie(self) -> jax.Array:
        return self.count(self.head_rows[OUT] & self.tail_bit)

    def fetch(self, sets: Array, numbers: Array) -> jax.Array:
        """Rows of fixed bit sets, one for each dyad, shaped to combine with the ends' own."""
        found = take(sets, numbers.reshape(-1))
        padded = jnp.pad(found, ((0, 0), (0, self.tail_bit.shape[1] - found.shape[1])))
        return padded.reshape(self.tail_bit.shape)

    def within(self, group: jax.Array) -> "Dyads":
        """As if the ends had ties only inside one set of nodes."""
        inside = copy.copy(self)
        inside.tail_rows, inside.head_rows = (
            tuple(x & group for x in rows) for rows in (self.tail_rows, self.head_rows)
        )
        return inside

    def sum_over(self, members: jax.Array, weight: Weight, sets: dict[int, jax.Array]) -> jax.Array:
        """Sums weight(overlap of k's row with the set) over nodes k in `members`, for each side and set."""
        raise NotImplementedError

    def map(self, function: Callable[[jax.Array, Array, Array], jax.Array]) -> jax.Array:
        """`function(adjacency, tail, head)` for every dyad, with the tie as it stands."""
        raise NotImplementedError


class SharedDyads(Dyads):
    """The same dyads in every replica: results are (dyads, replicas), and no replica needs a gather."""

    def sum_over(self, members: jax.Array, weight: Weight, sets: dict[int, jax.Array]) -> jax.Array:
        def add_up() -> jax.Array:
            overlaps = (size_of(on_side(self.rows, side)[None] & x[:, None], axis=2) for side, x in sets.items())
            values = jnp.where(unpack(members, self.size), sum(weight(x.astype(self.dtype)) for x in overlaps), 0)
            return jnp.einsum("k,pkr->pr", jnp.ones(self.size, self.dtype), values)

        # The branch is always taken. It makes XLA store the sets first, or the loop would not vectorise.
        return jax.lax.cond(self.tails[0, 0] >= 0, add_up, lambda: jnp.zeros(self.tie.shape, self.dtype))

    def map(self, function: Callable[[jax.Array, Array, Array], jax.Array]) -> jax.Array:
        over_replicas = jax.vmap(function, in_axes=(2, None, None))
        ties = unpack(self.rows[OUT], self.size)
        return jax.vmap(over_replicas, in_axes=(None, 0, 0))(ties, self.tails[:, 0], self.heads[:, 0])


class OwnDyads(Dyads):
    """Dyads of one graph, from rows shaped (nodes, words): results are (dyads,)."""

    def sum_over(self, members: jax.Array, weight: Weight, sets: dict[int, jax.Array]) -> jax.Array:
        starts = 32 * np.arange(members.shape[1], dtype=np.int32)[None]

        def last_below(limit: jax.Array) -> jax.Array:
            """The largest member below `limit`, or -1."""
            room = limit[:, None] - starts
            lower_bits = (np.uint32(1) << jnp.maximum(room, 0).astype(jnp.uint32)) - 1
            left = jnp.where(room > 31, members, members & lower_bits)
            return over_words(jnp.maximum, jnp.where(left == 0, -1, starts + 31 - jax.lax.clz(left).astype(jnp.int32)))

        def visit(carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
            node, total = carry
            rows = tuple(take(side, jnp.maximum(node, 0)) for side in self.rows)
            term = sum(weight(self.count(on_side(rows, side) & x)) for side, x in sets.items())
            return last_below(node), total + jnp.where(node >= 0, term, 0)

        first = (last_below(jnp.full(len(members), self.size, jnp.int32)), jnp.zeros(len(members), self.dtype))
        return jax.lax.while_loop(lambda carry: carry[0].max() >= 0, visit, first)[1]

    def map(self, function: Callable[[jax.Array, Array, Array], jax.Array]) -> jax.Array:
        ties = unpack(self.rows[OUT], self.size)
        return jax.lax.map(lambda ends: function(ties, *ends), (self.tails, self.heads))
