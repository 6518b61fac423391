"""Terms of the two ties between a pair of nodes."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from rvjax._networks.network import Network, note_doubt
from rvjax._networks.terms import attributes
from rvjax._networks.terms.bitgraph import BOTH, Dyads, Graphs
from rvjax._networks.terms.families.covariates import DyadValues, Edges, NodeSum
from rvjax._networks.terms.families.mixing import matches
from rvjax._networks.terms.formula import term
from rvjax._networks.terms.statistics import Combination, Covariate, Reach, Statistic, Statistics


class Mutual(Statistic):
    """The pairs tied both ways, or the sum over them of a symmetric weight."""

    reach = Reach.REVERSE
    weight: Covariate | None = None

    def total(self, graphs: Graphs) -> jax.Array:
        if self.weight is None:
            return graphs.degrees(BOTH).sum(0) / 2
        nodes = jnp.arange(graphs.size, dtype=jnp.int32)
        return graphs.sum_over(graphs.ties(BOTH), self.weight.value(nodes[:, None, None], nodes[None, :, None])) / 2

    def change(self, dyads: Dyads) -> jax.Array:
        return dyads.reverse_tie() if self.weight is None else dyads.reverse_tie() * self.weight.change(dyads)


@term("directed")
def mutual(
    network: Network, same: Any = None, by: Any = None, diff: bool = False, keep: Any = None, levels: Any = None
) -> Statistics:
    """Pairs tied in both directions; those within a level of `same`; or for each level of `by`, its nodes in them."""
    if same is not None and by is not None:
        raise ValueError("give only one of same and by.")
    if same is not None:
        for match in matches(network, same, diff, keep, levels):
            yield Mutual(f"mutual.{'same.' * diff}{match.label}", weight=match)
    elif by is not None:
        found = attributes.factor(network, by, keep if levels is None else levels)
        for level, members in found.members():
            yield Mutual(f"mutual.by.{found.name}.{level}", weight=NodeSum.of("", members))
    else:
        yield Mutual("mutual")


@term("directed")
def asymmetric(
    network: Network, attr: Any = None, diff: bool = False, keep: Any = None, levels: Any = None
) -> Statistics:
    """Pairs tied in one direction only, or those within a level of `attr`."""
    if attr is None:
        yield Combination("asymmetric", first=Edges(""), second=Mutual(""), factor=-2)
        return
    for match in matches(network, attr, diff, keep, levels):
        yield Combination(f"asymmetric.{match.label}", first=match, second=Mutual("", weight=match), factor=-2)


@term()
def dyadcov(network: Network, x: Any, attrname: str | None = None, *, name: str | None = None) -> Statistics:
    """As `edgecov`. A directed network gets a sum for mutual pairs, and one for lone ties in each direction.

    As in ergm's code, "utri" is for a tie to an earlier node, and "ltri" for one to a later node.
    """
    suffix, matrix = attributes.dyad_values(network, x, attrname, name)
    if not network.directed:
        yield DyadValues(f"dyadcov{suffix}", matrix=matrix)
        return
    if not np.allclose(matrix, matrix.T):
        note_doubt(network, "dyadcov has one value for each pair, and took the matrix's upper triangle. Symmetrise it.")
    upper = np.triu(matrix)
    both = Mutual(f"dyadcov{suffix}.mutual", weight=DyadValues("", matrix=upper + upper.T))
    yield both
    for half, values in (("utri", upper.T), ("ltri", upper)):
        yield Combination(f"dyadcov{suffix}.{half}", first=DyadValues("", matrix=values), second=both, factor=-1)
