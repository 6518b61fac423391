"""Derivatives that JAX would get wrong without a word: refused, or supplied by a rule."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp


def without_derivative(tree: Any, message: str) -> Any:
    """`tree` itself. Differentiating any of its leaves raises a TypeError."""

    @jax.custom_jvp
    def same(leaf: Any) -> Any:
        return leaf

    def refuse(primals: tuple[Any], tangents: tuple[Any]) -> tuple[Any, Any]:
        if not isinstance(tangents[0], jax.custom_derivatives.SymbolicZero):
            raise TypeError(message)
        return primals[0], tangents[0]

    same.defjvp(refuse, symbolic_zeros=True)

    def is_open(leaf: Any) -> bool:
        return isinstance(leaf, jax.core.Tracer) and jnp.issubdtype(leaf.dtype, jnp.floating)

    return jax.tree.map(lambda leaf: same(leaf) if is_open(leaf) else leaf, tree)


def zero_with_jacobians(jacobians: Callable[..., jax.Array], points: jax.Array, *others: Any) -> jax.Array:
    """Zeros like `points`, (rows, d), whose derivative in each row is that row of `jacobians(points, *others)`.

    Those are worked out only if a derivative is asked for.
    """

    @jax.custom_jvp
    def zero(points: jax.Array, *others: Any) -> jax.Array:
        return jnp.zeros_like(points)

    @zero.defjvp
    def _(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[jax.Array, jax.Array]:
        return jnp.zeros_like(primals[0]), (jacobians(*primals) * tangents[0][:, None]).sum(-1)

    return zero(points, *others)


@jax.custom_jvp
def undefined_if(condition: jax.Array, value: jax.Array) -> jax.Array:
    """`value` itself, with NaN for its derivative if `condition` holds. A program cannot raise an error there."""
    return value


@undefined_if.defjvp
def _(primals: tuple[jax.Array, jax.Array], tangents: tuple[Any, jax.Array]) -> tuple[jax.Array, jax.Array]:
    return primals[1], tangents[1] * jnp.where(primals[0], jnp.nan, 1).astype(tangents[1].dtype)
