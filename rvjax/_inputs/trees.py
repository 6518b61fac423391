"""Lines up the labelled arrays in a user's pytree of data."""

import itertools
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from rvjax._inputs.axes import Axis, axis_of, is_labelled, is_xarray, rows_first, take
from rvjax._inputs.dates import kind
from rvjax._inputs.joins import are_identical, find, is_in_order, join, match, unknown_order
from rvjax._inputs.labels import remarks_on_levels


class Joined(NamedTuple):
    tree: Any
    remarks: tuple[str, ...] = ()
    groups: Axis | None = None


def join_tree(name: str, tree: Any, grouped: bool = False) -> Joined:
    """Axes that hold the same labels get one order. With `grouped`, every first axis must hold the same groups."""
    tree = jax.tree.map(lambda leaf: dict(leaf.data_vars) if hasattr(leaf, "data_vars") else leaf, tree)
    paths, structure = jax.tree.flatten_with_path(tree)
    if not any(is_labelled(leaf) for _, leaf in paths):
        return Joined(tree)
    leaves = {name + jax.tree_util.keystr(path): leaf for path, leaf in paths}
    remarks: list[str] = []
    groups = None
    if grouped:
        leaves, groups = _join_groups(rows_first(leaves), remarks)
    leaves = _join_alike(_turned_alike(leaves), int(grouped), remarks)
    return Joined(jax.tree.unflatten(structure, leaves.values()), tuple(dict.fromkeys(remarks)), groups)


def named_covariates(covariates: Any) -> dict[str, Any]:
    """None, one array or a dict of them, as inputs to a join."""
    if isinstance(covariates, Mapping):
        return {f"covariates[{name!r}]": covariates[name] for name in covariates}
    return {} if covariates is None else {"covariates": covariates}


def covariates_among(joined: dict[str, Any], given: Any) -> Any:
    """After that join, in the form that they were given in."""
    found = [joined[name] for name in named_covariates(given)]
    return dict(zip(given, found, strict=True)) if isinstance(given, Mapping) else next(iter(found), None)


def _leader(axes: list[Axis]) -> Axis:
    """Of axes that hold the same labels: their order if they agree, and otherwise a sorted one if there is one."""
    if all(are_identical(axes[0], axis) for axis in axes[1:]):
        return axes[0]
    if kind(axes[0].labels) != "O":
        return next((x for x in axes if is_in_order(x.labels)), axes[0].take(np.argsort(axes[0].labels, kind="stable")))
    return next((axis for axis in axes if is_in_order(np.array(list(map(str, axis.labels))))), axes[0])


def _join_groups(leaves: dict[str, Any], remarks: list[str]) -> tuple[dict[str, Any], Axis | None]:
    axes = [axis for name, leaf in leaves.items() if (axis := axis_of(name, leaf)) is not None and not axis.is_default]
    if not axes:
        return leaves, None
    # The longest leads, so that a group that another lacks is an error and is not dropped.
    longest = max(axes, key=lambda axis: len(axis.labels))
    groups = _leader([axis for axis in axes if _hold_the_same(longest, axis)])
    remarks += remarks_on_levels(f"The index of {groups.owner}", "index", groups.labels)
    return join(leaves, remarks, reference=groups)


def _turned_alike(leaves: dict[str, Any]) -> dict[str, Any]:
    """Transposes xarray's arrays where their shapes would hide that their dimensions differ in order."""
    turned = dict(leaves)
    first: dict[Any, tuple[Any, ...]] = {}
    for name, leaf in leaves.items():
        if is_xarray(leaf):
            turned[name] = leaf.transpose(*first.setdefault((frozenset(leaf.dims), leaf.shape), leaf.dims))
    return turned


def _hold_the_same(first: Axis, second: Axis) -> bool:
    if len(first.labels) != len(second.labels):
        return False
    return are_identical(first, second) or bool((find(first, second) >= 0).all() and (find(second, first) >= 0).all())


def _may_correspond(first: tuple[Axis, int], second: tuple[Axis, int]) -> bool:
    """The same numbers may be the coordinates of different things, such as an image's x and y."""
    names = (first[0].name, second[0].name)
    if kind(first[0].labels) != "f" or kind(second[0].labels) != "f":
        return True
    return first[1] == second[1] if None in names else names[0] == names[1]


def _join_alike(leaves: dict[str, Any], start: int, remarks: list[str]) -> dict[str, Any]:
    """Of the axes from `start` on. Tables in one pytree may be about different things, so others are left alone."""
    families: list[list[tuple[Axis, int]]] = []
    for name, leaf in leaves.items():
        for position in range(start, leaf.ndim if is_labelled(leaf) else 0):
            if (axis := axis_of(name, leaf, position)) is not None:
                member = (axis, position)
                homes = (x for x in families if _may_correspond(x[0], member) and _hold_the_same(x[0][0], axis))
                if (home := next(homes, None)) is None:
                    families.append([member])
                else:
                    home.append(member)
    joined = dict(leaves)
    for family in families:
        leader = _leader([axis for axis, _ in family])
        for axis, position in family:
            order = match(leader, axis, remarks)
            if order is not None and not is_in_order(order):
                _check_unlabelled(leaves, start, axis)
                joined[axis.owner] = take(joined[axis.owner], order, position)
    pairs = itertools.combinations([family[0] for family in families], 2)
    found = (_remarks_on_overlap(first[0], second[0]) for first, second in pairs if _may_correspond(first, second))
    remarks += next(filter(None, found), [])
    return joined


def _check_unlabelled(leaves: dict[str, Any], start: int, moved: Axis) -> None:
    for name, leaf in leaves.items():
        for position, length in list(enumerate(np.shape(leaf)))[start:]:
            axis = axis_of(name, leaf, position)
            if length == len(moved.labels) and (axis is None or axis.is_default):
                raise unknown_order(name, moved.owner)


def _remarks_on_overlap(first: Axis, second: Axis) -> list[str]:
    if len(first.labels) != len(second.labels) or first.is_numbers or second.is_numbers or first.owner == second.owner:
        return []
    absent = np.flatnonzero(find(first, second) < 0)
    if not 0 < len(absent) < len(first.labels):
        return []
    return [
        f"{first.owner} and {second.owner} share only some labels ({first.show(absent[0])} is in the first alone), "
        f"so they were left in their own orders. Give them the same labels, or pass .to_numpy() if that is right."
    ]
