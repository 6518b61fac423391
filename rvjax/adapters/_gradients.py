"""Evaluates a function at every draw, a few hundred at a time."""

from collections.abc import Callable
from typing import Any

import jax

from rvjax._core.pytree import float_dtype, full_precision


@full_precision
def at_each_draw(function: Callable[[Any], Any], draws: Any, leading: tuple[int, ...]) -> Any:
    rows = jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[len(leading) :]).astype(float_dtype()), draws)
    values = jax.lax.map(function, rows, batch_size=256)
    return jax.tree.map(lambda leaf: leaf.reshape(*leading, *leaf.shape[1:]), values)
