"""From listed edges and their values to ties."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from rvjax._inputs.labels import are_numbered
from rvjax._networks.network import Network
from rvjax._networks.reading.labels import MAX_NODES, check_size
from rvjax._networks.reading.misreads import number_advice
from rvjax._networks.reading.options import Options
from rvjax._networks.reading.tables import Table, as_numbers, simple_name
from rvjax._networks.record import Reading

_REMOVE_LOOPS = (
    "Call graph.remove_edges_from(list(networkx.selfloop_edges(graph))), or in igraph graph.simplify(multiple=False)."
)
_TIE_NAMES = ("tie", "tied", "edge", "link", "value")


@dataclasses.dataclass(frozen=True)
class Edges:
    """The ends of each edge as positions among `labels`, and its other columns or attributes."""

    labels: tuple[Any, ...]
    tails: np.ndarray
    heads: np.ndarray
    columns: Mapping[Any, np.ndarray]

    def name(self, where: np.ndarray) -> str:
        """Names the first edge that is marked."""
        first = np.flatnonzero(where)[0]
        return f"The edge between {self.labels[self.tails[first]]!r} and {self.labels[self.heads[first]]!r}"


def from_edges(edges: Edges, directed: bool | None, options: Options, reading: Reading, is_table: bool) -> Network:
    """`directed` is None for a table whose direction was not given."""
    values = _values(edges, options, reading, is_table)
    tails, heads = edges.tails, edges.heads
    count = len(edges.labels)
    if (loops := (tails == heads) & (np.nan_to_num(values) != 0)).any():
        node = edges.labels[tails[loops][0]]
        raise ValueError(
            f"Node {node!r} has a self-loop, which no model here allows. "
            + ("Keep only the rows whose ends differ." if is_table else _REMOVE_LOOPS)
            + (" If the two modes share their labels, add a prefix to one mode's." if options.bipartite else "")
        )
    values = as_ties(values, options, reading, edges.name)
    if not (directed or is_table):
        tails, heads = np.minimum(tails, heads), np.maximum(tails, heads)
    is_pair = tails != heads
    forward, back = tails * count + heads, heads * count + tails
    _, kinds, listings = np.unique(forward, return_inverse=True, return_counts=True)
    if (repeated := is_pair & (listings[kinds] > 1)).any():
        if not options.binarize:
            raise ValueError(f"{edges.name(repeated)} is repeated. Keep one, or pass binarize=True to count it once.")
        reading.facts["repeats"] = "repeated edges counted once"
    tied = np.isin(forward, forward[values == 1])
    unseen = np.isin(forward, forward[np.isnan(values)]) & is_pair & ~tied
    if not directed:
        differs = (tied != np.isin(back, forward[tied])) | (unseen != np.isin(back, forward[unseen]))
        # An undirected table may list ties twice, if the two rows agree.
        both = is_pair & np.isin(back, forward)
        if (both & differs).any():
            raise ValueError(
                f"{edges.name(both & differs)} has a different value in each direction. "
                f"Pass directed=True, or make them agree."
            )
        if (both & tied).any():
            if directed is None and (tied & ~both).any():
                raise ValueError(
                    f"{edges.name(both & tied)} is repeated in the other direction, but not every edge is. Pass "
                    f"directed=True to keep the directions, or directed=False to count each pair once."
                )
            reading.facts["both ways"] = "ties listed both ways counted once"
        tails, heads = np.r_[tails, heads], np.r_[heads, tails]
        tied, unseen = np.tile([tied, unseen], 2)
    check_size(count, is_dense=unseen.any())
    missing = as_adjacency(count, tails[unseen], heads[unseen]) if unseen.any() else None
    ties = as_adjacency(count, tails[tied], heads[tied])
    return Network(ties, edges.labels, bool(directed), missing=missing, _reading=reading)


def as_adjacency(count: int, tails: np.ndarray, heads: np.ndarray) -> Any:
    """A boolean matrix, which is sparse beyond `MAX_NODES`."""
    from scipy import sparse

    matrix = sparse.csr_array((np.ones(len(tails), bool), (tails, heads)), (count, count))
    return matrix if count > MAX_NODES else matrix.toarray()


def as_ties(values: np.ndarray, options: Options, reading: Reading, name: Callable[[np.ndarray], str]) -> np.ndarray:
    """0, 1 and NaN. `name` describes the first marked edge."""
    weighted = (values != 0) & (values != 1) & ~np.isnan(values)
    if not weighted.any():
        return values
    if (unfit := (values < 0) | np.isinf(values)).any():
        raise ValueError(
            f"{name(unfit)} has weight {values[unfit][0]:g}, which may or may not be a tie. Recode it as 0 or 1, "
            f"or as NaN if it is missing."
        )
    if not options.binarize:
        raise ValueError(
            f"{name(weighted)} has weight {values[weighted][0]:g}, but the models are for binary ties. "
            f"Pass binarize=True to count every positive weight as a tie."
        )
    reading.facts["weights"] = "positive weights counted as ties"
    return np.sign(values)


def _values(edges: Edges, options: Options, reading: Reading, is_table: bool) -> np.ndarray:
    """A number for each edge, and NaN for a missing dyad."""
    named = {simple_name(name): name for name in edges.columns}
    unseen = np.zeros(len(edges.tails), bool)
    if "na" in named:
        unseen = np.nan_to_num(_numbers(edges, named["na"])) != 0
    is_chosen = options.names_value
    name = Table(dict(edges.columns)).find(options.edge_value, "edge_value") if is_chosen else named.get("weight")
    if options.edge_value is None:
        _check_unused(edges, [other for other in edges.columns if other not in (name, named.get("na"))], reading)
    if name is None or options.edge_value is False:
        return np.where(unseen, np.nan, 1.0)
    values = _numbers(edges, name)
    reading.facts["value"] = f"values from {name!r}"
    blank = np.isnan(values) & ~unseen & (edges.tails != edges.heads)
    has_zeros = (values == 0).any()
    if blank.any() and (not has_zeros if is_chosen else is_table and has_zeros):
        raise ValueError(
            f"{edges.name(blank)} has no {name!r}, which could mean a tie, no tie or a missing dyad. Fill it in with 1 "
            f"or 0, or list the pair in missing=."
        )
    if not is_chosen:
        if is_table and blank.any() and not blank.all():
            reading.remark(f"{edges.name(blank)} has no {name!r}, and was read as a tie. Pass edge_value=False if so.")
        if len(values) and not values.any():
            reading.remark(f"Every {name!r} is 0, so there are no ties. Pass edge_value=False to count every edge.")
        values[np.isnan(values) & (blank | ~has_zeros)] = 1
    return np.where(unseen, np.nan, values)


def _numbers(edges: Edges, name: Any) -> np.ndarray:
    values, unread = as_numbers(edges.columns[name])
    if unread.any():
        cell = edges.columns[name][unread][0]
        raise ValueError(f"{edges.name(unread)} has {name!r} {cell!r}, which is not a number.{number_advice(cell)}")
    return values


def _check_unused(edges: Edges, names: list[Any], reading: Reading) -> None:
    """Finds the columns that may say which of the listed pairs are tied."""
    if not names or not len(edges.tails):
        return
    pairs = np.unique(np.sort([edges.tails, edges.heads], 0)[:, edges.tails != edges.heads], axis=1)
    count = len(np.unique(pairs))
    across = len(set(edges.tails)) * len(set(edges.heads))
    has_every_pair = pairs.shape[1] >= 3 and pairs.shape[1] == count * (count - 1) // 2
    has_every_pair |= pairs.shape[1] == across > max(len(set(edges.tails)), len(set(edges.heads)))
    for name in names:
        column = edges.columns[name]
        values, unread = as_numbers(column)
        seen = values[~np.isnan(values)]
        is_binary = not unread.any() and len(seen) > 0 and np.isin(seen, (0, 1)).all()
        has_gaps = not unread.any() and (seen <= 0).any() and not (len(seen) > 2 and are_numbered(np.sort(seen)))
        has_gaps |= is_binary and len(seen) < len(values)
        varies = len(set(map(str, column.tolist()))) > 1
        if simple_name(name) == "id" or (not varies and simple_name(name) not in _TIE_NAMES):
            continue
        options = f"Pass edge_value={name!r} if it says which pairs are tied, or edge_value=False if all of them are."
        if has_gaps and is_binary and (has_every_pair and count > 3 or simple_name(name) in _TIE_NAMES):
            raise ValueError(f"The edges have {name!r}, which is 1 for only some of them. {options}")
        if has_gaps or (has_every_pair and varies):
            reading.remark(f"Every listed edge was read as a tie, whatever its {name!r}. {options}")
