"""Maps a function over rows, a batch at a time."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from rvjax._core import hardware
from rvjax._core.programs import peak_bytes

# The compiler's own copies of loop states, a user's other arrays and fragmentation need the rest.
_MEMORY_SHARE = 0.25


def map_in_batches(function: Callable[[Any], Any], rows: Any, most: int) -> Any:
    """`function(row)` for each row of a pytree, in equal batches of at most `most`.

    The last row pads the last batch, where `lax.map` would compile a second program for a remainder.
    """
    count = len(jax.tree.leaves(rows)[0])
    num_batches = -(-count // max(1, most))
    if num_batches == 1:
        return jax.vmap(function)(rows)
    places = np.minimum(np.arange(num_batches * -(-count // num_batches)), count - 1).reshape(num_batches, -1)
    found = jax.lax.map(jax.vmap(function), jax.tree.map(lambda leaf: leaf[places], rows))
    return jax.tree.map(lambda leaf: leaf.reshape(places.size, *leaf.shape[2:])[:count], found)


def map_within_memory(function: Callable[[Any], Any], rows: Any) -> Any:
    """`function(row)` for each row, as many at once as the device's memory allows."""
    one = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), rows)
    budget = _MEMORY_SHARE * hardware.device_bytes()
    return map_in_batches(function, rows, int(budget // max(1, peak_bytes(function, one))))


def one_at_a_time(function: Callable[..., Any], *arguments: Any, is_differentiable: bool) -> Any:
    """`function(*arguments)`, which on a CPU a caller's `vmap` turns into a loop.

    A whole fit already fills the vector units. Batched, every member would wait for the longest loop of any, memory
    would grow with the batch, and LAPACK could deadlock: see `rvjax._core.linalg`.
    """
    # Tracers that it closes over become arguments, as both custom rules need.
    program, shapes = jax.make_jaxpr(lambda *given: function(*given), return_shape=True)(*arguments)
    count, leaves = len(program.consts), [*program.consts, *jax.tree.leaves(arguments)]

    def run(*flat: Any) -> list[Any]:
        return jax.core.eval_jaxpr(program.jaxpr, list(flat[:count]), *flat[count:])

    def differentiate(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
        """As usual, since reverse mode cannot pass through a custom `vmap`."""
        moving = {k: x for k, x in enumerate(tangents) if not isinstance(x, jax.custom_derivatives.SymbolicZero)}
        held = dict(enumerate(primals))
        return jax.jvp(lambda new: run(*(held | new).values()), ({k: held[k] for k in moving},), (moving,))

    serial = jax.custom_jvp(run if hardware.on_accelerator() else jax.custom_batching.sequential_vmap(run))
    serial.defjvp(differentiate, symbolic_zeros=True)
    found = serial(*leaves) if is_differentiable else serial.fun(*jax.lax.stop_gradient(leaves))
    return jax.tree.unflatten(jax.tree.structure(shapes), found)
