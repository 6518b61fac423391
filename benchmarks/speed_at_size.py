"""Models of real size with their defaults, timed in units of one ergmx.bergm run on faux.mesa.high."""

import functools
import sys
from collections.abc import Iterator
from typing import Any

import numpy as np

from benchmarks import real_size
from benchmarks.accuracy import run_bergm
from benchmarks.answers import ANSWERS
from benchmarks.harness import Row, figure, isolated, peak_megabytes, repeat

SEEDS = dict(zip(real_size.PROBLEMS, (8, 8, 4, 5, 6, 2, 2, 2), strict=True))
HEADER = (
    "problem",
    "seeds",
    "seconds (once compiled)",
    "units",
    "RMSE",
    "mcse: rms, largest",
    "sd over the true one",
    "MB",
    "runs with a warning",
)
_MESA, _PEER_SEEDS, _TARGET = "faux.mesa.high", 6, 0.007


@functools.cache
def _peer() -> tuple[float, float]:
    """The seconds and the MSE of ergmx.bergm."""
    runs, answer = isolated(run_bergm, _MESA, _PEER_SEEDS), ANSWERS[_MESA]
    return runs["warm"], np.mean(((np.array(runs["results"]) - answer.mean) / answer.sd) ** 2)


def _fit(build: Any, data: Any, seeds: int, **options: Any) -> dict[str, Any]:
    import jax

    import rvjax

    def run(seed: int) -> dict[str, Any]:
        result = rvjax.estimate(jax.random.key(seed), build(data), progress=False, **options)
        print(f"seed {seed}: {str(result).splitlines()[len(result.names[:60]) + 1 :]}", file=sys.stderr)
        return {name: np.asarray(getattr(result, name)) for name in ("mean", "mcse", "sd")} | {
            "warned": bool(result.warnings)
        }

    return repeat(run, seeds) | {"megabytes": peak_megabytes()}


def fit(name: str, seeds: int, target: list[float] | None = None) -> dict[str, Any]:
    problem = real_size.PROBLEMS[name]
    data = problem.load()
    return _fit(problem.model, data, seeds, target_mcse=target) | {"answer": problem.answer and problem.answer(data)}


def _columns(runs: dict[str, Any]) -> list[np.ndarray]:
    size = runs["answer"] and len(runs["answer"][0])
    return [np.array([result[name][:size] for result in runs["results"]]) for name in ("mean", "mcse", "sd")]


def _row(name: str, runs: dict[str, Any]) -> Row:
    means, mcses, sds = _columns(runs)
    if runs["answer"]:
        truth, scale = runs["answer"][:2]
        error = f"{np.sqrt(np.mean(((means - truth) / scale) ** 2)):.2g}"
        spread = f"{(sds / scale).min():.3f} to {(sds / scale).max():.3f}"
    else:  # the spread between seeds stands in for the error
        scale, spread = sds.mean(0), ""
        error = f"{np.sqrt(np.mean(means.var(0, ddof=1) / scale**2)):.2g} between seeds"
    return (
        name,
        str(len(means)),
        f"{runs['cold']:.1f} ({runs['warm']:.1f})",
        f"{runs['cold'] / _peer()[0]:.2f}",
        error,
        f"{np.sqrt(np.mean((mcses / scale) ** 2)):.2g}, {(mcses / scale).max():.2g}",
        spread,
        f"{runs['megabytes']:.0f}",
        str(sum(result["warned"] for result in runs["results"])),
    )


def table() -> Iterator[Row]:
    seconds, peer_mse = _peer()
    yield "ergmx.bergm on faux.mesa.high", str(_PEER_SEEDS), f"{seconds:.1f}", "1", f"{peer_mse**0.5:.2g}", *[""] * 4
    for name, seeds in SEEDS.items():
        yield _row(name, isolated(fit, name, seeds))


def against_bergm() -> Iterator[Row]:
    (seconds, peer_mse), answer, name = _peer(), ANSWERS[_MESA], next(iter(SEEDS))
    runs = isolated(fit, name, SEEDS[name], [_TARGET * sd for sd in answer.sd])
    mse = np.mean(((_columns(runs)[0] - answer.mean) / answer.sd) ** 2)
    ratio = figure(peer_mse * seconds / (mse * runs["warm"]))
    yield _row(f"faux.mesa.high with target_mcse at {_TARGET} sd: {ratio} x bergm's accuracy per second", runs)


def scaled(kind: str, size: int) -> dict[str, Any]:
    from benchmarks import ising_network

    if kind == "sites":
        return _fit(real_size.torus, real_size.potts_lattice(size, 2, 0.6, sweeps=40), 2)
    return _fit(ising_network.model, ising_network.made_up(316, size), 2)


def ten_times() -> Iterator[Row]:
    for kind, what, sizes in (
        ("parameters", "an Ising network of 316 people, from 10 to 105 parameters", (4, 14)),
        ("sites", "a torus at coupling 0.3, from 128 to 404 a side", (128, 404)),
    ):
        small, large = (isolated(scaled, kind, size) for size in sizes)
        errors = [np.mean([np.divide(r["mcse"], r["sd"]) for r in runs["results"]]) for runs in (small, large)]
        yield (
            f"`estimate`, ten times the {kind}: {what}",
            f"{large['cold'] / small['cold']:.1f} x the time ({large['warm'] / small['warm']:.1f} x once compiled), "
            f"{large['megabytes'] / small['megabytes']:.2f} x the memory; "
            f"mcse from {errors[0]:.2g} to {errors[1]:.2g} sd",
        )


SUITES = {
    "real-size": (HEADER, table),
    "real-size-target": (HEADER, against_bergm),
    "real-size-ten-times": (("measure", "result"), ten_times),
}
