"""Tables of any origin, as named columns."""

import dataclasses
import functools
import itertools
import re
from collections.abc import Iterable, Mapping, Sequence, Sized
from typing import Any

import numpy as np

from rvjax._inputs.labels import canonical, is_blank, plain, trim
from rvjax._networks.reading.labels import node_limit

KEY_NAMES = ("name", "id", "node", "label", "vertex.names")
END_NAMES = (
    ("from", "to"),
    ("source", "target"),
    ("tail", "head"),
    ("sender", "receiver"),
    ("ego", "alter"),
    ("src", "dst"),
    (".tail", ".head"),
)
# Usual names for the ends that are also usual labels.
SHORT_END_NAMES = (("0", "1"), ("a", "b"), ("i", "j"), ("u", "v"), ("x", "y"), ("v1", "v2"))
_WORDS = {"true": 1.0, "false": 0.0, "yes": 1.0, "no": 0.0, "na": np.nan, "nan": np.nan}


@dataclasses.dataclass(frozen=True, eq=False)
class Table:
    """Columns of one length. Those of a NumPy number type keep it, and the rest hold objects.

    Attributes:
        columns: By name, or by position where there is no header.
        index: pandas' row labels, one array for each level's name. Empty if they are 0, 1, 2 and so on.
        is_frame: Whether it came from a DataFrame, and so perhaps from a misread file.
    """

    columns: dict[Any, np.ndarray]
    index: dict[Any, np.ndarray] = dataclasses.field(default_factory=dict)
    is_frame: bool = False

    def __len__(self) -> int:
        return len(next(iter([*self.columns.values(), *self.index.values()]), ()))

    @property
    def has_header(self) -> bool:
        return list(self.columns) != list(range(len(self.columns)))

    @functools.cached_property
    def blank_rows(self) -> np.ndarray:
        """The rows with nothing in any column, apart from saved row numbers."""
        blank = np.ones(len(self), bool)
        for name, column in self.columns.items():
            if not (is_unnamed(name) and len(self.columns) > 2 and column.dtype.kind in "iu"):
                blank[blank] = blanks(column[blank])
        return blank

    def take(self, rows: np.ndarray) -> "Table":
        columns, index = ({name: x[rows] for name, x in part.items()} for part in (self.columns, self.index))
        return Table(columns, index, self.is_frame)

    def find(self, name: Any, option: str) -> Any:
        """The column or index level that an option names."""
        names = [*self.columns, *(level for level in self.index if level is not None)]
        found = [name] if name in names else [known for known in names if canonical(known) == canonical(name)]
        if len(found) != 1:
            raise ValueError(f"{option} names {name!r}, but there are only {names[:20]}.")
        return found[0]

    def __getitem__(self, name: Any) -> np.ndarray:
        return self.columns[name] if name in self.columns else self.index[name]


def simple_name(name: Any) -> str:
    return trim(str(name)).lower()


def is_unnamed(name: Any) -> bool:
    """Whether a column had no header. pandas and readr invent a name for it."""
    return is_blank(name) or bool(re.fullmatch(r"unnamed: \d+(\.\d+)?|\.\.\.\d+", simple_name(name)))


def as_column(values: Iterable[Any]) -> np.ndarray:
    """An object array, so that no value is coerced to another's type."""
    return np.fromiter(map(plain, values), object)


def blanks(column: np.ndarray) -> np.ndarray:
    return np.fromiter(map(is_blank, column), bool) if column.dtype == object else column != column


def as_number(cell: Any) -> float | None:
    """NaN for a blank, and None for anything else that is not a number or a truth value."""
    if is_blank(cell):
        return np.nan
    value = canonical(cell)
    return _WORDS.get(value.lower()) if isinstance(value, str) else float(value)


def as_numbers(column: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The numbers, with NaN for blanks and for other cells, and which those other cells are."""
    if column.dtype != object:
        return column.astype(float), np.zeros(len(column), bool)
    numbers = [cell if isinstance(cell, int | float) else as_number(cell) for cell in column]
    return np.array(numbers, float), np.array([number is None for number in numbers], bool)


def _stored(values: Any) -> np.ndarray:
    is_numeric = isinstance(getattr(values, "dtype", None), np.dtype) and values.dtype.kind in "biuf"
    return np.asarray(values) if is_numeric and values.ndim == 1 else as_column(values)


def from_frame(frame: Any) -> Table:
    """From pandas, or any other DataFrame that gives its columns by name."""
    columns: dict[Any, np.ndarray] = {}
    for name, values in frame.items() if hasattr(frame, "items") else ((name, frame[name]) for name in frame.columns):
        column = _stored(values)
        if is_unnamed(name) and blanks(column).all():
            continue
        if name in columns:
            raise ValueError(f"Column {name!r} is listed twice. Rename or drop one.")
        columns[plain(name)] = column
    index = getattr(frame, "index", None)
    if index is None or (index.dtype.kind in "iu" and index.name is None and (index == np.arange(len(index))).all()):
        return Table(columns, is_frame=True)
    if len(set(index.names)) < index.nlevels:
        return Table(columns, {None: as_column(index)}, is_frame=True)
    return Table(columns, {name: _stored(index.get_level_values(k)) for k, name in enumerate(index.names)}, True)


def from_columns(columns: Mapping[Any, Any], what: str) -> Table:
    """From a dict of sequences, or of Series or dicts, which are aligned by their own labels."""
    if lone := [name for name, x in columns.items() if isinstance(x, str) or not isinstance(x, Iterable)]:
        raise TypeError(
            f"{what} is a dict, so it must hold columns, but {lone[0]!r} holds {columns[lone[0]]!r}. "
            f'For one value per node, pass {{"attribute": {{node: value, ...}}}}.'
        )
    labelled = [list(x.keys()) for x in columns.values() if hasattr(x, "keys")]
    rows = labelled[0] if labelled and len(labelled) == len(columns) else None
    if rows is not None and any(keys != rows for keys in labelled):
        are_dicts = all(isinstance(x, Mapping) for x in columns.values())
        have_same_rows = all(set(keys) == set(rows) for keys in labelled)
        if are_dicts != have_same_rows:
            raise ValueError(f"{what}'s columns have different row labels. Align them with pandas.DataFrame(...).")
        if are_dicts:
            columns = {name: [x[row] for row in rows] for name, x in columns.items()}
        else:
            rows = None
    stored = {name: _stored(x.values() if isinstance(x, Mapping) else x) for name, x in columns.items()}
    if len({len(column) for column in stored.values()}) > 1:
        raise ValueError(f"{what}'s columns differ in length. Give each one value per row.")
    return Table(stored, {} if rows is None or rows == list(range(len(rows))) else {None: as_column(rows)})


def from_records(records: Sequence[Mapping[Any, Any]]) -> Table:
    names = dict.fromkeys(name for record in records for name in record)
    return Table({name: as_column(record.get(name) for record in records) for name in names})


def from_array(array: np.ndarray) -> Table:
    if array.dtype.names:
        return Table({name: _stored(array[name]) for name in array.dtype.names})
    return Table({position: _stored(column) for position, column in enumerate(array.T)})


def listed(items: Iterable[Any], limit: int, what: str) -> list[Any]:
    """Stops early on an iterable that is too long, or endless."""
    too_long = isinstance(items, Sized) and len(items) > limit
    found = [] if too_long else list(itertools.islice(items, limit + 1))
    if too_long or len(found) > limit:
        raise ValueError(f"There are over {limit:,} {what}, but rvjax has a limit of {node_limit():,} nodes.")
    return found
