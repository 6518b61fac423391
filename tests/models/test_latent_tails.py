"""Built proposals, for latents that are bounded or far from normal."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from truth import SIGMAS, assert_agrees, assert_mean, key

import rvjax
from benchmarks import hard
from rvjax import models, priors
from rvjax._core import random


def beta_kernel(x, theta, y):
    return y[0] * jnp.log(x) + y[1] * jnp.log1p(-x) + 0 * theta[0]


def gamma_kernel(x, theta, y):
    return y[0] * jnp.log(x) - y[1] * x + 0 * theta[0]


def shifted_kernel(x, theta, y):
    return gamma_kernel(3 - x, theta, y)


def cauchy_kernel(x, theta, y):
    return -jnp.log1p((x - y[0]) ** 2) + 0 * theta[0]


def of_kernel(kernel, **options):
    return models.LatentVariable(
        np.array([[-0.5, 2.0]]), kernel, grouped=True, prior=priors.Normal(0, 1), init=[0.0], **options
    )


@pytest.mark.parametrize(
    ("kernel", "options", "integral"),
    [
        (beta_kernel, {}, 16 / 15),
        (gamma_kernel, {}, (np.pi / 2) ** 0.5),
        (shifted_kernel, {"latent_bounds": (-np.inf, 3)}, (np.pi / 2) ** 0.5),
        (cauchy_kernel, {}, np.pi),
    ],
)
def test_the_weights_mean_is_the_integral_and_none_is_huge(kernel, options, integral):
    keys = random.split(np.zeros(2, np.uint32), 1, 20_000)
    weights = jax.jit(models.LatentVariable.weigh)(of_kernel(kernel, **options), np.zeros(1, np.float32), keys)
    assert_mean(np.exp(weights.log).T, integral)
    assert np.exp(weights.log).max() < 30 * integral and weights.exits.mean() < 2e-3


def test_bad_bounds_are_refused():
    with pytest.raises(ValueError, match="each low must be below"):
        of_kernel(gamma_kernel, latent_bounds=(1, 0))
    with pytest.raises(ValueError, match=r"latent_bounds must be \(low, high\)"):
        of_kernel(gamma_kernel, latent_bounds=0)
    with pytest.raises(ValueError, match="since draw was given"):
        of_kernel(gamma_kernel, latent_bounds=(0, 1), draw=lambda *_: (1.0, 0.0))


def test_the_check_names_an_undeclared_bound_and_a_far_mode():
    def far_apart(x, theta, y):
        return jnp.logaddexp(-(x**2) / 2, -((x - 120) ** 2) / 2) + 0 * theta[0]

    draws = np.zeros((4, 1))
    assert "latent_bounds=(low, high)" in of_kernel(shifted_kernel).notes_on(draws)[0]
    assert "second mode" in of_kernel(far_apart).notes_on(draws)[0]
    assert of_kernel(cauchy_kernel).notes_on(draws) == ()


@pytest.mark.slow
@pytest.mark.parametrize("name", list(hard.PROBLEMS)[2:])
def test_means_and_evidence_match_quadrature_with_no_warning(name):
    model, answer = (make() for make in hard.PROBLEMS[name])
    result = rvjax.estimate(key(0), model)
    assert_agrees(result, answer.mean, ceiling=0.06)
    evidence = rvjax.log_evidence(key(1), model, draws=result, target_error=0.03)
    assert abs(evidence.value - answer.log_evidence) < SIGMAS * evidence.error <= SIGMAS * 0.03
    assert evidence.warnings == ()
