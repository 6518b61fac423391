"""Finds where a traced program reads past the end of an array, which JAX answers with the nearest entry.

It walks the program without running it. Only what an index or a mask needs is worked out, from constants and from the
inputs that are known. A read counts if it was written with brackets and reaches an output. `checkify` would compile
the whole program, and would also report reads that are masked, or clipped on purpose.
"""

import functools
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from rvjax._core.programs import inner_programs, operations

_JAX, _OURS = (f"{folder}{os.sep}" for folder in (Path(jax.__file__).parent, Path(__file__).parent.parent))
_READS = {"gather", "dynamic_slice"}
_PRODUCTS = {"mul", "and", "dot_general"}
# The operations that move entries about, and the operands that they move. Any others are indices.
_MOVES = {
    **dict.fromkeys(("broadcast_in_dim", "concatenate", "pad", "split", "stack", "unstack"), slice(None)),
    **dict.fromkeys(("reshape", "rev", "slice", "squeeze", "transpose", *_READS), slice(1)),
    **dict.fromkeys(("scatter", "scatter-add"), slice(0, 3, 2)),
    "dynamic_update_slice": slice(2),
}
_MAX_DEPTH = 100  # operations in a row behind a value that is still worked out


class Stray(NamedTuple):
    """A read out of range."""

    position: int
    size: int
    array: str  # its name, if it is an input
    is_vector: bool
    place: str  # in the user's source
    is_written_out: bool  # whether the index is a number in that source


class Value(NamedTuple):
    """What is known of one variable."""

    get: Callable[[], Any] | None = None
    name: str = ""
    is_literal: bool = False
    depth: int = 0
    stray: Stray | None = None
    tainted: Any = False  # which entries depend on that read

    def marked(self, stray: Stray | None, tainted: Any) -> "Value":
        return (
            self._replace(stray=stray, tainted=tainted) if np.any(tainted) else self._replace(stray=None, tainted=False)
        )


def known(array: Any, name: str = "") -> Value:
    """Tracers and bare shapes are unknown."""
    is_unknown = isinstance(array, jax.core.Tracer | jax.ShapeDtypeStruct)
    return Value(None if is_unknown else lambda: array, name)


def find_stray(program: Any, inputs: Sequence[Value]) -> Stray | None:
    """For a program from `jax.make_jaxpr`."""
    if not operations(program) & _READS:
        return None
    with jax.core.eval_context(), jax.debug_nans(False):
        return _first_stray(_walk(program, inputs))


def _first_stray(values: Sequence[Value]) -> Stray | None:
    strays = [value.stray for value in values if value.stray]
    return max(strays, key=lambda stray: stray.is_written_out, default=None)


def _source(equation: Any) -> tuple[str, str]:
    """The JAX function that a user's code called to make it, and where. The program alone shows no `mode="clip"`."""
    called = ""
    for frame in getattr(equation.source_info.traceback, "frames", ()):
        if not frame.file_name.startswith(_JAX):
            place = f"{Path(frame.file_name).name}, line {frame.line_num}"
            return "" if frame.file_name.startswith(_OURS) else called, place
        name = frame.function_name.rpartition(".")[2]
        called = called if name == "op" else name  # which only forwards a tracer's operators
    return "", ""


def _walk(program: Any, inputs: Sequence[Value], may_mask: bool = False) -> list[Value]:
    body = getattr(program, "jaxpr", program)
    values = dict(zip(body.constvars, map(known, getattr(program, "consts", ())), strict=False))
    values |= zip(body.invars, inputs, strict=True)

    def read(variable: Any) -> Value:
        if hasattr(variable, "val"):
            return known(np.asarray(variable.val, variable.aval.dtype))._replace(is_literal=True)
        return values.get(variable, Value())

    for equation in body.eqns:
        values |= zip(equation.outvars, _step(equation, list(map(read, equation.invars)), may_mask), strict=True)
    return list(map(read, body.outvars))


def _step(equation: Any, inputs: list[Value], may_mask: bool) -> list[Value]:
    name = equation.primitive.name
    stray = _first_stray(inputs)
    inner = [part for part in equation.params.values() if hasattr(part, "eqns")]
    if name not in ("scan", "while") and len(inner) == 1 and _is_call(equation, inner[0]):
        return _walk(inner[0], inputs, stray is not None and _source(equation)[0] == "where")
    outputs = _outputs(equation, inputs)
    if name in _LOOPS_AND_BRANCHES and (stray or any(operations(x) & _READS for x in inner_programs(equation))):
        return _join(outputs, _LOOPS_AND_BRANCHES[name](equation, inputs))
    if stray:
        spread = _spread(equation, inputs, may_mask and not stray.is_written_out)
        outputs = [output.marked(stray, tainted) for output, tainted in zip(outputs, spread, strict=True)]
    if name in _READS and all(index.get for index in inputs[1:]) and "getitem" in _source(equation)[0]:
        return _join(outputs, [_read(equation, inputs)])
    return outputs


