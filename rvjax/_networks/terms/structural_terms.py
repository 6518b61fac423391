"""Terms that depend on the ties alone, with statnet's names, arguments and labels."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np

from rvjax._core.checks import as_count
from rvjax._core.pytree import float_dtype
from rvjax._networks.network import Network
from rvjax._networks.reading.remarks import note_use
from rvjax._networks.record import Order
from rvjax._networks.terms import statistics as stat
from rvjax._networks.terms.bitgraph import IN, OUT
from rvjax._networks.terms.formula import Formula, Term, term

Counts = int | Sequence[int]
Statistics = Iterator[stat.Statistic]
_MAX_STAR, _MAX_DECAY = 10, 50


def _counts(name: str, values: Counts, minimum: int) -> list[int]:
    whole = (int(x) if isinstance(x, float) and x.is_integer() else x for x in np.ravel(values).tolist())
    return [as_count(name, value, minimum) for value in whole]


def _geometric(prefix: str, decay: float, fixed: bool) -> tuple[str, stat.Geometric]:
    if fixed is not True:
        raise ValueError("rvjax does not estimate the decay. Give one, and add fixed=TRUE.")
    if isinstance(decay, str | bool) or not 0 <= decay <= _MAX_DECAY:
        raise ValueError(f"decay must be a number from 0 to {_MAX_DECAY}, not {decay!r}.")
    return f"{prefix}.fixed.{decay:.15g}", stat.Geometric(float(decay))


def _partner_prefix(name: str, network: Network, type: str) -> str:
    if network.directed and type != "OTP":
        raise ValueError(f"only type='OTP' (outgoing two-paths) is supported, not {type!r}.")
    return f"{name}.OTP" if network.directed else name


def mode(network: Network, number: int) -> np.ndarray:
    """Which nodes are in mode 1, or in mode 2."""
    note_use(network, Order.OF_MODES)
    return np.equal(np.asarray(network.second_mode), number == 2)


@term()
def edges(network: Network) -> Statistics:
    """The number of ties."""
    yield stat.Edges("edges")


@term("directed")
def mutual(network: Network) -> Statistics:
    """Pairs tied in both directions."""
    yield stat.Mutual("mutual")


@term()
def triangle(network: Network) -> Statistics:
    """Triangles; in a directed network, transitive plus cyclic triples."""
    yield stat.Triples("triangle", transitive=network.directed, cyclic=True)


@term("directed")
def ttriple(network: Network) -> Statistics:
    """Triples i -> j -> k with i -> k."""
    yield stat.Triples("ttriple", transitive=True, cyclic=False)


@term("directed")
def ctriple(network: Network) -> Statistics:
    """Cycles i -> j -> k -> i."""
    yield stat.Triples("ctriple", transitive=False, cyclic=True)


@term()
def twopath(network: Network) -> Statistics:
    """Paths of two ties between distinct nodes."""
    if network.directed:
        yield stat.DirectedTwoPaths("twopath")
    else:
        yield stat.Degrees("twopath", shape=stat.Choose(2), sides=(OUT,), among=None)


@term()
def isolates(network: Network) -> Statistics:
    """Nodes with no tie."""
    yield stat.Degrees("isolates", shape=stat.Equals(0), sides=(OUT, IN)[: 1 + network.directed], among=None)


@term()
def esp(network: Network, d: Counts, type: str = "OTP") -> Statistics:
    """Ties whose ends have exactly d shared partners."""
    for count in _counts("d", d, 0):
        label = f"{_partner_prefix('esp', network, type)}{count}"
        yield stat.SharedPartners(label, shape=stat.Equals(count), tied_only=True)


@term()
def gwesp(network: Network, decay: float, fixed: bool = False, cutoff: int = 30, type: str = "OTP") -> Statistics:
    """Geometrically weighted shared partners of ties. A fixed decay makes no use of `cutoff`."""
    label, shape = _geometric(_partner_prefix("gwesp", network, type), decay, fixed)
    yield stat.SharedPartners(label, shape=shape, tied_only=True)


@term()
def gwdsp(network: Network, decay: float, fixed: bool = False, cutoff: int = 30, type: str = "OTP") -> Statistics:
    """Geometrically weighted shared partners of all dyads."""
    label, shape = _geometric(_partner_prefix("gwdsp", network, type), decay, fixed)
    yield stat.SharedPartners(label, shape=shape, tied_only=False)


def _degree_terms(kind: str, prefix: str, words: str, side: int = OUT, number: int = 0) -> list[Callable[..., Formula]]:
    """The star, degree and gw-degree terms of one kind of degree. `number` is a mode's."""

    def of(network: Network, label: str, shape: Any) -> stat.Statistic:
        return stat.Degrees(label, shape=shape, sides=(side,), among=mode(network, number) if number else None)

    @term(kind, f"{prefix or 'k'}star", f"The sum over nodes of C({words}, k).")
    def stars(network: Network, k: Counts) -> Statistics:
        for size in _counts("k", k, 1):
            if size > _MAX_STAR:
                raise ValueError(f"k is {size}, but the limit is {_MAX_STAR}. Use a gwdegree term for high degrees.")
            yield of(network, f"{prefix or 'k'}star{size}", stat.Choose(size))

    @term(kind, f"{prefix}degree", f"Nodes whose {words} is exactly d.")
    def counts(network: Network, d: Counts) -> Statistics:
        return (of(network, f"{prefix}degree{count}", stat.Equals(count)) for count in _counts("d", d, 0))

    @term(kind, f"gw{prefix}degree", f"The geometrically weighted {words}. A fixed decay makes no use of `cutoff`.")
    def weighted(network: Network, decay: float, fixed: bool = False, *, cutoff: int = 30) -> Statistics:
        yield of(network, *_geometric(f"gw{prefix}deg", decay, fixed))

    return [stars, counts, weighted]


kstar, degree, gwdegree = _degree_terms("undirected", "", "degree")
istar, idegree, gwidegree = _degree_terms("directed", "i", "in-degree", IN)
ostar, odegree, gwodegree = _degree_terms("directed", "o", "out-degree")
b1star, b1degree, gwb1degree = _degree_terms("bipartite", "b1", "degree in the first mode", number=1)
b2star, b2degree, gwb2degree = _degree_terms("bipartite", "b2", "degree in the second mode", number=2)


def custom(label: str, statistic: Callable[[jax.Array], Any], change: Callable[..., Any] | None = None) -> Formula:
    """A term of your own, written in JAX.

    Args:
        label: The coefficient's name.
        statistic: `statistic(adjacency)`, a number, from a matrix of 0.0 and 1.0.
        change: `change(adjacency, i, j)`, how much the tie from i to j would add to a graph that
            lacks it. By default the difference of two statistics, which is slower.
    """

    def build(network: Network) -> Statistics:
        result = jax.eval_shape(statistic, jax.ShapeDtypeStruct(network.adjacency.shape, float_dtype()))
        if getattr(result, "shape", None) != ():
            raise ValueError(f"Term {label}: its statistic must return one number, not {result}.")
        yield stat.Custom(str(label), statistic=statistic, difference=change)

    return Formula((Term(str(label), build),))
