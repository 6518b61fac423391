"""Runs that are sized by a precision, and pure runs that follow a plan tuned on other data."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import rvjax
from benchmarks import many, problems
from benchmarks.answers import ANSWERS
from benchmarks.calibration.study import Case, Problem
from benchmarks.latent_examples import EXAMPLES
from rvjax import models

_SEED = 2  # of the data sets; the benchmarks have another


def _brief(model: Any, truth: Any, accuracy: Any = 0.0, precision: float = 0.02) -> Case:
    return Case(lambda seed: rvjax.estimate(jax.random.key(seed), model, precision=precision), truth, accuracy)


def named(name: str) -> Case:
    return _brief(problems.model(name), ANSWERS[name].mean, ANSWERS[name].accuracy)


def latent(name: str) -> Case:
    example = EXAMPLES[name]()
    return _brief(example.model, example.mean())


def _less(result: rvjax.Estimate, truth: np.ndarray) -> rvjax.Estimate:
    """With its means measured from the truth, which differs between data sets."""
    return dataclasses.replace(result, mean=result.mean - truth, plain_mean=result.plain_mean - truth)


def by_one_plan(name: str, count: int, **options: Any) -> Case:
    """Each run is of another data set. None is refitted, so trouble counts as a warning."""
    batch = many.BATCHES[name]
    assert batch.answers is not None
    first, *data = batch.make(count + 1, _SEED)
    plan, truths = rvjax.tune(jax.random.key(count), batch.build(first), precision=0.02, **options), batch.answers(data)
    return Case(lambda k: _less(rvjax.estimate(jax.random.key(k), batch.build(data[k]), plan=plan), truths[k]), 0.0)


def _planned(name: str, count: int, **options: Any) -> Problem:
    build: Callable[[], Case] = functools.partial(by_one_plan, name, count, **options)
    return Problem(build, count)


PROBLEMS = {
    "Exponential, precision 0.05": Problem(lambda: _brief(models.Exponential(4.0), 0.5, precision=0.05), 300),
    "Ising, 16 x 16, precision 0.02": Problem(functools.partial(named, "lattice"), 150),
    "ERGM, Gamaneg, precision 0.02": Problem(functools.partial(named, "Gamaneg"), 150),
    "HiddenMarkov, precision 0.02": Problem(functools.partial(latent, "hidden_markov"), 100),
    "RandomEffectsLogistic, precision 0.02": Problem(functools.partial(latent, "random_effects"), 60),
    "one plan: lattices": _planned("Ising lattices of 12 x 12", 500),
    "one plan: lattices, Langevin()": _planned("Ising lattices of 12 x 12", 300, sampler=rvjax.samplers.Langevin()),
    "one plan: networks of 12 nodes": _planned("networks of 12 nodes, two terms", 200),
    "one plan: count series": _planned("count series of 50 steps", 60),
}
