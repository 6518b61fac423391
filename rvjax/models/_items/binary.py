"""Reads answers of yes and no."""

from typing import Any

import numpy as np

from rvjax._core.checks import as_real
from rvjax._core.identifiability import PRIOR_DECIDES
from rvjax._core.pytree import namespace
from rvjax._inputs.screening import Screen, are_known
from rvjax.models._items.layout import Layout
from rvjax.models._items.responses import Responses, check_is_item, listed, read_table, words_in


def read_binary(responses: Any, groups: Any, screen: Screen) -> Responses:
    table = read_table(responses, groups)
    names = list(table.columns)
    columns = [_as_numbers(name, column).astype(float) for name, column in table.columns.items()]
    values, layout = namespace(columns).stack(columns, axis=1), Layout.binary(list(map(str, names)))
    if not are_known(values):  # gaps change the shapes of the model's arrays, so they fail here too
        return table.scored(layout, screen.binary("responses", values).astype(float))
    _check_coding(names, values)
    answers = np.where(np.isnan(values), np.nan, values > 0)
    return table.scored(layout, answers, remark_on_empty_cells(list(layout.items), answers))


def _as_numbers(name: Any, column: Any) -> Any:
    try:
        return as_real(name, column)
    except TypeError:
        raise ValueError(
            f"Item {name!r} holds {words_in(column)}, which are not numbers. Drop it if it is not an item, or recode "
            f"it: responses[{name!r}].map({{'yes': 1, 'no': 0}}), with its own words."
        ) from None


def _check_coding(names: list[Any], values: np.ndarray) -> None:
    found = [np.unique(column[~np.isnan(column)]) for column in values.T]
    for name, own in zip(names, found, strict=True):
        check_is_item(name, own, len(values))
        if not np.isin(own, (-1, 0, 1)).all():
            scale = np.unique(np.concatenate(found))
            cut = scale[len(scale) // 2] if len(scale) <= 11 else own[len(own) // 2]
            raise ValueError(
                f"Item {name!r} holds {', '.join(f'{x:g}' for x in own[:8])}, but an Ising network takes 0/1, -1/+1 or "
                f"booleans. Turn any code for a missing answer into NaN. For a Likert scale, use OrdinalNetwork. "
                f"Or choose a cut and keep the gaps: "
                f"numpy.where(numpy.isnan(responses), numpy.nan, responses >= {cut:g}), or in pandas "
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
            remarks.append(
                f"{trouble} {listed(found)}, so the data {PRIOR_DECIDES}. Choose it with care, or drop the item."
            )
    return tuple(remarks)
