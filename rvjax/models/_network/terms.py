"""ERGM terms, with statnet's names and definitions. A new term is a class and an entry in TERMS."""

import dataclasses
import math

import jax
import jax.numpy as jnp

from rvjax._core.checks import as_count
from rvjax.models._network.bitgraph import Dyads, Graphs


class Term:
    """One statistic and its coefficient's label."""

    label: str

    def statistic(self, graphs: Graphs) -> jax.Array:
        """(replicas,)"""
        raise NotImplementedError

    def change(self, dyads: Dyads) -> jax.Array:
        """The statistic with each tie minus that without it: (dyads, replicas)."""
        raise NotImplementedError


def _choose(n: jax.Array, k: int) -> jax.Array:
    return math.prod((n - i for i in range(k)), start=jnp.ones_like(n)) / float(math.factorial(k))


@dataclasses.dataclass(frozen=True)
class Edges(Term):
    label = "edges"

    def statistic(self, graphs: Graphs) -> jax.Array:
        return graphs.degrees().sum(0) / 2

    def change(self, dyads: Dyads) -> jax.Array:
        return jnp.ones(dyads.tie.shape, dyads.dtype)


@dataclasses.dataclass(frozen=True)
class KStar(Term):
    k: int

    def __post_init__(self) -> None:
        object.__setattr__(self, "label", f"kstar{as_count('k in kstar(k)', self.k)}")

    def statistic(self, graphs: Graphs) -> jax.Array:
        return _choose(graphs.degrees(), self.k).sum(0)

    def change(self, dyads: Dyads) -> jax.Array:
        tail, head = dyads.degrees()
        return _choose(tail, self.k - 1) + _choose(head, self.k - 1)


@dataclasses.dataclass(frozen=True)
class Triangle(Term):
    label = "triangle"

    def statistic(self, graphs: Graphs) -> jax.Array:
        dyads = graphs.dyads()
        return jnp.where(dyads.tie, dyads.shared_partners(), 0).sum(0) / 3

    def change(self, dyads: Dyads) -> jax.Array:
        return dyads.shared_partners()


TERMS = {"edges": Edges, "kstar": KStar, "triangle": Triangle}
