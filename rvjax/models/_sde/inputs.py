"""Checks the times, observations and functions of an SDE."""

from collections.abc import Callable
from typing import Any

import numpy as np

from rvjax._core.checks import as_finite, as_real


def as_times(times: Any) -> np.ndarray:
    if np.asarray(times).dtype.kind in "mM":
        raise TypeError("times must be numbers, since rates depend on the unit. Convert the dates, say to days.")
    times = as_finite("times", times).astype(float)
    if times.ndim != 1 or len(times) < 2:
        raise ValueError(f"times must be a vector of two or more, but its shape is {times.shape}.")
    if (bad := np.flatnonzero(np.diff(times) <= 0)).size:
        row = bad[0] + 1
        cause = "repeated" if times[row] == times[row - 1] else "not sorted"
        raise ValueError(
            f"times are {cause}: row {row} is {times[row]:g}, after {times[row - 1]:g}. Sort the rows by "
            f"time, and merge those that share one."
        )
    return times


def as_observations(observations: Any, count: int) -> np.ndarray:
    """(times, dimension), with NaN for what was not observed."""
    values = as_real("observations", observations).astype(float)
    values = values[:, None] if values.ndim == 1 else values
    if values.ndim != 2 or len(values) != count:
        raise ValueError(f"observations needs a row for each of the {count} times, but its shape is {values.shape}.")
    if np.isinf(values).any():
        raise ValueError(f"observations row {np.argwhere(np.isinf(values))[0, 0]} is infinite. Use NaN for a gap.")
    if np.isnan(values[1:]).all():
        raise ValueError("observations has nothing but NaN after its first row.")
    return values


def as_noise(noise: Any, size: int) -> np.ndarray:
    sd = as_finite("noise", noise).astype(float)
    if sd.shape not in ((), (size,)) or (sd < 0).any():
        raise ValueError(f"noise must be one standard deviation or {size} of them, none negative, not {sd}.")
    return np.broadcast_to(sd, size)


def is_positive_definite(matrix: np.ndarray) -> bool:
    if not np.isfinite(matrix).all() or (matrix.diagonal() <= 0).any():
        return False
    correlation = matrix / np.sqrt(np.outer(matrix.diagonal(), matrix.diagonal()))
    return bool(np.allclose(correlation, correlation.T, atol=1e-4) and np.linalg.eigvalsh(correlation)[0] > 1e-6)


def check_coefficients(evaluate: Callable[[np.ndarray], Any], states: np.ndarray, rows: np.ndarray) -> None:
    """`evaluate(states)` gives the drift and the diffusion at each of `states`, which are these `rows` of the data."""
    size = states.shape[1]
    drifts, diffusions = (np.asarray(part, float) for part in evaluate(states))
    if drifts.shape[1:] != (size,) or diffusions.shape[1:] != (size, size):
        raise ValueError(
            f"For observations with {size} column(s), drift must return shape ({size},) and diffusion the covariance "
            f"({size}, {size}), but they return {drifts.shape[1:]} and {diffusions.shape[1:]}. Give a "
            f"coordinate that was never observed a column of NaN."
        )
    for row, state, drift, diffusion in zip(rows, states, drifts, diffusions, strict=True):
        if not np.isfinite(drift).all():
            raise ValueError(
                f"The drift is not finite at row {row}, x = {state}, with theta = init. Correct one of them."
            )
        if not is_positive_definite(diffusion):
            raise ValueError(
                f"The diffusion is not symmetric positive definite at row {row}, x = {state}, with theta = init: "
                f"{diffusion.tolist()}. It must be a covariance matrix, not its square root, and of full rank."
            )
