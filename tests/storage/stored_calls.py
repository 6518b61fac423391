"""The calls behind the samples in tests/data/1fa00a9. Never regenerate those: users hold ones like them.

With a clone of that commit in $OLD, they were written by

    PYTHONPATH=$OLD:tests python tests/storage/stored_calls.py tests/data/1fa00a9

The samples depend on the data of tests/families.py, and the pickles on the names of its functions and of those here.
"""

import contextlib
import pickle
import sys
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from families import FAMILIES, PEOPLE, SIZE
from interrupts import interrupt_in
from jax.scipy.stats import norm

import rvjax
from rvjax import samplers

SAMPLES = Path(__file__).parent.parent / "data/1fa00a9"
SIZES = {"num_chains": 4, "num_draws": 16, "num_warmup": 20, "chunk_size": 2}


class Call(NamedTuple):
    """A row of `FAMILIES`, changes to its arguments and to the run's, and the stage in which Ctrl-C was pressed."""

    family: str
    changes: dict = {}
    settings: dict = {}
    stage: str = "sampling"


def plain(name, value):
    """Without labels, since a pickle of another library's objects opens only in some of its versions."""
    if isinstance(value, dict):
        return {key: plain(key, part) for key, part in value.items()}
    if name == "times":
        return np.arange(SIZE, dtype=float)
    if name == "graph":
        return value.loc[PEOPLE, PEOPLE].to_numpy()
    return plain(name, dict(value)) if name in ("covariates", "nodes") else np.array(value)


def arguments(family):
    row = FAMILIES[family]
    inputs = {name: plain(name, value) for name, value in row.inputs(np.random.default_rng(0)).items()}
    return inputs | {name: value for name, value in row.settings.items() if name != "time_unit"}


def with_gap(family, name, place):
    values = arguments(family)[name].astype(float)
    values[place] = np.nan
    return {name: values}


def steep_drift(x, theta):
    return -jnp.exp(theta[0]) * x


def log_noise(y, x, theta):
    return norm.logpdf(y, x, 0.5).sum()


RELEASED = list(FAMILIES)[:16]  # a later family has no samples
UNDIRECTED = {"formula": "edges + kstar(2)", "directed": False, "nodes": None}
UNFORCED = {"drift": steep_drift, "covariates": None}
EMITTING = {"log_emission": log_noise, "initial_mean": 0.0, "initial_covariance": 1.0}
LANGEVIN = {"sampler": samplers.Langevin()}

CALLS = {family.lower().replace(" ", "_"): Call(family) for family in RELEASED} | {
    "randomeffectslogistic": Call("RandomEffectsLogistic", {"covariates": np.linspace(-1, 1, SIZE)[:, None]}),
    "ising_periodic": Call("Ising", {"mask": None, "boundary": "periodic"}),
    "ising_perfect": Call("Ising", {"mask": None, "field": False, "simulator": "perfect"}),
    "ergm_dense": Call("ERGM", UNDIRECTED | {"simulator": "dense"}),
    "ergm_sparse": Call("ERGM", UNDIRECTED | {"simulator": "sparse"}, LANGEVIN),
    "ergm_missing": Call("ERGM", UNDIRECTED | {"missing": [(0, 1), (2, 5)]}),
    "statespace_guided": Call("StateSpace", with_gap("StateSpace", "observations", 3) | {"proposal": "auto"}),
    "sde_refined": Call("SDE", UNFORCED | {"num_latent": None}),
    "sde_emitting": Call("SDE", UNFORCED | EMITTING | {"num_latent": None}),
    "hamiltonian": Call("Tractable", settings={"sampler": samplers.Hamiltonian()}),
    "metropolis_warming": Call("Tractable", stage="warm-up 3"),
    "langevin": Call("GibbsRandomField", settings=LANGEVIN),
    "langevin_adapting": Call("GibbsRandomField", settings=LANGEVIN, stage="adaptation"),
    "groups": Call("HiddenMarkov", settings={"num_chains": 64, "num_warmup": 4}),
}
TUNED = ("statespace_guided", "sde_emitting")  # also pickled with the choices of their pilots


def build(name, **changes):
    call = CALLS[name]
    return getattr(rvjax.models, call.family.split()[0])(**arguments(call.family) | call.changes | changes)


def sample(name, path, model=None):
    model = build(name) if model is None else model
    return rvjax.sample(jax.random.key(0), model, checkpoint=path, **SIZES | CALLS[name].settings)


def write(name, folder):
    model, call = build(name), CALLS[name]
    with pytest.MonkeyPatch.context() as patch, contextlib.suppress(KeyboardInterrupt):
        interrupt_in(call.stage, patch)
        sample(name, folder / f"{name}.checkpoint.npz", model)
    if call.stage != "sampling":
        return
    result = rvjax.estimate(jax.random.key(0), model, **SIZES | call.settings)
    rvjax.save(folder / f"{name}.estimate.npz", result)
    (folder / f"{name}.model.pkl").write_bytes(pickle.dumps(model))
    if name in TUNED:
        (folder / f"{name}.tuned.pkl").write_bytes(pickle.dumps(model.tuned()))
    if name == "langevin":
        chains = sample(name, None)
        rvjax.save(folder / f"{name}.chains.npz", chains)
        for kind, value in (("estimate", result), ("chains", chains)):
            (folder / f"{name}.{kind}.pkl").write_bytes(pickle.dumps(jax.device_get(value)))


if __name__ == "__main__":
    import stored_calls  # pickles must not name __main__

    Path(sys.argv[1]).mkdir(exist_ok=True)
    for name in sys.argv[2:] or CALLS:
        stored_calls.write(name, Path(sys.argv[1]))
