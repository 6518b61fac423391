"""Checks the observations and functions of an SDE."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from rvjax._core.checks import as_finite, as_real, is_covariance
from rvjax._core.pytree import Array, namespace
from rvjax._inputs.axes import is_labelled
from rvjax._inputs.joins import join
from rvjax._inputs.screening import Screen, like_numpy
from rvjax._inputs.series import Rows


def as_observations(observations: Any, count: int, screen: Screen) -> Array:
    """(times, dimension), with NaN for what was not observed."""
    xp = namespace(observations)
    values = xp.asarray(as_real("observations", observations), float)
    values = values[:, None] if values.ndim == 1 else values
    if values.ndim != 2 or len(values) != count:
        raise ValueError(f"observations needs a row for each of the {count} times, but its shape is {values.shape}.")
    if screen.refuses(is_infinite := xp.isinf(values)):
        raise ValueError(f"observations row {np.argwhere(is_infinite)[0, 0]} is infinite. Use NaN for a gap.")
    if screen.refuses(xp.isnan(values[1:]).all()):
        raise ValueError("observations has nothing but NaN after its first row.")
    return values


def by_columns(rows: Rows, noise: Any, mean: Any, covariance: Any) -> tuple[Rows, list[Any]]:
    """Those three in the order of the observations' columns, where both have labels. `rows` gains any warnings."""
    columns = rows.columns.get("observations")
    remarks = list(rows.remarks)
    joined = []
    for name, value in (("noise", noise), ("initial_mean", mean), ("initial_covariance", covariance)):
        for position in range(value.ndim if columns is not None and is_labelled(value) else 0):
            value = join({name: value}, remarks, position, columns)[0][name]
        joined.append(value)
    return rows._replace(remarks=tuple(dict.fromkeys(remarks))), joined


def as_noise(noise: Any, size: int) -> np.ndarray:
    sd = as_finite("noise", noise).astype(float)
    if sd.shape not in ((), (size,)) or (sd < 0).any():
        raise ValueError(f"noise must be one standard deviation or {size} of them, none negative, not {sd}.")
    return np.broadcast_to(sd, size)


def as_coefficients(drift: Any, diffusion: Any, state: jax.Array) -> tuple[jax.Array, jax.Array]:
    """A vector and a matrix."""
    (size,) = state.shape
    drift = jnp.asarray(drift, state.dtype)
    diffusion = jnp.asarray(diffusion, state.dtype)
    if drift.shape not in ((size,), () if size == 1 else None) or diffusion.shape not in ((), (size,), (size, size)):
        raise ValueError(
            f"For a state of {size} coordinate(s), drift must return shape ({size},), and diffusion the covariance "
            f"({size}, {size}), its diagonal or one number, but they return {drift.shape} and {diffusion.shape}."
            + " Give a coordinate that was never observed a column of NaN."
            * (drift.size > size)
        )
    return drift.reshape(size), diffusion if diffusion.ndim == 2 else jnp.diag(jnp.broadcast_to(diffusion, size))


def _is_semidefinite(matrix: np.ndarray) -> bool:
    if not np.isfinite(matrix).all() or (matrix.diagonal() < 0).any():
        return False
    return is_covariance(matrix + np.diag(1e-4 * matrix.diagonal() + 1e-30))


def is_singular(diffusion: Array) -> bool:
    """Whether it is a covariance matrix of less than full rank."""
    matrix = np.asarray(diffusion, float)
    return _is_semidefinite(matrix) and not is_covariance(matrix)


@like_numpy
def screen_coefficients(found: Any, singular: bool | None, screen: Screen) -> None:
    """As `check_coefficients`, for traced ones. They must be `singular` or not as the filter assumes, if it does."""
    drifts, diffusions = jax.lax.stop_gradient(found)
    screen.require_finite((drifts, diffusions))
    padded = diffusions + jnp.eye(diffusions.shape[1]) * (1e-4 * diffusions + 1e-30)
    screen.refuses(~_are_covariances(padded))
    if singular is not None:
        screen.refuses(_are_covariances(diffusions).all() == singular)


def _are_covariances(matrices: jax.Array) -> jax.Array:
    """`is_covariance` of each, with its default limits."""
    sds = jnp.sqrt(jnp.diagonal(matrices, axis1=1, axis2=2))
    correlations = matrices / sds[:, None] / sds[..., None]
    is_symmetric = (jnp.abs(correlations - correlations.mT) <= 1e-4).all((1, 2))
    return is_symmetric & (jnp.linalg.eigvalsh(jnp.nan_to_num(correlations))[:, 0] > 1e-6)


def check_coefficients(found: Any, states: Array, rows: np.ndarray, may_be_singular: bool) -> bool:
    """The drifts and diffusions at `states`, which are these `rows` of the data. Says if a diffusion is singular."""
    drifts, diffusions = (np.asarray(part, float) for part in found)
    for row, state, drift, diffusion in zip(rows, states, drifts, diffusions, strict=True):
        if not np.isfinite(drift).all():
            raise ValueError(
                f"The drift is not finite at row {row}, x = {state}, with theta = init. Correct one of them."
            )
        if not (_is_semidefinite if may_be_singular else is_covariance)(diffusion):
            raise ValueError(
                f"The diffusion is not symmetric positive definite at row {row}, x = {state}, with theta = init: "
                f"{diffusion.tolist()}. It must be a covariance matrix, not its square root, and of full rank unless "
                f"every observation has noise."
            )
    return may_be_singular and not all(map(is_covariance, diffusions))
