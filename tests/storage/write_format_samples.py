"""Adds the samples of a new format to tests/data. Never regenerate those of a released one.

PYTHONPATH=.:tests python tests/storage/write_format_samples.py
"""

import json

import jax
import numpy as np
import pytest
from interrupts import interrupt_in
from stored_calls import CALLS, SIZES, build
from truth import DATA, key

import rvjax
from rvjax._inference.resume import input_digests
from rvjax._storage.archive import VERSION


def write_likelihoods():
    data, own = np.full(10, 2.0), {"prior": rvjax.priors.Gamma(shape=2, scale=1), "init": [0.5]}
    own["simulate"] = lambda key, theta: jax.random.exponential(key, (10,)) / theta[0]
    kinds = {
        "bank": rvjax.models.GibbsRandomField(data, lambda y: -y.sum().round(1), **own),
        "polynomial": rvjax.models.Unnormalised(data, lambda y, theta: -theta[0] * y.sum(), **own),
    }
    for kind, model in kinds.items():
        rvjax.save(DATA / f"likelihood_v{VERSION}_{kind}.npz", rvjax.likelihood(key(0), model, precision=0.04))


if __name__ == "__main__":
    model, run = rvjax.models.Exponential(4.0), {"num_chains": 4, "num_draws": 250}
    rvjax.save(DATA / f"chains_v{VERSION}.npz", rvjax.sample(key(0), model, **run))
    rvjax.save(DATA / f"estimate_v{VERSION}.npz", rvjax.estimate(key(0), model, num_simulations=128, **run))
    approximate = rvjax.estimate(key(0), build("langevin"), **SIZES | CALLS["langevin"].settings)
    rvjax.save(DATA / f"estimate_v{VERSION}_langevin.npz", approximate)

    rvjax.save(DATA / f"plan_v{VERSION}.npz", rvjax.tune(key(0), rvjax.models.Exponential([2.0] * 10), precision=0.02))

    write_likelihoods()

    interrupt_in("sampling", pytest.MonkeyPatch())
    path = DATA / f"checkpoint_v{VERSION}.npz"
    rvjax.estimate(key(0), model, num_chains=4, num_draws=1000, num_simulations=128, checkpoint=path)

    digests = {name: input_digests(build(name)) for name in CALLS}
    lines = [json.dumps({name: {part: x[:12] for part, x in found.items()}})[1:-1] for name, found in digests.items()]
    (DATA / f"inputs_v{VERSION}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
