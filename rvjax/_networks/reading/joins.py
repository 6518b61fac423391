"""Gives a network the labels, isolates and attributes of a node table."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from rvjax._inputs.labels import Lookup, are_numbered, canonical, is_blank
from rvjax._networks.network import Network, note_doubt, reading_of
from rvjax._networks.reading import keys
from rvjax._networks.reading.edges import as_adjacency
from rvjax._networks.reading.labels import as_labels, check_size
from rvjax._networks.reading.node_tables import Claim, Key, NodeTable
from rvjax._networks.reading.tables import KEY_NAMES, as_column, blanks, simple_name
from rvjax._networks.record import Order, Reading

BY_ROW = "node table joined by row"
# Where igraph keeps the labels of a graph from GraphML, Pajek or NetworkX.
_OWN_LABELS = (*KEY_NAMES, "_nx_name")


def nodes_for_ends(
    nodes: NodeTable, ends: Sequence[Any], reading: Reading
) -> tuple[tuple[Any, ...], dict[str, np.ndarray]]:
    """The labels and attributes of an edge table's nodes, in the node table's order."""
    count = len(nodes.table)
    check_size(count)
    rows = Lookup(range(count)).find_all(ends)
    key = keys.match_key(nodes, ends, rows, reading)
    if key is not None:
        _record(nodes, key, ends, reading)
        _doubt_default_numbers(nodes, key, ends, reading)
        return as_labels(key.labels), nodes.attributes(key.rows)
    if rows is None:
        if closest := keys.closest_key(nodes, ends):
            raise keys.mismatch(closest, ends)
        absent = next(end for end in ends if canonical(end) not in range(count))
        raise ValueError(
            f"An edge ends at {absent!r}, which is not among the nodes: no column of the node table holds the labels. "
            f"Add one. For rows numbered from 1, pass nodes=nodes.assign(id=range(1, {count + 1}))."
        )
    reading.facts["key"] = "ends are row numbers of the node table, from 0"
    _remark_on_shift(nodes, reading)
    keys.remark_on_unused_ids(nodes, ends, "row numbers", reading)
    if nodes.keys and rows and 0 not in rows:
        reading.remark(
            "The ends of edges were read as the node table's row numbers from 0, but none is 0. Pass node_key=False "
            f"if that is right, or add a column id=range(1, {count + 1}) if they count from 1."
        )
    if nodes.keys and nodes.table.blank_rows.any():
        reading.remark("The node table's blank rows were counted as nodes. Drop them, or pass node_key=False.")
    return as_labels(range(count)), nodes.attributes(slice(None))


def join_labelled(network: Network, nodes: NodeTable) -> Network:
    """For a network with labels of its own. Nodes that are only in the table go last, as isolates."""
    rows = _rows_in_order(nodes, len(network.nodes))
    if (key := keys.match_key(nodes, network.nodes, rows, reading_of(network))) is not None:
        _doubt_default_numbers(nodes, key, network.nodes, reading_of(network))
        return _by_label(network, nodes, key)
    if rows is None and (closest := keys.closest_key(nodes, network.nodes)) and closest.is_distinct:
        raise keys.mismatch(closest, network.nodes)
    keys.remark_on_unused_ids(nodes, network.nodes, "row", reading_of(network))
    return _by_row(network, nodes, None)


def join_numbered(network: Network, nodes: NodeTable) -> Network:
    """For igraph's and pandas' default numbers, which are labels only if the table has them too."""
    own = [column.tolist() for name, column in network.attributes.items() if simple_name(name) in _OWN_LABELS]
    own = [labels for labels in own if len(set(map(canonical, labels))) == len(labels)]
    if not own:
        if any(key.is_distinct and key.rows_of(network.nodes) for key in nodes.keys_by(Claim.DECLARED) or nodes.keys):
            return join_labelled(network, nodes)
        return join_unlabelled(network, nodes, is_key_named=False)
    labels = next((x for x in own if any(key.rows_of(x) for key in nodes.keys)), None)
    if labels is None:
        return join_labelled(network, nodes)
    joined = join_labelled(dataclasses.replace(network, nodes=as_labels(labels)), nodes)
    # The numbers stay the labels, unless isolates that have none were added.
    return dataclasses.replace(joined, nodes=network.nodes) if len(joined.nodes) == len(labels) else joined


def join_unlabelled(network: Network, nodes: NodeTable, is_key_named: bool) -> Network:
    """For an array, whose rows take the table's labels."""
    label_key = max(nodes.stated_keys, key=lambda key: key.is_distinct, default=None)
    key = label_key or next(iter(nodes.keys_by(Claim.COLUMN)), None)
    if key is None or not nodes.table.columns or len(key.labels) != len(network.nodes):
        return _by_row(network, nodes, label_key)
    if _holds_row_numbers(key) and not are_numbered(key.labels):
        if is_key_named:
            return _by_label(network, nodes, key)
        raise ValueError(
            f"The matrix has no labels, and {key.place} of the node table holds its row numbers in another order. "
            f"Pass {key.option} to match those numbers, or node_key=False to join by row."
        )
    for suspect in [label_key] if label_key else nodes.keys:
        values = sorted(value for value in map(canonical, suspect.labels) if isinstance(value, int))
        is_numbers = len(values) == len(suspect.labels) and (are_numbered(values, 0) or are_numbered(values, 1))
        if is_numbers and not are_numbered(suspect.labels, values[0]):
            text = (
                f"The matrix has no labels, so the node table was joined by row, but {suspect.place} numbers the rows "
                f"in another order. Sort the table by it, or pass node_key=False."
            )
            note_doubt(network, text, unless_used=str(suspect.name))
    return _by_row(network, nodes, label_key)


