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


def _stars(prefix: str, k: Counts, side: int = OUT, among: np.ndarray | None = None) -> Statistics:
    for size in _counts("k", k, 1):
        if size > _MAX_STAR:
            raise ValueError(f"k is {size}, but the limit is {_MAX_STAR}. Use a gwdegree term for high degrees.")
        yield stat.Degrees(f"{prefix}{size}", shape=stat.Choose(size), sides=(side,), among=among)


def _degree_counts(prefix: str, d: Counts, side: int = OUT, among: np.ndarray | None = None) -> Statistics:
    for count in _counts("d", d, 0):
        yield stat.Degrees(f"{prefix}{count}", shape=stat.Equals(count), sides=(side,), among=among)


def _geometric(prefix: str, decay: float, fixed: bool) -> tuple[str, stat.Geometric]:
    if fixed is not True:
        raise ValueError("rvjax does not estimate the decay. Give one, and add fixed=TRUE.")
    if isinstance(decay, str | bool) or not 0 <= decay <= _MAX_DECAY:
        raise ValueError(f"decay must be a number from 0 to {_MAX_DECAY}, not {decay!r}.")
    return f"{prefix}.fixed.{decay:.15g}", stat.Geometric(float(decay))


def _weighted_degrees(
    prefix: str, decay: float, fixed: bool, side: int = OUT, among: np.ndarray | None = None
) -> Statistics:
    label, shape = _geometric(prefix, decay, fixed)
    yield stat.Degrees(label, shape=shape, sides=(side,), among=among)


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


@term("undirected")
def kstar(network: Network, k: Counts) -> Statistics:
    """The sum over nodes of C(degree, k)."""
    return _stars("kstar", k)


@term("directed")
def istar(network: Network, k: Counts) -> Statistics:
    """The sum over nodes of C(in-degree, k)."""
    return _stars("istar", k, IN)


@term("directed")
def ostar(network: Network, k: Counts) -> Statistics:
    """The sum over nodes of C(out-degree, k)."""
    return _stars("ostar", k)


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


@term("undirected")
def degree(network: Network, d: Counts) -> Statistics:
    """Nodes of degree exactly d."""
    return _degree_counts("degree", d)


@term("directed")
def idegree(network: Network, d: Counts) -> Statistics:
    """Nodes of in-degree exactly d."""
    return _degree_counts("idegree", d, IN)


@term("directed")
def odegree(network: Network, d: Counts) -> Statistics:
    """Nodes of out-degree exactly d."""
    return _degree_counts("odegree", d)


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


@term("undirected")
def gwdegree(network: Network, decay: float, fixed: bool = False, *, cutoff: int = 30) -> Statistics:
    """Geometrically weighted degrees."""
    return _weighted_degrees("gwdeg", decay, fixed)


@term("directed")
def gwidegree(network: Network, decay: float, fixed: bool = False, *, cutoff: int = 30) -> Statistics:
    """Geometrically weighted in-degrees."""
    return _weighted_degrees("gwideg", decay, fixed, IN)


@term("directed")
def gwodegree(network: Network, decay: float, fixed: bool = False, *, cutoff: int = 30) -> Statistics:
    """Geometrically weighted out-degrees."""
    return _weighted_degrees("gwodeg", decay, fixed)


@term("bipartite")
def b1star(network: Network, k: Counts) -> Statistics:
    """Stars centred on the first mode."""
    return _stars("b1star", k, among=mode(network, 1))


@term("bipartite")
def b2star(network: Network, k: Counts) -> Statistics:
    """Stars centred on the second mode."""
    return _stars("b2star", k, among=mode(network, 2))


@term("bipartite")
def b1degree(network: Network, d: Counts) -> Statistics:
    """Nodes of the first mode with degree exactly d."""
    return _degree_counts("b1degree", d, among=mode(network, 1))


@term("bipartite")
def b2degree(network: Network, d: Counts) -> Statistics:
    """Nodes of the second mode with degree exactly d."""
    return _degree_counts("b2degree", d, among=mode(network, 2))


@term("bipartite")
def gwb1degree(network: Network, decay: float, fixed: bool = False) -> Statistics:
    """Geometrically weighted degrees of the first mode."""
    return _weighted_degrees("gwb1deg", decay, fixed, among=mode(network, 1))


@term("bipartite")
def gwb2degree(network: Network, decay: float, fixed: bool = False) -> Statistics:
    """Geometrically weighted degrees of the second mode."""
    return _weighted_degrees("gwb2deg", decay, fixed, among=mode(network, 2))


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
