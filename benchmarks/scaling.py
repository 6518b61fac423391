"""Start-up, devices, and what ten times the size costs."""

import os
import subprocess
import sys
from collections.abc import Iterator

import numpy as np

from benchmarks import problems
from benchmarks.harness import Row, first_and_best, isolated, peak_megabytes, timed

HEADER = ("measure", "result")


def start_up() -> Iterator[Row]:
    for name, repeats in (("gamaneg", 5), ("ising", 1), ("sir", 1)):
        command = [sys.executable, "-m", "rvjax", name]
        seconds = [
            timed(lambda c=command: subprocess.run(c, check=True, capture_output=True))[1] for _ in range(repeats)
        ]
        yield f"`python -m rvjax {name}`, whole process, median of {repeats}", f"{np.median(seconds):.1f} s"


def fit_magnolia() -> tuple[float, float, int]:
    import jax

    import rvjax

    def fit() -> rvjax.Estimate:
        return rvjax.estimate(jax.random.key(0), problems.model("faux.magnolia.high"), progress=False)

    result, seconds = timed(fit)
    return seconds, float((result.mcse / result.sd).max()), len(result.warnings)


def large_network() -> Iterator[Row]:
    seconds, error, warnings = isolated(fit_magnolia)
    yield (
        "faux.magnolia.high (1,461 nodes) with gwesp, by default",
        f"{seconds:.0f} s, mcse at most {error:.3f} sd, {warnings} warnings",
    )


def scoring_seconds(devices: int) -> float:
    import jax

    import rvjax

    jax.config.update("jax_num_cpu_devices", devices)
    model, draws = problems.model("lattice"), np.full(200, 0.43)
    options = {"num_simulations": 512, "devices": devices, "score_method": rvjax.scores.Plain(300)}
    return first_and_best(lambda: rvjax.score(jax.random.key(0), model, draws, **options).block_until_ready())[1]


def _stolen_seconds() -> float:
    """For which the host of a virtual machine has held its cores back."""
    with open("/proc/stat") as counters:
        return int(counters.readline().split()[8]) / os.sysconf("SC_CLK_TCK")


def devices() -> Iterator[Row]:
    before = _stolen_seconds()
    pairs, seconds = timed(lambda: [[isolated(scoring_seconds, n, cores=n) for n in (1, 2)] for _ in range(5)])
    ratios, stolen = [one / two for one, two in pairs], (_stolen_seconds() - before) / seconds / os.cpu_count()
    yield (
        "lattice scores on two CPU devices, against one core, median of 5",
        f"{np.median(ratios):.2f} x ({min(ratios):.2f} to {max(ratios):.2f}), with {stolen:.0%} of CPU time stolen",
    )


def cost(kind: str, factors: dict[str, int]) -> tuple[float, float]:
    """Seconds once compiled, and the peak memory, of `score` at a fixed length of simulation."""
    import jax
    import jax.numpy as jnp

    import rvjax

    def size(name: str, base: int) -> int:
        return base * factors.get(name, 1)

    if kind == "lattice":
        model = rvjax.models.Ising(np.tile(rvjax.datasets.ising(), (size("sites", 1), 1)))
        draws, method = np.full(size("draws", 500), 0.3), rvjax.scores.Plain(100)
    else:
        rows = np.random.default_rng(0).normal(size=size("observations", 20) + 1)
        options = {"prior": rvjax.priors.Flat(), "init": [1.0], "num_latent": size("latent points", 5)}
        model = rvjax.models.SDE(lambda x, t: -jnp.tanh(x), lambda x, t: t[None], range(len(rows)), rows, **options)
        draws, method = np.ones(1000), rvjax.scores.Fisher(num_rounds=2)
    options = {"num_simulations": size("K", 64), "score_method": method, "devices": 1}
    seconds = first_and_best(lambda: rvjax.score(jax.random.key(0), model, draws, **options).block_until_ready())[1]
    return seconds, peak_megabytes()


def ten_times() -> Iterator[Row]:
    for kind, names in (("lattice", ("draws", "K", "sites")), ("SDE", ("observations", "latent points"))):
        seconds, megabytes = isolated(cost, kind, {}, cores=1)
        for name in names:
            longer, larger = isolated(cost, kind, {name: 10}, cores=1)
            yield (
                f"{kind} scores, ten times the {name}",
                f"{longer / seconds:.1f} x the time, {larger / megabytes:.2f} x the memory",
            )


SUITES = {
    "start-up": (HEADER, start_up),
    "faux.magnolia.high": (HEADER, large_network),
    "devices": (HEADER, devices),
    "ten-times": (HEADER, ten_times),
}
