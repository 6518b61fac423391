"""One seeded run of each model family, against stored results. A change that only moves code must keep them.

They were made on an x86-64 CPU with AVX-512 and JAX 0.10.2, and rounding elsewhere can send a chain another way.
After a change that is meant to alter results, `python tests/test_pinned.py` stores new ones.
"""

import json
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
import pytest

sys.path.append(str(Path(__file__).parent.parent))

import rvjax
from benchmarks.latent_examples import EXAMPLES
from rvjax import models, priors

STORED = Path(__file__).parent / "data/pinned.json"
SPINS = rvjax.datasets.ising()


def half_flips(key, y, theta):
    which, value = jax.random.uniform(key, (2, 20))
    return jnp.where(which < 0.5, value < jax.nn.sigmoid(theta[0]), y)


def default_sde():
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


def run(name):
    result = rvjax.estimate(jax.random.key(0), MODELS[name](), num_draws=40)
    sizes = [result.details.get(size, 0) for size in ("num_chains", "num_simulations", "num_sweeps", "num_latent")]
    return np.concatenate([result.mean, result.mcse, result.plain_mean, sizes, [result.status]]).tolist()


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_a_seeded_run_is_unchanged(name):
    np.testing.assert_allclose(run(name), json.loads(STORED.read_text())[name], rtol=1e-6)


if __name__ == "__main__":
    STORED.write_text("{\n" + ",\n".join(f'  "{name}": {run(name)}' for name in MODELS) + "\n}\n")
