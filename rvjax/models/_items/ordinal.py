"""Reads ordered answers as scores. A value becomes a score only where it plainly lies on its item's scale."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from rvjax._core.checks import as_real
from rvjax._inputs.labels import plain
from rvjax._inputs.screening import Screen, are_known
from rvjax.models._items.binary import remark_on_empty_cells
from rvjax.models._items.layout import Layout
from rvjax.models._items.responses import (
    Responses,
    categories_of,
    cells_of,
    check_is_item,
    listed,
    read_table,
    words_in,
)

MAX_LEVELS = 12
_WIDEST_GAP = 2  # of unused codes inside one item's scale
_NO_ANSWER = re.compile(r"(?i)\s*(|n/?a|nan|missing|refus.*|no answer|.*(n.t|not) (know|applicable)|prefer not.*)\s*")
_DECLARE = "If it marks a missing answer, make it NaN. If it is a score, list the whole scale in levels=."


class _Item(NamedTuple):
    places: Any  # of each person's answer on the scale, or NaN
    scale: list[Any]
    is_declared: bool = True


def read_ordinal(responses: Any, levels: Any, groups: Any, screen: Screen) -> Responses:
    table = read_table(responses, groups)
    scales = _scales(levels, list(table.columns))
    if not are_known(list(table.columns.values())):
        items = {name: _place_traced(name, column, scales[name], screen) for name, column in table.columns.items()}
        used = {name: np.arange(len(item.scale)) for name, item in items.items()}
        return table.scored(_layout(items, used), jnp.stack([item.places for item in items.values()], 1))

    remarks: list[str] = []
    items = {name: _place(name, column, scales[name], remarks) for name, column in table.columns.items()}
    used = {name: np.unique(item.places[~np.isnan(item.places)]).astype(int) for name, item in items.items()}
    _check_codes({name: item.scale[0] + used[name] for name, item in items.items() if not item.is_declared})
    if constant := [name for name in items if len(used[name]) < 2]:
        raise ValueError(f"Item {constant[0]!r} has no two different answers, so it says nothing of edges. Drop it.")
    empty = [
        f"{label!r} to {name!r}"
        for name, item in items.items()
        for place, label in enumerate(item.scale)
        if place not in used[name]
    ]
    if empty:
        remarks.append(
            f"Nobody answered {listed(empty)}. Such a category has no threshold, and the others keep their distances."
        )
    answers = np.stack([item.places - used[name][0] for name, item in items.items()], 1)
    layout = _layout(items, used)
    is_binary = layout.tops() == 1
    remarks += remark_on_empty_cells(np.array(layout.items, object)[is_binary].tolist(), answers[:, is_binary])
    return table.scored(layout, answers, tuple(remarks))


def _layout(items: dict[Any, _Item], used: dict[Any, np.ndarray]) -> Layout:
    scores = tuple(tuple((own[1:] - own[0]).tolist()) for own in used.values())
    labels = tuple(tuple(str(items[name].scale[place]) for place in own[1:]) for name, own in used.items())
    return Layout(tuple(map(str, items)), scores, labels)


def _scales(levels: Any, names: list[Any]) -> dict[Any, list[Any] | None]:
    given = dict(levels) if isinstance(levels, Mapping) else dict.fromkeys(names, levels)
    if unknown := [name for name in given if name not in names]:
        raise ValueError(f"levels has the key {unknown[0]!r}, but the items are {listed(list(map(repr, names)))}.")
    scales: dict[Any, list[Any] | None] = dict.fromkeys(names)
    for name, own in given.items():
        if own is not None and (np.ndim(own) != 1 or len(set(own)) < len(own) or not 2 <= len(own) <= MAX_LEVELS):
            raise ValueError(
                f"levels must list from 2 to {MAX_LEVELS} different categories in order, such as range(1, 6), "
                f"not {own!r}."
            )
        scales[name] = None if own is None else list(map(plain, own))
    return scales


def _place_traced(name: Any, column: Any, scale: list[Any] | None, screen: Screen) -> _Item:
    """A gap or an empty category would change the shapes of the model's arrays, so it fails."""
    if scale is None:
        raise ValueError(f"Traced responses need levels=, such as range(1, 6), but item {name!r} has none.")
    matches = jnp.asarray(column).astype(float)[:, None] == jnp.asarray(scale, float)[None]
    screen.refuses(~(matches.any(1).all() & matches.any(0).all()))
    return _Item(matches.argmax(1).astype(float), scale)


