"""Kernel control functionals, plain and semi-exact.

A simulated score enters the Stein kernel as part of the point, so every control still has mean
zero. Its noise is then what the nugget allows for.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

from rvjax._controls import regression
from rvjax._controls.base import Control, Fit, Problem
from rvjax._controls.basis import check_basis, monomial_basis
from rvjax._controls.damping import tail_allowance, tamed, too_heavy_for
from rvjax._controls.folds import Folds
from rvjax._controls.shrinkage import ridge_path, ridge_penalties, solve_path
from rvjax._core import allowances
from rvjax._core.checks import as_count, check_memory, check_optional_count
from rvjax._core.reports import ControlReport

MAX_CENTRES = 4000
_EXACT_UP_TO = 512
_DEFAULT_CENTRES = 200
_FOLDS = 8
_LENGTH_SCALES = np.array([0.7, 1.4, 2.8])  # times the root of the dimension


def stein_kernel(left: Problem, right: Problem, length_scale: jax.Array, order: int) -> jax.Array:
    """The Stein operator applied to both arguments of exp(-|x - y|^2 / length_scale^2)."""
    gap = left.draws[:, None] - right.draws[None]
    size = left.draws.shape[1]
    rate = 2 / length_scale**2
    squared = rate * (gap**2).sum(-1)
    along_left, along_right = (gap * left.scores[:, None]).sum(-1), (gap * right.scores[None]).sum(-1)
    scores = left.scores @ right.scores.T
    cross = along_left - along_right
    if order == 1:
        return jnp.exp(-squared / 2) * (rate * (size - squared + cross) + scores)
    laplacians = (squared - size + along_right) * (squared - size - along_left)
    return jnp.exp(-squared / 2) * rate * (rate * (laplacians + 2 * (size - 2 * squared + cross)) + scores)


@dataclasses.dataclass(frozen=True)
class Kernel(Control):
    """Control functionals with a Gaussian kernel.

    Args:
        degree: Of a polynomial fitted alongside without penalty. 0 is the plain control functional;
            above that it is semi-exact, that is, exact wherever the polynomial would be.
        order: Of the Stein operator: 1 acts on vector fields, 2 on gradients as `Polynomial` does.
        length_scale: The kernel is `exp(-|x - y|^2 / length_scale^2)`. By default it is cross-validated.
        nugget: The allowance for score noise, relative to the kernel's mean diagonal. By default it
            is cross-validated. 0 interpolates, dropping repeated draws, and needs x64.
        num_centres: Takes the Nystrom form, whose cost is linear in the draws, with this many
            centres. By default 200 of them beyond 512 draws. As many as the draws gives the full form.
        cross_fit: Split estimation: each block is controlled by a fit to the others.
        whiten: Whether to decorrelate the parameters first, and draw in their heavy tails.

    References: Oates, Girolami and Chopin (2017), Control functionals for Monte Carlo integration;
    South, Karvonen, Nemeth, Girolami and Oates (2022), Semi-exact control functionals from Sard's method.
    """

    degree: int = 1
    _: dataclasses.KW_ONLY
    order: int = 1
    length_scale: float | None = None
    nugget: float | None = None
    num_centres: int | None = None
    cross_fit: bool = True
    whiten: bool = True

    def __post_init__(self) -> None:
        as_count("degree", self.degree, 0)
        check_optional_count("num_centres", self.num_centres)
        if self.order not in (1, 2):
            raise ValueError(f"order must be 1 or 2, not {self.order!r}.")
        if self.length_scale is not None and not 0 < self.length_scale < np.inf:
            raise ValueError(f"length_scale must be positive, not {self.length_scale!r}.")
        if self.nugget is not None and not 0 <= self.nugget < np.inf:
            raise ValueError(f"nugget must be zero or positive, not {self.nugget!r}.")

    def _centres(self, rows: int) -> int:
        return min(rows, self.num_centres or (rows if rows <= _EXACT_UP_TO else _DEFAULT_CENTRES))

    def check_size(self, num_rows: int, num_parameters: int, num_outputs: int) -> None:
        terms = check_basis(num_parameters, self.degree, None, num_rows // _FOLDS)
        centres = self._centres(num_rows)
        if num_rows < 2 * terms + _FOLDS:
            raise ValueError(
                f"Kernel(degree={self.degree}) needs at least {2 * terms + _FOLDS} draws here, not {num_rows}."
            )
        if centres > MAX_CENTRES:
            raise ValueError(
                f"A kernel on {centres:,} centres is past the limit of {MAX_CENTRES:,}. Lower num_centres."
            )
        entries = centres * (num_rows * num_parameters // _FOLDS + 300 * num_outputs)
        check_memory("The kernel", entries, "Lower num_centres.")

    def solve(self, problem: Problem) -> Fit:
        rows, dtype = len(problem.draws), problem.draws.dtype
        problem = tamed(problem) if self.whiten else problem
        spread = jnp.sqrt(problem.draws.var(0).sum())
        given = self.length_scale
        scales = _LENGTH_SCALES.astype(dtype) * spread if given is None else jnp.full(1, given, dtype)
        nuggets = ridge_penalties(dtype) if self.nugget is None else np.full(1, self.nugget, dtype)
        form = self._full if self._centres(rows) == rows else self._nystrom
        losses, fits = jax.lax.map(lambda scale: form(problem, scale, nuggets), scales)
        best, fit = regression.choose(fits, losses)
        # In-sample residuals can vanish altogether, so the spread always comes from held-out ones.
        shift = 0 if self.cross_fit else problem.mean(fit.controlled) - problem.mean(fit.held_out)
        gaps = jax.vmap(problem.mean)(fits.held_out)[:, 0] - problem.mean(fit.held_out)
        # The rivals are the other length scales, or else the refits.
        squares = ((allowances.LENGTH_SCALE_GAP * gaps) ** 2).sum(0)
        rivals = squares / (len(scales) - 1) if len(scales) > 1 else fit.jackknife
        return fit._replace(
            controlled=fit.held_out + shift,
            report=fit.report._replace(length_scale=scales[best]),
            allowance=jnp.asarray(rivals) + tail_allowance(problem, fit.held_out),
            invalid=too_heavy_for(self.degree, problem),
        )

    def _polynomial(self, part: Problem) -> jax.Array:
        size = part.draws.shape[1]
        return monomial_basis(size, self.degree, None).design(part, jnp.ones(size, part.draws.dtype))

    def _nystrom(self, problem: Problem, scale: jax.Array, nuggets: np.ndarray) -> tuple[jax.Array, Fit]:
        """Centres come from a normal fit, not from the draws, so no held-out row is a centre."""
        (rows, size), dtype = problem.draws.shape, problem.draws.dtype
        noise = 1.3 * np.random.default_rng(0).normal(size=(self._centres(rows), size)).astype(dtype)
        _, centre, sd = problem.standardised()
        centres = problem._replace(draws=centre[None] + noise * sd[None], scores=-noise / sd[None])
        inner = stein_kernel(centres, centres, scale, self.order)
        jitter = len(inner) * 10 * float(jnp.finfo(dtype).eps) * jnp.diagonal(inner)
        identity = jnp.eye(len(inner), dtype=dtype)
        root = jnp.linalg.cholesky(inner + jnp.diag(jitter))
        rotation = jax.scipy.linalg.solve_triangular(root, identity, lower=True)

        def design(part: Problem) -> jax.Array:
            return jnp.concatenate([self._polynomial(part), rotation @ stein_kernel(centres, part, scale, self.order)])

        folds = Folds.of(rows, _FOLDS)
        split = folds.split(problem)
        moments = regression.accumulate(design, split, folds)
        free = moments.gram.shape[1] - len(inner)
        nugget, loss, coefficients = solve_path(moments, folds, free, ridge_path, nuggets, rescale=False)
        controlled, held_out, jackknife = regression.apply(design, split, folds, coefficients)
        return loss, Fit(controlled, held_out, -coefficients[-1, 1:], ControlReport(nugget=nugget), jackknife)

    def _full(self, problem: Problem, scale: jax.Array, nuggets: np.ndarray) -> tuple[jax.Array, Fit]:
        """One saddle-point system for each fold left out, and one for all rows."""
        rows, dtype = len(problem.draws), problem.draws.dtype
        kernel = stein_kernel(problem, problem, scale, self.order)
        polynomial = self._polynomial(problem)
        level = jnp.diagonal(kernel).mean()
        kernel = kernel / level
        features = jnp.concatenate([kernel, polynomial.T], axis=1)
        points = jnp.concatenate([problem.draws, problem.scores], axis=1)
        same = (points[:, None] == points[None]).all(-1)
        fold = np.arange(rows) * _FOLDS // rows

        def solve(nugget: jax.Array, left_out: jax.Array) -> jax.Array:
            # The first of a repeated draw carries the weight of all its copies, unless one is left out.
            is_dropped = jnp.tril(same, -1).any(1) | (same & (fold == left_out)[None]).any(1)
            weight = jnp.where(is_dropped, 0, same.astype(dtype) @ problem.weights)
            used = weight > 0
            diagonal = jnp.where(used, nugget / jnp.where(used, weight, 1), 1)
            constraints = jnp.where(used[None], polynomial, 0)
            tiny = -float(jnp.finfo(dtype).eps) * jnp.eye(len(polynomial), dtype=dtype)
            gram = jnp.where(used[:, None] & used[None], kernel, 0) + jnp.diag(diagonal)
            targets = jnp.pad(jnp.where(used[:, None], problem.values, 0), ((0, len(polynomial)), (0, 0)))
            return jnp.linalg.solve(jnp.block([[gram, constraints.T], [constraints, tiny]]), targets)

        def with_nugget(nugget: jax.Array) -> tuple[jax.Array, Fit]:
            solutions = jax.lax.map(lambda left_out: solve(nugget, left_out), np.arange(_FOLDS + 1))
            intercepts = solutions[:, rows]
            residuals = problem.values[None] - features[None] @ solutions
            held_out = residuals[fold, np.arange(rows)]
            loss = jnp.nan_to_num(problem.mean(held_out**2)[0], nan=jnp.inf, posinf=jnp.inf)
            phi = -jnp.concatenate([solutions[-1, rows + 1 :], solutions[-1, :rows] / level])
            report = ControlReport(nugget=jnp.full_like(loss, nugget))
            jackknife = (_FOLDS - 1) * intercepts[:-1].var(0)
            return loss, Fit(residuals[-1] + intercepts[-1:], held_out + intercepts[fold], phi, report, jackknife)

        losses, fits = jax.lax.map(with_nugget, nuggets)
        return losses.min(0), regression.choose(fits, losses)[1]
