"""Seconds to a given error, and accuracy per second, 1 / (MSE x wall seconds), over repeated seeds and on all cores.

Errors are in posterior standard deviations, and the MSE is averaged over the parameters. The peer runs
with its defaults and the same prior. Times include building the model, but not imports.
"""

import functools
import sys
from collections.abc import Iterator
from typing import Any

import numpy as np

from benchmarks import first_calls, problems
from benchmarks.answers import ANSWERS
from benchmarks.harness import Row, figure, isolated, repeat

SEEDS = {"Gamaneg": 8, "flomarriage": 3, "samplk3": 4, "SIR": 4}
_PEER_SEEDS = 12
USABLE, PRECISE = 0.05, 0.002  # in posterior sds. The first would change no conclusion
HEADER = (
    "problem",
    "peer",
    f"seconds to {USABLE} sd: peer, rvjax, rvjax with a full cache",
    f"seconds to {PRECISE} sd: peer, rvjax",
    "rvjax by default: seconds, largest mcse",
    "peer: RMSE, seconds",
    f"rvjax at {PRECISE}: RMSE, seconds (once compiled)",
    "ratio with compile, without",
    "rvjax: 95% coverage",
    "rvjax runs with a warning",
)


def seconds_to(error: float, mse: float, cold: float, warm: float) -> float:
    """A peer's compilation, and its run scaled as if the MSE fell with one over the time. That favours the peer."""
    return cold - warm + warm * mse / error**2


def race(name: str, peer: tuple[float, float, float], ours: tuple[float, float, float]) -> Row:
    """The cells that compare two sides, from each one's MSE and its seconds with and without compilation."""
    empty, full, default = first_calls.measure(name, USABLE)
    warned = " (warns)" * any(run["warned"] for run in (empty, full, default))
    # rvjax is charged its whole first call, however far below the target that ends.
    return (
        ", ".join(map(figure, (seconds_to(USABLE, *peer), empty["seconds"], full["seconds"]))),
        ", ".join(map(figure, (seconds_to(PRECISE, *peer), ours[1]))),
        f"{figure(default['seconds'])}, {default['mcse']:.2g}{warned}",
        *(f"{mse**0.5:.2g}, {cold:.1f}" + f" ({warm:.1f})" * (warm != cold) for mse, cold, warm in (peer, ours)),
        ", ".join(figure(peer[0] * peer[time] / (ours[0] * ours[time])) for time in (1, 2)),
    )


def run_rvjax(name: str, seeds: int) -> dict[str, Any]:
    import jax

    import rvjax

    network = problems.graph(name) if name in problems.FORMULAS else None

    def run(seed: int) -> dict[str, Any]:
        result = rvjax.estimate(jax.random.key(seed), problems.model(name, network), precision=PRECISE, progress=False)
        return {"mean": np.asarray(result.mean), "mcse": np.asarray(result.mcse), "warned": bool(result.warnings)}

    return repeat(run, seeds)


def run_bergm(name: str, seeds: int) -> dict[str, Any]:
    import ergmx

    network = problems.graph(name)

    def run(seed: int) -> np.ndarray:
        return np.mean(ergmx.bergm(network, problems.FORMULAS[name], prior_sigma=25.0, seed=seed).chains, (0, 1))

    return repeat(run, seeds)


def compare(name: str) -> Iterator[Row]:
    ours = isolated(run_rvjax, name, SEEDS[name])
    if name == "SIR":
        from benchmarks.sir_nuts import run_nuts

        peer, label = isolated(run_nuts, _PEER_SEEDS), "NumPyro NUTS"
    else:
        peer, label = isolated(run_bergm, name, _PEER_SEEDS), "ergmx.bergm"
    means, mcses = (np.array([result[field] for result in ours["results"]]) for field in ("mean", "mcse"))
    truth, sd, accuracy, _ = ANSWERS[name]
    misses = (means - truth) / np.hypot(mcses, accuracy)
    print(f"{name}: errors in mcse {misses.round(1).tolist()}", file=sys.stderr)
    our_mse = np.mean(((means - truth) / sd) ** 2)
    peer_mse = np.mean(((np.array(peer["results"]) - truth) / sd) ** 2)
    peer_cold = peer["cold"] if name == "SIR" else peer["warm"]
    yield (
        name,
        label,
        *race(name, (peer_mse, peer_cold, peer["warm"]), (our_mse, ours["cold"], ours["warm"])),
        f"{np.mean(np.abs(misses) <= 1.96):.0%}",
        f"{sum(result['warned'] for result in ours['results'])} of {len(means)}",
    )


SUITES = {name: (HEADER, functools.partial(compare, name)) for name in SEEDS}
