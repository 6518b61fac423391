"""Polynomial trial functions."""

import dataclasses
import functools
from typing import Literal

import jax.numpy as jnp
import numpy as np

from rvjax._controls import regression
from rvjax._controls.base import Control, Fit, Problem
from rvjax._controls.basis import MAX_TERMS, check_basis, count_terms, monomial_basis
from rvjax._controls.damping import DAMPED_FROM, tail_stretch, too_heavy_for
from rvjax._controls.folds import Folds
from rvjax._core.checks import as_count, check_memory, check_optional_count
from rvjax._core.pytree import take

_MAX_AUTO_TERMS = 130
_ROWS_PER_TERM = 10
_HANDICAP = 1.05  # a richer candidate must win by this factor per step


@dataclasses.dataclass(frozen=True)
class Polynomial(Control):
    """Control variates Laplacian(P) + grad(P) . score, for a polynomial P with coefficients phi.

    `Polynomial()` picks the degree and the fit for each output of g on held-out blocks of the chain,
    and may pick the plain mean. `Polynomial(2, fit="least_squares")` is the paper's estimator.

    Args:
        degree: The degree of P, or None to choose it, from 0 up to 6.
        fit: "least_squares" minimises the variance of one draw, "long_run" that of the mean of
            correlated draws, and "auto" takes whichever does better on held-out blocks.
        cross_fit: Whether to control each block with phi fitted on the others, which removes the
            bias of using draws twice. It is the default except for the paper's estimator.
        whiten: Whether P is a polynomial in the decorrelated parameters. That usually reduces more
            variance, and is the default except with `fit="least_squares"` or `interactions`.
        interactions: The most parameters in one monomial. 1 gives a sparse, additive basis.

    Reference: Mira, Solgi and Imparato (2013), Zero variance Markov chain Monte Carlo for Bayesian estimators.
    """

    degree: int | None = None
    fit: Literal["auto", "least_squares", "long_run"] = "auto"
    _: dataclasses.KW_ONLY
    cross_fit: bool | None = None
    whiten: bool | None = None
    interactions: int | None = None

    takes_slopes = True
    _max_auto_degree = 6

    @property
    def may_decline(self) -> bool:  # type: ignore[override]
        return self.degree is None

    def __post_init__(self) -> None:
        if self.degree is not None:
            as_count("degree", self.degree, 0)
        check_optional_count("interactions", self.interactions)
        if self.fit not in ("auto", "least_squares", "long_run"):
            raise ValueError(f"fit must be 'auto', 'least_squares' or 'long_run', not {self.fit!r}.")

    def _top_degree(self, rows: int, size: int) -> int:
        if self.degree is not None:
            return self.degree
        limit = min(_MAX_AUTO_TERMS, rows // _ROWS_PER_TERM)
        degrees = range(2, self._max_auto_degree + 1)
        fitting = [k for k in degrees if count_terms(size, k, self.interactions) <= limit]
        return max(fitting, default=int(size <= min(MAX_TERMS, rows // 2)))

    def _folds(self, rows: int, terms: int) -> Folds:
        return Folds.of(rows, 32 if terms <= 256 else 8)

    def check_size(self, num_rows: int, num_parameters: int, num_outputs: int) -> None:
        degree = self._top_degree(num_rows, num_parameters)
        folds = self._folds(num_rows, count_terms(num_parameters, degree, self.interactions))
        terms = check_basis(num_parameters, degree, self.interactions, num_rows // folds.num_folds)
        basis = f"A polynomial of degree {degree} in {num_parameters} parameter(s)"
        if num_rows < terms + 2:
            raise ValueError(
                f"{basis} has {terms} terms and needs more draws than that, not {num_rows}. "
                "Lower the degree, or use Lasso()."
            )
        if self.fit == "long_run" and (folds.num_folds - 1) * folds.batches <= terms + 1:
            raise ValueError(
                f"{basis} has {terms} terms, but {num_rows} draws give the long-run fit only "
                f"{folds.num_folds * folds.batches} batches. Use more draws, a lower degree or fit='auto'."
            )
        check_memory("The fits for g", 14 * folds.num_folds * (terms + folds.batches) * num_outputs, "Split g up.")

    def solve(self, problem: Problem) -> Fit:
        rows, size = problem.draws.shape
        top = self._top_degree(rows, size)
        basis = monomial_basis(size, top, self.interactions)
        columns = len(basis.degrees)
        whiten = (self.fit != "least_squares" and self.interactions is None) if self.whiten is None else self.whiten
        whiten = whiten and problem.slopes is None  # a box's sides follow the given axes
        if whiten:
            problem, centre, whitening = problem.whitened()
        else:
            problem, centre, scale = problem.standardised()
            whitening = jnp.diag(1 / scale)
        is_classical = self.degree is not None and self.fit == "least_squares"
        damping = None if is_classical else basis.damping(problem)
        metric = jnp.ones_like(centre)
        may_be_in_theta = not whiten and problem.slopes is None
        if may_be_in_theta:
            # Standardising keeps the span as long as the operator stays that of the given coordinates.
            in_theta = damping is None or ~damping.spread.any()
            metric = jnp.where(in_theta, (scale.min() / scale) ** 2, 1)

        design = functools.partial(basis.design, metric=metric, damping=damping)
        folds = self._folds(rows, columns - 1)
        split = folds.split(problem)
        transform = regression.preconditioner(design, problem, columns)
        moments = regression.accumulate(lambda part: transform.T @ design(part), split, folds)

        degrees = np.arange(0 if self.degree is None else top - (top >= DAMPED_FROM), top + 1)
        long_runs = {"auto": [False, True], "least_squares": [False], "long_run": [True]}[self.fit]
        masks = basis.degrees[None] <= degrees[:, None]
        fits = [moments.long_run() if long else moments for long in long_runs]
        candidates = regression.solve_nested(fits, folds, masks)
        degree, long_run = np.tile(degrees, len(long_runs)), np.repeat(long_runs, len(degrees))
        handicap = (_HANDICAP ** (degree + long_run)).astype(centre.dtype)[:, None]
        loss = regression.held_out_loss(moments, candidates) * handicap
        allowed = np.flatnonzero((degree == top) | (self.degree is None)).astype(np.int32)
        choice, coefficients = regression.choose(candidates[allowed], loss[allowed])
        best = take(allowed, choice)
        coefficients = transform[None] @ coefficients
        one_degree_lower = jnp.take_along_axis(transform[0] @ candidates[:, -1], jnp.maximum(best - 1, 0)[None], 0)[0]
        gap = (coefficients[-1, 0] - one_degree_lower) * (tail_stretch(problem) if top >= DAMPED_FROM else 1)
        allowance = regression.gap_allowance(take(degree, best), gap)
        controlled, held_out, jackknife = regression.apply(design, split, folds, coefficients)

        phi = -coefficients[-1, 1:]
        if may_be_in_theta:
            phi = jnp.where(in_theta, basis.expansion(centre, scale) @ phi * scale.min() ** 2, phi)
            centre = jnp.where(in_theta, 0, centre)
            whitening = jnp.where(in_theta, jnp.eye(size, dtype=centre.dtype), whitening)
        report = basis.report(centre, whitening, damping)
        report = report._replace(degree=take(degree, best), long_run=take(long_run, best))
        cross_fit = not is_classical if self.cross_fit is None else self.cross_fit
        invalid = too_heavy_for(top, problem) if is_classical else None
        return Fit(held_out if cross_fit else controlled, held_out, phi, report, jackknife, allowance, invalid)


@dataclasses.dataclass(frozen=True)
class UpToQuadratic(Polynomial):
    """The default for a brief run. Higher degrees take longer to compile than the draws that they would save."""

    _max_auto_degree = 2
