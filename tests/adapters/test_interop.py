"""Against the real BlackJAX, NumPyro, ArviZ, pandas and Matplotlib."""

import dataclasses
import io
import sys

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from blackjax.util import run_inference_algorithm
from numpyro.infer import MCMC, NUTS
from scipy import stats
from truth import SIGMAS, assert_agrees, assert_near, key

import rvjax
from rvjax import models
from rvjax.adapters import from_blackjax, from_numpyro

MEAN = np.float32([1, -2, 3, 0.5])
COVARIANCE = np.float32(0.7 * np.eye(4) + 0.3)
LINEAR = rvjax.Polynomial(1, fit="least_squares")


def log_density(position):
    gap = jnp.append(position["a"], position["b"]) - MEAN
    return -gap @ np.linalg.inv(COVARIANCE) @ gap / 2


START = {"a": jnp.array(1.0), "b": jnp.asarray(MEAN[1:])}


def assert_recovers_the_mean(result):
    np.testing.assert_allclose(np.append(result.mean["a"], result.mean["b"]), MEAN, atol=1e-5)


@pytest.mark.slow
def test_blackjax_stored_gradients_in_every_layout():
    sampler = blackjax.hmc(log_density, 0.5, jnp.ones(4), 3)

    def run(run_key, **options):
        return run_inference_algorithm(run_key, sampler, 100, initial_position=START, **options)

    output = run(key(0))
    for form in (output, output[1], output[1][0], (output[0], output[1][0])):
        result = from_blackjax(form, control=LINEAR)
        assert_recovers_the_mean(result)
        assert result.draws["b"].shape == (100, 3)
    several = jax.vmap(run)(jax.random.split(key(0), 3))[1][0]
    for states in (several, jax.tree.map(lambda leaf: leaf.swapaxes(0, 1), several)):
        result = from_blackjax(states, burn_in=10, control=LINEAR)
        assert_recovers_the_mean(result)
        assert result.draws["b"].shape == (3, 90, 3)


def test_blackjax_without_gradients_needs_the_log_density():
    sampler = blackjax.additive_step_random_walk.normal_random_walk(log_density, 0.5 * jnp.ones(4))
    output = run_inference_algorithm(key(0), sampler, 100, initial_position=START)
    assert_recovers_the_mean(from_blackjax(output, log_density, control=LINEAR))
    assert_recovers_the_mean(from_blackjax(output[1][0].position, log_density, control=LINEAR))
    with pytest.raises(ValueError, match="logdensity_fn"):
        from_blackjax(output)


@pytest.mark.slow
def test_blackjax_smc_particles_are_weighted():
    log_prior, log_likelihood = (lambda x: -(x**2).sum() / 2), (lambda x: -((x - 2) ** 2).sum() / 2)
    parameters = blackjax.smc.extend_params({"step_size": 0.3})
    smc = blackjax.tempered_smc(
        log_prior,
        log_likelihood,
        blackjax.mala.build_kernel(),
        blackjax.mala.init,
        parameters,
        blackjax.smc.resampling.systematic,
        10,
    )
    step = jax.jit(smc.step)
    halfway = step(key(1), smc.init(jax.random.normal(key(0), (2000, 1))), 0.5)[0]
    final, posterior = step(key(2), halfway, 1.0)[0], lambda x: log_prior(x) + log_likelihood(x)
    result = from_blackjax(final, posterior, jnp.exp)
    assert_agrees(result, np.exp(1.25))
    assert result.weights.std() > 0.1 and result.variance_reduction > 20
    with pytest.raises(ValueError, match="still tempered"):
        from_blackjax(halfway, posterior)


@pytest.mark.parametrize("start", [np.ones(1), np.ones((8, 1))])
def test_rvjax_kernels_run_under_blackjax(start):
    model = models.Exponential(4.0)
    kernel = rvjax.samplers.Exchange().kernel(key(0), model)
    _, (states, infos) = run_inference_algorithm(key(1), kernel, 5000, initial_position=start)
    assert 0.2 < infos.acceptance_rate.mean() < 0.8
    draws = np.moveaxis(states.position[200:], 0, -2)
    assert_agrees(rvjax.estimate(key(2), model, draws=draws), 0.5)


def run_numpyro(model, *args, chains=1, draws=100):
    mcmc = MCMC(
        NUTS(model), num_warmup=200, num_samples=draws, num_chains=chains, chain_method="vectorized", progress_bar=False
    )
    mcmc.run(key(0), *args)
    return mcmc


