"""Evaluates a gradient, or the user's `g`, at every draw, a few hundred at a time."""

from collections.abc import Callable
from typing import Any

import jax

from rvjax._core.pytree import float_dtype, full_precision
from rvjax._core.user_code import check_on_draws
from rvjax.adapters._flags import finite_sites


@full_precision
def at_each_draw(function: Callable[[Any], Any], draws: Any, leading: tuple[int, ...]) -> Any:
    rows = jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[len(leading) :]).astype(float_dtype()), draws)
    values = jax.lax.map(function, rows, batch_size=256)
    return jax.tree.map(lambda leaf: leaf.reshape(*leading, *leaf.shape[1:]), values)


def values_of(g: Callable[[Any], Any] | None, usage: str, samples: Any) -> tuple[Any, tuple[str, ...]]:
    """Of `g` at samples shaped (chains, draws, ...), or by default the samples themselves; and any notes."""
    if g is None:
        return finite_sites(samples)
    check_on_draws(usage, g, samples, 2)
    return at_each_draw(g, samples, jax.tree.leaves(samples)[0].shape[:2]), ()
