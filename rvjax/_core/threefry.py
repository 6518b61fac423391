"""Threefry-2x32 written inline, so that XLA fuses it into the simulators' loops.

On the CPU `jax.random` runs as separate kernels and costs far more than the update it feeds.
Reference: Salmon, Moraes, Dror and Shaw (2011), Parallel random numbers: as easy as 1, 2, 3.
"""

import jax
import jax.numpy as jnp
import numpy as np

from rvjax._core.pytree import Array

ROUNDS = 13  # the authors' Crush-resistant round count for this width; jax.random uses 20
_ROTATIONS = (13, 15, 26, 6, 17, 29, 16, 24)
_PARITY = np.uint32(0x1BD11BDA)


def seed_words(key: jax.Array) -> jax.Array:
    """The generator's key, drawn from a JAX key of any implementation."""
    return jax.random.bits(key, (2,), jnp.uint32)


def rotate_left(word: Array, distance: int) -> jax.Array:
    return (word << np.uint32(distance)) | (word >> np.uint32(32 - distance))


def threefry(seed: Array, first: Array, second: Array, rounds: int = ROUNDS) -> tuple[jax.Array, jax.Array]:
    """Two random words for each pair of counters. The counters broadcast."""
    schedule = (seed[0], seed[1], seed[0] ^ seed[1] ^ _PARITY)
    x, y = jnp.broadcast_arrays(jnp.asarray(first, jnp.uint32), jnp.asarray(second, jnp.uint32))
    x, y = x + schedule[0], y + schedule[1]
    for done in range(1, rounds + 1):
        x = x + y
        y = rotate_left(y, _ROTATIONS[(done - 1) % 8]) ^ x
        if done % 4 == 0:
            turn = done // 4
            x = x + schedule[turn % 3]
            y = y + (schedule[(turn + 1) % 3] + np.uint32(turn))
    return x, y


def counters(shape: tuple[int, ...]) -> jax.Array:
    """A distinct counter for every element of an array."""
    return jax.lax.iota(jnp.uint32, int(np.prod(shape))).reshape(shape)


def uniform(seed: Array, stream: Array, shape: tuple[int, ...], dtype: np.dtype) -> jax.Array:
    """Uniform numbers in (0, 1) with 31 random bits, so that small probabilities stay accurate."""
    word, _ = threefry(seed, stream, counters(shape))
    # A signed conversion is a single vector instruction; an unsigned one may not be.
    number = ((word >> np.uint32(1)).astype(jnp.int32).astype(dtype) + 0.5) * 2.0**-31
    return jnp.minimum(number, 1 - np.finfo(dtype).epsneg)
