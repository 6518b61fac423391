"""Checks of points against the posterior's support."""

import jax
import numpy as np

from rvjax._core.pytree import Array, float_dtype
from rvjax.models._base import Model
from rvjax.priors import _Foreign


@jax.jit
def _log_priors(model: Model, points: jax.Array) -> jax.Array:
    return jax.vmap(model.prior.log_prob)(points)


def _inside_bounds(model: Model, points: np.ndarray) -> np.ndarray:
    low, high = map(np.asarray, model._bounds())
    return ((points > low) & (points < high)).all(1)


def check_inside(model: Model, points: Array, name: str) -> None:
    """Refuses points, shaped (..., parameters), at which the prior is zero."""
    points = np.reshape(np.asarray(points, float_dtype()), (-1, len(model.parameter_names)))
    inside = _inside_bounds(model, points) & np.isfinite(_log_priors(model, points))
    if not inside.all():
        low, high = model._bounds()
        raise ValueError(
            f"{name} is outside the prior's support, or on its edge: {points[~inside][0]} for "
            f"{model.parameter_names}, with bounds {low} to {high}. Give values inside it, or widen the prior."
        )


def has_undeclared_bound(model: Model, draws: np.ndarray) -> bool:
    """Whether a user's own prior drops to zero just beyond the draws, inside its declared bounds."""
    if not jax.tree.leaves(jax.tree.map(lambda node: _is_foreign(node) or None, model.prior, is_leaf=_is_foreign)):
        return False
    points = draws.reshape(-1, draws.shape[-1])
    beyond = points + 0.2 * (points - points.mean(0))
    return bool((_inside_bounds(model, beyond) & ~np.isfinite(_log_priors(model, beyond))).any())


def _is_foreign(node: object) -> bool:
    return isinstance(node, _Foreign)
