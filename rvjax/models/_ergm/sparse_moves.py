"""Metropolis-Hastings moves on one large sparse network, whose cost follows the ties, not the dyads.

Each move picks a node, then adds a tie from it, drops one, toggles the tie that closes one of its
two-paths, or toggles the reverse of a tie it receives. Dropping and closing pick the node by degree
among a few candidates, so that dense clusters get their share of moves without a list of ties.
Statistics are tracked by their changes. With the number of ties fixed, a move drops one tie and adds another.
"""

import dataclasses
import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from rvjax._core import random
from rvjax._core.native import only_if
from rvjax._core.pytree import Array, stored, take
from rvjax._networks.terms.bitgraph import GROUP, IN, OUT, OwnDyads, Rows, bit_of
from rvjax._networks.terms.statistics import Reach, Statistic
from rvjax.models._ergm.state import Space

_ADD, _DROP, _CLOSE, _RECIPROCATE = range(4)
_CANDIDATES = 16
_WORDS = 6  # random ones, for a proposal and its acceptance
_BATCH = 16  # moves whose random numbers are made at once


class Graph(NamedTuple):
    rows: Rows  # (nodes, words)
    degrees: jax.Array  # (nodes,): out-degrees
    excess: jax.Array  # (tracked columns,): the statistics less the data's
    ties: jax.Array  # among the free dyads


class _Proposal(NamedTuple):
    kind: jax.Array | int
    tail: jax.Array
    head: jax.Array  # -1, or the tail, where there is no such move
    first: jax.Array | int = 0  # of the candidates
    total: jax.Array | int = 0  # of their degrees


def _below(word: jax.Array, count: ArrayLike) -> jax.Array:
    """Uniform on 0 .. count - 1, to within count / 2**32."""
    return (word % jnp.maximum(count, 1).astype(jnp.uint32)).astype(jnp.int32)


