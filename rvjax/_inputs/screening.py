"""Checks of data that may be traced. Known values that fail are refused, and traced ones make the model NaN."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from rvjax._core.checks import as_binary
from rvjax._core.pytree import Array, full_precision, namespace, numpy_promotion

_STAND_IN = 0.5  # serves as a proportion, a rate or a scale


class Screen:
    """The checks of one constructor. It remembers those whose outcome is traced, which cannot raise."""

    def __init__(self) -> None:
        self._failures: list[jax.Array] = []

    def refuses(self, is_bad: Any) -> bool:
        """Whether any entry is known to be bad, so that the caller should raise."""
        if are_known(is_bad):
            return bool(np.any(is_bad))
        self._failures.append(is_bad.any())
        return False

    def require_finite(self, tree: Any) -> None:
        """Of the traced arrays, which `as_finite` lets through."""
        for leaf in jax.tree.leaves(tree):
            if not are_known(leaf) and jnp.issubdtype(leaf.dtype, jnp.inexact):
                self._failures.append(~jnp.isfinite(leaf).all())

    def binary(self, name: str, values: Any) -> Array:
        """As `as_binary`."""
        if are_known(values):
            return as_binary(name, values)
        numbers = jnp.asarray(values).astype(float)
        self._failures.append(~((jnp.abs(numbers) == 1).all() | ((numbers == 0) | (numbers == 1)).all()))
        return numbers > 0

    def spoil(self, tree: Any) -> Any:
        """These real arrays, with NaN throughout if a traced check failed."""
        if not self._failures:
            return tree
        has_failed = jnp.stack(self._failures).any()
        return jax.tree.map(lambda leaf: _or_nan(leaf, has_failed), tree)


def unless_spoiled(value: jax.Array, witness: Array | None) -> jax.Array:
    """`value`, or NaN if `witness` went through `Screen.spoil` and was spoiled.

    A user's data may be integers, and a user's function may hide a NaN, so such a model spoils its `init` instead.
    """
    return value if witness is None else _or_nan(value, jnp.isnan(witness[0]))


def _or_nan(value: Array, has_failed: jax.Array) -> jax.Array:
    """As a product, so that derivatives are NaN too."""
    array = jnp.asarray(value)
    return array * jnp.where(has_failed, jnp.nan, 1).astype(array.dtype)


def are_known(*trees: Any) -> bool:
    """Whether the host can read these values."""
    return namespace(*trees) is np


def stand_in(tree: Any) -> Any:
    """With a constant in place of each traced array, for work that needs only shapes. Booleans are True."""

    def constant(leaf: Any) -> Any:
        return leaf if are_known(leaf) else np.full(leaf.shape, _STAND_IN).astype(leaf.dtype)

    return tree if are_known(tree) else jax.tree.map(constant, tree)


def known_gaps(values: Array) -> np.ndarray:
    """Where values are NaN, for a model whose structure depends on that. Traced values are taken to be complete."""
    return np.asarray(np.isnan(stand_in(values)))


def like_numpy(function: Callable[..., Any]) -> Callable[..., Any]:
    """For code that prepares data in either namespace: NumPy's promotion, and products in full precision."""
    return numpy_promotion()(full_precision(function))
