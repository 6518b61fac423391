"""Finds which of a history's two leading axes holds the chains."""

from typing import Any

import jax
import numpy as np

from rvjax._core.pytree import is_traced
from rvjax._result.layout import FEW_CHAINS, MIN_ERRORS, MIN_RATIO, serial_dependence


def find_chain_axis(history: Any, last: Any, leading: tuple[int, ...], burn_in: int) -> int:
    """From the last position if there is one, or else from which axis is serially dependent."""
    shorter, fewer = int(leading[1] < leading[0]), min(leading)
    if last is not None and len(axes := time_axes(history, last, by_value=leading[0] == leading[1])) == 1:
        return 1 - axes[0]
    if fewer == 1:
        return shorter

    dependence = np.zeros(2) if is_traced(history) else serial_dependence(history)
    dependent = dependence.max() > MIN_ERRORS
    if dependent and dependence.max() > MIN_RATIO * dependence.min():
        return int(dependence.argmin())
    if leading[0] != leading[1] and not (dependent and dependence.argmax() == shorter):
        # Independent draws with none to drop give the same answer either way.
        alike = not (dependent or burn_in or is_traced(history))
        if alike or fewer <= max(FEW_CHAINS, burn_in):
            return shorter
    raise ValueError(
        f"The history could be {leading[0]} chains of {leading[1]} steps or {leading[0]} steps of {leading[1]} "
        f"chains, and its values do not tell which. Pass chain_axis=0 for the first, as vmap of a whole run gives, "
        f"or chain_axis=1 for the second, as lax.scan of a vmapped step gives."
    )


def time_axes(history: Any, last: Any, by_value: bool) -> list[int]:
    """Those of the first two axes along which `history` could end in `last`."""

    def ends_in(stack: Any, end: Any, axis: int) -> bool:
        shape = np.shape(stack)
        if len(shape) <= axis or shape[:axis] + shape[axis + 1 :] != np.shape(end):
            return False
        return not by_value or (not is_traced(stack, end) and np.array_equal(np.take(stack, -1, axis), end))

    if jax.tree.structure(history) != jax.tree.structure(last):  # type: ignore[operator]
        return []
    pairs = list(zip(jax.tree.leaves(history), jax.tree.leaves(last), strict=True))
    return [axis for axis in (0, 1) if all(ends_in(stack, end, axis) for stack, end in pairs)]
