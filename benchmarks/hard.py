"""Posteriors with two modes, a curved ridge, or latents far from normal, each with its answer by quadrature."""

import json
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
from scipy import special, stats

from benchmarks import exact
from benchmarks.answers import Answer
from rvjax import models, priors

COUNTS = np.random.default_rng(0).poisson(np.repeat([3, 9, 3, 9], 15))
_STAYING = np.array([[0.9, 0.1], [0.1, 0.9]])
# Ampules broken in ten air shipments, and the transfers of each (Kutner, Nachtsheim and Neter).
_BROKEN, _TRANSFERS = np.array([16, 9, 17, 12, 22, 13, 8, 15, 19, 11]), np.array([1.0, 0, 2, 0, 3, 1, 0, 1, 2, 0])
_SUPPORT = np.arange(80.0)
_PAIRS = (33, 3, 24)  # with no, one and two successes


def _answer(points: np.ndarray, log_density: np.ndarray) -> Answer:
    """The log evidence is right only on an even grid."""
    cell = np.prod([np.diff(np.unique(axis)[:2]) for axis in points.T])
    mean, covariance = exact.grid_moments(points, log_density)
    return Answer(mean, np.sqrt(covariance.diagonal()), log_evidence=special.logsumexp(log_density) + np.log(cell))


def _even(theta: jax.Array) -> jax.Array:
    return jnp.full(2, 0.5)


def _sticky(theta: jax.Array) -> jax.Array:
    return jnp.asarray(_STAYING, theta.dtype)


def _poisson(y: jax.Array, state: jax.Array, theta: jax.Array) -> jax.Array:
    count = jnp.asarray(y, theta.dtype)
    return count * theta[state] - jnp.exp(theta[state]) - jax.scipy.special.gammaln(count + 1)


def regimes() -> Any:
    """The prior is too weak to say which regime is which."""
    prior = priors.Normal([1, 2], 1)
    return models.HiddenMarkov(
        COUNTS, initial=_even, transition=_sticky, log_emission=_poisson, prior=prior, init=[1, 2]
    )


def regimes_answer() -> Answer:
    points = exact.grid((0, 3.2, 321), (0, 3.2, 321))
    chances, total = np.full(points.shape, 0.5), stats.norm.logpdf(points, [1, 2]).sum(1)
    for count in COUNTS:
        joint = chances * np.exp(count * points - np.exp(points) - special.gammaln(count + 1))
        total += np.log(joint.sum(1))
        chances = joint / joint.sum(1, keepdims=True) @ _STAYING
    return _answer(points, total)


def _log_weights(counts: jax.Array, theta: jax.Array, transfers: np.ndarray) -> jax.Array:
    counts, transfers = jnp.asarray(counts, theta.dtype), transfers.astype(theta.dtype)
    return counts * (theta[0] + theta[1] * transfers) - jnp.exp(theta[2]) * jax.scipy.special.gammaln(counts + 1)


def _log_density(counts: jax.Array, theta: jax.Array) -> jax.Array:
    return _log_weights(counts, theta, _TRANSFERS).sum()


def _simulate(key: jax.Array, theta: jax.Array) -> jax.Array:
    return jax.random.categorical(key, _log_weights(_SUPPORT[None], theta, _TRANSFERS[:, None]))


def breakage() -> Any:
    """A Conway-Maxwell-Poisson regression, started at the Poisson fit."""
    options = {"prior": priors.Normal(0, 10), "init": [2.35, 0.26, 0], "parameter_names": ["b0", "b1", "log_nu"]}
    return models.Unnormalised(_BROKEN, _log_density, simulate=_simulate, **options)


def breakage_answer() -> Answer:
    """On a grid of the coefficients over nu, which straightens the ridge."""
    grid = exact.grid((1.2, 3, 91), (-0.2, 0.8, 61), (-2.5, 3.5, 61))
    nu = np.exp(grid[:, 2])
    points = np.column_stack([grid[:, :2] * nu[:, None], grid[:, 2]])
    total = 2 * grid[:, 2] - (points**2).sum(1) / 200 - nu * special.gammaln(_BROKEN + 1).sum()
    total += points[:, :2] @ [_BROKEN.sum(), _TRANSFERS @ _BROKEN]
    for value, count in zip(*np.unique(_TRANSFERS, return_counts=True), strict=True):
        logs = np.outer(points[:, 0] + value * points[:, 1], _SUPPORT) - np.outer(nu, special.gammaln(_SUPPORT + 1))
        total -= count * special.logsumexp(logs, 1)
    return _answer(points, total)._replace(log_evidence=None)


