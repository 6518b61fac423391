"""The rule for every join: by label wherever both sides have labels, and otherwise by position."""

from typing import Any

import numpy as np

from rvjax._inputs.axes import Axis, axis_of, take
from rvjax._inputs.dates import kind
from rvjax._inputs.labels import Lookup, folded

_FLOAT32_ROUNDING = 2.0**-22


def find(wanted: Axis, held: Axis) -> np.ndarray:
    """Where each wanted label is held, or -1."""
    if wanted.is_dated != held.is_dated:
        wanted, held = wanted.with_dates(), held.with_dates()
    if _levels(wanted) == _levels(held) != set() and wanted.name != held.name:
        levels = [held.name.index(name) for name in wanted.name]
        held = held._replace(labels=np.fromiter((tuple(x[k] for k in levels) for x in held.labels), object))
    kinds = {kind(wanted.labels), kind(held.labels)}
    if not len(held.labels) or (len(kinds) > 1 and kinds != {"f", "O"}):
        return np.full(len(wanted.labels), -1)
    if "O" in kinds:
        found = map(Lookup(held.labels.tolist()).find, wanted.labels.tolist())
        return np.array([-1 if position is None else position for position in found], int)
    readings = [_nearest(wanted.labels, labels) for labels in wanted.clock.readings(held.labels, held.clock)]
    if len(readings) > 1 and all((reading >= 0).all() for reading in readings):
        raise ValueError(
            f"Only one of {wanted.owner} and {held.owner} has a time zone, so the other's dates may be local times or "
            f"UTC. Give it one, with .tz_localize()."
        )
    return max(readings, key=lambda reading: (reading >= 0).sum())


def _levels(axis: Axis) -> set[Any]:
    return set(axis.name) if isinstance(axis.name, tuple) and None not in axis.name else set()


def _nearest(wanted: np.ndarray, held: np.ndarray) -> np.ndarray:
    """Coordinates that went through float32 are still the same ones."""
    order = np.argsort(held, kind="stable")
    ranked = held[order]
    if "f" not in (wanted.dtype.kind, held.dtype.kind):
        places = np.minimum(np.searchsorted(ranked, wanted), len(held) - 1)
        return np.where(ranked[places] == wanted, order[places], -1)
    ranked = ranked.astype(float)
    places = np.searchsorted((ranked[1:] + ranked[:-1]) / 2, wanted)
    slack = min(_FLOAT32_ROUNDING * np.abs(ranked).max(), np.diff(np.unique(ranked)).min(initial=np.inf) / 4)
    return np.where(np.abs(ranked[places] - wanted) <= slack, order[places], -1)


def are_identical(first: Axis, second: Axis) -> bool:
    if first.labels.shape != second.labels.shape or kind(first.labels) != kind(second.labels):
        return False
    if kind(first.labels) != "O":
        return np.array_equal(first.labels, second.labels, equal_nan=True)
    # As text, since a missing label equals nothing.
    return list(map(repr, first.labels.tolist())) == list(map(repr, second.labels.tolist()))


def is_in_order(order: np.ndarray) -> bool:
    return bool((order[1:] >= order[:-1]).all())


def match(wanted: Axis, held: Axis, remarks: list[str]) -> np.ndarray | None:
    """The position in `held` of each wanted label, or None if the two can only be joined by position."""
    count = len(wanted.labels)
    if are_identical(wanted, held):
        return np.arange(count)
    found = find(wanted, held)
    is_as_long = count == len(held.labels)
    if wanted.is_default or held.is_default:
        return _against_default(wanted, held, found)
    if (found >= 0).all():
        _check_distinct(wanted, held, found)
        return found
    if is_as_long and wanted.is_numbers and held.is_numbers and len(set(wanted.labels - held.labels)) == 1:
        return None  # two slices of one table, such as a series and its lag
    if is_as_long and (found < 0).all():
        return _with_nothing_in_common(wanted, held, remarks)
    raise _lacks(wanted, held, found)


def _against_default(wanted: Axis, held: Axis, found: np.ndarray) -> np.ndarray | None:
    """Default numbers may be the rows' identities, or may have been given afresh after the rows were sorted."""
    if (found < 0).any() or len(set(found.tolist())) < len(found):
        return None
    if len(found) < len(held.labels):
        return found if wanted.is_numbers and not wanted.is_default else None
    if is_in_order(found):
        return found
    default, other = (wanted, held) if wanted.is_default else (held, wanted)
    raise ValueError(
        f"{default.owner} has only the default numbers 0, 1, 2 and so on, and {other.owner} has them in another order, "
        f"from {other.labels[:3].tolist()}. To join by those numbers, name both axes, as with .rename_axis('id'). To "
        f"join by position, pass .to_numpy()."
    )


