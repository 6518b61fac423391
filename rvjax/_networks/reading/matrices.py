"""Reads adjacency matrices, square or first mode by second mode, and joins them to a node table."""

import dataclasses
import functools
from typing import Any

import numpy as np

from rvjax._inputs.labels import Lookup, are_numbered
from rvjax._networks.network import Network, name_pair, reading_of
from rvjax._networks.reading import joins
from rvjax._networks.reading.edges import Edges, as_adjacency, as_ties
from rvjax._networks.reading.grids import Grid, has_r_names
from rvjax._networks.reading.labels import MAX_NODES, as_labels, check_size, node_limit
from rvjax._networks.reading.modes import ROWS_FIRST
from rvjax._networks.reading.node_tables import NodeTable
from rvjax._networks.reading.options import Options
from rvjax._networks.record import Form, Reading

# This many ties all fall on one side of a directed network's diagonal once in 32 times.
_TRIANGLE_TIES = 6


def is_large_matrix(source: Any) -> bool:
    """Whether it is too large to hold as a dense one. Only a model that takes the graph as given reads those."""
    shape: tuple[int, ...] = getattr(source, "shape", ())
    return len(shape) == 2 and node_limit() > MAX_NODES and shape[0] == shape[1] > MAX_NODES


def from_matrix(matrix: Any, nodes: NodeTable | None, options: Options) -> Network:
    """From a `Grid`, or from a large matrix as it came."""
    is_two_mode = isinstance(matrix, Grid) and _is_two_mode(matrix, nodes, options.bipartite)
    if isinstance(matrix, Grid):
        network, is_labelled = (_from_two_modes if is_two_mode else _from_square)(matrix, options)
        is_frame = matrix.is_frame
    else:
        network, is_labelled = _from_large(matrix, options)
        is_frame = hasattr(matrix, "columns")
    if nodes is None:
        return network
    if is_labelled and not are_numbered(network.nodes):
        joined = joins.join_labelled(network, nodes)
    elif is_frame and not is_two_mode:
        joined = joins.join_numbered(network, nodes)
    else:
        joined = joins.join_unlabelled(network, nodes, is_key_named=options.node_key is not None)
    if len(joined.nodes) > len(network.nodes):
        reading_of(joined).remark(
            f"Node {joined.nodes[len(network.nodes)]!r} is in the node table but not in the matrix, and was read as an "
            f"isolate. Add its row and column, with NaN if its ties are unknown, or drop it from nodes=."
        )
    if is_two_mode and not is_labelled and (matrix.rows or matrix.columns) and options.node_key is not False:
        reading_of(joined).remark(
            "The matrix's rows and columns share labels, so the node table was joined by row. Add a prefix to one "
            "mode's labels, or pass node_key=False."
        )
    return joined


def _is_two_mode(grid: Grid, nodes: NodeTable | None, bipartite: bool | str | None) -> bool:
    """Whether the rows are one mode and the columns the other, and not every node twice."""
    if nodes is None or not bipartite:
        return bipartite is True
    sides_differ = grid.column_order() is None
    if not grid.is_square or nodes.has_size(2 * len(grid.values)):
        return bipartite is True or sides_differ
    return sides_differ and bool(grid.rows and grid.columns) and not nodes.has_size(len(grid.values))


def _from_square(grid: Grid, options: Options) -> tuple[Network, bool]:
    """The network, and whether the matrix has labels."""
    if not grid.is_square:
        raise ValueError(
            f"The adjacency matrix must be square, but its shape is {grid.values.shape}. For a two-mode matrix pass "
            f"bipartite=True, and for a list of edges give each its own row and pass nodes=. If a column holds the "
            f"labels, pass index_col=0 to pandas.read_csv; if the file has no header, header=None."
        )
    count = len(grid.values)
    grid = grid.with_row_labels(is_symmetric=not options.directed)
    order, labels = grid.column_order(), grid.rows
    if order is None:
        order = list(range(count))
        if grid.rows is None or grid.columns is None:
            labels = grid.rows or grid.columns
        elif not has_r_names(grid.columns):
            odd = next((label for label in grid.rows if label not in grid.columns), grid.rows[0])
            as_labels(grid.rows)
            raise ValueError(
                f"The adjacency matrix has different labels on its rows and columns, such as row {odd!r}. "
                f"Make them match, or pass bipartite=True if they are two modes."
            )
    grid.check_numbers(np.arange(count) != np.array(order)[:, None], "The adjacency matrix")
    nodes = as_labels(range(count) if labels is None else labels)
    return _from_values(grid.values[:, order], nodes, ~np.eye(count, dtype=bool), options), labels is not None


