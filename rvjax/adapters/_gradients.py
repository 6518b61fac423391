"""Evaluates a gradient, or the user's `g`, at every draw, a few hundred at a time."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from rvjax._core.pytree import float_dtype, full_precision
from rvjax._core.user_code import check_on_draws


@full_precision
def at_each_draw(function: Callable[[Any], Any], draws: Any, leading: tuple[int, ...]) -> Any:
    rows = jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[len(leading) :]).astype(float_dtype()), draws)
    values = jax.lax.map(function, rows, batch_size=256)
    return jax.tree.map(lambda leaf: leaf.reshape(*leading, *leaf.shape[1:]), values)


def values_of(g: Callable[[Any], Any] | None, usage: str, samples: Any) -> tuple[Any, tuple[str, ...]]:
    """Of `g` at samples shaped (chains, draws, ...), or by default the finite sites; and a note on each other."""
    if g is not None:
        check_on_draws(usage, g, samples, 2)
        return at_each_draw(g, samples, jax.tree.leaves(samples)[0].shape[:2]), ()
    if not isinstance(samples, dict):
        return samples, ()
    # A deterministic site may be NaN or infinite.
    broken = [name for name, site in samples.items() if not all(np.isfinite(x).all() for x in jax.tree.leaves(site))]
    notes = tuple(
        f"The site {name!r} is NaN or infinite at some draws, so it has no mean and is left out. To keep its finite "
        f"entries, pass a g that selects them."
        for name in broken
    )
    return type(samples)((name, site) for name, site in samples.items() if name not in broken), notes
