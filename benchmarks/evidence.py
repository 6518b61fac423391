"""The evidence to a requested error, and hard posteriors, in units of one ergmx.bergm run on faux.mesa.high."""

import functools
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

import rvjax
from benchmarks import hard, problems, real_size
from benchmarks.harness import Row, isolated, timed
from benchmarks.speed_at_size import unit

_KEY = 7
_TORUS, _ITEMS = "128 x 128 torus near the critical coupling", "VerbAgg as an IsingNetwork, enumerated"


def _of_real_size(name: str) -> Any:
    problem = real_size.PROBLEMS[name]
    return problem.model(problem.load())


# The model, the error asked for, and the answer: by independent path sampling, importance sampling, Kaufman's formula.
EVIDENCES = {
    "Gangs, four terms": (hard.gangs, 0.05, "-422.66 ± 0.04"),
    "faux.mesa.high": (functools.partial(problems.model, "faux.mesa.high"), 0.1, ""),
    "VerbAgg, 78 parameters": (functools.partial(_of_real_size, _ITEMS), 0.05, "-2113.597 ± 0.009"),
    "128 x 128 torus": (functools.partial(_of_real_size, _TORUS), 0.1, "-5752.873"),
}
FITS = {name: hard.PROBLEMS[name] for name in list(hard.PROBLEMS)[:2]} | {"Les Misérables": (hard.les_miserables, None)}


def weigh(name: str) -> tuple[float, list[str]]:
    build, target, answer = EVIDENCES[name]
    model = build()
    found, seconds = timed(lambda: rvjax.log_evidence(jax.random.key(_KEY), model, target_error=target))
    return seconds, [str(target), f"{found.value:.3f} ± {found.error:.3f}", answer, "; ".join(found.warnings) or "0"]


def fit(name: str) -> tuple[float, list[str]]:
    build, answer = FITS[name]
    model = build()
    result, seconds = timed(lambda: jax.block_until_ready(rvjax.estimate(jax.random.key(_KEY), model)))
    mean, mcse, sd = map(np.asarray, (result.mean, result.mcse, result.sd))
    error = f"{np.abs((mean - answer().mean) / sd).max():.2g}" if answer else ""
    return seconds, [error, f"{(mcse / sd).max():.2g}", "; ".join(result.warnings) or "0"]


def rows(measure: Any, names: list[str]) -> Iterator[Row]:
    for name in names:
        seconds, cells = isolated(measure, name)
        yield name, f"{seconds:.0f}", f"{seconds / unit():.2f}", *cells


SUITES = {
    "evidence-at-size": (
        ("problem", "seconds", "units", "error asked for", "log evidence", "answer", "warnings"),
        functools.partial(rows, weigh, list(EVIDENCES)),
    ),
    "hard": (
        ("problem", "seconds", "units", "largest error", "largest mcse", "warnings"),
        functools.partial(rows, fit, list(FITS)),
    ),
}
