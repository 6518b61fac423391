"""A base class for objects that validate in `__init__` and still cross `jit`."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np

from rvjax._core import remarks

Array = jax.Array | np.ndarray
"""A NumPy array, a JAX array or a tracer. Data stay in NumPy until `jit` picks their precision."""
Number = Array | np.integer | np.floating | np.bool_ | int | float
"""A real number, which may be traced."""


class Pytree:
    """Attributes named in `static` select the compiled program; all others are its inputs.

    Unlike a registered dataclass, rebuilding skips `__init__`, so checks never meet tracers.
    """

    static: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        static = _static_names(cls)

        def flatten(node: Any) -> tuple[list[Any], Any]:
            fields = vars(node)
            names = sorted(fields.keys() - static, key=lambda name: (isinstance(fields[name], remarks.Remark), name))
            fixed = tuple((name, fields[name]) for name in sorted(fields.keys() & static))
            return [fields[name] for name in names], (tuple(names), fixed)

        def unflatten(structure: Any, children: Any) -> Any:
            names, fixed = structure
            node = object.__new__(cls)
            vars(node).update(zip(names, children, strict=True), **dict(fixed))
            return node

        jax.tree_util.register_pytree_node(cls, flatten, unflatten)

    def _replace(self, **changes: Any) -> Self:
        copy = object.__new__(type(self))
        vars(copy).update(vars(self), **changes)
        return copy


def _static_names(owner: type) -> set[str]:
    return {name for base in owner.__mro__ for name in vars(base).get("static", ())}


def children(node: Pytree) -> dict[str, Any]:
    """Its attributes that are not static."""
    static = _static_names(type(node))
    return {name: value for name, value in vars(node).items() if name not in static}


class ByIdentity:
    """Makes any object, hashable or not, a static attribute."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ByIdentity) and other.value is self.value


def is_traced(*trees: Any) -> bool:
    """Whether values are unknown, as under `jit`, `vmap` or `grad`."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def namespace(*trees: Any) -> Any:
    """`jax.numpy` for traced values. Otherwise NumPy, which needs no compilation."""
    return jnp if is_traced(*trees) else np


@contextlib.contextmanager
def numpy_promotion() -> Iterator[None]:
    """For code that runs in either namespace, and so needs NumPy's rules although a caller may have forbidden them."""
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield


def like(template: Any, tree: Any) -> Any:
    """`tree` as arrays with the dtypes of `template`, as the carry of a loop and the branches of a choice must be."""
    return jax.tree.map(lambda old, new: jnp.asarray(new, jnp.result_type(old)), template, tree)


def stored(integers: jax.Array) -> jax.Array:
    """`integers` itself, worked out once.

    XLA redoes cheap operations inside every loop that uses their result, which can make code slow to
    run and to compile. It stores a quotient, and only LLVM later sees that the divisor is one.
    """
    return jax.lax.div(integers, (integers | 1) & 1)


def full_precision(function: Callable[..., Any]) -> Callable[..., Any]:
    """Accelerators otherwise multiply matrices in fewer bits than float32, which would bias results."""
    return jax.default_matmul_precision("highest")(function)


def take(array: Array, *index: jax.typing.ArrayLike) -> jax.Array:
    """Indexing with no handling of negative or excessive indices, which would slow a hot loop."""
    return jnp.asarray(array).at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def is_staging() -> bool:
    """Whether an enclosing `jit` would capture even a computation on known values."""
    return is_traced(jax.device_put(np.zeros((), np.int32)))


def float_dtype() -> np.dtype[Any]:
    """float32, or float64 while x64 is on."""
    return np.dtype(jnp.result_type(float))
