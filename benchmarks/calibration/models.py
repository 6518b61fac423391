"""`estimate` with its defaults, on each family of models."""

import dataclasses
import functools
import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

import rvjax
from benchmarks import contagion, exact, ising_network, problems, small_graphs, unnormalised
from benchmarks.answers import ANSWERS
from benchmarks.calibration.study import Case, Problem
from benchmarks.latent_examples import EXAMPLES
from rvjax import models, priors

_LANGEVIN = rvjax.samplers.Langevin()
_SPINS = np.array([[1, 1, 1, -1], [1, 1, -1, -1], [1, -1, 1, -1], [1, 1, -1, -1]])


def _default(model: Any, truth: Any, accuracy: Any = 0.0, **options: Any) -> Case:
    return Case(lambda seed: rvjax.estimate(jax.random.key(seed), model, progress=False, **options), truth, accuracy)


def _enumerated(model: Any, observed: np.ndarray, statistics: np.ndarray) -> Case:
    """From the statistics of every state, under a standard normal prior."""
    points = exact.grid(*[(-5, 5, 160)] * len(observed))
    log_density = points @ observed - exact.log_z(statistics, points) - (points**2).sum(1) / 2
    return _default(model, exact.grid_moments(points, log_density)[0])


def _every_lattice(values: tuple[int, ...], shape: tuple[int, int]) -> np.ndarray:
    return np.array(list(itertools.product(values, repeat=shape[0] * shape[1]))).reshape(-1, *shape)


def _matches(sites: np.ndarray) -> np.ndarray:
    pairs = ((sites[..., 1:, :], sites[..., :-1, :]), (sites[..., 1:], sites[..., :-1]))
    return sum((first == second).sum((-2, -1)) for first, second in pairs)


def named(name: str) -> Case:
    return _default(problems.model(name), ANSWERS[name].mean, ANSWERS[name].accuracy)


def autologistic() -> Case:
    covariate = np.tile([1.0, 0.5, -0.5, -1.0], (4, 1))

    def statistics(spins: np.ndarray) -> np.ndarray:
        return np.stack([(spins * covariate).sum((-2, -1)), 2 * _matches(spins) - 24], -1)

    model = models.Autologistic(_SPINS, covariate[..., None], intercept=False, prior=priors.Normal(0, 1))
    return _enumerated(model, statistics(_SPINS), statistics(_every_lattice((-1, 1), (4, 4))))


def potts() -> Case:
    colours = np.array([[0, 0, 1], [0, 2, 1], [2, 2, 1]])
    model = models.Potts(colours, prior=priors.Normal(0, 1))
    return _enumerated(model, _matches(colours)[None], _matches(_every_lattice((0, 1, 2), (3, 3)))[:, None])


def own_ring() -> Case:
    """Twelve sites on a ring, with a field and a coupling."""

    def statistics(spins: Any) -> Any:
        return jnp.stack([spins.sum(-1), (spins * jnp.roll(spins, 1, -1)).sum(-1)], -1)

    def sweep(key: jax.Array, spins: jax.Array, theta: jax.Array) -> jax.Array:
        uniforms = jax.random.uniform(key, (12,))
        for parity in (0, 1):
            up = uniforms < jax.nn.sigmoid(2 * (theta[0] + theta[1] * (jnp.roll(spins, 1) + jnp.roll(spins, -1))))
            spins = jnp.where(jnp.arange(12) % 2 == parity, 2.0 * up - 1, spins)
        return spins

    data = _SPINS[:3].ravel() * 1.0
    model = models.GibbsRandomField(data, statistics, sweep=sweep, prior=priors.Normal(0, 1))
    return _enumerated(
        model, np.asarray(statistics(data)), np.asarray(statistics(_every_lattice((-1, 1), (1, 12))[:, 0]))
    )


