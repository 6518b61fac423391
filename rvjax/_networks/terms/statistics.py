"""What a statistic is, and those that are built from others. Each gives its total and its change for one tie."""

import enum
from collections.abc import Iterator
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from rvjax._core.pytree import Array, Pytree
from rvjax._networks.terms.bitgraph import Dyads, Graphs, pack
from rvjax._networks.terms.shapes import Geometric, InRange, Shape


class Reach(enum.IntEnum):
    """What a tie's change statistic depends on. The simulators choose their moves by it."""

    NOTHING = 0
    REVERSE = 1  # the tie back
    DEGREES = 2
    NEIGHBOURS = 3  # the ties of its two nodes
    ANYTHING = 4


class Statistic(Pytree):
    static: ClassVar[tuple[str, ...]] = ("label", "unit")
    label: str
    reach: Any = Reach.ANYTHING
    unit = 1.0  # what a tie adds, where that is tiny by design. The default prior widens to match
    width = 1  # how many numbers it is

    def __init__(self, label: str, **fields: Any) -> None:
        vars(self).update(fields, label=label)

    def total(self, graphs: Graphs) -> jax.Array:
        """(replicas,)"""
        raise NotImplementedError

    def change(self, dyads: Dyads) -> jax.Array:
        """The statistic with each tie minus that without it. It broadcasts against `dyads.tie`."""
        raise NotImplementedError

    def with_shape(self, shape: Shape) -> "Statistic":
        """For one that sums a function of a count: the same sum of another."""
        return self._replace(shape=shape)


Statistics = Iterator[Statistic]


class Covariate(Statistic):
    """The sum, over ties, of a fixed value for each dyad."""

    reach = Reach.NOTHING

    def value(self, tails: Array, heads: Array) -> jax.Array:
        raise NotImplementedError

    def total(self, graphs: Graphs) -> jax.Array:
        nodes = jnp.arange(graphs.size, dtype=jnp.int32)
        return graphs.sum_over(graphs.ties(), self.value(nodes[:, None, None], nodes[None, :, None]))

    def change(self, dyads: Dyads) -> jax.Array:
        return self.value(dyads.tails, dyads.heads).astype(dyads.dtype)


class Product(Covariate):
    """An interaction: each dyad's value is the product of two."""

    first: Covariate
    second: Covariate

    def value(self, tails: Array, heads: Array) -> jax.Array:
        return self.first.value(tails, heads).astype(float) * self.second.value(tails, heads).astype(float)


class Combination(Statistic):
    """`first` plus a multiple of `second`."""

    static = ("factor",)
    first: Statistic
    second: Statistic
    factor: float

    @property
    def reach(self) -> Reach:
        return max(self.first.reach, self.second.reach)

    def total(self, graphs: Graphs) -> jax.Array:
        return self.first.total(graphs) + self.factor * self.second.total(graphs)

    def change(self, dyads: Dyads) -> jax.Array:
        return self.first.change(dyads) + self.factor * self.second.change(dyads)

    def with_shape(self, shape: Shape) -> Statistic:
        return self._replace(first=self.first.with_shape(shape), second=self.second.with_shape(shape))


class Within(Statistic):
    """A statistic of those ties alone whose ends are in the same group."""

    inner: Statistic
    groups: Array  # (nodes, words): each node's group, as a bit set

    @classmethod
    def of(cls, label: str, inner: Statistic, codes: np.ndarray) -> "Within":
        """A node whose code is negative is in no group."""
        return cls(label, inner=inner, groups=pack((codes[:, None] == codes) & (codes >= 0)))

    @property
    def reach(self) -> Reach:
        return self.inner.reach

    def total(self, graphs: Graphs) -> jax.Array:
        return self.inner.total(Graphs(tuple(side & self.groups[..., None] for side in graphs.rows), graphs.dtype))

    def change(self, dyads: Dyads) -> jax.Array:
        group = dyads.fetch(self.groups, dyads.tails)
        return dyads.count(group & dyads.head_bit) * self.inner.change(dyads.within(group))


class Curved(Statistic):
    """A geometrically weighted sum whose decay is estimated.

    It is `width` numbers, on a first axis: how many counts reach 1, 2 and so on. Each weighs 1 - exp(-decay) times as
    much as the one before.
    """

    static = ("width", "first_decay")
    inner: Statistic
    first_decay: float  # where the search starts

    @property
    def reach(self) -> Reach:
        return self.inner.reach

    def total(self, graphs: Graphs) -> jax.Array:
        lows = np.arange(1, self.width + 1, dtype=graphs.dtype)
        return jax.vmap(lambda low: self.inner.with_shape(InRange(low)).total(graphs))(lows)

    def change(self, dyads: Dyads) -> jax.Array:
        lows = np.arange(1, self.width + 1, dtype=dyads.dtype)
        return jax.vmap(lambda low: self.inner.with_shape(InRange(low)).change(dyads))(lows)

    def at(self, decay: float) -> Statistic:
        return self.inner.with_shape(Geometric(decay))._replace(label=self.label)


def with_first_decays(statistics: tuple[Statistic, ...]) -> tuple[Statistic, ...]:
    """One number for each term."""
    return tuple(x.at(x.first_decay) if isinstance(x, Curved) else x for x in statistics)
