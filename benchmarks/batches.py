"""`estimate_each` on many small data sets, beside a loop of fits by a peer."""

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np

from benchmarks import many
from benchmarks.harness import Row, figure, isolated, peak_megabytes, repeat, timed
from benchmarks.speed_at_size import unit

_PRECISION, _SEED = 0.02, 1
_LOOPED = 6  # data sets that a loop fits, before its time is extrapolated
_COMPARED = 12  # with exchange runs, where there is no exact answer
HEADER = (
    "data sets",
    "seconds: building, fitting",
    "units",
    "MB",
    "refitted, with a warning",
    "RMSE",
    "rms error in mcse, coverage",
    "a loop of `estimate`, seconds",
    "a peer's loop: seconds, RMSE",
)


def _table(results: Any) -> dict[str, np.ndarray]:
    return {name: np.array([getattr(result, name) for result in results]) for name in ("mean", "mcse", "sd")}


def fit_all(name: str, count: int) -> dict[str, Any]:
    import jax

    import rvjax

    batch = many.BATCHES[name]
    data = batch.make(count, _SEED)
    models, building = timed(lambda: list(map(batch.build, data)))
    results, fitting = timed(lambda: rvjax.estimate_each(jax.random.key(0), models, precision=_PRECISION))
    counts = [sum("planned" not in x.context for x in results), sum(bool(x.warnings) for x in results)]
    return _table(results) | {"seconds": (building, fitting), "megabytes": peak_megabytes(), "counts": counts}


def fit_in_turn(name: str, count: int, exactly: bool = False) -> dict[str, Any]:
    import jax

    import rvjax

    batch = many.BATCHES[name]
    data, sampler = batch.make(batch.count, _SEED), rvjax.samplers.Exchange() if exactly else None

    def run(k: int) -> Any:
        return rvjax.estimate(jax.random.key(k + 1), batch.build(data[k]), precision=_PRECISION, sampler=sampler)

    runs = repeat(run, count)
    return runs | _table(runs["results"]) | {"results": None}


def run_bergm(name: str) -> dict[str, Any]:
    import ergmx
    import igraph

    batch, formula = many.BATCHES[name], many.FORMULAS[name]
    graphs = [
        igraph.Graph.Adjacency(x.tolist(), mode="undirected")
        if formula == many.TWO_TERMS
        else igraph.Graph.from_networkx(x)
        for x in batch.make(batch.count, _SEED)[:_LOOPED]
    ]
    return repeat(lambda k: np.mean(ergmx.bergm(graphs[k], formula, prior_sigma=25.0, seed=k).chains, (0, 1)), _LOOPED)


def run_nuts(name: str) -> dict[str, Any]:
    """With 500 steps of warm-up and 4,000 draws, of a non-centred path."""
    import jax
    import jax.numpy as jnp
    import numpyro
    import numpyro.distributions as dist
    from numpyro.infer import MCMC, NUTS, init_to_value

    def model(counts: jax.Array) -> None:
        theta = numpyro.sample("theta", dist.Normal(*map(jnp.asarray, many.SERIES_PRIOR)).to_event(1))
        noise = numpyro.sample("noise", dist.Normal().expand([many.STEPS]).to_event(1))
        path = jax.lax.scan(lambda x, e: (theta[0] * x + e,) * 2, 0.0, noise.at[1:].multiply(jnp.exp(theta[1])))[1]
        numpyro.sample("y", dist.Poisson(jnp.exp(1 + path)), obs=counts)

    start = init_to_value(values={"theta": jnp.asarray(many.SERIES_PRIOR[0]), "noise": jnp.zeros(many.STEPS)})
    mcmc = MCMC(NUTS(model, init_strategy=start), num_warmup=500, num_samples=4000, progress_bar=False)

    @jax.jit
    def mean(key: jax.Array, counts: jax.Array) -> jax.Array:
        mcmc.run(key, counts)
        return mcmc.get_samples()["theta"].mean(0)

    data = many.BATCHES[name].make(many.BATCHES[name].count, _SEED)
    return repeat(lambda k: np.asarray(mean(jax.random.key(k), data[k])), _LOOPED)


def _extrapolated(runs: dict[str, Any], count: int) -> str:
    return figure(runs["cold"] + (count - 1) * runs["warm"])


def compare(name: str) -> Iterator[Row]:
    batch = many.BATCHES[name]
    ours, loop = isolated(fit_all, name, batch.count), isolated(fit_in_turn, name, _LOOPED)
    mean, mcse, sd = (np.array(ours[column]) for column in ("mean", "mcse", "sd"))
    if batch.answers:
        truth, accuracy = batch.answers(batch.make(batch.count, _SEED)), 0.0
    else:
        exchange = isolated(fit_in_turn, name, _COMPARED, True)
        truth, accuracy = np.array(exchange["mean"]), np.array(exchange["mcse"])
    mean, mcse, sd = (column[: len(truth)] for column in (mean, mcse, sd))
    misses, against = (mean - truth) / np.hypot(mcse, accuracy), ""
    if name in many.FORMULAS or batch.make is many.count_series:
        label, run = ("ergmx.bergm", run_bergm) if name in many.FORMULAS else ("NUTS", run_nuts)
        peer = isolated(run, name)
        error = np.sqrt(np.mean(((peer["results"] - truth[:_LOOPED]) / sd[:_LOOPED]) ** 2))
        against = f"{label}: {_extrapolated(peer, batch.count)}, {error:.2g}"
    yield (
        f"{batch.count} {name}",
        "{:.1f}, {:.1f}".format(*ours["seconds"]),
        f"{sum(ours['seconds']) / unit():.2f}",
        f"{ours['megabytes']:.0f}",
        "{}, {}".format(*ours["counts"]),
        f"{np.sqrt(np.mean(((mean - truth) / sd) ** 2)):.2g}" + " from `Exchange`" * (not batch.answers),
        f"{np.sqrt(np.mean(misses**2)):.2f}, {np.mean(np.abs(misses) <= 1.96):.1%}",
        _extrapolated(loop, batch.count),
        against,
    )


def ten_times() -> Iterator[Row]:
    few, more = (isolated(fit_all, "Ising lattices of 12 x 12", count) for count in (100, 1000))
    yield (
        "`estimate_each`, from 100 lattices to 1,000",
        f"from {sum(few['seconds']):.0f} to {sum(more['seconds']):.0f} s, and from {few['megabytes']:.0f} to "
        f"{more['megabytes']:.0f} MB",
    )


SUITES = {f"batch-{k + 1}": (HEADER, functools.partial(compare, name)) for k, name in enumerate(many.BATCHES)}
SUITES |= {"batch-ten-times": (("measure", "result"), ten_times)}
