"""The checks that every function from a user passes, before anything is compiled."""

from collections.abc import Callable
from typing import Any

import jax
from jax import errors

from rvjax._core.indices import Stray, find_stray, known
from rvjax._core.messages import warn_caller
from rvjax._core.programs import slices_of
from rvjax._core.pytree import float_dtype

NEEDS_A_VALUE = (
    errors.ConcretizationTypeError,
    errors.NonConcreteBooleanIndexError,
    errors.TracerArrayConversionError,
    errors.TracerIntegerConversionError,
)
_LONGER = 16  # entries, by which theta is lengthened to see where a slice of it really ends


class OutOfRange(ValueError):
    """A user's function reads past the end of an array."""


def check_function(usage: str, function: Callable[..., Any], *arguments: Any, **named: Any) -> Any:
    """The shapes that it returns, as `jax.eval_shape` gives them. Refuses NumPy, and indices out of range.

    Args:
        usage: The call as its user knows it, such as "drift(x, theta)".
        function: The function, or one that maps it over rows.
        arguments: Arrays that hold in every call, such as the data, so that indices among them are checked. For
            those that vary, such as theta, a `jax.ShapeDtypeStruct` or a tracer.
    """
    name, _, listed = usage.removesuffix(")").rpartition("(")
    try:
        # A new function each time, since JAX would keep the tracers that a known one closed over.
        program, shapes = jax.make_jaxpr(lambda *a, **k: function(*a, **k), return_shape=True)(*arguments, **named)
    except NEEDS_A_VALUE as error:
        raise TypeError(not_in_jax(name, error)) from error
    names = [*listed.split(", "), *[""] * len(arguments)][: len(arguments)]
    pairs = [*zip(names, arguments, strict=True), *sorted(named.items())]
    inputs = [
        known(leaf, label and label + jax.tree_util.keystr(path))
        for label, tree in pairs
        for path, leaf in jax.tree.leaves_with_path(tree)
    ]
    if stray := find_stray(program, inputs):
        raise OutOfRange(_out_of_range(name, stray))
    if "theta" in names and (cut := _cut_slice(program, function, arguments, named, names.index("theta"))):
        warn_caller(
            f"{name} takes theta[{cut.start}:{cut.stop}], which runs past the last parameter and is cut short. Correct "
            f"the slice, or leave its end open."
        )
    return shapes


def _cut_slice(
    program: Any, function: Callable[..., Any], arguments: tuple[Any, ...], named: dict[str, Any], place: int
) -> slice | None:
    """A slice that runs past the end of a vector. Its true end shows only when the vector is made longer."""
    vector = arguments[place]
    number = len(jax.tree.leaves(arguments[:place]))
    if len(getattr(vector, "shape", ())) != 1:
        return None
    size = len(vector)
    original = slices_of(program, number)
    if all(part.stop < size for part in original):
        return None

    def lengthened(extra: int) -> list[slice]:
        longer = (*arguments[:place], jax.ShapeDtypeStruct((size + extra,), vector.dtype), *arguments[place + 1 :])
        try:
            return slices_of(jax.make_jaxpr(lambda *a, **k: function(*a, **k))(*longer, **named), number)
        except Exception:  # most functions fit one length alone
            return []

    past = [x for x in lengthened(_LONGER) if size < x.stop < size + _LONGER and x.start < x.stop]
    # A slice that is worked out from the length moves with it.
    return next((x for x in past if slice(min(x.start, size), size) in original and x in lengthened(4 * _LONGER)), None)


def check_on_draws(usage: str, function: Callable[[Any], Any], draws: Any, num_leading: int) -> None:
    """`check_function`, for a function of one of these draws."""
    one = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[num_leading:], float_dtype()), draws)
    try:
        check_function(usage, function, one)
    except TypeError:
        # Under a bare vmap, it may branch on constants that it works out with JAX.
        check_function(usage, jax.ensure_compile_time_eval()(function), one)


def any_key() -> Any:
    """Stands for a typed key, whatever its value."""
    return jax.eval_shape(lambda: jax.random.key(0, impl="threefry2x32"))


def not_in_jax(name: str, error: Exception) -> str:
    if isinstance(error, errors.TracerBoolConversionError):
        cause = "uses a Python if, while, and, or, min or max on an array. Use jax.numpy.where or jax.lax.cond"
    elif isinstance(error, errors.NonConcreteBooleanIndexError):
        cause = "selects entries by a mask that varies. Keep the shape fixed, with jax.numpy.where"
    elif isinstance(error, errors.TracerArrayConversionError):
        cause = (
            "hands a JAX array to NumPy, SciPy or pandas. Use jax.numpy and jax.scipy, and pass a NumPy table through "
            "jax.numpy.asarray before indexing it"
        )
    else:
        cause = (
            "needs an array's value as a Python number, as float, int, range, math and shapes do. Use jax.numpy and "
            "jax.lax, and keep sizes as Python numbers"
        )
    return f"{name} must be written in JAX, but it {cause}."


def _out_of_range(name: str, stray: Stray) -> str:
    array = stray.array or "an array"
    if stray.array and stray.is_vector:
        read = f"{array}[{stray.position}], but {array} has"
    else:
        read = f"index {stray.position} of {array}, on an axis with"
    return (
        f"{name} reads {read} {stray.size} {'entry' if stray.size == 1 else 'entries'} ({stray.place}). JAX would "
        f"silently use the nearest one. Indices run from 0 to {stray.size - 1}: correct this one, or if the nearest "
        f'entry is meant, write .at[index].get(mode="clip").'
    )
