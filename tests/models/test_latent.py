import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import truth
from scipy import stats
from truth import assert_agrees, assert_mean, key

import rvjax
from benchmarks import latent_examples
from benchmarks.latent_examples import EXAMPLES
from rvjax import models, priors
from rvjax.scores import Fisher

TIMES, OBSERVATIONS = rvjax.datasets.sir()
SIR = models.SIR(TIMES, OBSERVATIONS, population=1000)
slow = pytest.mark.slow


@pytest.mark.parametrize(
    ("name", "pathwise", "count"),
    [
        pytest.param("ornstein_uhlenbeck", False, 3, marks=slow),
        pytest.param("hidden_ornstein_uhlenbeck", None, 1, marks=slow),
        pytest.param("hidden_ornstein_uhlenbeck", False, 2, marks=slow),
        pytest.param("linear_gaussian", None, 1, marks=slow),
        pytest.param("hidden_markov", None, 2, marks=slow),
        pytest.param("random_effects", None, 5, marks=slow),
        ("own_random_effects", None, 2),
    ],
)
def test_scores_at_other_samplers_draws_are_unbiased(name, pathwise, count):
    example = EXAMPLES[name]()
    draws = np.tile(example.point, (300 if "hidden" in name or "linear" in name else 4000, 1))
    assert_mean(
        rvjax.score(key(0), example.model, draws, num_simulations=count, score_method=Fisher(pathwise)), example.score()
    )


@pytest.mark.parametrize("name", [pytest.param(n, marks=() if n == "random_effects" else slow) for n in EXAMPLES])
def test_posterior_means_are_exact(name):
    example = EXAMPLES[name]()
    result = rvjax.estimate(key(0), example.model, num_chains=8, num_draws=250)
    assert_agrees(result, example.mean(), accuracy=1e-5)
    assert (result.mcse < result.plain_mcse).all()


@pytest.mark.slow
def test_the_bridge_is_exact_for_a_linear_sde_with_fifty_latent_points():
    example = latent_examples.ornstein_uhlenbeck(50)
    scores = rvjax.score(key(0), example.model, np.tile(example.point, (8, 1)), num_simulations=1)
    np.testing.assert_allclose(scores, np.tile(example.score(), (8, 1)), atol=5e-3)


@slow
def test_diffusion_parameters_mix_with_fifty_latent_points():
    example = latent_examples.ornstein_uhlenbeck(50)
    result = rvjax.estimate(
        key(0), example.model, num_chains=8, num_draws=250, sampler=rvjax.samplers.PseudoMarginal(2)
    )
    assert_agrees(result, example.mean(), accuracy=1e-5)
    assert ((result.sd / result.plain_mcse) ** 2 > 500).all()


@slow
def test_sir_by_default():
    result = rvjax.estimate(key(0), SIR)
    assert_agrees(result, truth.SIR.mean, truth.SIR.accuracy)
    assert (result.mcse < 0.005 * result.sd).all() and (result.variance_reduction > 1000).all()


@slow
def test_sir_at_the_papers_settings():
    control = rvjax.Polynomial(2, fit="least_squares")
    result = rvjax.estimate(
        key(0), SIR, num_simulations=100, control=control, score_method=Fisher(False), num_draws=250
    )
    assert_agrees(result, truth.SIR.mean, truth.SIR.accuracy)
    assert (result.variance_reduction > 200).all()


def test_the_gradient_is_the_papers_closed_form(x64):
    fine = np.linspace(0, 35, 19 * 6 + 1)
    path, theta, step = (
        np.column_stack([np.interp(fine, TIMES, x) for x in OBSERVATIONS.T]),
        np.array([0.5, 0.25]),
        fine[1],
    )
    expected, density = np.zeros(2), 0.0
    for (s, i), after in zip(path[:-1], path[1:], strict=True):
        drifts = np.array([[-s * i, s * i], [0, -i]])
        diffusions = np.array([[[s * i, -s * i], [-s * i, s * i]], [[0, 0], [0, i]]]) / 1000
        residual, covariance = after - (s, i) - theta @ drifts * step, np.tensordot(theta, diffusions, 1)
        inverse = np.linalg.inv(covariance)
        density += stats.multivariate_normal.logpdf(residual, cov=covariance * step)
        for j in range(2):
            expected[j] += -np.trace(inverse @ diffusions[j]) / 2 + drifts[j] @ inverse @ residual
            expected[j] += residual @ inverse @ diffusions[j] @ inverse @ residual / (2 * step)
    value, gradient = jax.jit(jax.value_and_grad(SIR.log_density))(theta, path)
    np.testing.assert_allclose([value, *gradient], [density, *expected], rtol=1e-8)

    path[10, 1] = -0.01
    value, gradients = jax.jit(jax.value_and_grad(SIR.log_density, (0, 1)))(theta, path)
    assert value == -np.inf and all(np.isfinite(part).all() for part in gradients)


