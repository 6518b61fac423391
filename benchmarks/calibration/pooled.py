"""Simulated likelihoods, the models that are built on them, and sensitivity to the prior."""

import functools
from types import SimpleNamespace
from typing import Any

import jax
import numpy as np
from scipy import special

import rvjax
from benchmarks import exact, groups, many, problems, unnormalised
from benchmarks.answers import ANSWERS
from benchmarks.calibration.study import Case, Problem
from rvjax import models, priors, summaries

_SEED = 2  # of the data; the benchmarks and the tests have others


@jax.jit
def _log_densities(prior: Any, loglik: Any, points: jax.Array) -> jax.Array:
    return jax.lax.map(lambda theta: loglik(theta) + prior.log_prob(theta), points, batch_size=64)


def moments_on_grid(model: Any, loglik: Any, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The means and sds of the posterior that this likelihood gives."""
    mean, covariance = exact.grid_moments(points, np.asarray(_log_densities(model.prior, loglik, points), float))
    return mean, np.sqrt(covariance.diagonal())


def on_grid(model: Any, truth: Any, *axes: tuple[float, float, int]) -> Case:
    """No sampler adds to the error, so the error bar is the likelihood's own."""

    def run(seed: int) -> Any:
        loglik = rvjax.likelihood(jax.random.key(seed), model)
        mean, sd = moments_on_grid(model, loglik, exact.grid(*axes))
        bar = loglik.error * sd
        return SimpleNamespace(mean=mean, mcse=bar, plain_mean=mean, plain_mcse=bar, warnings=loglik.warnings)

    return Case(run, truth)


def named(name: str, *axes: tuple[float, float, int]) -> Case:
    return on_grid(problems.model(name), ANSWERS[name].mean, *axes)


def counts() -> Case:
    return on_grid(unnormalised.model(sweep=unnormalised.sweep), unnormalised.answer(), *unnormalised.AXES)


def _fit(model: Any, answer: Any) -> Case:
    return Case(lambda seed: rvjax.estimate(jax.random.key(seed), model), answer.mean, answer.accuracy)


def classrooms() -> Case:
    return _fit(groups.classroom_model(), groups.classroom_answer(groups.classrooms()))


def lattices() -> Case:
    data = groups.lattices(seed=_SEED)
    return _fit(groups.lattice_model(data), groups.lattice_answer(data))


def _coupling_program(model: Any) -> None:
    import numpyro

    rvjax.adapters.observe("y", model, numpyro.sample("coupling", numpyro.distributions.Normal(0.0, 5.0)))


def program() -> Case:
    return _fit(models.NumPyro(_coupling_program, problems.model("lattice")), ANSWERS["lattice"])


def sensitivity(of_derivatives: bool) -> Case:
    """A lattice of 12 x 12 under a prior that is as strong as its data."""
    spins, line = groups.lattices(seed=_SEED)[0][0], np.linspace(-0.3, 0.8, 2000)
    model = models.Ising(spins, prior=priors.Normal(0, 0.05))
    log_likelihood = exact.ising_statistics(spins)[1] * line - many.lattice_log_z()(line)
    weights = special.softmax(log_likelihood - 200 * line**2)
    moves, in_scale = weights * (line - weights @ line), (400 * line**2 - 1) / 0.05

    def run(seed: int) -> Any:
        result = rvjax.estimate(jax.random.key(seed), model)
        if of_derivatives:
            return summaries.derivatives(result, lambda scale: priors.Normal(0, scale), 0.05)
        return summaries.sensitivity(result, model)

    truth = (
        [weights @ in_scale, moves @ in_scale] if of_derivatives else [moves @ log_likelihood, moves @ (-200 * line**2)]
    )
    return Case(run, truth)


PROBLEMS = {
    "likelihood: Ising, 16 x 16": Problem(functools.partial(named, "lattice", (0.25, 0.65, 400)), 100),
    "likelihood: Gamaneg": Problem(functools.partial(named, "Gamaneg", (-4.5, 5, 190), (-0.9, 0.4, 260)), 30),
    "likelihood: Unnormalised, a count regression": Problem(counts, 30),
    "NumPyro: Ising, 16 x 16": Problem(program, 20),
    "Hierarchical: 12 classrooms": Problem(classrooms, 12),
    "Hierarchical: 20 lattices with a covariate": Problem(lattices, 12),
    "sensitivity: a lattice": Problem(functools.partial(sensitivity, False), 60),
    "derivatives: a lattice": Problem(functools.partial(sensitivity, True), 60),
}
