"""A result's pytrees as flat arrays, in NumPy unless it is traced."""

from typing import Any

import jax
import numpy as np

from rvjax._core.pytree import Array, namespace
from rvjax._core.reports import BoundsReport, ReductionReport, read


def grid(result: Any) -> tuple[int, int]:
    """(chains, draws)"""
    sizes = read(ReductionReport, result.details)
    if namespace(sizes) is np:  # a stored result may have dropped its values
        return np.asarray(sizes.num_chains).item(), np.asarray(sizes.num_draws).item()
    shape = jax.tree.leaves(result.values)[0].shape
    return (shape[0], shape[1]) if result.has_chains else (1, shape[0])


def bounds(result: Any) -> tuple[Array, Array] | None:
    """Those that it was fitted with."""
    low, high = read(BoundsReport, result.details)
    return None if low is None or high is None else (low, high)


def columns(result: Any) -> dict[str, np.ndarray]:
    """The summary table, with one row for each of the result's `names`."""
    xp = namespace(result)
    return {
        name: xp.concatenate([xp.ravel(xp.asarray(leaf)) for leaf in jax.tree.leaves(getattr(result, name))])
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
    xp, shape = namespace(tree), (*grid(result), -1)
    return xp.concatenate([xp.asarray(leaf).reshape(shape) for leaf in jax.tree.leaves(tree)], axis=-1)


def rows(result: Any, tree: Any) -> Array:
    """(draws, columns), chain after chain."""
    found = per_draw(result, tree)
    return found.reshape(-1, found.shape[-1])
