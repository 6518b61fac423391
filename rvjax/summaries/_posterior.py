"""Summaries of the parameters' posterior."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from rvjax._controls.base import Control
from rvjax._controls.polynomial import Polynomial
from rvjax._core.checks import as_finite
from rvjax._core.provenance import doubts
from rvjax._result import inputs, views
from rvjax._result.approximate import with_allowances
from rvjax._result.estimate import Estimate
from rvjax._result.fallback import to_plain
from rvjax._result.marginals import Marginals
from rvjax.summaries._reducing import check_smooth, draws_of, reduce_at


def _centred(result: Estimate, control: Control) -> np.ndarray:
    """About the controlled mean, whose own error then enters only at second order."""
    draws = draws_of(result)
    return draws - np.asarray(reduce_at(result, draws, control).mean)


def sd(result: Estimate, *, control: Control = Polynomial()) -> Estimate:
    """Each parameter's posterior standard deviation.

    Args:
        result: Of `estimate`, `reduce_variance` or an adapter.
        control: As in `reduce_variance`.
    """
    squares = _centred(result, control) ** 2
    rough = np.sqrt((views.weights(result) * squares).mean((0, 1)))
    names = [f"sd({name})" for name in result.parameter_names]
    # Averaging the root's tangent is a Newton step, and its mcse is the delta method's.
    for _ in range(2):
        spread = reduce_at(result, (squares / rough + rough) / 2, control, names)
        rough = np.maximum(np.asarray(spread.mean), rough / 10)
    return spread


def covariance(result: Estimate, *, control: Control = Polynomial()) -> Estimate:
    """The posterior covariance matrix.

    Args:
        result: Of `estimate`, `reduce_variance` or an adapter.
        control: As in `reduce_variance`.
    """
    centred = _centred(result, control)
    names = [f"cov({a}, {b})" for a in result.parameter_names for b in result.parameter_names]
    return reduce_at(result, centred[..., None] * centred[..., None, :], control, names)


def _allow_for_rarity(estimate: Estimate, hits: Any) -> Estimate:
    """An event that was never seen, or always, has no sample variance but is not known exactly."""
    weights = views.weights(estimate)[..., 0]
    count = weights.sum() ** 2 / (weights**2).sum()
    one_sided = jax.tree.map(lambda leaf: np.ptp(np.asarray(leaf, float)[weights > 0], axis=0) == 0, hits)
    if not any(np.any(leaf) for leaf in jax.tree.leaves(one_sided)):
        return estimate
    floor = jax.tree.map(lambda mcse, flat: np.where(flat, np.maximum(mcse, 3 / count), mcse), estimate.mcse, one_sided)
    note = "An event holds at every draw or at none, so its probability is only bounded. Raise num_draws."
    return dataclasses.replace(estimate, mcse=floor, notes=(*estimate.notes, note))


def probability(result: Estimate, event: Callable[[Any], Any], *, control: Control = Polynomial()) -> Estimate:
    """The posterior probability that `event(theta)` is true. For one parameter's tail, `cdf` is more precise.

    Args:
        result: Of `estimate`, `reduce_variance` or an adapter.
        event: A JAX function from one draw to a boolean, or to an array or pytree of them.
        control: As in `reduce_variance`.
    """
    grid = draws_of(result).shape[:2]
    hits = inputs.evaluate(event, result.draws, grid[not result.has_chains :], "event(theta)")
    if any(leaf.dtype != bool for leaf in jax.tree.leaves(hits)):
        raise ValueError("event must return booleans, such as theta[0] > theta[1].")
    hits = jax.tree.map(lambda leaf: leaf if result.has_chains else leaf[None], hits)
    return _allow_for_rarity(reduce_at(result, hits, control, bounded=True), hits)


def _as_points(result: Estimate, points: Any) -> np.ndarray:
    size = draws_of(result).shape[-1]
    array = np.atleast_1d(as_finite("points", points)).astype(float)
    if array.ndim > 2 or (array.ndim == 2 and array.shape[1] != size) or not array.size:
        raise ValueError(f"points must be a vector for all parameters, or (points, {size}), not {array.shape}.")
    return np.broadcast_to(array.reshape(len(array), -1), (len(array), size))


def _versus_plain(
    result: Estimate, values: np.ndarray, plain: np.ndarray, control: Control, names: list[str]
) -> Estimate:
    """Reduces `values`, and reports the gain over the usual estimator, which averages `plain`."""
    better, usual = (reduce_at(result, array, control, names, True, allows_for_lag=False) for array in (values, plain))
    if trouble := int(doubts(better)):  # `values` hold scores of their own
        return with_allowances(dataclasses.replace(to_plain(usual, trouble), details=better.details))
    ratio = np.asarray(usual.sd) ** 2 / np.maximum(np.asarray(better.sd) ** 2, 1e-30)
    both = dataclasses.replace(
        usual,
        **{field: getattr(better, field) for field in ("mean", "mcse", "controlled", "phi", "details", "status")},
        variance_reduction=np.where(ratio > 0, np.asarray(better.variance_reduction) * ratio, 1),
    )
    return with_allowances(both)


def _effective_count(weights: np.ndarray, members: np.ndarray) -> np.ndarray:
    """How many equal weights the members of each set are worth. The sets are shaped (chains, draws, ...)."""
    total, squares = (np.einsum("cd,cd...->...", weights[..., 0] ** power, members) for power in (1, 2))
    return total**2 / np.where(squares > 0, squares, 1)


def _labels(result: Estimate, template: str, rows: np.ndarray) -> list[str]:
    return [
        template.format(name, f"{x:g}") for row in rows for name, x in zip(result.parameter_names, row, strict=True)
    ]


def cdf(result: Estimate, points: Any, *, control: Control = Polynomial()) -> Estimate:
    """P(parameter <= point), shaped (points, parameters).

    Args:
        result: Of `estimate`, `reduce_variance` or an adapter.
        points: A vector for all parameters, or a column for each.
        control: As in `reduce_variance`.
    """
    points = _as_points(result, points)
    plain, smooth = Marginals(result).cdf(points)
    names = _labels(result, "P({} <= {})", points)
    return _allow_for_rarity(_versus_plain(result, smooth, plain, control, names), plain)


def density(
    result: Estimate, points: Any, *, names: Sequence[str] | None = None, control: Control = Polynomial()
) -> Estimate:
    """Marginal densities, shaped (points, parameters). They have no bandwidth, and so no smoothing bias.

    Args:
        result: Of `estimate`, `reduce_variance` or an adapter.
        points: A vector for all parameters, or a column for each of the result's.
        names: The parameters to give, which saves time where there are many. By default all.
        control: As in `reduce_variance`.
    """
    points = _as_points(result, points)
    check_smooth(result, "A density")
    marginals = Marginals(result)
    if names is not None and (isinstance(names, str) or not set() < set(names) <= set(result.parameter_names)):
        raise ValueError(f"names must be a list of some of {result.parameter_names}, not {names!r}.")
    chosen = slice(None) if names is None else [result.parameter_names.index(name) for name in names]
    plain, smooth = (values[..., chosen] for values in marginals.density(points))
    labels = np.reshape(np.array(_labels(result, "p({} = {})", points), object), points.shape)[:, chosen]
    curve = _versus_plain(result, smooth, plain, control, labels.ravel().tolist())
    # Far in a tail a handful of draws decide the value, and their spread is no guide to its error.
    below = (draws_of(result)[:, :, None] <= points)[..., chosen]
    sparse = np.minimum(*(_effective_count(views.weights(result), side) for side in (below, ~below))) < 30
    widened = np.maximum(curve.mcse, np.hypot(curve.plain_mcse, curve.mean - curve.plain_mean))
    return dataclasses.replace(curve, mcse=np.where(sparse, widened, curve.mcse))


def quantiles(
    result: Estimate, probabilities: Any = (0.025, 0.5, 0.975), *, control: Control = Polynomial()
) -> Estimate:
    """Marginal quantiles, shaped (probabilities, parameters).

    Args:
        result: Of `estimate`, `reduce_variance` or an adapter.
        probabilities: Each must leave at least five draws in either tail.
        control: As in `reduce_variance`.
    """
    draws = draws_of(result)
    levels = np.atleast_1d(as_finite("probabilities", np.asarray(probabilities))).astype(float)
    least = 5 / draws[..., 0].size
    if levels.ndim != 1 or (np.minimum(levels, 1 - levels) < least).any():
        raise ValueError(f"With these draws, probabilities must lie from {least:.2g} to {1 - least:.6g}, not {levels}.")
    marginals = Marginals(result)
    points, slope = marginals.sample_quantiles(levels)
    names = _labels(result, "{} at {}", np.broadcast_to(levels[:, None], points.shape))
    # Newton steps on the controlled distribution function.
    for _ in range(1 if marginals.has_spikes else 3):
        plain, smooth = (points + (levels[:, None] - share) * slope for share in marginals.cdf(points))
        estimate = _versus_plain(result, smooth, plain, control, names)
        points = np.clip(estimate.mean, draws.min((0, 1)), draws.max((0, 1)))
    return estimate
