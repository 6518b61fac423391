"""Turns whatever is not a graph into a table of edges or a matrix."""

from collections.abc import Iterable, Mapping, Sized
from typing import Any

import numpy as np

from rvjax._core.checks import as_real
from rvjax._networks.network import Network
from rvjax._networks.reading import tables
from rvjax._networks.reading.edge_tables import named_ends
from rvjax._networks.reading.grids import Grid, as_grid
from rvjax._networks.reading.labels import MAX_NODES, MAX_SIDE, check_size
from rvjax._networks.reading.misreads import check_parsing
from rvjax._networks.reading.node_tables import NodeTable
from rvjax._networks.reading.options import Options
from rvjax._networks.reading.tables import SHORT_END_NAMES, Table, as_column, simple_name

_EDGE_COLUMNS = 3  # two ends and a value


def as_source(source: Any, nodes: NodeTable | None, options: Options) -> Table | Grid:
    table, lists_edges = _as_table(source, nodes)
    if hasattr(source, "toarray"):
        return as_grid(table, two_mode=False)
    if not lists_edges and (grid := _as_matrix(table, nodes, options)) is not None:
        return grid
    # As in NetworkX, the third of three unnamed columns is the weight, if it holds numbers.
    is_triples = not table.has_header and len(table.columns) == 3 and not table.is_frame
    is_unexplained = options.edge_ends is None and options.edge_value is None
    if is_triples and is_unexplained and not tables.as_numbers(table[2])[1].any():
        return Table({"from": table[0], "to": table[1], "weight": table[2]})
    return table


def _as_table(source: Any, nodes: NodeTable | None) -> tuple[Table, bool]:
    """The table, and whether its form already shows that it lists edges."""
    if isinstance(source, str | bytes) or hasattr(source, "__fspath__") or hasattr(source, "read"):
        raise TypeError(
            f"rvjax reads no files. Load {source!r:.80} first, with pandas.read_csv, networkx.read_graphml or "
            f"igraph.read, and pass the result."
        )
    shape: tuple[int, ...] = getattr(source, "shape", ())
    if len(shape) == 2:
        if hasattr(source, "toarray") or shape[1] > MAX_SIDE:
            check_size(max(shape), is_dense=True)
        if hasattr(source, "toarray"):
            source = source.toarray()
        elif hasattr(source, "coords"):
            source = source.to_pandas()
    if getattr(getattr(source, "index", None), "nlevels", 1) == 2 and not hasattr(source, "columns"):
        return tables.from_frame(source.rename("weight").reset_index()), True
    if hasattr(source, "columns"):
        return tables.from_frame(source), False
    if isinstance(source, Mapping):
        _check_is_one_network(source.values())
        return _from_mapping(source, nodes), True
    if hasattr(source, "__array__"):
        array = np.asarray(as_real("The adjacency matrix", source) if np.ma.is_masked(source) else source)
        if array.ndim == 2 or array.dtype.names:
            return tables.from_array(array), bool(array.dtype.names)
    if not isinstance(source, Iterable):
        raise TypeError(f"The network must be a graph, a matrix or a table of edges, not a {type(source).__name__}.")
    rows = tables.listed(source, MAX_NODES**2, "edges")
    _check_is_one_network(rows)
    return _from_rows(rows)


def _check_is_one_network(parts: Iterable[Any]) -> None:
    """A graph or a matrix, where a row or a column belongs, shows a collection of networks."""
    first = next(iter(parts), None)
    shape = getattr(first, "shape", ())
    if hasattr(first, "is_directed") or isinstance(first, Network) or (len(shape) == 2 and min(shape) > 1):
        raise ValueError(
            "This is a collection of networks, but a model takes one. Make an ERGM of each, and pass them to "
            "rvjax.models.Hierarchical, where varying=[] gives one common fit. Or join them into one network, with a "
            "node attribute such as 'room', and pass constraints=\"~blockdiag('room')\"."
        )


def _from_mapping(source: Mapping[Any, Any], nodes: NodeTable | None) -> Table:
    if all(isinstance(key, tuple | frozenset) and len(key) in (2, 3) for key in source) and not (
        nodes is not None and source and all(map(nodes.may_name, source))
    ):
        is_view = type(source).__name__.endswith("View")
        return _from_rows([tuple(key)[:2] if is_view else (*tuple(key)[:2], source[key]) for key in source])[0]
    is_ragged = len({len(x) for x in source.values() if isinstance(x, Sized)}) > 1
    are_nodes = nodes is not None and all(map(nodes.may_name, source))
    has_usual_names = tuple(map(simple_name, source)) in SHORT_END_NAMES
    if (are_nodes and (is_ragged or not has_usual_names)) or (nodes is None and is_ragged):
        raise ValueError(
            "A dict is read as the columns of an edge table, but this one seems to hold each node's neighbours. "
            "Pass networkx.Graph(neighbours) or networkx.DiGraph(neighbours), or pandas.DataFrame(columns)."
        )
    return tables.from_columns(source, "The edge table")


