"""Prints seeded runs of every model family and sampler. A change that only moves code must leave the output as it was.

Compare on one machine: rounding differs between processors, and can send a chain another way. Names on the command
line pick some of the runs.
"""

import hashlib
import sys
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np

import rvjax
from benchmarks import ising_network, items, series, unnormalised
from benchmarks.latent_examples import EXAMPLES
from rvjax import models, priors, samplers

KEY = jax.random.key(0)
SPINS = rvjax.datasets.ising()
SHOWN = "mean mcse sd plain_mean draws scores acceptance_rate status warnings context choices value error values"


def half_flips(key: jax.Array, y: jax.Array, theta: jax.Array) -> jax.Array:
    which, value = jax.random.uniform(key, (2, 20))
    return jnp.where(which < 0.5, value < jax.nn.sigmoid(theta[0]), y)


def steep_beyond_a_limit(key: jax.Array, y: jax.Array, theta: jax.Array) -> jax.Array:
    moved = theta + 0.7 * (y - theta) + 0.51**0.5 * jax.random.normal(key, y.shape)
    return moved.at[0].set(jnp.where(theta[0] > 0.3, 1e3, moved[0]))


def sde(**options: Any) -> models.SDE:
    path = np.cos(np.arange(20.0) ** 2)
    options |= {"prior": priors.Gamma(shape=8, scale=0.05), "init": [1]}
    return models.SDE(lambda x, t: -t[0] * x, lambda x, t: jnp.eye(1), np.arange(20) / 4, path, **options)


def near_the_state(y: jax.Array, x: jax.Array, theta: jax.Array) -> jax.Array:
    return -2 * ((y - x) ** 2).sum()


def log_gamma() -> models.Tractable:
    return models.Tractable(lambda t: (3 * t - jnp.exp(t)).sum(), [0, 0])


MODELS = {
    "exponential": lambda: models.Exponential(4.0),
    "tractable": log_gamma,
    "own-field": lambda: models.GibbsRandomField(
        np.arange(20) < 7, jnp.sum, sweep=half_flips, prior=priors.Normal(0, 2)
    ),
    "unnormalised": lambda: unnormalised.model(sweep=unnormalised.sweep),
    "ising": lambda: models.Ising(SPINS),
    "autologistic": lambda: models.Autologistic(
        np.kron(np.cos(np.arange(300.0) ** 2).reshape(-1, 30) > 0, np.ones((4, 1)))
    ),
    "potts": lambda: models.Potts((np.arange(36) ** 2 // 7 % 3).reshape(6, 6)),
    "items": lambda: models.IsingNetwork(ising_network.made_up(200, 5)),
    "ordinal": lambda: models.OrdinalNetwork(items.likert(200, 3, 4)),
    "dense-ergm": lambda: models.ERGM(rvjax.datasets.gamaneg(), "edges + kstar(2)"),
    "sparse-ergm": lambda: models.ERGM(
        nx.florentine_families_graph(), "edges + gwesp(0.2, fixed=TRUE)", simulator="sparse"
    ),
    "sde": sde,
    "guided-sde": lambda: sde(log_emission=near_the_state, initial_mean=[0.0], initial_covariance=np.eye(1)),
    "sir": lambda: models.SIR(*rvjax.datasets.sir(), population=1000),
    "bootstrap": lambda: series.nile(series.flows()[:30], proposal="bootstrap"),
    **{name.replace("_", "-"): lambda build=build: build().model for name, build in EXAMPLES.items()},
}


def walk(sampler: Any, name: str, start: list[float]) -> Any:
    kernel = sampler.kernel(KEY, MODELS[name]())
    return kernel.step(KEY, kernel.init(np.array(start)))[0].position


def reused(result: rvjax.Estimate) -> rvjax.Estimate:
    return rvjax.reduce_variance(result, result.scores, jnp.square)


def fit(name: str, **options: Any) -> rvjax.Estimate:
    return rvjax.estimate(KEY, MODELS[name](), **{"num_draws": 40} | options)


RUNS: dict[str, Callable[[], Any]] = {name: lambda name=name: fit(name) for name in MODELS} | {
    "hamiltonian": lambda: fit("tractable", sampler=samplers.Hamiltonian()),
    "target": lambda: fit("exponential", g=jnp.log, target_mcse=2e-4),
    "given": lambda: rvjax.estimate(KEY, MODELS["ising"](), draws=rvjax.sample(KEY, MODELS["ising"](), num_draws=40)),
    "langevin": lambda: fit("own-field", sampler=samplers.Langevin(), thin=3, target_mcse=2e-3, max_draws=100),
    "langevin-rescored": lambda: fit("own-field", sampler=samplers.Langevin(), num_simulations=2, num_chains=2),
    "langevin-reused": lambda: reused(fit("own-field", sampler=samplers.Langevin())),
    "langevin-chains": lambda: rvjax.sample(KEY, MODELS["own-field"](), sampler=samplers.Langevin()),
    "langevin-kernel": lambda: walk(samplers.Langevin(), "own-field", [0.1]),
    "exchange-kernel": lambda: walk(samplers.Exchange(), "own-field", [0.1]),
    "fallback": lambda: rvjax.estimate(
        KEY,
        models.GibbsRandomField(
            np.linspace(-2, 3, 6), jnp.asarray, sweep=steep_beyond_a_limit, prior=priors.Normal(0, 1)
        ),
        num_chains=32,
        num_draws=64,
    ),
    "evidence": lambda: rvjax.log_evidence(KEY, MODELS["ising"](), draws=fit("ising")),
    "states": lambda: rvjax.latent.states(KEY, MODELS["linear-gaussian"](), fit("linear-gaussian"), num_draws=8),
}


def in_short(value: Any) -> str:
    if not isinstance(value, jax.Array | np.ndarray | np.generic):
        return repr(value)
    array = np.asarray(value)
    content = array.tolist() if array.size <= 4 else hashlib.sha256(array.tobytes()).hexdigest()[:12]
    return f"{array.dtype}{list(array.shape)} {content}"


def parts(result: Any) -> dict[str, Any]:
    found = {name: getattr(result, name) for name in SHOWN.split() if hasattr(result, name)} or {"array": result}
    found |= {"explain": result.explain()} if hasattr(result, "explain") else {}
    return found | {f"details.{name}": value for name, value in sorted(getattr(result, "details", {}).items())}


if __name__ == "__main__":
    for run in sys.argv[1:] or RUNS:
        for part, value in parts(RUNS[run]()).items():
            print(run, part, in_short(value), flush=True)
