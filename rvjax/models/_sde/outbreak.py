"""An SIR epidemic in numbers of people, seen through one column of counts."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import special

from rvjax._core.pytree import Array, namespace
from rvjax._inputs.screening import Screen
from rvjax.models._latent.functions import in_order
from rvjax.priors import Gamma, Joined, Prior, Truncated, Uniform, as_prior

RATES = ("infection_rate", "recovery_rate")
_FLOOR = 0.1  # people, where the state is zero. One person is then 1.01
_OVERDISPERSION_PRIOR = Gamma(shape=2, scale=0.1)  # reports that vary by some 15 to 75% beyond Poisson noise
_USUAL_RATE = 0.25  # of reporting, where it is unknown
_STIRLING_FROM = 30


def _people(number: jax.Array) -> jax.Array:
    """The diffusion may stray below zero. A smooth floor keeps its rates defined, and its paths differentiable."""
    return (number + jnp.sqrt(number**2 + 4 * _FLOOR**2)) / 2 + 1e-6


@dataclasses.dataclass(frozen=True)
class Outbreak:
    """Its state is (susceptible, infected), and for incidence also the cases since the last time."""

    population: float
    is_incidence: bool
    is_overdispersed: bool
    rate: float | None
    initial: float | None
    first_gap: float

    @classmethod
    def of(cls, size: float, observed: str, reporting: str, rate: Any, initial: Any, times: np.ndarray) -> "Outbreak":
        if observed not in ("prevalence", "new cases") or reporting not in ("poisson", "negative binomial"):
            raise ValueError(
                f'observed must be "prevalence" or "new cases", and reporting "poisson" or "negative binomial", not '
                f"{observed!r} and {reporting!r}."
            )
        if not (rate is None or 0 < rate <= 1) or not (initial is None or 0 < initial < size):
            raise ValueError("reporting_rate must be in (0, 1], and initial_infected between 0 and the population.")
        rate, initial = (None if value is None else float(value) for value in (rate, initial))
        return cls(size, observed == "new cases", reporting != "poisson", rate, initial, float(times[1] - times[0]))

    def settings(self, times: np.ndarray, values: Array, prior: Any, screen: Screen) -> dict[str, Any]:
        """The arguments of its `SDE`."""
        counts = self._check(values, screen)
        xp = namespace(counts)
        log = math.log if xp is np else jnp.log
        rate = self.rate or _USUAL_RATE
        first = xp.maximum(counts[xp.argmin(xp.isnan(counts))], 1)
        peak = xp.nanargmax(counts)
        rise = xp.maximum(xp.asarray(times - times[0])[peak], self.first_gap)
        # A start at twice the epidemic threshold, which grows about as fast as the counts did.
        growth = xp.maximum(1.5 * log(xp.maximum(counts[peak] / first, 2)) / rise, 1e-30)
        infected = xp.minimum(
            first / rate / (2 * growth * self.first_gap if self.is_incidence else 1), self.population / 4
        )
        extras: dict[str, tuple[float, Prior]] = {}
        if self.initial is None:
            extras["initial_infected"] = infected, Gamma(shape=2, scale=xp.maximum(infected, 1))
        if self.rate is None:
            extras["reporting_rate"] = rate, Uniform(0, 1)
        if self.is_overdispersed:
            extras["overdispersion"] = 0.1, _OVERDISPERSION_PRIOR
        names = (*RATES, *extras)
        prior = as_prior(in_order(prior, RATES if isinstance(prior, dict) and len(prior) == 2 else names))
        if extras and not prior.is_foreign() and prior.fits(2):
            places = np.split(np.arange(len(names)), range(2, len(names)))
            prior = Joined([prior, *(own for _, own in extras.values())], places)
        high = [1 if name == "reporting_rate" else np.inf for name in names]
        parts = ("drift", "diffusion", "initial_mean", "log_emission", "draw_emission")
        return {name: _Part(self, name) for name in parts} | {
            "observations": counts,
            "prior": Truncated(prior, 0, high),
            "init": dict(zip(names, (2 * growth, growth, *(guess for guess, _ in extras.values())), strict=True)),
        }

    def _check(self, values: Array, screen: Screen) -> Array:
        if values.shape[1] != 1:
            raise ValueError(f"With observed, observations is one column of counts, but it has {values.shape[1]}.")
        counts = values[:, 0]
        if screen.refuses(is_bad := (counts < 0) | (counts % 1 > 0) | (counts > self.population)):
            bad = np.flatnonzero(is_bad)
            raise ValueError(f"observations row {bad[0]} is {counts[bad[0]]:g}, not a count of at most the population.")
        if self.is_incidence and screen.refuses(namespace(counts).nansum(counts) > 1.5 * self.population):
            raise ValueError(
                "The new cases add up to far more than the population. If they are cumulative, difference them."
            )
        return counts

    def _flows(self, x: jax.Array, theta: dict[str, jax.Array]) -> tuple[jax.Array, jax.Array]:
        infected = _people(x[1])
        return theta[RATES[0]] * _people(x[0]) / self.population * infected, theta[RATES[1]] * infected

    def drift(self, x: jax.Array, theta: dict[str, jax.Array]) -> jax.Array:
        infections, recoveries = self._flows(x, theta)
        return jnp.array([-infections, infections - recoveries, infections][: len(x)])

    def diffusion(self, x: jax.Array, theta: dict[str, jax.Array]) -> jax.Array:
        up, down = self._flows(x, theta)
        rows = [[up, -up, -up], [-up, up + down, up], [-up, up, up]]
        return jnp.array([row[: len(x)] for row in rows[: len(x)]])

    def initial_mean(self, theta: dict[str, jax.Array]) -> jax.Array:
        infected = theta["initial_infected"] if self.initial is None else self.initial
        state = jnp.array([self.population - infected, infected])
        if not self.is_incidence:
            return state
        # The first count covers one gap before the first time, through which growth is taken to be exponential.
        infections, recoveries = self._flows(state, theta)
        growth = (infections - recoveries) / _people(state[1]) * self.first_gap
        is_flat = jnp.abs(growth) < 1e-2
        shrink = jnp.where(is_flat, 1 - growth / 2, -jnp.expm1(-growth) / jnp.where(is_flat, 1, growth))
        return jnp.append(state, infections * self.first_gap * shrink)

    def _mean(self, x: jax.Array, theta: dict[str, jax.Array]) -> jax.Array:
        return _people(x[-1]) * (theta["reporting_rate"] if self.rate is None else self.rate)

    def log_emission(self, y: jax.Array, x: jax.Array, theta: dict[str, jax.Array]) -> jax.Array:
        """In forms whose terms do not cancel, so that float32 serves for large counts."""
        mean = self._mean(x, theta)
        if self.is_overdispersed:
            size = 1 / theta["overdispersion"]
            ways = -jnp.log(y + size) - special.betaln(size, y + 1)
            return ways - size * jnp.log1p(mean / size) - y * jnp.log1p(size / mean)
        at_least_one = jnp.maximum(y, 1)
        stirling = -jnp.log(2 * math.pi * at_least_one) / 2 - 1 / (12 * at_least_one)
        peak = jnp.where(y < _STIRLING_FROM, special.xlogy(y, y) - y - special.gammaln(y + 1), stirling)
        return peak + y * jnp.log(mean / at_least_one) - (mean - y)

    def draw_emission(self, key: jax.Array, x: jax.Array, theta: dict[str, jax.Array]) -> jax.Array:
        mean = self._mean(x, theta)
        gamma_key, count_key = jax.random.split(key)
        if self.is_overdispersed:
            mean *= jax.random.gamma(gamma_key, 1 / theta["overdispersion"]) * theta["overdispersion"]
        return jax.random.poisson(count_key, mean)


@dataclasses.dataclass(frozen=True)
class _Part:
    """One of an outbreak's functions. Unlike a bound method, it equals its like, and so reuses compiled code."""

    outbreak: Outbreak
    name: str

    def __call__(self, *arguments: Any) -> Any:
        return getattr(self.outbreak, self.name)(*arguments)
