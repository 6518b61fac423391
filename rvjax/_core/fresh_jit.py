"""A `jit` for a user's function that is wrapped anew in each call, and may read values that have since changed.

`jax.jit` knows a function by its identity: it compiles each new closure, and misses a changed global in an old one.
Here a function is known by its lowered program, whose constants have been made inputs.
"""

import functools
import hashlib
import re
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal, Var

_MAX_PROGRAMS = 64  # about ten models' worth, which bounds the memory that they hold
# The text of a program only points to a Python callback, or to a constant that JAX passes in by itself.
_HELD_OUTSIDE = re.compile(r"callback|is_host_transfer|jax\.const")


class FreshJit:
    """Traces `function` once for each shape of its arguments, and compiles it unless an identical program is known.

    Make a new one whenever the values that the function reads may have changed.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function
        self._prepared: dict[Any, Callable[[list[Any]], Any]] = {}

    def __call__(self, *arguments: Any) -> Any:
        leaves, structure = jax.tree.flatten(arguments)
        signature = (structure, *map(jax.typeof, leaves))
        if signature not in self._prepared:
            self._prepared[signature] = _prepare(self._function, arguments)
        return self._prepared[signature](leaves)


def _prepare(function: Callable[..., Any], arguments: tuple[Any, ...]) -> Callable[[list[Any]], Any]:
    """A compiled function of the arguments' leaves."""
    # A new function each time, since JAX would answer for a known one with its earlier trace.
    traced, shapes = jax.make_jaxpr(lambda *given: function(*given), return_shape=True)(*arguments)
    program, scalars = _with_constants_as_inputs(traced.jaxpr)
    constants = jax.device_put([*traced.consts, *scalars])

    def users_function(constants: list[Any], leaves: list[Any]) -> list[Any]:
        return jax.core.eval_jaxpr(program, [], *constants, *leaves)

    # If unused inputs were dropped, programs that read different ones could have the same text.
    run = jax.jit(users_function, keep_unused=True)
    text = run.lower(constants, jax.tree.leaves(arguments)).as_text()
    if not _HELD_OUTSIDE.search(text):
        # The types tell a random key from the integers that it is lowered to.
        types = tuple(variable.aval for variable in (*program.invars, *program.outvars))
        run = _slot(hashlib.sha256(text.encode()).digest(), types).setdefault("run", run)
    structure = jax.tree.structure(shapes)
    return lambda leaves: jax.tree.unflatten(structure, run(constants, leaves))


@functools.lru_cache(_MAX_PROGRAMS)
def _slot(digest: bytes, types: tuple[Any, ...]) -> dict[str, Any]:
    """Where the first function with this program is kept."""
    return {}


def _with_constants_as_inputs(program: Any) -> tuple[Any, list[np.ndarray]]:
    """Its inputs become its constants, the numbers in its outermost steps (also returned), and its arguments."""
    scalars: dict[Var, np.ndarray] = {}

    def lifted(operand: Any) -> Any:
        aval = operand.aval
        if not isinstance(operand, Literal) or aval.dtype == jax.dtypes.float0:
            return operand
        variable = Var(aval)
        scalars[variable] = np.asarray(operand.val, aval.dtype)
        return variable

    steps = [step.replace(invars=[lifted(operand) for operand in step.invars]) for step in program.eqns]
    inputs = [*program.constvars, *scalars, *program.invars]
    return program.replace(constvars=[], invars=inputs, eqns=steps), list(scalars.values())