def _from_rows(rows: list[Any]) -> tuple[Table, bool]:
    if not rows:
        return Table({0: as_column(()), 1: as_column(())}), True
    if hasattr(rows[0], "source_vertex"):
        raise TypeError("These are an igraph graph's edges. Pass the graph itself.")
    if all(isinstance(row, Mapping) for row in rows):
        return tables.from_records(rows), True
    if hasattr(rows[0], "_asdict"):
        records = [{name: x for name, x in row._asdict().items() if name != "Index"} for row in rows]
        return tables.from_records(records), True
    for row in rows:
        if isinstance(row, str) or not isinstance(row, Sized) or getattr(row, "ndim", 1) != 1 or len(row) < 2:
            raise ValueError(
                f"Each edge must be a pair of labels, and each row of a matrix a list, unlike {row!r:.80}."
            )
    widths = {len(row) for row in rows}
    if widths <= {2, 3}:
        rows = [tuple(row) for row in rows]
        if len(widths) > 1 or any(isinstance(row[-1], Mapping) for row in rows):
            data = [
                {} if len(row) == 2 else row[2] if isinstance(row[2], Mapping) else {"weight": row[2]} for row in rows
            ]
            ends = {name: as_column(row[k] for row in rows) for k, name in enumerate(("from", "to"))}
            return Table({**tables.from_records(data).columns, **ends}), True
    elif len(widths) > 1:
        raise ValueError(f"The rows differ in length, from {min(widths)} to {max(widths)}. Make them equal.")
    else:
        check_size(max(widths), is_dense=True)
        if len(rows) <= MAX_NODES and (array := np.asarray(rows)).dtype.kind in "biuf":
            return tables.from_array(array), False
    return Table({k: as_column(column) for k, column in enumerate(zip(*rows, strict=True))}), False


def _as_matrix(table: Table, nodes: NodeTable | None, options: Options) -> Grid | None:
    """The table as a matrix, or None if it lists edges."""
    if options.edge_ends is not None or options.names_value or not table.columns:
        return None
    if len(table) > MAX_SIDE:
        if nodes is None and (options.bipartite or not table.is_frame):
            check_size(len(table))
        return None
    grid = as_grid(table, bool(options.bipartite))
    if grid.rows is not None and grid.columns is not None and grid.column_order() is not None:
        return grid
    if named_ends(table) is not None or any(simple_name(name) == "weight" for name in table.columns):
        return None
    check_parsing(table, "The table")
    is_matrix = _is_matrix_alone(table, grid, options) if nodes is None else _is_matrix_of(nodes, table, grid, options)
    if not is_matrix and nodes is not None and options.edge_value is None:
        _refuse_transposed(table, nodes)
    return grid if is_matrix else None


def _refuse_transposed(table: Table, nodes: NodeTable) -> None:
    """Two rows may be all the senders and all the receivers."""
    if len(table) == 2 and len(table.columns) > 2 and not table.has_header:
        pairs = [column.tolist() for column in table.columns.values()]
        if all(tail != head and nodes.may_name(tail) and nodes.may_name(head) for tail, head in pairs):
            raise ValueError(
                f"This could be 2 edges, one in each row, or {len(pairs)}, one in each column. For rows pass "
                f"edge_ends=(0, 1) and any edge_value=, and for columns zip(*edges)."
            )


def _is_matrix_alone(table: Table, grid: Grid, options: Options) -> bool:
    """An edge table without nodes is refused, so a wrong choice here only gives the other message."""
    if grid.values.shape == (2, 2) and not (grid.is_binary or options.bipartite) and grid.values.diagonal().any():
        return False
    is_wide = grid.values.shape[1] > _EDGE_COLUMNS and grid.unread.mean() < 0.5
    if table.is_frame and not options.bipartite and not grid.is_square:
        return is_wide and grid.is_binary
    return is_wide or not grid.has_text


def _is_matrix_of(nodes: NodeTable, table: Table, grid: Grid, options: Options) -> bool:
    rows, columns = grid.values.shape
    if grid.columns is not None and all(map(nodes.may_name, grid.columns)):
        # Two such columns may be the first edge of a file with no header.
        is_sure = columns > _EDGE_COLUMNS or (columns > 2 and grid.is_square)
        is_sure |= grid.is_binary and grid.rows is not None and all(map(nodes.may_name, grid.rows))
        if is_sure or (options.bipartite and (grid.is_binary or (grid.rows is not None and not grid.has_text))):
            return True
    if grid.has_text:
        return False
    first_two = [cell for column in grid.cells[:2] for cell in column[~np.isnan(grid.values).all(1)].tolist()]
    could_be_edges = columns >= 2 and all(map(nodes.may_name, first_two))
    if grid.is_square and (nodes.has_size(rows) or rows > _EDGE_COLUMNS):
        is_hollow = not np.nan_to_num(grid.values.diagonal()).any()
        if is_hollow or (rows > _EDGE_COLUMNS and not could_be_edges):
            return True
    if options.bipartite and nodes.has_size(rows + columns):
        if grid.is_binary or not could_be_edges:
            return grid.is_binary or columns > 2 or options.binarize
        if options.binarize and (grid.values[:, 0] != grid.values[:, 1]).all():
            raise ValueError(
                f"This could be a list of {rows} edges or a two-mode matrix of weights. Pass "
                f"edge_ends={tuple(table.columns)[:2]} for edges, or matrix > 0 for a matrix."
            )
    # No three distinct edges have only 0 and 1 for their ends.
    return (grid.is_binary and rows > 2 and columns > 2) or (
        not table.has_header and columns > max(_EDGE_COLUMNS, rows) and not could_be_edges
    )
