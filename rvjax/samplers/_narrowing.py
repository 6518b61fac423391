"""Narrows a start that knew only the prior, where the likelihood proves far sharper, as with a large covariate."""

import functools
from typing import Any

import jax
import numpy as np

from rvjax._core.compilation import QuickJit, are_few
from rvjax._core.pytree import Array, full_precision
from rvjax._pilot.tuning import Tuning
from rvjax.models._base import Model
from rvjax.samplers._start import Gaussian, place
from rvjax.samplers._transition import Transition, initial_state

_HOPELESS = 1e4  # a fall in log-density: over a hundred sds, and more than the noise of any usable estimate
_CLOSE = 100  # ten sds, from which warm-up soon recovers
_ROUNDS = 4
_LEAST_FACTOR = 1e-3  # in a round, since a likelihood may fall far faster than a normal one


@functools.partial(QuickJit, static_argnums=0, is_trivial=are_few)
@full_precision
def _log_density(sampler: Transition, model: Model, state: Any) -> jax.Array | None:
    return sampler.log_density(model, state)


def log_densities(
    sampler: Transition, key: Array, model: Model, points: np.ndarray, num_chains: int, tuning: Tuning
) -> np.ndarray:
    """At any number of points, from the program that starts the chains."""
    parts = np.resize(points, (-(-len(points) // num_chains), num_chains, points.shape[1]))
    states = (initial_state(sampler, key, model, part, tuning.for_program()) for part in parts)
    return np.concatenate([_log_density(sampler, model, state) for state in states], dtype=float)[: len(points)]


def narrowed(
    sampler: Transition, key: Array, model: Model, start: Gaussian, num_chains: int, tuning: Tuning
) -> Gaussian:
    """`start` itself, unless a step along some parameter is hopeless."""

    def densities(offsets: np.ndarray) -> np.ndarray:
        padded = np.pad(offsets, ((0, -len(offsets) % num_chains), (0, 0))).reshape(-1, num_chains, len(start.mean))
        points = np.concatenate([place(model, start.mean, part)[0] for part in padded])
        return log_densities(sampler, key, model, points, num_chains, tuning)[: len(offsets)]

    scale, sharp = start.scale, np.zeros(len(start.mean), bool)
    for _ in range(_ROUNDS):
        steps = np.diag(np.linalg.norm(scale, axis=1))
        found = densities(np.vstack([0 * steps[:1], steps, -steps]))
        if not np.isfinite(found[0]):
            break
        above, below = np.split(found[1:], 2)
        bends = np.nan_to_num(2 * found[0] - above - below, nan=np.inf, posinf=np.inf)
        # Where only one side is impossible, that may be the edge of the model's domain.
        is_telling = np.isfinite(bends) | sharp | (np.fmax(above, below) < found[0] - _HOPELESS)
        is_hopeless = is_telling & (bends > np.where(sharp, _CLOSE, _HOPELESS))
        if not is_hopeless.any():
            break
        sharp |= is_hopeless
        scale = scale * np.maximum(np.where(is_hopeless, bends, 1) ** -0.5, _LEAST_FACTOR)[:, None]
    return start if scale is start.scale else Gaussian(start.mean, scale)
