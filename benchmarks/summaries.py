"""Summaries and evidence over repeated seeds, against exact answers. The columns are those of `methods`.

Errors of the summaries are in the sd of what the plain estimator averages, and those of the evidence are absolute.
"""

import functools
from collections.abc import Callable, Iterator
from types import SimpleNamespace
from typing import Any

import numpy as np

from benchmarks import exact, problems
from benchmarks.answers import ANSWERS
from benchmarks.harness import Row
from benchmarks.methods import HEADER, SEEDS, ready, rows

LEVELS, POINTS = np.array([0.025, 0.5, 0.975]), np.array([0.39, 0.43, 0.47])


def _lattice_posterior() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A fine grid with its density and distribution function, from a Chebyshev fit to the exact log Z."""
    from scipy.integrate import cumulative_trapezoid

    grid = np.linspace(0.25, 0.65, 40_001)
    log_z = np.polynomial.Chebyshev.interpolate(np.vectorize(lambda x: exact.ising_log_z(16, 16, x)), 30, [0.25, 0.65])
    log_density = 294 * grid - log_z(grid) - grid**2 / 50
    density = np.exp(log_density - log_density.max())
    mass = cumulative_trapezoid(density, grid, initial=0)
    return grid, density / mass[-1], mass / mass[-1]


def summaries() -> Iterator[Row]:
    import jax

    import rvjax
    from rvjax import summaries as of

    grid, density, cdf = _lattice_posterior()
    below, model = np.interp(POINTS, grid, cdf)[:, None], problems.model("lattice")
    (sd,) = ANSWERS["lattice"].sd
    cases: dict[str, tuple[Callable[..., Any], Any]] = {
        "sd": (of.sd, sd),
        "covariance": (of.covariance, sd**2),
        "probability": (functools.partial(of.probability, event=lambda theta: theta <= POINTS), below[:, 0]),
        "cdf": (functools.partial(of.cdf, points=POINTS), below),
        "quantiles": (functools.partial(of.quantiles, probabilities=LEVELS), np.interp(LEVELS, cdf, grid)[:, None]),
        "density": (functools.partial(of.density, points=POINTS), np.interp(POINTS, grid, density)[:, None]),
    }
    options = {"num_chains": 32, "num_draws": 200, "progress": False}
    fits = [ready(rvjax.estimate, jax.random.key(seed), model, **options) for seed in range(SEEDS)]
    for name, (summarise, truth) in cases.items():
        runs: dict[str, list[tuple[Any, float]]] = {}
        for label, control in (
            ("degree 2", rvjax.Polynomial(2, "least_squares")),
            ("Polynomial()", rvjax.Polynomial()),
        ):
            pairs = [ready(summarise, fit, control=control) for fit, _ in fits]
            runs[label] = [(result, seconds + fit[1]) for (result, seconds), fit in zip(pairs, fits, strict=True)]
        # The plain estimator needs no scores, so it is charged for sampling alone.
        sampling = min(ready(rvjax.sample, jax.random.key(seed), model, **options)[1] for seed in range(3))
        runs["no control"] = [(SimpleNamespace(mean=r.plain_mean, mcse=r.plain_mcse), sampling) for r, _ in pairs]
        yield from rows(f"lattice {name}", runs, truth, np.mean([result.sd for result, _ in pairs], axis=0))


def evidence() -> Iterator[Row]:
    import jax

    import rvjax

    for name in ("Gamaneg", "lattice"):
        model = problems.model(name)
        pairs = [ready(rvjax.log_evidence, jax.random.key(seed), model, progress=False) for seed in range(SEEDS)]
        runs = [(SimpleNamespace(mean=result.value, mcse=result.error), seconds) for result, seconds in pairs]
        yield from rows(f"{name} log evidence", {"defaults": runs}, ANSWERS[name].log_evidence, 1.0)


SUITES = {"summaries": (HEADER, summaries), "evidence": (HEADER, evidence)}
