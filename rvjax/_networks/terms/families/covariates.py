"""Terms that sum a value of each tie's ends, or of its dyad."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from rvjax._core.pytree import Array, take
from rvjax._inputs.labels import whole
from rvjax._networks.network import Network, note_doubt, possible_dyads
from rvjax._networks.terms import attributes
from rvjax._networks.terms.arguments import as_between
from rvjax._networks.terms.bitgraph import OUT, Graphs
from rvjax._networks.terms.families.mixing import Match
from rvjax._networks.terms.formula import MAX_STATISTICS, Formula, alias, term
from rvjax._networks.terms.levels import ALL_BUT_FIRST, level_name, select
from rvjax._networks.terms.statistics import Covariate, Statistics

_SIGN_ACTIONS: dict[str, Callable[[jax.Array], jax.Array]] = {
    "identity": lambda x: x,
    "abs": jnp.abs,
    "posonly": lambda x: jnp.maximum(x, 0),
    "negonly": lambda x: jnp.minimum(x, 0),
}
_DIRECTIONS = {"t-h": 1, "tail-head": 1, "b1-b2": 1, "h-t": -1, "head-tail": -1, "b2-b1": -1}
_MAX_POWER = 20


class Edges(Covariate):
    def value(self, tails: Array, heads: Array) -> jax.Array:
        return jnp.ones((1,) * tails.ndim)

    def total(self, graphs: Graphs) -> jax.Array:
        return graphs.degrees(OUT).sum(0) / (1 if graphs.directed else 2)


class NodeSum(Covariate):
    tail: Array
    head: Array

    @classmethod
    def of(cls, label: str, values: np.ndarray, tail: int = 1, head: int = 1) -> "NodeSum":
        return cls(label, tail=values * float(tail), head=values * float(head))

    def value(self, tails: Array, heads: Array) -> jax.Array:
        return take(self.tail, tails) + take(self.head, heads)


class OneNode(Covariate):
    """The ties of one node within its group."""

    node: Array
    match: Match

    def value(self, tails: Array, heads: Array) -> jax.Array:
        return ((tails == self.node) | (heads == self.node)) & self.match.value(tails, heads)


class Distance(Covariate):
    static = ("power",)
    values: Array
    power: float

    def value(self, tails: Array, heads: Array) -> jax.Array:
        return jnp.abs(take(self.values, tails) - take(self.values, heads)) ** self.power


class AtDistance(Covariate):
    values: Array
    bounds: Array  # halfway to the next distance on either side, which leaves room for rounding

    def value(self, tails: Array, heads: Array) -> jax.Array:
        distance = jnp.abs(take(self.values, tails) - take(self.values, heads))
        return (distance > self.bounds[0]) & (distance < self.bounds[1])


class Difference(Covariate):
    static = ("power", "action")
    values: Array
    ranks: Array | None  # of an undirected tie's ends, the one of lower rank is its tail
    power: float
    action: str

    def value(self, tails: Array, heads: Array) -> jax.Array:
        gap = take(self.values, tails) - take(self.values, heads)
        if self.ranks is not None:
            gap = jnp.where(take(self.ranks, tails) < take(self.ranks, heads), gap, -gap)
        gap = _SIGN_ACTIONS[self.action](gap)
        return gap**self.power if self.power else jnp.sign(gap)


class DyadValues(Covariate):
    matrix: Array

    def value(self, tails: Array, heads: Array) -> jax.Array:
        return take(self.matrix, tails, heads)


@term()
def edges(network: Network) -> Statistics:
    """The number of ties."""
    yield Edges("edges")


def _scaled_edges(network: Network, label: str, unit: float) -> NodeSum:
    return NodeSum.of(label, np.full(len(network.nodes), unit / 2))._replace(unit=float(unit))


@term()
def density(network: Network) -> Statistics:
    """The share of the possible ties that are present."""
    yield _scaled_edges(network, "density", (1 if network.directed else 2) / possible_dyads(network).sum())


@term()
def meandeg(network: Network) -> Statistics:
    """The mean degree, or in a directed network the mean out-degree."""
    yield _scaled_edges(network, "meandeg", (1 if network.directed else 2) / len(network.nodes))


def _end_terms(
    kind: str, prefix: str, ends: str, tail: int = 1, head: int = 1, number: int = 0
) -> list[Callable[..., Formula]]:
    """The factor and the covariate term that count these ends of ties. `number` is a mode's."""

    @term(kind, f"{prefix}factor", f"For each level of `attr` but by default the first, how often it is at {ends}.")
    def factor(network: Network, attr: Any, base: Any = None, levels: Any = ALL_BUT_FIRST) -> Statistics:
        found = attributes.factor(network, attr, levels, base, attributes.mode(network, number))
        for level, members in found.members():
            yield NodeSum.of(f"{prefix}factor.{found.name}.{level}", members, tail, head)

    @term(kind, f"{prefix}cov", f"The sum of `attr` over {ends}.")
    def covariate(network: Network, attr: Any) -> Statistics:
        for name, values in attributes.numbers(network, attr, attributes.mode(network, number)):
            yield NodeSum.of(f"{prefix}cov.{name}", values, tail, head)

    return [factor, covariate]


nodefactor, nodecov = _end_terms("any", "node", "the ends of ties")
nodeifactor, nodeicov = _end_terms("directed", "nodei", "the receivers of ties", tail=0)
nodeofactor, nodeocov = _end_terms("directed", "nodeo", "the senders of ties", head=0)
b1factor, b1cov = _end_terms("bipartite", "b1", "the first mode's ends of ties", number=1)
b2factor, b2cov = _end_terms("bipartite", "b2", "the second mode's ends of ties", number=2)
nodemain = alias("nodemain", nodecov)


