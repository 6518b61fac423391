"""The simulator for large sparse networks. The state is a `Graph` with replicas on the first axis."""

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from rvjax._core import native, random
from rvjax._networks.terms.bitgraph import OUT, pad_words, size_of, unpack
from rvjax._networks.terms.families.custom import Custom
from rvjax._networks.terms.statistics import Statistic
from rvjax.models._ergm.sparse_moves import Graph, run_sweeps
from rvjax.models._ergm.state import GraphSimulator


def runs_natively(terms: tuple[Statistic, ...]) -> bool:
    """A user's term may hold any operation, which one native function cannot."""
    return native.is_available() and not any(isinstance(term, Custom) for term in terms)


class SparseGraphs(GraphSimulator):
    def start(self, origin: jax.Array) -> Graph:
        """The data, or every free dyad empty."""
        space = self.space
        emptied = origin > 0
        rows = tuple(
            jnp.where(emptied[:, None, None], pad_words(data & ~free)[None], pad_words(data)[None])
            for data, free in zip(space.data, space.free, strict=True)
        )
        excess = (space.extremes[1] - space.extremes[0])[None, self.tracked_columns]
        ties = jnp.where(emptied, 0, space.num_ties)
        return Graph(rows, size_of(rows[OUT], axis=2), jnp.where(emptied[:, None], excess, 0), ties)

    def sweep(self, state: Graph, index: jax.Array) -> Graph:
        return self.advance(state, index, 1)

    def advance(self, state: Graph, first: ArrayLike, count: ArrayLike) -> Graph:
        shared = (self.space, self.terms, jnp.stack([jnp.int32(first), jnp.int32(first) + jnp.int32(count)]))
        potentials = None if self.potentials is None else jnp.moveaxis(self.potentials, 2, 0)
        replicas = (random.split(self.key, self.lanes), self.natural[self.columns].T, potentials, state)
        if runs_natively(self.terms):
            return native.map_rows(run_sweeps, shared, replicas)
        return jax.vmap(run_sweeps, (None, 0))(shared, replicas)

    def tracked_totals(self, state: Graph) -> jax.Array:
        return state.excess + self.space.extremes[:1, self.tracked_columns]

    def degrees(self, state: Graph, side: int) -> jax.Array:
        return size_of(state.rows[side], axis=2).astype(self.dtype)

    def collapsed(self, state: Graph) -> jax.Array:
        """Also where the complete graph, which these moves never reach, outweighs all graphs as sparse as the data."""
        space = self.space
        if space.fixed_ties is not None:
            return jnp.zeros(self.lanes, bool)
        density = jnp.clip(space.num_ties / space.num_free, 1e-7, 1 - 1e-6)
        entropy = -space.num_free * (density * jnp.log(density) + (1 - density) * jnp.log1p(-density))
        return self._is_extreme(state.ties) | ((space.extremes[2] - space.extremes[0]) @ self.natural > entropy + 5)

    def adjacency(self, state: Graph) -> jax.Array:
        return jax.vmap(lambda rows: unpack(rows, self.size))(state.rows[OUT])
