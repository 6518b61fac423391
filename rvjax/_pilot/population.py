"""Locates a posterior from its values alone, which may be noisy, by fitting quadratics to clouds of points."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

BATCH = 32
_RADIUS = 4.0  # of a step, in sds of the cloud
_CURVATURES = (1 / 6, 100)  # so a cloud widens slowly, and may shrink fast
_FALL = 5.0  # of the centre's value below the best point's, at which a step is taken back


class Cloud(NamedTuple):
    centre: np.ndarray
    scale: np.ndarray

    def normals(self, generator: np.random.Generator, count: int = BATCH) -> np.ndarray:
        """The first is zero."""
        return generator.normal(size=(count, len(self.centre))) * (np.arange(count) > 0)[:, None]

    def place(self, normals: np.ndarray) -> np.ndarray:
        return self.centre + normals @ self.scale.T


def _fit(normals: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The gradient and minus the Hessian. Very low values are raised, so that an abrupt edge does not decide them."""
    size = normals.shape[1]
    middle = np.median(values[np.isfinite(values)])
    rows, columns = np.triu_indices(size)
    design = np.column_stack([np.ones(len(normals)), normals, normals[:, rows] * normals[:, columns]])
    fitted = np.linalg.lstsq(design, np.maximum(values, middle - 5 * (values.max() - middle) - 3))[0]
    half = np.zeros((size, size))
    half[rows, columns] = fitted[1 + size :]
    return fitted[1 : 1 + size], -(half + half.T)


def locate(
    log_density: Callable[[np.ndarray], np.ndarray], cloud: Cloud, generator: np.random.Generator, max_rounds: int
) -> Cloud:
    """A normal approximation. `log_density` takes a whole number of batches of points, with the centre first."""
    size = len(cloud.centre)
    count = BATCH * -(-size * (size + 3) // BATCH)
    best = cloud.centre
    top = -np.inf
    for _ in range(max_rounds):
        normals = cloud.normals(generator, count)
        values = log_density(cloud.place(normals))
        has_fallen = values.max() < top - _FALL
        if values.max() > top:
            best, top = cloud.place(normals)[values.argmax()], values.max()
        if has_fallen or np.isfinite(values).mean() < 0.5:
            cloud = Cloud(best, cloud.scale / 2)
            continue
        gradient, curvature = _fit(normals, values)
        curvatures, directions = np.linalg.eigh(curvature)
        root = directions / np.sqrt(np.clip(curvatures, *_CURVATURES))
        step = root @ (root.T @ gradient)
        cloud = Cloud(cloud.place(step * min(1, _RADIUS / (np.linalg.norm(step) + 1e-30))), cloud.scale @ root)
        if np.linalg.norm(root.T @ gradient) < 0.7 * size**0.5 and 0.4 < curvatures[0] <= curvatures[-1] < 3:
            break
    return cloud
