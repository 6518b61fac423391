"""Lines up a matrix or a graph of dyadic covariates with a network's nodes."""

from typing import Any

import numpy as np

from rvjax._core.checks import as_real
from rvjax._core.pytree import Array
from rvjax._inputs.labels import Lookup, are_numbered
from rvjax._networks.network import Network, note_doubt, note_use
from rvjax._networks.reading.graphs import has_only_numbers, read_graph
from rvjax._networks.reading.grids import Grid, as_grid, has_r_names
from rvjax._networks.reading.misreads import check_parsing
from rvjax._networks.reading.tables import as_numbers, from_frame
from rvjax._networks.record import Order


def align(network: Network, source: Any, attribute: str | None = None) -> np.ndarray:
    """A square matrix in the order of the nodes: by label if `source` has labels, and otherwise by row."""
    if hasattr(source, "is_directed") or (isinstance(source, Network) and attribute is None):
        labels, source = _from_graph(source, attribute)
        if labels is not None:
            order = _order_of(network, labels)
            return source[np.ix_(order, order)]
    if hasattr(source, "coords"):
        source = source.to_pandas()
    if hasattr(source, "columns"):
        table = from_frame(source)
        check_parsing(table, "the matrix")
        grid = as_grid(table, two_mode=False).with_row_labels(is_symmetric=not network.directed)
        if (matrix := _by_label(network, grid)) is not None:
            return matrix
        grid.check_numbers(~grid.diagonal, "the matrix")
        source = grid.values
    values = as_real("the matrix", source.toarray() if hasattr(source, "toarray") else source)
    note_use(network, Order.OF_NODES)
    for rows, columns in _layouts(network)[:2]:
        if values.shape == (len(rows), len(columns)):
            if len(rows) < len(network.nodes):
                note_use(network, Order.OF_MODES)
            return _placed(network, values, rows, columns)
    raise ValueError(f"the matrix has shape {values.shape}, but the network has {len(network.nodes)} nodes.")


def _from_graph(graph: Any, attribute: str | None) -> tuple[tuple[Any, ...] | None, np.ndarray]:
    """Any labels, and a matrix of ones for the edges, or of their attribute."""
    if isinstance(graph, Network):
        return None if are_numbered(graph.nodes) else graph.nodes, np.array(graph, float)
    edges = read_graph(graph)[0]
    values = np.ones(1)
    if attribute in edges.columns:
        values = as_numbers(edges.columns[attribute])[0]
        if np.isnan(values).any():
            raise ValueError(f"{edges.name(np.isnan(values))} has no number for {attribute!r}. Give it one.")
    elif attribute not in (None, "weight"):  # an edge's weight is 1 unless it says otherwise
        raise ValueError(f"the graph's edges have no attribute {attribute!r}. They have {list(edges.columns)}.")
    matrix = np.zeros((len(edges.labels),) * 2)
    np.add.at(matrix, (edges.tails, edges.heads), values)
    matrix = matrix if graph.is_directed() else matrix + matrix.T
    return None if has_only_numbers(graph) else edges.labels, np.sign(matrix) if attribute is None else matrix


def _order_of(network: Network, labels: tuple[Any, ...]) -> list[int]:
    lookup = Lookup(labels)
    if (order := lookup.find_distinct(network.nodes)) is None:
        absent = next((node for node in network.nodes if lookup.find(node) is None), network.nodes[0])
        raise ValueError(
            f"the covariate's graph has no node {absent!r}.{lookup.suggest(absent)} Relabel it, or add its isolates."
        )
    return order


def _layouts(network: Network) -> list[tuple[np.ndarray, np.ndarray]]:
    """The nodes that a matrix's rows and columns can stand for."""
    everyone = np.arange(len(network.nodes))
    if network.second_mode is None:
        return [(everyone, everyone)]
    first, second = everyone[~network.second_mode], everyone[network.second_mode]
    return [(everyone, everyone), (first, second), (second, first)]


def _placed(network: Network, values: Array, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    matrix = np.zeros(network.adjacency.shape)
    matrix[np.ix_(rows, columns)] = values
    return matrix if len(rows) == len(matrix) else matrix + matrix.T


def _by_label(network: Network, grid: Grid) -> np.ndarray | None:
    """None if the matrix has only pandas' default numbers, and they are not the nodes' labels."""
    row_labels, column_labels = grid.labels()
    is_labelled = not (are_numbered(row_labels) and are_numbered(column_labels))
    if (order := grid.column_order()) is not None and grid.rows is not None:
        column_labels = [row_labels[position] for position in np.argsort(order)]
    elif grid.is_square and grid.rows is None and order is None:
        row_labels = column_labels
    elif grid.is_square and (grid.columns is None or has_r_names(grid.columns)):
        column_labels = row_labels
    for labels in (row_labels, column_labels):
        if len(set(labels)) < len(labels):
            raise ValueError(f"the matrix lists {max(labels, key=labels.count)!r} twice. Keep one.")
    row_lookup, column_lookup = Lookup(row_labels), Lookup(column_labels)
    for rows, columns in _layouts(network):
        found_rows = row_lookup.find_distinct([network.nodes[k] for k in rows])
        found_columns = column_lookup.find_distinct([network.nodes[k] for k in columns])
        if found_rows is not None and found_columns is not None:
            if not is_labelled and len(rows) == len(grid.values) and found_rows != sorted(found_rows):
                note_doubt(
                    network,
                    "The matrix for edgecov has only the default numbers 0, 1, 2 and so on, which were matched to the "
                    "nodes' own, although the network lists them in another order. If its rows are in the network's "
                    "order, pass matrix.to_numpy(). If the numbers name the nodes, add the nodes in their order.",
                )
            needed = np.zeros(grid.values.shape, bool)
            needed[np.ix_(found_rows, found_columns)] = rows[:, None] != columns
            grid.check_numbers(needed, "the matrix")
            return _placed(network, grid.values[np.ix_(found_rows, found_columns)], rows, columns)
    if not is_labelled:
        return None
    absent = [node for node in network.nodes if row_lookup.find(node) is None and column_lookup.find(node) is None]
    example = f": it has no {absent[0]!r}.{row_lookup.suggest(absent[0])}" if absent else " on both sides."
    raise ValueError(
        f"the matrix's labels are not the nodes'{example} Relabel it, or pass matrix.to_numpy() if it is in the "
        f"nodes' order."
    )
