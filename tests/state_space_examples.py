"""Linear Gaussian state-space models with lagged or deterministic entries, and their exact posteriors."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import truth
from jax.scipy.stats import norm
from scipy import stats

from benchmarks.latent_examples import Example
from rvjax import models, priors

LENGTH, PRIOR_MEAN, PRIOR_SD = 20, np.array([0.5, -0.4]), 0.25


class Linear(NamedTuple):
    """x' = matrix @ x + loading * noise, with one normal noise. The first entry is observed."""

    matrix: Any
    loading: Any
    read: int = 0  # the entry whose density log_transition gives
    first: Any = None  # a first state that theta fixes; by default it is standard normal


SYSTEMS = {
    "ar2": lambda a, b, xp: Linear([[a, b], [1, 0]], [1, 0]),
    "trend": lambda a, b, xp: Linear([[1, 1], [0, a]], [0, xp.exp(b)], read=1),
    "rank_one_trend": lambda a, b, xp: Linear([[1, a], [0, a]], [xp.exp(b), xp.exp(b)], read=1),
    "damped_trend": lambda a, b, xp: Linear([[1, a], [0, a]], [0, xp.exp(b)], read=1),
    "seasonal": lambda a, b, xp: Linear([[-a, -a, -a], [1, 0, 0], [0, 1, 0]], [xp.exp(b), 0, 0]),
    "arma": lambda a, b, xp: Linear([[a, 1], [0, 0]], [1, b]),
    "first_state": lambda a, b, xp: Linear([[1]], [xp.exp(b)], first=[4 * a]),
}


@functools.cache
def linear(name):
    def system(theta, xp):
        matrix, loading, read, first = SYSTEMS[name](theta[0], theta[1], xp)
        first = None if first is None else xp.array(first, theta.dtype)
        return Linear(xp.array(matrix, theta.dtype), xp.array(loading, theta.dtype), read, first)

    generator, real = np.random.default_rng(5), system(PRIOR_MEAN, np)
    size = len(real.loading)
    states = [generator.normal(size=size) if real.first is None else real.first]
    for _ in range(LENGTH - 1):
        states.append(real.matrix @ states[-1] + real.loading * generator.normal())
    y = np.array(states)[:, 0] + generator.normal(size=LENGTH)
    rows = np.column_stack([y, np.full((LENGTH, size - 1), np.nan)])

    def log_posterior(theta):
        matrix, loading, _, first = system(theta, np)
        start = (np.zeros(size), np.eye(size)) if first is None else (first, np.zeros((size, size)))
        moves = [(matrix, np.outer(loading, loading))] * (LENGTH - 1)
        prior = stats.norm.logpdf(theta, PRIOR_MEAN, PRIOR_SD).sum()
        return truth.kalman_log_likelihood(rows, *start, moves, np.ones(size)) + prior

    def draw_transition(key, x, theta):
        matrix, loading, *_ = system(theta, jnp)
        return matrix @ x + loading * jax.random.normal(key)

    def log_transition(following, x, theta):
        matrix, loading, read, _ = system(theta, jnp)
        return norm.logpdf(following[read], (matrix @ x)[read], loading[read])

    is_random = real.first is None
    model = models.StateSpace(
        y,
        draw_initial=lambda key, theta: jax.random.normal(key, (size,)) if is_random else system(theta, jnp).first,
        log_initial=lambda x, theta: norm.logpdf(x).sum() if is_random else 0.0,
        draw_transition=draw_transition,
        log_transition=log_transition,
        log_emission=lambda y, x, theta: norm.logpdf(y, x[0]),
        prior=priors.Normal(PRIOR_MEAN, PRIOR_SD),
        init=PRIOR_MEAN,
    )
    axes = tuple((mean - 5 * PRIOR_SD, mean + 5 * PRIOR_SD, 32) for mean in PRIOR_MEAN)
    return Example(model, log_posterior, axes, PRIOR_MEAN + 0.1)
