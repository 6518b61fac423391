"""Reads a table with one row for each edge."""

import dataclasses
import re
from collections.abc import Hashable
from typing import Any

import numpy as np

from rvjax._inputs.labels import Lookup, are_numbered, canonical
from rvjax._networks.network import Network
from rvjax._networks.reading.edges import Edges, from_edges
from rvjax._networks.reading.joins import nodes_for_ends
from rvjax._networks.reading.misreads import check_parsing
from rvjax._networks.reading.node_tables import NodeTable
from rvjax._networks.reading.options import Options
from rvjax._networks.reading.tables import END_NAMES, SHORT_END_NAMES, Table, as_column, blanks, is_unnamed, simple_name
from rvjax._networks.record import Form, Reading


def named_ends(table: Table) -> tuple[Any, Any] | None:
    """The columns whose names say that they are the ends."""
    names = {simple_name(name): name for name in (*table.index, *table.columns)}
    return next(((names[a], names[b]) for a, b in END_NAMES if a in names and b in names), None)


def from_edge_table(table: Table, nodes: NodeTable | None, options: Options) -> tuple[Network, Edges]:
    check_parsing(table, "The edge table")
    if nodes is None:
        raise ValueError(
            "An edge table cannot show isolated nodes, and they change the answer. Pass nodes= with every node; if "
            'none is isolated, nodes=sorted({*edges["from"], *edges["to"]}) will do. (An adjacency matrix must have '
            "the same labels on its rows and columns, and a two-mode matrix needs bipartite=True.)"
        )
    reading = Reading()
    ends = _find_ends(table, nodes, options, reading)
    table = table.take(~(table.blank_rows & blanks(table[ends[0]]) & blanks(table[ends[1]])))
    for end in ends:
        if (blank := blanks(table[end])).any():
            row = {name: as_column(column[blank][:1])[0] for name, column in table.columns.items()}
            raise ValueError(
                f"The edge {row} has no {end!r}. Fill it in, or drop the row and list an isolate in nodes=. If the "
                f'label is text such as "NA", pass keep_default_na=False to pandas.read_csv; if the row is a note, '
                f'comment="#" or skipfooter=1.'
            )
    columns = [table[end].tolist() for end in ends]
    if unfit := [end for column in columns for end in column if not isinstance(end, Hashable)]:
        raise TypeError(f"An edge ends at {unfit[0]!r}, which cannot be a label. Give each edge its own row.")
    distinct = list(dict.fromkeys(columns[0] + columns[1]))
    others = {name: column for name, column in table.columns.items() if name not in ends and not is_unnamed(name)}
    if options.names_value:
        value = table.find(options.edge_value, "edge_value")
        others[value] = table[value]
    try:
        labels, attributes = nodes_for_ends(nodes, distinct, reading)
        position = dict(zip(distinct, Lookup(labels).find_all(distinct) or (), strict=True))
        tails, heads = (np.array([position[end] for end in column], int) for column in columns)
        edges = Edges(labels, tails, heads, others)
        network = from_edges(edges, options.directed, options, reading, is_table=True)
    except ValueError as error:
        if others and table.has_header and options.edge_ends is None and named_ends(table) is None:
            raise ValueError(f"{error} (The ends were taken to be {ends}; edge_ends= names others.)") from None
        raise
    kinds = [x for name, column in others.items() if simple_name(name) == "type" for x in column[:1]]
    if options.directed is None and list(map(simple_name, kinds)) == ["directed"]:  # as Gephi writes
        reading.remark("The edges' type is 'Directed', but they were read as undirected. Pass directed=True or False.")
    first, second = set(tails.tolist()), set(heads.tolist())
    has_repeats = all(1 < len(side) < len(tails) for side in (first, second))
    has_kinds = named_ends(table) is None and all(len(simple_name(end)) > 2 for end in ends)
    reading.has_two_sided_ends = has_kinds and has_repeats and not first & second
    reading.form = Form("edges", None, ends)
    if table.has_header:
        reading.facts["ends"] = f"edges from {ends[0]!r} to {ends[1]!r}"
    return dataclasses.replace(network, attributes=attributes), edges


