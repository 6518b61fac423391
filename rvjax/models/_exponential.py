"""The paper's tractable example."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from rvjax._core import random
from rvjax._core.checks import as_finite
from rvjax._core.pytree import Array, namespace
from rvjax._inputs.screening import Screen
from rvjax.models._base import Description, Family
from rvjax.models._gibbs import GibbsModel, Simulator
from rvjax.priors import Flat


class Exponential(GibbsModel):
    """Observations with density rate * exp(-rate * y), treated as if its constant were unknown.

    Args:
        y: One positive observation, or a vector of them.
        prior: Flat by default, which makes the posterior mean 2 / y for one observation.
    """

    static = ("_count",)

    def __init__(self, y: Any, *, prior: Any = None) -> None:
        y = namespace(y).atleast_1d(as_finite("y", y)).astype(float)
        screen = Screen()
        screen.require_finite(y)
        if y.ndim != 1 or screen.refuses(y < 0) or screen.refuses(y.sum() <= 0):
            raise ValueError(f"y must be a positive number or a vector of them, but it is {y}.")
        self._count = len(y)
        self.observed_statistics = screen.spoil(-y.sum(keepdims=True))
        super().__init__(("rate",), Flat() if prior is None else prior)

    @property
    def bounds(self) -> tuple[Array, Array]:
        """Leaves out the bound at zero, where the likelihood itself vanishes."""
        low, high = self.box()
        return namespace(low).where(low > 0, low, -np.inf), high

    def support(self) -> tuple[float, float]:
        return 0.0, np.inf

    def initial_guess(self) -> Array | None:
        low, high = self.box()
        rate = -self._count / self.observed_statistics
        return rate if low < rate < high and self.log_prior(rate) > -np.inf else None

    def rough_log_likelihood(self, theta: jax.Array) -> jax.Array:
        return self._count * jnp.log(theta[0]) + theta @ self.observed_statistics

    def known_log_likelihood(self) -> tuple[np.ndarray, float]:
        rate = -self._count / np.asarray(self.observed_statistics)
        return rate, self._count * float(np.log(rate[0]) - 1)

    def inputs(self) -> dict[str, Any]:
        return {"count": self._count, "total": -self.observed_statistics}

    def outcomes(self) -> list[np.ndarray]:
        return [np.append(self._count, -self.observed_statistics)]

    def describe(self) -> Description:
        return Description(Family.CLOSED_FORM, is_exact=True, batch_size=2**14)

    def simulator(self, key: jax.Array, thetas: jax.Array) -> Simulator:
        return _ExponentialSimulator(key, thetas, self._count)


@dataclasses.dataclass
class _ExponentialSimulator(Simulator):
    """The state is the statistic: minus the sum of the observations."""

    key: jax.Array
    rates: jax.Array
    count: int

    def start(self, origin: jax.Array) -> jax.Array:
        return jnp.zeros_like(self.rates)

    def sweep(self, state: jax.Array, index: jax.Array) -> jax.Array:
        key = random.jax_key(random.fold_in(self.key, index))
        if self.count == 1:  # far cheaper than the gamma sampler's rejection loop
            return -jax.random.exponential(key, state.shape, state.dtype) / self.rates
        return -jax.random.gamma(key, self.count, state.shape, state.dtype) / self.rates

    def statistics(self, state: jax.Array) -> jax.Array:
        return state
