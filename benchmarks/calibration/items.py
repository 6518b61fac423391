"""Ordinal networks, with selection and groups, against importance sampling of every structure."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import rvjax
from benchmarks import items
from benchmarks.calibration.study import Case, Problem

_SIMULATED = {"sampler": rvjax.samplers.Langevin()}
_POINTS = 400_000  # of the truth's importance sampler, of which about half are effective


def selected(build: Any, places: slice, **options: Any) -> Case:
    """The means, then the inclusion probabilities."""
    model, (inclusion, mean, sd) = build(count=_POINTS)

    def g(theta: jax.Array) -> jax.Array:
        return jnp.append(theta, (theta[places] != 0).astype(theta.dtype))

    accuracy = np.append(sd, np.sqrt(inclusion * (1 - inclusion))) * (2 / _POINTS) ** 0.5
    return Case(
        lambda seed: rvjax.estimate(jax.random.key(seed), model, g, **options), np.append(mean, inclusion), accuracy
    )


def smooth(**options: Any) -> Case:
    answers = items.with_gaps(items.likert(120, 3, 4) - 1, 0.1)
    model = rvjax.models.OrdinalNetwork(answers, prior=rvjax.priors.Normal(0, 3))
    _, mean, sd = items.average_models(items.log_likelihood(answers, [4] * 3), np.full(12, 3), [], count=4 * _POINTS)
    return Case(lambda seed: rvjax.estimate(jax.random.key(seed), model, **options), mean, sd / (2 * _POINTS) ** 0.5)


PROBLEMS = {
    "OrdinalNetwork, gaps": Problem(smooth, 30),
    "OrdinalNetwork, gaps, Langevin()": Problem(lambda: smooth(**_SIMULATED), 30),
    "selection, a rare category": Problem(lambda: selected(items.rare_categories, slice(6, 9)), 30),
    "selection, a rare category, Langevin()": Problem(
        lambda: selected(items.rare_categories, slice(6, 9), **_SIMULATED), 30
    ),
    "selection, three groups": Problem(lambda: selected(items.three_groups, slice(4, 8)), 30),
    "selection, three groups, Langevin()": Problem(lambda: selected(items.three_groups, slice(4, 8), **_SIMULATED), 30),
}
