"""Measures the Euler error of an SDE's posterior means, from draws on its present grid.

Halving every step adds D(theta) to the log-likelihood, which moves the mean of g by about Cov(g, D).
Euler's error is first order, so by Richardson extrapolation the whole error is -2 Cov(g, D).
"""

from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np

from rvjax._core import random
from rvjax._core.checks import MAX_NUMBERS
from rvjax._core.pytree import Array, float_dtype, full_precision
from rvjax.models._discretisation import TOLERANCE, Discretisation, Grid, GridError, Origin
from rvjax.models._sde.bridge import Interval, Observation
from rvjax.models._sde.grid import NUMBERS_PER_POINT, USUAL_LATENT, bounded_grid

if TYPE_CHECKING:
    from rvjax.models._sde.bridged import Bridged

_BRIDGE_PAIRS = 8  # antithetic, in each gap: as many bridges as the sampler has by default
_BATCH = 8  # draws that share their bridges' noise, which then cancels from the covariance
_BATCHES, _MAX_ROUNDS = 32, 8  # batches in a round; all rounds together cost a fraction of a default run
_PRECISION = 0.1  # the standard error to stop at, as a share of the tolerance or of a larger error
_LEAST_USABLE = 0.5  # the share of draws at which some bridge must stay in the state space in every gap


class EulerGrid(Discretisation):
    def __init__(self, model: "Bridged", grid: Grid) -> None:
        self._model = model
        self.grid = grid
        # Under a trace it is asked only whether it was capped, in which all models of one program agree.
        self.origin = Origin(model._grid_origin.example[0])
        self.unrecorded = (USUAL_LATENT + 1,) * len(grid)

    @property
    def coarsest(self) -> Grid:  # type: ignore[override]
        return bounded_grid(np.asarray(self._model._times))

    @property
    def room(self) -> int:  # type: ignore[override]
        return MAX_NUMBERS // (NUMBERS_PER_POINT * self._model._values.shape[1] * sum(self.coarsest))

    def trial(self, grid: Grid) -> "Bridged":
        return self._model._replace(_grid=grid)

    def adopt(self, grid: Grid, origin: Origin) -> None:
        self.grid, self.origin = grid, origin
        self._model._adopt(grid, origin)

    def error(self, draws: np.ndarray, values: np.ndarray) -> GridError:
        return measure(self._model, draws, values)


def measure(model: "Bridged", draws: np.ndarray, values: np.ndarray) -> GridError:
    generator, (thetas, outputs) = np.random.default_rng(0), map(_standardise, (draws, values))
    rows = generator.integers(len(draws), size=(_MAX_ROUNDS, _BATCHES, _BATCH))
    keys = generator.integers(2**32, size=(_MAX_ROUNDS, _BATCHES, 2), dtype=np.uint32)
    covariance, gains = thetas.T @ outputs / len(draws), []
    for done in range(1, _MAX_ROUNDS + 1):
        gains.append(np.asarray(_gains(model, keys[done - 1], draws[rows[done - 1]].astype(float_dtype())), float))
        used = np.concatenate(rows[:done])
        error = _extrapolate(np.concatenate(gains), thetas[used], outputs[used], covariance)
        if not error.standard_error.max() > _PRECISION * max(TOLERANCE, np.abs(error.value).max()):
            break
    return error


def _standardise(rows: np.ndarray) -> np.ndarray:
    rows = np.asarray(rows, float)
    sd = rows.std(0)
    return (rows - rows.mean(0)) / np.where(sd > 0, sd, np.inf)


def _extrapolate(gains: np.ndarray, thetas: np.ndarray, outputs: np.ndarray, covariance: np.ndarray) -> GridError:
    """The first three start with (batches, draws). `covariance` is that of the last two over all draws."""
    usable = np.isfinite(gains)[..., None]
    if usable.mean() < _LEAST_USABLE:
        return GridError(*np.full((2, outputs.shape[-1]), np.nan))
    counts = np.maximum(usable.sum(1, keepdims=True), 1)
    gains, thetas, outputs = (np.where(usable, part, 0) for part in (gains[..., None], thetas, outputs))
    gains, thetas, outputs = (
        usable * (part - part.sum(1, keepdims=True) / counts) for part in (gains, thetas, outputs)
    )
    # D is nearly linear, and the covariance of its linear part is known from all the draws.
    slope = np.linalg.lstsq(np.concatenate(thetas), np.concatenate(gains))[0]
    rest = (outputs * (gains - thetas @ slope)).sum(1) / (counts - 1).mean()
    return GridError(-2 * (slope[:, 0] @ covariance + rest.mean(0)), 2 * rest.std(0, ddof=1) / len(rest) ** 0.5)


@jax.jit
@full_precision
def _gains(model: "Bridged", keys: jax.Array, thetas: jax.Array) -> jax.Array:
    """Noisy values of D, for `thetas` shaped (batches, draws, parameters) and a key for each batch."""

    def of_batch(batch: tuple[jax.Array, jax.Array]) -> jax.Array:
        key, points = batch
        path_keys = random.split(random.fold_in(key, 0), len(points))
        return jax.vmap(_gain, (None, 0, 0, None))(model, points, path_keys, random.fold_in(key, 1))

    return jax.lax.map(of_batch, (keys, thetas))


def _gain(model: "Bridged", theta: jax.Array, path_key: jax.Array, bridge_key: jax.Array) -> jax.Array:
    """Given the states at the observation times, D is a sum over gaps, with far less noise than two filters have."""

    def of_gap(
        count: int, step: Array, gap: Array, key: jax.Array, start: jax.Array, increment: jax.Array
    ) -> jax.Array:
        end = Observation(increment, jnp.ones(start.shape, bool), jnp.zeros_like(start))

        def log_density(step: Array, noises: jax.Array) -> jax.Array:
            interval = Interval(*model._fields(theta, gap), start, step)
            weights = jax.vmap(lambda noise: interval.follow(key, noise, end, exact=True)[1])(noises)
            return jax.nn.logsumexp(jnp.where(jnp.isfinite(weights), weights, -jnp.inf))

        fine = random.normal(key, 0, (_BRIDGE_PAIRS, len(start), 2 * count - 1), theta.dtype)
        fine = jnp.concatenate([fine, -fine])
        coarse = (fine[..., :-1:2] + fine[..., 1::2]) * 0.5**0.5  # the same Brownian path
        return log_density(step / 2, fine) - log_density(step, coarse)

    keys = random.split(bridge_key, len(model._steps))
    return model._over_gaps(of_gap, keys, *model._draw_ends(theta, path_key)).sum()
