"""Terms that count the ties within or between the levels of attributes."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from rvjax._core.pytree import Array, take
from rvjax._networks.network import Network, note_doubt
from rvjax._networks.terms import attributes
from rvjax._networks.terms.arguments import as_flag
from rvjax._networks.terms.formula import MAX_STATISTICS, alias, term
from rvjax._networks.terms.levels import ALL_BUT_FIRST, select
from rvjax._networks.terms.statistics import Covariate, Statistics


class Match(Covariate):
    codes: Array  # negative for the levels left out

    def value(self, tails: Array, heads: Array) -> jax.Array:
        return (take(self.codes, tails) == take(self.codes, heads)) & (take(self.codes, tails) >= 0)


class Between(Covariate):
    """Ties from one set of nodes to another."""

    static = ("symmetric", "counts_both_ways")
    senders: Array
    receivers: Array
    symmetric: bool
    counts_both_ways = False  # whether an undirected tie counts twice if each end is in both sets

    def value(self, tails: Array, heads: Array) -> jax.Array:
        forward = take(self.senders, tails) & take(self.receivers, heads)
        if not self.symmetric:
            return forward
        back = take(self.senders, heads) & take(self.receivers, tails)
        return jnp.int32(forward) + jnp.int32(back) if self.counts_both_ways else forward | back


def matches(network: Network, attr: Any, diff: bool, keep: Any, levels: Any) -> list[Covariate]:
    """The ties within a level, as one statistic or one for each level. Their labels are the end of a term's."""
    found = attributes.factor(network, attr, keep if levels is None else levels)
    if not as_flag("diff", diff):
        return [Match(found.name, codes=found.codes)]
    return [Between(f"{found.name}.{level}", senders=x, receivers=x, symmetric=False) for level, x in found.members()]


@term()
def nodematch(network: Network, attr: Any, diff: bool = False, keep: Any = None, levels: Any = None) -> Statistics:
    """Ties within a level of `attr`: in one statistic, or with `diff` one for each level."""
    return (match._replace(label=f"nodematch.{match.label}") for match in matches(network, attr, diff, keep, levels))


match = alias("match", nodematch)


def _cells(network: Network, sides: list[attributes.Factor], joiner: str, levels2: Any, base: Any) -> Statistics:
    """The chosen cells of a mixing matrix, by column. In a two-mode network its rows are the first mode."""
    rows, columns = (list(side.members()) for side in sides)
    if max(len(rows), len(columns)) > MAX_STATISTICS:
        raise ValueError(f"attribute {sides[0].name!r} has {len(rows)} levels, too many to pair. Merge some.")
    is_folded = not network.directed and network.second_mode is None and sides[0][:2] == sides[1][:2]
    cells = [(a, b) for j, b in enumerate(columns) for i, a in enumerate(rows) if not is_folded or i <= j]
    chosen = select([f"{a[0]}.{b[0]}" for a, b in cells], levels2, base)
    if len(chosen) < len(cells) and np.asarray(levels2).dtype.kind != "U":
        for side in sides:
            if not side.sorts_as_in_r:
                attributes.note_order(network, side.name)
    for index in chosen:
        (first, senders), (second, receivers) = cells[index]
        label = joiner.join((first, second))
        yield Between(
            label, senders=senders, receivers=receivers, symmetric=not network.directed, counts_both_ways=not is_folded
        )


def _side(network: Network, attr: Any, levels: Any, number: int) -> attributes.Factor:
    among = attributes.mode(network, number if network.second_mode is not None else 0)
    return attributes.factor(network, attr, levels, among=among)


@term()
def nodemix(
    network: Network,
    attr: Any,
    base: Any = None,
    b1levels: Any = None,
    b2levels: Any = None,
    levels: Any = None,
    levels2: Any = ALL_BUT_FIRST,
) -> Statistics:
    """Ties between each pair of levels, by default without the first pair."""
    if network.second_mode is None and (b1levels is not None or b2levels is not None):
        raise ValueError("b1levels and b2levels are for bipartite networks. Use levels.")
    if network.second_mode is not None and levels is not None and (b1levels is None or b2levels is None):
        note_doubt(
            network, "nodemix applied levels= to the two modes, where ergm ignores it. Use b1levels and b2levels."
        )
    if base is not None and not np.any(base):  # unlike in nodefactor, 0 is as if no base were given
        base = None
    sides = [_side(network, attr, levels if own is None else own, k) for k, own in ((1, b1levels), (2, b2levels))]
    cells = _cells(network, sides, ".", levels2, base)
    return (cell._replace(label=f"mix.{sides[0].name}.{cell.label}") for cell in cells)


@term()
def mm(network: Network, attrs: Any, levels: Any = None, levels2: Any = ALL_BUT_FIRST) -> Statistics:
    """The cells of the mixing matrix of "rows ~ columns", by default without the first. A dot for one gives margins."""
    sides = []
    for number, attr in enumerate(attributes.two_sides(network, attrs), 1):
        side = _side(network, attr, None if attr is None else levels, number)
        sides.append(side._replace(levels=[f"{side.name}={level}" if side.name else "." for level in side.levels]))
    return (cell._replace(label=f"mm[{cell.label}]") for cell in _cells(network, sides, ",", levels2, None))
