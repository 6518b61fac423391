"""The statistics behind ERGM terms. Each gives its value on a graph and its change for one tie."""

import dataclasses
import enum
import math
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from rvjax._core.pytree import Array, Pytree, take
from rvjax._networks.terms.bitgraph import IN, OUT, Dyads, Graphs, size_of


class Reach(enum.IntEnum):
    """What a tie's change statistic depends on. The simulators choose their moves by it."""

    NOTHING = 0
    DEGREES = 1  # or the reverse tie
    NEIGHBOURS = 2  # the ties of its two nodes
    ANYTHING = 3


class Statistic(Pytree):
    static: ClassVar[tuple[str, ...]] = ("label",)
    label: str
    reach = Reach.ANYTHING

    def __init__(self, label: str, **fields: Any) -> None:
        vars(self).update(fields, label=label)

    def total(self, graphs: Graphs) -> jax.Array:
        """(replicas,)"""
        raise NotImplementedError

    def change(self, dyads: Dyads) -> jax.Array:
        """The statistic with each tie minus that without it. It broadcasts against `dyads.tie`."""
        raise NotImplementedError


class Covariate(Statistic):
    """The sum, over ties, of a fixed value for each dyad."""

    reach = Reach.NOTHING

    def value(self, tails: Array, heads: Array) -> jax.Array:
        raise NotImplementedError

    def total(self, graphs: Graphs) -> jax.Array:
        nodes = jnp.arange(graphs.size)
        return graphs.sum_over(graphs.ties(), self.value(nodes[:, None, None], nodes[None, :, None]))

    def change(self, dyads: Dyads) -> jax.Array:
        return self.value(dyads.tails, dyads.heads).astype(dyads.dtype)


class Edges(Covariate):
    def value(self, tails: Array, heads: Array) -> jax.Array:
        return jnp.ones((1,) * tails.ndim)

    def total(self, graphs: Graphs) -> jax.Array:
        return graphs.degrees(OUT).sum(0) / (1 if graphs.directed else 2)


class NodeSum(Covariate):
    tail: Array
    head: Array

    def value(self, tails: Array, heads: Array) -> jax.Array:
        return take(self.tail, tails) + take(self.head, heads)


class Match(Covariate):
    codes: Array  # negative for the levels left out

    def value(self, tails: Array, heads: Array) -> jax.Array:
        return (take(self.codes, tails) == take(self.codes, heads)) & (take(self.codes, tails) >= 0)


class Between(Covariate):
    """Ties from one set of nodes to another."""

    static = ("symmetric",)
    senders: Array
    receivers: Array
    symmetric: bool

    def value(self, tails: Array, heads: Array) -> jax.Array:
        forward = take(self.senders, tails) & take(self.receivers, heads)
        return forward | (take(self.senders, heads) & take(self.receivers, tails)) if self.symmetric else forward


class Distance(Covariate):
    static = ("power",)
    values: Array
    power: float

    def value(self, tails: Array, heads: Array) -> jax.Array:
        return jnp.abs(take(self.values, tails) - take(self.values, heads)) ** self.power


class DyadValues(Covariate):
    matrix: Array

    def value(self, tails: Array, heads: Array) -> jax.Array:
        return take(self.matrix, tails, heads)


@dataclasses.dataclass(frozen=True)
class Choose:
    """A function of a count, as are the next two. `step(c)` is its value at c + 1 less that at c."""

    k: int

    def __call__(self, count: jax.Array) -> jax.Array:
        product = math.prod((count - i for i in range(self.k)), start=jnp.ones_like(count))
        return product / float(math.factorial(self.k))

    def step(self, count: jax.Array) -> jax.Array:
        return Choose(self.k - 1)(count)


@dataclasses.dataclass(frozen=True)
class Equals:
    k: int

    def __call__(self, count: jax.Array) -> jax.Array:
        return (count == self.k).astype(count.dtype)

    def step(self, count: jax.Array) -> jax.Array:
        return self(count + 1) - self(count)


@dataclasses.dataclass(frozen=True)
class Geometric:
    decay: float

    def _log_ratio(self) -> float:
        # At decay 0 the ratio is 0. A finite log keeps 0 ** 0 at 1.
        return math.log1p(-math.exp(-self.decay)) if math.exp(-self.decay) < 1 else -1e4

    def __call__(self, count: jax.Array) -> jax.Array:
        return -math.exp(self.decay) * jnp.expm1(self._log_ratio() * count)

    def step(self, count: jax.Array) -> jax.Array:
        return jnp.exp(self._log_ratio() * count)


Shape = Choose | Equals | Geometric


