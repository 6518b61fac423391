"""SciPy's priors at large shapes, and its newer distribution objects."""

import jax
import numpy as np
import pytest
from scipy import stats

import rvjax
from rvjax.priors import as_prior

value_and_slope = jax.jit(jax.vmap(lambda prior, x: jax.value_and_grad(prior.log_prob)(x[None]), (None, 0)))


def check(prior, exact, points):
    """float32 holds a point to 6e-8 of itself, so the exact density is taken at the rounded one."""
    points = points.astype(np.float32)
    value, slope = value_and_slope(prior, points)
    at, step = points.astype(float), 1e-2 * np.ptp(points)
    np.testing.assert_allclose(value, exact(at), atol=2e-3)
    np.testing.assert_allclose(slope[:, 0] * step, (exact(at + step) - exact(at - step)) / 2, atol=2e-3)


@pytest.mark.parametrize(
    "frozen",
    [
        *(stats.t(df) for df in (30, 1001, 1e4, 1e6, np.inf)),
        stats.gamma(1e6, scale=1e-6),
        stats.chi2(1e6),
        stats.invgamma(1e6),
        stats.beta(2e5, 8e5),
        stats.beta(3, 1e6),
    ],
)
def test_large_shapes_keep_their_digits(frozen):
    check(as_prior(frozen), frozen.logpdf, frozen.ppf([0.1, 0.5, 0.9]))


def test_so_does_the_gamma_prior():
    exact = stats.gamma(1e6, scale=2)
    check(rvjax.priors.Gamma(shape=1e6, scale=2), exact.logpdf, exact.ppf([0.1, 0.5, 0.9]))


@pytest.mark.skipif(not hasattr(stats, "Logistic"), reason="an older SciPy")
@pytest.mark.parametrize(
    "build",
    [
        lambda: stats.Normal(),
        lambda: stats.Normal(mu=2, sigma=3),
        lambda: stats.Uniform(a=1, b=5),
        lambda: 1 - 2 * stats.Uniform(a=1, b=5),
        lambda: 2 * stats.Logistic() + 1,
    ],
)
def test_newer_objects_keep_their_density_and_support(build):
    distribution = build()
    prior = as_prior(distribution)
    check(prior, distribution.logpdf, distribution.icdf(np.array([0.1, 0.5, 0.9])))
    np.testing.assert_array_equal(prior.box(), distribution.support())
    with pytest.raises(TypeError, match="use one of those or of rvjax.priors"):
        as_prior(stats.exp(distribution))
