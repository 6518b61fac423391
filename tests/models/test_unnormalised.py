"""Densities that are not linear in theta, against closed forms and quadrature."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import truth
from scipy import stats
from truth import assert_agrees, assert_mean, key

import rvjax
from benchmarks import unnormalised
from rvjax import models, priors
from rvjax.samplers import Langevin

Y = np.random.default_rng(0).normal(1, 1.5, 12)
PRIOR = priors.Normal(0, 0.7)


def log_density(y, theta):
    """A normal sample, by its mean and the log of its sd."""
    return -(((y - theta[0]) * jnp.exp(-theta[1])) ** 2).sum() / 2


def simulate(key, theta):
    return theta[0] + jnp.exp(theta[1]) * jax.random.normal(key, Y.shape)


def sweep(key, y, theta):
    return theta[0] + 0.6 * (y - theta[0]) + 0.8 * (simulate(key, theta) - theta[0])


def normal(density=log_density, **options):
    return models.Unnormalised(Y, density, **{"prior": PRIOR, "init": [0.5, 0.2], **options})


def log_likelihood(points):
    return stats.norm.logpdf(Y, points[..., :1], np.exp(points[..., 1:])).sum(-1)


POINTS = truth.grid((-2, 3.5, 200), (-1.5, 2, 200))
LOG_POSTERIOR = log_likelihood(POINTS) + truth.log_normal_prior(POINTS, 0.7)


@pytest.mark.parametrize(
    ("way", "sampler"),
    [({"simulate": simulate}, None), pytest.param({"sweep": sweep}, Langevin(), marks=pytest.mark.slow)],
)
def test_the_posterior_matches_quadrature(way, sampler):
    result = rvjax.estimate(key(0), normal(**way), sampler=sampler, num_draws=200)
    assert_agrees(result, truth.posterior_mean(POINTS, LOG_POSTERIOR))
    assert (result.mcse < result.plain_mcse / 2).all()


def test_the_score_is_the_likelihoods_gradient_under_jit():
    theta, model = np.array([0.4, 0.6]), normal(simulate=simulate, prior=priors.Flat())
    scores = jax.jit(lambda rows: rvjax.score(key(0), model, rows))(np.tile(theta, (500, 1)))
    assert_mean(scores, truth.gradient(log_likelihood, theta))


@pytest.mark.parametrize(
    ("way", "message"),
    [
        ({"simulate": lambda key, theta: simulate(key, theta * np.array([1, 0.5]))}, r"theta\[1\] 0\.[3-7]"),
        ({"sweep": lambda key, y, theta: sweep(key, y, theta * np.array([-1.0, 1.0]))}, r"theta\[0\] -"),
    ],
    ids=["a variance for an sd", "a sign"],
)
def test_a_simulator_of_another_model_is_refused(way, message):
    with pytest.raises(ValueError, match=f"does not draw from log_density.*{message}.*same order"):
        rvjax.estimate(key(0), normal(**way))


@pytest.mark.slow
def test_sweeps_of_another_model_are_reported():
    model = normal(sweep=lambda key, y, theta: sweep(key, y, theta * np.array([1.0, 2.0])))
    text = rvjax.sample(key(0), model, num_draws=300).warnings[0]
    assert "does not draw from log_density" in text and "theta[1]" in text


def test_a_parameter_that_is_only_compared_is_refused():
    model = normal(
        lambda y, theta: log_density(y, theta) + (y < theta[2]).sum(dtype=float), simulate=simulate, init=[0, 0, 1]
    )
    with pytest.raises(ValueError, match=r"theta\[2\] is zero in every simulation"):
        rvjax.sample(key(0), model)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: normal(), "exactly one"),
        (lambda: normal(lambda y, theta: y * theta[0], simulate=simulate), "one number"),
        (lambda: normal(lambda y, theta: jnp.log(-theta[0]), simulate=simulate), "nan for the data"),
        (lambda: normal(lambda y, theta: jnp.sqrt(theta[1]), simulate=simulate, init=[1, 0]), r"theta\[1\] is not fin"),
        (lambda: normal(simulate=lambda key, theta: theta), "shaped like the data"),
        (lambda: normal(simulate=simulate, prior=priors.Uniform(1, 2)), "init is outside"),
        (lambda: normal(simulate=simulate, init=np.zeros(1001)), "limits"),
    ],
)
def test_bad_input_is_refused(build, message):
    with pytest.raises(ValueError, match=message):
        build()


@pytest.mark.slow
def test_the_evidence_matches_quadrature():
    origin = np.array([0.5, 0.3])
    evidence = rvjax.log_evidence(key(0), normal(simulate=simulate), reference=(origin, log_likelihood(origin)))
    cell = np.prod([np.diff(np.unique(axis))[0] for axis in POINTS.T])
    assert abs(evidence.value - np.log(np.exp(LOG_POSTERIOR).sum() * cell)) < truth.SIGMAS * evidence.error < 0.2


@pytest.mark.slow
def test_a_count_regression_matches_quadrature():
    result = rvjax.estimate(key(1), unnormalised.model(sweep=unnormalised.sweep), sampler=Langevin())
    assert_agrees(result, unnormalised.answer())
