"""Calls whose default sampler, simulator or score is no longer that of the release which wrote their checkpoints.

That release ran each with `checkpoint=`, and was stopped after the first chunk of its scores.
"""

import jax
import jax.numpy as jnp
import numpy as np

import rvjax


def _graph(size, chance, directed):
    ties = np.random.default_rng(0).random((size, size)) < chance
    ties = ties & ~np.eye(size, dtype=bool) if directed else np.triu(ties, 1) | np.triu(ties, 1).T
    return ties * 1.0


def _half_step(key, y, theta):
    return theta + 0.5 * (y - theta) + 0.75**0.5 * jax.random.normal(key, y.shape)


MODELS = {
    "torus": lambda: rvjax.models.Ising(np.random.default_rng(0).random((34, 34)) < 0.5, boundary="periodic"),
    "mutual": lambda: rvjax.models.ERGM(_graph(10, 0.3, True), "edges + mutual", directed=True),
    "dense": lambda: rvjax.models.ERGM(_graph(180, 0.01, False), "edges + degree(1)"),
    "own": lambda: rvjax.models.GibbsRandomField(
        np.arange(6.0), jnp.asarray, sweep=_half_step, prior=rvjax.priors.Normal(0, 1)
    ),
}
SIZES = {"torus": {}, "mutual": {"num_chains": 8}, "dense": {"num_chains": 4}, "own": {"num_chains": 4}}


def run(name, path):
    return rvjax.estimate(jax.random.key(0), MODELS[name](), num_draws=64, checkpoint=path, **SIZES[name])
