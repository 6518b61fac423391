"""Threefry-2x32 written inline, so that XLA fuses it into the loops that use it.

On the CPU `jax.random` runs as separate kernels, which cost more than the updates they feed and
take longer to compile. Inside rvjax a key is the generator's two words, uint32 (..., 2).
Reference: Salmon, Moraes, Dror and Shaw (2011), Parallel random numbers: as easy as 1, 2, 3.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike, DTypeLike

from rvjax._core.pytree import Array, is_traced, namespace, stored

ROUNDS = 13  # the authors' Crush-resistant round count for this width; jax.random uses 20
_ROTATIONS = (13, 15, 26, 6, 17, 29, 16, 24)
_PARITY = np.uint32(0x1BD11BDA)
_DERIVED = np.uint32(0xFFFFFFFF)  # a counter that only keys use


def as_key(key: Any) -> Array:
    """The two words of a user's key, typed or legacy."""
    words: Array
    dtype, shape = getattr(key, "dtype", None), getattr(key, "shape", ())
    if dtype is not None and jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key) and not shape:
        words = jax.random.key_data(key)
    elif dtype == np.uint32 and shape in ((2,), (4,)):
        words = key
    else:
        raise TypeError(
            f"The first argument must be one JAX key, such as jax.random.key(0), but it is a "
            f"{type(key).__name__}" + (f" of shape {shape}." if shape else ".")
        )
    words = words if is_traced(words) else np.asarray(words)
    return words if len(words) == 2 else fold_in(fold_in(words[:2], words[2]), words[3])


def jax_key(key: Array) -> jax.Array:
    """A typed key, for a user's function."""
    return jax.random.wrap_key_data(jnp.asarray(key), impl="threefry2x32")


def rotate_left(word: Array, distance: int) -> Array:
    return (word << np.uint32(distance)) | (word >> np.uint32(32 - distance))


def threefry(key: Array, first: ArrayLike, second: ArrayLike, rounds: int = ROUNDS) -> tuple[Array, Array]:
    """Two random words for each key and pair of counters. All three broadcast."""
    xp = namespace(key, first, second)
    low, high, x, y = xp.broadcast_arrays(key[..., 0], key[..., 1], xp.uint32(first), xp.uint32(second))
    schedule = (low, high, low ^ high ^ _PARITY)
    with np.errstate(over="ignore"):
        x, y = x + low, y + high
        for done in range(1, rounds + 1):
            x = x + y
            y = rotate_left(y, _ROTATIONS[(done - 1) % 8]) ^ x
            if done % 4 == 0:
                injection = done // 4
                x = x + schedule[injection % 3]
                y = y + (schedule[(injection + 1) % 3] + np.uint32(injection))
    return x, y


@jax.jit
def _derive(key: jax.Array, number: jax.Array) -> jax.Array:
    x, y = threefry(key[..., None, :], number[..., None], _DERIVED)
    return stored(jnp.where(counters((1,) * (x.ndim - 1) + (2,)) == 0, x, y))


def fold_in(key: Array, number: ArrayLike) -> Array:
    """An independent key for each number. Keys and numbers broadcast."""
    if is_traced(key, number):
        return _derive(key, jnp.uint32(number))
    return np.stack(threefry(np.asarray(key), np.asarray(number), _DERIVED), axis=-1)


def split(key: Array, *shape: int) -> Array:
    """Independent keys, shaped (*key's own axes, *shape, 2)."""
    numbers = np.arange(math.prod(shape), dtype=np.uint32).reshape(shape)
    return fold_in(key.reshape(*key.shape[:-1], *[1] * len(shape), 2), numbers)


def counters(shape: tuple[int, ...]) -> jax.Array:
    """A distinct counter for every element of an array."""
    return jax.lax.iota(jnp.uint32, math.prod(shape)).reshape(shape)


def to_uniform(word: Array, dtype: DTypeLike) -> jax.Array:
    """In (0, 1), with 31 random bits so that small probabilities stay accurate."""
    # A signed conversion is a single vector instruction; an unsigned one may not be.
    number = (jnp.int32(word >> np.uint32(1)).astype(dtype) + 0.5) * 2.0**-31
    return jnp.minimum(number, 1 - float(np.finfo(dtype).epsneg))


def to_normal(word: Array, dtype: DTypeLike) -> jax.Array:
    centred = (jnp.int32(word >> np.uint32(9)).astype(dtype) + 0.5) * 2.0**-22 - 1
    return math.sqrt(2) * jax.lax.erf_inv(centred)


def uniform(key: Array, stream: ArrayLike, shape: tuple[int, ...], dtype: DTypeLike) -> jax.Array:
    return to_uniform(threefry(key, stream, counters(shape))[0], dtype)


def normal(key: Array, stream: ArrayLike, shape: tuple[int, ...], dtype: DTypeLike) -> jax.Array:
    return to_normal(threefry(key, stream, counters(shape))[0], dtype)


def categorical(uniforms: jax.Array, log_weights: jax.Array) -> jax.Array:
    """An index along the last axis of `log_weights` for each of `uniforms`, by inversion."""
    peak = log_weights.max(-1, keepdims=True)
    totals = jnp.where(jnp.isfinite(peak), jnp.exp(log_weights - peak), 1).cumsum(-1)
    return (totals[..., :-1] < uniforms[..., None] * totals[..., -1:]).sum(-1, dtype=jnp.int32)