def pairs() -> Any:
    """They nearly always agree, so each intercept's posterior is half a normal."""
    outcomes = np.repeat([[0, 0], [0, 1], [1, 1]], _PAIRS, axis=0).ravel()
    return models.RandomEffectsLogistic(outcomes, np.ones((len(outcomes), 1)), np.arange(len(outcomes)) // 2)


def pairs_answer() -> Answer:
    points, latents = exact.grid((-13, 11, 121), (-1, 7, 81)), np.linspace(-6, 6, 6001)
    weights, total = stats.norm.pdf(latents) * 0.002, stats.norm.logpdf(points, 0, 2.5).sum(1)
    for rows in np.array_split(np.arange(len(points)), 40):
        p = special.expit(points[rows, :1] + np.exp(points[rows, 1:]) * latents)
        total[rows] += np.log(np.array([(1 - p) ** 2, p * (1 - p), p**2]) @ weights).T @ _PAIRS
    return _answer(points, total)


def _lifetimes() -> dict[str, np.ndarray]:
    generator = np.random.default_rng(0)
    frailties = generator.gamma(2.0, 0.5, 60)
    lives = generator.exponential(2 / frailties[:, None], (60, 3))
    return {"deaths": (lives < 3).sum(1) * 1.0, "exposure": np.minimum(lives, 3).sum(1)}


def _frail(z: jax.Array, theta: jax.Array, group: dict[str, jax.Array]) -> jax.Array:
    shape = jnp.exp(theta[1])
    events = group["deaths"] * (theta[0] + jnp.log(z)) - z * jnp.exp(theta[0]) * group["exposure"]
    return events + shape * theta[1] - jax.scipy.special.gammaln(shape) + (shape - 1) * jnp.log(z) - shape * z


def frailty(**options: Any) -> Any:
    """A positive latent."""
    prior = priors.Normal(0, 1)
    return models.LatentVariable(
        _lifetimes(), _frail, grouped=True, latent_init=1.0, prior=prior, init=[0, 0], **options
    )


def frailty_answer() -> Answer:
    (deaths, exposure), points = _lifetimes().values(), exact.grid((-2, 1, 151), (-2, 5, 176))
    rate, shape = np.exp(points.T)[..., None]
    terms = deaths * np.log(rate) + shape * np.log(shape) - special.gammaln(shape) + special.gammaln(shape + deaths)
    terms -= (shape + deaths) * np.log(shape + rate * exposure)
    return _answer(points, terms.sum(1) + stats.norm.logpdf(points).sum(1))


def _readings(outliers: int) -> np.ndarray:
    generator = np.random.default_rng(0)
    readings = generator.normal(0, 2, (30, 1)) + 0.1 * generator.standard_t(3, size=(30, 2))
    readings[:outliers, 0] += 6
    return readings


def _robust(x: jax.Array, theta: jax.Array, y: jax.Array) -> jax.Array:
    errors = -2 * jnp.log1p(((y - x) / 0.1) ** 2 / 3) + float(stats.t.logpdf(0, 3, scale=0.1))
    return errors.sum() - (x - theta[0]) ** 2 / 8 - float(np.log(8 * np.pi) / 2)


def outliers(count: int = 8) -> Any:
    """Student t errors, so that a group with an outlier has a second mode."""
    return models.LatentVariable(_readings(count), _robust, grouped=True, prior=priors.Normal(0, 2), init=[0.0])


def outliers_answer(count: int = 8) -> Answer:
    points, latents = exact.grid((-3, 4, 351)), np.linspace(-14, 14, 5601)
    fits = np.exp(stats.t.logpdf(_readings(count)[:, :, None], 3, latents, 0.1).sum(1))
    total = np.log(stats.norm.pdf(latents, points, 2) @ fits.T * 0.005).sum(1)
    return _answer(points, total + stats.norm.logpdf(points[:, 0], 0, 2))


def gangs() -> Any:
    """With the model and the prior of the Bergm tutorial."""
    data, graph = json.loads(Path(__file__).with_name("gangs.json").read_text()), nx.empty_graph(67)
    graph.add_edges_from(data["ties"])
    nx.set_node_attributes(graph, dict(enumerate(data["nationality"])), "Nationality")
    formula = "edges + nodematch('Nationality') + gwesp(0.5, fixed=TRUE) + gwdegree(0.5, fixed=TRUE)"
    return models.ERGM(graph, formula, prior=priors.MultivariateNormal([-4, 1, 1, 1], 3 * np.eye(4)))


def les_miserables() -> Any:
    formula = "edges + gwesp(0.5, fixed=TRUE) + gwdegree(0.5, fixed=TRUE)"
    return models.ERGM(nx.les_miserables_graph(), formula, binarize=True)


PROBLEMS = {
    "two regimes, relabelled": (regimes, regimes_answer),
    "Conway-Maxwell-Poisson, a ridge": (breakage, breakage_answer),
    "pairs that nearly always agree": (pairs, pairs_answer),
    "a gamma frailty": (frailty, frailty_answer),
    "latents with a second mode": (outliers, outliers_answer),
}
