"""What both network simulators need to know about a model."""

import abc
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from rvjax._core.pytree import Array
from rvjax._networks.terms.bitgraph import OUT, Dyads, Rows, size_of
from rvjax._networks.terms.families.covariates import NodeSum
from rvjax._networks.terms.statistics import Reach, Statistic
from rvjax.models._ergm.curves import Curves
from rvjax.models._gibbs import Simulator

_FEW_NODE_SUMS = 8  # more are folded into one value for each node, so that a move's cost does not grow with them


class Space(NamedTuple):
    """The graphs that a simulation may visit: those equal to the data outside the free dyads."""

    data: tuple[Array, ...]  # bit sets (nodes, words): out, and in when directed
    free: tuple[Array, ...]  # likewise
    listed: Array | None  # (2, dyads): the free dyads, where the simulator picks from a list
    extremes: Array  # (3, the statistics' widths): for the data, then with every free dyad empty, then tied
    typical_changes: Array  # (2, statistics): the mean change statistics in the data, and when all are tied
    num_ties: Array | float  # in the data, among the free dyads
    num_free: Array | float
    num_partners: Array | None = None  # (nodes,): their free dyads, where blocks make those few
    fixed_ties: Array | float | None = None  # `num_ties` again, if every graph has that many


class Energy(NamedTuple):
    """The log density as a weighted sum of terms that are one number each, with every replica's own decays."""

    terms: list[Statistic]
    coefficients: jax.Array  # (terms, replicas)

    def changes(self, dyads: Dyads) -> list[jax.Array]:
        return [term.change(dyads) for term in self.terms]

    def weigh(self, values: list[jax.Array]) -> jax.Array:
        """The sum of a value for each term, with replicas on its last axis, times that term's coefficient."""
        first, *rest = (jnp.expand_dims(self.coefficients[k], range(x.ndim - 1)) * x for k, x in enumerate(values))
        return sum(rest, first)

    def logit(self, dyads: Dyads) -> jax.Array:
        return self.weigh(self.changes(dyads))


class GraphSimulator(Simulator):
    """`statistics` are the estimated ones and then the offsets.

    A simulator tracks those in `terms`. The others sum values of the nodes, and follow from the degrees.
    """

    def __init__(
        self, key: jax.Array, space: Space, statistics: tuple[Statistic, ...], thetas: jax.Array, offsets: Array
    ) -> None:
        self.key = key
        self.space: Space = jax.tree.map(jnp.asarray, space)
        self.thetas = thetas
        self.dtype = thetas.dtype
        self.lanes = len(thetas)
        self.size, self.words = np.shape(space.data[0])
        self.directed = len(space.data) == 2
        self.repeats = 1 if self.directed else 2  # of each tie, among the rows
        self.reach = max((statistic.reach for statistic in statistics), default=Reach.NOTHING)
        count = len(statistics) - len(offsets)
        self.curves = Curves(statistics[:count])
        self.offsets = jnp.broadcast_to(offsets[:, None], (len(offsets), self.lanes)).astype(self.dtype)
        self.natural = jnp.concatenate([self.curves.natural(thetas).T, self.offsets])  # (widths, replicas)

        is_folded = np.array([isinstance(x, NodeSum) and k < count for k, x in enumerate(statistics)])
        is_folded &= is_folded.sum() > _FEW_NODE_SUMS
        self.kept = np.flatnonzero(~is_folded)
        self.terms = tuple(statistics[k] for k in self.kept)
        self.num_tracked = count - is_folded.sum()
        in_folded = np.repeat(is_folded, [statistic.width for statistic in statistics])
        self.columns, self.folded_columns = np.flatnonzero(~in_folded), np.flatnonzero(in_folded)
        self.tracked_columns = self.columns[: len(self.columns) - len(offsets)]
        folded: list[Any] = [statistics[k] for k in np.flatnonzero(is_folded)]
        # (tail and head, nodes, statistics), and the same summed over the statistics for each replica.
        self.node_values = jnp.stack([jnp.stack([x.tail, x.head]) for x in folded], 2) if folded else None
        self.potentials = None if self.node_values is None else self.node_values @ self.natural[self.folded_columns]

    @abc.abstractmethod
    def tracked_totals(self, state: Any) -> jax.Array:
        """(replicas, tracked columns)"""

    @abc.abstractmethod
    def degrees(self, state: Any, side: int) -> jax.Array:
        """(replicas, nodes)"""

    @abc.abstractmethod
    def adjacency(self, state: Any) -> jax.Array:
        """(replicas, nodes, nodes)"""

    def totals(self, state: Any) -> jax.Array:
        """(replicas, the estimated statistics' widths)"""
        tracked = self.tracked_totals(state)
        if self.node_values is None:
            return tracked
        of_tails, of_heads = (self.degrees(state, side) @ self.node_values[side] for side in (0, -1))
        both = jnp.concatenate([tracked, (of_tails + of_heads) / self.repeats], axis=1)
        return both[:, np.argsort(np.append(self.tracked_columns, self.folded_columns))]

    def statistics(self, state: Any) -> jax.Array:
        return jnp.asarray(self.curves.gradient(self.thetas, self.totals(state)))

    def count_free_ties(self, rows: Rows) -> jax.Array:
        """For bit sets with replicas on the last axis."""
        return size_of(rows[OUT] & self.space.free[OUT][..., None]).astype(self.dtype).sum(0) / self.repeats

    def _is_extreme(self, ties: jax.Array) -> jax.Array:
        """Whether a count of ties is nearly none or nearly all, where the data's is not."""
        observed, free = self.space.num_ties, self.space.num_free
        return (ties < 0.25 * (observed - 10)) | (free - ties < 0.25 * (free - observed - 10))
