"""Derivatives of scores and surrogates are right, or refused."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import logsumexp

import rvjax
from rvjax import models, priors, scores

KEY = jax.random.key(0)
COUNTS = np.array([3, 0, 4, 2, 6])


def poisson():
    def simulate(key, theta):
        return jax.random.poisson(key, jnp.exp(theta[0]), (5,))

    return models.GibbsRandomField(COUNTS, jnp.sum, simulate=simulate, prior=priors.Flat())


def assert_mean(estimates, truth):
    """Rows are independent, so their spread gives the error, which must also be small beside the truth."""
    rows = np.asarray(estimates, float)
    error = rows.std(0, ddof=1) / len(rows) ** 0.5
    assert (np.abs(rows.mean(0) - truth) <= 4.5 * error).all(), (rows.mean(0), truth)
    assert error.max() < 0.04 * np.abs(truth).max()


def slopes(model, theta, count=200, **options):
    """Independent estimates of the score's derivative, shaped (count, d, d)."""
    point = jnp.array(theta)
    return jax.jit(jax.jacfwd(lambda at: rvjax.score(KEY, model, jnp.tile(at, (count, 1)), **options)))(point)


def differences(function, theta, step=1e-3):
    """The Hessian of a NumPy function."""
    steps = step * np.eye(len(theta))
    corners = list(itertools.product((1, -1), repeat=2))
    rows = [[sum(a * b * function(theta + a * u + b * v) for a, b in corners) for v in steps] for u in steps]
    return np.array(rows) / (4 * step**2)


@pytest.mark.slow
def test_a_surrogates_hessian_holds_the_likelihood():
    f = rvjax.surrogate(KEY, models.Exponential([1.0, 3.0], prior=priors.Normal(0, 2)), near=[0.5], num_simulations=8)
    found = jax.jit(jax.vmap(jax.grad(jax.grad(f)), (None, 0)))(0.5, jax.random.split(KEY, 200))
    assert_mean(found, -2 / 0.5**2 - 1 / 4)
    with pytest.raises(TypeError, match="a surrogate twice"):
        jax.eval_shape(jax.jacfwd(jax.hessian(f)), 0.5, KEY)


@pytest.mark.slow
def test_a_lattice_with_missing_sites_matches_enumeration():
    lattice = np.array([[1, 1, np.nan], [-1, np.nan, 1], [-1, -1, 1]])
    grids = np.array(list(itertools.product((-1, 1), repeat=9))).reshape(-1, 3, 3)
    pairs = (grids[:, 1:] * grids[:, :-1]).sum((1, 2)) + (grids[..., 1:] * grids[..., :-1]).sum((1, 2))
    statistics = np.column_stack([grids.sum((1, 2)), pairs])
    fits = ((grids == lattice) | np.isnan(lattice)).all((1, 2))

    def log_posterior(theta):
        return logsumexp(statistics[fits] @ theta) - logsumexp(statistics @ theta) - theta @ theta / 50

    found = slopes(
        models.Ising(lattice, field=True), [0.1, 0.2], score_method=scores.Plain(num_sweeps=16), num_simulations=2
    )
    assert_mean(found, differences(log_posterior, np.array([0.1, 0.2])))


@pytest.mark.slow
def test_a_density_that_is_not_linear_in_theta():
    model = models.Unnormalised(
        COUNTS,
        lambda y, theta: -(y**2).sum() / (2 * theta[0] ** 2),
        simulate=lambda key, theta: theta[0] * jax.random.normal(key, (5,)),
        prior=priors.Uniform(0, 9),
        init=[2.0],
    )
    assert_mean(slopes(model, [2.0], num_simulations=2), 5 / 2.0**2 - 3 * (COUNTS**2).sum() / 2.0**4)


@pytest.mark.slow
def test_an_exact_score_differentiates():
    rows, matrix = np.array([0.1, 1.3, 0.8, -0.4]), np.array([[0.8, 0.2], [0.3, 0.7]])
    model = models.HiddenMarkov(
        rows,
        initial=lambda theta: jnp.ones(2) / 2,
        transition=lambda theta: matrix,
        log_emission=lambda y, x, theta: -((y - theta[x]) ** 2) / 2,
        prior=priors.Flat(),
        init=[0.0, 1.0],
    )
    paths = np.array(list(itertools.product((0, 1), repeat=4)))

    def log_likelihood(theta):
        return logsumexp(np.log(matrix[paths[:, :-1], paths[:, 1:]]).sum(1) - ((rows - theta[paths]) ** 2).sum(1) / 2)

    np.testing.assert_allclose(slopes(model, [0.0, 1.0], 1)[0], differences(log_likelihood, np.eye(2)[1]), rtol=1e-4)


@pytest.mark.slow
def test_a_score_differentiates_in_what_its_prior_closes_over():
    def score(rate):
        return rvjax.score(KEY, models.Exponential(4.0, prior=lambda theta: -rate * theta[0] ** 2), [0.75])[0]

    np.testing.assert_allclose(jax.grad(score)(2.0), -2 * 0.75, rtol=1e-6)


def test_a_priors_leaves_are_not_taken_for_data():
    def score(loc):
        return rvjax.score(KEY, models.Exponential(4.0, prior=priors.Normal(loc, 2)), [0.75])[0]

    np.testing.assert_allclose(jax.jit(jax.grad(score))(2.0), 1 / 2**2, rtol=1e-6)


def test_other_derivatives_are_refused():
    def latent(factor=1.0):
        return models.LatentVariable(
            1.0,
            lambda x, theta, y: -((x - factor * theta[0]) ** 2) - (y - x) ** 2,
            lambda key, theta, y: (y + jax.random.uniform(key), 0.0),
            prior=priors.Flat(),
            init=[0.0],
        )

    fixed, counts = latent(), poisson()
    for function, message in [
        (lambda x: rvjax.score(KEY, fixed, x[None]), "latent draws has no derivative"),
        (lambda x: rvjax.score(KEY, latent(x), [1.0]), "functions close over"),
        (lambda x: counts.simulate_statistics(KEY, x, 1)[0], "exact and continuous"),
    ]:
        with pytest.raises(TypeError, match=message):
            jax.eval_shape(jax.jacrev(jax.jit(function)), 1.0)


@pytest.mark.slow
def test_a_forecast_of_a_diffusion_differentiates_in_reverse_mode():
    model = models.SDE(
        lambda x, theta: theta,
        lambda x, theta: 1.0,
        [0.0, 2.0],
        [0.0, 1.0],
        prior=priors.Flat(),
        init=0.0,
        num_latent=1,
    )

    def last(drift):
        return rvjax.latent.forecast(KEY, model, drift[None], 3, num_draws=2).states.values[:, -1].mean()

    np.testing.assert_allclose(jax.jit(jax.grad(last))(0.5), 3 * 2.0, rtol=1e-5)