def _locate(counts: jax.Array, rank: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Which of a few counts holds item number `rank`, and the item's rank within it."""
    place = passed = jnp.zeros_like(rank)
    for start in itertools.accumulate(jnp.unstack(counts)[:-1]):
        place, passed = place + jnp.int32(start <= rank), jnp.where(start <= rank, start, passed)
    return stored(place), stored(rank - passed)


def _pick(members: jax.Array, word: jax.Array) -> jax.Array:
    """A uniform member of a bit set, or -1 if it is empty."""
    groups = jax.lax.population_count(members).astype(jnp.int32).reshape(-1, GROUP)
    sizes = groups.sum(1, dtype=jnp.int32)
    total = sum(jnp.unstack(sizes), jnp.int32(0))
    group, rank = _locate(sizes, _below(word, total))
    column = GROUP * group
    place, rank = _locate(take(groups, group), rank)
    node = 32 * (column + place)
    bits = take(members, column + place)
    for width in (16, 8, 4, 2, 1):
        lower = jax.lax.population_count(bits & np.uint32((1 << width) - 1)).astype(jnp.int32)
        skip = rank >= lower
        node += width * jnp.int32(skip)
        rank -= lower * jnp.int32(skip)
        bits = jnp.where(skip, bits >> width, bits)
    return stored(jnp.where(total > 0, node, -1))


def _add_at(array: jax.Array, index: tuple[jax.Array, ...], amount: jax.Array) -> jax.Array:
    """`array.at[index].add(amount)` without a scatter."""
    options = {"allow_negative_indices": False}
    old = jax.lax.dynamic_slice(array, index, (1,) * array.ndim, **options)
    return jax.lax.dynamic_update_slice(array, old + amount, index, **options)


@dataclasses.dataclass
class _Mover:
    space: Space
    terms: tuple[Statistic, ...]
    theta: jax.Array
    potentials: jax.Array | None

    def __post_init__(self) -> None:
        self.dtype = self.theta.dtype
        self.size = len(self.space.data[0])
        self.directed = len(self.space.data) == 2
        closes = any(term.reach >= Reach.NEIGHBOURS for term in self.terms)
        self.kinds = [_ADD, _DROP] + [_CLOSE] * 2 * closes + [_RECIPROCATE] * self.directed
        self.count = min(_CANDIDATES, self.size)
        self.gap = self.size // self.count  # candidates are evenly spaced from a random first one

    def _wrap(self, node: jax.Array) -> jax.Array:
        return jnp.where(node >= self.size, node - self.size, node)

    def propose(self, graph: Graph, words: jax.Array, only: int | None = None) -> _Proposal:
        """`only` takes the place of both `_ADD` and `_DROP`."""
        if (listed := self.space.listed) is not None:
            dyad = jnp.asarray(listed)[:, _below(words[0], listed.shape[1])]
            return _Proposal(_RECIPROCATE, *dyad)  # a symmetric toggle
        kinds = self.kinds if only is None else [only, only, *self.kinds[2:]]
        kind = stored(take(np.array(kinds, np.int32), _below(words[0], len(kinds))))
        first = stored(_below(words[1], self.size))
        degrees = take(graph.degrees, self._wrap(first + self.gap * np.arange(self.count, dtype=np.int32)))
        total = degrees.sum(dtype=jnp.int32)
        by_degree, _ = _locate(degrees, _below(words[2], total))
        place = jnp.where((kind == _DROP) | (kind == _CLOSE), by_degree, _below(words[2], self.count))
        tail = stored(self._wrap(first + self.gap * place))

        members = take(graph.rows[OUT], tail)
        if self.directed:
            members = jnp.where(kind == _RECIPROCATE, take(graph.rows[IN], tail), members)
        if self.space.num_partners is None:
            head = only_if(kind != _ADD, lambda: _pick(members, words[3]), _below(words[3], self.size))
        else:  # within a block
            free = take(self.space.free[OUT], tail)
            head = _pick(jnp.where(kind == _ADD, jnp.pad(free, (0, len(members) - len(free))), members), words[3])
        if _CLOSE in self.kinds:

            def onward(middle: jax.Array = head) -> jax.Array:
                return _pick(take(graph.rows[OUT], middle) & ~bit_of(tail[None], len(members))[0], words[4])

            head = only_if((kind == _CLOSE) & (head >= 0), onward, head)
        return _Proposal(kind, tail, head, first, total)

    def weigh(self, graph: Graph, proposal: _Proposal) -> tuple[jax.Array, jax.Array, jax.Array]:
        """Whether the dyad is tied, the Metropolis-Hastings odds of a tie there, and the tracked change statistics."""
        kind, tail, head, first, total = proposal
        dyad = OwnDyads(graph.rows, tail[None], head[None], self.dtype)
        changes = jnp.concatenate([term.change(dyad).reshape(-1) for term in self.terms] or [self.theta])
        tie = dyad.tie[0]
        logit = (self.theta * changes).sum()
        if self.potentials is not None:
            logit += take(self.potentials, 0, tail) + take(self.potentials, 1, head)

        # The chance of proposing to drop the tie, over that of proposing to add it, for these candidates.
        distance = self._wrap(head - first + self.size)
        added = 1 + jnp.int32((distance % self.gap == 0) & (distance < self.gap * self.count) & (not self.directed))
        without = (total - added * jnp.int32(tie)).astype(self.dtype)
        heads = self.size if self.space.num_partners is None else take(self.space.num_partners, tail)
        hastings = jnp.where(kind == _CLOSE, without, heads * self.count) / (without + added.astype(self.dtype))
        return tie, jnp.exp(logit) * jnp.where(kind == _RECIPROCATE, 1, hastings), changes[: len(graph.excess)]

    def _has(self, rows: Array, proposal: _Proposal) -> jax.Array:
        head = jnp.maximum(proposal.head, 0)
        return (take(rows, proposal.tail, head >> 5) >> (head & 31).astype(jnp.uint32) & 1 > 0) & (proposal.head >= 0)

    def _toggle(self, graph: Graph, proposal: _Proposal, step: jax.Array) -> Graph:
        """Adds the tie for a step of 1 and drops it for -1. The statistics are left to the caller."""
        tail, head = proposal.tail, jnp.maximum(proposal.head, 0)

        def toggle(rows: jax.Array, node: jax.Array, other: jax.Array) -> jax.Array:
            # A step of -1 subtracts the bit, modulo 2**32.
            return _add_at(rows, (node, other >> 5), step.astype(jnp.uint32) << (other & 31).astype(jnp.uint32))

        out = toggle(graph.rows[OUT], tail, head)
        degrees = _add_at(graph.degrees, (tail,), step)
        if self.directed:
            return graph._replace(rows=(out, toggle(graph.rows[IN], head, tail)), degrees=degrees)
        return graph._replace(rows=(toggle(out, head, tail),), degrees=_add_at(degrees, (head,), step))

    def move(self, graph: Graph, words: jax.Array) -> Graph:
        proposal = self.propose(graph, words)

        def judge() -> tuple[jax.Array, jax.Array]:
            tie, odds, changes = self.weigh(graph, proposal)
            uniform = random.to_uniform(words[5], self.dtype)
            drops = (uniform * odds < 1) & (proposal.kind != _ADD)
            return jnp.where(tie, -jnp.int32(drops), jnp.int32(uniform < odds)), changes

        is_free = self._has(self.space.free[OUT], proposal)
        step, changes = only_if(is_free, judge, (jnp.int32(0), jnp.zeros_like(graph.excess)))
        sign = step.astype(self.dtype)
        graph = self._toggle(graph, proposal, step)
        return graph._replace(excess=graph.excess + sign * changes, ties=graph.ties + sign)

    def swap(self, graph: Graph, words: jax.Array) -> Graph:
        """A drop and then an addition, accepted together. The reverse move is the same two, exchanged."""
        nothing = (jnp.zeros((), self.dtype), jnp.zeros_like(graph.excess))
        old = self.propose(graph, words[:_WORDS], _DROP)
        drops = self._has(graph.rows[OUT], old)
        old_odds, old_changes = only_if(drops, lambda: self.weigh(graph, old)[1:], nothing)
        between = self._toggle(graph, old, -jnp.int32(drops))

        new = self.propose(between, words[_WORDS:], _ADD)
        adds = drops & self._has(self.space.free[OUT], new) & ~self._has(between.rows[OUT], new)
        new_odds, new_changes = only_if(adds, lambda: self.weigh(between, new)[1:], nothing)
        is_accepted = adds & (random.to_uniform(words[5], self.dtype) * old_odds < new_odds)
        tail, head = (stored(jnp.where(is_accepted, *ends)) for ends in ((new.tail, old.tail), (new.head, old.head)))
        excess = graph.excess + jnp.where(is_accepted, new_changes - old_changes, 0)
        return self._toggle(between, _Proposal(_ADD, tail, head), jnp.int32(drops))._replace(excess=excess)


def run_sweeps(
    shared: tuple[Space, tuple[Statistic, ...], jax.Array], replica: tuple[Array, jax.Array, jax.Array | None, Graph]
) -> Graph:
    """Sweeps from number `span[0]` up to `span[1]`. One has about enough moves to propose dropping every tie."""
    space, terms, span = shared
    key, theta, potentials, graph = replica
    mover = _Mover(space, terms, theta, potentials)
    move, pairs = (mover.move, _WORDS // 2) if space.fixed_ties is None else (mover.swap, _WORDS)
    moves = jnp.asarray(3 * space.num_ties + mover.size if space.listed is None else space.num_free, jnp.uint32)

    def sweep(index: jax.Array, graph: Graph) -> Graph:
        def batch(first: jax.Array, graph: Graph) -> Graph:
            counters = pairs * _BATCH * first + random.counters((pairs, _BATCH))
            words = jnp.concatenate(random.threefry(key, index, counters))
            return jax.lax.scan(lambda now, own: (move(now, own), None), graph, words.T)[0]

        return jax.lax.fori_loop(jnp.uint32(0), (moves + _BATCH - 1) // _BATCH, batch, graph)

    return jax.lax.fori_loop(span[0], span[1], sweep, graph)
