"""A Gibbs sampler that visits every dyad, with replicas on the last axis.

In Markov models the dyads of a matching share no node and are conditionally independent, so a
sweep is a round-robin tournament whose rounds update at once. Other models go one dyad at a time.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from rvjax._core import random
from rvjax._core.pytree import Array, take
from rvjax._networks.terms.bitgraph import OUT, Dyads, Graphs, Rows, SharedDyads, bit_of, size_of, start_bits, unpack
from rvjax._networks.terms.shapes import CappedGeometric
from rvjax._networks.terms.statistics import Covariate, Curved, Reach
from rvjax.models._ergm.mode_jumps import FreshGraphs, try_complement
from rvjax.models._ergm.state import Energy, GraphSimulator

Logit = Callable[[Dyads], jax.Array]
_ONES = np.uint32(0xFFFFFFFF)


def round_robin(size: int, directed: bool) -> tuple[np.ndarray, np.ndarray]:
    """Tails and heads, shaped (rounds, dyads), that cover every dyad once."""
    circle = size - 1 + size % 2
    rounds, steps = np.arange(circle)[:, None], np.arange(1, (circle + 1) // 2)[None]
    tails, heads = (rounds + steps) % circle, (rounds - steps) % circle
    if size % 2 == 0:
        tails, heads = np.hstack([tails, rounds]), np.hstack([heads, np.full_like(rounds, size - 1)])
    if directed:
        tails, heads = np.vstack([tails, heads]), np.vstack([heads, tails])
    return tails.astype(np.int32), heads.astype(np.int32)


class _Potentials(Covariate):
    """A value for each end of a tie, shaped (tail and head, nodes, replicas)."""

    values: jax.Array

    def value(self, tails: Array, heads: Array) -> jax.Array:
        return take(self.values[0], tails[..., 0]) + take(self.values[1], heads[..., 0])


class DenseGraphs(GraphSimulator):
    """The state is bit sets shaped (nodes, words, replicas)."""

    def __init__(self, *args: Any) -> None:
        super().__init__(*args)
        decays = iter(self.thetas.T[self.curves.decays])
        terms = [
            term.inner.with_shape(CappedGeometric(next(decays), term.width)) if isinstance(term, Curved) else term
            for term in self.terms
        ]
        coefficients = jnp.concatenate([self.thetas.T[self.curves.coefficients], self.offsets])[self.kept]
        if self.potentials is not None:
            terms.append(_Potentials("", values=self.potentials))
            coefficients = jnp.pad(coefficients, ((0, 1), (0, 0)), constant_values=1)
        self.energy = Energy(terms, coefficients)
        self.fresh = FreshGraphs(self, self.energy) if self.reach > Reach.DEGREES else None

    def start(self, origin: jax.Array) -> Rows:
        return tuple(start_bits(origin, *sets) for sets in zip(self.space.data, self.space.free, strict=True))

    def _sweep_matchings(self, state: Rows, first: jax.Array, logit: Logit) -> Rows:
        tails, heads = round_robin(self.size, self.directed)
        rounds = np.arange(len(tails))[:, None]
        # For each node: its dyad in the round, and its partner as a receiver and as a sender.
        place = np.zeros((len(tails), self.size), np.int32)
        place[rounds, tails] = place[rounds, heads] = np.arange(tails.shape[1])
        partners = np.tile(np.arange(self.size, dtype=np.int32), (len(state), len(tails), 1))
        partners[0, rounds, tails], partners[-1, rounds, heads] = heads, tails

        def apply(rows: Rows, ties: jax.Array, number: jax.Array) -> Rows:
            partner = take(partners.swapaxes(0, 1), number)
            ties = take(ties, take(place, number))
            bits = [(bit_of(partner[side], self.words) & free)[..., None] for side, free in enumerate(self.space.free)]
            return tuple((side & ~bit) | (ties[:, None] & bit) for side, bit in zip(rows, bits, strict=True))

        return self._play(state, first, tails, heads, logit, apply)

    def _sweep_list(self, listed: Array, state: Rows, first: jax.Array, logit: Logit) -> Rows:
        def apply(rows: Rows, tie: jax.Array, number: jax.Array) -> Rows:
            return self._with_tie(rows, take(listed.T, number), tie)

        return self._play(state, first, listed[0, :, None], listed[1, :, None], logit, apply)

    def _with_tie(self, rows: Rows, ends: jax.Array, tie: jax.Array) -> Rows:
        """`tie` is all ones or all zeros, shaped (1, replicas)."""
        nodes = jnp.arange(self.size, dtype=jnp.int32)[:, None]
        bits = bit_of(ends, self.words)
        out, into = (jnp.where(nodes == ends[end], bits[1 - end][None], np.uint32(0))[..., None] for end in (0, 1))
        masks = (out, into) if self.directed else (out | into,)
        return tuple((side & ~bit) | (tie[None] & bit) for side, bit in zip(rows, masks, strict=True))

    def _sweep_swaps(self, listed: Array, state: Rows, index: jax.Array) -> Rows:
        """Pairs each dyad with a random other. Where just one of them is tied, it draws which."""
        key = random.fold_in(self.key, index)
        empty = jnp.zeros((1, self.lanes), jnp.uint32)
        others = random.threefry(key, 0, random.counters(listed.shape[1:]))[0] % listed.shape[1]

        def swap(rows: Rows, number: jax.Array) -> tuple[Rows, None]:
            ends = take(listed.T, jnp.stack([number, take(others, number).astype(jnp.int32)]))
            ties = SharedDyads(rows, ends[:, 0], ends[:, 1], self.dtype).tie
            rows = self._with_tie(self._with_tie(rows, ends[0], empty), ends[1], empty)
            dyads = SharedDyads(rows, ends[:, 0], ends[:, 1], self.dtype)
            logits = jnp.broadcast_to(self.energy.logit(dyads), ties.shape)
            uniform = random.uniform(key, number + 1, (self.lanes,), self.dtype)
            is_first = uniform < jax.nn.sigmoid(logits[0] - logits[1])
            ties = jnp.where(jnp.where((ties[0] != ties[1])[None], jnp.stack([is_first, ~is_first]), ties), _ONES, 0)
            return self._with_tie(self._with_tie(rows, ends[0], ties[:1]), ends[1], ties[1:]), None

        return jax.lax.scan(swap, state, jnp.arange(listed.shape[1], dtype=jnp.int32))[0]

    def _play(
        self, rows: Rows, first: jax.Array, tails: Array, heads: Array, logit: Logit, apply: Callable[..., Rows]
    ) -> Rows:
        """Scans the rounds. Each writes in the ties drawn by the one before, then draws its own.

        Crossing an iteration makes XLA store the ties. It would otherwise draw each again for
        every word that it touches. The first round writes back what is there.
        """

        def play(carry: tuple[Rows, jax.Array], number: jax.Array) -> tuple[tuple[Rows, jax.Array], None]:
            rows = apply(*carry, jnp.maximum(number - 1, 0))
            dyads = SharedDyads(rows, take(tails, number), take(heads, number), self.dtype)
            uniform = random.uniform(self.key, first + number.astype(jnp.uint32), dyads.tie.shape, self.dtype)
            return (rows, jnp.where(uniform * (1 + jnp.exp(-logit(dyads))) < 1, _ONES, np.uint32(0))), None

        present = jnp.where(SharedDyads(rows, tails[0], heads[0], self.dtype).tie, _ONES, np.uint32(0))
        carry, _ = jax.lax.scan(play, (rows, present), jnp.arange(len(tails), dtype=jnp.int32))
        return apply(*carry, len(tails) - 1)

    def sweep(self, state: Rows, index: jax.Array) -> Rows:
        listed = self.space.listed
        if listed is not None and self.space.fixed_ties is not None:
            return self._sweep_swaps(listed, state, index)
        rounds = 2 * self.size
        first = index.astype(jnp.uint32) * (2 + rounds + (rounds if listed is None else listed.shape[1]))
        scan = self._sweep_matchings if listed is None else functools.partial(self._sweep_list, listed)
        state = scan(state, first + 2 + rounds, self.energy.logit)
        if self.fresh is not None:
            return self.fresh.try_one(state, first, lambda logit: self._sweep_matchings(state, first + 2, logit))
        return try_complement(self, self.energy, state, first) if self.reach > Reach.NOTHING else state

    def tracked_totals(self, state: Rows) -> jax.Array:
        graphs = Graphs(state, self.dtype)
        totals = [term.total(graphs).reshape(-1, self.lanes) for term in self.terms[: self.num_tracked]]
        return jnp.concatenate([jnp.zeros((0, self.lanes), self.dtype), *totals]).T

    def degrees(self, state: Rows, side: int) -> jax.Array:
        return Graphs(state, self.dtype).degrees(side).T

    def controls(self, state: Rows) -> jax.Array | None:
        """The pseudo-likelihood score of the tracked terms."""
        if self.space.fixed_ties is not None or not self.num_tracked:
            return None
        tails, heads = round_robin(self.size, self.directed)

        def add(totals: list[jax.Array], this: tuple[Array, Array]) -> tuple[list[jax.Array], None]:
            dyads = SharedDyads(state, *this, self.dtype)
            changes = self.energy.changes(dyads)
            free = size_of(take(self.space.free[OUT], this[0])[..., None] & dyads.head_bit) > 0
            surprise = jnp.where(free, dyads.tie.astype(self.dtype) - jax.nn.sigmoid(self.energy.weigh(changes)), 0)
            return [total + change * surprise for total, change in zip(totals, changes, strict=False)], None

        zeros = [jnp.zeros((tails.shape[1], self.lanes), self.dtype)] * self.num_tracked
        return jnp.stack([total.sum(0) for total in jax.lax.scan(add, zeros, (tails, heads))[0]], 1)

    def collapsed(self, state: Rows) -> jax.Array:
        return self._is_extreme(self.count_free_ties(state))

    def adjacency(self, state: Rows) -> jax.Array:
        return jnp.moveaxis(unpack(state[OUT], self.size), 2, 0)
