"""A density that does not vanish at an edge must not give a small error bar around a biased mean."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import signal, special, stats
from truth import assert_near

import rvjax
from rvjax._core.status import Status
from rvjax.adapters import from_blackjax

SHAPE = (4, 1000)


def normals(rho, seed=0):
    """Two standard normal chains with this autocorrelation, which the examples transform."""
    noise = np.random.default_rng(seed).normal(size=(4, 1200, 2))
    return signal.lfilter([(1 - rho**2) ** 0.5], [1, -rho], noise, axis=1)[:, 200:].transpose(2, 0, 1)


def cut(z, at):
    return stats.truncnorm(-at, np.inf).ppf(special.ndtr(z))


def pair(*columns):
    return np.stack(columns, -1)


def correlated(first, second):
    """The second is normal about the first, which is standard normal where it is not cut off."""
    return pair(first, 0.8 * first + 0.6 * second), pair(-first + 0.8 * second / 0.6, -second / 0.6)


@pytest.mark.parametrize(("rho", "at", "sign"), [(0, 2.5, 1), (0, 2.5, -1), (0.5, 2.2, 1)])
def test_the_draws_and_scores_alone_show_a_cut(rho, at, sign):
    first, second = normals(rho)
    draws, scores = (sign * x[..., ::-1] for x in correlated(cut(first, at), second))
    exact = sign * stats.truncnorm(-at, np.inf).mean() * np.array([0.8, 1])
    result = rvjax.reduce_variance(draws, scores)
    assert result.status == Status.UNDECLARED_BOUND
    assert_near(result, exact)
    assert "theta[1] stops at" in result.warnings[0] and "bounds=" in result.warnings[0]
    assert abs(result.details["last_draw"][1] + sign * at) < 0.05

    low, high = np.sort([[-np.inf, -sign * at], [np.inf, sign * np.inf]], axis=0)
    mended = rvjax.reduce_variance(result, result.scores, bounds=(low, high))
    assert not mended.warnings and (abs(mended.mean - exact) < 4 * mended.mcse).all()
    assert (mended.mcse < result.mcse / 3).all()


@pytest.mark.slow
def test_a_cut_is_found_under_jit():
    first, second = normals(0)
    result = jax.jit(rvjax.reduce_variance)(*correlated(cut(first, 2.5), second))
    assert result.status == Status.UNDECLARED_BOUND and "theta[0] stops at -2.4" in result.warnings[0]


def funnel(a, b):
    return pair(a, b * np.exp(a / 2)), pair(-a + (b**2 - 1) / 2, -b * np.exp(-a / 2))


def banana(a, b):
    return pair(a, a**2 + 0.3 * b), pair(-a + 2 * a * b / 0.3, -b / 0.3)


def skewed_and_heavy(a, b):
    gamma, student = stats.gamma(4).ppf(special.ndtr(a)), stats.t(3).ppf(special.ndtr(b))
    return pair(gamma, student), pair(3 / gamma - 1, -4 * student / (3 + student**2))


def flat_and_two_modes(a, b):
    flat = stats.gennorm(8).ppf(special.ndtr(a))
    modes = b + 8 * (np.random.default_rng(0).random(SHAPE) < 0.003)
    return pair(flat, modes), pair(-8 * flat**7, -modes + 8 * special.expit(special.logit(0.003) + 8 * modes - 32))


def noisy_scores(a, b):
    return pair(a, b), np.random.default_rng(0).normal(-pair(a, b))


@pytest.mark.parametrize("posterior", [correlated, funnel, banana, skewed_and_heavy, flat_and_two_modes, noisy_scores])
def test_ordinary_posteriors_show_none(posterior):
    for seed, rho in enumerate((0, 0, 0.5, 0.95), 1):
        assert not rvjax.reduce_variance(*posterior(*normals(rho, seed))).status & Status.UNDECLARED_BOUND


def test_a_density_that_vanishes_linearly_counts_only_the_draws_that_its_tail_lacks():
    """The paper's exponential example has such a posterior. Eight draws are missing here, as in one run of 3,000."""
    gamma = stats.gamma(2).ppf((np.random.default_rng(0).permutation(4000).reshape(SHAPE) + 8) / 4008)
    draws, scores = pair(gamma, normals(0)[0]), pair(1 / gamma - 1, -normals(0)[0])
    assert not rvjax.reduce_variance(draws, scores).status & Status.UNDECLARED_BOUND


def ordered(x):
    return jnp.where(x[1] - x[0] > -3.5, -(x**2).sum() / 2, -jnp.inf)


def test_the_density_shows_a_cut_across_the_axes_that_slow_chains_hide():
    gap, total = normals(0.9)
    gap = cut(gap, 3.5 / 2**0.5)
    draws = pair(total - gap, total + gap) / 2**0.5
    result = from_blackjax(draws, ordered, chain_axis=0)
    assert result.status == Status.UNDECLARED_BOUND and "it is zero at" in result.warnings[0]
    np.testing.assert_array_equal(result.mean, result.plain_mean)


def fading(x):
    return 3 * jnp.log(x[0]) - x[0] + jnp.where(x[1] > -2.5, -(x[1] ** 2) / 2, -jnp.inf)


@pytest.mark.slow
def test_a_density_that_fades_to_zero_or_declares_its_bound_keeps_its_controls():
    first, second = normals(0)
    draws = pair(stats.gamma(4).ppf(special.ndtr(first)), cut(second, 2.5))
    result = from_blackjax(draws, fading, chain_axis=0, bounds=([-np.inf, -2.5], np.inf))
    assert not result.warnings and abs(result.mean[0] - 4) < 4 * result.mcse[0] < result.plain_mcse[0]
    assert "zero at theta[1] = -2.5" in from_blackjax(draws, fading, chain_axis=0).warnings[0]


@pytest.mark.slow
@pytest.mark.promotes
def test_a_numpyro_factor_that_cuts_the_posterior_is_found():
    numpyro = pytest.importorskip("numpyro")

    def model():
        a = numpyro.sample("a", numpyro.distributions.Normal())
        numpyro.sample("b", numpyro.distributions.LogNormal())
        numpyro.factor("limit", jnp.where(a > -2.5, 0.0, -jnp.inf))

    mcmc = numpyro.infer.MCMC(numpyro.infer.BarkerMH(model), num_warmup=200, num_samples=2000, progress_bar=False)
    mcmc.run(jax.random.key(0))
    result = rvjax.adapters.from_numpyro(mcmc)
    assert result.status == Status.UNDECLARED_BOUND and "zero at a = -2.5" in result.warnings[0]
    assert_near(result, stats.truncnorm(-2.5, np.inf).mean(), name="a")
    assert "unconstrained values, such as logs, for b." in rvjax.summaries.cdf(result, 0.0).warnings[0]
