"""Tells an adjacency matrix from a table of edges."""

import numpy as np

from rvjax._networks.reading.edge_tables import named_ends
from rvjax._networks.reading.grids import Grid, as_grid
from rvjax._networks.reading.labels import MAX_SIDE, check_size
from rvjax._networks.reading.misreads import check_parsing
from rvjax._networks.reading.node_tables import NodeTable
from rvjax._networks.reading.options import Options
from rvjax._networks.reading.tables import Table, simple_name

# Two ends and a value.
_EDGE_COLUMNS = 3


def as_matrix(table: Table, nodes: NodeTable | None, options: Options) -> Grid | None:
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
