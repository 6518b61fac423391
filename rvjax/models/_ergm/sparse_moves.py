"""Metropolis-Hastings moves on one large sparse network, whose cost follows the ties, not the dyads.

Each move picks a node, then adds a tie from it, drops one, toggles the tie that closes one of its
two-paths, or toggles the reverse of a tie it receives. Dropping and closing pick the node by degree
among a few candidates, so that dense clusters get their share of moves without a list of ties.
Statistics are tracked by their changes.
"""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from rvjax._core import random
from rvjax._core.native import only_if
from rvjax._core.pytree import Array, stored, take
from rvjax._networks.terms.bitgraph import GROUP, IN, OUT, OwnDyads, Rows, bit_of
from rvjax._networks.terms.statistics import Reach, Statistic
from rvjax.models._ergm.state import Space

_ADD, _DROP, _CLOSE, _RECIPROCATE = range(4)
_CANDIDATES = 16
_BATCH = 16  # moves whose random numbers are made at once


class Graph(NamedTuple):
    rows: Rows  # (nodes, words)
    degrees: jax.Array  # (nodes,): out-degrees
    excess: jax.Array  # (parameters,): the statistics less the data's
    ties: jax.Array  # among the free dyads


class _Proposal(NamedTuple):
    kind: Array
    tail: jax.Array
    head: jax.Array  # -1, or the tail, where there is no such move
    first: Array = 0  # of the candidates
    total: Array = 0  # of their degrees


def _below(word: jax.Array, count: Array) -> jax.Array:
    """Uniform on 0 .. count - 1, to within count / 2**32."""
    return (word % jnp.maximum(count, 1).astype(jnp.uint32)).astype(jnp.int32)


