"""Accuracy per second, 1 / (MSE x wall seconds), over repeated seeds and on all cores.

Errors are in posterior standard deviations, and the MSE is averaged over the parameters. Both sides
run with their defaults and the same prior. Times include building the model, but not imports.
"""

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np

from benchmarks import problems
from benchmarks.harness import Row, figure, isolated, repeat

SEEDS = {"Gamaneg": 16, "flomarriage": 5, "samplk3": 5, "faux.mesa.high": 2, "SIR": 4}
LONG_PEER_RUN = {
    "flomarriage": {"aux_iters": 20_000, "main_iters": 1000, "v_proposal": 1e-6},
    "samplk3": {"aux_iters": 5000, "main_iters": 3000},
    "faux.mesa.high": {"aux_iters": 150_000, "main_iters": 200},
}
HEADER = (
    "problem",
    "peer",
    "peer: RMSE, seconds",
    "rvjax: RMSE, seconds (once compiled)",
    "ratio with compile",
    "ratio without",
    "rvjax runs with a warning",
    "reference",
)


def run_rvjax(name: str, seeds: int) -> dict[str, Any]:
    import jax

    import rvjax

    network = problems.graph(name) if name in problems.FORMULAS else None

    def run(seed: int) -> dict[str, Any]:
        result = rvjax.estimate(jax.random.key(seed), problems.model(name, network), progress=False)
        return {"mean": np.asarray(result.mean), "sd": np.asarray(result.sd), "warned": bool(result.warnings)}

    return repeat(run, seeds)


def run_bergm(name: str, seeds: int) -> dict[str, Any]:
    import ergmx

    network = problems.graph(name)
    return repeat(lambda seed: _bergm_chains(ergmx, network, name, seed=seed).mean((0, 1)), seeds)


def _bergm_chains(ergmx: Any, network: Any, name: str, **options: Any) -> np.ndarray:
    return np.asarray(ergmx.bergm(network, problems.FORMULAS[name], prior_sigma=25.0, **options).chains)


def long_bergm(name: str) -> tuple[np.ndarray, np.ndarray]:
    """The peer's mean with long simulations, and its standard error."""
    import arviz
    import ergmx

    chains = _bergm_chains(ergmx, problems.graph(name), name, seed=1000, **LONG_PEER_RUN[name])
    return chains.mean((0, 1)), np.array([arviz.mcse(column) for column in np.moveaxis(chains, 2, 0)]).ravel()


def long_rvjax(name: str) -> np.ndarray:
    """Twice the draws, and simulations several times the usual length."""
    import jax

    import rvjax

    method, sampler = rvjax.scores.Averaged(num_sweeps=24), rvjax.samplers.Exchange(num_sweeps=24)
    options = {"num_draws": 400, "score_method": method, "sampler": sampler, "progress": False}
    return np.asarray(rvjax.estimate(jax.random.key(1000), problems.model(name), **options).mean)


def compare(name: str) -> Iterator[Row]:
    ours = isolated(run_rvjax, name, SEEDS[name])
    if name == "SIR":
        from benchmarks.sir_nuts import run_nuts

        peer, label = isolated(run_nuts, 2 * SEEDS[name]), "NumPyro NUTS"
    else:
        peer, label = isolated(run_bergm, name, SEEDS[name]), "ergmx.bergm"
    means, correction = np.array([result["mean"] for result in ours["results"]]), 1.0
    if name in problems.EXACT:
        (truth, sd), reference = problems.EXACT[name], "exact"
    else:
        sd = np.mean([result["sd"] for result in ours["results"]], axis=0)
        if name == "faux.mesa.high":
            truth, reference, correction = means.mean(0), "mean of rvjax's runs", len(means) / (len(means) - 1)
        else:
            truth, reference = np.array(isolated(long_rvjax, name)), "long rvjax run"
        long_mean, long_error = np.array(isolated(long_bergm, name))
        reference += f"; long ergmx run within {np.abs((long_mean - truth) / long_error).max():.1f} of its errors"
    our_mse = correction * np.mean(((means - truth) / sd) ** 2)
    peer_mse = np.mean(((np.array(peer["results"]) - truth) / sd) ** 2)
    peer_cold = peer["cold"] if name == "SIR" else peer["warm"]
    yield (
        name,
        label,
        f"{figure(peer_mse**0.5)}, {peer_cold:.1f}" + (f" ({peer['warm']:.1f})" if name == "SIR" else ""),
        f"{our_mse**0.5:.2g}, {ours['cold']:.1f} ({ours['warm']:.1f})",
        figure(peer_mse * peer_cold / (our_mse * ours["cold"])),
        figure(peer_mse * peer["warm"] / (our_mse * ours["warm"])),
        f"{sum(result['warned'] for result in ours['results'])} of {len(means)}",
        reference,
    )


SUITES = {name: (HEADER, functools.partial(compare, name)) for name in SEEDS}
