"""`python -m rvjax check`: each kind of program against a known answer, with its time on this machine."""

import time
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm
from scipy import special, stats

from rvjax import datasets, estimate, models, priors, samplers
from rvjax._core import hardware
from rvjax.models._base import Model
from rvjax.samplers._base import Sampler

_MAX_MISS = 5  # standard errors, which a sound run hardly ever reaches
_LAYOUT = "{:<32}{:>12}{:>10}{:>12}{:>12}  {}"


class Problem(NamedTuple):
    model: Model
    mean: list[float]
    accuracy: float = 0.0  # how far `mean` may be from the truth
    sampler: Sampler | None = None


def _lattice(sampler: Sampler | None = None) -> Problem:
    """The answer is from a transfer-matrix recursion, as is the next."""
    return Problem(models.Ising(datasets.ising()), [0.434550], 1e-6, sampler)


def _dense_network() -> Problem:
    return Problem(models.ERGM(datasets.gamaneg(), "edges + kstar(2)"), [-0.85656, -0.046629], 5e-6)


def _sparse_network() -> Problem:
    """With a flat prior on its log odds, the chance of a tie has a beta posterior: 29 of 120 pairs are tied."""
    model = models.ERGM(datasets.gamaneg(), "edges", prior=priors.Flat(), simulator="sparse")
    return Problem(model, [special.digamma(29) - special.digamma(91)], sampler=samplers.Langevin())


def _epidemic() -> Problem:
    """The answer is from quadrature."""
    return Problem(models.SIR(*datasets.sir(), population=1000, num_latent=5), [0.505335, 0.240726], 1e-6)


def _local_level() -> Problem:
    """The observations are jointly normal, so a grid over the log sd of a step gives the answer."""
    times = np.arange(40)
    grid = np.linspace(-6, 3, 400)
    flows = 3 * np.sin(times / 3) + np.cos(times * times)
    covariances = (1 + np.exp(2 * point) * np.minimum.outer(times, times) + np.eye(len(times)) for point in grid)
    log_density = [stats.multivariate_normal.logpdf(flows, cov=matrix) for matrix in covariances] - grid**2 / 2
    model = models.StateSpace(
        flows,
        draw_initial=lambda key, theta: jax.random.normal(key),
        log_initial=lambda x, theta: norm.logpdf(x),
        draw_transition=lambda key, x, theta: x + jnp.exp(theta[0]) * jax.random.normal(key),
        log_transition=lambda new, x, theta: norm.logpdf(new, x, jnp.exp(theta[0])),
        log_emission=lambda y, x, theta: norm.logpdf(y, x),
        prior=priors.Normal(0, 1),
        init=[0.0],
    )
    return Problem(model, [special.softmax(log_density) @ grid], 1e-5)


PROBLEMS: dict[str, Callable[[], Problem]] = {
    "Ising lattice, exchange": _lattice,
    "Ising lattice, Langevin": lambda: _lattice(samplers.Langevin()),
    "network, dense simulator": _dense_network,
    "network, sparse simulator": _sparse_network,
    "SIR diffusion": _epidemic,
    "local level, guided filter": _local_level,
}


def _check(name: str, problem: Problem, seed: int) -> bool:
    """Prints a row for two runs, the first of which compiles. Says whether both were right."""
    seconds, faults = [], []
    for key in jax.random.split(jax.random.key(seed)):
        began = time.perf_counter()
        result = estimate(key, problem.model, sampler=problem.sampler, progress=False)
        mean, mcse, sd = (np.asarray(column, float) for column in (result.mean, result.mcse, result.sd))
        seconds.append(f"{time.perf_counter() - began:.1f}")
        errors = np.abs(mean - problem.mean)
        if not (errors <= _MAX_MISS * mcse + problem.accuracy).all():
            faults.append(f"The mean is {mean} +/- {mcse}, and should be {problem.mean}.")
        faults += result.warnings
    figures = (f"{np.max(column / sd):.2g}" for column in (errors, mcse))
    print(_LAYOUT.format(name, *seconds, *figures, "FAILED" if faults else "ok"), *faults, sep="\n  ", flush=True)
    return not faults


def run(seed: int) -> bool:
    """Prints the table, and says whether every problem passed."""
    devices = hardware.usual_devices()
    print(f"JAX {jax.__version__} on {len(devices)} x {devices[0].device_kind}, with {hardware.count_cores()} core(s).")
    print("Errors are in posterior sds. The first call includes compilation.\n")
    print(_LAYOUT.format("problem", "first, s", "again, s", "error", "mcse", "").rstrip(), flush=True)
    return not [name for name, build in PROBLEMS.items() if not _check(name, build(), seed)]
