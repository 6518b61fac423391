"""A result's pytrees as flat NumPy arrays."""

from typing import Any

import jax
import numpy as np

from rvjax._core.pytree import Array
from rvjax._core.reports import BoundsReport, ReductionReport, read


def grid(result: Any) -> tuple[int, int]:
    """(chains, draws)"""
    sizes = read(ReductionReport, result.details)
    return np.asarray(sizes.num_chains).item(), np.asarray(sizes.num_draws).item()


def bounds(result: Any) -> tuple[Array, Array] | None:
    """Those that it was fitted with."""
    low, high = read(BoundsReport, result.details)
    return None if low is None or high is None else (low, high)


def columns(result: Any) -> dict[str, np.ndarray]:
    """The summary table, with one row for each of the result's `names`."""
    return {
        name: np.concatenate([np.ravel(np.asarray(leaf)) for leaf in jax.tree.leaves(getattr(result, name))])
        for name in ("mean", "sd", "mcse", "plain_mean", "plain_mcse", "variance_reduction", "rhat")
    }


def weights(result: Any) -> np.ndarray:
    """(chains, draws, 1), with mean one."""
    if result.weights is None:
        return np.ones((*grid(result), 1))
    given = per_draw(result, result.weights).astype(float)
    return given / given.mean()


def per_draw(result: Any, tree: Any) -> np.ndarray:
    """(chains, draws, columns) from an attribute that has an entry for each draw."""
    shape = (*grid(result), -1)
    return np.concatenate([np.reshape(np.asarray(leaf), shape) for leaf in jax.tree.leaves(tree)], axis=-1)
