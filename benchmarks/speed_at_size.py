"""Models of real size with their defaults, timed in units of one ergmx.bergm run on faux.mesa.high."""

import functools
import sys
from collections.abc import Iterator
from typing import Any

import numpy as np

from benchmarks import real_size
from benchmarks.accuracy import run_bergm
from benchmarks.answers import ANSWERS
from benchmarks.harness import Row, figure, isolated, peak_megabytes, repeat, timed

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


@functools.cache
def unit() -> float:
    """The seconds of one run of ergmx.bergm."""
    return isolated(run_bergm, _MESA, 2)["warm"]


def _fit(problem: real_size.Problem, **options: Any) -> dict[str, Any]:
    import rvjax  # noqa: F401 (importing is not timed)

    data = problem.load()

    def run(seed: int) -> dict[str, Any]:
        result = problem.estimate(seed, problem.model(data), **options)
        print(f"seed {seed}: {result.details['num_draws']} draws, {result.warnings}", file=sys.stderr)
        return {name: np.asarray(getattr(result, name)) for name in ("mean", "mcse", "sd")} | {
            "warned": bool(result.warnings)
        }

    return repeat(run, problem.seeds) | {
        "megabytes": peak_megabytes(),
        "answer": problem.answer and problem.answer(data),
    }


def fit(name: str, target: list[float] | None = None) -> dict[str, Any]:
    return _fit(real_size.PROBLEMS[name], target_mcse=target)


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


def table(names: list[str]) -> Iterator[Row]:
    seconds, peer_mse = _peer()
    yield "ergmx.bergm on faux.mesa.high", str(_PEER_SEEDS), f"{seconds:.1f}", "1", f"{peer_mse**0.5:.2g}", *[""] * 4
    for name in names:
        yield _row(name, isolated(fit, name))


def against_bergm() -> Iterator[Row]:
    (seconds, peer_mse), answer, name = _peer(), ANSWERS[_MESA], next(iter(real_size.NETWORKS))
    runs = isolated(fit, name, [_TARGET * sd for sd in answer.sd])
    mse = np.mean(((_columns(runs)[0] - answer.mean) / answer.sd) ** 2)
    ratio = figure(peer_mse * seconds / (mse * runs["warm"]))
    yield _row(f"faux.mesa.high with target_mcse at {_TARGET} sd: {ratio} x bergm's accuracy per second", runs)


def curved_mle() -> dict[str, Any]:
    import ergmx

    graph = real_size.PROBLEMS[real_size.CURVED].load()
    fit, seconds = timed(lambda: ergmx.ergm(graph, real_size.CURVED_FORMULA, seed=0, eval_loglik=False))
    return {"estimate": list(fit.coef.values()), "seconds": seconds}


def against_curved_mle() -> Iterator[Row]:
    runs, peer = isolated(fit, real_size.CURVED), isolated(curved_mle)
    means, _, sds = _columns(runs)
    gap = np.max(np.abs(means - peer["estimate"]) / sds)
    yield _row(f"{real_size.CURVED}: at most {gap:.2f} sd from ergmx's MLE, which takes {peer['seconds']:.0f} s", runs)


def scaled(kind: str, size: int) -> dict[str, Any]:
    from benchmarks import ising_network

    if kind == "sites":
        return _fit(real_size.Problem(lambda: real_size.potts_lattice(size, 2, 0.6, 40), real_size.torus, None, 2))
    return _fit(real_size.Problem(lambda: ising_network.made_up(316, size), ising_network.model, None, 2))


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


def pseudo() -> Iterator[Row]:
    """VerbAgg's posterior with the pseudo-likelihood in place of the likelihood."""
    from benchmarks import ising_network

    problem = real_size.ITEMS["VerbAgg as an IsingNetwork, enumerated"]
    result, answer = ising_network.pseudo_posterior(problem.load()), problem.answer(None)
    ratios, shifts = np.asarray(result.sd) / answer.sd, np.abs(np.asarray(result.mean) - answer.mean) / answer.sd
    for name, part in (("thresholds", slice(12)), ("couplings", slice(12, None))):
        low, middle, high = np.quantile(ratios[part], (0, 0.5, 1))
        yield name, f"{middle:.2f}, {low:.2f} to {high:.2f}", f"{shifts[part].max():.2f}"


SUITES = {
    "real-size-networks": (HEADER, functools.partial(table, list(real_size.NETWORKS))),
    "real-size-lattices": (HEADER, functools.partial(table, list(real_size.LATTICES))),
    "real-size-items": (HEADER, functools.partial(table, list(real_size.ITEMS))),
    "real-size-curved": (HEADER, against_curved_mle),
    "real-size-target": (HEADER, against_bergm),
    "real-size-ten-times": (("measure", "result"), ten_times),
    "pseudo-likelihood": (
        ("parameters", "sd over the exact one: median, range", "largest shift of a mean, in sds"),
        pseudo,
    ),
}
