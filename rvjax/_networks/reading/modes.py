"""Splits a network into two modes, and settles which is the first."""

import dataclasses
from typing import Any

import numpy as np

from rvjax._inputs.labels import canonical, folded, is_blank
from rvjax._networks.network import Network, name_pair, note_doubt, possible_dyads, reading_of
from rvjax._networks.reading.edges import Edges
from rvjax._networks.reading.labels import check_size
from rvjax._networks.reading.options import Options
from rvjax._networks.reading.tables import as_number, simple_name
from rvjax._networks.record import Order

# The names that NetworkX, igraph and statnet use, and the value that marks the first mode in each.
FIRST_VALUES = {"bipartite": 0, "type": 0, "is_actor": 1}
ROWS_FIRST = "mode 1 is the rows"


def with_modes(network: Network, options: Options, edges: Edges | None) -> Network:
    """`edges` are those of an edge table, whose two columns may be the modes."""
    if isinstance(options.bipartite, str):
        name = options.bipartite if options.bipartite in network.attributes else None
    else:
        name = next((x for known in FIRST_VALUES for x in network.attributes if simple_name(x) == known), None)
    if network.second_mode is not None and options.first_mode is None:
        if name is not None and reading_of(network).facts.get("modes") == ROWS_FIRST:
            _compare_with_rows(network, name, network.second_mode, is_named=options.bipartite is not True)
        return network
    if network.directed:
        raise ValueError("A bipartite network must be undirected. Convert the graph, or leave out directed=True.")
    check_size(len(network.nodes), is_dense=True)
    reading = reading_of(network)
    reading.doubts[:] = [doubt for doubt in reading.doubts if doubt.if_used != Order.OF_MODES]
    if name is not None:
        second = _from_attribute(network, name, options.first_mode, edges)
    elif edges is not None and options.bipartite is True and options.first_mode is None:
        second = _from_columns(network, edges)
    else:
        wanted = tuple(FIRST_VALUES) if options.bipartite is True else repr(options.bipartite)
        raise ValueError(
            f"bipartite needs a node attribute {wanted}, but there are {list(network.attributes)}. "
            f'Pass bipartite="attribute" to name the one that holds the mode.'
        )
    network = dataclasses.replace(network, second_mode=second)
    possible = possible_dyads(network)
    if (within := network.adjacency & ~possible).any():
        raise ValueError(
            f"{name_pair(network, within)} are tied but in the same mode. Remove the tie or correct the modes."
        )
    missing = None if network.missing is None else network.missing & possible
    return dataclasses.replace(network, missing=missing if missing is not None and missing.any() else None)


def _compare_with_rows(network: Network, name: str, second: np.ndarray, is_named: bool) -> None:
    """Checks the modes of a matrix's rows and columns against those in the node table."""
    cells = network.attributes[name]
    shown = {canonical(cell): cell for cell in cells}
    if not np.array_equal([canonical(cell) != canonical(cells[0]) for cell in cells], second) or len(shown) != 2:
        if is_named:
            raise ValueError(
                f"{name!r} does not split the matrix's rows from its columns. Correct it, or pass bipartite=True."
            )
        return
    first = _by_convention(name, shown)
    if np.array_equal([canonical(cell) == first for cell in cells], second):
        text = (
            f"The matrix's rows are one first mode, and {name!r} gives the other. Pass first_mode={cells[0]!r} "
            f"for the rows, or first_mode={shown[first]!r} for the columns."
        )
        note_doubt(network, text, if_used=Order.OF_MODES, is_fatal=True)


