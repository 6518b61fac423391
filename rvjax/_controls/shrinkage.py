"""Penalised regression, with the penalty chosen on held-out blocks of the chain."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from rvjax._controls.folds import Folds
from rvjax._controls.regression import Moments, choose, held_out_loss, solve_jittered

# (gram, cross, penalties) -> (penalties, columns, outputs)
Path = Callable[[jax.Array, jax.Array, np.ndarray], jax.Array]
LASSO_PENALTIES = np.array([1, 0.4, 0.15, 0.05, 0.015, 0.003])  # shares of the one that zeroes every term
_LASSO_ITERATIONS = 30  # for each penalty, starting from the last one's solution


def ridge_penalties(dtype: np.dtype) -> np.ndarray:
    """Relative to the mean diagonal of the Gram matrix, down to where rounding takes over."""
    return np.geomspace(100, 3 * np.finfo(dtype).eps ** 0.85, 9).astype(dtype)


def ridge_path(gram: jax.Array, cross: jax.Array, penalties: np.ndarray) -> jax.Array:
    unit = jnp.eye(len(gram), dtype=gram.dtype) * jnp.trace(gram) / len(gram)
    return jax.lax.map(lambda penalty: solve_jittered(gram + penalty * unit, cross), penalties)


def lasso_path(gram: jax.Array, cross: jax.Array, penalties: np.ndarray) -> jax.Array:
    """Accelerated proximal gradient steps. Any phi is valid, so they need not converge fully."""

    def power_step(vector: jax.Array, _: None) -> tuple[jax.Array, jax.Array]:
        image = gram @ vector + 1e-12 * vector
        return image / jnp.linalg.norm(image), jnp.linalg.norm(image)

    start = jnp.cos(jnp.arange(len(gram), dtype=gram.dtype))
    step = 1 / (1.1 * jax.lax.scan(power_step, start, length=30)[1][-1])

    def solve(start: jax.Array, share: jax.Array) -> tuple[jax.Array, jax.Array]:
        threshold = step * share * jnp.abs(cross).max(0, keepdims=True)

        def descend(carry: tuple[jax.Array, jax.Array], k: jax.Array) -> tuple[tuple[jax.Array, jax.Array], None]:
            last, ahead = carry
            moved = ahead + step * (cross - gram @ ahead)
            new = moved - jnp.clip(moved, -threshold, threshold)
            return (new, new + k / (k + 3) * (new - last)), None

        solution = jax.lax.scan(descend, (start, start), jnp.arange(_LASSO_ITERATIONS, dtype=gram.dtype))[0][0]
        return solution, solution

    return jax.lax.scan(solve, jnp.zeros_like(cross), jnp.asarray(penalties, gram.dtype))[1]


def solve_path(
    moments: Moments, folds: Folds, free: int, path: Path, penalties: np.ndarray, rescale: bool
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Each output's best penalty, its held-out loss, and its coefficients (folds + 1, columns, outputs).

    The first `free` columns bear no penalty. `rescale` gives every other column the same variance first.
    """

    def solve(system: tuple[jax.Array, jax.Array]) -> jax.Array:
        gram, cross = system
        columns = len(gram) - free
        projected = solve_jittered(gram[:free, :free], jnp.concatenate([gram[:free, free:], cross[:free]], axis=1))
        rest = jnp.concatenate([gram[free:, free:], cross[free:]], axis=1) - gram[free:, :free] @ projected
        variance = jnp.diagonal(rest)
        usable = variance > 100 * float(jnp.finfo(gram.dtype).eps) * jnp.diagonal(gram)[free:]
        factor = jax.lax.rsqrt(jnp.where(usable, variance, 1)) if rescale else 1
        unit = jnp.where(usable, factor, 0).astype(gram.dtype)[:, None]
        penalised = unit[None] * path(unit * rest[:, :columns] * unit.T, unit * rest[:, columns:], penalties)
        unpenalised = projected[None, :, columns:] - projected[None, :, :columns] @ penalised
        return jnp.concatenate([unpenalised, penalised], axis=1)

    candidates = jax.lax.map(solve, (folds.leave_out(moments.gram), folds.leave_out(moments.cross))).swapaxes(0, 1)
    loss = held_out_loss(moments, candidates)
    best, coefficients = choose(candidates, loss)
    return jnp.asarray(penalties, loss.dtype)[best], loss.min(0), coefficients
