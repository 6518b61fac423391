"""A table with a row for each group of a hierarchical model."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from rvjax._core.checks import as_finite, column_names
from rvjax._inputs.axes import Axis, axis_of
from rvjax._inputs.joins import find, join


def read_group_table(table: Any, labels: list[Any], is_numbered: bool) -> tuple[list[str], np.ndarray, list[str]]:
    """Its columns' names, its values in the order of `labels`, and any warnings. A list's groups are only numbered."""
    if table is None:
        return [], np.zeros((len(labels), 0)), []
    table = dict(table.data_vars) if hasattr(table, "data_vars") else table
    given = dict(table) if isinstance(table, Mapping) else {None: table}
    inputs = {"covariates" if name is None else f"covariates[{name!r}]": value for name, value in given.items()}
    remarks: list[str] = []
    groups = Axis("models", np.arange(len(labels))) if is_numbered else _as_axis(labels)
    names, columns = [], []
    for name, (owner, value) in zip(given, inputs.items(), strict=True):
        value = _in_order(owner, value, groups, remarks)
        values = np.asarray(as_finite(owner, value), float)
        if values.ndim not in (1, 2) or len(values) != len(labels) or (name is not None and values.ndim > 1):
            raise ValueError(f"{owner} needs a row for each of the {len(labels)} groups, but has shape {values.shape}.")
        own = getattr(value, "name", None) if name is None else name
        columns += list(values.reshape(len(labels), -1).T)
        names += column_names(value, values.size // len(labels)) if values.ndim == 2 or own is None else [str(own)]
    if constant := [name for name, column in zip(names, columns, strict=True) if not np.ptp(column)]:
        raise ValueError(f"The covariate {constant[0]!r} is the same in every group, as the mean is. Leave it out.")
    return names, np.reshape(columns, (-1, len(labels))).T, remarks


def _as_axis(labels: list[Any]) -> Axis:
    is_whole = all(isinstance(label, int | np.integer) for label in labels)
    return Axis("models", np.array(labels) if is_whole else np.fromiter(labels, object), name="group")


def _in_order(owner: str, value: Any, groups: Axis, remarks: list[str]) -> Any:
    axis = axis_of(owner, value)
    if axis is None:
        return value
    is_apart = not axis.is_default and not (find(groups, axis) >= 0).any()
    if is_apart and not (groups.is_default and axis.is_numbers):
        raise ValueError(
            f"{owner} has labels such as {axis.show(0)}, but the groups have ones such as {groups.show(0)}. Pass the "
            f"models as a dict with the table's labels, or to join by position pass .to_numpy()."
        )
    return join({owner: value}, remarks, reference=groups)[0][owner]