def _is_call(equation: Any, program: Any) -> bool:
    body = getattr(program, "jaxpr", program)
    outer, inner = ([x.aval for x in (*part.invars, *part.outvars)] for part in (equation, body))
    return [getattr(x, "shape", None) for x in outer] == [getattr(x, "shape", None) for x in inner]


def _join(values: Sequence[Value], others: Sequence[Value]) -> list[Value]:
    """`values`, also tainted wherever `others` are."""
    pairs = zip(values, others, strict=True)
    return [value.marked(_first_stray((value, other)), value.tainted | other.tainted) for value, other in pairs]


def _bind(equation: Any, arrays: Sequence[Any]) -> list[Any]:
    found = equation.primitive.bind(*map(jax.device_put, arrays), **equation.params)
    return found if equation.primitive.multiple_results else [found]


def _outputs(equation: Any, inputs: list[Value]) -> list[Value]:
    """Each is worked out when it is first asked for."""
    depth = 1 + max((value.depth for value in inputs), default=0)
    getters = [value.get for value in inputs if value.get]
    is_plain = not any(inner_programs(equation)) or equation.primitive.name in _MOVES
    if len(getters) < len(inputs) or depth > _MAX_DEPTH or equation.effects or not is_plain:
        return [Value()] * len(equation.outvars)
    run = functools.cache(lambda: _bind(equation, [get() for get in getters]))
    is_literal = bool(inputs) and all(value.is_literal for value in inputs)
    return [
        Value(functools.partial(lambda place: run()[place], place), "", is_literal, depth)
        for place in range(len(equation.outvars))
    ]


def _array(value: Value) -> np.ndarray:
    assert value.get is not None
    return np.asarray(value.get())


def _read(equation: Any, inputs: list[Value]) -> Value:
    shape = equation.invars[0].aval.shape
    if equation.primitive.name == "gather":
        numbers = equation.params["dimension_numbers"]
        starts, axes, whole_axes = _array(inputs[1]), list(numbers.start_index_map), numbers.offset_dims
    else:
        starts, axes, whole_axes = np.array([_array(index) for index in inputs[1:]]), list(range(len(shape))), ()
    is_out = (starts < 0) | (starts > np.subtract(shape, equation.params["slice_sizes"])[axes])
    if not is_out.any():
        return Value()
    first = tuple(np.argwhere(is_out)[0])
    start, size = int(starts[first]), shape[axes[first[-1]]]
    index = start - size if start < 0 else start  # JAX has added the size to a negative one
    is_written_out = all(value.is_literal for value in inputs[1:])
    stray = Stray(index, size, inputs[0].name, len(shape) == 1, _source(equation)[1], is_written_out)
    return Value().marked(stray, np.expand_dims(is_out.any(-1), whole_axes))


def _spread(equation: Any, inputs: list[Value], may_mask: bool) -> list[Any]:
    """Which entries of each output depend on tainted ones. With `may_mask`, an unknown condition hides them."""
    name = equation.primitive.name
    types = [variable.aval for variable in equation.invars]
    masks = [np.broadcast_to(value.tainted, kind.shape) for value, kind in zip(inputs, types, strict=True)]
    shapes = [variable.aval.shape for variable in equation.outvars]
    if any(jax.dtypes.issubdtype(kind.dtype, jax.dtypes.extended) for kind in types):
        return [True] * len(shapes)
    if name == "select_n" and inputs[0].get:
        return [masks[0] | np.choose(_array(inputs[0]).astype(int), masks[1:])]
    if name == "select_n" and may_mask:
        return masks[:1]
    if name in _PRODUCTS and not all(value.stray for value in inputs):
        live = [
            mask if value.stray else _array(value) != 0 if value.get else ~mask
            for value, mask in zip(inputs, masks, strict=True)
        ]
        arrays = [x.astype(kind.dtype) for x, kind in zip(live, types, strict=True)]
        return [np.asarray(_bind(equation, arrays)[0]) != 0]
    if name in _MOVES:
        moved = range(len(inputs))[_MOVES[name]]
        if all(place in moved or (value.get and not value.stray) for place, value in enumerate(inputs)):
            arrays = [masks[k].astype(types[k].dtype) if k in moved else _array(x) for k, x in enumerate(inputs)]
            return [x == 1 if name == "gather" else x != 0 for x in map(np.asarray, _bind(equation, arrays))]
    elif name.startswith("reduce_") and "axes" in equation.params:
        return [masks[0].any(tuple(equation.params["axes"]))]
    elif _is_elementwise(equation):
        return [functools.reduce(np.logical_or, masks)]
    return [True] * len(shapes)


