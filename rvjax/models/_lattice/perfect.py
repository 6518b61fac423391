"""Coupling from the past (Propp and Wilson, 1996) for spins.

The heat bath keeps two states in order: the usual one for a positive coupling, and with one colour
reversed for a negative one. Once the two extremes have met, every start has.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from rvjax.models._gibbs import Simulator
from rvjax.models._lattice.packed import PackedIsing
from rvjax.models._lattice.spins import Spins

MAX_SWEEPS = 2**15


class _Draw(NamedTuple):
    state: Any
    coalesced: jax.Array


class FromThePast(Simulator):
    """One sweep is one exact draw. A replica that has not coalesced by `MAX_SWEEPS` keeps its upper chain."""

    def __init__(self, heat_bath: Spins | PackedIsing) -> None:
        self.heat_bath = heat_bath

    def start(self, origin: jax.Array) -> _Draw:
        return _Draw(self.heat_bath.extremes()[0], jnp.zeros(len(origin), bool))

    def sweep(self, state: _Draw, index: jax.Array) -> _Draw:
        bath = self.heat_bath
        extremes = jax.tree.map(lambda *ends: jnp.stack(ends), *bath.extremes())

        def from_further_back(carry: tuple[jax.Array, _Draw]) -> tuple[jax.Array, _Draw]:
            length = 2 * carry[0]

            def run(start: Any) -> Any:
                # Sweeps are numbered back from the present, so every attempt reuses their random numbers.
                return jax.lax.fori_loop(
                    0, length, lambda t, now: bath.local_sweep(now, index * MAX_SWEEPS + length - 1 - t), start
                )

            ends = jax.lax.map(run, extremes)
            top, bottom = (jax.tree.map(lambda leaf, end=end: leaf[end], ends) for end in (0, 1))
            return length, _Draw(top, bath.coalesced(top, bottom))

        def unfinished(carry: tuple[jax.Array, _Draw]) -> jax.Array:
            return (carry[0] < MAX_SWEEPS) & ~carry[1].coalesced.all()

        first = (jnp.int32(32), state._replace(coalesced=state.coalesced & False))
        return jax.lax.while_loop(unfinished, from_further_back, first)[1]

    def statistics(self, state: _Draw) -> jax.Array:
        return self.heat_bath.statistics(state.state)

    def inexact(self, state: _Draw) -> jax.Array:
        return ~state.coalesced
