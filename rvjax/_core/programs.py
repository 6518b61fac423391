"""Facts about a function that can be read from its traced program, before anything is compiled."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import jax


def inner_programs(equation: Any) -> Iterator[Any]:
    """The programs that a loop, a conditional or a call holds."""
    for value in equation.params.values():
        for part in value if isinstance(value, tuple | list) else (value,):
            if hasattr(part, "eqns"):
                yield getattr(part, "jaxpr", part)


def operations(program: Any) -> set[str]:
    """The names of all the JAX primitives that it uses."""
    own = {equation.primitive.name for equation in program.eqns}
    return own.union(*(operations(inner) for equation in program.eqns for inner in inner_programs(equation)))


def slices_of(program: Any, number: int) -> list[slice]:
    """Those that a program from `jax.make_jaxpr` takes directly from one of its inputs, which is a vector."""
    vector = program.jaxpr.invars[number]
    entries = {id(step.invars[0]) for step in program.eqns if step.primitive.name == "squeeze"}
    return [
        slice(step.params["start_indices"][0], step.params["limit_indices"][0])
        for step in program.eqns
        if step.primitive.name == "slice" and step.invars[0] is vector and id(step.outvars[0]) not in entries
    ]


def _size(variable: Any) -> int:
    return math.prod(getattr(variable.aval, "shape", ())) * getattr(getattr(variable.aval, "dtype", 0), "itemsize", 8)


def _peak(program: Any) -> int:
    last_use = {id(variable): place for place, equation in enumerate(program.eqns) for variable in equation.invars}
    last_use |= {id(variable): len(program.eqns) for variable in program.outvars}
    alive: dict[int, int] = {}
    peak = 0
    for place, equation in enumerate(program.eqns):
        alive |= {id(variable): _size(variable) for variable in equation.outvars}
        peak = max(peak, sum(alive.values()) + max(map(_peak, inner_programs(equation)), default=0))
        alive = {name: size for name, size in alive.items() if last_use.get(name, 0) > place}
    return peak


def peak_bytes(function: Callable[..., Any], *arguments: Any) -> int:
    """The most memory that its intermediate values hold at once, if the compiler fuses none of them."""
    return _peak(jax.make_jaxpr(function)(*arguments).jaxpr)
