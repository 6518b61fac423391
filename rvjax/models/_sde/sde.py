"""Stochastic differential equations, discretised by Euler-Maruyama."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from rvjax._core import random
from rvjax._core.checks import as_count, as_finite, check_memory
from rvjax._core.pytree import Array, Remark, float_dtype
from rvjax.models._base import as_guess, default_names
from rvjax.models._discretisation import Grid, Origin
from rvjax.models._latent.base import LatentModel, Weights
from rvjax.models._latent.particle_filter import Generation, average_lineages, draw_lineage, run_filter, summarise
from rvjax.models._sde import inputs as sde_inputs
from rvjax.models._sde import small_matrices as small
from rvjax.models._sde.bridge import Interval, Observation
from rvjax.models._sde.euler_error import EulerGrid
from rvjax.models._sde.grid import NUMBERS_PER_POINT, USUAL_LATENT, bounded_grid
from rvjax.models._sde.paths import simulate_sde

Coefficient = Callable[[jax.Array, jax.Array], Array]


class SDE(LatentModel):
    """dX = drift(X, theta) dt + diffusion(X, theta)^(1/2) dW, seen at some times.

    The state space is where the drift is finite and the diffusion positive definite. With noise or
    gaps the model goes through a particle filter; without, each interval has its own bridges.

    Args:
        drift: `drift(x, theta)`, shaped (d,).
        diffusion: `diffusion(x, theta)`, the covariance per unit time, shaped (d, d).
        times: Increasing, and not necessarily evenly spaced.
        observations: (times, d), with NaN for whatever was not observed.
        prior: The prior.
        init: Where to look for the posterior. Its length is the number of parameters.
        num_latent: Points imputed between neighbouring times. By default long gaps get more, and on first
            use the grid is refined until the Euler error is under 0.05 posterior sds.
        noise: The sd of normal observation errors: a number, one per coordinate, or `noise(theta)`.
        initial_mean: The state at the first time. By default it is the first row, give or take its noise.
        initial_covariance: Makes that state normal around `initial_mean`, and not known.
        num_particles: In one filter.
        parameter_names: A name for each parameter.
    """

    static = ("_drift", "_diffusion", "_noise_function", "_num_latent", "_num_particles", "_is_complete", "_grid")
    _grid: Grid | None = None  # where None, every gap has `_num_latent` points

    def __init__(
        self,
        drift: Coefficient,
        diffusion: Coefficient,
        times: Any,
        observations: Any,
        *,
        prior: Any,
        init: Any,
        num_latent: int | None = None,
        noise: Any = 0.0,
        initial_mean: Any = None,
        initial_covariance: Any = None,
        num_particles: int = 64,
        parameter_names: Sequence[str] | None = None,
    ) -> None:
        self._drift, self._diffusion, self._init = drift, diffusion, as_guess(init)
        super().__init__(default_names(len(self._init), parameter_names), prior)
        self._num_latent, self._num_particles = (
            as_count("num_latent", USUAL_LATENT if num_latent is None else num_latent, 0),
            as_count("num_particles", num_particles, 2),
        )
        self._times = sde_inputs.as_times(times)
        values = sde_inputs.as_observations(observations, len(self._times))
        check_memory("The latent paths", NUMBERS_PER_POINT * values.size * (self._num_latent + 1), "Lower num_latent.")
        self._steps = np.diff(self._times) / (self._num_latent + 1)
        if num_latent is None:
            self._adopt(bounded_grid(self._times), Origin.TIMES)
        self._values, self._seen = np.nan_to_num(values), ~np.isnan(values)
        self._increments = np.diff(self._values, axis=0)
        self._noise_function = noise if callable(noise) else None
        self._noise = sde_inputs.as_noise(noise(jnp.asarray(self._init)) if callable(noise) else noise, values.shape[1])
        self._set_initial_state(initial_mean, initial_covariance)
        self._is_complete = bool(
            self._seen.all() and not callable(noise) and not self._noise.any() and initial_mean is None
        )

        known = np.flatnonzero((self._seen & (self._noise == 0)).all(1)[1:-1]) + 1
        first = self._values[0] if self._mean is None else self._mean
        states, rows = np.vstack([first, self._values[known]]), np.append(0, known)
        sde_inputs.check_coefficients(functools.partial(_coefficients, self, self._init), states, rows)

    def _set_initial_state(self, mean: Any, covariance: Any) -> None:
        size = self._values.shape[1]
        self._mean: Array = None
        self._root: Array = None
        if mean is None:
            if covariance is not None or not self._seen[0].all():
                raise ValueError(
                    "Row 0 does not give the whole first state. Pass initial_mean, and initial_covariance if unsure."
                )
            return
        self._mean = np.atleast_1d(as_finite("initial_mean", mean)).astype(float)
        if self._mean.shape != (size,):
            raise ValueError(
                f"initial_mean needs {size} value(s), one per column of observations, not {self._mean.shape}."
            )
        if covariance is not None:
            matrix = np.atleast_2d(as_finite("initial_covariance", covariance)).astype(float)
            if matrix.shape != (size, size) or not sde_inputs.is_positive_definite(matrix):
                raise ValueError(f"initial_covariance must be a positive definite {size} x {size} matrix.")
            self._root = np.linalg.cholesky(matrix)
        elif (self._seen[0] & (self._noise == 0) & ~np.isclose(self._mean, self._values[0])).any():
            raise ValueError(f"Row 0 is observed without noise but differs from initial_mean, {self._mean}.")

    def _adopt(self, grid: Grid, origin: Origin) -> None:
        """In place, so that later calls use this grid too. The leaves, which identify a checkpoint, stay the same."""
        self._grid, self._grid_origin = grid, Remark((origin,))

    def discretisation(self) -> EulerGrid | None:
        return None if self._grid is None else EulerGrid(self, self._grid)

    def _gap_counts(self) -> np.ndarray:
        """The Euler steps in each gap."""
        return np.full(len(self._steps), self._num_latent + 1) if self._grid is None else np.array(self._grid)

    def _gap_steps(self) -> Array:
        """Their length."""
        shrink = (self._num_latent + 1) / self._gap_counts()
        return self._steps if (shrink == 1).all() else self._steps * shrink.astype(self._steps.dtype)

    def _over_gaps(self, function: Callable[..., jax.Array], *rows: Array) -> jax.Array:
        """`function(count, step, *row)` for every gap. Gaps with the same count of steps advance together."""
        counts, rows = self._gap_counts(), (self._gap_steps(), *rows)
        if (counts == counts[0]).all():
            return jax.vmap(functools.partial(function, int(counts[0])))(*rows)
        parts = [
            jax.vmap(functools.partial(function, count))(*(row[np.flatnonzero(counts == count)] for row in rows))
            for count in np.unique(counts).tolist()
        ]
        return jnp.concatenate(parts)[counts.argsort(kind="stable").argsort()]

    def probe(self, key: jax.Array, theta: jax.Array) -> jax.Array:
        # A checkpoint is matched before the grid is known.
        return LatentModel.probe(self._replace(_grid=None), key, theta)

    def _fields(self, theta: jax.Array) -> tuple[Callable[[jax.Array], jax.Array], Callable[[jax.Array], jax.Array]]:
        return (
            lambda x: jnp.asarray(self._drift(x, theta), theta.dtype),
            lambda x: jnp.asarray(self._diffusion(x, theta), theta.dtype),
        )

    def _observation(self, theta: jax.Array, value: Array, seen: Array) -> Observation:
        sd = self._noise if self._noise_function is None else self._noise_function(theta)
        return Observation(value, seen, jnp.abs(jnp.broadcast_to(jnp.asarray(sd, theta.dtype), value.shape)))

    def log_density(self, theta: Any, path: Any) -> jax.Array:
        """The Euler-Maruyama log-density of a path given its first point: minus infinity outside the state space.

        Args:
            theta: The parameters.
            path: Observed and latent points in time order, shaped ((times - 1) * (num_latent + 1) + 1, d).
                If `num_latent` was not given, it is 5 here.
        """
        theta, path = jnp.asarray(theta, float_dtype()), jnp.asarray(path, float_dtype())
        shape = (len(self._steps) * (self._num_latent + 1) + 1, self._values.shape[1])
        if path.shape != shape:
            raise ValueError(f"path must have shape {shape}, with every latent point, not {path.shape}.")
        # Measured from the first point, which also stands in for any point outside the state space.
        interval = functools.partial(Interval, *self._fields(theta), path[0])
        steps = jnp.repeat(jnp.asarray(self._steps, theta.dtype), self._num_latent + 1)
        offsets = path - path[:1]
        return jax.vmap(lambda step, *ends: interval(step).log_step(*ends))(steps, offsets[:-1], offsets[1:]).sum()

    def simulate(self, key: jax.Array, theta: Any, *, times: Any = None, initial_state: Any = None) -> np.ndarray:
        """New states (times, d), without observation noise: `simulate_sde` with this model's settings.

        If `num_latent` was not given, it is 5 here.
        """
        first = self._values[0] if self._mean is None else self._mean
        return simulate_sde(
            key,
            lambda x, point: self._fields(point)[0](x),
            lambda x, point: self._fields(point)[1](x),
            theta,
            self._times if times is None else times,
            first if initial_state is None else initial_state,
            num_latent=self._num_latent,
        )

    def rough_log_likelihood(self, theta: jax.Array) -> jax.Array | None:
        """One Euler step for each interval."""
        if not self._is_complete:
            return None

        def one(start: Array, step: Array, increment: Array) -> jax.Array:
            shift, root = Interval(*self._fields(theta), start, step).moments(small.lift(jnp.zeros_like(start)))
            return small.log_normal(small.lift(increment) - shift, root, len(start))

        return jax.vmap(one)(self._values[:-1], self._steps * (self._num_latent + 1), self._increments).sum()

    def num_groups(self) -> int:
        return len(self._steps) if self._is_complete else 1

    def group_size(self) -> int:
        total = int(self._gap_counts().sum())
        return 4 * (total // len(self._steps) if self._is_complete else self._num_particles * total)

    def is_filter(self) -> bool:
        return not self._is_complete

    def has_pathwise(self) -> bool:
        return True

    def _cross(
        self,
        theta: jax.Array,
        count: int,
        key: jax.Array,
        start: jax.Array,
        step: Array,
        offset: Array,
        seen: Array,
        pathwise: bool,
    ) -> tuple[jax.Array, jax.Array, jax.Array]:
        """Across one interval in `count` steps: the state at its end, the log weight, and the term to differentiate."""
        end, interval = self._observation(theta, offset, seen), Interval(*self._fields(theta), start, step)
        offsets, log_weight = interval.bridge(key, end, count - 1, self._is_complete)
        if pathwise:
            return start + offsets[-1], log_weight, log_weight
        offsets = jax.lax.stop_gradient(offsets)
        return start + offsets[-1], log_weight, interval.log_density(offsets) + end.log_noise(offsets[-1])

    def _cross_all(self, theta: jax.Array, keys: jax.Array, pathwise: bool) -> jax.Array:
        def of_gap(count: int, step: Array, keys: jax.Array, start: Array, offset: Array, seen: Array) -> jax.Array:
            return jax.vmap(lambda key: self._cross(theta, count, key, start, step, offset, seen, pathwise)[2])(keys)

        return self._over_gaps(of_gap, keys, self._values[:-1], self._increments, self._seen[1:])

    def _filter(self, theta: jax.Array, key: jax.Array, pathwise: bool) -> Generation:
        """A particle carries its state, and the sum along its lineage of the terms to differentiate."""
        counts, kinds = np.unique(self._gap_counts(), return_inverse=True)
        crossings = [functools.partial(self._cross, theta, count, pathwise=pathwise) for count in counts.tolist()]

        def first(key: jax.Array) -> tuple[Any, jax.Array]:
            seen = self._observation(theta, self._values[0], self._seen[0])
            if self._mean is None:
                state = seen.value + seen.sd * random.normal(key, 0, seen.value.shape, theta.dtype)
                log_weight = jnp.zeros((), theta.dtype)
            elif self._root is None:
                state, log_weight = self._mean, seen.log_noise(self._mean)
            else:
                column, log_weight = seen.update(key, small.lift(self._mean), small.lift(self._root))
                state = small.as_vector(column)
            fixed = jax.lax.stop_gradient(state)
            return ((state, log_weight) if pathwise else (fixed, seen.log_noise(fixed))), log_weight

        def move(
            key: jax.Array, particle: tuple[jax.Array, jax.Array], this: tuple[jax.Array, ...]
        ) -> tuple[Any, jax.Array]:
            (start, total), (kind, step, value, seen) = particle, this
            state, log_weight, term = jax.lax.switch(kind, crossings, key, start, step, value - start, seen)
            return (state, total + term), log_weight

        gaps = (kinds.astype(np.int32), self._gap_steps(), self._values[1:], self._seen[1:])
        return run_filter(key, self._num_particles, first, move, gaps)

    def _draw_ends(self, theta: jax.Array, key: jax.Array) -> tuple[Array, Array]:
        """The state at the start of each gap, and its change over the gap: the data, or one lineage of a filter."""
        if self._is_complete:
            return self._values[:-1], self._increments
        (states, _), log_weights = self._filter(theta, key, pathwise=True)
        path = states[np.arange(len(states)), draw_lineage(key, log_weights)]
        return path[:-1], jnp.diff(path, axis=0)

    def weigh(self, theta: jax.Array, keys: jax.Array) -> Weights:
        if self._is_complete:
            return Weights.of(self._cross_all(theta, keys, pathwise=True))
        return jax.vmap(jax.vmap(lambda key: summarise(self._filter(theta, key, pathwise=True).log_weights)))(keys)

    def log_joint(self, theta: jax.Array, keys: jax.Array, pathwise: bool) -> jax.Array:
        if self._is_complete:
            return self._cross_all(theta, keys, pathwise)

        def of_run(key: jax.Array) -> jax.Array:
            (_, totals), log_weights = self._filter(theta, key, pathwise)
            return average_lineages(totals, log_weights)

        return jax.vmap(jax.vmap(of_run))(keys)

    def needs_forward_mode(self) -> bool:
        return not self._is_complete


@jax.jit
def _coefficients(model: SDE, theta: jax.Array, states: jax.Array) -> tuple[jax.Array, ...]:
    return tuple(jax.vmap(field)(states) for field in model._fields(theta))