def _find_ends(table: Table, nodes: NodeTable, options: Options, reading: Reading) -> tuple[Any, Any]:
    """By the option, else by their names, else the first two columns that can be ends."""
    if options.edge_ends is not None:
        return table.find(options.edge_ends[0], "edge_ends"), table.find(options.edge_ends[1], "edge_ends")
    if ends := named_ends(table):
        return ends
    values = {"weight", "na", *([simple_name(options.edge_value)] if options.names_value else [])}
    names = [name for name in table.columns if simple_name(name) not in values]
    names = [name for name in names if not blanks(table[name]).all()] or names
    if len(rest := [name for name in names if not is_unnamed(name)]) >= 2:
        names = rest
    if len(names) < 2:
        names = [*(name for name in table.index if name is not None), *names]
    if len(names) < 2:
        raise ValueError(
            f"An edge table needs a column for each end, but it has only {list(table.columns)}. If one is the index, "
            f"pass table.reset_index(); if the file has another separator, pass sep= to pandas.read_csv."
        )
    if len(names) > 2:
        _refuse_wide_form(table, names)
        names = _compare_columns(table, names, nodes, reading)
    if table.is_frame:
        _check_header(names[0], names[1], nodes, reading)
    return names[0], names[1]


def _refuse_wide_form(table: Table, names: list[Any]) -> None:
    """Surveys give each respondent one row, with columns such as friend1 and friend2."""
    first, second, third = (re.sub(r"[\W_]*\d+$", "", simple_name(name)) for name in names[:3])
    if table.has_header and first != second == third != "":
        raise ValueError(
            f"The edge table seems to hold several edges in a row, in {names[1]!r} and {names[2]!r}. Pass "
            f"table.melt({names[0]!r}, value_name='to')[[{names[0]!r}, 'to']].dropna(), "
            f"or edge_ends={tuple(names[:2])}."
        )


def _compare_columns(table: Table, names: list[Any], nodes: NodeTable, reading: Reading) -> list[Any]:
    """Leaves out the columns that hold no node, and doubts the first two if a third could be an end."""
    cells = {name: [canonical(cell) for cell in table[name][~table.blank_rows].tolist()] for name in names}
    found = {name: [nodes.may_name(cell) for cell in set(cells[name])] for name in names}
    if len(possible := [name for name in names if any(found[name])]) == 2:
        return possible
    first, second, *rest = names
    filled = {name: {canonical(cell) for cell in table[name][~blanks(table[name])].tolist()} for name in names}
    rivals = [name for name in rest if len(set(cells[name])) > 1 and nodes.may_hold([*filled[name], *filled[second]])]
    rivals = [name for name in rivals if all(a != b for a, b in zip(cells[name], cells[second], strict=True))]
    if rivals:
        text = (
            f"Columns {first!r}, {second!r} and {rivals[0]!r} of the edge table could each be an end. "
            f"Pass edge_ends={(first, second)} or edge_ends={(second, rivals[0])}."
        )
        if are_numbered(cells[first], 0) or are_numbered(cells[first], 1) or len(set(cells[first])) == 1:
            raise ValueError(text)
        reading.remark(f"{text} Without either, the first two are used.")
    return names


def _check_header(tail: Any, head: Any, nodes: NodeTable, reading: Reading) -> None:
    """A file with no header loses its first edge to the column names."""
    if isinstance(tail, str) and isinstance(head, str) and nodes.may_name(tail) and nodes.may_name(head):
        text = (
            f"The edge table's columns are called {tail!r} and {head!r}, which are nodes. If that is the first edge, "
            f"pass header=None to pandas.read_csv; if not, pass edge_ends={(tail, head)}."
        )
        if (simple_name(tail), simple_name(head)) not in SHORT_END_NAMES:
            raise ValueError(text)
        reading.remark(text)
