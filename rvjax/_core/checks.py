"""Input checks whose errors name the cause and the fix."""

import operator
from typing import Any

import jax
import numpy as np

from rvjax._core.pytree import Array, is_traced


def as_count(name: str, value: Any, minimum: int = 1) -> int:
    """`value` as an int of at least `minimum`."""
    if isinstance(value, bool) or not hasattr(value, "__index__"):
        raise TypeError(f"{name} must be a whole number, but it is {value!r}.")
    count = operator.index(value)
    if count < minimum:
        raise ValueError(f"{name} must be at least {minimum}, but it is {count}.")
    return count


def as_key(key: Any) -> jax.Array:
    """A typed key from a typed or a legacy one."""
    dtype, shape = getattr(key, "dtype", None), getattr(key, "shape", ())
    if dtype is not None and jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key) and not shape:
        return key
    if dtype == np.uint32 and len(shape) == 1:
        return jax.random.wrap_key_data(key)
    raise TypeError(
        f"The first argument must be one JAX key, such as jax.random.key(0), but it is a "
        f"{type(key).__name__}" + (f" of shape {shape}." if shape else ".")
    )


def as_real(name: str, value: Any) -> Array:
    """`value` as an array of real numbers, in NumPy unless it is traced."""
    if is_traced(value):
        return jax.numpy.asarray(value)
    if np.ma.is_masked(value):
        raise ValueError(f"{name} has masked entries. Fill or remove them.")
    try:
        array = np.asarray(value)
        if array.dtype.kind in "OV":
            array = array.astype(float)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be a rectangular array of real numbers ({error}).") from None
    if array.dtype.kind not in "biuf":
        raise TypeError(f"{name} must hold real numbers, but its dtype is {array.dtype}.")
    return array


def as_finite(name: str, value: Any) -> Array:
    """`as_real`, refusing NaN and infinity. Traced values pass, since they are unknown."""
    array = as_real(name, value)
    if not is_traced(array) and not np.isfinite(array).all():
        bad = np.argwhere(np.atleast_1d(~np.isfinite(array)))
        where = tuple(bad[0].tolist())
        raise ValueError(
            f"{name} must be finite, but it has {len(bad)} NaN or infinite value(s), the first "
            f"({np.atleast_1d(array)[where]}) at index {where}. Correct or remove them."
        )
    return array


MAX_NUMBERS = 2**29


def check_memory(what: str, numbers: int, fix: str) -> None:
    """Refuses one array of more than `MAX_NUMBERS` numbers, 2 GiB in float32."""
    if numbers > MAX_NUMBERS:
        raise ValueError(f"{what} would need {numbers:,} numbers in memory; the limit is {MAX_NUMBERS:,}. {fix}")
