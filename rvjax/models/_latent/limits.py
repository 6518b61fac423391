"""Bounds on latent variables: as declared or as the density shows them, and the map from the whole line."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from rvjax._core.checks import as_real
from rvjax._core.compilation import QuickJit
from rvjax._core.pytree import float_dtype
from rvjax._inputs.screening import are_known

_BELOW, _BETWEEN, _ABOVE = (-2.3, -0.37, -1e-3), (0.37, 0.61), (1.001, 1.6, 3.1)  # 0 and 1
_GROUPS_TRIED = 8


class Limits(NamedTuple):
    """For each flattened latent."""

    low: tuple[float, ...]
    high: tuple[float, ...]
    is_declared: bool

    @classmethod
    def declared(cls, bounds: Any, latent_init: Any) -> "Limits":
        def flat(side: Any) -> np.ndarray:
            shaped = jax.tree.map(lambda _: side, latent_init) if np.isscalar(side) else side
            parts = jax.tree.map(
                lambda x, to: np.broadcast_to(as_real("latent_bounds", x), to.shape), shaped, latent_init
            )
            return np.concatenate([np.ravel(part) for part in jax.tree.leaves(parts)]).astype(float)

        try:
            low, high = (flat(np.asarray(side) if isinstance(latent_init, np.ndarray) else side) for side in bounds)
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"latent_bounds must be (low, high), each one number or shaped like latent_init. ({error})"
            ) from error
        if not (low < high).all():
            raise ValueError(f"In latent_bounds each low must be below its high, but they are {low} and {high}.")
        return cls(tuple(low.tolist()), tuple(high.tolist()), True)

    def unconstrain(self, point: tuple[float, ...]) -> np.ndarray:
        """A value on or beyond a bound gives zero, which is well inside."""
        x, low, high = np.array([point, self.low, self.high])
        with np.errstate(invalid="ignore", divide="ignore"):
            free = np.log(np.where(np.isfinite(low), x - low, 1)) - np.log(np.where(np.isfinite(high), high - x, 1))
        return np.where(np.isfinite(low) | np.isfinite(high), np.where(np.isfinite(free), free, 0), x)

    def constrain(self, free: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The latents, and the log of the Jacobian."""
        (has_low, has_high), (low, high) = np.isfinite(self[:2]), np.nan_to_num(self[:2], posinf=0, neginf=0)
        is_boxed, is_bounded = has_low & has_high, has_low | has_high
        edge, sign, width = (
            np.asarray(x, free.dtype)
            for x in (np.where(has_low, low, high), np.where(has_low, 1, -1), np.where(is_boxed, high - low, 1))
        )
        log_gap = jnp.where(is_boxed, np.log(width) + jax.nn.log_sigmoid(free), jnp.where(is_bounded, sign * free, 0))
        slopes = log_gap + jnp.where(is_boxed, jax.nn.log_sigmoid(-free), 0)
        return jnp.where(is_bounded, edge + sign * jnp.exp(log_gap), free), slopes.sum()


@functools.partial(QuickJit, static_argnums=0, is_trivial=lambda *_: True)
def _is_possible(density: Callable[..., Any], points: jax.Array, theta: jax.Array, data: Any) -> jax.Array:
    """For each point, in any of the groups."""
    values = jax.vmap(jax.vmap(density, (None, None, 0)), (0, None, None))(points, theta, data)
    return jnp.isfinite(values).any(1)


def find_limits(density: Callable[..., Any], start: tuple[float, ...], theta: np.ndarray, data: Any) -> Limits | None:
    """Which latents have a density only above 0, or between 0 and 1. Traced data cannot show it."""
    if not are_known((theta, data)):
        return None
    size, values = len(start), np.array(_BELOW + _BETWEEN + _ABOVE)
    usual = np.where(np.array(start) == 0, 0.5, start)
    points = np.where(np.eye(size, dtype=bool)[:, None], values[:, None], usual).reshape(-1, size)
    few = jax.tree.map(lambda leaf: leaf[:_GROUPS_TRIED], data)
    found = _is_possible(density, points.astype(float_dtype()), np.asarray(theta, float_dtype()), few)
    if not are_known(found):
        return None
    below, between, above = np.split(np.reshape(found, (size, -1)), np.cumsum([len(_BELOW), len(_BETWEEN)]), axis=1)
    is_positive = ~below.any(1) & between.all(1)
    low, high = np.where(is_positive, 0, -np.inf), np.where(is_positive & ~above.any(1), 1, np.inf)
    return Limits(tuple(low.tolist()), tuple(high.tolist()), False) if is_positive.any() else None