def _from_attribute(network: Network, name: str, first_mode: Any, edges: Edges | None) -> np.ndarray:
    cells = list(network.attributes[name])
    for node, cell in zip(network.nodes, cells, strict=True):
        if is_blank(cell):
            raise ValueError(f"Node {node!r} has no mode. Give every node of a bipartite network its {name!r}.")
    shown = {canonical(cell): cell for cell in cells}
    if len(shown) != 2:
        raise ValueError(f"A bipartite network has two modes, but {name!r} holds {list(shown.values())[:6]}.")
    members = {kind: np.array([canonical(cell) == kind for cell in cells]) for kind in shown}
    kinds = sorted(shown, key=lambda kind: (isinstance(kind, str), kind))
    if first_mode is not None:
        first = canonical(first_mode)
        if first not in kinds:
            raise ValueError(f"first_mode is {first_mode!r}, but {name!r} holds {list(shown.values())}.")
    elif (first := _by_convention(name, shown)) is None:
        first = kinds[0]
        _doubt_order(network, name, [shown[kind] for kind in kinds], members[first], edges)
    reading_of(network).facts["modes"] = f"mode 1 is {name}={shown[first]!r}"
    return ~members[first]


def _by_convention(name: str, shown: dict[Any, Any]) -> Any:
    """The first mode's value where a library's convention or the values themselves say so, or else None."""
    numbers = {kind: as_number(kind) for kind in shown}
    is_flag = set(numbers.values()) == {0, 1}
    if is_flag and simple_name(name) in FIRST_VALUES:
        return next(kind for kind in shown if numbers[kind] == FIRST_VALUES[simple_name(name)])
    is_yes_no = is_flag and (
        simple_name(name).startswith(("is_", "is.")) or not all(type(x) in (int, float) for x in shown.values())
    )
    if not is_yes_no and not any(isinstance(kind, str) for kind in shown):
        return min(shown)
    for kind, other in (tuple(shown), tuple(shown)[::-1]):
        if folded(kind) in ("actor", "actors") or folded(other) in ("event", "events"):
            return kind
    return None


def _doubt_order(network: Network, name: str, kinds: list[Any], first: np.ndarray, edges: Edges | None) -> None:
    """The value that sorts first is taken. It is an error if the layout of the data points to the other."""
    text = (
        f"Nothing says whether {kinds[0]!r} or {kinds[1]!r} of {name!r} is the first mode. "
        f"Pass first_mode={kinds[0]!r} or first_mode={kinds[1]!r}."
    )
    # statnet lists the first mode first: among the nodes, in an edge table's columns and in a matrix's rows.
    is_contradicted = not first[0] and np.count_nonzero(np.diff(first)) == 1
    is_contradicted |= edges is not None and len(edges.tails) > 0 and not first[edges.tails].any()
    for other, value in FIRST_VALUES.items():
        if other != name and other in network.attributes:
            is_contradicted |= [as_number(x) == value for x in network.attributes[other]] == (~first).tolist()
    if not is_contradicted:
        text += f" Without either, it is {kinds[0]!r}, which sorts first."
    note_doubt(network, text, if_used=Order.OF_MODES, is_fatal=bool(is_contradicted))


def _from_columns(network: Network, edges: Edges) -> np.ndarray:
    count = len(network.nodes)
    first, second = np.isin(np.arange(count), edges.tails), np.isin(np.arange(count), edges.heads)
    advice = 'Give the node table a column for the mode, and pass bipartite="column".'
    if (first & second).any():
        raise ValueError(
            f"Node {network.nodes[np.flatnonzero(first & second)[0]]!r} is in both columns of the edge table, so they "
            f"are not the two modes. {advice} If the modes share their labels, add a prefix to one mode's."
        )
    reading_of(network).facts["modes"] = "mode 1 is the edges' first end"
    known, unknown = np.flatnonzero(first | second), np.flatnonzero(~(first | second))
    if unknown.size:
        text = f"Node {network.nodes[unknown[0]]!r} has no ties, so the edge table does not give its mode"
        if np.count_nonzero(np.diff(second[known])) != 1:
            raise ValueError(f"{text}. {advice}")
        # The nodes are listed one mode after the other.
        second[unknown] = second[known[np.maximum(np.searchsorted(known, unknown) - 1, 0)]]
        note_doubt(network, f"{text}. It was given that of the nodes listed before it. {advice}")
    return second
