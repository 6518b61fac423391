"""SDEs with the default grid, and the exact posteriors of their continuous-time models."""

import jax.numpy as jnp
import numpy as np
import truth
from scipy import stats

from rvjax import models, priors

EVEN = np.arange(30.0)
LONG_GAP = np.r_[np.arange(15.0), 44 + np.arange(15.0)]


def ou_drift(x, theta):
    return -theta[0] * x


def ou_diffusion(x, theta):
    return theta[1] * jnp.eye(1, dtype=x.dtype)


def ou_data(times, noise=0.0):
    generator, path = np.random.default_rng(0), [0.0]
    for gap in np.diff(times):
        path.append(path[-1] * np.exp(-0.3 * gap) + np.sqrt((1 - np.exp(-0.6 * gap)) / 0.6) * generator.normal())
    values = np.array(path) + noise * generator.normal(size=len(times))
    if noise:
        values[[4, 5, 11]] = np.nan
    return values


def ou(times, noise=0.0, **options):
    """The parameters are the rate and the variance. With noise, three rows are missing too."""
    prior, values = priors.Gamma(shape=4, scale=[0.1, 0.25]), ou_data(times, noise)
    return models.SDE(ou_drift, ou_diffusion, times, values, prior=prior, init=[0.3, 1], noise=noise, **options)


def ou_posterior(times, noise=0.0, num_latent=None, points=None):
    """Points and log-densities by the Kalman filter: in continuous time, or with `num_latent` Euler points."""
    points = truth.grid((0, 2, 400), (0, 4, 200)) if points is None else points
    rate, variance = points.T
    values = ou_data(times, noise)
    total = stats.gamma.logpdf(rate, 4, scale=0.1) + stats.gamma.logpdf(variance, 4, scale=0.25)
    mean, spread = values[0], noise**2
    for gap, value in zip(np.diff(times), values[1:], strict=True):
        if num_latent is None:
            decay, added = np.exp(-rate * gap), -np.expm1(-2 * rate * gap) / (2 * rate)
        else:
            step = gap / (num_latent + 1)
            decay = (1 - rate * step) ** (num_latent + 1)
            added = step * sum((1 - rate * step) ** (2 * power) for power in range(num_latent + 1))
        mean, spread = decay * mean, decay**2 * spread + variance * added
        if not np.isnan(value):
            total += stats.norm.logpdf(value, mean, np.sqrt(spread + noise**2))
            gain = spread / (spread + noise**2)
            mean, spread = mean + gain * (value - mean), (1 - gain) * spread
    return points, total


def cir():
    """The model, and its exact posterior. The level is 2, and the parameters are the rate and the volatility."""

    def transition(before, rate, volatility):
        scale = -(volatility**2) * np.expm1(-rate / 2) / (4 * rate)
        return stats.ncx2(8 * rate / volatility**2, before * np.exp(-rate / 2) / scale, scale=scale)

    generator, path = np.random.default_rng(1), [2.0]
    for _ in range(59):
        path.append(transition(path[-1], 0.8, 0.6).rvs(random_state=generator))
    path = np.array(path)
    points = truth.grid((0, 2.8, 70), (0.3, 1.2, 60))
    total = transition(path[:-1], points[:, :1], points[:, 1:]).logpdf(path[1:]).sum(1)
    model = models.SDE(
        lambda x, theta: theta[0] * (2 - x),
        lambda x, theta: theta[1] ** 2 * jnp.diag(x),
        np.arange(60) / 2,
        path,
        prior=priors.Gamma(shape=4, scale=0.2),
        init=[1, 1],
    )
    return model, (points, total + stats.gamma.logpdf(points, 4, scale=0.2).sum(1))


def moments(points, log_densities):
    """The posterior's mean and sd."""
    weights = np.exp(log_densities - log_densities.max())
    mean = np.average(points, 0, weights)
    return mean, np.sqrt(np.average((points - mean) ** 2, 0, weights))
