"""The stochastic SIR epidemic."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from rvjax import datasets
from rvjax._core.checks import as_finite
from rvjax._core.pytree import Array, namespace
from rvjax._core.remarks import Remark
from rvjax._inputs.screening import Screen, are_known, stand_in, unless_spoiled
from rvjax.models._discretisation import USUAL_LATENT
from rvjax.models._latent.functions import in_order
from rvjax.models._sde import inputs as sde_inputs
from rvjax.models._sde.outbreak import RATES, Outbreak
from rvjax.models._sde.sde import SDE
from rvjax.models._series.timeline import read_series
from rvjax.priors import Gamma, Truncated

_RATE_PRIOR = Gamma(shape=2, scale=2)
_BY_COORDINATE = ("noise", "initial_mean", "initial_covariance")


class SIR(SDE):
    """The diffusion approximation to an epidemic, with parameters (infection_rate, recovery_rate).

    Counts may add the parameters `initial_infected`, `reporting_rate` and `overdispersion`, in that order.

    Args:
        times: Increasing numbers, or dates with `time_unit`. None takes a dated index.
        observations: (times, 2): the susceptible and the infected, as proportions of the population. Or, with
            `observed`, one column of counts.
        population: Its size.
        prior: Gamma(shape=2, scale=2) by default. A prior that fits the two rates is for them alone.
        num_latent: Points imputed between neighbouring times. By default it is chosen as in `SDE`, except
            that the paper's example keeps the paper's 5.
        observed: What the counts are: "prevalence", or the "new cases" since the time before.
        reporting: Their distribution: "poisson", or "negative binomial" with variance mean + overdispersion * mean^2.
        reporting_rate: The share of cases that are counted, or None to estimate it.
        initial_infected: Their number at the first time, when all others are susceptible. By default it is estimated.
        **options: `time_unit`, `num_particles`, and for proportions `noise`, `initial_mean` and `initial_covariance`,
            as in `SDE`.
    """

    _population: Array | None = None  # for proportions, whose noise falls with it

    def __init__(
        self,
        times: Any,
        observations: Any,
        *,
        population: float,
        prior: Any = None,
        num_latent: int | None = None,
        observed: str | None = None,
        reporting: str = "poisson",
        reporting_rate: float | None = 1.0,
        initial_infected: float | None = None,
        **options: Any,
    ) -> None:
        size = as_finite("population", population).astype(float)
        if size.shape or size <= 1:
            raise ValueError(f"population must be the number of individuals, above 1, not {population}.")
        timeline, rows = read_series(observations, times, options.get("time_unit"), None)
        times, numbers = timeline.axis(), timeline.numbers()
        screen = Screen()
        values = sde_inputs.as_observations(rows.observations, len(numbers), screen)
        if observed is not None:
            outbreak = Outbreak.of(float(size), observed, reporting, reporting_rate, initial_infected, numbers)
            settings = outbreak.settings(numbers, values, _RATE_PRIOR if prior is None else prior, screen)
            # The start follows the counts. With these, no check or static choice depends on its value.
            init = settings.pop("init")
            known = {name: stand_in(value) for name, value in init.items()}
            super().__init__(times=times, num_latent=num_latent, init=known, **settings, **options)
            if not are_known(init):
                self._init = unless_spoiled(jnp.array(list(init.values())), self._init)
            self._spoil(screen)
            self._counters = (2,) * outbreak.is_incidence
            self._remarks = Remark(rows.remarks)
            return
        if (reporting, reporting_rate, initial_infected) != ("poisson", 1.0, None):
            raise ValueError(
                'reporting and initial_infected are for counts. Pass observed="prevalence" or "new cases".'
            )
        self._population = size
        columns = rows.columns.get("observations")
        if columns is not None and [str(name).lower()[:1] for name in columns.labels] == ["i", "s"]:
            values = values[:, ::-1]
            rows = rows._replace(columns={"observations": columns.take(np.array([1, 0]))})
        rows, joined = sde_inputs.by_columns(rows, *map(options.get, _BY_COORDINATE))
        options |= {name: value for name, value in zip(_BY_COORDINATE, joined, strict=True) if name in options}
        noise = options.get("noise", 0.0)
        _check_proportions(values, np.ones(2, bool) if callable(noise) else sde_inputs.as_noise(noise, 2) > 0, screen)
        prior = _RATE_PRIOR if prior is None else in_order(prior, RATES)
        is_exact = not callable(noise) and not np.any(noise) and options.get("initial_mean") is None
        if num_latent is None and is_exact and _is_papers_example(numbers, stand_in(values), population, prior):
            num_latent = USUAL_LATENT
        super().__init__(
            _drift,
            _unit_diffusion,
            times,
            values,
            prior=Truncated(prior, low=0),
            init=np.full(2, 5 / (numbers[-1] - numbers[0])),
            num_latent=num_latent,
            parameter_names=RATES,
            **options,
        )
        self._spoil(screen)
        self._remarks = Remark(rows.remarks)

    def inputs(self) -> dict[str, Any]:
        return super().inputs() | {"population": self._population}

    def state_names(self) -> tuple[str, ...]:
        return ("susceptible", "infected", "new cases")[: self._size]

    def initial_guess(self) -> Array | None:
        low, high = self.box()
        return self._init if np.all((low < self._init) & (self._init < high)) else None

    def _coefficients(self, x: jax.Array, theta: jax.Array, **inputs: Any) -> tuple[jax.Array, jax.Array]:
        drift, diffusion = super()._coefficients(x, theta, **inputs)
        return drift, diffusion if self._population is None else diffusion / self._population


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


def _check_proportions(values: Array, noisy: np.ndarray, screen: Screen) -> None:
    if values.shape[1] != 2:
        raise ValueError(
            f"observations needs two columns, susceptible and infected, but it has {values.shape[1]}. For one "
            f'column of counts, pass observed="prevalence" or observed="new cases".'
        )
    # The diffusion itself can stray a little above 1, and noise further.
    is_large = namespace(values).nansum(values, 1) > (2 if noisy.any() else 1.1)
    is_empty = (values <= 0) & ~noisy[None]
    if not screen.refuses(is_large | is_empty.any(1)):
        return
    for row, pair in enumerate(values):
        if is_large[row]:
            raise ValueError(
                f"observations row {row} is {pair}, which looks like counts. Divide by population for proportions."
            )
        for name, value, is_bad in zip(("susceptible", "infected"), pair, is_empty[row], strict=True):
            if is_bad:
                raise ValueError(
                    f"observations row {row} has {'zero' if value == 0 else 'negative'} {name}, where the diffusion "
                    f"has no density. Drop the rows from there on, or pass noise= if the counts are inexact."
                )
