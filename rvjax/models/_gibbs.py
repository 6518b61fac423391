"""The model p(y | theta) = f(y, theta) / Z(theta), and its simulators' interface.

Its statistics are the gradient of log f in theta, and its score is the data's statistics less their mean over
simulations. In a Gibbs random field log f is theta . s(y), so that they are s(y) at every theta.
"""

import abc
import functools
from typing import Any

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from rvjax._core import random
from rvjax._core.checks import as_count, as_finite
from rvjax._core.derivatives import without_derivative
from rvjax._core.pytree import Array, float_dtype, full_precision
from rvjax.models._base import Model
from rvjax.priors import Flat

_NO_PATH = (
    "Simulations have a derivative in theta only if they are exact and continuous. In a Gibbs random field, that of "
    "the statistics' mean is their covariance. Or differentiate rvjax.score."
)


class Simulator(abc.ABC):
    """Advances a block of replicas, each at its own theta. It lives inside one traced function."""

    @abc.abstractmethod
    def start(self, origin: jax.Array) -> Any:
        """A state for each replica: origin 0 is the usual start, often the data, and higher ones are far from it."""

    @abc.abstractmethod
    def sweep(self, state: Any, index: jax.Array) -> Any:
        """One pass over the variables. `index` selects the random numbers. Only `advance` calls it."""

    @abc.abstractmethod
    def statistics(self, state: Any) -> jax.Array:
        """Each replica's, at its own theta, shaped (replicas, parameters)."""

    def controls(self, state: Any) -> jax.Array | None:
        """Functions of Y with mean zero, such as the pseudo-likelihood score: (replicas, any)."""
        return None

    def collapsed(self, state: Any) -> jax.Array | None:
        """Which replicas are in an extreme state unlike the data, such as a near-complete graph."""
        return None

    def inexact(self, state: Any) -> jax.Array | None:
        """For a perfect sampler: which replicas had not coalesced by its limit."""
        return None

    def advance(self, state: Any, first: ArrayLike, count: ArrayLike) -> Any:
        """`count` sweeps. The count may be traced, so that a new length needs no new compilation."""
        first = jnp.asarray(first, jnp.int32)
        if isinstance(count, int) and count == 1:  # reverse mode cannot pass through a loop of open length
            return self.sweep(state, first)
        last = first + jnp.asarray(count, jnp.int32)
        return jax.lax.fori_loop(first, last, lambda index, now: self.sweep(now, index), state)


class GibbsModel(Model):
    """A model with statistics and a way to simulate.

    One that is not linear in theta overrides `data_statistics` and `log_ratio`.
    """

    observed_statistics: Array

    @abc.abstractmethod
    def simulator(self, key: jax.Array, thetas: jax.Array) -> Simulator:
        """With a replica for each row of `thetas`. The key is two uint32 words: see `rvjax._core.random`."""

    def given_data(self) -> "GibbsModel | None":
        """With missing data, the model of the complete data given the part that was observed."""
        return None

    def sources(self) -> list["GibbsModel"]:
        """What a score simulates: the model, and then any `given_data`."""
        return [source for source in (self, self.given_data()) if source is not None]

    def for_simulation(self) -> "GibbsModel":
        """Without what its simulator does not read, so that more models share a program."""
        return self._replace(prior=Flat())

    def data_statistics(self, thetas: Array) -> Array:
        """The data's, for each row of `thetas` or in one row for all. Missing data may have any fixed values."""
        return self.observed_statistics[None]

    def log_ratio(self, simulator: Simulator, state: Any, thetas: jax.Array, others: jax.Array) -> jax.Array:
        """For each replica's Y: log f(Y, theta) - log f(Y, other), less the same for the data."""
        return ((thetas - others) * (simulator.statistics(state) - self.observed_statistics[None])).sum(1)

    def run(self, key: Array, thetas: jax.Array, num_sweeps: ArrayLike) -> tuple[Simulator, Any]:
        """A simulator for these thetas, and its state after `num_sweeps` sweeps from the usual start."""
        simulator = self.simulator(jnp.asarray(key), thetas)
        return simulator, simulator.advance(simulator.start(jnp.zeros(len(thetas), jnp.int32)), 0, num_sweeps)

    def draw_statistics(self, key: jax.Array, thetas: jax.Array, num_sweeps: ArrayLike) -> jax.Array:
        """The statistics at the end of `run`."""
        simulator, state = self.run(key, thetas, num_sweeps)
        statistics = simulator.statistics(state)
        chex.assert_equal_shape([statistics, thetas])
        return statistics

    def known_log_likelihood(self) -> tuple[np.ndarray, float] | None:
        """A point at which the likelihood is known, and its log there. At zero the pseudo-likelihood is exact."""
        zero = np.zeros(len(self.parameter_names), float_dtype())
        return zero, float(jax.jit(type(self).log_likelihood)(self, zero))

    def simulate_statistics(
        self, key: Array, theta: Any, num_simulations: int, *, num_sweeps: int | None = None
    ) -> jax.Array:
        """The statistics of independent simulations at `theta`, shaped (simulations, parameters).

        `num_sweeps` is required unless the simulator is exact.
        """
        theta = jnp.atleast_1d(jnp.asarray(as_finite("theta", theta), float_dtype()))
        if theta.shape != (len(self.parameter_names),):
            raise ValueError(f"theta needs one value for each of {self.parameter_names}, not {theta.shape}.")
        sweeps = 1 if self.describe().is_exact else as_count("num_sweeps", num_sweeps)
        return _simulate_blocks(random.as_key(key), self, theta, sweeps, as_count("num_simulations", num_simulations))


@functools.partial(jax.jit, static_argnums=4)
@full_precision
def _simulate_blocks(key: jax.Array, model: GibbsModel, theta: jax.Array, sweeps: int, count: int) -> jax.Array:
    num_blocks = -(-count // model.describe().batch_size)
    thetas = jnp.tile(theta, (-(-count // num_blocks), 1))
    is_exact = model.describe().is_exact
    state = jax.eval_shape(lambda: model.run(key, thetas, 0)[1]) if is_exact else None
    if not is_exact or not all(jnp.issubdtype(leaf.dtype, jnp.floating) for leaf in jax.tree.leaves(state)):
        thetas = without_derivative(thetas, _NO_PATH)
    keys = random.split(key, num_blocks)
    blocks = jax.lax.map(lambda block_key: model.draw_statistics(block_key, thetas, 1 if is_exact else sweeps), keys)
    return blocks.reshape(-1, len(theta))[:count]
