"""Credible intervals for the table, straight from the draws so that they cost no fit."""

from typing import Any

import jax
import numpy as np

from rvjax._result.spikes import spiked_columns


def _rows(result: Any) -> np.ndarray:
    """(draws, outputs). A result that was thinned for saving has fewer draws than its details say."""
    pairs = zip(jax.tree.leaves(result.values), jax.tree.leaves(result.mean), strict=True)
    return np.hstack([np.asarray(values).reshape(-1, np.size(mean)) for values, mean in pairs if np.size(mean)])


def has_interval(result: Any) -> bool:
    """The values behind a summary, such as a quantile, are not draws of anything that the user asked about."""
    return result.values is not None and not result.is_summary and np.ndim(result.status) == 0


def tails(level: float) -> list[float]:
    if not 0 < level < 1:
        raise ValueError(f"level must lie between 0 and 1, such as 0.95, not {level}.")
    return [(1 - level) / 2, (1 + level) / 2]


def credible(result: Any, level: float) -> np.ndarray:
    """(2, outputs): the equal-tailed interval of each."""
    shares = tails(level)
    if not has_interval(result):
        raise ValueError("Only a single result of estimate or reduce_variance that kept its values has an interval.")
    rows = _rows(result)
    if result.weights is not None:
        return np.quantile(rows, shares, axis=0, weights=np.ravel(result.weights), method="inverted_cdf")
    ends = np.quantile(rows, shares, axis=0)
    if result.approximation is None or spiked_columns(result.details) is not None:
        return ends
    # Approximate draws are a little too wide or narrow, by the factor that has already corrected `sd`.
    centre, spread = rows.mean(0, dtype=float), rows.std(0, dtype=float)
    factor = np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(result.sd)]) / np.where(spread > 0, spread, 1)
    return np.clip(centre + factor * (ends - centre), rows.min(0), rows.max(0))
