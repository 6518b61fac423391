"""What both network simulators need to know about a model."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from rvjax._core.pytree import Array
from rvjax._networks.terms.bitgraph import Dyads
from rvjax._networks.terms.statistics import Reach, Statistic
from rvjax.models._gibbs import Simulator


class Space(NamedTuple):
    """The graphs that a simulation may visit: those equal to the data outside the free dyads."""

    data: tuple[Array, ...]  # bit sets (nodes, words): out, and in when directed
    free: tuple[Array, ...]  # likewise
    listed: Array | None  # (2, dyads): the free dyads, where the simulator picks from a list
    extremes: Array  # (3, statistics): for the data, then with every free dyad empty, then tied
    typical_changes: Array  # (2, statistics): the mean change statistics in the data, and when all are tied
    num_ties: Array  # in the data, among the free dyads
    num_free: Array


class GraphSimulator(Simulator):
    def __init__(
        self,
        key: jax.Array,
        space: Space,
        statistics: tuple[Statistic, ...],
        thetas: jax.Array,
        offsets: Array,
    ) -> None:
        self.key, self.space, self.terms = key, jax.tree.map(jnp.asarray, space), statistics
        self.dtype, self.lanes, self.num_parameters = thetas.dtype, len(thetas), thetas.shape[1]
        self.thetas = jnp.concatenate([thetas.T, jnp.broadcast_to(offsets[:, None], (len(offsets), len(thetas)))])
        self.size, self.words = space.data[0].shape
        self.directed = len(space.data) == 2
        self.reach = max((statistic.reach for statistic in statistics), default=Reach.NOTHING)

    def _changes(self, dyads: Dyads) -> list[jax.Array]:
        return [statistic.change(dyads) for statistic in self.terms]

    def _logit(self, changes: list[jax.Array]) -> jax.Array:
        first, *rest = (jnp.expand_dims(self.thetas[k], range(x.ndim - 1)) * x for k, x in enumerate(changes))
        return sum(rest, first)

    def _is_extreme(self, ties: jax.Array) -> jax.Array:
        """Whether a count of ties is nearly none or nearly all, where the data's is not."""
        observed, free = self.space.num_ties, self.space.num_free
        return (ties < 0.25 * (observed - 10)) | (free - ties < 0.25 * (free - observed - 10))

    def adjacency(self, state: object) -> jax.Array:
        """(replicas, nodes, nodes)"""
        raise NotImplementedError
