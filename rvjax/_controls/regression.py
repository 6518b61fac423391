"""Solves for phi by regression with an intercept, one fold of rows in memory at a time.

Normal equations square the condition number, which float32 cannot afford. So the design is first
multiplied by the inverse R factor of a sample of its rows. That leaves it nearly orthonormal, and
being triangular it keeps lower degrees nested in higher ones.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import cho_solve, solve_triangular

from rvjax._controls.base import Problem
from rvjax._controls.folds import Folds
from rvjax._core import allowances

Design = Callable[[Problem], jax.Array]  # (1 + terms, rows), with ones first


class Moments(NamedTuple):
    """Weighted sums for each fold."""

    gram: jax.Array  # (folds, columns, columns)
    cross: jax.Array  # (folds, columns, outputs)
    batch_design: jax.Array  # (folds, columns, batches)
    batch_values: jax.Array  # (folds, batches, outputs)

    def leading(self, count: int) -> "Moments":
        """Those of the first `count` columns alone."""
        gram, cross, design = self.gram[:, :count, :count], self.cross[:, :count], self.batch_design[:, :count]
        return Moments(gram, cross, design, self.batch_values)

    def long_run(self) -> "Moments":
        """Regression on batch sums minimises the variance of the mean, not that of one draw."""
        design = self.batch_design
        return self._replace(gram=design @ design.swapaxes(1, 2), cross=design @ self.batch_values)


def preconditioner(design: Design, problem: Problem, columns: int) -> jax.Array:
    """Upper triangular. Its columns are zero for terms that earlier ones span to within rounding."""
    stride = max(1, len(problem.draws) // max(4096, 3 * columns))
    sample = jax.lax.stop_gradient(jax.tree.map(lambda leaf: leaf[::stride], problem))
    # Every row counts a little, or a sample that missed the heavy ones could look degenerate.
    matrix = jax.lax.stop_gradient(design(sample)) * jnp.sqrt(sample.weights + 1e-4)[None]
    count = len(sample.draws)
    peak = jnp.abs(matrix).max(1)
    unit = 1 / jnp.where(peak > 0, peak, 1)
    norm = jnp.linalg.norm(matrix * unit[:, None], axis=1)
    unit /= jnp.where(norm > 0, norm, 1)
    identity = jnp.eye(columns, dtype=matrix.dtype)
    tolerance = 50 * float(jnp.finfo(matrix.dtype).eps)
    r = jnp.linalg.qr(jnp.concatenate([(matrix * unit[:, None]).T, tolerance * identity]), mode="r")
    inverse = solve_triangular(r, identity) * unit[:, None] * count**0.5
    # A column that the ridge rows alone keep apart has its diagonal within their reach.
    reach = tolerance * jnp.linalg.norm(inverse / unit[:, None], axis=0) / count**0.5
    return jnp.where(reach[None] < 0.5, inverse, 0)


def accumulate(design: Design, split: Problem, folds: Folds) -> Moments:
    @jax.checkpoint
    def one_fold(fold: Problem) -> Moments:
        matrix = design(fold)
        weighted = matrix * fold.weights[None]
        values = fold.values * fold.weights[:, None]
        return Moments(
            weighted @ matrix.T,
            weighted @ fold.values,
            weighted.reshape(len(matrix), folds.batches, -1).sum(2),
            values.reshape(folds.batches, folds.batch_length, -1).sum(1),
        )

    return jax.lax.map(one_fold, split)


def _factor(gram: jax.Array) -> jax.Array:
    """The Cholesky factor, with just enough jitter to survive rounding, collinearity and zero columns."""
    diagonal = jnp.diagonal(gram)
    jitter = jnp.where(diagonal > 0, diagonal * (8 + len(gram)) * float(jnp.finfo(gram.dtype).eps), 1)
    return jnp.linalg.cholesky(gram + jnp.diag(jitter))


def solve_jittered(gram: jax.Array, right: jax.Array) -> jax.Array:
    return cho_solve((_factor(gram), True), right)


def solve_nested(fits: list[Moments], folds: Folds, masks: np.ndarray) -> jax.Array:
    """Coefficients (candidates, folds + 1, columns, outputs), for each fit and each prefix in `masks`.

    Entry f leaves fold f out, and the last entry uses every fold.
    """
    gram = jnp.concatenate([folds.leave_out(fit.gram) for fit in fits])
    cross = jnp.concatenate([folds.leave_out(fit.cross) for fit in fits])
    columns, outputs = cross.shape[1:]

    def solve(system: tuple[jax.Array, jax.Array]) -> jax.Array:
        matrix, right = system
        root = _factor(matrix)
        rotated = solve_triangular(root, right, lower=True)[:, None] * masks.T.astype(matrix.dtype)[:, :, None]
        return solve_triangular(root, rotated.reshape(columns, -1), lower=True, trans="T")

    solved = jax.lax.map(solve, (gram, cross))  # not vmap: see rvjax._core.linalg
    solved = solved.reshape(len(fits), folds.num_folds + 1, columns, len(masks), outputs)
    return jnp.moveaxis(solved, 3, 1).reshape(-1, folds.num_folds + 1, columns, outputs)


def held_out_loss(moments: Moments, coefficients: jax.Array) -> jax.Array:
    """(candidates, outputs): the squared batch sums of the residuals, each fold fitted without itself."""
    fitted = jnp.einsum("fcb,kfco->kfbo", moments.batch_design, coefficients[:, :-1])
    return jnp.nan_to_num(((moments.batch_values[None] - fitted) ** 2).sum((1, 2)), nan=jnp.inf, posinf=jnp.inf)


def choose(candidates: Any, loss: jax.Array) -> tuple[jax.Array, Any]:
    """The number of each output's best candidate, and that candidate, from a pytree of (candidates, ..., outputs)."""
    best = jnp.argmin(loss, axis=0)
    return best, jax.tree.map(lambda x: jnp.take_along_axis(x, best[(None,) * (x.ndim - 1)], 0)[0], candidates)


def gap_allowance(degree: jax.Array | int, gap: jax.Array) -> jax.Array:
    """The variance to add for a polynomial, from the gap between its estimate and that of one degree lower."""
    share = jnp.asarray(allowances.DEGREE_GAP, gap.dtype)[jnp.minimum(degree, len(allowances.DEGREE_GAP) - 1)]
    return jnp.where(share > 0, share * gap, 0) ** 2


def apply(design: Design, split: Problem, folds: Folds, coefficients: jax.Array) -> tuple[jax.Array, ...]:
    """The controlled values, their held-out twins, and the jackknife variance of the intercept."""
    slopes = coefficients.at[:, 0].set(0)

    @jax.checkpoint
    def one_fold(inputs: tuple[Problem, jax.Array]) -> jax.Array:
        fold, without = inputs
        return jnp.tile(fold.values, (1, 2)) - design(fold).T @ jnp.concatenate([slopes[-1], without], axis=1)

    controlled, held_out = jnp.split(folds.join(jax.lax.map(one_fold, (split, slopes[:-1]))), 2, axis=1)
    return controlled, held_out, (folds.num_folds - 1) * coefficients[:-1, 0].var(0)
