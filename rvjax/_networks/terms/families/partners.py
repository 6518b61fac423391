"""Terms that sum a function of how many partners two nodes share."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from rvjax._core.pytree import Array, take
from rvjax._networks.network import Network
from rvjax._networks.terms import attributes, shapes
from rvjax._networks.terms.arguments import Counts, as_between, as_counts, as_flag, geometric
from rvjax._networks.terms.bitgraph import BOTH, IN, OUT, Dyads, Graphs, on_side, pack, size_of, unpack
from rvjax._networks.terms.formula import Formula, alias, term
from rvjax._networks.terms.statistics import Combination, Reach, Statistic, Statistics, Within

# A partner of the pair (i, j) lies on the first side of i, and on the second side of j.
_TYPES = {"OTP": (OUT, IN), "ITP": (IN, OUT), "OSP": (OUT, OUT), "ISP": (IN, IN), "RTP": (BOTH, BOTH)}
_OPPOSITE = {OUT: IN, IN: OUT, BOTH: BOTH}
_GAINERS = {OUT: (0,), IN: (1,), BOTH: (0, 1)}  # the ends of a new tie, tail then head, that gain a node on each side


class SharedPartners(Statistic):
    """The sum over ties, or over all pairs, of a function of the number of partners that their ends share."""

    static = ("shape", "tied_only", "sides")
    shape: shapes.Shape
    tied_only: bool
    sides = (OUT, IN)
    # For a sum over the pairs of an undirected network:
    pairs: Array | None = None  # (nodes, words): those that count
    through: Array | None = None  # (1, words): the nodes that count as partners

    def total(self, graphs: Graphs) -> jax.Array:
        pairs = graphs.ties() if self.tied_only else ~np.eye(graphs.size, dtype=bool)[..., None]
        if self.pairs is not None:
            pairs = pairs & unpack(self.pairs, graphs.size)[..., None]
        if self.through is not None:
            graphs = Graphs((graphs.rows[OUT] & self.through[..., None],), graphs.dtype)
        return graphs.sum_over(pairs, self.shape(graphs.shared(*self.sides)))

    def change(self, dyads: Dyads) -> jax.Array:
        first, second = self.sides
        tail, head = dyads.tail_rows, dyads.head_rows
        if dyads.directed:
            parts = [self._gain(dyads, end, first, second, OUT) for end in _GAINERS[first]]
            parts += [self._gain(dyads, end, second, first, IN) for end in _GAINERS[second]]
            others = sum(parts[1:], parts[0]) * (dyads.reverse_tie() if first == BOTH else 1)
        elif self.tied_only:  # both ends gain with the same nodes, which one pass serves
            others = dyads.sum_over(head[OUT] & tail[OUT], self.shape.step, {IN: tail[OUT], OUT: head[OUT]})
        else:
            others = self._gain(dyads, 0, OUT, IN, OUT) + self._gain(dyads, 1, IN, OUT, IN)
        if not self.tied_only:
            return others
        return others + self.shape(dyads.count(on_side(tail, first) & on_side(head, second)))

    def _gain(self, dyads: Dyads, end: int, own_side: int, far_side: int, tied_side: int) -> jax.Array:
        """From the pairs of this end with a third node, of which the other end becomes a partner."""
        rows, bits = (dyads.tail_rows, dyads.head_rows), (dyads.tail_bit, dyads.head_bit)
        thirds = on_side(rows[1 - end], _OPPOSITE[far_side]) & ~bits[end]
        own = on_side(rows[end], own_side)
        if self.tied_only:
            thirds &= rows[end][tied_side]
        if self.pairs is not None:
            thirds &= dyads.fetch(self.pairs, (dyads.tails, dyads.heads)[end])
        if self.through is None:
            return dyads.sum_over(thirds, self.shape.step, {far_side: own})
        through = dyads.fetch(self.through, 0 * dyads.tails)
        return dyads.count(through & bits[1 - end]) * dyads.sum_over(thirds, self.shape.step, {far_side: own & through})


class AlikePartners(Statistic):
    """The sum, over `centres` and groups of the other nodes, of a function of a centre's ties to a group."""

    static = ("shape",)
    reach = Reach.NEIGHBOURS
    shape: shapes.Shape
    centres: Array
    groups: Array  # (groups + 1, words), with an empty one last
    codes: Array  # each node's group

    def total(self, graphs: Graphs) -> jax.Array:
        counts = size_of(graphs.rows[OUT][:, None] & self.groups[None, ..., None], axis=2).astype(graphs.dtype)
        return jnp.where(self.centres[:, None], self.shape(counts).sum(1), 0).sum(0)

    def change(self, dyads: Dyads) -> jax.Array:
        total = jnp.zeros(dyads.tie.shape, dyads.dtype)
        ends = (dyads.tails, dyads.heads)
        for centre, other, rows in zip(ends, ends[::-1], (dyads.tail_rows, dyads.head_rows), strict=True):
            alike = dyads.count(rows[OUT] & dyads.fetch(self.groups, take(self.codes, other)))
            total += jnp.where(take(self.centres, centre), self.shape.step(alike), 0)
        return total


