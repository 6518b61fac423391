"""Ridge and lasso polynomials, for more terms than the draws can fit freely."""

import abc
import dataclasses
import functools

import jax.numpy as jnp
import numpy as np

from rvjax._controls import regression, shrinkage
from rvjax._controls.base import Control, Fit, Problem
from rvjax._controls.basis import check_basis, monomial_basis
from rvjax._controls.damping import DAMPED_FROM, tail_allowance
from rvjax._controls.folds import Folds
from rvjax._core.checks import as_count, check_memory, check_optional_count

_FOLDS = 8


@dataclasses.dataclass(frozen=True)
class _Penalised(Control):
    degree: int = 2
    _: dataclasses.KW_ONLY
    interactions: int | None = None

    takes_slopes = True

    def __post_init__(self) -> None:
        as_count("degree", self.degree)
        check_optional_count("interactions", self.interactions)

    @abc.abstractmethod
    def _path(self, dtype: np.dtype) -> tuple[shrinkage.Path, np.ndarray]: ...

    def check_size(self, num_rows: int, num_parameters: int, num_outputs: int) -> None:
        terms = check_basis(num_parameters, self.degree, self.interactions, num_rows // _FOLDS)
        check_memory("The fits for g", 200 * terms * num_outputs, "Split g up.")

    def solve(self, problem: Problem) -> Fit:
        rows, size = problem.draws.shape
        # Whitening would mix the parameters, and with them any sparse pattern.
        problem, centre, scale = problem.standardised()
        basis = monomial_basis(size, self.degree, self.interactions)
        folds = Folds.of(rows, _FOLDS)
        damping = basis.damping(problem)
        design = functools.partial(basis.design, metric=jnp.ones_like(centre), damping=damping)
        split = folds.split(problem)
        moments = regression.accumulate(design, split, folds)
        path, penalties = self._path(centre.dtype)
        free = 1 + size if self.degree > 1 and rows >= 5 * size else 1
        penalty, _, coefficients = shrinkage.solve_path(moments, folds, free, path, penalties, rescale=True)
        allowance = None
        _, held_out, jackknife = regression.apply(design, split, folds, coefficients)
        if self.degree >= DAMPED_FROM:
            leading = moments.leading(int((basis.degrees < self.degree).sum()))
            *_, lower = shrinkage.solve_path(leading, folds, free, path, penalties, rescale=True)
            allowance = regression.gap_allowance(self.degree, coefficients[-1, 0] - lower[-1, 0])
            allowance += tail_allowance(problem, held_out)
        report = basis.report(centre, jnp.diag(1 / scale), damping)._replace(penalty=penalty)
        return Fit(held_out, held_out, -coefficients[-1, 1:], report, jackknife, allowance)


@dataclasses.dataclass(frozen=True)
class Ridge(_Penalised):
    """A cross-fitted polynomial with a penalty on the squared coefficients of degree 2 and above.

    Args:
        degree: The degree of the polynomial. With degree 1, or few draws, every term is penalised.
        interactions: The most parameters in one monomial.
    """

    def _path(self, dtype: np.dtype) -> tuple[shrinkage.Path, np.ndarray]:
        return shrinkage.ridge_path, shrinkage.ridge_penalties(dtype)


@dataclasses.dataclass(frozen=True)
class Lasso(_Penalised):
    """Like `Ridge`, with a penalty on absolute values, which finds the few terms that matter.

    Its arguments are those of `Ridge`.
    """

    def _path(self, dtype: np.dtype) -> tuple[shrinkage.Path, np.ndarray]:
        return shrinkage.lasso_path, shrinkage.LASSO_PENALTIES
