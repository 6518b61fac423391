"""The ways to a valid score for a state-space model.

Fisher's identity averages a gradient over paths of the hidden states. Two things vary: where the paths
come from, and which of their entries are held fixed while theta moves.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

Mask = tuple[bool, ...]  # over a state's entries, in the order of `flatten`; empty for none


class Route(NamedTuple):
    """By default, paths sampled backwards with every entry held fixed.

    Attributes:
        backward: Whether paths are sampled backwards, which needs a density for the whole of the next
            state. Otherwise they are the filter's lineages, which are noisier but need nothing.
        first_moving: The entries of the first state that move with theta, their keys held fixed.
        next_moving: The same for each later state.
        pathwise: Whether the random entries move too, so that only the emissions are differentiated.
        is_valid: False if no route gives a valid score.
    """

    backward: bool = True
    first_moving: Mask = ()
    next_moving: Mask = ()
    pathwise: bool = False
    is_valid: bool = True


def flatten(state: Any, dtype: Any) -> jax.Array:
    return jnp.concatenate([jnp.ravel(leaf).astype(dtype) for leaf in jax.tree.leaves(state)])


def shape_like(state: Any, entries: Any) -> Any:
    """The reverse of `flatten`, which keeps the type of `entries`."""
    leaves, structure = jax.tree.flatten(state)
    ends = np.cumsum([jnp.size(leaf) for leaf in leaves])
    parts = [entries[end - jnp.size(x) : end].reshape(jnp.shape(x)) for x, end in zip(leaves, ends, strict=True)]
    return jax.tree.unflatten(structure, parts)


def merge(moving: Mask, drawn: Any, held: Any) -> Any:
    """A state with the `moving` entries of `drawn`, and the others of `held` as constants."""
    held = jax.lax.stop_gradient(held)
    return jax.tree.map(jnp.where, shape_like(drawn, np.array(moving)), drawn, held) if moving else held
