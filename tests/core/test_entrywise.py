"""A function that is rewritten for scalars keeps its values and derivatives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from rvjax._core.entrywise import entrywise
from rvjax._core.programs import operations

POINTS = np.array([[0.3, -1.2, 2.0], [1.5, 0.4, -0.7]], np.float32)


def long_chain(x):
    for _ in range(400):
        x = x * 0.999
    return x


FUNCTIONS = {
    "built": lambda x: jnp.array([[x[0] * x[1], -x[2]], [1.0, x[0] ** 2]]) / 3,
    "moved": lambda x: jnp.concatenate([x, 2 * x]).reshape(2, 3).T[::2, 1:],
    "broadcast": lambda x: jnp.where(x[:, None] > x[None], jnp.exp(x)[None], 0),
    "mixed": lambda x: jnp.diag(jnp.tanh(x)) @ x[::-1] + jnp.sort(x) * x.sum() + np.arange(3, dtype=np.float32),
    "large": lambda x: jnp.tile(x, 5)[4:7] * x,
    "custom derivative": jax.nn.relu,
    "loop": lambda x: jax.lax.fori_loop(0, 2, lambda _, y: y * x, x),
    "long": long_chain,
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_values_and_derivatives_are_unchanged(name):
    def entries(x):
        array = FUNCTIONS[name](x)
        return [array[at] for at in np.ndindex(array.shape)], array

    def evaluate(function):
        return jax.tree.leaves(jax.jit(jax.vmap(lambda x: (function(x), jax.jacrev(function)(x))))(POINTS))

    for found, expected in zip(evaluate(lambda x: entrywise(entries, x)), evaluate(entries), strict=True):
        assert found.dtype == expected.dtype
        np.testing.assert_allclose(found, expected, rtol=1e-5, atol=1e-6)


def test_an_array_that_is_built_and_taken_apart_is_never_made():
    def corner(a, b):
        return FUNCTIONS["built"](jnp.stack([a, b, a]))[0, 0]

    assert operations(jax.make_jaxpr(lambda *x: entrywise(corner, *x))(*POINTS[0, :2])) == {"mul", "div"}