def items_with_gaps(**options: Any) -> Case:
    answers = ising_network.made_up(150, 5)
    answers = np.where(np.random.default_rng(1).random(answers.shape) < 0.15, np.nan, answers)
    answer = ising_network.importance_sample(answers, 2_000_000)
    return _default(models.IsingNetwork(answers, prior=priors.Normal(0, 2)), answer.mean, answer.accuracy, **options)


def counts(way: str, **options: Any) -> Case:
    return _default(unnormalised.model(**{way: getattr(unnormalised, way)}), unnormalised.answer(), **options)


def curved() -> Case:
    """Six nodes cannot identify a decay. The remark that rightly says so is not counted as a warning."""
    case = _default(*small_graphs.curved())
    return case._replace(run=lambda seed: dataclasses.replace(case.run(seed), notes=()))


def logistic() -> Case:
    """Nearly separated data, whose posterior is skewed."""
    x, signs = np.linspace(-2, 2, 12), np.array([-1, -1, -1, -1, 1, -1, -1, 1, 1, 1, 1, 1])

    def log_likelihood(theta: jax.Array) -> jax.Array:
        return jax.nn.log_sigmoid(signs * (theta[0] + theta[1] * x)).sum()

    points = exact.grid((-14, 14, 400), (-8, 22, 400))
    log_density = special.log_expit(signs * (points[:, :1] + points[:, 1:] * x)).sum(1) - (points**2).sum(1) / 18
    model = models.Tractable(log_likelihood, [0, 1], prior=priors.Normal(0, 3))
    return _default(model, exact.grid_moments(points, log_density)[0])


def latent(name: str) -> Case:
    example = EXAMPLES[name]()
    return _default(example.model, example.mean())


def _each(build: Callable[[str], Case], table: dict[str, tuple[str, int]]) -> dict[str, Problem]:
    return {label: Problem(functools.partial(build, name), seeds) for label, (name, seeds) in table.items()}


PROBLEMS = {
    "Exponential": Problem(lambda: _default(models.Exponential(4.0), 0.5), 200),
    "Tractable, a skewed logistic regression": Problem(logistic, 150),
    "GibbsRandomField, a ring": Problem(own_ring, 60),
    "Autologistic, 4 x 4": Problem(autologistic, 60),
    "Autologistic, 10 nodes with 2 missing": Problem(lambda: _default(*contagion.small()), 30),
    "IsingNetwork, 5 items with gaps": Problem(items_with_gaps, 30),
    "IsingNetwork, 5 items with gaps, Langevin()": Problem(lambda: items_with_gaps(sampler=_LANGEVIN), 20),
    "Unnormalised, a count regression": Problem(lambda: counts("simulate"), 30),
    "Unnormalised, a count regression, 250 draws": Problem(lambda: counts("simulate", num_draws=250), 30),
    "Unnormalised, the same by sweeps, Langevin()": Problem(lambda: counts("sweep", sampler=_LANGEVIN), 40),
    "ERGM, 6 nodes, an estimated decay": Problem(curved, 30),
    "ERGM, 6 nodes, bd(maxout=3)": Problem(lambda: _default(*small_graphs.constrained("~bd(maxout=3)")), 30),
    "ERGM, 6 nodes, a fixed number of edges": Problem(lambda: _default(*small_graphs.constrained("~edges")), 40),
    "Potts, 3 x 3": Problem(potts, 100),
    **_each(named, {"Ising, 16 x 16": ("lattice", 100), "ERGM, Gamaneg": ("Gamaneg", 100), "SIR": ("SIR", 30)}),
    **_each(
        latent,
        {
            "SDE, Ornstein-Uhlenbeck, 3 latent points": ("ornstein_uhlenbeck", 40),
            "StateSpace, linear Gaussian": ("linear_gaussian", 40),
            "HiddenMarkov": ("hidden_markov", 40),
            "RandomEffectsLogistic": ("random_effects", 40),
            "LatentVariable, random effects": ("own_random_effects", 40),
        },
    ),
}
