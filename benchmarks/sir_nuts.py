"""The peer for SIR: NumPyro's NUTS on the joint posterior of the rates and the latent path.

The rates are on the log scale and the path is non-centred, through the modified diffusion bridge.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer import MCMC, NUTS, init_to_value

import rvjax
from benchmarks.harness import repeat

STEPS, POPULATION = 6, 1000


def log_path(rates: jax.Array, noise: jax.Array, start: jax.Array, end: jax.Array, step: jax.Array) -> jax.Array:
    """The density of the bridges' noise (steps - 1, 2, ...) and the ends (2, ...), for each interval."""
    state, log_density = start, 0.0
    for left in range(STEPS, 0, -1):
        infected = jnp.maximum(state[0] - state[1], 1e-9)
        mean = jnp.stack([rates[0] * (1 - state[0]) * infected, rates[1] * infected]) * step
        sd, following = jnp.sqrt(mean / POPULATION), end
        if left > 1:
            spread = sd * np.sqrt((left - 1) / left)
            following = state + (end - state) / left + spread * noise[left - 2]
            log_density += jnp.log(spread).sum(0)
        log_density += jax.scipy.stats.norm.logpdf(following - state, mean, sd).sum(0)
        state = following
    return log_density


def intervals() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Starts, ends and steps. Infections and recoveries so far have independent increments, unlike S and I."""
    times, observations = rvjax.datasets.sir()
    totals = np.stack([1 - observations[:, 0], 1 - observations.sum(1)])
    return totals[:, :-1], totals[:, 1:], np.diff(times) / STEPS


def joint() -> None:
    rates = numpyro.sample("rates", dist.Gamma(2.0, 0.5).expand([2]).to_event(1))
    noise = numpyro.sample("noise", dist.ImproperUniform(dist.constraints.real, (), (STEPS - 1, 2, 19)))
    numpyro.factor("path", log_path(rates, noise, *intervals()).sum())


def quadrature_mean() -> np.ndarray:
    """The posterior mean to about 1e-6, sharing no code with rvjax: the source of its row in answers.py.

    Gauss-Hermite nodes cover the log rates. Each interval's noise is integrated by Sobol points around its mode.
    """
    from scipy import special, stats

    jax.config.update("jax_enable_x64", True)
    size = 2 * (STEPS - 1)
    points = 1.1 * stats.norm.ppf(stats.qmc.Sobol(size, seed=0).random_base2(15))

    def log_interval(rates: jax.Array, *interval: jax.Array) -> jax.Array:
        def log_density(noise: jax.Array) -> jax.Array:
            return log_path(rates, noise.reshape(-1, 2), *interval)

        def newton(mode: jax.Array, _: None) -> tuple[jax.Array, jax.Array]:
            curvature = -jax.hessian(log_density)(mode)
            return mode + 0.7 * jnp.linalg.solve(curvature, jax.grad(log_density)(mode)), curvature

        mode, curvatures = jax.lax.scan(newton, jnp.zeros(size), length=8)
        root = jnp.linalg.cholesky(jnp.linalg.inv(curvatures[-1]))
        log_weights = jax.vmap(log_density)(mode + points @ root.T) + (points**2).sum(1) / 1.1**2 / 2
        return jax.nn.logsumexp(log_weights) + jnp.log(jnp.diagonal(root)).sum()

    nodes, weights = np.polynomial.hermite_e.hermegauss(9)
    grid = np.stack(np.meshgrid(nodes, nodes), -1).reshape(-1, 2)
    rates, (starts, ends, steps) = np.exp(np.log([0.505, 0.2406]) + 0.036 * grid), intervals()
    log_likelihood = jax.jit(
        lambda pair: jax.lax.map(lambda x: log_interval(pair, *x), (starts.T, ends.T, steps)).sum()
    )
    log_prior = (2 * np.log(rates) - rates / 2 + grid**2 / 2).sum(1) + np.log(np.outer(weights, weights)).ravel()
    return special.softmax(log_prior + np.array([log_likelihood(pair) for pair in rates])) @ rates


def run_nuts(seeds: int) -> dict[str, Any]:
    start = init_to_value(values={"rates": jnp.array([0.5, 0.25]), "noise": jnp.zeros((STEPS - 1, 2, 19))})
    mcmc = MCMC(NUTS(joint, init_strategy=start), num_warmup=500, num_samples=10_000, progress_bar=False)

    @jax.jit
    def run(key: jax.Array) -> jax.Array:
        mcmc.run(key)
        return mcmc.get_samples()["rates"].mean(0)

    return repeat(lambda seed: np.asarray(run(jax.random.key(seed))), seeds)


if __name__ == "__main__":
    print(quadrature_mean())
