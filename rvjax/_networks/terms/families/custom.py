"""A user's own term."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from rvjax._core.pytree import Array, float_dtype
from rvjax._core.user_code import check_function
from rvjax._networks.network import Network
from rvjax._networks.terms.bitgraph import Dyads, Graphs
from rvjax._networks.terms.formula import Formula, Term
from rvjax._networks.terms.statistics import Statistic, Statistics


class Custom(Statistic):
    static = ("statistic", "difference")
    statistic: Callable[[jax.Array], jax.Array]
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


def custom(label: str, statistic: Callable[[jax.Array], Any], change: Callable[..., Any] | None = None) -> Formula:
    """A term of your own, written in JAX.

    Args:
        label: The coefficient's name.
        statistic: `statistic(adjacency)`, a number, from a matrix of 0.0 and 1.0.
        change: `change(adjacency, i, j)`, how much the tie from i to j would add to a graph that
            lacks it. By default the difference of two statistics, which is slower.
    """

    def build(network: Network) -> Statistics:
        matrix = jax.ShapeDtypeStruct(network.adjacency.shape, float_dtype())
        result = check_function(f"Term {label}: statistic(adjacency)", statistic, matrix)
        if change is not None:
            node = jax.ShapeDtypeStruct((), jnp.int32)
            check_function(f"Term {label}: change(adjacency, i, j)", change, matrix, node, node)
        if getattr(result, "shape", None) != ():
            raise ValueError(f"Term {label}: its statistic must return one number, not {result}.")
        yield Custom(str(label), statistic=statistic, difference=change)

    return Formula((Term(str(label), build),))
