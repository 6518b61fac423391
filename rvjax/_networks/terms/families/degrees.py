"""Terms that sum a function of each node's degree."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from rvjax._core.pytree import Array, take
from rvjax._networks.network import Network
from rvjax._networks.terms import attributes, shapes
from rvjax._networks.terms.arguments import Counts, as_between, as_counts, as_flag, geometric
from rvjax._networks.terms.bitgraph import IN, OUT, Dyads, Graphs
from rvjax._networks.terms.formula import Formula, term
from rvjax._networks.terms.statistics import Reach, Statistic, Statistics, Within

_MAX_STAR = 10
_MAX_RATIO = 100


class Degrees(Statistic):
    """The sum over nodes, or over those in `among`, of a function of the degree."""

    static = ("shape", "sides")
    reach = Reach.DEGREES
    shape: shapes.Shape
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


class OutOfBounds(Statistic):
    """By how many ties the degrees miss their bounds, which are shaped (out and in, nodes)."""

    static = ("sides",)
    reach = Reach.DEGREES
    fewest: Array
    most: Array
    sides: tuple[int, ...]

    def _miss(self, side: int, nodes: Array, degrees: jax.Array) -> jax.Array:
        return jnp.abs(degrees - jnp.clip(degrees, take(self.fewest[side], nodes), take(self.most[side], nodes)))

    def total(self, graphs: Graphs) -> jax.Array:
        nodes = jnp.arange(graphs.size)[:, None]
        return jnp.stack([self._miss(side, nodes, graphs.degrees(side)).sum(0) for side in self.sides]).sum(0)

    def change(self, dyads: Dyads) -> jax.Array:
        sent, received = dyads.count(dyads.tail_rows[OUT]), dyads.count(dyads.head_rows[IN])
        ends = ((OUT, dyads.tails, sent), (IN, dyads.heads, received))
        of_tail, of_head = (self._miss(side, nodes, n + 1) - self._miss(side, nodes, n) for side, nodes, n in ends)
        return of_tail + of_head


def _ranges(from_: Counts, to: Any) -> list[tuple[str, shapes.Shape]]:
    lows, highs = as_counts("from", from_, 0), np.ravel(to).tolist()
    if len({len(lows), len(highs)} - {1}) > 1:
        raise ValueError("from and to must be equally long, or single numbers.")
    ranges: list[tuple[str, shapes.Shape]] = []
    for low, high in zip(*(x.tolist() for x in np.broadcast_arrays(lows, np.array(highs, object))), strict=True):
        name = f"{low}+" if high == math.inf else f"{low}to{as_counts('to', high, low + 1)[0]}"
        ranges.append((name, shapes.InRange(low, high)))
    return ranges


def _degree_terms(kind: str, prefix: str, words: str, side: int = OUT, number: int = 0) -> list[Callable[..., Formula]]:
    """The terms of one kind of degree. `number` is a mode's."""

    def of(network: Network, label: str, shape: shapes.Shape | None, among: np.ndarray | None = None) -> Statistic:
        among = attributes.mode(network, number) if among is None else among
        return Degrees(label, shape=shape, sides=(side,), among=among)

    def grouped(network: Network, named: list[Any], by: Any, homophily: bool, levels: Any, dot: str = "") -> Statistics:
        """For each label and shape: over all nodes, over each level's, or of the ties within levels."""
        if by is None:
            if levels is not None or homophily:
                raise ValueError("levels and homophily need an attribute.")
            yield from (of(network, *each) for each in named)
        elif as_flag("homophily", homophily):
            found = attributes.groups(network, by, levels)
            for label, shape in named:
                yield Within.of(f"{label}.homophily.{found.name}", of(network, "", shape), found.codes)
        else:
            found = attributes.factor(network, by, levels, among=attributes.mode(network, number))
            for level, members in found.members():
                yield from (of(network, f"{x}.{found.name}{dot}{level}", shape, members) for x, shape in named)

    @term(kind, f"{prefix or 'k'}star", f"The sum over nodes of C({words}, k), or the stars within a level of `attr`.")
    def stars(network: Network, k: Counts, attr: Any = None, levels: Any = None) -> Statistics:
        found = attributes.groups(network, attr, levels)
        for size in as_counts("k", k, 1):
            if size > _MAX_STAR:
                raise ValueError(f"k is {size}, but the limit is {_MAX_STAR}. Use a gwdegree term for high degrees.")
            whole = of(network, f"{prefix or 'k'}star{size}", shapes.Choose(size))
            yield whole if attr is None else Within.of(f"{whole.label}.{found.name}", whole, found.codes)

    exactly = f"Nodes whose {words} is exactly d, in all or for each level of `by`."

    @term(kind, f"{prefix}degree", exactly, without="homophily" if number else "")
    def counts(network: Network, d: Counts, by: Any = None, homophily: bool = False, levels: Any = None) -> Statistics:
        stem = f"{prefix}degree" if by is None else f"{prefix}deg"
        named = [(f"{stem}{count}", shapes.Equals(count)) for count in as_counts("d", d, 0)]
        return grouped(network, named, by, homophily, levels, ".")

    @term(kind, f"{prefix}degrange", f"Nodes whose {words} is at least `from_` and less than `to`.")
    def ranges(
        network: Network, from_: Counts, to: Any = math.inf, by: Any = None, homophily: bool = False, levels: Any = None
    ) -> Statistics:
        return grouped(network, [(f"{prefix}deg{x}", shape) for x, shape in _ranges(from_, to)], by, homophily, levels)

    @term(kind, f"gw{prefix}degree", f"The geometrically weighted {words}, whose decay is estimated unless `fixed`.")
    def weighted(
        network: Network, decay: Any = None, fixed: bool = False, attr: Any = None, cutoff: int = 30, levels: Any = None
    ) -> Statistics:
        whole = geometric(network, of(network, f"gw{prefix}deg", None), decay, fixed, cutoff, f"gw{prefix}degree")
        if attr is None:
            return iter([whole])
        if not isinstance(whole, Degrees):
            raise ValueError("with attr the decay cannot be estimated, as in statnet. Add fixed=TRUE.")
        return grouped(network, [(f"gw{prefix}deg{decay:.15g}", whole.shape)], attr, False, levels, ".")

    def concurrent(network: Network, by: Any = None, levels: Any = None) -> Statistics:
        return grouped(network, [(f"{prefix}concurrent", shapes.InRange(2))], by, False, levels)

    def power(network: Network) -> Statistics:
        yield of(network, f"{prefix}degree1.5", shapes.Power(1.5))

    def at_least(network: Network, d: Counts) -> Statistics:
        return (of(network, f"{prefix}mindeg{count}", shapes.InRange(count)) for count in as_counts("d", d, 0))

    built: list[Callable[..., Formula]] = [stars, counts, ranges, weighted]
    if number:
        built.append(term(kind, f"{prefix}mindegree", f"Nodes whose {words} is at least d.")(at_least))
    else:
        built.append(term(kind, f"{prefix}degree1.5", f"The sum over nodes of the {words} to the power 1.5.")(power))
    if kind != "directed":
        built.append(term(kind, f"{prefix}concurrent", f"Nodes whose {words} is at least 2.")(concurrent))
    return built


