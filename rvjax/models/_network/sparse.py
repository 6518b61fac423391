"""A Metropolis-Hastings sampler for large sparse networks, whose cost follows the ties, not the dyads.

Each move picks a node, then adds a tie from it, drops one, toggles the tie that closes one of its
two-paths, or toggles the reverse of a tie it receives. Dropping and closing pick the node by degree
among a few candidates, so that dense clusters get their share of moves without a list of ties.
Statistics are tracked by their changes.
"""

import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from rvjax._core import random
from rvjax._core.pytree import stored, take
from rvjax.models._network.bitgraph import IN, OUT, OwnDyads, Rows, bit_of, size_of, unpack
from rvjax.models._network.state import GraphSimulator
from rvjax.models._network.statistics import Reach

_ADD, _DROP, _CLOSE, _RECIPROCATE = range(4)
_CANDIDATES = 16


class _State(NamedTuple):
    rows: Rows  # (replicas * nodes, words)
    degrees: jax.Array  # (replicas * nodes,): out-degrees
    excess: jax.Array  # (parameters, replicas): the statistics less the data's
    ties: jax.Array  # (replicas,), among the free dyads


def _below(word: jax.Array, count: jax.Array | int) -> jax.Array:
    """Uniform on 0 .. count - 1, to within count / 2**32."""
    return (word % jnp.maximum(count, 1).astype(jnp.uint32)).astype(jnp.int32)