def _check_distinct(wanted: Axis, held: Axis, found: np.ndarray) -> None:
    own = find(held, held)
    repeated = np.intersect1d(own[own != np.arange(len(own))], found)
    if repeated.size:
        raise ValueError(
            f"{held.owner} lists {held.show(repeated[0])} twice, so it cannot be joined to {wanted.owner} by label. "
            f"Keep one row for each label, or give both the very same index."
        )


def _with_nothing_in_common(wanted: Axis, held: Axis, remarks: list[str]) -> np.ndarray | None:
    if wanted.is_numbers or held.is_numbers:
        return None
    order, how = None, "position"
    if kind(wanted.labels) == kind(held.labels) != "O":
        # The starts and the ends of the same months, or the corners and the centres of the same cells.
        order, how = np.argsort(held.labels)[np.argsort(np.argsort(wanted.labels))], "their order"
        gaps = np.diff(np.sort(wanted.labels))
        is_slip = not gaps.size or not (np.abs(held.labels[order] - wanted.labels) < gaps.max()).all()
    else:
        is_slip = not set(map(folded, wanted.labels)).isdisjoint(map(folded, held.labels))
    if is_slip and (wanted.is_dated or order is None):
        raise _lacks(wanted, held, np.full(len(wanted.labels), -1))
    if is_slip:
        order, how = None, "position"
    remarks.append(
        f"{wanted.owner} and {held.owner} have no label in common, and were joined by {how}: {wanted.show(0)} with "
        f"{held.show(0 if order is None else order[0])}. Give them the same labels, or pass .to_numpy() if that is "
        f"right."
    )
    return order


def _lacks(wanted: Axis, held: Axis, found: np.ndarray) -> ValueError:
    absent = np.flatnonzero(found < 0)
    hint = Lookup(held.labels.tolist()).suggest(wanted.labels[absent[0]]) if kind(held.labels) == "O" else ""
    return ValueError(
        f"{wanted.owner} has the label {wanted.show(absent[0])}, which {held.owner} lacks ({len(absent)} of "
        f"{len(found)} are not found).{hint} Add or correct it. To join by position instead, pass .to_numpy()."
    )


def unknown_order(unlabelled: str, moved: str) -> ValueError:
    return ValueError(
        f"{unlabelled} has no labels to join by, and those of {moved} had to be put in another order, so it could "
        f"follow either. Give it the same labels, or sort all the inputs alike, as with .sort_index()."
    )


def join(
    inputs: dict[str, Any], remarks: list[str], position: int = 0, reference: Axis | None = None
) -> tuple[dict[str, Any], Axis | None]:
    """Lines up one axis of several inputs. Lengths that labels do not settle are left for the caller to check.

    Args:
        inputs: By the names that messages use.
        remarks: Gains any warnings.
        position: Of the axis.
        reference: The labels to follow. By default those of the first input that has more than default numbers.

    Returns:
        The inputs, and the labels that they follow, if any.
    """
    axes = {name: axis_of(name, value, position) for name, value in inputs.items()}
    if reference is None:
        reference = next((axis for axis in axes.values() if axis is not None and not axis.is_default), None)
    if reference is None:
        return inputs, None
    orders = {name: None if axis is None else match(reference, axis, remarks) for name, axis in axes.items()}
    rest = {name: inputs[name] for name, order in orders.items() if order is None}
    moved = [name for name, order in orders.items() if order is not None and not is_in_order(order)]
    if rest and moved:
        raise unknown_order(next(iter(rest)), moved[0])
    # Those with labels of another sort must at least agree among themselves.
    if 1 < len(rest) < len(inputs):
        for name, value in join(rest, remarks, position)[0].items():
            if value is not rest[name]:
                raise unknown_order(reference.owner, name)
    joined = dict(inputs)
    for name, order in orders.items():
        if order is not None and not np.array_equal(order, np.arange(inputs[name].shape[position])):
            joined[name] = take(inputs[name], order, position)
    return joined, reference
