"""A Gibbs sampler that visits every dyad, with replicas on the last axis.

In Markov models the dyads of a matching share no node and are conditionally independent, so a
sweep is a round-robin tournament whose rounds update at once.
"""

import jax
import jax.numpy as jnp
import numpy as np

from rvjax._core.pytree import Array
from rvjax._core.threefry import seed_words, uniform
from rvjax.models._gibbs import Simulator
from rvjax.models._network.bitgraph import Dyads, Graphs, bit_of, pack
from rvjax.models._network.terms import Term


def round_robin(n: int) -> tuple[np.ndarray, ...]:
    """For each round: the dyads' tails and heads, then each node's partner and dyad.

    With n odd one node sits out each round, as its own partner.
    """
    circle = n - 1 + n % 2
    rounds, steps = np.arange(circle)[:, None], np.arange(1, (circle + 1) // 2)[None]
    tails, heads = (rounds + steps) % circle, (rounds - steps) % circle
    if n % 2 == 0:
        tails, heads = np.hstack([tails, rounds]), np.hstack([heads, np.full_like(rounds, n - 1)])
    partner, dyad = np.tile(np.arange(n), (circle, 1)), np.zeros((circle, n), int)
    partner[rounds, tails], partner[rounds, heads] = heads, tails
    dyad[rounds, tails] = dyad[rounds, heads] = np.arange(n // 2)
    return tuple(table.astype(np.int32) for table in (tails, heads, partner, dyad))


class DenseGraphs(Simulator):
    def __init__(self, key: jax.Array, rows: Array, terms: tuple[Term, ...], thetas: jax.Array) -> None:
        self.seed, self.data, self.terms = seed_words(key), rows[..., None], terms
        self.thetas, self.dtype = thetas.T, thetas.dtype
        self.complete = pack(~np.eye(len(rows), dtype=bool))[..., None]

    def start(self, origin: jax.Array) -> jax.Array:
        """The data, the empty graph or the complete graph."""
        origin = origin[None, None]
        return jnp.where(origin == 0, self.data, jnp.where(origin == 1, np.uint32(0), self.complete))

    def _chance(self, changes: list[jax.Array]) -> jax.Array:
        return jax.nn.sigmoid(sum(self.thetas[k][None] * change for k, change in enumerate(changes)))

    def sweep(self, state: jax.Array, index: jax.Array) -> jax.Array:
        tails, heads, partners, places = round_robin(len(state))
        first = index.astype(jnp.uint32) * (len(tails) + 1)
        bits = bit_of(partners.reshape(-1), state.shape[1]).reshape(len(tails), *self.complete.shape)

        def play(rows: jax.Array, this: tuple[jax.Array, ...]) -> tuple[jax.Array, None]:
            number, tail, head, bit, place = this
            dyads = Dyads(rows, tail, head, self.dtype)
            chance = self._chance([term.change(dyads) for term in self.terms])
            tie = uniform(self.seed, first + number, chance.shape, self.dtype) < chance
            # The barrier keeps XLA from drawing each tie twice, once for either end.
            tie = jax.lax.optimization_barrier(jnp.where(tie, np.uint32(0xFFFFFFFF), np.uint32(0)))
            return (rows & ~bit) | (tie.at[place].get(mode="promise_in_bounds")[:, None] & bit), None

        numbers = np.arange(len(tails), dtype=np.uint32)
        state, _ = jax.lax.scan(play, state, (numbers, tails, heads, bits & self.complete[None], places))
        return self._try_complement(state, first + len(tails))

    def _try_complement(self, rows: jax.Array, stream: jax.Array) -> jax.Array:
        """A Metropolis move that crosses between a sparse mode and a near-complete one."""
        complement = rows ^ self.complete
        gain = ((self._statistics(complement) - self._statistics(rows)) * self.thetas).sum(0)
        accept = jnp.log(uniform(self.seed, stream, gain.shape, self.dtype)) < gain
        return jnp.where(accept[None, None], complement, rows)

    def _statistics(self, rows: jax.Array) -> jax.Array:
        return jnp.stack([term.statistic(Graphs(rows, self.dtype)) for term in self.terms])

    def statistics(self, state: jax.Array) -> jax.Array:
        return self._statistics(state).T

    def controls(self, state: jax.Array) -> jax.Array:
        """The pseudo-likelihood score."""
        tails, heads, _, _ = round_robin(len(state))

        def add(total: jax.Array, this: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, None]:
            dyads = Dyads(state, *this, self.dtype)
            changes = [term.change(dyads) for term in self.terms]
            surprise = dyads.tie.astype(self.dtype) - self._chance(changes)
            return total + jnp.stack([change * surprise for change in changes]), None

        zero = jnp.zeros((len(self.terms), tails.shape[1], state.shape[-1]), self.dtype)
        return jax.lax.scan(add, zero, (tails, heads))[0].sum(1).T

    def collapsed(self, state: jax.Array) -> jax.Array:
        ties, observed = (Graphs(rows, self.dtype).degrees().sum(0) for rows in (state, self.data))
        gaps, observed_gaps = (len(state) * (len(state) - 1) - count for count in (ties, observed))
        return (ties < 0.1 * (observed - 20)) | (gaps < 0.1 * (observed_gaps - 20))
