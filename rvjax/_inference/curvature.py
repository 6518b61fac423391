"""The derivative of a simulated score, which differentiating the simulations does not give.

With t(y) the gradient of log f(y, theta), the log-likelihood's Hessian is t'(y) - E t'(Y) - Cov t(Y). In a Gibbs random
field only the covariance is left. With missing data, the simulations given what was observed take the place of y.
"""

from typing import Any

import jax
import jax.numpy as jnp

from rvjax._core import random
from rvjax._core.batching import map_in_batches
from rvjax._core.derivatives import without_derivative, zero_with_jacobians
from rvjax._core.pytree import Array, Number, full_precision
from rvjax.models._base import Model, hidden_tracers
from rvjax.models._gibbs import GibbsModel
from rvjax.priors import Flat

_STREAM = 2**31  # of the scores' key, which no block reaches
# Simulations for each point. A variance from n of them is off by a share of about sqrt(2 / n).
_FEWEST, _MOST = 32, 4096
_BATCHES = 8  # of simulations, shared among the points, where that gives each more than the fewest

_IN_DATA = (
    "A simulated score can be differentiated in theta and in the prior's parameters, but not in the data or in values "
    "that the model's other functions close over. Make such a value a parameter, or wrap it in jax.lax.stop_gradient."
)
_OF_LATENTS = (
    "A score from latent draws has no derivative in theta, since the draws' own distribution moves with it. For the "
    "posterior's curvature, invert rvjax.summaries.covariance(result).mean. To hold the scores fixed, pass "
    "jax.lax.stop_gradient(theta)."
)
_THIRD = (
    "A simulated score can be differentiated once, and a surrogate twice. For a higher derivative, take finite "
    "differences with many simulations."
)


def likelihood_slope(key: Array, model: Model, thetas: jax.Array, count: int, sweeps: Number) -> jax.Array:
    """Zeros that give scores, simulated at `stop_gradient(thetas)`, their derivative: an unbiased Hessian."""
    likelihood = without_derivative(model._replace(prior=Flat()), _IN_DATA)
    without_derivative(hidden_tracers(likelihood), _IN_DATA)
    if not isinstance(likelihood, GibbsModel):
        return jnp.zeros_like(without_derivative(thetas, _OF_LATENTS))
    batch = max(model.describe().batch_size, 2)
    count = max(count, _FEWEST, min(_BATCHES * batch // len(thetas), _MOST))
    width, repeats = min(count, batch), -(-count // batch)

    @full_precision
    def hessians(points: jax.Array, words: jax.Array, source: GibbsModel, length: Array) -> jax.Array:
        keys = random.split(random.fold_in(words, _STREAM), len(points) * repeats)
        rows = (keys, jnp.repeat(without_derivative(points, _THIRD), repeats, axis=0))
        found = map_in_batches(lambda row: _hessian(source, row[0], row[1], width, length), rows, batch // width)
        return found.reshape(len(points), repeats, *found.shape[1:]).mean(1)

    return zero_with_jacobians(hessians, thetas, key, likelihood, 1 if model.describe().is_exact else sweeps)


def _hessian(model: GibbsModel, key: jax.Array, theta: jax.Array, count: int, sweeps: Number) -> jax.Array:
    def of_normaliser(source: GibbsModel, own_key: jax.Array) -> jax.Array:
        """E t'(Y) + Cov t(Y) - t'(y), from simulations of `source`."""
        state = source.run(own_key, jnp.tile(theta, (count, 1)), sweeps)[1]

        def excess(point: jax.Array) -> tuple[jax.Array, Any]:
            statistics = source.simulator(own_key, jnp.tile(point, (count, 1))).statistics(state)
            return statistics.mean(0) - source.data_statistics(point[None])[0], statistics

        slope, statistics = jax.jacfwd(excess, has_aux=True)(theta)
        centred = statistics - statistics.mean(0, keepdims=True)
        return slope + centred.T @ centred / (count - 1)

    sources = model.sources()
    free, *given = map(of_normaliser, sources, random.split(key, len(sources)))
    return sum(given) - free
