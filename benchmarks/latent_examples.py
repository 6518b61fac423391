"""Latent-variable models with exact likelihoods. Each example is (model, log posterior, grid, a likely point)."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm
from scipy import stats
from scipy.special import expit, log_expit, logsumexp

from benchmarks import exact
from rvjax import models, priors


class Example(NamedTuple):
    model: Any
    log_posterior: Any
    axes: tuple
    point: np.ndarray

    def mean(self) -> np.ndarray:
        points = exact.grid(*self.axes)
        return exact.grid_moments(points, np.array([self.log_posterior(point) for point in points]))[0]

    def score(self) -> np.ndarray:
        return exact.gradient(self.log_posterior, self.point)


COUPLING, SHAPE = np.array([[-1.0, 0.8], [-0.5, -0.7]]), np.array([[1.0, 0.4], [0.4, 0.8]])
TIMES = np.append(0, np.random.default_rng(0).uniform(0.3, 0.9, 24).cumsum())


def ou_drift(x: jax.Array, theta: Any) -> jax.Array:
    return theta[0] * (jnp.asarray(COUPLING, x.dtype) @ x)


def ou_diffusion(x: jax.Array, theta: Any) -> jax.Array:
    return jnp.exp(theta[1]) * jnp.asarray(SHAPE, x.dtype)


def euler_transitions(theta: Any, num_latent: int) -> list[tuple[np.ndarray, np.ndarray]]:
    transitions = []
    for step in np.diff(TIMES) / (num_latent + 1):
        one, matrix, covariance = np.eye(2) + step * theta[0] * COUPLING, np.eye(2), np.zeros((2, 2))
        for _ in range(num_latent + 1):
            matrix, covariance = one @ matrix, one @ covariance @ one.T + step * np.exp(theta[1]) * SHAPE
        transitions.append((matrix, covariance))
    return transitions


@functools.cache
def ornstein_uhlenbeck(num_latent: int = 3, hidden: bool = False) -> Example:
    """Coupled, in 2-D, at uneven times. `hidden` adds noise to one coordinate, and gaps to both."""
    generator, rows = np.random.default_rng(1), [np.array([2.0, -1.0])]
    for matrix, covariance in euler_transitions([1.0, 0.0], num_latent):
        rows.append(generator.multivariate_normal(matrix @ rows[-1], covariance))
    observations, noise, options = np.array(rows), np.array([0.3 * hidden, 0.0]), {}
    if hidden:
        observations[:, 0] += 0.3 * generator.normal(size=len(rows))
        observations[::2, 1] = observations[5] = np.nan
        options = {"noise": noise, "initial_mean": [2.0, -1.0], "initial_covariance": 0.2 * np.eye(2)}
    first = observations if hidden else np.vstack([[np.nan] * 2, observations[1:]])

    def log_posterior(theta: Any) -> float:
        moves = euler_transitions(theta, num_latent)
        likelihood = exact.kalman_log_likelihood(first, rows[0], 0.2 * hidden * np.eye(2), moves, noise**2)
        return likelihood + stats.norm.logpdf(theta, [1, 0], 0.5).sum()

    prior = priors.Normal([1, 0], 0.5)
    model = models.SDE(
        ou_drift, ou_diffusion, TIMES, observations, prior=prior, init=[0.7, 0.3], num_latent=num_latent, **options
    )
    return Example(model, log_posterior, ((-0.8, 3.0, 24), (-1.8, 1.8, 24)), np.array([1.2, 0.1]))


@functools.cache
def linear_gaussian() -> Example:
    """An AR(1) state seen with noise, with a gap. The parameters are its coefficient and the log of its sd."""
    generator, states = np.random.default_rng(2), [0.0]
    for _ in range(29):
        states.append(0.7 * states[-1] + generator.normal())
    y = np.array(states) + generator.normal(size=30)
    y[7] = np.nan

    def log_posterior(theta: Any) -> float:
        moves = [(np.array([[theta[0]]]), np.array([[np.exp(2 * theta[1])]]))] * 29
        likelihood = exact.kalman_log_likelihood(y[:, None], np.zeros(1), np.eye(1), moves, np.ones(1))
        return likelihood + stats.norm.logpdf(theta, [0.5, 0], 0.3).sum()

    model = models.StateSpace(
        y,
        draw_initial=lambda key, theta: jax.random.normal(key),
        log_initial=lambda x, theta: norm.logpdf(x),
        draw_transition=lambda key, x, theta: theta[0] * x + jnp.exp(theta[1]) * jax.random.normal(key),
        log_transition=lambda following, x, theta: norm.logpdf(following, theta[0] * x, jnp.exp(theta[1])),
        log_emission=lambda y, x, theta: norm.logpdf(y, x),
        prior=priors.Normal([0.5, 0], 0.3),
        init=[0.3, 0.2],
    )
    return Example(model, log_posterior, ((-0.8, 1.6, 28), (-1.5, 1.3, 28)), np.array([0.6, 0.1]))


@functools.cache
def hidden_markov() -> Example:
    """Two states with means -m and m. The parameters are the logit of staying, and m."""
    generator = np.random.default_rng(3)
    y = np.cumprod(np.where(generator.random(30) < 0.8, 1, -1)) + generator.normal(size=30)

    def log_posterior(theta: Any) -> float:
        stay, forward, total = expit(theta[0]), np.array([0.5, 0.5]), 0.0
        for emission in stats.norm.pdf(y[:, None], [-theta[1], theta[1]]):
            forward = forward * emission
            total += np.log(forward.sum())
            forward = forward / forward.sum() @ np.array([[stay, 1 - stay], [1 - stay, stay]])
        return total + stats.norm.logpdf(theta, 1, [0.7, 0.3]).sum()

    def transition(theta: Any) -> jax.Array:
        stay = jax.nn.sigmoid(theta[0])
        return jnp.array([[stay, 1 - stay], [1 - stay, stay]])

    model = models.HiddenMarkov(
        y,
        initial=lambda theta: jnp.array([0.5, 0.5]),
        transition=transition,
        log_emission=lambda y, state, theta: norm.logpdf(y, jnp.where(state, theta[1], -theta[1])),
        prior=priors.Normal(1, [0.7, 0.3]),
        init=[0.5, 0.7],
    )
    return Example(model, log_posterior, ((-2, 4.5, 30), (-0.3, 2.2, 30)), np.array([1.3, 0.8]))


@functools.cache
def random_effects(own: bool = False) -> Example:
    """Groups of unequal size. `own` writes the model by hand, proposing from the prior."""
    generator = np.random.default_rng(4)
    groups, x = generator.integers(20, size=100), generator.normal(size=100)
    y = generator.random(100) < expit(x + generator.normal(size=20)[groups])
    members, (nodes, weights) = groups == np.arange(20)[:, None], np.polynomial.hermite_e.hermegauss(80)

    def log_posterior(theta: Any) -> float:
        rows = log_expit((2 * y - 1)[:, None] * (theta[0] * x[:, None] + np.exp(theta[1]) * nodes))
        return logsumexp(members @ rows, b=weights, axis=1).sum() + stats.norm.logpdf(theta, 0, [1, 0.5]).sum()

    def log_joint(z: jax.Array, theta: Any, group: dict[str, jax.Array]) -> jax.Array:
        logit = theta[0] * group["x"] + jnp.exp(theta[1]) * z
        return jnp.where(group["member"], jax.nn.log_sigmoid(group["sign"] * logit), 0).sum() + norm.logpdf(z)

    def draw(key: jax.Array, theta: Any, group: dict[str, jax.Array]) -> tuple[jax.Array, jax.Array]:
        z = jax.random.normal(key)
        return z, norm.logpdf(z)

    prior = priors.Normal(0, [1, 0.5])
    if own:
        rows = np.argsort(~members, axis=1, kind="stable")[:, : members.sum(1).max()]
        data = {"x": x[rows], "sign": 2.0 * y[rows] - 1, "member": np.take_along_axis(members, rows, 1)}
        model = models.LatentVariable(data, log_joint, draw, prior=prior, init=[0, 0], grouped=True)
    else:
        model = models.RandomEffectsLogistic(y, x[:, None], groups, prior=prior)
    return Example(model, log_posterior, ((-0.8, 3.2, 32), (-2.6, 2.0, 32)), np.array([0.8, 0.2]))


EXAMPLES = {
    "ornstein_uhlenbeck": ornstein_uhlenbeck,
    "hidden_ornstein_uhlenbeck": lambda: ornstein_uhlenbeck(1, hidden=True),
    "linear_gaussian": linear_gaussian,
    "hidden_markov": hidden_markov,
    "random_effects": random_effects,
    "own_random_effects": lambda: random_effects(own=True),
}