def _each_node(network: Network, nodes: Any, base: Any = None, number: int = 0) -> list[tuple[int, int]]:
    """The chosen nodes: statnet's number for each, which counts the first mode first, and its position."""
    among = attributes.mode(network, number)
    positions = np.arange(len(network.nodes)) if among is None else np.flatnonzero(among)
    before = len(network.nodes) - len(positions) if number == 2 else 0
    names = [str(network.nodes[position]) for position in positions]
    chosen = select(names, nodes, base)
    numbers = {str(before + index + 1): index for index in range(len(names))}
    named = [x for x in np.ravel(np.array(nodes, object)) if isinstance(x, str)]
    if named and set(named) <= set(numbers) and [numbers[x] for x in named] != chosen:
        note_doubt(
            network,
            f"nodes= was read as the labels {named[:4]}, but ergm takes them for the nodes' numbers from 1. To be "
            f"sure, give positions, without I() or quotes.",
        )
    return [(before + index + 1, int(positions[index])) for index in chosen]


def _node_term(
    kind: str, name: str, what: str, tail: int = 1, head: int = 1, number: int = 0
) -> Callable[..., Formula]:
    doc = f"{what}, but by default the first. Labels number the nodes from 1."

    @term(kind, name, doc, without="base" if number else "")
    def each(network: Network, base: Any = None, nodes: Any = ALL_BUT_FIRST) -> Statistics:
        for count, position in _each_node(network, nodes, base, number):
            yield NodeSum.of(f"{name}{count}", np.arange(len(network.nodes)) == position, tail, head)

    return each


sender = _node_term("directed", "sender", "The out-degree of each node", head=0)
receiver = _node_term("directed", "receiver", "The in-degree of each node", tail=0)
b1sociality = _node_term("bipartite", "b1sociality", "The degree of each node in the first mode", number=1)
b2sociality = _node_term("bipartite", "b2sociality", "The degree of each node in the second mode", number=2)


@term("undirected")
def sociality(
    network: Network, attr: Any = None, base: Any = None, levels: Any = None, nodes: Any = ALL_BUT_FIRST
) -> Statistics:
    """The degree of each node but by default the first, or its ties within its level of `attr`."""
    found = attributes.groups(network, attr, levels)
    for count, position in _each_node(network, nodes, base):
        if attr is None:
            yield NodeSum.of(f"sociality{count}", np.arange(len(network.nodes)) == position)
        else:
            yield OneNode(f"sociality{count}.{found.name}", node=np.int32(position), match=Match("", codes=found.codes))


@term()
def absdiff(network: Network, attr: Any, pow: float = 1) -> Statistics:
    """The sum over ties of the absolute difference in `attr`, to the power `pow`."""
    if not pow > 0:
        raise ValueError(f"pow must be positive, not {pow!r}.")
    name, values = attributes.one_number(network, attr)
    yield Distance(f"absdiff{'' if pow == 1 else f'{pow:.15g}'}.{name}", values=values - values.min(), power=pow)


@term()
def absdiffcat(network: Network, attr: Any, base: Any = None, levels: Any = None) -> Statistics:
    """For each absolute difference in `attr` other than zero, the ties that have it."""
    name, values = attributes.one_number(network, attr)
    distinct = np.unique(values)
    if len(distinct) > MAX_STATISTICS:
        raise ValueError(f"{name!r} has {len(distinct)} values, too many for categories. Use absdiff.")
    gaps = np.abs(distinct[:, None] - distinct).ravel()
    distances = np.unique([float(f"{gap:.10g}") for gap in gaps])  # 0.3 - 0.2 is 0.2 - 0.1
    halfway = np.append((distances[:-1] + distances[1:]) / 2, np.inf)
    names = [level_name(distance) for distance in distances[1:].tolist()]
    for index in select(names, ALL_BUT_FIRST if levels is None and base is not None else levels, base):
        label = f"absdiff.{name}.{names[index]}"
        yield AtDistance(label, values=values - values.min(), bounds=halfway[index : index + 2])


@term()
def diff(network: Network, attr: Any, pow: float = 1, dir: str = "t-h", sign_action: str = "identity") -> Statistics:
    """The sum over ties of the tail's `attr` less the head's, to the power `pow`; for a power of 0, of its sign."""
    if dir not in _DIRECTIONS or sign_action not in _SIGN_ACTIONS:
        raise ValueError(f"dir must be among {list(_DIRECTIONS)}, and sign.action among {list(_SIGN_ACTIONS)}.")
    name, values = attributes.one_number(network, attr)
    power = as_between("pow", pow, 0, _MAX_POWER)
    ranks = None
    if network.second_mode is not None:
        ranks = attributes.mode(network, 2).astype(np.int32)
    elif not network.directed:
        ranks = np.arange(len(values), dtype=np.int32)
        if sign_action != "abs":
            note_doubt(
                network, f"In an undirected network, diff({name}) depends on the order of the nodes. Use absdiff."
            )
    parts = [f"diff{'' if power == 1 else f'{power:.15g}'}", sign_action * (sign_action != "identity")]
    label = ".".join(filter(None, [*parts, dir * (sign_action != "abs"), name]))
    signed = _DIRECTIONS[dir] * (values - values.min())
    yield Difference(label, values=signed, ranks=ranks, power=whole(power), action=sign_action)


@term()
def edgecov(network: Network, x: Any, attrname: str | None = None, *, name: str | None = None) -> Statistics:
    """The sum over ties of a matrix, or of another graph's ties or their attribute `attrname`.

    `x` is the matrix or graph itself, which `name` labels, or its name in the network's `matrices`.
    """
    suffix, matrix = attributes.dyad_values(network, x, attrname, name)
    yield DyadValues(f"edgecov{suffix}", matrix=matrix)