class Degrees(Statistic):
    """The sum over nodes, or over those in `among`, of a function of the degree."""

    static = ("shape", "sides")
    reach = Reach.DEGREES
    shape: Shape
    sides: tuple[int, ...]  # of a directed network, which degrees add up
    among: Array | None

    def total(self, graphs: Graphs) -> jax.Array:
        values = self.shape(sum(map(graphs.degrees, self.sides[1:]), graphs.degrees(self.sides[0])))
        return (values if self.among is None else jnp.where(self.among[:, None], values, 0)).sum(0)

    def change(self, dyads: Dyads) -> jax.Array:
        total = jnp.zeros(dyads.tie.shape, dyads.dtype)
        for side, nodes, rows in ((OUT, dyads.tails, dyads.tail_rows), (IN, dyads.heads, dyads.head_rows)):
            if side in self.sides or not dyads.directed:
                step = self.shape.step(sum((dyads.count(rows[s]) for s in self.sides), jnp.zeros_like(total)))
                total += step if self.among is None else jnp.where(take(self.among, nodes), step, 0)
        return total


class Mutual(Statistic):
    reach = Reach.DEGREES

    def total(self, graphs: Graphs) -> jax.Array:
        return size_of(graphs.rows[OUT] & graphs.rows[IN]).astype(graphs.dtype).sum(0) / 2

    def change(self, dyads: Dyads) -> jax.Array:
        return dyads.reverse_tie()


class DirectedTwoPaths(Statistic):
    reach = Reach.DEGREES

    def total(self, graphs: Graphs) -> jax.Array:
        return (graphs.degrees(OUT) * graphs.degrees(IN)).sum(0) - 2 * Mutual("").total(graphs)

    def change(self, dyads: Dyads) -> jax.Array:
        return dyads.count(dyads.tail_rows[IN]) + dyads.count(dyads.head_rows[OUT]) - 2 * dyads.reverse_tie()


class Triples(Statistic):
    """Transitive triples, cyclic ones, or both. An undirected triangle counts as one cycle."""

    static = ("transitive", "cyclic")
    reach = Reach.NEIGHBOURS
    transitive: bool
    cyclic: bool

    def total(self, graphs: Graphs) -> jax.Array:
        paths = graphs.two_paths()
        kinds = ((OUT, 1),) * self.transitive + ((IN, 3),) * self.cyclic
        return jnp.stack([graphs.sum_over(graphs.ties(side), paths) / repeats for side, repeats in kinds]).sum(0)

    def change(self, dyads: Dyads) -> jax.Array:
        sides = ((OUT, IN), (OUT, OUT), (IN, IN)) * self.transitive + ((IN, OUT),) * self.cyclic
        first, *rest = (dyads.count(dyads.tail_rows[a] & dyads.head_rows[b]) for a, b in sides)
        return sum(rest, first)


class SharedPartners(Statistic):
    """The sum over ties, or over all dyads, of a function of the number of two-paths between their ends."""

    static = ("shape", "tied_only")
    shape: Shape
    tied_only: bool

    def total(self, graphs: Graphs) -> jax.Array:
        pairs = graphs.ties() if self.tied_only else ~np.eye(graphs.size, dtype=bool)[..., None]
        return graphs.sum_over(pairs, self.shape(graphs.two_paths()))

    def change(self, dyads: Dyads) -> jax.Array:
        others = dyads.sum_over_partners(self.shape.step, self.tied_only)
        own = self.shape(dyads.count(dyads.tail_rows[OUT] & dyads.head_rows[IN]))
        return others + own if self.tied_only else others


class Custom(Statistic):
    static = ("statistic", "difference")
    statistic: Callable[[jax.Array], Array]
    difference: Callable[[jax.Array, Array, Array], Array] | None

    def total(self, graphs: Graphs) -> jax.Array:
        return jax.vmap(self.statistic, in_axes=2)(graphs.ties().astype(graphs.dtype)).astype(graphs.dtype)

    def change(self, dyads: Dyads) -> jax.Array:
        def one(ties: jax.Array, tail: Array, head: Array) -> jax.Array:
            def with_tie(value: float) -> jax.Array:
                matrix = ties.astype(dyads.dtype).at[tail, head].set(value)
                return matrix if dyads.directed else matrix.at[head, tail].set(value)

            if self.difference is not None:
                return jnp.asarray(self.difference(with_tie(0), tail, head), dyads.dtype)
            return jnp.asarray(self.statistic(with_tie(1)) - self.statistic(with_tie(0)), dyads.dtype)

        return dyads.map(one)