def _locate(counts: jax.Array, word: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    """A column of (lanes, columns) picked in proportion to `counts`, a uniform rank within it, and the total."""
    if counts.shape[1] > _CANDIDATES:
        ends = counts.cumsum(1)
        rank = _below(word, ends[:, -1])
        before = ends[:, :-1] <= rank[:, None]
        return (
            before.sum(1, dtype=jnp.int32),
            rank - (counts[:, :-1] * before).sum(1, dtype=jnp.int32),
            ends[:, -1],
        )
    *starts, total = itertools.accumulate(jnp.unstack(counts, axis=1))
    rank = _below(word, total)
    column = passed = jnp.zeros_like(rank)
    for start in starts:
        column, passed = column + (start <= rank), jnp.where(start <= rank, start, passed)
    return column, rank - passed, total


class SparseGraphs(GraphSimulator):
    def __init__(self, *args: Any) -> None:
        super().__init__(*args)
        self._count = min(_CANDIDATES, self.size)
        self._gap = self.size // self._count  # candidates are evenly spaced from a random first one

    def _offsets(self) -> jax.Array:
        return self.size * jnp.arange(self.lanes, dtype=jnp.int32)

    def start(self, origin: jax.Array) -> _State:
        """The data, or every free dyad empty."""
        space, emptied = self.space, origin > 0
        rows = tuple(
            jnp.where(emptied[:, None, None], (data & ~free)[None], data[None]).reshape(-1, self.words)
            for data, free in zip(space.data, space.free, strict=True)
        )
        excess = (space.extremes[1] - space.extremes[0])[: self.num_parameters, None]
        return _State(
            rows,
            size_of(rows[OUT]),
            jnp.where(emptied[None], excess, 0),
            jnp.where(emptied, 0, space.num_ties),
        )

    def _pick(self, sets: jax.Array, word: jax.Array) -> jax.Array:
        """A uniform member of each set in (lanes, words), or -1 if it is empty."""
        column, rank, total = _locate(jax.lax.population_count(sets).astype(jnp.int32), word)
        column, rank = stored(column), stored(rank)
        node, bits = 32 * column, take(sets, jnp.arange(len(sets), dtype=jnp.int32), column)
        for width in (16, 8, 4, 2, 1):
            lower = jax.lax.population_count(bits & np.uint32((1 << width) - 1)).astype(jnp.int32)
            skip = rank >= lower
            node, rank, bits = (
                node + width * skip,
                jnp.where(skip, rank - lower, rank),
                jnp.where(skip, bits >> width, bits),
            )
        return stored(jnp.where(total > 0, node, -1))

    def _propose(self, state: _State, words: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        """The kind of move, its dyad, and the sum of the candidates' degrees.

        The head is -1, or the tail, where there is no such move.
        """
        if (listed := self.space.listed) is not None:
            tail, head = listed[:, _below(words[0], listed.shape[1])]
            return jnp.full_like(tail, _RECIPROCATE), tail, head, tail  # a symmetric toggle
        rows, offsets = state.rows, self._offsets()
        kinds = [_ADD, _DROP] + [_CLOSE] * 2 * (self.reach >= Reach.NEIGHBOURS) + [_RECIPROCATE] * self.directed
        kind, first = (
            stored(take(np.array(kinds, np.int32), _below(words[0], len(kinds)))),
            self._first(words),
        )
        spread = self._gap * np.arange(self._count, dtype=np.int32)[None]
        column, _, total = _locate(
            take(state.degrees, offsets[:, None] + self._wrap(first[:, None] + spread)), words[2]
        )
        column = jnp.where((kind == _DROP) | (kind == _CLOSE), column, _below(words[2], self._count))
        tail = stored(self._wrap(first + self._gap * column))

        sets = take(rows[OUT], offsets + tail)
        if self.directed:
            sets = jnp.where((kind == _RECIPROCATE)[:, None], take(rows[IN], offsets + tail), sets)
        head = neighbour = self._pick(sets, words[3])
        if _CLOSE in kinds:
            onward = self._pick(
                take(rows[OUT], offsets + jnp.maximum(neighbour, 0)) & ~bit_of(tail, self.words), words[4]
            )
            head = jnp.where((kind == _CLOSE) & (neighbour >= 0), onward, neighbour)
        return (
            kind,
            tail,
            stored(jnp.where(kind == _ADD, _below(words[3], self.size), head)),
            stored(total),
        )

    def _first(self, words: tuple[jax.Array, ...]) -> jax.Array:
        return stored(_below(words[1], self.size))

    def _wrap(self, node: jax.Array) -> jax.Array:
        return jnp.where(node >= self.size, node - self.size, node)

    def _move(self, state: _State, words: tuple[jax.Array, ...], proposal: tuple[jax.Array, ...]) -> _State:
        kind, tail, head, total = proposal
        exists, head = head >= 0, jnp.maximum(head, 0)
        dyads = OwnDyads(state.rows, self.size, self._offsets(), tail, head, self.dtype)
        changes = [jnp.broadcast_to(change, tail.shape) for change in self._changes(dyads)]

        # The chance of proposing to drop the tie, over that of proposing to add it, for these candidates.
        distance = self._wrap(head - self._first(words) + self.size)
        added = 1 + ((distance % self._gap == 0) & (distance < self._gap * self._count) & (not self.directed))
        without = (total - added * dyads.tie).astype(self.dtype)
        hastings = jnp.where(kind == _CLOSE, without, self.size * self._count) / (without + added.astype(self.dtype))
        sign = 1 - 2 * dyads.tie.astype(self.dtype)
        log_ratio = sign * (self._logit(changes) + jnp.log(jnp.where(kind == _RECIPROCATE, 1, hastings)))
        free = take(self.space.free[OUT], tail, head >> 5) >> (head & 31).astype(jnp.uint32) & 1 > 0
        accepted = (
            exists
            & free
            & ~((kind == _ADD) & dyads.tie)
            & (jnp.log(random.to_uniform(words[5], self.dtype)) < log_ratio)
        )

        step = stored((sign * accepted).astype(jnp.int32))

        def toggle(rows: jax.Array, nodes: jax.Array, others: jax.Array) -> jax.Array:
            # Adding the bit, or its negative modulo 2**32, needs no second look at the word.
            bit = step.astype(jnp.uint32)[None] << (others & 31).astype(jnp.uint32)
            where = rows.at[self._offsets()[None] + nodes, others >> 5]
            return where.add(bit, mode="promise_in_bounds", wrap_negative_indices=False)

        ends = jnp.stack([tail, head])
        if self.directed:
            rows: Rows = (
                toggle(state.rows[OUT], ends[:1], ends[1:]),
                toggle(state.rows[IN], ends[1:], ends[:1]),
            )
        else:
            rows = (toggle(state.rows[OUT], ends, ends[::-1]),)
        senders = self._offsets()[None] + ends[: 2 - self.directed]
        degrees = state.degrees.at[senders].add(step[None], mode="promise_in_bounds", wrap_negative_indices=False)
        step = step.astype(self.dtype)
        return _State(
            rows,
            degrees,
            state.excess + step[None] * jnp.stack(changes[: self.num_parameters]),
            state.ties + step,
        )

    def sweep(self, state: _State, index: jax.Array) -> _State:
        """About as many moves as it takes to propose dropping every tie once."""
        space, key = self.space, random.fold_in(self.key, index)
        moves = jnp.asarray(3 * space.num_ties + self.size if space.listed is None else space.num_free, jnp.uint32)

        def move(number: jax.Array, now: _State) -> _State:
            first, second = random.threefry(key, number, random.counters((3, self.lanes)))
            words = (*first, *second)
            return self._move(now, words, self._propose(now, words))

        return jax.lax.fori_loop(jnp.uint32(0), moves, move, state)

    def statistics(self, state: _State) -> jax.Array:
        return state.excess.T + self.space.extremes[:1, : self.num_parameters]

    def collapsed(self, state: _State) -> jax.Array:
        """Also where the complete graph, which these moves never reach, outweighs all graphs as sparse as the data."""
        space = self.space
        density = jnp.clip(space.num_ties / space.num_free, 1e-7, 1 - 1e-6)
        entropy = -space.num_free * (density * jnp.log(density) + (1 - density) * jnp.log1p(-density))
        return self._is_extreme(state.ties) | ((space.extremes[2] - space.extremes[0]) @ self.thetas > entropy + 5)

    def adjacency(self, state: _State) -> jax.Array:  # type: ignore[override]
        return unpack(state.rows[OUT], self.size).reshape(self.lanes, self.size, self.size)
