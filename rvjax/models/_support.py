"""Checks of points against the posterior's support."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from rvjax._core import labelled
from rvjax._core.checks import as_finite
from rvjax._core.pytree import Array, float_dtype, namespace
from rvjax.models._base import Model
from rvjax.models._tractable import Tractable


@jax.jit
def _log_priors(model: Model, points: jax.Array) -> jax.Array:
    return jax.vmap(model.prior.log_prob)(points)


def _inside_bounds(model: Model, points: Array) -> Array:
    low, high = map(namespace(model, points).asarray, model.box())
    return ((points > low[None]) & (points < high[None])).all(1)


def log_priors(model: Model, points: np.ndarray) -> np.ndarray:
    """At each row, and minus infinity outside the support."""
    values = np.asarray(_log_priors(model, points))
    return np.where(_inside_bounds(model, points) & np.isfinite(values), values, -np.inf)


def check_inside(model: Model, points: Array, name: str) -> None:
    """Refuses points, shaped (..., parameters), at which the prior is zero."""
    points = np.reshape(np.asarray(points, float_dtype()), (-1, len(model.parameter_names)))
    inside = np.isfinite(log_priors(model, points))
    if not inside.all():
        low, high = model.box()
        raise ValueError(
            f"{name} is outside the prior's support, or on its edge: {points[~inside][0]} for "
            f"{model.parameter_names}, with bounds {low} to {high}. Give values inside it, or widen the prior."
        )


@jax.jit
def _log_densities(model: Model, points: jax.Array) -> jax.Array:
    return jax.lax.map(model.log_likelihood, points, batch_size=64) + _log_priors(model, points)


def find_undeclared_edge(model: Model, points: Array) -> Array:
    """Where a user's own density drops to zero just beyond the draws, inside its declared bounds.

    It has an entry for each parameter, which is infinite except for the one that seems to be cut off.
    """
    xp, size = namespace(points), points.shape[1]
    if not model.prior.is_foreign() and not isinstance(model, Tractable):
        return np.full(size, np.inf, float_dtype())
    centre = points.mean(0, keepdims=True)
    beyond = points + 0.2 * (points - centre)
    densities = (_log_densities if isinstance(model, Tractable) else _log_priors)(model, beyond)
    is_outside = (_inside_bounds(model, beyond) & ~xp.isfinite(densities))[:, None]
    distances = xp.abs(beyond - centre) / xp.maximum(points.std(0, keepdims=True), 1e-30)
    column = xp.where(is_outside, distances, 0).sum(0).argmax()
    nearest = beyond[xp.where(is_outside, distances, np.inf).argmin(0), np.arange(size)]
    return xp.where(is_outside.any() & (xp.arange(size) == column), nearest, np.inf).astype(float_dtype())


def _in_order(names: tuple[str, ...], found: labelled.Labelled) -> np.ndarray:
    """The columns of these names. A lone array with none of them, such as "theta", is read by position."""
    columns, labels = found.columns(), list(found.labels or ())
    if len(set(names) & set(labels)) < len(names) and isinstance(found.values, dict) and len(found.values) == 1:
        # One variable whose coordinates are the parameters.
        entries = [label.partition("[")[2][:-1] for label in labels]
        labels = entries if set(names) & set(entries) else labels
    if set(names) <= set(labels):
        return columns[..., [labels.index(name) for name in names]]
    is_lone = not isinstance(found.values, dict) or len(found.values) == 1
    if is_lone and all(name not in labels or labels.index(name) == place for place, name in enumerate(names)):
        return columns
    raise ValueError(f"draws needs an entry for each of {names}, but it has {labels[:20]}. Rename its entries.")


def as_grid(model: Model, draws: Any, traced: bool = False, by_chain: bool = True) -> tuple[Array, tuple[int, ...]]:
    """Checked draws shaped (chains, draws, parameters), and the shape they came in.

    Without `by_chain`, a table keeps the order of its rows although it has a column of chains.
    """
    names = model.parameter_names
    if found := labelled.read("draws", draws, by_chain, only=names):
        draws = _in_order(names, found)
    if isinstance(draws, Mapping):
        if not set(names) <= set(draws):
            raise ValueError(f"draws needs an entry for each of {names}, but it has {list(draws)}.")
        draws = np.stack([as_finite(f"draws[{name!r}]", draws[name]) for name in names], axis=-1)
    array = as_finite("draws", draws).astype(float_dtype())
    scalars = len(names) == 1 and array.ndim <= 1
    if not array.size or not (scalars or (1 <= array.ndim <= 3 and array.shape[-1] == len(names))):
        raise ValueError(
            f"draws must be shaped (draws, {len(names)}) or (chains, draws, {len(names)}) for the "
            f"parameters {names}, but their shape is {array.shape}."
        )
    if not traced:
        check_inside(model, array, "A draw")
    return array.reshape(len(array) if array.ndim == 3 else 1, -1, len(names)), array.shape