def _partner_terms(stem: str, pairs: str, number: int = 0) -> list[Callable[..., Formula]]:
    """The counts and their geometrically weighted sum. `number` is a mode's."""
    kind, without = ("bipartite", "type") if number else ("any", "")
    exactly = f"{pairs} with exactly d shared partners."
    if number:
        geometrically = f"As `gwdsp`, for the pairs in mode {number}."
    else:
        exactly += " `type` says which count in a directed network."
        geometrically = f"{pairs}' geometrically weighted shared partners. The decay is estimated unless `fixed`."

    def of(network: Network, label: str, type: str) -> Statistic:
        if (among := attributes.mode(network, number)) is not None:
            return SharedPartners(label, shape=None, tied_only=False, pairs=pack(np.outer(among, among)))
        if not isinstance(type, str) or type.upper() not in _TYPES and (network.directed or type != "UTP"):
            raise ValueError(f"type must be among {list(_TYPES)}, not {type!r}.")
        sides = _TYPES[type.upper() if network.directed else "OTP"]
        label += f".{type.upper()}" * network.directed
        of_ties, of_all = (SharedPartners(label, shape=None, tied_only=x, sides=sides) for x in (True, False))
        return {"esp": of_ties, "dsp": of_all, "nsp": Combination(label, first=of_all, second=of_ties, factor=-1)}[stem]

    @term(kind, stem, exactly, without)
    def counts(network: Network, d: Counts, type: str = "OTP") -> Statistics:
        inner = of(network, stem, type)
        return (inner.with_shape(shapes.Equals(k))._replace(label=f"{inner.label}{k}") for k in as_counts("d", d, 0))

    @term(kind, f"gw{stem}", geometrically, without)
    def weighted(
        network: Network, decay: Any = None, fixed: bool = False, cutoff: int = 30, type: str = "OTP"
    ) -> Statistics:
        inner = of(network, f"gw{stem}", type)
        yield geometric(network, inner, decay, fixed, cutoff, inner.label)

    # statnet has other names for them in directed networks.
    aliases = [] if number else [alias(f"d{stem}", counts), alias(f"dgw{stem}", weighted)]
    return [counts, weighted, *aliases]


esp, gwesp, desp, dgwesp = _partner_terms("esp", "Ties")
dsp, gwdsp, ddsp, dgwdsp = _partner_terms("dsp", "Pairs")
nsp, gwnsp, dnsp, dgwnsp = _partner_terms("nsp", "Untied pairs")
b1dsp, gwb1dsp = _partner_terms("b1dsp", "Pairs in mode 1", number=1)
b2dsp, gwb2dsp = _partner_terms("b2dsp", "Pairs in mode 2", number=2)


def _closed_ties(name: str, path: str, type: str) -> Callable[..., Formula]:
    @term("any", name, f"Ties i -> j with a path {path}; with `attr`, all within a level.")
    def closed(network: Network, attr: Any = None, levels: Any = None) -> Statistics:
        whole = SharedPartners(name, shape=shapes.InRange(1), tied_only=True, sides=_TYPES[type])
        found = attributes.groups(network, attr, levels)
        yield whole if attr is None else Within.of(f"{name}.{found.name}", whole, found.codes)

    return closed


transitiveties = _closed_ties("transitiveties", "i -> k -> j", "OTP")
cyclicalties = _closed_ties("cyclicalties", "j -> k -> i", "ITP")


def _matching_paths(label: str, codes: np.ndarray, centres: np.ndarray, alpha: float, beta: float) -> Statistic:
    if alpha < 1:
        pairs = pack((codes[:, None] == codes) & (codes >= 0))
        shape = shapes.Power(alpha)
        return SharedPartners(label, shape=shape, tied_only=False, pairs=pairs, through=pack(centres[None]))
    count = codes.max() + 1
    sets, own = pack(np.arange(count + 1)[:, None] == codes), np.int32(np.where(codes < 0, count, codes))
    return AlikePartners(label, shape=shapes.DiscountedPairs(beta), centres=centres, groups=sets, codes=own)


def _match_term(number: int, nodes: str) -> Callable[..., Formula]:
    doc = f"Two-paths between {nodes} that match on `attr`. `alpha` discounts them by pair, or `beta` by tie."

    @term("bipartite", f"b{number}nodematch", doc, without=f"byb{number}attr")
    def two_paths(
        network: Network,
        attr: Any,
        diff: bool = False,
        keep: Any = None,
        alpha: float = 1,
        beta: float = 1,
        byb1attr: Any = None,
        byb2attr: Any = None,
        levels: Any = None,
    ) -> Statistics:
        alpha, beta = as_between("alpha", alpha, 0, 1), as_between("beta", beta, 0, 1)
        if alpha < 1 and beta < 1:
            raise ValueError("give only one of alpha and beta.")
        by = byb2attr if number == 1 else byb1attr
        own_mode, other_mode = attributes.mode(network, number), attributes.mode(network, 3 - number)
        found = attributes.factor(network, attr, keep if levels is None else levels, among=own_mode)
        groups = [(f".{name}", x - 1) for name, x in found.members()] if as_flag("diff", diff) else [("", found.codes)]
        for group, codes in groups:
            for level, centres in attributes.factor(network, by, among=other_mode).members():
                label = f"b{number}nodematch.{found.name}{group}" + f".{level}" * (by is not None)
                yield _matching_paths(label, codes, centres, alpha, beta)

    return two_paths


b1nodematch = _match_term(1, "first-mode nodes")
b2nodematch = _match_term(2, "second-mode nodes")