def _locate(counts: jax.Array, rank: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Which of a few counts holds item number `rank`, and the item's rank within it."""
    place = passed = jnp.zeros_like(rank)
    for start in itertools.accumulate(jnp.unstack(counts)[:-1]):
        place, passed = place + (start <= rank), jnp.where(start <= rank, start, passed)
    return stored(place), stored(rank - passed)


def _pick(members: jax.Array, word: jax.Array) -> jax.Array:
    """A uniform member of a bit set, or -1 if it is empty."""
    counts = jax.lax.population_count(members).astype(jnp.int32)
    groups = counts.reshape(-1, GROUP)
    sizes = groups.sum(1, dtype=jnp.int32)
    total = sum(jnp.unstack(sizes), jnp.int32(0))
    group, rank = _locate(sizes, _below(word, total))
    column, counts = GROUP * group, take(groups, group)
    place, rank = _locate(counts, rank)
    node, bits = 32 * (column + place), take(members, column + place)
    for width in (16, 8, 4, 2, 1):
        lower = jax.lax.population_count(bits & np.uint32((1 << width) - 1)).astype(jnp.int32)
        skip = rank >= lower
        node, rank, bits = node + width * skip, rank - lower * skip, jnp.where(skip, bits >> width, bits)
    return stored(jnp.where(total > 0, node, -1))


def _add_at(array: jax.Array, index: tuple[jax.Array, ...], amount: jax.Array) -> jax.Array:
    """`array.at[index].add(amount)` without a scatter."""
    options = {"allow_negative_indices": False}
    old = jax.lax.dynamic_slice(array, index, (1,) * array.ndim, **options)
    return jax.lax.dynamic_update_slice(array, old + amount, index, **options)


class _Mover:
    def __init__(self, space: Space, terms: tuple[Statistic, ...], theta: jax.Array) -> None:
        self.space, self.terms, self.theta, self.dtype = space, terms, theta, theta.dtype
        self.size, self.directed = len(space.data[0]), len(space.data) == 2
        closes = any(term.reach >= Reach.NEIGHBOURS for term in terms)
        self.kinds = [_ADD, _DROP] + [_CLOSE] * 2 * closes + [_RECIPROCATE] * self.directed
        self.count = min(_CANDIDATES, self.size)
        self.gap = self.size // self.count  # candidates are evenly spaced from a random first one

    def _wrap(self, node: jax.Array) -> jax.Array:
        return jnp.where(node >= self.size, node - self.size, node)

    def propose(self, graph: Graph, words: jax.Array) -> _Proposal:
        if (listed := self.space.listed) is not None:
            return _Proposal(_RECIPROCATE, *listed[:, _below(words[0], listed.shape[1])])  # a symmetric toggle
        kind = stored(take(np.array(self.kinds, np.int32), _below(words[0], len(self.kinds))))
        first = stored(_below(words[1], self.size))
        degrees = take(graph.degrees, self._wrap(first + self.gap * np.arange(self.count, dtype=np.int32)))
        total = degrees.sum(dtype=jnp.int32)
        by_degree, _ = _locate(degrees, _below(words[2], total))
        place = jnp.where((kind == _DROP) | (kind == _CLOSE), by_degree, _below(words[2], self.count))
        tail = stored(self._wrap(first + self.gap * place))

        members = take(graph.rows[OUT], tail)
        if self.directed:
            members = jnp.where(kind == _RECIPROCATE, take(graph.rows[IN], tail), members)
        head = only_if(kind != _ADD, lambda: _pick(members, words[3]), _below(words[3], self.size))
        if _CLOSE in self.kinds:

            def onward(middle: jax.Array = head) -> jax.Array:
                return _pick(take(graph.rows[OUT], middle) & ~bit_of(tail[None], len(members))[0], words[4])

            head = only_if((kind == _CLOSE) & (head >= 0), onward, head)
        return _Proposal(kind, tail, head, first, total)

    def judge(self, graph: Graph, proposal: _Proposal, word: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The step in the dyad, which is 0 for a rejection, and the change statistics."""
        kind, tail, head, first, total = proposal
        dyad = OwnDyads(graph.rows, tail[None], head[None], self.dtype)
        changes, tie = jnp.concatenate([term.change(dyad) for term in self.terms]), dyad.tie[0]

        # The chance of proposing to drop the tie, over that of proposing to add it, for these candidates.
        distance = self._wrap(head - first + self.size)
        added = 1 + ((distance % self.gap == 0) & (distance < self.gap * self.count) & (not self.directed))
        without = (total - added * tie).astype(self.dtype)
        hastings = jnp.where(kind == _CLOSE, without, self.size * self.count) / (without + added.astype(self.dtype))
        odds = jnp.exp((self.theta * changes).sum()) * jnp.where(kind == _RECIPROCATE, 1, hastings)
        uniform = random.to_uniform(word, self.dtype)
        step = jnp.where(tie, -jnp.int32((uniform * odds < 1) & (kind != _ADD)), jnp.int32(uniform < odds))
        return step, changes[: len(graph.excess)]

    def move(self, graph: Graph, words: jax.Array) -> Graph:
        proposal = self.propose(graph, words)
        tail, head = proposal.tail, jnp.maximum(proposal.head, 0)
        free = take(self.space.free[OUT], tail, head >> 5) >> (head & 31).astype(jnp.uint32) & 1 > 0
        step, changes = only_if(
            free & (proposal.head >= 0),
            lambda: self.judge(graph, proposal, words[5]),
            (jnp.int32(0), jnp.zeros_like(graph.excess)),
        )

        def toggle(rows: jax.Array, node: jax.Array, other: jax.Array) -> jax.Array:
            # A step of -1 subtracts the bit, modulo 2**32.
            return _add_at(rows, (node, other >> 5), step.astype(jnp.uint32) << (other & 31).astype(jnp.uint32))

        out, degrees = toggle(graph.rows[OUT], tail, head), _add_at(graph.degrees, (tail,), step)
        if self.directed:
            rows: Rows = (out, toggle(graph.rows[IN], head, tail))
        else:
            rows, degrees = (toggle(out, head, tail),), _add_at(degrees, (head,), step)
        sign = step.astype(self.dtype)
        return Graph(rows, degrees, graph.excess + sign * changes, graph.ties + sign)


def run_sweeps(
    shared: tuple[Space, tuple[Statistic, ...], jax.Array], replica: tuple[jax.Array, jax.Array, Graph]
) -> Graph:
    """Sweeps from number `span[0]` up to `span[1]`. One has about enough moves to propose dropping every tie."""
    (space, terms, span), (key, theta, graph) = shared, replica
    mover = _Mover(space, terms, theta)
    moves = jnp.asarray(3 * space.num_ties + mover.size if space.listed is None else space.num_free, jnp.uint32)

    def sweep(index: jax.Array, graph: Graph) -> Graph:
        def batch(first: jax.Array, graph: Graph) -> Graph:
            counters = 3 * _BATCH * first + random.counters((3, _BATCH))
            words = jnp.concatenate(random.threefry(key, index, counters))
            return jax.lax.scan(lambda now, own: (mover.move(now, own), None), graph, words.T)[0]

        return jax.lax.fori_loop(jnp.uint32(0), (moves + _BATCH - 1) // _BATCH, batch, graph)

    return jax.lax.fori_loop(span[0], span[1], sweep, graph)
