"""Takes networks from NetworkX, igraph, NumPy, SciPy and pandas, without importing any of them."""

import dataclasses
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from rvjax._core.checks import as_real
from rvjax._networks.network import (
    Network,
    as_column,
    as_labels,
    check_size,
    from_values,
    is_absent,
    with_modes,
)

_LABEL_COLUMNS = ("name", "id", "node", "label", "vertex.names")
_END_COLUMNS = (("from", "to"), ("source", "target"), ("tail", "head"), ("sender", "receiver"))

Edge = tuple[Any, Any, Mapping[str, Any]]


def network(
    graph: Any,
    nodes: Any = None,
    *,
    directed: bool | None = None,
    bipartite: bool | str | None = None,
    missing: Iterable[tuple[Any, Any]] = (),
) -> Network:
    """Reads a network, keeping its isolates, labels and node attributes.

    Args:
        graph: A NetworkX or igraph graph; a NumPy, SciPy sparse or pandas adjacency matrix, with NaN
            for missing dyads; or an edge table (a DataFrame, a dict of columns, or a list of pairs).
        nodes: A node table (a DataFrame or a dict of columns) or a list of labels. An edge table needs
            one, since it cannot show isolates. Labels come from a column called name, id, node or
            label, else from an index that is not the default, else from the first column.
        directed: By default a graph says so itself, a matrix is directed if it is not symmetric, and
            an edge table is undirected.
        bipartite: The node attribute that holds the mode. True takes "bipartite" or "type", or reads
            a matrix as first mode by second mode.
        missing: Pairs of labels whose tie was not observed. An edge with `na=True` is one too.
    """
    if isinstance(graph, tuple) and len(graph) == 2 and nodes is None and _is_table(graph[0]):
        graph, nodes = graph
    if isinstance(graph, Network) or hasattr(graph, "is_directed"):
        result = graph if isinstance(graph, Network) else _from_graph(graph)
        if directed is not None and directed != result.directed:
            raise ValueError(f"directed={directed} contradicts the graph. Convert the graph, or leave it out.")
        result = _with_nodes(result, nodes, by_label=True)
    elif _is_edge_table(graph, nodes, bipartite):
        result = _from_edge_table(graph, nodes, bool(directed))
    else:
        result = _from_matrix(graph, nodes, directed, bipartite is True)
    if bipartite and result.second_mode is None:
        names = ("bipartite", "type") if bipartite is True else (bipartite,)
        found = [name for name in names if name in result.attributes]
        if not found:
            raise ValueError(f"bipartite needs a node attribute {names}, but there are {list(result.attributes)}.")
        result = with_modes(result, result.attributes[found[0]])
    pairs = [(tail, head, {"na": True}) for tail, head in missing]
    if not pairs:
        return result
    unseen = np.isnan(_fill(pairs, result.nodes, result.directed, allow_repeats=True))
    unseen = (unseen if result.missing is None else unseen | result.missing) & result._possible()
    return dataclasses.replace(result, adjacency=result.adjacency & ~unseen, missing=unseen)


def _is_table(value: Any) -> bool:
    return hasattr(value, "columns") or isinstance(value, Mapping)


def _is_edge_table(graph: Any, nodes: Any, bipartite: Any) -> bool:
    if isinstance(graph, Mapping):
        return True
    if hasattr(graph, "columns"):
        if set(map(str, graph.columns)) == set(map(str, graph.index)):
            return False
        numeric = all(dtype.kind in "biuf" for dtype in graph.dtypes)
        is_matrix = numeric and (graph.shape[0] == graph.shape[1] > 2 or (bipartite is True and nodes is None))
        return _named_ends(graph.columns) is not None or not is_matrix
    if nodes is None or hasattr(graph, "toarray"):
        return False
    return len(graph) == 0 or (np.shape(graph[0]) == (2,) and len(_read_nodes(nodes)[0]) > 2 and bipartite is not True)


def _named_ends(columns: Iterable[Any]) -> tuple[Any, Any] | None:
    lower = {str(name).lower(): name for name in columns}
    return next(((lower[a], lower[b]) for a, b in _END_COLUMNS if a in lower and b in lower), None)


def _fill(edges: Iterable[Edge], labels: tuple[Any, ...], directed: bool, allow_repeats: bool = False) -> np.ndarray:
    """The matrix of edge weights, with NaN for missing dyads."""
    position = {label: index for index, label in enumerate(labels)}
    values, seen = np.zeros((len(labels), len(labels))), set()
    for tail, head, attributes in edges:
        for end in (tail, head):
            if end not in position:
                raise ValueError(f"An edge ends at {end!r}, which is not among the nodes. Add it, or fix its spelling.")
        i, j = position[tail], position[head]
        if i == j:
            raise ValueError(f"Node {tail!r} has a self-loop, which an ERGM cannot have. Remove the loops.")
        if (i, j) in seen and not allow_repeats:
            raise ValueError(
                f"The edge between {tail!r} and {head!r} is repeated. Keep one"
                + ("." if directed else ", or pass directed=True if the two directions differ.")
            )
        lower = {str(name).lower(): value for name, value in attributes.items() if not is_absent(value)}
        for pair in [(i, j)] if directed else [(i, j), (j, i)]:
            seen.add(pair)
            values[pair] = np.nan if lower.get("na", False) else lower.get("weight", 1)
    return values