@pytest.mark.slow
@pytest.mark.promotes
def test_numpyro_gaussian_from_a_hundred_draws():
    mcmc = run_numpyro(lambda: numpyro.sample("x", dist.MultivariateNormal(MEAN, COVARIANCE)))
    np.testing.assert_allclose(from_numpyro(mcmc, control=LINEAR).mean["x"], MEAN, atol=1e-5)


@pytest.mark.slow
@pytest.mark.promotes
def test_numpyro_constrained_sites_match_their_closed_forms():
    def model(counts):
        with numpyro.plate("groups", 2):
            rate = numpyro.sample("group.rate", dist.Gamma(2.0, 1.0))
            numpyro.sample("y", dist.Poisson(rate), obs=counts)
        numpyro.sample("shares", dist.Dirichlet(jnp.array([2.0, 3.0, 5.0])))
        numpyro.deterministic("total", rate.sum())

    result = from_numpyro(run_numpyro(model, jnp.array([3, 7]), chains=2, draws=500))
    assert result.warnings == () and result.values["shares"].shape == (2, 500, 3)
    for site, expected in {"group.rate": [2.5, 4.5], "shares": [0.2, 0.3, 0.5], "total": 7}.items():
        assert_near(result, expected, name=site)
        assert (result.variance_reduction[site] > 50).all()
    assert set(result.to_arviz().posterior.data_vars) == {"group.rate", "shares", "total"}


@pytest.mark.parametrize(
    ("prior", "frozen"),
    [
        (dist.Uniform(0.3, 0.8), stats.uniform(0.3, 0.5)),
        pytest.param([dist.Gamma(3.0, 2.0)], stats.gamma(3, scale=0.5), marks=pytest.mark.slow),
    ],
)
@pytest.mark.promotes
def test_numpyro_distributions_as_priors(prior, frozen):
    expected = frozen.expect(lambda x: x**2 * np.exp(-4 * x)) / frozen.expect(lambda x: x * np.exp(-4 * x))
    assert_agrees(rvjax.estimate(key(0), models.Exponential(4.0, prior=prior), num_chains=4, num_draws=1000), expected)


def test_a_prior_on_a_simplex_is_refused():
    with pytest.raises(ValueError, match="box"):
        models.Ising(np.eye(3), field=True, prior=dist.Dirichlet(jnp.ones(2)))


NAME = r"$\nosuchcommand{a/b}$"


@pytest.fixture(scope="module")
def result():
    estimate = rvjax.estimate(key(0), models.Exponential(4.0), num_chains=4, num_draws=1000)
    return dataclasses.replace(estimate, names=(NAME,), parameter_names=(NAME,))


@pytest.mark.versions
def test_arviz_and_pandas_keep_names_and_values(result):
    import arviz

    data, table = result.to_arviz(), result.to_pandas()
    (name,) = data.posterior.data_vars
    assert data.posterior[name].shape == (4, 1000) and data.sample_stats["score"].coords["parameter"].item() == NAME
    np.testing.assert_allclose(data.controlled[name].mean(), table.loc[NAME, "mean"], rtol=1e-5)
    np.testing.assert_allclose(arviz.mcse(data)[name], table.loc[NAME, "plain_mcse"], rtol=0.15)


@pytest.mark.parametrize("plot", ["trace", "running_mean", "density", "variance_reduction"])
def test_plots_draw_the_data_and_keep_names_as_text(result, plot):
    figure = getattr(rvjax.plots, plot)({128: result} if plot == "variance_reduction" else result)
    figure.savefig(io.BytesIO())
    x, y = figure.axes[0].lines[-1].get_data()
    expected = {
        "trace": lambda: (y, np.ravel(result.controlled)[:2000], 0),
        "running_mean": lambda: (y[-1], result.mean[0], 1e-5),
        "density": lambda: (
            y,
            stats.gamma.pdf(x, 2, scale=1 / 4),
            SIGMAS * rvjax.summaries.density(result, x).mcse.max(),
        ),
        "variance_reduction": lambda: (y, result.variance_reduction, 0),
    }[plot]()
    np.testing.assert_allclose(*expected[:2], atol=expected[2])
    assert figure.axes[0].get_title() == NAME


def test_a_missing_extra_says_what_to_install(result, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match=r"pip install matplotlib.*\[plot\]"):
        rvjax.plots.trace(result)
