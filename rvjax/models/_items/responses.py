"""Reads a table of people by items, and their groups."""

from collections import OrderedDict
from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np

from rvjax._core.checks import as_real
from rvjax._core.pytree import Array
from rvjax._inputs.axes import axis_of
from rvjax._inputs.joins import join
from rvjax._inputs.labels import is_blank, plain, remarks_on_levels, whole
from rvjax._inputs.screening import are_known, known_gaps
from rvjax._inputs.trees import join_tree
from rvjax.models._items.layout import Layout

MAX_ITEMS = 60
MAX_ANSWERS = 2**24
_MAX_GROUPS = 6  # with more, chains seldom switch a difference on or off
_NAMED = 4  # of the items or pairs in one remark


class Responses(NamedTuple):
    """Of the people who answered anything."""

    layout: Layout
    answers: Array  # (people, items): scores, or NaN
    members: np.ndarray  # each person's group
    remarks: tuple[str, ...]


class Table(NamedTuple):
    columns: dict[Any, Any]  # as they were given
    groups: tuple[str, ...]
    members: np.ndarray
    remarks: tuple[str, ...]

    def scored(self, layout: Layout, answers: Array, remarks: tuple[str, ...] = ()) -> Responses:
        is_seen = ~known_gaps(answers)
        for place, group in enumerate(self.groups):
            if unasked := np.flatnonzero(~is_seen[self.members == place].any(0)).tolist():
                raise ValueError(f"Nobody in group {group!r} answered {layout.items[unasked[0]]!r}. Drop one of them.")
        people = is_seen.any(1)
        return Responses(
            layout._replace(groups=self.groups), answers[people], self.members[people], self.remarks + remarks
        )


def read_table(responses: Any, groups: Any) -> Table:
    remarks: tuple[str, ...] = ()
    if np.ma.isMaskedArray(responses):
        responses = np.ma.filled(responses.astype(float), np.nan)
    if isinstance(responses, Mapping):
        table, remarks = _join_columns(responses)
        shape: tuple[int, ...] = (max(map(len, table.values()), default=0), len(table))
    else:
        table = responses if hasattr(responses, "columns") else _as_array(responses)
        shape = table.shape
    is_column = groups is not None and isinstance(groups, Hashable) and not isinstance(groups, tuple | range)
    if len(shape) != 2 or shape[1] - is_column < 2 or not shape[0]:
        raise ValueError(
            f"responses needs a row for each person and a column for each of two or more items, but its shape is "
            f"{shape}."
        )
    people, count = shape[0], shape[1] - is_column
    if count > MAX_ITEMS or people * count > MAX_ANSWERS:
        raise ValueError(
            f"responses has {people:,} rows (people) and {count:,} columns (items), but the limits are {MAX_ITEMS} "
            f"items and {MAX_ANSWERS:,} answers. " + ("Transpose it, or fit" if count > people else "Fit") + " a part."
        )
    if not isinstance(table, Mapping) and not hasattr(table, "columns"):
        table = dict(enumerate(table.T))
    names = list(table if isinstance(table, Mapping) else table.columns)
    if repeated := [name for name in names if list(map(str, names)).count(str(name)) > 1]:
        raise ValueError(f"Item {repeated[0]!r} is listed twice. Rename or drop one.")
    columns = {name: table[name] for name in names}
    if groups is None:
        return Table(columns, ("",), np.zeros(people, int), remarks)
    if is_column and groups not in columns:
        raise ValueError(f"groups is {groups!r}, but the columns of responses are {listed(list(map(repr, names)))}.")
    found = list(remarks)
    labels = columns.pop(groups) if is_column else _beside(columns, groups, found)
    return Table(columns, *_read_groups(labels, people, found), tuple(found))


def _as_array(responses: Any) -> Array:
    try:
        return as_real("responses", responses)
    except TypeError:  # it may hold words
        return np.asarray(responses, object)


def _join_columns(items: Mapping[Any, Any]) -> tuple[Any, tuple[str, ...]]:
    """From a dict of columns or a Dataset, whose people are joined by label."""
    joined, remarks, _ = join_tree("responses", OrderedDict((name, items[name]) for name in items), grouped=True)
    shapes = {np.shape(column) for column in joined.values()}
    if len(shapes) > 1 or any(len(shape) != 1 for shape in shapes):
        raise ValueError(f"Each item needs one answer for each person, but their shapes are {sorted(shapes)}.")
    return joined, remarks


def _beside(columns: dict[Any, Any], groups: Any, remarks: list[str]) -> Any:
    """In the people's order. If it is also one of the columns, that one is no item, and is taken out."""
    people = next(filter(None, (axis_of("responses", column) for column in columns.values())), None)
    groups = groups if people is None else join({"groups": groups}, remarks, reference=people)[0]["groups"]
    name = getattr(groups, "name", None)
    if name in columns and list(map(str, columns[name])) == list(map(str, groups)):
        del columns[name]
    return groups


def _read_groups(labels: Any, people: int, remarks: list[str]) -> tuple[tuple[str, ...], np.ndarray]:
    """Sorted, or in the order of a categorical."""
    if not are_known(labels):
        raise TypeError("groups sets the shapes of the model, so it cannot be traced. Pass a NumPy array.")
    if np.shape(labels) != (people,):
        raise ValueError(f"groups needs a label for each of the {people:,} people, not the shape {np.shape(labels)}.")
    cells, is_absent = cells_of(labels)
    if is_absent.any():
        raise ValueError(f"{is_absent.sum()} people have no group, from row {is_absent.argmax()}. Drop or label them.")
    found = set(cells)
    order = categories_of(labels) or sorted(found, key=lambda label: (isinstance(label, str), label))
    places = {label: place for place, label in enumerate(label for label in order if label in found)}
    if not 2 <= len(places) <= _MAX_GROUPS:
        raise ValueError(f"groups must hold from 2 to {_MAX_GROUPS} different labels, not {len(places):,}.")
    remarks += remarks_on_levels("groups", "groups", np.fromiter(places, object))
    return tuple(str(whole(label)) for label in places), np.array([places[cell] for cell in cells])


def cells_of(column: Any) -> tuple[list[Any], np.ndarray]:
    """Its entries as Python's objects, and which are missing."""
    cells = list(map(plain, np.asarray(column, object)))
    return cells, np.array(list(map(is_blank, cells)), bool)


def categories_of(column: Any) -> list[Any]:
    """Those of a pandas categorical, in their order."""
    return list(map(plain, getattr(getattr(column, "dtype", None), "categories", ())))


def words_in(column: Any) -> list[Any]:
    """A few of its entries that are not numbers."""
    cells = cells_of(column)[0]
    return list(dict.fromkeys(cell for cell in cells if isinstance(cell, str)))[:_NAMED] or cells[:1]


def check_is_item(name: Any, distinct: np.ndarray, people: int) -> None:
    if not distinct.size:
        raise ValueError(f"Item {name!r} has no answers. Drop it.")
    if len(distinct) == people > 10:
        raise ValueError(f"Column {name!r} differs for every person, so it is not an item. Drop it.")


def listed(texts: list[str]) -> str:
    return ", ".join(texts[:_NAMED]) + f" and {len(texts) - _NAMED} more" * (len(texts) > _NAMED)
