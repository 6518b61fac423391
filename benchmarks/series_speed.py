"""Time series and mixed models: accuracy per second against NUTS, growth with the data, and a filter's profile."""

import functools
import sys
from collections.abc import Iterator
from typing import Any

import numpy as np

from benchmarks.accuracy import HEADER, PRECISE, race
from benchmarks.harness import Row, first_and_best, isolated, peak_megabytes, repeat

_NAMES, _SEEDS = ("Nile", "volatility", "influenza", "epil", "earthquakes"), 3


def fit(name: str, seeds: int, copies: int = 1, precision: float | None = None) -> dict[str, Any]:
    import jax

    import rvjax
    from benchmarks import series

    load, build = series.PROBLEMS[name]
    data = series.returns(100 * copies) if name == "volatility" and precision is None else load()
    if name != "volatility":
        data = jax.tree.map(lambda leaf: np.concatenate([leaf] * copies), data)

    def run(seed: int) -> dict[str, Any]:
        result = rvjax.estimate(jax.random.key(seed), build(data), precision=precision, progress=False)
        print(name, seed, result.choices[-1], result.warnings, file=sys.stderr)
        return {"warned": bool(result.warnings)} | {x: np.asarray(getattr(result, x)) for x in ("mean", "mcse", "sd")}

    return repeat(run, seeds) | {"megabytes": peak_megabytes()}


def _column(runs: dict[str, Any], name: str) -> np.ndarray:
    return np.array([result[name] for result in runs["results"]])


def compare(name: str) -> Iterator[Row]:
    from benchmarks.series_answers import POSTERIORS
    from benchmarks.series_nuts import run_nuts

    ours, peer = isolated(fit, name, _SEEDS, 1, PRECISE), isolated(run_nuts, name, 5 if name in POSTERIORS else 2)
    means, mcses, sd = _column(ours, "mean"), _column(ours, "mcse"), _column(ours, "sd").mean(0)
    if name in POSTERIORS:
        truth, accuracy = (answer := POSTERIORS[name]()).mean, answer.error * sd
        mses = [np.mean(((_column(runs, "mean") - truth) / sd) ** 2) for runs in (ours, peer)]
        check = f"{np.mean(np.abs(means - truth) <= 1.96 * np.hypot(mcses, accuracy)):.0%}"
    else:  # with no exact answer, each side's own error bar
        mses = [np.mean((_column(runs, "mcse") / sd) ** 2) for runs in (ours, peer)]
        errors = _column(peer, "mcse")
        gap = (_column(peer, "mean").mean(0) - means.mean(0)) / np.sqrt((errors**2).mean(0) / len(errors))
        check = f"within {np.abs(gap).max():.1f} errors of NUTS"
    yield (
        name,
        "NumPyro NUTS",
        *race(name, (mses[1], peer["cold"], peer["warm"]), (mses[0], ours["cold"], ours["warm"])),
        check,
        f"{_column(ours, 'warned').sum()} of {_SEEDS}",
    )


def ten_times() -> Iterator[Row]:
    for name, what in (
        ("Nile", "a local level, from 100 times"),
        ("volatility", "stochastic volatility, from 100 returns"),
        ("epil", "a Poisson mixed model, from 59 groups"),
        ("earthquakes", "a hidden Markov model, from 107 times"),
    ):
        small, large = (isolated(fit, name, 2, copies) for copies in (1, 10))
        errors = [np.max(_column(runs, "mcse") / _column(runs, "sd")) for runs in (small, large)]
        yield (
            f"`estimate`, ten times the data: {what}",
            f"{large['cold'] / small['cold']:.1f} x the time ({large['warm'] / small['warm']:.1f} x once compiled), "
            f"{large['megabytes'] / small['megabytes']:.2f} x the memory; largest mcse from {errors[0]:.2g} to "
            f"{errors[1]:.2g} sd; {_column(large, 'warned').sum()} of 2 runs warn",
        )


def profile(proposal: str) -> list[str]:
    import jax

    from benchmarks import series

    model = series.volatility(series.returns(), proposal=proposal).tuned()
    theta, sd = np.array([-0.22, 1.6, -1.6], np.float32), np.array([0.15, 0.31, 0.32])
    keys = np.random.default_rng(0).integers(2**32, size=(8, 16, 1, 1, 2), dtype=np.uint32)
    weigh = jax.jit(lambda at, keys: jax.vmap(lambda key: model.weigh(at, key).log)(keys))
    score = jax.jit(
        lambda at, keys: jax.vmap(lambda key: model.likelihood_score(at, key, np.zeros((1, 1)), False))(keys)
    )
    seconds = [first_and_best(lambda f=f: f(theta, keys[0]).block_until_ready())[1] / 16 for f in (weigh, score)]
    weights, scores = (np.concatenate([f(theta, batch) for batch in keys]) for f in (weigh, score))
    return [
        model.choices_in_words()[0],
        f"a run takes {seconds[0] * 1e3:.2g} ms and its score {seconds[1] * 1e3:.2g} ms; the log-likelihood has "
        f"variance {weights.var():.2g}, and the noisiest score {(scores.var(0) * sd**2).max():.2g} over the "
        f"posterior variance",
    ]


def profiles() -> Iterator[Row]:
    for proposal in ("auto", "bootstrap"):
        yield tuple(isolated(profile, proposal, cores=1))


SUITES = {name: (HEADER, functools.partial(compare, name)) for name in _NAMES}
SUITES |= {"series-ten-times": (("measure", "result"), ten_times), "filter-profile": (("measure", "result"), profiles)}
