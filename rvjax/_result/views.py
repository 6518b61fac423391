"""A result's pytrees as flat NumPy arrays, and its details as a typed record."""

from typing import Any, NamedTuple

import jax
import numpy as np

from rvjax._core.provenance import Provenance
from rvjax._core.pytree import Array
from rvjax._core.reports import BoundsReport, CheckReport, ControlReport, ReductionReport, ScoreReport, read


class Measured(NamedTuple):
    """What code may decide by, among the details of a single `Estimate`."""

    sizes: ReductionReport
    fell_back: Array | int  # the bits of the status that ruled out control variates
    parameter_rhat: Array  # NaN if a saved result lacks it, as is the next
    effective_draws: Array
    degree: Array | None
    bounds: tuple[Array, Array] | None  # those that it was fitted with, as flat vectors
    is_transformed: Array | None

    @property
    def grid(self) -> tuple[int, int]:
        """(chains, draws)"""
        return np.asarray(self.sizes.num_chains).item(), self.num_draws

    @property
    def num_draws(self) -> int:
        return np.asarray(self.sizes.num_draws).item()


def measured(result: Any) -> Measured:
    checks = read(CheckReport, result.details)
    low, high = read(BoundsReport, result.details)
    unknown = np.full(len(result.parameter_names), np.nan)
    return Measured(
        sizes=read(ReductionReport, result.details),
        fell_back=Provenance.of_result(result).doubts(),
        parameter_rhat=unknown if checks.parameter_rhat is None else checks.parameter_rhat,
        effective_draws=unknown if checks.effective_draws is None else checks.effective_draws,
        degree=read(ControlReport, result.details).degree,
        bounds=None if low is None or high is None else (low, high),
        is_transformed=read(ScoreReport, result.details).is_transformed,
    )


def columns(result: Any) -> dict[str, np.ndarray]:
    """The summary table, with one row for each of the result's `names`."""
    return {
        name: np.concatenate([np.ravel(np.asarray(leaf)) for leaf in jax.tree.leaves(getattr(result, name))])
        for name in ("mean", "sd", "mcse", "plain_mean", "plain_mcse", "variance_reduction", "rhat")
    }


def weights(result: Any) -> np.ndarray:
    """(chains, draws, 1), with mean one."""
    if result.weights is None:
        return np.ones((*measured(result).grid, 1))
    given = per_draw(result, result.weights).astype(float)
    return given / given.mean()


def per_draw(result: Any, tree: Any) -> np.ndarray:
    """(chains, draws, columns) from an attribute that has an entry for each draw."""
    shape = (*measured(result).grid, -1)
    return np.concatenate([np.reshape(np.asarray(leaf), shape) for leaf in jax.tree.leaves(tree)], axis=-1)
