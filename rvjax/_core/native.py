"""Runs a long loop of scalar work as one native function on the CPU.

XLA otherwise dispatches each operation of each iteration as a kernel, which costs more than the work.
It compiles tiny loops whole by itself. The attribute that it marks them with is not a public interface, and a
marked function that XLA cannot compile aborts the process. So it is set only on the exact releases of jaxlib that have
been tried, and only on a function whose every operation has been.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import jaxlib.version

from rvjax._core import hardware
from rvjax._core.programs import operations

_TRIED_JAXLIB = ("0.7.2", "0.10.2", "0.12.1")
# Conditionals, scatters, sorts, matrix products and custom calls must stay out.
_TRIED_OPERATIONS = """
abs add and broadcast_in_dim clz concatenate convert_element_type device_put div dynamic_slice dynamic_update_slice eq
exp expm1 gather ge gt integer_pow iota jit le lt max min mul ne neg not or pad population_count pow reduce_max
reduce_sum rem reshape scan select_n shift_left shift_right_arithmetic shift_right_logical sign slice split squeeze
sub transpose unstack while xor
"""


def is_available() -> bool:
    return jaxlib.version.__version__ in _TRIED_JAXLIB and not hardware.on_accelerator()


def map_rows(function: Callable[[Any, Any], Any], shared: Any, rows: Any) -> Any:
    """`function(shared, row)` for each row: each call as one kernel where that is safe, and otherwise under `vmap`.

    It must close over no traced value.
    """
    jitted = jax.jit(lambda *given: (function(*given), given))
    one = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), rows)
    if not is_available() or not operations(jax.make_jaxpr(jitted)(shared, one)) <= set(_TRIED_OPERATIONS.split()):
        return jax.vmap(function, (None, 0))(shared, rows)
    from jax.experimental.xla_metadata import set_xla_metadata

    @jax.custom_batching.sequential_vmap
    def call(*arguments: Any) -> Any:
        # An unused argument aborts the compiler. So all are returned as well, and none may look like a constant.
        arguments = jax.lax.optimization_barrier(arguments)
        (first, *rest), structure = jax.tree.flatten(jitted(*arguments))
        first = set_xla_metadata(first, xla_cpu_small_call=True, inlineable=False)
        return jax.lax.optimization_barrier(jax.tree.unflatten(structure, [first, *rest]))[0]

    return jax.lax.map(lambda row: call(shared, row), rows)


def only_if(condition: jax.Array, compute: Callable[[], Any], otherwise: Any) -> Any:
    """A conditional as a loop of at most one pass. In a native function, `lax.cond` aborts jaxlib 0.10."""
    start = (condition, otherwise)
    return jax.lax.while_loop(lambda carry: carry[0], lambda _: (jnp.bool_(False), compute()), start)[1]
