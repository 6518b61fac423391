"""Estimated decays: where they lie among the parameters, the coefficients that they give, and their prior."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from rvjax._core.pytree import Array, float_dtype
from rvjax._networks.terms.shapes import log_ratio
from rvjax._networks.terms.statistics import Curved, Statistic
from rvjax.priors import Gamma, Joined, Normal, Prior, Truncated, as_prior

# Published decays lie from 0.1 to about 2. Beyond 3 a term is nearly a count of stars or triangles, and degenerate.
_DECAY_PRIOR = Gamma(shape=2, scale=0.5)
_MAX_SPREAD = 0.7  # of a log decay's sd in the prior: more leaves the data less say than the prior has


class Curves:
    """For the estimated statistics. Each has a coefficient, which a curved one's decay follows."""

    def __init__(self, statistics: tuple[Statistic, ...]) -> None:
        self.statistics = statistics
        is_curved = np.array([isinstance(statistic, Curved) for statistic in statistics])
        self.coefficients = np.arange(len(statistics)) + np.cumsum(is_curved) - is_curved
        self.decays = self.coefficients[is_curved] + 1
        self.first_decays = np.array([x.first_decay for x in statistics if isinstance(x, Curved)])

    def natural(self, thetas: jax.Array) -> jax.Array:
        """A coefficient for each number of each statistic, from parameters shaped (replicas, parameters)."""
        if not self.decays.size:
            return thetas
        columns = [
            thetas[:, [place]]
            * jnp.exp(log_ratio(thetas[:, [place + 1]]) * np.arange(x.width, dtype=thetas.dtype)[None])
            if isinstance(x, Curved)
            else thetas[:, [place]]
            for x, place in zip(self.statistics, self.coefficients, strict=True)
        ]
        return jnp.concatenate(columns, axis=1)

    def gradient(self, thetas: jax.Array, totals: Array) -> Array:
        """In theta, of natural(theta) . totals."""
        if not self.decays.size:
            return totals
        natural, pull_back = jax.vjp(self.natural, thetas)
        return pull_back(jnp.broadcast_to(totals, natural.shape).astype(natural.dtype))[0]

    def at(self, coefficient: float) -> np.ndarray:
        """The parameters with this for every coefficient, and each decay at its first value."""
        theta = np.full(len(self.coefficients) + len(self.decays), coefficient, float_dtype())
        theta[self.decays] = self.first_decays
        return theta

    def prior(self, given: Any) -> Prior:
        """A built-in prior that fits the coefficients is for them alone. Any other covers the decays too."""
        scales = np.array([5 / statistic.unit for statistic in self.statistics])
        prior = Normal(0, 5 if (scales == 5).all() else scales) if given is None else as_prior(given)
        size = len(self.at(0))
        if not self.decays.size:
            return prior
        if not prior.is_foreign() and prior.fits(len(self.coefficients)):
            return Joined((prior, _DECAY_PRIOR), (self.coefficients, self.decays))
        low = np.where(np.isin(np.arange(size), self.decays), 0, -np.inf)
        return Truncated(prior, low) if prior.fits(size) and (prior.box()[0] < low).any() else prior

    def remarks(self, names: tuple[str, ...], prior: Prior, draws: np.ndarray) -> tuple[str, ...]:
        """On the decays whose posterior is nearly as wide as their prior."""
        found = []
        logs = np.linspace(-8, 4, 400)
        for place in self.decays:
            points = np.where(np.arange(len(names)) == place, np.exp(logs)[:, None], draws.mean(0))
            density = np.nan_to_num(jax.jit(jax.vmap(prior.log_prob))(points), nan=-np.inf) + logs
            prior_sd = np.cov(logs, aweights=np.exp(density - density.max()), ddof=0) ** 0.5
            share = np.log(draws[:, place]).std() / prior_sd
            if share > _MAX_SPREAD:
                found.append(
                    f"The data barely identify {names[place]}: on a log scale its posterior is {share:.0%} as wide as "
                    f"its prior. Choose that prior with care, or give the term a decay and fixed=TRUE."
                )
        return tuple(found)