def _from_two_modes(grid: Grid, options: Options) -> tuple[Network, bool]:
    """The network with the rows as its first mode, and whether the matrix has labels."""
    grid.check_numbers(np.ones(grid.values.shape, bool), "The two-mode matrix")
    values = grid.values
    first, second = values.shape
    check_size(first + second, is_dense=True)
    rows, columns = grid.labels()
    is_labelled = not set(rows) & set(columns)
    nodes = as_labels([*rows, *columns] if is_labelled else range(first + second))
    second_mode = np.arange(first + second) >= first
    square = np.block([[np.zeros((first, first)), values], [values.T, np.zeros((second, second))]])
    if options.directed:
        raise ValueError("A bipartite network must be undirected. Leave out directed=True.")
    network = _from_values(square, nodes, second_mode[:, None] != second_mode, options)
    reading = reading_of(network)
    reading.facts["modes"] = ROWS_FIRST
    reading.form = Form("matrix", None, sides=(rows, columns))
    looks_one_mode = grid.is_square and not values.diagonal().any() and np.array_equal(values, values.T, True)
    if looks_one_mode and values.any() and (not is_labelled or grid.column_order() is not None):
        text = (
            f"The matrix could be {first} nodes by {second} others, but it is symmetric. If its rows and columns are "
            f'the same nodes, pass nodes= with their modes and bipartite="attribute"; if not, label them apart.'
        )
        if grid.rows is not None and grid.column_order() is not None:
            raise ValueError(text)
        reading.remark(text)
    if grid.rows is None and grid.columns is not None and len(np.unique(values[:, 0])) == first > 2:
        reading.remark(
            f"The matrix's column {grid.columns[0]!r} was read as a node. If it holds the rows' labels, pass "
            f"matrix.set_index({grid.columns[0]!r}); if not, label the rows."
        )
    if totals := [label for label in nodes if label in ("All", "Total", "total")]:
        reading.remark(f"The matrix's {totals[0]!r} was read as a node. Drop it if it is a margin.")
    return dataclasses.replace(network, second_mode=second_mode), is_labelled


def _from_values(values: np.ndarray, nodes: tuple[Any, ...], possible: np.ndarray, options: Options) -> Network:
    reading = Reading()
    name = functools.partial(name_pair, Network(possible, nodes))
    if (loops := np.nan_to_num(values.diagonal()) != 0).any():
        raise ValueError(
            f"Node {nodes[np.flatnonzero(loops)[0]]!r} has a self-loop, which no model here allows. Remove the loops: "
            f"matrix * (1 - numpy.eye({len(nodes)}))."
        )
    values = as_ties(values, options, reading, lambda where: f"The edge between {name(where)}")
    ties, missing = values == 1, np.isnan(values) & possible
    # Where no observed dyad is empty, blanks are likely to mean no tie.
    if missing.any() and not (possible & ~ties & ~missing).any():
        text = (
            "The matrix has NaN but no zeros off its diagonal. NaN marks a missing dyad: if blanks mean no tie, pass "
            "matrix.fillna(0), and list any dyads that are missing in missing=."
        )
        if missing.sum() >= ties.sum():
            raise ValueError(text)
        reading.remark(text)
    upper = np.triu(possible)
    if options.directed is not True and any((missing == half).all() for half in (upper, upper.T)):
        if options.directed is None:
            raise ValueError(
                "One triangle of the matrix is blank. Pass directed=False if the other holds an undirected network, "
                "or directed=True if those dyads are missing."
            )
        ties, missing = ties | ties.T, missing & missing.T
    asymmetric = (ties != ties.T) | (missing != missing.T)
    if options.directed is None and asymmetric.any():
        is_triangle = ties.sum() >= _TRIANGLE_TIES and not ((ties & upper).any() and (ties & upper.T).any())
        if is_triangle or not (asymmetric & ~missing & ~missing.T).any():
            why = "all its ties are in one triangle" if is_triangle else "only its missing dyads are asymmetric"
            reading.remark(f"The matrix was read as directed, but {why}. Symmetrise it, or pass directed=True.")
    elif not options.directed and asymmetric.any():
        raise ValueError(
            f"The network is declared undirected, but its matrix is not symmetric between {name(asymmetric)}. "
            f"Symmetrise it with numpy.maximum(matrix, matrix.T), or pass directed=True."
        )
    directed = bool(asymmetric.any() if options.directed is None else options.directed)
    return Network(ties, nodes, directed, missing=missing if missing.any() else None, _reading=reading)


def _from_large(source: Any, options: Options) -> tuple[Network, bool]:
    """The network, and whether the matrix has labels."""
    from scipy import sparse

    count = source.shape[0]
    check_size(count)
    labels = as_labels(list(getattr(source, "columns", range(count))))
    rows = np.arange(count)
    if hasattr(source, "columns"):
        if (found := Lookup(labels).find_distinct(list(source.index))) is None:
            raise ValueError("The adjacency matrix has different labels on its rows and columns. Make them match.")
        source, rows = source.to_numpy(), np.array(found)
    entries = sparse.coo_array(source)
    entries.sum_duplicates()
    tails, heads = rows[entries.row], entries.col
    values = entries.data.astype(float)
    name = Edges(labels, tails, heads, {}).name
    if (unfit := np.isnan(values) | (tails == heads) & (values != 0)).any():
        raise ValueError(f"{name(unfit)} is NaN or a self-loop. Set it to 0, or to 1 for a tie between two nodes.")
    reading = Reading()
    tied = as_ties(values, options, reading, name) == 1
    ties = as_adjacency(count, tails[tied], heads[tied])
    directed = bool(options.directed or (ties != ties.T).nnz)
    return Network(ties, labels, directed, _reading=reading), not are_numbered(labels)
