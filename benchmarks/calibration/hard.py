"""Several modes, a ridge and latents far from normal, and the evidence to a requested error."""

import functools
from types import SimpleNamespace
from typing import Any

import jax

import rvjax
from benchmarks import hard, problems
from benchmarks.answers import ANSWERS
from benchmarks.calibration.study import Case, Problem


def means(name: str) -> Case:
    model, answer = (make() for make in hard.PROBLEMS[name])
    return Case(lambda seed: rvjax.estimate(jax.random.key(seed), model), answer.mean)


def evidence(name: str) -> Case:
    model, answer = (problems.model(name), ANSWERS[name]) if name in ANSWERS else (x() for x in hard.PROBLEMS[name])

    def run(seed: int) -> Any:
        found = rvjax.log_evidence(jax.random.key(seed), model, target_error=0.05)
        value, error = found.value, found.error
        return SimpleNamespace(mean=value, mcse=error, plain_mean=value, plain_mcse=error, warnings=found.warnings)

    return Case(run, answer.log_evidence)


_MEANS = dict(zip(hard.PROBLEMS, (40, 20, 20, 30, 30), strict=True))
_EVIDENCES = {"Gamaneg": 60, "lattice": 60, "two regimes, relabelled": 60, "pairs that nearly always agree": 40}
_EVIDENCES |= {"latents with a second mode": 40}
PROBLEMS = {name: Problem(functools.partial(means, name), seeds) for name, seeds in _MEANS.items()}
PROBLEMS |= {f"{name}, evidence": Problem(functools.partial(evidence, name), n) for name, n in _EVIDENCES.items()}
