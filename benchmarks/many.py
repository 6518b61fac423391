"""Many small data sets of one shape, with exact posteriors where there are any. None of it comes from rvjax."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
from jax.scipy.stats import norm, poisson
from scipy import interpolate, special, stats

from benchmarks import exact
from rvjax import models, priors

SIDE, STEPS = 12, 50
TWO_TERMS, FOUR_TERMS = "edges + kstar(2)", "edges + nodematch('sex') + nodecov('age') + gwesp(0.5, fixed=TRUE)"


class Batch(NamedTuple):
    count: int
    make: Callable[[int, int], list[Any]]  # so many data sets, from a seed
    build: Callable[[Any], Any]
    answers: Callable[[list[Any]], np.ndarray] | None  # the posterior means, (data sets, parameters)


def lattices(count: int, seed: int) -> list[np.ndarray]:
    """By a heat bath, at couplings from 0 to 0.4."""
    generator = np.random.default_rng(seed)
    return lattices_at(generator.uniform(0, 0.4, count), generator)


def lattices_at(couplings: np.ndarray, generator: np.random.Generator) -> list[np.ndarray]:
    couplings, spins = couplings[:, None, None], generator.choice([-1, 1], (len(couplings), SIDE, SIDE))
    for step in range(600):
        around = np.pad(spins, ((0, 0), (1, 1), (1, 1)))
        total = around[:, :-2, 1:-1] + around[:, 2:, 1:-1] + around[:, 1:-1, :-2] + around[:, 1:-1, 2:]
        fresh = np.where(generator.random(spins.shape) < special.expit(2 * couplings * total), 1, -1)
        spins = np.where(np.indices((SIDE, SIDE)).sum(0) % 2 == step % 2, fresh, spins)
    return list(spins)


def _means(points: np.ndarray, log_densities: np.ndarray) -> np.ndarray:
    return special.softmax(log_densities, axis=1) @ points


@functools.cache
def lattice_log_z() -> Any:
    knots = np.linspace(-0.6, 1.2, 91)
    return interpolate.CubicSpline(knots, [exact.ising_log_z(SIDE, SIDE, coupling) for coupling in knots])


def lattice_means(data: list[np.ndarray]) -> np.ndarray:
    points = exact.grid((-0.6, 1.2, 1800))
    observed = np.array([exact.ising_statistics(spins)[1:] for spins in data])
    return _means(points, observed @ points.T - lattice_log_z()(points[:, 0]) - points[:, 0] ** 2 / 50)


def small_networks(count: int, seed: int) -> list[np.ndarray]:
    generator = np.random.default_rng(seed)
    ties = np.triu(generator.random((count, 12, 12)) < generator.uniform(0.2, 0.5, (count, 1, 1)), 1)
    return list(ties | ties.swapaxes(1, 2))


@functools.cache
def _network_log_z(count: int = 28_657, stride: int = 17_711) -> tuple[np.ndarray, np.ndarray]:
    """Points along the posteriors' ridge, and log Z less the log of the area that each stands for.

    They are a Fibonacci lattice, since a square grid would line up with the posteriors' abrupt edge. They thin out in
    the long tails that sparse networks have.
    """
    numbers = np.arange(count)
    along, across = -4.2 + 6.4 * (numbers + 0.5) / count, -4.8 + 8 * (numbers * stride % count + 0.5) / count
    points = np.column_stack([np.sinh(across) - 0.5 - 2.1 * np.sinh(along), 0.3 * np.sinh(along)])
    log_z = np.concatenate([exact.two_star_log_z(12, part) for part in np.array_split(points, 150)])
    return points, log_z - np.log(np.cosh(along) * np.cosh(across))


def small_network_means(data: list[np.ndarray]) -> np.ndarray:
    (points, log_z), degrees = _network_log_z(), np.sum(data, 1)
    observed = np.column_stack([degrees.sum(1) / 2, (degrees * (degrees - 1) / 2).sum(1)])
    return _means(points, observed @ points.T - log_z - (points**2).sum(1) / 50)


def classrooms(count: int, seed: int) -> list[nx.Graph]:
    generator = np.random.default_rng(seed)
    graphs = [nx.gnp_random_graph(20, 0.17, seed=generator) for _ in range(count)]
    for graph in graphs:
        nx.set_node_attributes(graph, dict(enumerate(generator.permutation(["f", "m"] * 10).tolist())), "sex")
        nx.set_node_attributes(graph, dict(enumerate(generator.normal(size=20).tolist())), "age")
    return graphs


def count_series(count: int, seed: int) -> list[np.ndarray]:
    """Poisson counts, whose log rate is 1 plus an autoregression."""
    generator = np.random.default_rng(seed)
    states, scales = generator.normal(size=(count, STEPS)), generator.uniform(0.3, 0.8, count)
    for step in range(1, STEPS):
        states[:, step] = 0.7 * states[:, step - 1] + scales * states[:, step]
    return list(generator.poisson(np.exp(1 + states)).astype(float))


_AUTOREGRESSION = {
    "draw_initial": lambda key, theta: jax.random.normal(key),
    "log_initial": lambda x, theta: norm.logpdf(x),
    "draw_transition": lambda key, x, theta: theta[0] * x + jnp.exp(theta[1]) * jax.random.normal(key),
    "log_transition": lambda new, x, theta: norm.logpdf(new, theta[0] * x, jnp.exp(theta[1])),
    "log_emission": lambda y, x, theta: poisson.logpmf(y, jnp.exp(1 + x)),
}
SERIES_PRIOR = (np.array([0.5, -0.7]), np.array([0.25, 0.4]))  # normal, on the persistence and a step's log sd


def series_model(counts: np.ndarray) -> models.StateSpace:
    return models.StateSpace(counts, **_AUTOREGRESSION, prior=priors.Normal(*SERIES_PRIOR), init=SERIES_PRIOR[0])


def series_means(data: list[np.ndarray]) -> np.ndarray:
    """The forward algorithm on a grid of states, at a grid of parameters."""
    points, states = exact.grid((-0.7, 1.3, 36), (-2.6, 0.7, 36)), np.linspace(-8, 5.5, 226)
    seen = stats.poisson.pmf(np.transpose(data)[..., None], np.exp(1 + states))
    logs = stats.norm.logpdf(points, *SERIES_PRIOR).sum(1) + np.zeros((len(data), 1))
    for place, (persistence, log_sd) in enumerate(points):
        moves, chances = stats.norm.pdf(states, persistence * states[:, None], np.exp(log_sd)), stats.norm.pdf(states)
        for row in seen:
            total = np.maximum((chances * row).sum(1, keepdims=True), 1e-300)
            logs[:, place] += np.log(total[:, 0])
            chances = np.maximum(chances * row / total, 1e-100) @ np.maximum(moves, 1e-100)
    return _means(points, logs)


BATCHES = {
    "Ising lattices of 12 x 12": Batch(500, lattices, models.Ising, lattice_means),
    "networks of 12 nodes, two terms": Batch(
        200, small_networks, lambda ties: models.ERGM(ties, TWO_TERMS), small_network_means
    ),
    "networks of 20 nodes, four terms": Batch(100, classrooms, lambda graph: models.ERGM(graph, FOUR_TERMS), None),
    "count series of 50 steps": Batch(100, count_series, series_model, series_means),
}
FORMULAS = {"networks of 12 nodes, two terms": TWO_TERMS, "networks of 20 nodes, four terms": FOUR_TERMS}
