"""The labelled axes of pandas' and xarray's objects. Neither library is imported."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from rvjax._inputs.dates import Clock, kind, parse_dates, read_dates
from rvjax._inputs.labels import plain

# What xarray calls an axis that had no name.
_INVENTED_NAME = re.compile(r"index|(dim|level)_\d+")


class Axis(NamedTuple):
    owner: str  # the argument, as messages call it
    labels: np.ndarray
    name: Any = None  # or a tuple of them, for labels with several levels
    clock: Clock = Clock()

    @property
    def is_dated(self) -> bool:
        return kind(self.labels) in "mM"

    @property
    def is_numbers(self) -> bool:
        """Whether it holds unnamed whole numbers, as sorting or filtering a table leaves behind."""
        return self.name is None and self.labels.dtype.kind in "iu"

    @property
    def is_default(self) -> bool:
        """Whether they are 0, 1, 2 and so on, which pandas gives to rows that have no labels."""
        return self.is_numbers and np.array_equal(self.labels, np.arange(len(self.labels)))

    @property
    def is_row_numbers(self) -> bool:
        """Whether they are pandas' or R's default numbers, in any order."""
        counted = np.arange(len(self.labels))
        return self.is_numbers and any(np.array_equal(np.sort(self.labels), counted + start) for start in (0, 1))

    def with_dates(self) -> "Axis":
        """With dates in place of text that spells them."""
        found = parse_dates(self.labels) if kind(self.labels) == "O" else None
        return self if found is None else self._replace(labels=found[0], clock=found[1])

    def take(self, order: np.ndarray) -> "Axis":
        return self._replace(labels=self.labels[order])

    def show(self, position: Any) -> str:
        label = self.labels[position]
        return self.clock.show(label) if self.is_dated else repr(plain(label))


def or_numbers(axis: Axis | None, count: int) -> Axis:
    return Axis("data", np.arange(count)) if axis is None else axis


def is_xarray(value: Any) -> bool:
    return hasattr(value, "dims") and hasattr(value, "coords") and not isinstance(value, Mapping)


def is_labelled(value: Any) -> bool:
    """Whether it is a Series, a DataFrame or a DataArray."""
    return is_xarray(value) or hasattr(value, "iloc")


def dims_of(value: Any) -> tuple[Any, ...]:
    """The names of its axes, where it has any."""
    return tuple(value.dims) if is_xarray(value) else tuple(x.name for x in value.axes) if is_labelled(value) else ()


def axis_of(owner: str, value: Any, position: int = 0) -> Axis | None:
    """None for an array, and for a dimension without coordinates."""
    if not is_labelled(value) or position >= value.ndim:
        return None
    index = value.indexes.get(value.dims[position]) if is_xarray(value) else value.axes[position]
    if index is None:
        return None
    name = None if _INVENTED_NAME.fullmatch(str(index.name)) else index.name
    if index.nlevels > 1:
        # One member of a panel keeps a level that only repeats its name.
        levels = [index.get_level_values(k) for k in range(index.nlevels)]
        varying = [level for level in levels if level.nunique(dropna=False) > 1]
        if len(varying) == 1 and (dates := read_dates(varying[0])) is not None:
            return Axis(owner, dates[0], varying[0].name, dates[1])
        name = tuple(index.names)
    elif (dates := read_dates(index)) is not None:
        return Axis(owner, dates[0], name, dates[1])
    return Axis(owner, np.asarray(index), name)


def take(value: Any, order: np.ndarray, position: int = 0) -> Any:
    """It keeps its type, and so the names of its columns."""
    if is_xarray(value):
        return value.isel({value.dims[position]: order})
    return value.take(order, axis=position) if is_labelled(value) else np.asanyarray(value).take(order, position)


def rows_first(inputs: dict[str, Any]) -> dict[str, Any]:
    """Puts first the dimension that xarray's arrays share. It must already be the first of one of them."""
    arrays = {name: value for name, value in inputs.items() if is_xarray(value) and value.ndim}
    firsts = {value.dims[0]: name for name, value in arrays.items()}
    shared = [dim for dim in firsts if all(dim in value.dims for value in arrays.values())]
    if len(shared) > 1:
        raise ValueError(
            f"The rows of {firsts[shared[0]]} run over {shared[0]!r}, but those of {firsts[shared[1]]} over "
            f"{shared[1]!r}. Put the same dimension first in both, with .transpose({shared[0]!r}, ...)."
        )
    return inputs | {name: value.transpose(shared[0], ...) for name, value in arrays.items() if shared}
