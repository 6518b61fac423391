"""Screens the indices that traced data hand to a user's function, which JAX would silently clamp."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import checkify

from rvjax._core.indices import find_stray, known
from rvjax._inputs.screening import Screen, are_known

_FAR = 2**30  # past the end of any array


def screen_indices(function: Callable[[Any], Any], data: Any, screen: Screen) -> None:
    """Fails the screen if `function(data)` reads out of range. Known data have had `check_function`.

    `checkify` also reports reads that are masked or clipped on purpose. So it runs only where `find_stray` shows that
    some data would be refused.
    """
    if are_known(data):
        return
    far = jax.tree.map(_far_out, data)
    program = jax.make_jaxpr(lambda values: function(values))(far)
    if find_stray(program, [known(leaf) for leaf in jax.tree.leaves(far)]):
        with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
            error, _ = checkify.checkify(function, checkify.index_checks)(jax.lax.stop_gradient(data))
        for leaf in jax.tree.leaves(error):
            if jnp.result_type(leaf) == np.bool_:  # the others describe the read
                screen.refuses(leaf)


def _far_out(leaf: Any) -> Any:
    if are_known(leaf):
        return leaf
    is_integer = jnp.issubdtype(leaf.dtype, jnp.integer)
    return np.full(leaf.shape, min(_FAR, np.iinfo(leaf.dtype).max) if is_integer else _FAR).astype(leaf.dtype)
