"""Linear algebra on tiny matrices, one scalar at a time.

Under `vmap` each entry is a long contiguous array, so everything fuses into vector loops. Batched
LAPACK calls on 2 x 2 matrices are many times slower. Vectors are columns. Above `_MAX_SIZE` the same
functions work on ordinary arrays.
"""

import functools
import math
import operator
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp

from rvjax._core import linalg
from rvjax._core.pytree import Array, Pytree

_MAX_SIZE = 3
Matrix = Any  # an `Entries` or a 2-D array


def _total(terms: Iterable[jax.Array]) -> jax.Array:
    return functools.reduce(operator.add, terms)


class Entries(Pytree):
    def __init__(self, rows: Iterable[Iterable[jax.Array]]) -> None:
        self.rows = [list(row) for row in rows]

    def _each(self, function: Callable[[jax.Array, jax.Array], jax.Array], other: Any) -> "Entries":
        if isinstance(other, Entries):
            return jax.tree.map(function, self, other)
        return jax.tree.map(lambda entry: function(entry, other), self)

    __add__ = functools.partialmethod(_each, operator.add)
    __sub__ = functools.partialmethod(_each, operator.sub)
    __mul__ = functools.partialmethod(_each, operator.mul)

    def __matmul__(self, other: "Entries") -> "Entries":
        return Entries((_total(map(operator.mul, row, column)) for column in other.T.rows) for row in self.rows)

    @property
    def T(self) -> "Entries":  # noqa: N802
        return Entries(zip(*self.rows, strict=True))


def lift(array: Array) -> Matrix:
    """From a vector or a matrix."""
    array = array[:, None] if array.ndim == 1 else array
    if len(array) > _MAX_SIZE:
        return array
    return Entries((array[i, j] for j in range(array.shape[1])) for i in range(len(array)))


def as_vector(column: Matrix) -> jax.Array:
    return jnp.stack([row[0] for row in column.rows]) if isinstance(column, Entries) else column[:, 0]


def where(condition: jax.Array, yes: Any, no: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), yes, no)


def is_finite(*matrices: Matrix) -> jax.Array:
    return jnp.isfinite(_total(leaf.sum() for leaf in jax.tree.leaves(matrices)))


def squared_norm(column: Matrix) -> jax.Array:
    return _total((leaf * leaf).sum() for leaf in jax.tree.leaves(column))


def plus_identity(matrix: Matrix) -> Matrix:
    if not isinstance(matrix, Entries):
        return matrix + jnp.eye(len(matrix), dtype=matrix.dtype)
    return Entries((x + 1 if i == j else x for j, x in enumerate(row)) for i, row in enumerate(matrix.rows))


def cholesky(matrix: Matrix) -> Matrix:
    """The lower factor, which is not finite unless the matrix is positive definite."""
    if not isinstance(matrix, Entries):
        return linalg.cholesky(matrix)
    root = [[jnp.zeros_like(x) for x in row] for row in matrix.rows]
    for i, row in enumerate(matrix.rows):
        for j in range(i + 1):
            rest = functools.reduce(operator.sub, (root[i][k] * root[j][k] for k in range(j)), row[j])
            root[i][j] = rest * jax.lax.rsqrt(rest) if i == j else rest / root[j][j]
    return Entries(root)


def _mended_root(matrix: Matrix, mend: Callable[[jax.Array, jax.Array], jax.Array]) -> Matrix:
    """A lower factor whose pivots are `mend(pivot, diagonal entry)`. A pivot of zero gives a column of zeros."""

    def reciprocal(pivot: jax.Array) -> jax.Array:
        return jnp.where(pivot == 0, 0, jax.lax.rsqrt(jnp.where(pivot == 0, 1, pivot)))

    if not isinstance(matrix, Entries):
        rows = jnp.arange(len(matrix))

        def eliminate(rest: jax.Array, k: jax.Array) -> tuple[jax.Array, jax.Array]:
            pivot = mend(rest[k, k], matrix[k, k])
            column = jnp.where(rows > k, rest[k], jnp.where(rows == k, pivot, 0)) * reciprocal(pivot)
            return rest - column[:, None] * column[None], column

        return jax.lax.scan(eliminate, matrix, rows)[1].T
    root = [[jnp.zeros_like(x) for x in row] for row in matrix.rows]
    scales = []
    for i, row in enumerate(matrix.rows):
        for j in range(i + 1):
            rest = functools.reduce(operator.sub, (root[i][k] * root[j][k] for k in range(j)), row[j])
            if i == j:
                scales.append(reciprocal(rest := mend(rest, row[j])))
            root[i][j] = rest * scales[j]
    return Entries(root)


def absolute_root(matrix: Matrix) -> Matrix:
    """Of a curvature, which is made positive definite where it is not."""
    return _mended_root(matrix, lambda pivot, entry: jnp.maximum(jnp.abs(pivot), 1e-6 * jnp.abs(entry)))


def semidefinite_root(matrix: Matrix) -> Matrix:
    """Of a covariance that may be singular. It is not finite if a variance is negative."""
    return _mended_root(
        matrix, lambda pivot, entry: jnp.where(jnp.abs(pivot) <= 100 * jnp.finfo(pivot.dtype).eps * entry, 0, pivot)
    )


def solve(root: Matrix, right: Matrix, transposed: bool = False) -> Matrix:
    """Solves with a lower triangular matrix, or with its transpose."""
    if not isinstance(root, Entries):
        return linalg.solve_triangular(root, right, transposed)
    rows = (root.T if transposed else root).rows
    solved = dict[int, Entries]()
    for i in sorted(range(len(rows)), reverse=transposed):
        rest = functools.reduce(operator.sub, (x * rows[i][k] for k, x in solved.items()), Entries([right.rows[i]]))
        solved[i] = rest * (1 / rows[i][i])
    return Entries(solved[i].rows[0] for i in range(len(rows)))


def log_determinant(root: Matrix) -> jax.Array:
    """Of a triangular matrix."""
    if not isinstance(root, Entries):
        return jnp.log(jnp.diagonal(root)).sum()
    return jnp.log(functools.reduce(operator.mul, (row[i] for i, row in enumerate(root.rows))))


def log_normal(residual: Matrix, root: Matrix, size: jax.Array | int) -> jax.Array:
    """The log-density of a centred normal in `size` dimensions, with Cholesky factor `root`."""
    return -squared_norm(solve(root, residual)) / 2 - log_determinant(root) - size * (math.log(2 * math.pi) / 2)