kstar, degree, degrange, gwdegree, degree1_5, concurrent = _degree_terms("undirected", "", "degree")
istar, idegree, idegrange, gwidegree, idegree1_5 = _degree_terms("directed", "i", "in-degree", IN)
ostar, odegree, odegrange, gwodegree, odegree1_5 = _degree_terms("directed", "o", "out-degree")
b1star, b1degree, b1degrange, gwb1degree, b1mindegree, b1concurrent = _degree_terms(
    "bipartite", "b1", "degree in the first mode", number=1
)
b2star, b2degree, b2degrange, gwb2degree, b2mindegree, b2concurrent = _degree_terms(
    "bipartite", "b2", "degree in the second mode", number=2
)


@term()
def isolates(network: Network) -> Statistics:
    """Nodes with no tie."""
    yield Degrees("isolates", shape=shapes.Equals(0), sides=(OUT, IN)[: 1 + network.directed], among=None)


@term("undirected")
def altkstar(network: Network, lambda_: float, fixed: bool = False) -> Statistics:
    """The alternating sum of k-stars."""
    if not as_flag("fixed", fixed):
        raise ValueError(
            "lambda cannot be estimated. Add fixed=TRUE, or use gwdegree, which with edges is the same model."
        )
    ratio = as_between("lambda", lambda_, 1, _MAX_RATIO)
    yield Degrees(f"altkstar.{ratio:.15g}", shape=shapes.AlternatingStars(ratio), sides=(OUT,), among=None)
