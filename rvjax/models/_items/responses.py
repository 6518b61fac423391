"""Reads a table of people by items."""

from collections import OrderedDict
from collections.abc import Mapping
from typing import Any

import numpy as np

from rvjax._core.checks import as_real
from rvjax._core.identifiability import PRIOR_DECIDES
from rvjax._core.pytree import Array, namespace
from rvjax._inputs.screening import Screen, are_known
from rvjax._inputs.trees import join_tree

MAX_ITEMS = 40
MAX_ANSWERS = 2**24
_NAMED = 4  # of the items or pairs in one remark


def read_responses(responses: Any, screen: Screen) -> tuple[list[str], Array, tuple[str, ...]]:
    """The items' names, and 0, 1 or NaN for each item and each person who answered any, and any warnings."""
    remarks: tuple[str, ...] = ()
    if np.ma.isMaskedArray(responses):
        responses = np.ma.filled(responses.astype(float), np.nan)
    if isinstance(responses, Mapping):
        table, remarks = _join_columns(responses)
        shape: tuple[int, ...] = (max(map(len, table.values()), default=0), len(table))
    else:
        table = responses if hasattr(responses, "columns") else as_real("responses", responses)
        shape = table.shape
    if len(shape) != 2 or shape[1] < 2 or not shape[0]:
        raise ValueError(
            f"responses needs a row for each person and a column for each of two or more items, but its shape is "
            f"{shape}."
        )
    people, count = shape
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
    columns = [_as_numbers(name, table[name]).astype(float) for name in names]
    values = namespace(columns).stack(columns, axis=1)
    if not are_known(values):  # gaps change the shapes of the model's arrays, so they fail here too
        return list(map(str, names)), screen.binary("responses", values).astype(float), remarks
    _check_coding(names, values)
    answers = np.where(np.isnan(values), np.nan, values > 0)
    return list(map(str, names)), answers[~np.isnan(answers).all(1)], remarks


def _join_columns(items: Mapping[Any, Any]) -> tuple[Any, tuple[str, ...]]:
    """From a dict of columns or a Dataset, whose people are joined by label."""
    joined, remarks, _ = join_tree("responses", OrderedDict((name, items[name]) for name in items), grouped=True)
    shapes = {np.shape(column) for column in joined.values()}
    if len(shapes) > 1 or any(len(shape) != 1 for shape in shapes):
        raise ValueError(f"Each item needs one answer for each person, but their shapes are {sorted(shapes)}.")
    return joined, remarks


def _as_numbers(name: Any, column: Any) -> Array:
    try:
        return as_real(name, column)
    except TypeError:
        found = list(dict.fromkeys(cell for cell in column if isinstance(cell, str))) or list(column)[:1]
        raise ValueError(
            f"Item {name!r} holds {found[:4]}, which are not numbers. Drop it if it is not an item, or recode it: "
            f"responses[{name!r}].map({{'yes': 1, 'no': 0}}), with its own words."
        ) from None


def _check_coding(names: list[Any], values: np.ndarray) -> None:
    found = [np.unique(column[~np.isnan(column)]) for column in values.T]
    for name, own in zip(names, found, strict=True):
        if not own.size:
            raise ValueError(f"Item {name!r} has no answers. Drop it.")
        if len(own) == len(values) > 10:
            raise ValueError(f"Column {name!r} differs for every person, so it is not a binary item. Drop it.")
        if not np.isin(own, (-1, 0, 1)).all():
            scale = np.unique(np.concatenate(found))
            cut = scale[len(scale) // 2] if len(scale) <= 11 else own[len(own) // 2]
            raise ValueError(
                f"Item {name!r} holds {', '.join(f'{x:g}' for x in own[:8])}, but an Ising network takes 0/1, -1/+1 or "
                f"booleans. Turn any code for a missing answer into NaN. For a Likert scale, choose a cut and keep "
                f"the gaps: numpy.where(numpy.isnan(responses), numpy.nan, responses >= {cut:g}), or in pandas "
                f"responses.ge({cut:g}).astype(float).mask(responses.isna())."
            )
    below, zero = ([name for name, own in zip(names, found, strict=True) if code in own] for code in (-1, 0))
    if below and zero:
        raise ValueError(
            f"Item {below[0]!r} holds -1 and item {zero[0]!r} holds 0, so the coding is neither 0/1 nor -1/+1. "
            f"Turn whichever marks a missing answer into NaN, or recode them alike."
        )


def remark_on_empty_cells(names: list[str], answers: np.ndarray) -> tuple[str, ...]:
    """Where an item is constant or a pair's table has an empty cell, the likelihood has no maximum."""
    sides = [(answers == value).astype(float) for value in (0, 1)]
    is_constant = ~(sides[0].any(0) & sides[1].any(0))
    is_empty = np.any([first.T @ second == 0 for first in sides for second in sides], axis=0)
    pairs = np.argwhere(np.triu(is_empty & ~is_constant & ~is_constant[:, None], 1))
    remarks = []
    for found, trouble in (
        ([repr(names[item]) for item in np.flatnonzero(is_constant)], "Everyone gave the same answer to"),
        ([f"{names[a]!r} with {names[b]!r}" for a, b in pairs], "The two-by-two table has an empty cell for"),
    ):
        if found:
            listed = ", ".join(found[:_NAMED]) + f" and {len(found) - _NAMED} more" * (len(found) > _NAMED)
            remarks.append(f"{trouble} {listed}, so the data {PRIOR_DECIDES}. Choose it with care, or drop the item.")
    return tuple(remarks)
