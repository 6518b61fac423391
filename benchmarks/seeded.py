"""Prints one seeded run of each model family. A change that only moves code must leave the output as it was.

Compare on one machine: rounding differs between processors, and can send a chain another way.
"""

import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np

import rvjax
from benchmarks.latent_examples import EXAMPLES
from rvjax import models, priors

SPINS = rvjax.datasets.ising()


def half_flips(key: jax.Array, y: jax.Array, theta: jax.Array) -> jax.Array:
    which, value = jax.random.uniform(key, (2, 20))
    return jnp.where(which < 0.5, value < jax.nn.sigmoid(theta[0]), y)


def default_sde() -> models.SDE:
    path = np.cos(np.arange(20.0) ** 2)
    prior = priors.Gamma(shape=8, scale=0.05)
    return models.SDE(lambda x, t: -t[0] * x, lambda x, t: jnp.eye(1), np.arange(20) / 4, path, prior=prior, init=[1])


MODELS = {
    "Exponential": lambda: models.Exponential(4.0),
    "Tractable": lambda: models.Tractable(lambda t: (3 * t - jnp.exp(t)).sum(), [0, 0]),
    "GibbsRandomField": lambda: models.GibbsRandomField(
        np.arange(20) < 7, jnp.sum, sweep=half_flips, prior=priors.Normal(0, 2)
    ),
    "Ising": lambda: models.Ising(SPINS),
    "Autologistic": lambda: models.Autologistic(
        np.kron(np.cos(np.arange(300.0) ** 2).reshape(-1, 30) > 0, np.ones((4, 1)))
    ),
    "Potts": lambda: models.Potts((np.arange(36) ** 2 // 7 % 3).reshape(6, 6)),
    "dense ERGM": lambda: models.ERGM(rvjax.datasets.gamaneg(), "edges + kstar(2)"),
    "sparse ERGM": lambda: models.ERGM(
        nx.florentine_families_graph(), "edges + gwesp(0.2, fixed=TRUE)", simulator="sparse"
    ),
    "SDE": default_sde,
    **{name: lambda name=name: EXAMPLES[name]().model for name in ("linear_gaussian", "random_effects")},
}


def run(name: str) -> list[float]:
    result = rvjax.estimate(jax.random.key(0), MODELS[name](), num_draws=40)
    sizes = [result.details.get(size, 0) for size in ("num_chains", "num_simulations", "num_sweeps", "num_latent")]
    return np.concatenate([result.mean, result.mcse, result.plain_mean, sizes, [result.status]]).tolist()


if __name__ == "__main__":
    for family in MODELS:
        print(family, run(family), flush=True)
