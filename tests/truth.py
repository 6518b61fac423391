"""Right answers that rvjax did not produce, and assertions with tolerances from the Monte Carlo error."""

import functools
from pathlib import Path

import chex
import jax
import numpy as np
from scipy import stats
from scipy.special import logsumexp

from benchmarks import exact
from benchmarks.answers import ANSWERS
from benchmarks.exact import gradient, grid, kalman_log_likelihood, log_z  # noqa: F401
from benchmarks.small_graphs import all_graphs  # noqa: F401

ISING, GAMANEG, SIR = ANSWERS["lattice"], ANSWERS["Gamaneg"], ANSWERS["SIR"]
SIGMAS = 4.5  # a false alarm in about 150,000 comparisons

DATA = Path(__file__).parent / "data"

key = jax.random.key


def assert_same(first, second):
    chex.assert_trees_all_equal(first, second, strict=True)


def assert_near(result, truth, accuracy=0.0, ceiling=0.1, name=None):
    """Within the result's own error bar, which must be under `ceiling` posterior sds, since any mean is within a wide
    enough one. The default is the error of 100 independent draws, and suits plain means and peers' short runs.

    `name` picks one part of a result whose means are a dict.
    """
    mean, mcse, sd = (np.asarray(x if name is None else x[name]) for x in (result.mean, result.mcse, result.sd))
    assert (mcse <= ceiling * sd).all(), f"the error bar is too wide\n{result}"
    assert (np.abs(mean - np.asarray(truth)) <= SIGMAS * np.hypot(mcse, accuracy)).all(), f"truth {truth}\n{result}"


def assert_agrees(result, truth, accuracy=0.0, ceiling=0.01):
    """`assert_near`, with no warning, and by default as precise as 10,000 independent draws."""
    assert result.warnings == ()
    assert_near(result, truth, accuracy, ceiling)


def assert_mean(rows, truth):
    """For independent rows."""
    rows = np.asarray(rows, float)
    error, tolerance = np.abs(rows.mean(0) - truth), SIGMAS * rows.std(0) / np.sqrt(len(rows))
    assert (error <= tolerance + 1e-5 * (1 + np.abs(truth))).all(), f"{rows.mean(0)} against {truth} +/- {tolerance}"


def assert_moments(rows, statistics, theta, log_base=0.0):
    """The first and second moments of simulated statistics, against those of every state."""
    weights = stats_weights(statistics, theta, log_base)
    mean = weights @ statistics
    assert_mean(rows, mean)
    assert_mean((np.asarray(rows) - mean) ** 2, weights @ (statistics - mean) ** 2)


def stats_weights(statistics, theta, log_base=0.0):
    energy = statistics @ np.asarray(theta) + log_base
    return np.exp(energy - logsumexp(energy))


def posterior_mean(points, log_density):
    return exact.grid_moments(points, log_density)[0]


def log_normal_prior(points, scale):
    return stats.norm.logpdf(points, 0, scale).sum(-1)


@functools.cache
def ising_mean_statistic(coupling):
    return (exact.ising_log_z(16, 16, coupling + 1e-5) - exact.ising_log_z(16, 16, coupling - 1e-5)) / 2e-5


@functools.cache
def ising_truncated_mean(low, high):
    nodes, weights = np.polynomial.legendre.leggauss(14)
    points = low + (nodes + 1) * (high - low) / 2
    log_density = np.array([294 * x - exact.ising_log_z(16, 16, x) for x in points]) + np.log(weights)
    return posterior_mean(points[:, None], log_density)


@functools.cache
def gamaneg_truncated_mean(low, high):
    nodes, weights = np.polynomial.legendre.leggauss(24)
    axes = [a + (nodes + 1) * (b - a) / 2 for a, b in zip(low, high, strict=True)]
    points = exact.mesh(*axes)
    log_density = points @ [29, 101] - exact.two_star_log_z(16, points) + np.log(np.outer(weights, weights)).ravel()
    return posterior_mean(points, log_density)


def gaussian_draws(seed, count, size, correlation=0.5):
    """Independent draws with mean (1, 2, ...), their exact scores, and that mean."""
    mean = np.arange(1.0, size + 1)
    covariance = correlation ** np.abs(np.subtract.outer(mean, mean))
    draws = np.random.default_rng(seed).multivariate_normal(mean, covariance, count)
    return draws, (mean - draws) @ np.linalg.inv(covariance), mean


def log_gamma_chains(seed, chains, count, correlation=0.8, noise=0.0, shape=3.0):
    """Autocorrelated draws of the log of a gamma variable, whose mean is digamma(shape), with noisy scores."""
    generator = np.random.default_rng(seed)
    z = generator.normal(size=(chains, count, 1))
    for t in range(1, count):
        z[:, t] = correlation * z[:, t - 1] + np.sqrt(1 - correlation**2) * z[:, t]
    draws = np.log(stats.gamma.ppf(stats.norm.cdf(z), shape))
    return draws, shape - np.exp(draws) + noise * generator.normal(size=z.shape)