def _doubt_default_numbers(nodes: NodeTable, key: Key, labels: Sequence[Any], reading: Reading) -> None:
    """A graph numbers the rows of whatever it was built from, which may have been this table after it was sorted."""
    if key.claim != Claim.ROW_NUMBERS or not _holds_row_numbers(key):
        return
    if key.lookup.find_all(labels) == [canonical(label) for label in labels]:
        return
    text = (
        f"The nodes have the default numbers 0, 1, 2 and so on, and {key.place} of the node table has them in another "
        f"order. If the network was built from the table's rows as they stand, pass node_key=False. If the numbers "
        f"name the nodes, name the index: .rename_axis('id')."
    )
    for name in nodes.table.columns:
        reading.remark(text, if_used=str(name), is_fatal=reading.is_from_matrix)


def _holds_row_numbers(key: Key) -> bool:
    return set(map(canonical, key.labels)) == set(range(len(key.labels)))


def _rows_in_order(nodes: NodeTable, count: int) -> list[int] | None:
    """Blank rows count only if they are needed."""
    rows = np.arange(count) if len(nodes.table) == count else np.flatnonzero(~nodes.table.blank_rows)
    return rows.tolist() if len(rows) == count else None


def _by_row(network: Network, nodes: NodeTable, key: Key | None) -> Network:
    rows = _rows_in_order(nodes, len(network.nodes))
    if rows is None:
        raise ValueError(
            f"The node table has {len(nodes.table)} rows, but the network has {len(network.nodes)} nodes. With no "
            f"labels in common they are joined by row, so give one row for each node."
        )
    reading = reading_of(network)
    _remark_on_shift(nodes, reading)
    labels = network.nodes
    reading.facts["key"] = BY_ROW
    if key is not None:
        label_of = dict(zip(key.rows.tolist(), key.labels, strict=True))
        labels = as_labels([label_of.get(row) for row in rows])
        reading.facts["key"] += f", with labels from {key.place}"
        reading.is_labelled_by_table = True
    return dataclasses.replace(network, nodes=labels, attributes={**network.attributes, **nodes.attributes(rows)})