def _is_elementwise(equation: Any) -> bool:
    if len(equation.outvars) != 1 or {"axis", "dimension", "dimension_numbers"} & set(equation.params):
        return False
    shape = equation.outvars[0].aval.shape
    return all(variable.aval.ndim in (0, len(shape)) for variable in equation.invars) and all(
        size in (1, whole) for x in equation.invars for size, whole in zip(x.aval.shape, shape, strict=False)
    )


def _cond(equation: Any, inputs: list[Value]) -> list[Value]:
    choice, *operands = inputs
    branches = equation.params["branches"]
    taken = [branches[int(_array(choice))]] if choice.get else branches
    found = functools.reduce(_join, [_walk(branch, operands) for branch in taken])
    if not choice.get:  # it may be what guards an index that varies
        found = [value if value.stray and value.stray.is_written_out else Value() for value in found]
    return _join(found, [choice] * len(found))


def _while(equation: Any, inputs: list[Value]) -> list[Value]:
    """One pass, at unknown values of all that changes."""
    tests, fixed = equation.params["cond_nconsts"], equation.params["body_nconsts"]
    carry = [value._replace(get=None) for value in inputs[tests + fixed :]]
    moved = _walk(equation.params["body_jaxpr"], inputs[tests : tests + fixed] + carry)
    return _join(moved, _walk(equation.params["cond_jaxpr"], inputs[:tests] + carry) * len(moved))


def _scan(equation: Any, inputs: list[Value]) -> list[Value]:
    """The passes at both ends, and those where a known sequence of whole numbers is least and greatest."""
    program = equation.params["jaxpr"]
    length = equation.params["length"]
    body = getattr(program, "jaxpr", program)

    def count_unstacked(outer: Sequence[Any], inner: Sequence[Any]) -> int:
        return sum(a.aval.shape == b.aval.shape for a, b in zip(outer, inner, strict=True))

    end, num_carried = count_unstacked(equation.invars, body.invars), count_unstacked(equation.outvars, body.outvars)
    fixed, starts = inputs[: end - num_carried], inputs[end - num_carried : end]
    scanned = list(zip(inputs[end:], equation.invars[end:], strict=True))
    strides = [_stride(body, *pair) for pair in zip(body.invars[len(fixed) : end], body.outvars, strict=False)]
    rows = {0, 1, length - 2, length - 1}
    for sequence, variable in scanned:
        if sequence.get and jax.dtypes.issubdtype(variable.aval.dtype, np.integer) and variable.aval.size:
            table = _array(sequence).reshape(length, -1)
            rows |= {int(table.min(1).argmin()), int(table.max(1).argmax())}
        if sequence.stray:
            rows.add(int(np.broadcast_to(sequence.tainted, variable.aval.shape).reshape(length, -1).any(1).argmax()))

    carry = starts
    stacked = [Value()] * (len(body.outvars) - num_carried)
    is_reversed = equation.params["reverse"]
    for row in sorted((row for row in rows if 0 <= row < length), reverse=is_reversed):
        done = length - 1 - row if is_reversed else row
        counters = [_advanced(start, stride, done) for start, stride in zip(starts, strides, strict=True)]
        entries = [_row(x, variable.aval.shape, row) for x, variable in scanned]
        found = _walk(program, [*fixed, *_join(counters, carry), *entries])
        carry = found[:num_carried]
        here = np.arange(length) == row
        placed = [
            Value().marked(value.stray, np.multiply.outer(here, np.broadcast_to(value.tainted, variable.aval.shape)))
            if value.stray
            else value
            for value, variable in zip(found[num_carried:], body.outvars[num_carried:], strict=True)
        ]
        stacked = _join(stacked, placed)
    return [*carry, *stacked]


def _stride(body: Any, before: Any, after: Any) -> Any:
    """What each pass adds to a carried variable, if it is a counter."""
    for equation in body.eqns:
        if equation.primitive.name == "add" and equation.outvars[0] is after and equation.invars[0] is before:
            return getattr(equation.invars[1], "val", None)
    return 0 if before is after else None


def _advanced(start: Value, stride: Any, passes: int) -> Value:
    if not start.get or (passes and stride is None):
        return Value()
    if not passes or not stride:
        return Value(start.get, depth=start.depth)
    return Value(lambda: (_array(start) + passes * np.asarray(stride)).astype(_array(start).dtype), depth=start.depth)


def _row(sequence: Value, shape: tuple[int, ...], row: int) -> Value:
    get = sequence.get
    entry = Value(None if get is None else lambda: get()[row], depth=sequence.depth)
    return entry.marked(sequence.stray, np.broadcast_to(sequence.tainted, shape)[row]) if sequence.stray else entry


_LOOPS_AND_BRANCHES = {"cond": _cond, "scan": _scan, "while": _while}
