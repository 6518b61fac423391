"""Node tables, and the columns that could hold their labels."""

import dataclasses
import enum
import functools
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from rvjax._inputs.labels import Lookup, canonical, is_blank, whole
from rvjax._networks.reading import tables
from rvjax._networks.reading.labels import check_size, node_limit
from rvjax._networks.reading.misreads import check_parsing
from rvjax._networks.reading.tables import KEY_NAMES, Table, as_column, blanks, is_unnamed, simple_name


class Claim(enum.Enum):
    """Why a column might be the key."""

    DECLARED = enum.auto()  # by its name, or by being the index
    COLUMN = enum.auto()  # only by what it holds
    ROW_NUMBERS = enum.auto()  # as pandas and R leave behind


@dataclasses.dataclass(frozen=True, eq=False)
class Key:
    """A column or index that may hold the labels.

    Attributes:
        name: The column's or the index's, or None.
        place: How messages refer to it.
        rows: The table's rows that are nodes, which leaves out the blank ones.
        labels: One for each of those rows.
    """

    name: Any
    place: str
    claim: Claim
    rows: np.ndarray
    labels: list[Any]

    @functools.cached_property
    def lookup(self) -> Lookup:
        return Lookup(self.labels)

    @functools.cached_property
    def is_distinct(self) -> bool:
        return not any(map(is_blank, self.labels)) and len(set(self.labels)) == len(self.labels)

    @property
    def option(self) -> str:
        """What to type to choose this key."""
        return "nodes=nodes.rename_axis('key'), node_key='key'" if self.name is None else f"node_key={self.name!r}"

    def rows_of(self, labels: Iterable[Any]) -> list[int] | None:
        positions = self.lookup.find_all(labels)
        return None if positions is None else self.rows[positions].tolist()


@dataclasses.dataclass(frozen=True, eq=False)
class NodeTable:
    """The argument `nodes`, with its possible keys in order of precedence."""

    table: Table
    keys: list[Key]

    def keys_by(self, claim: Claim) -> list[Key]:
        return [key for key in self.keys if key.claim == claim]

    def attributes(self, rows: Any) -> dict[str, np.ndarray]:
        return {str(name): as_column(column[rows]) for name, column in self.table.columns.items()}

    @functools.cached_property
    def known(self) -> set[Any]:
        """Every value that might be a node's label, in canonical form."""
        keys = [key for key in self.keys if key.claim == Claim.DECLARED or key.is_distinct]
        return {canonical(label) for key in keys for label in key.labels}

    def may_name(self, label: Any) -> bool:
        """Whether this is a possible label, or else the number of a row in a table without labels."""
        value = canonical(label)
        is_row = isinstance(value, int) and 0 <= value < len(self.table)
        return value in self.known or (is_row and not self.keys_by(Claim.DECLARED))

    @property
    def stated_keys(self) -> list[Key]:
        """The keys that say that the table has labels, whatever the network's are."""
        return self.keys_by(Claim.DECLARED) or [key for key in self.keys if key.name is None and self.table.is_frame]

    def may_hold(self, labels: Sequence[Any]) -> bool:
        """Whether one key, or else the row numbers, could name all of these."""
        is_held = any(key.is_distinct and key.rows_of(labels) is not None for key in self.keys)
        return is_held or (not self.stated_keys and all(canonical(x) in range(len(self.table)) for x in labels))

    def is_first_column(self, key: Key) -> bool:
        """statnet and igraph both take the first column for the key."""
        return key.name == next((name for name in self.table.columns if not is_unnamed(name)), None)

    def without_key(self, name: Any) -> "NodeTable":
        return NodeTable(self.table, [key for key in self.keys if key.name != name])

    def has_size(self, count: int) -> bool:
        return count in (len(self.table), (~self.table.blank_rows).sum())


def read_nodes(nodes: Any, node_key: Any) -> NodeTable:
    if isinstance(nodes, NodeTable):
        return nodes
    table = nodes if isinstance(nodes, Table) else _as_table(nodes)
    check_parsing(table, "The node table")
    if node_key is False:
        return NodeTable(table, [])
    if node_key is not None:
        name = table.find(node_key, "node_key")
        return NodeTable(table, [_key(table, name, Claim.DECLARED)])
    names = [name for name, column in table.columns.items() if all(isinstance(x, Hashable) for x in column)]
    declared = [name for known in KEY_NAMES for name in names if simple_name(name) == known]
    keys = [_key(table, name, Claim.DECLARED) for name in declared]
    for name in [*table.index, *(name for name in names if is_unnamed(name))]:
        is_numbers = all(is_blank(x) or isinstance(x, int | float) for x in as_column(table[name]))
        keys.append(_key(table, name, Claim.ROW_NUMBERS if is_unnamed(name) and is_numbers else Claim.DECLARED))
    keys += [_key(table, name, Claim.COLUMN) for name in names if name not in declared and not is_unnamed(name)]
    if len(table.index) > 1:
        levels = list(zip(*map(as_column, table.index.values()), strict=True))
        keys.insert(len(declared), Key(None, "the index", Claim.DECLARED, np.arange(len(table)), levels))
    return NodeTable(table, keys)


def _key(table: Table, name: Any, claim: Claim) -> Key:
    rows = np.flatnonzero(~(blanks(table[name]) & table.blank_rows))
    labels = [whole(x) for x in as_column(table[name][rows])]
    place = f"column {name!r}" if name in table.columns else "the index" if table.columns else "the list"
    return Key(name, place, claim, rows, labels)


def _as_table(nodes: Any) -> Table:
    if isinstance(nodes, bytes | int) or hasattr(nodes, "__fspath__") or isinstance(nodes, str) and "." in nodes:
        advice = f"range({nodes})" if isinstance(nodes, int) else f"pandas.read_csv({str(nodes)!r})"
        raise TypeError(f"nodes must be a table or a list of labels, not {nodes!r}. Pass nodes={advice}.")
    if hasattr(nodes, "columns"):
        if len(nodes) > node_limit():
            check_size(len(nodes.dropna(how="all") if hasattr(nodes, "dropna") else nodes))
        return tables.from_frame(nodes)
    if isinstance(nodes, Mapping):
        is_by_node = all(not isinstance(label, str) and isinstance(x, Mapping) for label, x in nodes.items())
        if type(nodes).__name__ == "NodeView" or (nodes and is_by_node):
            return _from_labelled_records(tables.listed(nodes.items(), node_limit(), "nodes"))
        for part in (nodes, *nodes.values()):
            if hasattr(part, "__len__") and len(part) > node_limit():
                check_size(len(part))
        return tables.from_columns(nodes, "The node table")
    if getattr(getattr(nodes, "dtype", None), "names", None):
        check_size(len(nodes))
        return tables.from_array(nodes)
    items = tables.listed(nodes, node_limit(), "nodes")
    if items and all(isinstance(item, Mapping) for item in items):
        return tables.from_records(items)
    if items and all(isinstance(item, tuple) and len(item) == 2 and isinstance(item[1], Mapping) for item in items):
        return _from_labelled_records(items)
    if unfit := [item for item in items if not isinstance(item, Hashable)]:
        raise TypeError(f"{unfit[0]!r} cannot be a node's label. For attributes, pass nodes=pandas.DataFrame(...).")
    return Table({}, {"label": as_column(items)})


def _from_labelled_records(items: list[tuple[Any, Mapping[Any, Any]]]) -> Table:
    columns = tables.from_records([record for _, record in items]).columns
    return Table(columns, {"(label)": as_column(label for label, _ in items)})
