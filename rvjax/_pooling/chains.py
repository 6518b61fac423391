"""Hamiltonian chains on a `Target`, in windows between which the host refits the metric.

Unlike `samplers.Hamiltonian`, they need no Hessian to start from, set the length of their trajectories, and count
divergences, since a composite model may have hundreds of parameters and any shape.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from rvjax._core import devices as placement
from rvjax._core import random
from rvjax._core.pytree import Array, float_dtype, full_precision
from rvjax._pooling.target import Target

WINDOW = 16  # steps
_GROUP_SIZE = 8  # chains that share a core
_DURATION = 1.7  # of a trajectory, in the widest sd. A normal posterior forgets its start in a quarter turn
_MAX_LEAPS = 128
_DIVERGENCE = 1000  # in the energy, as in Stan and NumPyro
_MAX_DENSE = 600  # parameters; more get a diagonal metric
_SHRINKAGE = 0.05  # of correlations, times the parameters over the draws
_OUTLYING = 3  # times the distance from the median that four in five draws are within
_STRANDED = 0.05  # the acceptance rate of a chain that warm-up moves to another's place


class Metric(NamedTuple):
    root: Array  # of the posterior's covariance: a matrix, or its diagonal
    step: Array  # in those units
    duration: Array

    @classmethod
    def first(cls, size: int) -> "Metric":
        root = np.full(size, 0.1)
        return _as_metric(np.diag(root) if size <= _MAX_DENSE else root, 0.2, _DURATION)

    def colour(self, rows: Array) -> Array:
        return rows @ self.root.T if self.root.ndim == 2 else rows * self.root[None]

    def whiten_scores(self, rows: Array) -> Array:
        return rows @ self.root if self.root.ndim == 2 else rows * self.root[None]


def _as_metric(*parts: Any) -> Metric:
    return Metric(*(np.asarray(part, float_dtype()) for part in parts))


class Window(NamedTuple):
    """Each is shaped (chains, steps, ...)."""

    draws: np.ndarray
    scores: np.ndarray
    acceptance: np.ndarray
    is_divergent: np.ndarray


class _State(NamedTuple):
    position: jax.Array
    log_density: jax.Array
    score: jax.Array


@full_precision
def _walk(_: None, shared: tuple[Target, Metric, jax.Array, jax.Array], group: tuple[jax.Array, jax.Array]) -> Any:
    """A window, and the step size at its end. A `rate` above zero steers that towards the acceptance `aim`."""
    (target, metric, rate, aim), (key, positions) = shared, group
    (chains, size), dtype = positions.shape, positions.dtype

    def transition(carry: tuple[_State, jax.Array], number: jax.Array) -> Any:
        # Number 0 is a leap of no length, which finds the first density without a second copy of its program.
        (state, step), own_key, is_real = carry, random.fold_in(key, number), number > 0
        count = jnp.where(is_real, jnp.clip(jnp.ceil(metric.duration / step), 1, _MAX_LEAPS), 1).astype(jnp.int32)
        # Leaps vary, so that no trajectory keeps returning to its start, and a chain in a stiff corner gets out.
        leap = jnp.where(is_real, step, 0) * (0.5 + random.uniform(own_key, 1, (chains, 1), dtype))
        first = random.normal(own_key, 0, (chains, size), dtype)

        def gain(now: _State, velocity: jax.Array) -> jax.Array:
            found = (now.log_density - state.log_density) + ((first**2 - velocity**2) / 2).sum(1)
            return jnp.where(jnp.isnan(found), -jnp.inf, found)

        def leapfrog(_: jax.Array, last: tuple[_State, jax.Array, jax.Array]) -> Any:
            now, velocity, worst = last
            velocity += leap / 2 * metric.whiten_scores(now.score)
            position = now.position + leap * metric.colour(velocity)
            now = _State(position, *jax.vmap(target.expand)(position))
            velocity += leap / 2 * metric.whiten_scores(now.score)
            return now, velocity, jnp.minimum(worst, gain(now, velocity))

        end, velocity, worst = jax.lax.fori_loop(0, count, leapfrog, (state, first, jnp.zeros(chains, dtype)))
        acceptance = jnp.exp(jnp.minimum(gain(end, velocity), 0))
        moves = ~is_real | (random.uniform(own_key, 2, (chains,), dtype) < acceptance)
        state = jax.tree.map(lambda new, old: jnp.where(moves.reshape(-1, *[1] * (new.ndim - 1)), new, old), end, state)
        # On this scale an error in the acceptance rate is about proportional to that in the step.
        miss = jnp.clip((acceptance.mean() - aim) / (1 - aim), -3, 1)
        step *= jnp.exp(jnp.where(is_real, rate * miss, 0))
        return (state, step), (state.position, state.score, acceptance, worst < -_DIVERGENCE)

    start = _State(positions, jnp.zeros(chains, dtype), jnp.zeros_like(positions))
    numbers = jnp.arange(WINDOW + 1, dtype=jnp.int32)
    last, records = jax.lax.scan(transition, (start, jnp.asarray(metric.step)), numbers)
    return [record[1:].swapaxes(0, 1) for record in records], last[1]


_jitted_walk = jax.jit(_walk, static_argnums=0)


def walk(
    devices: tuple[Any, ...], key: Array, target: Target, metric: Metric, positions: Array, rate: float, aim: float
) -> tuple[Window, Metric]:
    """One window of every chain."""
    chains = len(positions)
    count = next(count for count in range(max(1, chains // _GROUP_SIZE), 0, -1) if chains % count == 0)
    groups = (random.split(key, count), positions.reshape(count, chains // count, -1))
    shared = (target, metric, *np.array([rate, aim], float_dtype()))
    records, steps = placement.map_groups(devices, _jitted_walk, None, shared, groups)
    step = np.exp(np.log(steps).mean()) if rate else metric.step
    return Window(*map(np.concatenate, records)), _as_metric(metric.root, step, metric.duration)


def last_positions(window: Window) -> np.ndarray:
    """For warm-up, with each chain that could not move put where another is."""
    rates = window.acceptance.mean(1)
    is_stranded = rates < min(_STRANDED, np.median(rates) / 4)
    places = np.where(is_stranded, np.resize(np.flatnonzero(~is_stranded), len(rates)), np.arange(len(rates)))
    return window.draws[places, -1]


def refit(metric: Metric, window: Window) -> Metric:
    """The geometric mean of the draws' covariance and the inverse of the scores', in which their noise cancels.

    Reference: Seyboldt, Carlson and Carpenter, Preconditioning Hamiltonian Monte Carlo by minimizing Fisher divergence.
    """
    is_moving = window.acceptance.mean(1) >= _STRANDED
    if not is_moving.any():
        return metric
    draws, scores = (np.concatenate(rows[is_moving, WINDOW // 4 :]).astype(float) for rows in window[:2])
    draws, scores = _without_outliers(draws), _without_outliers(scores)
    spread, steepness = np.maximum(draws.std(0), 1e-12), scores.std(0)
    root = np.sqrt(spread / np.maximum(steepness, 1e-3 / spread))
    white = draws / root
    if metric.root.ndim == 2:
        ridge = _SHRINKAGE * len(root) / len(draws) * np.eye(len(root))
        of_draws, of_scores = (rows.T @ rows / len(rows) + ridge for rows in (white, scores * root))
        half = _power(of_scores, 0.5)
        turn = np.linalg.solve(half, _power(half @ of_draws @ half, 0.25))
        root, white = root[:, None] * turn, np.linalg.solve(turn, white.T).T
    return _as_metric(root, metric.step, _DURATION * np.clip(white.std(0).max(), 1, 30))


def _without_outliers(rows: np.ndarray) -> np.ndarray:
    """Centred, and clipped so that a few draws at a cliff do not set the scale."""
    centred = rows - np.median(rows, 0)
    limit = _OUTLYING * np.quantile(np.abs(centred), 0.8, axis=0)
    return (clipped := np.clip(centred, -limit, limit)) - clipped.mean(0)


def _power(matrix: np.ndarray, exponent: float) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrix)
    return vectors * np.maximum(values, 1e-14 * values[-1]) ** exponent @ vectors.T
