"""Lines up a lattice with its mask and covariates. Numbers or dates on its axes say where the sites are."""

from typing import Any

import numpy as np

from rvjax._inputs.axes import Axis, axis_of, dims_of, is_labelled, is_xarray
from rvjax._inputs.calendars import is_nearly_even
from rvjax._inputs.dates import kind
from rvjax._inputs.joins import find, is_in_order, join, unknown_order

_SIDES = ("rows", "columns")


def join_grids(inputs: dict[str, Any]) -> tuple[dict[str, Any], tuple[str, ...]]:
    """The inputs on the axes of the first, and any warnings. Shapes are left for the caller to check."""
    labelled = [name for name, value in inputs.items() if is_labelled(value) and value.ndim >= 2]
    if not labelled or np.ndim(next(iter(inputs.values()))) != 2:
        return inputs, ()
    first = min((inputs[name] for name in labelled), key=np.ndim)
    turned = inputs | {name: _turned(inputs[name], first) for name in labelled}
    unlabelled = [name for name in inputs if name not in labelled]
    moved = [name for name in labelled if turned[name] is not inputs[name]]
    if unlabelled and moved and first.shape[0] == first.shape[1]:
        raise unknown_order(unlabelled[0], moved[0])
    remarks: list[str] = []
    for position, side in enumerate(_SIDES):
        axes = (axis_of(name, value, position) for name, value in turned.items())
        if (reference := next((axis for axis in axes if axis is not None and not axis.is_default), None)) is not None:
            turned = join(turned, remarks, position, _in_place(reference, side, remarks))[0]
    return turned, tuple(remarks)


def _turned(value: Any, like: Any) -> Any:
    """With its first two axes those of `like`, as their names or else their labels show."""
    dims, wanted = dims_of(value), dims_of(like)[:2]
    if len(set(wanted) - {None}) == 2 and set(wanted) <= set(dims):
        return value if dims[:2] == wanted else value.transpose(*wanted, ...) if is_xarray(value) else value.T

    def holds(own: int, other: int) -> bool:
        held, labels = axis_of("", value, own), axis_of("", like, other)
        return held is not None and labels is not None and bool((find(labels, held) >= 0).all())

    is_default = all(axis is None or axis.is_default for axis in (axis_of("", value, k) for k in (0, 1)))
    is_crossed = value.ndim == 2 and holds(0, 1) and holds(1, 0) and not (holds(0, 0) and holds(1, 1))
    return value.T if is_crossed and not is_default else value


def _in_place(axis: Axis, side: str, remarks: list[str]) -> Axis:
    """In the order of its coordinates, either way round. Text has only the order that it came in."""
    if kind(axis.labels) == "O" or len(axis.labels) < 3:
        return axis
    places = axis.labels
    if not axis.is_dated:
        places = places.astype(float)
        # Longitudes that pass through 0 or 180 degrees.
        if _is_monotonic(unwrapped := np.unwrap(places, period=360)) and is_nearly_even(np.sort(unwrapped)):
            places = unwrapped
    if not _is_monotonic(places):
        if axis.is_row_numbers:
            raise ValueError(
                f"The {side} of {axis.owner} have default numbers out of order, from {axis.labels[:3].tolist()}. If "
                f"the numbers place the sites, sort by them with .sort_index(). If the order does, pass .to_numpy()."
            )
        axis = axis.take(np.argsort(places, kind="stable"))
    places = np.unique(places)
    if len(places) > 2 and not is_nearly_even(places):
        remarks.append(
            f"The coordinates of the {side} of {axis.owner} are unevenly spaced, but {side} that follow each other "
            f"are neighbours. Add any that were skipped, and mask them; or pass .to_numpy() if none was."
        )
    return axis


def _is_monotonic(places: np.ndarray) -> bool:
    return is_in_order(places) or is_in_order(places[::-1])
