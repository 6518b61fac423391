"""Stochastic differential equations."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from rvjax._core import random
from rvjax._core.checks import as_count, as_finite, check_memory, is_covariance
from rvjax._core.pytree import Array, float_dtype, namespace
from rvjax._filters.base import Filter
from rvjax._filters.bridges import Bridges
from rvjax._filters.guided import Blind
from rvjax._filters.interval import Interval
from rvjax._inputs.screening import Screen, are_known, stand_in
from rvjax._inputs.series import join_series
from rvjax.models._discretisation import NUMBERS_PER_POINT, USUAL_LATENT, Origin, bounded_grid
from rvjax.models._latent.functions import adapt, read_parameters
from rvjax.models._sde import inputs as sde_inputs
from rvjax.models._sde.diffusion import Diffusion
from rvjax.models._sde.paths import simulate_path
from rvjax.models._series.observations import Observations
from rvjax.models._series.timeline import INPUTS, check_use, read_covariates, read_series

_USUAL_PARTICLES = 64


def _at_init(function: Callable[..., Any], theta: np.ndarray) -> Any:
    """Its value settles the model's structure, so an enclosing `jit` must not capture it."""
    with jax.core.eval_context():
        return function(jnp.asarray(theta))


class SDE(Diffusion):
    """dX = drift(X, theta) dt + diffusion(X, theta)^(1/2) dW, seen at some times.

    The state space is where the drift is finite and the diffusion is a covariance. After theta, the drift, the
    diffusion and the emission may name the arguments `t` and `covariates`.

    Args:
        drift: `drift(x, theta)`, shaped (d,).
        diffusion: `diffusion(x, theta)`, the covariance per unit time: a matrix, its diagonal, or one variance for
            every coordinate. It may be singular if every observation has noise, or with `log_emission`.
        times: Increasing numbers or dates, and not necessarily evenly spaced. None takes a dated index.
        observations: (times, d), with NaN for whatever was not observed. With `log_emission`, any row for each time.
        prior: The prior.
        init: Where to look for the posterior. A dict names the parameters, and the functions then get a dict as theta.
        num_latent: Points imputed between neighbouring times, for the Euler-Maruyama scheme. By default long gaps
            get more, and on first use the grid is refined until its error is under 0.05 posterior sds.
        noise: The sd of normal observation errors: a number, one per coordinate, or `noise(theta)`.
        initial_mean: The state at the first time, or `initial_mean(theta)`. By default it is the first row, give or
            take its noise.
        initial_covariance: Makes that state normal around `initial_mean`, and not known.
        num_particles: In one filter. By default 64 with bridges, and otherwise a pilot run chooses them.
        parameter_names: A name for each parameter.
        log_emission: `log_emission(y, x, theta)` in place of `noise`, as in `StateSpace`. It needs `initial_mean`.
        draw_emission: `draw_emission(key, x, theta)`, one row, for forecasts and predictions.
        proposal: With `log_emission` or a singular diffusion, "bootstrap" turns off the filter's guide.
        time_unit: For dates, such as "day". `t` then counts from the first.
        covariates: A row for each time, which holds until the next. It is joined by label if it has any. From a
            DataFrame or dict, the functions get a dict.
    """

    def __init__(
        self,
        drift: Callable[..., Array],
        diffusion: Callable[..., Array],
        times: Any,
        observations: Any,
        *,
        prior: Any,
        init: Any,
        num_latent: int | None = None,
        noise: Any = 0.0,
        initial_mean: Any = None,
        initial_covariance: Any = None,
        num_particles: int | None = None,
        parameter_names: Sequence[str] | None = None,
        log_emission: Callable[..., Array] | None = None,
        draw_emission: Callable[..., Array] | None = None,
        proposal: str | Filter = "auto",
        time_unit: Any = None,
        covariates: Any = None,
    ) -> None:
        self._init, names, prior, keys = read_parameters(init, parameter_names, prior)
        super().__init__(names, prior)
        self._drift = adapt("drift(x, theta)", drift, keys, INPUTS)
        self._diffusion = adapt("diffusion(x, theta)", diffusion, keys, INPUTS)
        self._noise_function = adapt("noise(theta)", noise, keys) if callable(noise) else None
        self._mean_function = adapt("initial_mean(theta)", initial_mean, keys) if callable(initial_mean) else None
        timeline, rows = read_series(observations, times, time_unit, covariates)
        if log_emission is None:
            rows, joined = sde_inputs.by_columns(rows, noise, initial_mean, initial_covariance)
            noise, initial_mean, initial_covariance = joined
        self._times = timeline.numbers()
        theta = self._init.astype(float_dtype())
        named = repr(proposal) if callable(proposal) else proposal  # so that a function is refused
        self._set_up(timeline, rows, num_particles, _USUAL_PARTICLES, named)
        screen = Screen()
        mean = initial_mean if self._mean_function is None else _at_init(self._mean_function, theta)
        if log_emission is not None:
            self._read_emissions(
                Observations(rows.observations, log_emission, draw_emission, keys, screen), noise, mean
            )
        elif draw_emission is not None:
            raise ValueError("draw_emission goes with log_emission. Normal noise needs neither.")
        else:
            sds = noise if self._noise_function is None else _at_init(self._noise_function, theta)
            self._read_values(rows.observations, sds, screen)
        check_use(self._covariates, self._user_functions())
        self._set_initial_state(mean, initial_covariance, screen)
        self._set_grid(num_latent)
        self._settle_filter(theta, proposal if isinstance(proposal, Filter) else None, screen)
        if self._mean_function is not None:
            self._mean = None
        state = jax.ShapeDtypeStruct((self._size,), theta.dtype)
        if self._observations is not None:
            self._observations.check(state, theta, jax.eval_shape(self._inputs, 0))
        self._check_indices(state, screen)
        self._spoil(screen)

    def _read_values(self, observations: Any, noise: Any, screen: Screen) -> None:
        values = sde_inputs.as_observations(observations, len(self._times), screen)
        xp = namespace(values)
        self._values = xp.nan_to_num(values)
        self._seen = ~xp.isnan(values)
        self._size = values.shape[1]
        self._increments = xp.diff(self._values, axis=0)
        self._noise = sde_inputs.as_noise(noise, self._size)
        if not are_known(self._seen):  # a gap in an exact coordinate would change the filter
            screen.refuses(~self._seen[:, self._noise == 0])

    def _read_emissions(self, observations: Observations, noise: Any, mean: Any) -> None:
        if callable(noise) or np.any(noise) or mean is None:
            raise ValueError("With log_emission, give initial_mean for the first state, and leave out noise.")
        if len(observations.seen) != len(self._times):
            raise ValueError(
                f"observations needs a row for each of the {len(self._times)} times, not {len(observations.seen)}."
            )
        self._observations = observations
        self._size = np.size(mean)

    def _is_seen_exactly(self) -> np.ndarray:
        return stand_in(self._seen) & (self._noise == 0)

    def _set_grid(self, num_latent: int | None) -> None:
        self._num_latent = as_count("num_latent", USUAL_LATENT if num_latent is None else num_latent, 0)
        numbers = NUMBERS_PER_POINT * len(self._times) * self._size * (self._num_latent + 1)
        check_memory("The latent paths", numbers, "Lower num_latent.")
        self._steps = np.diff(self._times) / (self._num_latent + 1)
        if num_latent is None:
            self.adopt_grid(bounded_grid(self._times), Origin.TIMES)

    def _settle_filter(self, theta: np.ndarray, given: Filter | None, screen: Screen) -> None:
        """Checks the coefficients at the first state and at those that are known, which shows if bridges can serve."""
        states = (self._values[0] if self._mean is None else self._mean)[None]
        rows = np.zeros(1, int)
        is_noisy = self._observations is not None or not self._is_seen_exactly().any()
        if not is_noisy:
            if self._mean_function is not None:
                raise ValueError("initial_mean may be a function of theta only if every observation has noise.")
            if given is not None:
                raise ValueError("Only bridges reach an exact observation. Leave proposal unset, or pass noise.")
            known = np.flatnonzero(self._is_seen_exactly()[1:-1].all(1)) + 1
            states, rows = namespace(self._values).vstack([states, self._values[known]]), np.append(0, known)
        if are_known(states, self._covariates):
            is_singular = sde_inputs.check_coefficients(self._try(theta, states, rows), states, rows, is_noisy)
        else:
            # The rank is read at a stand-in state. Where it picks the filter, the traced state must then agree.
            is_singular = is_noisy and sde_inputs.is_singular(self._try(theta, states, rows)[1][0])
            is_either = is_noisy and bool(given or self._observations or self._mean_function)
            found = self._evaluate(theta, states, rows)
            sde_inputs.screen_coefficients(found, None if is_either else is_singular, screen)
        self._filter = given or (Blind() if self._observations or is_singular or self._mean_function else Bridges())
        is_exact = not is_noisy and self._is_seen_exactly().all() and self._noise_function is None
        self._is_complete = bool(is_exact and self._mean is None)

    def _try(self, theta: np.ndarray, states: Array, rows: np.ndarray) -> tuple[np.ndarray, ...]:
        """`_evaluate` on the host, even under `jit`, with stand-ins for what is traced."""
        model, states = stand_in((self, states))
        with jax.core.eval_context():
            return jax.device_get(model._evaluate(theta, states, rows))

    @jax.jit
    def _evaluate(self, theta: jax.Array, states: jax.Array, rows: jax.Array) -> tuple[jax.Array, ...]:
        return jax.vmap(lambda x, row: self._coefficients(x, theta, **self._inputs(row)))(states, rows)

    def _set_initial_state(self, mean: Any, covariance: Any, screen: Screen) -> None:
        size = self._size
        self._mean = self._root = None
        if mean is None:
            if covariance is not None or screen.refuses(~self._seen[0]):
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
            if matrix.shape != (size, size) or not is_covariance(matrix):
                raise ValueError(f"initial_covariance must be a positive definite {size} x {size} matrix.")
            self._root = np.linalg.cholesky(matrix)
        elif self._observations is None:
            differs = ~namespace(self._values).isclose(self._mean, self._values[0])
            if screen.refuses(differs & self._is_seen_exactly()[0]):
                raise ValueError(f"Row 0 is observed without noise but differs from initial_mean, {self._mean}.")

    def log_density(self, theta: Any, path: Any) -> jax.Array:
        """The Euler-Maruyama log-density of a path given its first point: minus infinity outside the state space.

        Args:
            theta: The parameters.
            path: Observed and latent points in time order, shaped ((times - 1) * (num_latent + 1) + 1, d).
                If `num_latent` was not given, it is 5 here.
        """
        theta, path = jnp.asarray(theta, float_dtype()), jnp.asarray(path, float_dtype())
        shape = (len(self._steps) * (self._num_latent + 1) + 1, self._size)
        if path.shape != shape:
            raise ValueError(f"path must have shape {shape}, with every latent point, not {path.shape}.")
        # Measured from the first point, which also stands in for any point outside the state space.
        gaps, numbers = np.divmod(np.arange(len(path) - 1), self._num_latent + 1)
        steps = jnp.asarray(self._steps, theta.dtype)[gaps]
        offsets = path - path[:1]

        def log_step(gap: Array, step: Array, before: jax.Array, after: jax.Array, number: Array) -> jax.Array:
            return Interval(*self._fields(theta, gap), path[0], step).log_step(before, after, number)

        return jax.vmap(log_step)(gaps, steps, offsets[:-1], offsets[1:], numbers.astype(theta.dtype)).sum()

    def simulate(
        self, key: jax.Array, theta: Any, *, times: Any = None, initial_state: Any = None, covariates: Any = None
    ) -> np.ndarray:
        """New states (times, d), without observation noise: `simulate_sde` with this model's settings.

        Rows of parameters give a path for each. If `num_latent` was not given, it is 5 here. `rvjax.latent.predict`
        gives new observations, and works under `jit`.
        """
        theta = np.atleast_1d(as_finite("theta", theta)).astype(float_dtype())
        size = len(self.parameter_names)
        if theta.ndim > 2 or theta.shape[-1] != size:
            raise ValueError(f"theta must be shaped ({size},) or (draws, {size}), not {theta.shape}.")
        timeline = self._timeline.value
        if times is not None and covariates is None and self._covariates is not None:
            raise ValueError("New times need covariates, with a row for each.")
        new = join_series(None, timeline.axis() if times is None else times, covariates, False, timeline.columns)
        assert new.times is not None
        numbers = self._times if times is None else timeline.in_numbers(new.times)
        rows = self._covariates if covariates is None else read_covariates(new.covariates, new.times)

        def one(key: Array, point: np.ndarray) -> np.ndarray:
            start = initial_state
            if start is None:
                start = self._first_state(jnp.asarray(point), jnp.zeros(self._size))
            return simulate_path(key, self._coefficients, point, numbers, start, self._num_latent, rows, self._counters)

        words = random.as_key(key)
        if theta.ndim == 1:
            return one(words, theta)
        return np.stack(list(map(one, random.split(words, len(theta)), theta)))
