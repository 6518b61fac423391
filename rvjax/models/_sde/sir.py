"""The stochastic SIR epidemic."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from rvjax import datasets
from rvjax._core.checks import as_finite
from rvjax.models._sde import inputs as sde_inputs
from rvjax.models._sde.grid import USUAL_LATENT
from rvjax.models._sde.sde import SDE
from rvjax.priors import Gamma, Truncated


class SIR(SDE):
    """The diffusion approximation to an epidemic, with parameters (infection_rate, recovery_rate).

    Args:
        times: Increasing.
        observations: (times, 2): the susceptible and the infected, as proportions of the population.
        population: Its size.
        prior: Gamma(shape=2, scale=2) by default.
        num_latent: Points imputed between neighbouring times. By default it is chosen as in `SDE`, except
            that the paper's example keeps the paper's 5.
        **options: `noise`, `initial_mean`, `initial_covariance` and `num_particles`, as in `SDE`.
    """

    def __init__(
        self,
        times: Any,
        observations: Any,
        *,
        population: float,
        prior: Any = None,
        num_latent: int | None = None,
        **options: Any,
    ) -> None:
        self._population = as_finite("population", population).astype(float)
        if self._population.shape or self._population <= 1:
            raise ValueError(f"population must be the number of individuals, above 1, not {population}.")
        times = sde_inputs.as_times(times)
        names = [str(name).lower()[:1] for name in getattr(observations, "columns", ())]
        values = sde_inputs.as_observations(observations, len(times))[:, :: -1 if names == ["i", "s"] else 1]
        noise = options.get("noise", 0.0)
        _check_proportions(values, np.ones(2, bool) if callable(noise) else sde_inputs.as_noise(noise, 2) > 0)
        prior = Gamma(shape=2, scale=2) if prior is None else prior
        is_exact = not callable(noise) and not np.any(noise) and options.get("initial_mean") is None
        if num_latent is None and is_exact and _is_papers_example(times, values, population, prior):
            num_latent = USUAL_LATENT
        super().__init__(
            _drift,
            _unit_diffusion,
            times,
            values,
            prior=Truncated(prior, low=0),
            init=np.full(2, 5 / (times[-1] - times[0])),
            num_latent=num_latent,
            parameter_names=("infection_rate", "recovery_rate"),
            **options,
        )

    def initial_guess(self) -> np.ndarray | None:
        low, high = self.box()
        return self._init if np.all((low < self._init) & (self._init < high)) else None

    def _fields(self, theta: jax.Array) -> tuple[Callable[[jax.Array], jax.Array], Callable[[jax.Array], jax.Array]]:
        drift, diffusion = super()._fields(theta)
        return drift, lambda x: diffusion(x) / self._population


def _is_papers_example(times: np.ndarray, values: np.ndarray, population: float, prior: Any) -> bool:
    """Its published answer is that of five latent points, so its grid is part of its definition."""
    data, papers = np.column_stack([times, values]), np.column_stack(datasets.sir())
    has_prior = isinstance(prior, Gamma) and np.all(prior.shape == 2) and np.all(prior.scale == 2)
    return bool(data.shape == papers.shape and np.allclose(data, papers) and population == 1000 and has_prior)


def _drift(x: jax.Array, theta: jax.Array) -> jax.Array:
    infections, recoveries = theta[0] * x[0] * x[1], theta[1] * x[1]
    return jnp.array([-infections, infections - recoveries])


def _unit_diffusion(x: jax.Array, theta: jax.Array) -> jax.Array:
    infections, recoveries = theta[0] * x[0] * x[1], theta[1] * x[1]
    return jnp.array([[infections, -infections], [-infections, infections + recoveries]])


def _check_proportions(values: np.ndarray, noisy: np.ndarray) -> None:
    if values.shape[1] != 2:
        raise ValueError(f"observations needs two columns, susceptible and infected, but it has {values.shape[1]}.")
    for row, pair in enumerate(values):
        # The diffusion itself can stray a little above 1, and noise further.
        if np.nansum(pair) > (2 if noisy.any() else 1.1):
            raise ValueError(
                f"observations row {row} is {pair}, which looks like counts. Divide by population for proportions."
            )
        for name, value, is_noisy in zip(("susceptible", "infected"), pair, noisy, strict=True):
            if value <= 0 and not is_noisy:
                raise ValueError(
                    f"observations row {row} has {'zero' if value == 0 else 'negative'} {name}, where the diffusion "
                    f"has no density. Drop the rows from there on, or pass noise= if the counts are inexact."
                )
