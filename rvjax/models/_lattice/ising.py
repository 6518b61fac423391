"""The Ising model on a rectangle."""

from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from rvjax._core.remarks import Remark
from rvjax.models._base import Description
from rvjax.models._gibbs import Simulator
from rvjax.models._lattice.autologistic import Autologistic
from rvjax.models._lattice.board import Board
from rvjax.models._lattice.geometry import Boundary, build_geometry, read_sites
from rvjax.models._lattice.packed import PackedIsing
from rvjax.models._lattice.spins import Spins

MAX_SWEEPS = 2**15  # of a perfect simulation


class Ising(Autologistic):
    """Spins of -1 and +1 with weight exp(field * sum of spins + coupling * sum of neighbours' products).

    Each pair of neighbours counts once.

    Args:
        lattice: A 2-D array of -1/+1, of 0/1 or of booleans. NaN marks a missing spin, which is integrated out.
        field: Whether to estimate a field. The parameters are then (field, coupling).
        prior: Normal(0, 5) by default.
        mask: As in `Autologistic`.
        boundary: "free" or "periodic".
        simulator: "gibbs", or "perfect" for coupling from the past, which has no burn-in bias but
            slows sharply for couplings beyond the critical 0.44.
    """

    static = ("_is_perfect", "_is_periodic")

    def __init__(
        self,
        lattice: Any,
        *,
        field: bool = False,
        prior: Any = None,
        mask: Any = None,
        boundary: Boundary = "free",
        simulator: Literal["gibbs", "perfect"] = "gibbs",
    ) -> None:
        if not isinstance(field, bool | np.bool_):
            raise TypeError(f"field says whether to estimate a field: pass True or False, not {field!r}.")
        if simulator not in ("gibbs", "perfect"):
            raise ValueError(f"simulator must be 'gibbs' or 'perfect', not {simulator!r}.")
        values, inside, _, remarks = read_sites(lattice, mask)
        self._setup(build_geometry(inside, boundary), values, [("field", np.ones(inside.shape))] * int(field), prior)
        self._remarks = Remark(self.notes() + remarks)
        self._is_perfect = simulator == "perfect"
        self._is_periodic = boundary == "periodic"
        self._up, self._inside = (values.astype(float) > 0) & inside, None if inside.all() else inside
        if self._is_perfect and (self._is_periodic or not inside.all()):
            self._up = self._inside = None
        if self._is_perfect and len(self._geometry.cells) > 2 and self.box()[0][-1] < 0:
            raise ValueError(
                "On a periodic lattice with an odd side, perfect sampling needs a prior on positive couplings only."
            )

    def inputs(self) -> dict[str, Any]:
        return super().inputs() | {"simulator": "perfect" if self._is_perfect else "gibbs"}

    def simulator(self, key: jax.Array, thetas: jax.Array) -> Simulator:
        if self._up is None or self._held is not None:
            heat_bath: Spins | PackedIsing = self._heat_bath(key, thetas)
        else:
            # The shortcut for no field does not keep states in order, so perfect sampling takes a zero field.
            field = thetas[:, 0] if thetas.shape[1] == 2 else jnp.zeros_like(thetas[:, 0]) if self._is_perfect else None
            rows, columns = self._up.shape
            board = Board((rows, columns), self._inside, self._is_periodic)
            heat_bath = PackedIsing(key, board, self._up, field, thetas[:, -1], thetas.shape[1])
        return _FromThePast(heat_bath) if self._is_perfect else heat_bath

    def describe(self) -> Description:
        facts = super().describe()
        if self._up is not None:  # 32 replicas share each word
            batch = 32 * int(np.clip(2**14 // self._up.size, 1, 16))
            facts = facts._replace(sweep_cost=facts.sweep_cost / 8, batch_size=batch)
        # A batch of perfect simulations waits for its slowest replica.
        return facts._replace(is_exact=True, batch_size=32) if self._is_perfect else facts


class _Draw(NamedTuple):
    state: Any
    coalesced: jax.Array


class _FromThePast(Simulator):
    """Coupling from the past (Propp and Wilson, 1996): one sweep is one exact draw.

    The heat bath keeps two states in order: the usual one for a positive coupling, and with one colour reversed for a
    negative one. Once the two extremes have met, every start has. A replica that has not coalesced by `MAX_SWEEPS`
    keeps its upper chain.
    """

    def __init__(self, heat_bath: Spins | PackedIsing) -> None:
        self.heat_bath = heat_bath

    def start(self, origin: jax.Array) -> _Draw:
        return _Draw(self.heat_bath.extremes()[0], jnp.zeros(len(origin), bool))

    def sweep(self, state: _Draw, index: jax.Array) -> _Draw:
        bath = self.heat_bath
        extremes = jax.tree.map(lambda *ends: jnp.stack(ends), *bath.extremes())

        def from_further_back(carry: tuple[jax.Array, _Draw]) -> tuple[jax.Array, _Draw]:
            length = 2 * carry[0]

            def forwards(time: jax.Array, now: Any) -> Any:
                # Sweeps are numbered back from the present, so every attempt reuses their random numbers.
                return bath.local_sweep(now, index * MAX_SWEEPS + length - 1 - time)

            ends = jax.lax.map(lambda start: jax.lax.fori_loop(0, length, forwards, start), extremes)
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
