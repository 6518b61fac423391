"""Factorisations of small matrices in plain JAX, for use under `vmap`.

On the CPU, jaxlib 0.10 deadlocks when as many batched LAPACK calls run at once as it has threads:
two, on a two-core machine. So rvjax never batches one. It loops over large matrices with `lax.map`,
and uses these functions for small ones.
"""

import jax
import jax.numpy as jnp


def cholesky(matrix: jax.Array) -> jax.Array:
    """The lower factor, which is not finite unless the matrix is positive definite."""
    rows = jnp.arange(len(matrix))

    def eliminate(rest: jax.Array, k: jax.Array) -> tuple[jax.Array, jax.Array]:
        column = jnp.where(rows >= k, rest[k], 0) * jax.lax.rsqrt(rest[k, k])
        return rest - column[:, None] * column[None], column

    return jax.lax.scan(eliminate, matrix, rows)[1].T


def solve_triangular(root: jax.Array, right: jax.Array, transposed: bool = False) -> jax.Array:
    """Solves with a lower triangular matrix, or with its transpose, for a matrix `right`."""
    columns = root if transposed else root.T

    def substitute(rest: jax.Array, k: jax.Array) -> tuple[jax.Array, jax.Array]:
        row = rest[k] / root[k, k]
        return rest - columns[k][:, None] * row[None], row

    return jax.lax.scan(substitute, right, jnp.arange(len(root)), reverse=transposed)[1]


def solve_positive(matrix: jax.Array, right: jax.Array) -> jax.Array:
    """Gauss-Jordan elimination, which needs no pivoting on a positive definite matrix."""

    def eliminate(k: jax.Array, both: jax.Array) -> jax.Array:
        row = both[k] / both[k, k]
        return (both - both[:, k][:, None] * row[None]).at[k].set(row)

    return jax.lax.fori_loop(0, len(matrix), eliminate, jnp.concatenate([matrix, right], axis=1))[:, len(matrix) :]
