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


def joint(times: np.ndarray, observations: np.ndarray) -> None:
    rates = numpyro.sample("rates", dist.Gamma(2.0, 0.5).expand([2]).to_event(1))
    noise = numpyro.sample("noise", dist.ImproperUniform(dist.constraints.real, (), (STEPS - 1, 2, len(times) - 1)))
    # Infections and recoveries so far have independent increments, which makes the covariance diagonal.
    totals = jnp.stack([1 - observations[:, 0], 1 - observations.sum(1)])
    state, end, step, log_density = totals[:, :-1], totals[:, 1:], np.diff(times) / STEPS, 0.0
    for left in range(STEPS, 0, -1):
        infected = jnp.maximum(state[0] - state[1], 1e-9)
        mean = jnp.stack([rates[0] * (1 - state[0]) * infected, rates[1] * infected]) * step
        sd, following = jnp.sqrt(mean / POPULATION), end
        if left > 1:
            spread = sd * np.sqrt((left - 1) / left)
            following = state + (end - state) / left + spread * noise[left - 2]
            log_density += jnp.log(spread).sum()
        log_density += dist.Normal(mean, sd, validate_args=False).log_prob(following - state).sum()
        state = following
    numpyro.factor("path", log_density)


def run_nuts(seeds: int) -> dict[str, Any]:
    data = rvjax.datasets.sir()
    start = init_to_value(values={"rates": jnp.array([0.5, 0.25]), "noise": jnp.zeros((STEPS - 1, 2, 19))})
    mcmc = MCMC(NUTS(lambda: joint(*data), init_strategy=start), num_warmup=500, num_samples=10_000, progress_bar=False)

    @jax.jit
    def run(key: jax.Array) -> jax.Array:
        mcmc.run(key)
        return mcmc.get_samples()["rates"].mean(0)

    return repeat(lambda seed: np.asarray(run(jax.random.key(seed))), seeds)
