"""`from_numpyro` compiles little, and never reuses a program for a model that has changed."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import infer
from truth import key

from rvjax._core.fresh_jit import FreshJit
from rvjax.adapters import from_numpyro

pytestmark = [pytest.mark.promotes, pytest.mark.versions]

HANDFUL = 8
PRIOR = {}
LISTENING = []


def record(event, duration, **_):
    for found in LISTENING if event.endswith("backend_compile_duration") else ():
        found.append(event)


jax.monitoring.register_event_duration_secs_listener(record)


@contextlib.contextmanager
def compilations():
    LISTENING.append(found := [])
    try:
        yield found
    finally:
        LISTENING.pop()


def sampler(model, **options):
    sizes = {"num_warmup": 100, "num_samples": 300, "progress_bar": False, "chain_method": "sequential"}
    return infer.MCMC(infer.BarkerMH(model), **sizes | options)


def constrained(y):
    mu = numpyro.sample("mu", dist.Normal(y.mean(), 5))
    numpyro.sample("p", dist.Dirichlet(np.ones(3)))
    numpyro.sample("y", dist.Normal(mu, numpyro.sample("sd", dist.HalfNormal(5))), obs=y)


@pytest.mark.slow
@pytest.mark.parametrize(("num_chains", "has_g"), [(1, False), (2, True)])
def test_a_handful_of_programs_at_first_and_none_for_new_data(num_chains, has_g):
    counts = []
    for seed in range(2):
        y = np.random.default_rng(seed).normal(size=30)
        mcmc = sampler(constrained, num_chains=num_chains)
        mcmc.run(key(seed), y)
        if not seed:
            jax.clear_caches()  # or the sampler's small programs would hide the adapter's
        with compilations() as found:
            result = from_numpyro(mcmc, (lambda sites, y=y: y.max() * sites["sd"]) if has_g else None)
        counts.append(len(found))
        mu, sd = result.draws["mu"], np.exp(result.draws["sd"])
        np.testing.assert_allclose(result.scores["mu"], (y.mean() - mu) * (1 / 25 + 30 / sd**2), atol=1e-3)
        if has_g:
            np.testing.assert_allclose(result.values, y.max() * sd, rtol=1e-5)
    assert 0 < counts[0] <= HANDFUL and counts[1] == 0


def reads_a_global():
    centre = {"sum": jnp.sum, "max": jnp.max}[PRIOR["summary"]](PRIOR["table"][: PRIOR["count"]])
    numpyro.sample("x", dist.Normal(centre, PRIOR["sd"]))


def test_a_changed_global_changes_the_scores():
    PRIOR.update(summary="sum", table=np.float32([1, 2, 3]), count=2, sd=1.0)
    mcmc = sampler(reads_a_global)
    mcmc.run(key(0))

    def check(centre, sd):
        result = from_numpyro(mcmc)
        np.testing.assert_allclose(result.scores["x"], (centre - result.draws["x"]) / sd**2, atol=1e-5)

    check(3, 1)
    PRIOR["sd"] = 2.0
    check(3, 2)
    PRIOR["table"][0] = -1
    check(1, 2)
    PRIOR["count"] = 3
    check(4, 2)
    PRIOR["summary"] = "max"
    check(3, 2)
    PRIOR["table"] = jnp.full(3, jnp.inf)
    with pytest.raises((ValueError, RuntimeError), match="invalid loc|valid initial parameters"):
        from_numpyro(mcmc)


@pytest.mark.slow
def test_a_model_with_a_param_site():
    mcmc = sampler(lambda: numpyro.sample("x", dist.Normal(numpyro.param("centre", 2 * jnp.ones(())))))
    mcmc.run(key(0))
    result = from_numpyro(mcmc)
    np.testing.assert_allclose(result.scores["x"], 2 - result.draws["x"], atol=1e-5)


def in_a_loop(x, value):
    return jax.lax.fori_loop(0, 1, lambda _, total: total + value, x)


def in_a_large_table(x, value):
    table = np.zeros(100_000, np.float32)
    table[54_321] = value
    return jax.jit(lambda x: x + jnp.sum(table))(x)


def in_a_callback(x, value):
    return jax.pure_callback(lambda x: np.float32(x + value), jax.ShapeDtypeStruct((), np.float32), x)


@pytest.mark.parametrize("add", [in_a_loop, in_a_large_table, in_a_callback])
def test_a_value_that_cannot_be_made_an_input_is_not_stale(add):
    for value in (1.0, 1 + 2.0**-23):
        assert FreshJit(lambda x, value=value: add(x, value))(np.float32(0)) == value


def test_programs_that_read_different_inputs_are_told_apart():
    for name, value in (point := {"a": np.float32(1), "b": np.float32(2)}).items():
        assert FreshJit(lambda point, name=name: {name: -point[name]})(point) == {name: -value}
