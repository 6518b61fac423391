"""Hierarchical models and simulated likelihoods, timed in units of one ergmx.bergm run on faux.mesa.high."""

import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

import rvjax
from benchmarks import groups, problems
from benchmarks.answers import ANSWERS, Answer
from benchmarks.harness import Row, isolated, peak_megabytes, timed
from benchmarks.speed_at_size import unit

HEADER = ("problem", "seconds", "units", "MB", "largest error", "largest mcse", "rms error in mcse", "warnings")
_KEY, _MESA = 7, "faux.mesa.high"


def _estimate(model: Any, **options: Any) -> Any:
    return rvjax.estimate(jax.random.key(_KEY), model, **options)


def _nuts(program: Callable[[], None], draws: int, **options: Any) -> Any:
    from numpyro.infer import MCMC, NUTS

    mcmc = MCMC(NUTS(program, **options), num_warmup=500, num_samples=draws, progress_bar=False)
    mcmc.run(jax.random.key(_KEY))
    return rvjax.adapters.from_numpyro(mcmc)


def rooms_by_observe(rooms: list[np.ndarray]) -> Any:
    observe = functools.partial(rvjax.adapters.observe, "ties", groups.classroom_models(rooms))
    return _estimate(rvjax.models.NumPyro(groups.classroom_program, observe))


def rooms_by_factor(rooms: list[np.ndarray]) -> Any:
    import numpyro

    keys = jax.random.split(jax.random.key(_KEY), len(rooms))
    # The prior of the means also says where each room's coefficients may lie.
    models = [rvjax.models.ERGM(ties, groups.CLASSROOM_TERMS, prior=rvjax.priors.Normal(0, 2)) for ties in rooms]
    logliks = list(map(rvjax.likelihood, keys, models))

    def state(thetas: jax.Array) -> None:
        numpyro.factor("ties", sum(loglik(theta) for loglik, theta in zip(logliks, thetas, strict=True)))

    return _nuts(functools.partial(groups.classroom_program, state), 15_000, target_accept_prob=0.9)


def mesa_by_factor(_: None) -> Any:
    import numpyro
    from numpyro.infer import init_to_value

    loglik = rvjax.likelihood(jax.random.key(_KEY), problems.model(_MESA))

    def program() -> None:
        numpyro.factor("ties", loglik(numpyro.sample("theta", numpyro.distributions.Normal(0.0, 5.0).expand([3]))))

    return _nuts(program, 2000, dense_mass=True, init_strategy=init_to_value(values={"theta": sum(loglik.region) / 2}))


class Study(NamedTuple):
    load: Callable[[], Any]  # the data, which is not timed
    fit: Callable[[Any], Any]
    answer: Callable[[Any], Answer] | None  # of the first outputs
    left_out: tuple[int, ...] = ()


def _of_classrooms(fit: Callable[[Any], Any]) -> Study:
    return Study(groups.classrooms, fit, lambda _: groups.CLASSROOM_ANSWER)


def _of_schools(count: int) -> Study:
    return Study(lambda: groups.schools(count), lambda x: _estimate(groups.school_model(x), precision=0.03), None)


STUDIES = {
    "12 classrooms, `Hierarchical`": _of_classrooms(lambda rooms: _estimate(groups.classroom_model(rooms))),
    "12 classrooms, `models.NumPyro`": _of_classrooms(rooms_by_observe),
    "12 classrooms, NUTS on `likelihood`": _of_classrooms(rooms_by_factor),
    "20 lattices with a covariate": Study(
        groups.lattices, lambda data: _estimate(groups.lattice_model(data)), groups.lattice_answer
    ),
    "faux.mesa.high, NUTS on `likelihood`": Study(lambda: None, mesa_by_factor, lambda _: ANSWERS[_MESA]),
    "8 networks of 60 nodes, 12 terms and a gwesp pinned at zero": Study(
        groups.large_networks,
        lambda data: _estimate(groups.large_model(data), precision=0.03),
        groups.large_answer,
        (12,),
    ),
    "25 networks of 20 to 30 nodes, four terms": _of_schools(25),
    "100 networks of 20 to 30 nodes, four terms": _of_schools(100),
}


def measure(name: str) -> dict[str, Any]:
    study = STUDIES[name]
    data = study.load()
    result, seconds = timed(lambda: jax.block_until_ready(study.fit(data)))
    table, megabytes = result.to_pandas(), peak_megabytes()
    mean, mcse, sd = (np.delete(table[column].to_numpy(), study.left_out) for column in ("mean", "mcse", "sd"))
    figures = ["", f"{(mcse / sd).max():.2g}", ""]
    if study.answer:
        answer = study.answer(data)
        errors, bars = mean[: len(answer.mean)] - answer.mean, np.hypot(mcse[: len(answer.mean)], answer.accuracy)
        figures[::2] = f"{np.abs(errors / answer.sd).max():.2g}", f"{np.sqrt(np.mean((errors / bars) ** 2)):.2f}"
    return {"seconds": seconds, "cells": [f"{megabytes:.0f}", *figures, "; ".join(result.warnings) or "0"]}


def row(name: str) -> Iterator[Row]:
    found = isolated(measure, name)
    yield name, f"{found['seconds']:.0f}", f"{found['seconds'] / unit():.2f}", *found["cells"]


SUITES = {f"pooling-{k + 1}": (HEADER, functools.partial(row, name)) for k, name in enumerate(STUDIES)}