def _from_graph(graph: Any) -> Network:
    directed = graph.is_directed()
    if hasattr(graph, "vcount"):
        check_size(graph.vcount())
        columns = {name: graph.vs[name] for name in graph.vs.attributes()}
        labels = as_labels(columns.get("name", range(graph.vcount())))
        edges: Iterable[Edge] = ((labels[e.source], labels[e.target], e.attributes()) for e in graph.es)
        matrices = {name: graph[name] for name in graph.attributes()}
    else:
        labels = as_labels(list(graph.nodes))
        names = dict.fromkeys(name for _, attributes in graph.nodes(data=True) for name in attributes)
        columns = {name: [graph.nodes[label].get(name) for label in labels] for name in names}
        edges, matrices = graph.edges(data=True), dict(graph.graph)
    attributes = {str(name): as_column(values) for name, values in columns.items()}
    return from_values(_fill(edges, labels, directed), labels, directed, attributes=attributes, matrices=matrices)


def _read_nodes(nodes: Any) -> tuple[tuple[Any, ...], dict[str, np.ndarray], bool]:
    """Labels, attributes, and whether the table says for certain what its labels are."""
    if not _is_table(nodes):
        return as_labels(list(nodes)), {}, True
    columns = {str(name): as_column(nodes[name]) for name in nodes}
    if len({len(column) for column in columns.values()}) > 1:
        raise ValueError("The node table's columns differ in length. Give each one value per node.")
    lower = {name.lower(): name for name in columns}
    named = [lower[name] for name in _LABEL_COLUMNS if name in lower]
    index = list(nodes.index) if hasattr(nodes, "columns") else list(range(len(next(iter(columns.values()), ()))))
    if named:
        return as_labels(columns[named[0]].tolist()), columns, True
    return as_labels(index), columns, index != list(range(len(index)))


def _from_edge_table(table: Any, nodes: Any, directed: bool) -> Network:
    if nodes is None:
        raise ValueError(
            "An edge table cannot show isolated nodes, and they change the answer. Pass nodes= with every "
            "node. (An adjacency matrix must have the same labels on its rows and columns.)"
        )
    if _is_table(table):
        columns = {name: as_column(table[name]) for name in table}
        if len(columns) < 2:
            raise ValueError(f"An edge table needs a column for each end, but it has only {list(columns)}.")
        ends = _named_ends(columns) or tuple(columns)[:2]
        rows = (dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True))
        edges = [(row[ends[0]], row[ends[1]], row) for row in rows]
    else:
        edges = [(tail, head, {}) for tail, head in map(as_column, table)]
    labels, attributes, certain = _read_nodes(nodes)
    if not certain and attributes:
        first = next(iter(attributes.values())).tolist()
        if len(set(first)) == len(first) and {end for edge in edges for end in edge[:2]} <= set(first):
            labels = as_labels(first)
    return from_values(_fill(edges, labels, directed), labels, directed, attributes=attributes)


def _from_matrix(matrix: Any, nodes: Any, directed: bool | None, two_mode: bool) -> Network:
    if len(getattr(matrix, "shape", ())) == 2:
        check_size(max(matrix.shape))
    rows = columns = None
    if hasattr(matrix, "columns"):
        rows, columns = list(matrix.index), list(matrix.columns)
        if set(map(str, rows)) == set(map(str, columns)):
            matrix = matrix.rename(columns=str)[list(map(str, rows))]
        elif rows == list(range(len(columns))) and not two_mode:
            rows = columns
        elif not two_mode:
            raise ValueError("The adjacency matrix has different labels on its rows and columns. Make them match.")
        matrix = matrix.to_numpy(float, na_value=np.nan)
    values = as_real("The adjacency matrix", matrix.toarray() if hasattr(matrix, "toarray") else matrix).astype(float)
    if values.ndim != 2 or (len(values) != values.shape[1] and not two_mode):
        raise ValueError(
            f"The adjacency matrix must be square, but its shape is {values.shape}. For a list of edges pass "
            f"nodes=, and for a two-mode matrix bipartite=True."
        )
    if np.isnan(values).mean() > 0.5 and not (values == 0).any():
        raise ValueError("The matrix has NaN but no zeros. NaN marks a missing dyad: write 0 where there is no tie.")
    given_modes = nodes is not None and _is_table(nodes) and ("bipartite" in nodes or "type" in nodes)
    if not two_mode or (given_modes and len(values) == values.shape[1] == len(_read_nodes(nodes)[0])):
        labels = as_labels(range(len(values)) if rows is None else rows)
        return _with_nodes(from_values(values, labels, directed), nodes, by_label=labels != tuple(range(len(labels))))
    first, second = values.shape
    labelled = rows is not None and columns is not None and not set(rows) & set(columns)
    labels = as_labels([*rows, *columns] if rows and columns and labelled else range(first + second))
    square = np.block([[np.zeros((first, first)), values], [values.T, np.zeros((second, second))]])
    result = with_modes(from_values(square, labels, directed), np.arange(first + second) >= first)
    return _with_nodes(result, nodes, by_label=labelled)


def _with_nodes(result: Network, nodes: Any, by_label: bool) -> Network:
    """Adds a node table: by label where both sides have labels, and otherwise row by row."""
    if nodes is None:
        return result
    labels, attributes, certain = _read_nodes(nodes)
    if len(labels) != len(result.nodes):
        raise ValueError(f"The node table has {len(labels)} rows, but the network has {len(result.nodes)} nodes.")
    if not certain and attributes and set(first := next(iter(attributes.values())).tolist()) == set(result.nodes):
        labels, certain = tuple(first), True
    if certain and (by_label or set(labels) == set(result.nodes)):
        position = {label: index for index, label in enumerate(labels)}
        if absent := [label for label in result.nodes if label not in position]:
            raise ValueError(f"Node {absent[0]!r} is not in the node table. Add it, or fix its spelling.")
        order = [position[label] for label in result.nodes]
        attributes = {name: column[order] for name, column in attributes.items()}
    elif certain:
        result = dataclasses.replace(result, nodes=labels)
    return dataclasses.replace(result, attributes={**result.attributes, **attributes})