def _place(name: Any, column: Any, scale: list[Any] | None, remarks: list[str]) -> _Item:
    categories = categories_of(column) if getattr(getattr(column, "dtype", None), "ordered", False) else []
    are_words = any(isinstance(label, str) for label in categories)
    # Ascending numbers may be only those that occur, strays included, so they are read as numbers.
    if scale is None and categories and (are_words or categories != sorted(categories)):
        scale = _scales(categories, [name])[name]
        if are_words and len(categories) > 2 and categories == sorted(map(str, categories)):
            remarks.append(f"The categories of {name!r} are in alphabetical order. If that is right, pass levels= too.")
        if strays := [label for label in map(str, categories) if _NO_ANSWER.fullmatch(label)]:
            raise ValueError(f"Item {name!r} has the category {strays[0]!r}. {_DECLARE}")
    if scale is None:
        return _place_numbers(name, column)
    (cells, is_absent), places = cells_of(column), {label: place for place, label in enumerate(scale)}
    seen = [cell for cell, absent in zip(cells, is_absent, strict=True) if not absent]
    if strays := [cell for cell in dict.fromkeys(seen) if cell not in places]:
        raise ValueError(
            f"Item {name!r} holds {listed(list(map(repr, strays)))}, but its levels are {scale}. Make a missing answer "
            f"NaN, or drop the column if it is not an item."
        )
    found = np.full(len(cells), np.nan)
    found[~is_absent] = [places[cell] for cell in seen]
    return _Item(found, scale)


def _place_numbers(name: Any, column: Any) -> _Item:
    try:
        values = np.asarray(as_real(name, column), float)
    except TypeError:
        raise ValueError(
            f"Item {name!r} holds {words_in(column)}, whose order is not known. Give it in levels=, as in "
            f"levels=['never', 'sometimes', 'often']. If the column is not an item, drop it, or name it in groups=."
        ) from None
    distinct = np.unique(values[~np.isnan(values)])
    check_is_item(name, distinct, len(values))
    if (odd := distinct[~np.isfinite(distinct) | (distinct != distinct.round())]).size:
        raise ValueError(f"Item {name!r} holds {odd[0]:g}, which is not a whole number. {_DECLARE}")
    if len(distinct) > MAX_LEVELS:
        raise ValueError(
            f"Column {name!r} has {len(distinct):,} different values, but an item may have {MAX_LEVELS}. Drop it if it "
            f"is not an item, or merge its categories."
        )
    if distinct.tolist() == [-1, 1]:
        return _Item((values + 1) / 2, [-1, 1])
    if np.diff(distinct).max(initial=1) > _WIDEST_GAP + 1 or np.ptp(distinct) >= MAX_LEVELS:
        raise _stray(name, distinct[np.abs(distinct - np.nanmedian(values)).argmax()], distinct)
    return _Item(values - distinct[0], list(range(int(distinct[0]), int(distinct[-1]) + 1)), is_declared=False)


def _check_codes(codes: dict[Any, np.ndarray]) -> None:
    """Of the items whose scales were not given. A code for no answer is negative, or lies apart from all the scales."""
    if not codes:
        return
    pooled = np.unique(np.concatenate(list(codes.values())))
    runs = np.split(pooled, np.flatnonzero(np.diff(pooled) > 1) + 1)
    strays = [run[0] for run in (runs[0], runs[-1]) if len(run) == 1 and len(runs) > 1]
    strays += pooled[1:][np.diff(pooled) > 2].tolist()
    is_centred = pooled[0] == -pooled[-1] < -1  # -1, 0 and 1 may be a binary item with gaps
    for stray in [pooled[0]] * bool(pooled[0] < 0 and not is_centred) + strays[::-1]:
        name = next(name for name, own in codes.items() if stray in own)
        raise _stray(name, stray, codes[name])


def _stray(name: Any, code: float, distinct: np.ndarray) -> ValueError:
    return ValueError(
        f"Item {name!r} holds {', '.join(f'{x:g}' for x in distinct)}, and {code:g} may not belong to the scale. "
        f"{_DECLARE} Drop the column if it is not an item."
    )
