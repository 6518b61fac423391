"""Runs of NumPyro and BlackJAX, through their adapters."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special, stats

import rvjax
from benchmarks.calibration.study import Case, Problem

EFFECTS, ERRORS = np.array([28.0, 8, -3, 7, -1, 1, 18, 12]), np.array([15.0, 10, 16, 11, 9, 11, 10, 18])


def _nuts(model: Callable[[], Any], g: Callable[[Any], Any], truth: Any, **options: Any) -> Case:
    from numpyro.infer import MCMC, NUTS

    sizes = {"num_warmup": 500, "num_samples": 1000, "num_chains": 4, "chain_method": "vectorized"}
    mcmc = MCMC(NUTS(model, **options), progress_bar=False, **sizes)

    def run(seed: int) -> rvjax.Estimate:
        mcmc.run(jax.random.key(seed))
        return rvjax.adapters.from_numpyro(mcmc, g)

    return Case(run, truth)


def student() -> Case:
    import numpyro
    import numpyro.distributions as dist

    def model() -> None:
        numpyro.sample("x", dist.StudentT(3.0).expand([2]))

    return _nuts(model, lambda sites: jnp.abs(sites["x"]), 2 * np.sqrt(3) / np.pi)


def eight_schools(centred: bool) -> Case:
    import numpyro
    import numpyro.distributions as dist

    def model() -> None:
        centre, spread = numpyro.sample("mu", dist.Normal(0, 5)), numpyro.sample("tau", dist.HalfCauchy(5))
        each = numpyro.sample("each", (dist.Normal(centre, spread) if centred else dist.Normal()).expand([8]))
        numpyro.sample("y", dist.Normal(each if centred else centre + spread * each, ERRORS), obs=EFFECTS)

    # Given tau, everything else is normal.
    log_tau = np.linspace(-16, 6, 4000)
    variances = ERRORS**2 + np.exp(2 * log_tau)[:, None]
    precision, pull = 1 / 25 + (1 / variances).sum(1), (EFFECTS / variances).sum(1)
    evidence = (pull**2 / precision - np.log(precision) - (np.log(variances) + EFFECTS**2 / variances).sum(1)) / 2
    weights = special.softmax(evidence + stats.halfcauchy.logpdf(np.exp(log_tau), scale=5) + log_tau)
    truth = [weights @ (pull / precision), weights @ log_tau]
    options = {} if centred else {"target_accept_prob": 0.99}
    return _nuts(model, lambda sites: jnp.stack([sites["mu"], jnp.log(sites["tau"])]), truth, **options)


def _log_gamma(x: jax.Array) -> jax.Array:
    return (2 * x - jnp.exp(x)).sum()


def _chains(init: Callable[..., Any], step: Callable[..., Any], chains: int, steps: int) -> Case:
    """Many chains in one scan, with the steps on the first axis."""

    @jax.jit
    def sample(key: jax.Array) -> Any:
        def advance(states: Any, key: jax.Array) -> tuple[Any, Any]:
            states, infos = jax.vmap(step)(jax.random.split(key, chains), states)
            return states, (states, infos)

        first, rest = jax.random.split(key)
        start = jax.vmap(init)(jnp.zeros((chains, 3)), jax.random.split(first, chains))
        return jax.lax.scan(advance, start, jax.random.split(rest, steps))

    def run(seed: int) -> rvjax.Estimate:
        return rvjax.adapters.from_blackjax(sample(jax.random.key(seed)), g=jnp.abs, burn_in=100)

    return Case(run, stats.loggamma(2).expect(np.abs, lb=-40, ub=6))


def hmc(chains: int, steps: int) -> Case:
    import blackjax

    sampler = blackjax.hmc(_log_gamma, 0.2, jnp.ones(3), 5)
    return _chains(lambda position, _: sampler.init(position), sampler.step, chains, steps)


def mclmc() -> Case:
    import blackjax

    return _chains(*blackjax.mclmc(_log_gamma, L=2.0, step_size=0.8), 4, 1100)


def smc() -> Case:
    import blackjax

    def log_prior(x: jax.Array) -> jax.Array:
        return -(x**2).sum() / 2

    def log_likelihood(x: jax.Array) -> jax.Array:
        return (3 * x - jnp.exp(x)).sum()

    def log_posterior(x: jax.Array) -> jax.Array:
        return log_prior(x) + log_likelihood(x)

    sampler = blackjax.tempered_smc(
        log_prior,
        log_likelihood,
        blackjax.mala.build_kernel(),
        blackjax.mala.init,
        blackjax.smc.extend_params({"step_size": 0.25}),
        blackjax.smc.resampling.systematic,
        10,
    )
    step = jax.jit(sampler.step)

    def run(seed: int) -> rvjax.Estimate:
        first, *keys = jax.random.split(jax.random.key(seed), 4)
        state = sampler.init(jax.random.normal(first, (2000, 2)))
        for key, power in zip(keys, (0.3, 0.7, 1.0), strict=True):
            state = step(key, state, power)[0]
        return rvjax.adapters.from_blackjax(state, log_posterior, jnp.abs)

    x = np.linspace(-8, 6, 100_001)
    return Case(run, special.softmax(3 * x - np.exp(x) - x**2 / 2) @ np.abs(x))


PROBLEMS = {
    "NumPyro NUTS, Student t(3)": Problem(student, 80),
    "NumPyro NUTS, eight schools, non-centred": Problem(functools.partial(eight_schools, False), 60),
    "NumPyro NUTS, eight schools, centred": Problem(functools.partial(eight_schools, True), 20, is_sound=False),
    "BlackJAX HMC, 4 chains of 1,000": Problem(functools.partial(hmc, 4, 1100), 150),
    "BlackJAX HMC, 256 chains of 30": Problem(functools.partial(hmc, 256, 130), 150),
    "BlackJAX SMC": Problem(smc, 150),
    "BlackJAX MCLMC, which is unadjusted": Problem(mclmc, 20, is_sound=False),
}
