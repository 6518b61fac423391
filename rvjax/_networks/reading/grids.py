"""A table seen as a matrix of numbers, with the labels on its two sides."""

import dataclasses
import re
from typing import Any

import numpy as np

from rvjax._inputs.labels import Lookup, are_numbered, canonical, is_blank, whole
from rvjax._networks.reading.misreads import number_advice
from rvjax._networks.reading.tables import KEY_NAMES, Table, as_column, as_numbers, blanks, is_unnamed, simple_name


@dataclasses.dataclass(frozen=True, eq=False)
class Grid:
    """A matrix whose cells may not all be numbers.

    Attributes:
        values: NaN for blanks and for text.
        unread: Which cells hold text.
        rows: Their labels, or None where they are only numbered from 0. Likewise `columns`.
        cells: The columns as they came, for messages.
        is_frame: Whether it came from a DataFrame, whose default numbers may be labels.
    """

    values: np.ndarray
    unread: np.ndarray
    rows: list[Any] | None
    columns: list[Any] | None
    cells: list[np.ndarray]
    is_frame: bool

    @property
    def is_square(self) -> bool:
        return self.values.shape[0] == self.values.shape[1]

    @property
    def is_binary(self) -> bool:
        return not self.unread.any() and bool(((self.values == 0) | (self.values == 1) | np.isnan(self.values)).all())

    @property
    def has_text(self) -> bool:
        """Off the diagonal, where a dash is usual."""
        return bool((self.unread & ~self.diagonal).any())

    @property
    def diagonal(self) -> np.ndarray:
        return np.arange(len(self.values))[:, None] == np.arange(self.values.shape[1])

    def labels(self) -> tuple[list[Any], list[Any]]:
        """Of the rows and of the columns, with numbers from 0 for a side that has none."""
        height, width = self.values.shape
        return self.rows or list(range(height)), self.columns or list(range(width))

    def column_order(self) -> list[int] | None:
        """The column with each row's label, if the two sides have the same labels."""
        if not self.is_square or (self.rows is None and self.columns is None):
            return None
        return _match(*self.labels())

    def with_row_labels(self, is_symmetric: bool) -> "Grid":
        """Settles whether unlabelled rows under a header such as 2, 0, 1 go by number or follow the header."""
        order = self.column_order()
        if self.rows is not None or self.columns is None or order is None or order == sorted(order):
            return self

        def fit(values: np.ndarray) -> tuple[bool, bool]:
            is_hollow = not np.nan_to_num(values.diagonal()).any()
            return is_hollow, is_symmetric and np.allclose(values, values.T, equal_nan=True)

        by_number, by_header = fit(self.values[:, order]), fit(self.values)
        is_from_file = all(isinstance(name, str) for name in self.columns)
        if by_header > by_number:
            return dataclasses.replace(self, rows=self.columns)
        if by_header < by_number or not is_from_file:
            return self
        raise ValueError(
            f"The matrix has columns {self.columns[:4]} but no row labels. If its rows are in the same order, pass "
            f"matrix.set_axis(matrix.columns); if they are nodes 0, 1, 2, pass matrix.rename_axis('node')."
        )

    def check_numbers(self, where: np.ndarray, what: str) -> None:
        """Refuses text in the marked cells."""
        if (self.unread & where).any():
            row, column = np.argwhere(self.unread & where)[0].tolist()
            cell = self.cells[column][row]
            raise ValueError(
                f"{what} must hold numbers, but it has {cell!r} in row {self.labels()[0][row]!r}, "
                f"column {self.labels()[1][column]!r}.{number_advice(cell)}"
            )


def as_grid(table: Table, two_mode: bool) -> Grid:
    """Finds the row labels, in the index or in a column, and leaves out blank rows."""
    columns = dict(table.columns)
    rows = next(iter(table.index.values()), None)
    if len(table.index) > 1:
        rows = as_column(zip(*map(as_column, table.index.values()), strict=True))
    if table.has_header and (name := _label_column(table, two_mode)) is not None:
        rows = columns.pop(name)
        columns = {other: x for other, x in columns.items() if not is_unnamed(other)}
    converted = [as_numbers(column) for column in columns.values()]
    values, unread = (np.array([pair[k] for pair in converted]).reshape(len(columns), len(table)).T for k in (0, 1))
    unread = unread.astype(bool)
    keep = ~(np.isnan(values) & ~unread).all(1)
    if rows is not None:
        keep |= ~blanks(rows)
    elif two_mode or not table.is_frame or keep.sum() != len(columns):
        keep[:] = True  # a node with every dyad missing
    labels = None if rows is None else [whole(x) for x in rows[keep].tolist()]
    names = list(columns) if table.has_header else None
    cells = [column[keep] for column in columns.values()]
    return Grid(values[keep], unread[keep], labels, names, cells, table.is_frame)


def _match(rows: list[Any], columns: list[Any]) -> list[int] | None:
    """R turns the column names "1" and "Ann Lee" into "X1" and "Ann.Lee"."""

    def as_in_r(label: Any) -> str:
        name = re.sub(r"[^\w.]", ".", str(canonical(label)))
        return name if name[:1].isalpha() or name[:1] == "." else f"X{name}"

    lookup = Lookup(columns)
    return lookup.find_distinct(rows) or lookup.find_distinct([as_in_r(label) for label in rows])


def has_r_names(columns: list[Any]) -> bool:
    """Whether these are V1, V2 and so on, which R gives to columns that have no names."""
    return all(str(name).startswith("V") for name in columns) and are_numbered((str(x)[1:] for x in columns), 1)


def _label_column(table: Table, two_mode: bool) -> Any:
    """The column that holds the row labels, when the file was read without `index_col`."""
    names = list(table.columns)
    first = names[0]
    for name in [first, *(name for name in names[1:] if table[name].dtype == object)][:3]:
        labels = [label for label in table[name].tolist() if not is_blank(label)]
        others = [other for other in names if other != name and not is_unnamed(other)]
        if len(labels) == len(others) > 1 and _match([str(canonical(label)) for label in labels], others):
            return name
    if any(level.dtype == object for level in table.index.values()):
        return None
    if is_unnamed(first) or not two_mode:
        return first if is_unnamed(first) else None
    for name in names:
        values, unread = as_numbers(table[name])
        if unread.any() and (unread | blanks(table[name])).all() and len(set(map(str, table[name]))) > 1:
            return name
    values = as_numbers(table[first])[0]
    is_ids = len(np.unique(values)) == len(values) > 2 and not table.index
    rest_is_binary = all(np.isin(np.nan_to_num(as_numbers(table[name])[0]), (0, 1)).all() for name in names[1:])
    return first if is_ids and np.nanmax(values) > 1 and (rest_is_binary or simple_name(first) in KEY_NAMES) else None
