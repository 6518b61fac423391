"""Rewrites a function of tiny arrays as one of scalars.

A user's function builds a vector or a matrix, which `small_matrices` takes apart again. Under `vmap` XLA does not
cancel the two. It stores the array with its entries interleaved, in loops that are slow to compile and to run.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from rvjax._core.programs import inner_programs

_MAX_ENTRIES = 9  # a 3 x 3 matrix, the largest that `small_matrices` takes apart
_MAX_DEPTH = 60  # operations in a row. Each takes several frames of Python's stack
_CALLS = {"jit", "pjit"}
_ELEMENTWISE = {
    *("add", "add_any", "sub", "mul", "div", "neg", "abs", "sign", "max", "min", "square", "integer_pow", "pow"),
    *("sqrt", "rsqrt", "exp", "expm1", "log", "log1p", "logistic", "tanh", "sin", "cos", "convert_element_type"),
    *("eq", "ne", "lt", "le", "gt", "ge", "and", "or", "not", "select_n", "is_finite"),
}


def _broadcast(grid: np.ndarray, shape: tuple[int, ...], broadcast_dimensions: tuple[int, ...], **_: Any) -> np.ndarray:
    sizes = dict(zip(broadcast_dimensions, grid.shape, strict=True))
    return np.broadcast_to(grid.reshape([sizes.get(axis, 1) for axis in range(len(shape))]), shape)


def _slice(grid: np.ndarray, start_indices: Any, limit_indices: Any, strides: Any, **_: Any) -> np.ndarray:
    where: Any = (*map(slice, start_indices, limit_indices, strides or [1] * grid.ndim), ...)
    return grid[where]


def _reshape(grid: np.ndarray, new_sizes: tuple[int, ...], dimensions: Any, **_: Any) -> np.ndarray:
    return grid.transpose(dimensions or range(grid.ndim)).reshape(new_sizes)


# The operations that only move entries about, for NumPy arrays that hold one scalar in each place.
_MOVES: dict[str, Callable[..., np.ndarray]] = {
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda *grids, dimension, **_: np.concatenate(grids, dimension),
    "reshape": _reshape,
    "slice": _slice,
    "squeeze": lambda grid, dimensions, **_: grid.squeeze(tuple(dimensions)),
    "stack": lambda *grids, axis, **_: np.stack(grids, axis),
    "transpose": lambda grid, permutation, **_: grid.transpose(permutation),
}


class _Value:
    """An array, whole and as a grid of its entries. Either form is worked out only when something asks for it."""

    def __init__(self, shape: tuple[int, ...], make: Callable[[], Any], grid: np.ndarray | None = None) -> None:
        self.shape = shape
        self._make = make
        self._grid = grid

    @functools.cached_property
    def whole(self) -> Any:
        return self._make()

    @property
    def grid(self) -> np.ndarray:
        if self._grid is None:
            self._grid = _fill(self.shape, lambda at: _Value((), lambda: self.whole[at]) if at else self)
        return self._grid


def _fill(shape: tuple[int, ...], entry: Callable[[tuple[int, ...]], _Value]) -> np.ndarray:
    grid = np.empty(shape, object)
    for at in np.ndindex(shape):
        grid[at] = entry(at)
    return grid


def _given(array: Any) -> _Value:
    return _Value(np.shape(array), lambda: array)


def _is_tiny(variable: Any) -> bool:
    kind = variable.aval
    return 0 < math.prod(kind.shape) <= _MAX_ENTRIES and not jax.dtypes.issubdtype(kind.dtype, jax.dtypes.extended)


def _is_plain(program: Any) -> bool:
    """Whether it has no effect, loop, branch or custom derivative."""
    return not program.effects and all(
        equation.primitive.name in _CALLS and _is_plain(inner)
        for equation in program.eqns
        for inner in inner_programs(equation)
    )


def _depth(program: Any) -> int:
    """At least the most operations in a row that lie behind an output."""
    depths: dict[int, int] = {}
    for equation in program.eqns:
        before = max((depths.get(id(variable), 0) for variable in equation.invars), default=0)
        depths |= dict.fromkeys(
            map(id, equation.outvars), before + max(map(_depth, inner_programs(equation)), default=1)
        )
    return max(depths.values(), default=0)


def _step(equation: Any, inputs: list[_Value]) -> list[_Value]:
    name = equation.primitive.name
    if name in _CALLS:
        return _walk(equation.params["jaxpr"], inputs)
    shapes = [variable.aval.shape for variable in equation.outvars]

    def bind(operands: Sequence[_Value]) -> Any:
        return equation.primitive.bind(*(operand.whole for operand in operands), **equation.params)

    is_known = name in _MOVES or name in _ELEMENTWISE
    if not is_known or not all(map(_is_tiny, (*equation.invars, *equation.outvars))):
        run = functools.cache(lambda: bind(inputs) if equation.primitive.multiple_results else [bind(inputs)])
        return [_Value(shape, functools.partial(lambda k: run()[k], k)) for k, shape in enumerate(shapes)]
    if name in _MOVES:
        grid = _MOVES[name](*(value.grid for value in inputs), **equation.params)
    else:
        grids = [np.broadcast_to(value.grid, shapes[0]) for value in inputs]
        # An entry that stands in several places, as in a symmetric matrix, is worked on once.
        apply = functools.cache(lambda *operands: _Value((), lambda: bind(operands)))
        grid = _fill(shapes[0], lambda at: apply(*(part[at] for part in grids)))
    return [_Value(shapes[0], lambda: bind(inputs), grid) if shapes[0] else grid.item()]


def _walk(program: Any, inputs: list[_Value]) -> list[_Value]:
    body = getattr(program, "jaxpr", program)
    values = dict(zip(body.constvars, (_given(jnp.asarray(x)) for x in getattr(program, "consts", ())), strict=True))
    values |= zip(body.invars, inputs, strict=True)

    def read(variable: Any) -> _Value:
        return _given(np.asarray(variable.val, variable.aval.dtype)) if hasattr(variable, "val") else values[variable]

    for equation in body.eqns:
        values |= zip(equation.outvars, _step(equation, list(map(read, equation.invars))), strict=True)
    return list(map(read, body.outvars))


def entrywise(function: Callable[..., Any], *arguments: Any) -> Any:
    """`function(*arguments)`, of pytrees of arrays. Its scalar results skip the tiny arrays on their way."""
    # A new function each time, since JAX would keep the tracers that a known one closed over.
    program, shapes = jax.make_jaxpr(lambda *given: function(*given), return_shape=True)(*arguments)
    if not _is_plain(program.jaxpr) or _depth(program.jaxpr) > _MAX_DEPTH:
        return function(*arguments)
    found = _walk(program, [_given(jnp.asarray(leaf)) for leaf in jax.tree.leaves(arguments)])
    return jax.tree.unflatten(jax.tree.structure(shapes), [jnp.asarray(value.whole) for value in found])
