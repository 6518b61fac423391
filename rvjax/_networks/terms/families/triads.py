"""Terms that count paths, triangles and short cycles."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from rvjax._networks.network import Network, note_doubt
from rvjax._networks.terms import attributes
from rvjax._networks.terms.arguments import Counts, as_counts, as_flag
from rvjax._networks.terms.bitgraph import BOTH, IN, OUT, Dyads, Graphs, Rows, size_of, unpack
from rvjax._networks.terms.families.degrees import Degrees
from rvjax._networks.terms.families.reciprocity import Mutual
from rvjax._networks.terms.formula import Formula, alias, term
from rvjax._networks.terms.shapes import Choose
from rvjax._networks.terms.statistics import Reach, Statistic, Statistics, Within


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
        paths = graphs.shared(OUT, IN)
        kinds = ((OUT, 1),) * self.transitive + ((IN, 3),) * self.cyclic
        return jnp.stack([graphs.sum_over(graphs.ties(side), paths) / repeats for side, repeats in kinds]).sum(0)

    def change(self, dyads: Dyads) -> jax.Array:
        sides = ((OUT, IN), (OUT, OUT), (IN, IN)) * self.transitive + ((IN, OUT),) * self.cyclic
        first, *rest = (dyads.count(dyads.tail_rows[a] & dyads.head_rows[b]) for a, b in sides)
        return sum(rest, first)


def _by_kind(rows: Rows) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Those that a node only sends to, only receives from, and does both with."""
    return rows[OUT] & ~rows[IN], rows[IN] & ~rows[OUT], rows[OUT] & rows[IN]


class TransitiveTriads(Statistic):
    """Triads of the types 030T, 120D, 120U and 300."""

    reach = Reach.NEIGHBOURS

    def total(self, graphs: Graphs) -> jax.Array:
        sends, receives, both = _by_kind(graphs.rows)

        def closing(ties: jax.Array, first: jax.Array, second: jax.Array) -> jax.Array:
            return graphs.sum_over(unpack(ties, graphs.size), size_of(first[:, None] & second[None], axis=2))

        on_mutual = closing(both, sends, sends) + closing(both, receives, receives) + closing(both, both, both) / 3
        return closing(sends, sends, receives) + on_mutual / 2

    def change(self, dyads: Dyads) -> jax.Array:
        tail, head = _by_kind(dyads.tail_rows), _by_kind(dyads.head_rows)

        def on_lone_tie(source: tuple[jax.Array, ...], target: tuple[jax.Array, ...]) -> jax.Array:
            return dyads.count(source[0] & (target[0] | target[1] | target[2]) | (source[1] | source[2]) & target[1])

        on_mutual = dyads.count(tail[0] & head[0] | tail[1] & head[1] | tail[2] & head[2])
        return jnp.where(dyads.reverse_tie() > 0, on_mutual - on_lone_tie(head, tail), on_lone_tie(tail, head))


class FourCycles(Statistic):
    def total(self, graphs: Graphs) -> jax.Array:
        paths, mutual = graphs.shared(OUT, IN), graphs.degrees(BOTH)
        walks = graphs.sum_over(~np.eye(graphs.size, dtype=bool)[..., None], paths * paths.swapaxes(0, 1))
        # Less the closed walks that go there and back through one node.
        return (walks - (mutual * (mutual - 1)).sum(0) / (1 if graphs.directed else 2)) / 4

    def change(self, dyads: Dyads) -> jax.Array:
        onward, backward = dyads.head_rows[OUT] & ~dyads.tail_bit, dyads.tail_rows[IN] & ~dyads.head_bit
        return dyads.sum_over(onward, lambda count: count, {OUT: backward})


def _triple_term(kind: str, name: str, doc: str, transitive: bool, cyclic: bool) -> Callable[..., Formula]:
    @term(kind, name, f"{doc} With `attr`, those within a level: in all, or with `diff` for each.")
    def triples(network: Network, attr: Any = None, diff: bool = False, levels: Any = None) -> Statistics:
        whole = Triples(name, transitive=transitive and network.directed, cyclic=cyclic)
        if attr is None:
            yield whole
            return
        found = attributes.factor(network, attr, levels)
        if name != "triangle" and (not as_flag("diff", diff) or len(found.levels) == 1):
            attributes.note_pooling(network, found)
        if as_flag("diff", diff):
            yield from (Within.of(f"{name}.{found.name}.{level}", whole, x - 1) for level, x in found.members())
        else:
            yield Within.of(f"{name}.{found.name}", whole, found.codes)

    return triples


triangle = _triple_term("any", "triangle", "Triangles; if directed, transitive plus cyclic triples.", True, True)
ttriple = _triple_term("directed", "ttriple", "Triples i -> j -> k with i -> k.", True, False)
ctriple = _triple_term("directed", "ctriple", "Cycles i -> j -> k -> i.", False, True)
triangles, ttriad, ctriad = alias("triangles", triangle), alias("ttriad", ttriple), alias("ctriad", ctriple)


@term()
def twopath(network: Network) -> Statistics:
    """Paths of two ties between distinct nodes."""
    if network.directed:
        yield DirectedTwoPaths("twopath")
    else:
        yield Degrees("twopath", shape=Choose(2), sides=(OUT,), among=None)


@term("directed")
def m2star(network: Network) -> Statistics:
    """Mixed two-stars, which are the paths of two ties."""
    yield DirectedTwoPaths("m2star")


@term("directed")
def transitive(network: Network) -> Statistics:
    """Triads of the types 030T, 120D, 120U and 300."""
    note_doubt(
        network,
        "The term transitive counts triads, as statnet's manual defines it, but ergm itself counts transitive "
        "triples. To repeat an analysis from R, use ttriple.",
    )
    yield TransitiveTriads("transitive")


@term()
def cycle(network: Network, k: Counts) -> Statistics:
    """Cycles of k ties, up to 4."""
    for length in as_counts("k", k, 2 if network.directed else 3):
        if length > 4:
            raise ValueError(f"cycles of {length} ties are not supported; the limit is 4.")
        label = f"cycle{length}"
        yield (Mutual(label), Triples(label, transitive=False, cyclic=True), FourCycles(label))[length - 2]