def _by_label(network: Network, nodes: NodeTable, key: Key) -> Network:
    if (order := key.lookup.find_distinct(network.nodes)) is None:
        first, second = (network.nodes[position] for position in Lookup(network.nodes).lookalikes()[0][:2])
        raise ValueError(
            f"The network has both {first!r} and {second!r}, but the node table has one row for them. "
            f"Merge them in the network, or give each its own row."
        )
    reading = reading_of(network)
    _record(nodes, key, network.nodes, reading)
    reading.rows = order
    if order != sorted(order):
        text = (
            "The matrix for edgecov has no labels, and was read in the graph's order of nodes, which is not the node "
            "table's. Label it: pandas.DataFrame(matrix, index=labels, columns=labels)."
        )
        reading.remark(text, if_used=Order.OF_NODES)
    extra = sorted(set(range(len(key.labels))) - set(order))
    attributes = nodes.attributes(key.rows[order + extra])
    if extra:
        network = _with_isolates(network, [key.labels[position] for position in extra])
    return dataclasses.replace(network, attributes={**network.attributes, **attributes})


def _with_isolates(network: Network, labels: list[Any]) -> Network:
    if network.second_mode is not None:
        raise ValueError(
            f"Node {labels[0]!r} is only in the node table, so its mode is unknown. Add it to the network, or drop it."
        )
    count = len(labels)
    check_size(len(network.nodes) + count, is_dense=network.missing is not None)
    reading_of(network).facts["isolates"] = f"{count} isolate(s) only in the node table"
    return dataclasses.replace(
        network,
        nodes=as_labels([*network.nodes, *labels]),
        adjacency=as_adjacency(len(network.nodes) + count, *network.adjacency.nonzero()),
        missing=None if network.missing is None else np.pad(network.missing, (0, count)),
        attributes={name: as_column([*column, *[None] * count]) for name, column in network.attributes.items()},
    )


def _remark_on_shift(nodes: NodeTable, reading: Reading) -> None:
    """A separator at the end of each row makes pandas take the first column for the index, and shift the names."""
    names = list(nodes.table.columns)
    if nodes.table.is_frame and len(names) > 1 and blanks(nodes.table[names[-1]]).all():
        reading.remark(
            f"The node table's last column, {names[-1]!r}, is empty. If the others have moved one to the left, pass "
            f"index_col=False to pandas.read_csv; if not, drop it."
        )


def _record(nodes: NodeTable, key: Key, used: Sequence[Any], reading: Reading) -> None:
    """States the key, and remarks on rows that may not be nodes and on a header that may be one."""
    reading.facts["key"] = f"nodes matched by label to {key.place}"
    reading.key, reading.rows = key.name, []
    if key.name is None:
        _remark_on_shift(nodes, reading)
    texts = [label for label in key.labels if isinstance(canonical(label), str)]
    tied = set(key.lookup.find_all(used) or ())
    for position, label in enumerate(key.labels):
        if position not in tied and isinstance(label, str) and nodes.table.is_frame:
            is_odd = len(texts) <= 2 < len(key.labels) - len(texts) and label in texts
            name = simple_name(label)
            if is_odd or name.startswith("#") or name in ("total", "sum", simple_name(key.name)):
                reading.remark(
                    f"The node table's row {label!r} was read as an isolate. If it is a note or a total, drop it, or "
                    f'pass comment="#" or skipfooter=1 to pandas.read_csv.'
                )
    names = [name for name in nodes.table.columns if isinstance(name, str) and not is_blank(name)]
    # A saved frame with no column names has the header 0, 1, 2.
    is_default = are_numbered(names) and (len(names) > 1 or key.lookup.find(0) is not None)
    has_number = any(not isinstance(canonical(name), str) for name in names) and not is_default
    if key.claim == Claim.COLUMN and nodes.table.is_frame and has_number:
        reading.remark(
            f"The node table's header {names[:5]} may be a node. If so, pass header=None to pandas.read_csv; "
            f"if not, pass {key.option}."
        )