@slow
def test_paths_that_leave_the_state_space_bias_no_score():
    """Brownian motion killed below zero, where the density does not vanish: one latent point, by quadrature."""
    diffusion = lambda x, theta: jnp.where(x > 0, theta[0], jnp.nan)[None]  # noqa: E731
    model = models.SDE(
        lambda x, theta: 0 * x, diffusion, [0, 1], [0.2, 0.3], prior=priors.Flat(), init=[1.0], num_latent=1
    )

    def log_likelihood(theta):
        return stats.norm.logpdf(0.1, 0, theta[0] ** 0.5) + stats.norm.logcdf(0.25 / (theta[0] / 4) ** 0.5)

    scores = rvjax.score(key(0), model, np.ones(20_000), num_simulations=4)
    assert_mean(scores, truth.gradient(log_likelihood, np.ones(1))[0])


@slow
def test_an_sde_in_four_dimensions(x64):
    rows, theta = np.random.default_rng(0).normal(size=(4, 4)), np.array([0.6])
    model = models.SDE(
        lambda x, t: -t[0] * x,
        lambda x, t: jnp.eye(4) + 0.3,
        range(4),
        rows,
        prior=priors.Flat(),
        init=theta,
        num_latent=1,
    )

    def log_likelihood(t):
        decay = 1 - t[0] / 2
        return stats.multivariate_normal.logpdf(
            rows[1:] - decay**2 * rows[:-1], cov=(1 + decay**2) / 2 * (np.eye(4) + 0.3)
        ).sum()

    np.testing.assert_allclose(rvjax.score(key(0), model, theta), truth.gradient(log_likelihood, theta), rtol=1e-6)


def test_forward_simulation_has_the_euler_variance():
    path = models.simulate_sde(
        key(0), lambda x, t: -t[0] * x, lambda x, t: jnp.array([[2.0]]), 0.8, range(5000), 0.0, num_latent=1
    )
    innovations = path[1:, 0] - 0.36 * path[:-1, 0]
    assert_mean(np.column_stack([innovations, innovations**2, innovations * path[:-1, 0]]), [0, 1.36, 0])
    new = SIR.simulate(key(1), [0.5, 0.25])
    assert new.shape == (20, 2) and (new > 0).all() and models.SIR(TIMES, new, population=1000)


def test_collapsed_weights_warn():
    def draw(key, theta, data):
        x = 30 * jax.random.normal(key, (3,))
        return x, jax.scipy.stats.norm.logpdf(x, 0, 30).sum()

    model = models.LatentVariable(
        np.ones(3), lambda x, t, y: -((x - t[0]) ** 2 + (y - x) ** 2).sum() / 2, draw, prior=priors.Normal(0, 1), init=0
    )
    assert "particle weights collapsed" in " ".join(
        rvjax.sample(key(0), model, num_chains=4, num_draws=20, num_warmup=0).warnings
    )


def test_pandas_objects_are_read_by_name():
    table = pd.DataFrame({"t": TIMES, "infected": OBSERVATIONS[:, 1], "susceptible": OBSERVATIONS[:, 0]})
    model = models.SIR(table["t"], table[["infected", "susceptible"]].astype("Float64"), population=1000)
    np.testing.assert_array_equal(model._values, OBSERVATIONS)


def replaced(array, index, value):
    array = array.copy()
    array[index] = value
    return array


@pytest.mark.parametrize(
    ("times", "observations", "message"),
    [
        (replaced(TIMES, 4, 1.0), OBSERVATIONS, "not sorted: row 4"),
        (replaced(TIMES, 4, TIMES[3]), OBSERVATIONS, "repeated: row 4"),
        (TIMES[1:], OBSERVATIONS, "a row for each of the 19 times"),
        (TIMES, OBSERVATIONS.T, "a row for each"),
        (TIMES, OBSERVATIONS[:, 0], "two columns"),
        (TIMES, OBSERVATIONS * 1000, "row 0.*counts"),
        (TIMES, replaced(OBSERVATIONS, (19, 1), 0), "row 19 has zero infected"),
        (TIMES, replaced(OBSERVATIONS, (0, 1), np.nan), "initial_mean"),
        (pd.date_range("2020-01-01", periods=20), OBSERVATIONS, "Convert the dates"),
    ],
)
def test_bad_sir_data_name_the_row_and_cause(times, observations, message):
    with pytest.raises((ValueError, TypeError), match=message):
        models.SIR(times, observations, population=1000)


@pytest.mark.parametrize(
    ("diffusion", "message"),
    [
        (lambda x, t: jnp.diag(x - 0.005 * x[::-1] - jnp.array([0.5, 0])), "not symmetric positive definite at row 9"),
        (lambda x, t: jnp.array([[1.0, 0.0], [0.5, 1.0]]), "not its square root"),
        (lambda x, t: jnp.ones((2, 2)), "full rank"),
        (lambda x, t: x[:1], r"covariance \(2, 2\)"),
    ],
)
def test_a_bad_diffusion_is_refused(diffusion, message):
    with pytest.raises(ValueError, match=message):
        models.SDE(lambda x, t: -x, diffusion, TIMES, OBSERVATIONS, prior=priors.Flat(), init=[1.0])
