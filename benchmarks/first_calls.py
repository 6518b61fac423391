"""The seconds of a first call in a new process, with an empty and with a full disk cache."""

import tempfile
from typing import Any

import numpy as np

from benchmarks.harness import isolated, timed


def builder(name: str) -> Any:
    """A function that builds the model. Its data are loaded now, and so are not timed."""
    from benchmarks import problems, series

    if name in series.PROBLEMS:
        load, build = series.PROBLEMS[name]
        data = load()
        return lambda: build(data)
    network = problems.graph(name) if name in problems.FORMULAS else None
    return lambda: problems.model(name, network)


def first_call(name: str, precision: float | None, cache: str | None) -> dict[str, Any]:
    import jax

    import rvjax

    build = builder(name)
    if cache:
        rvjax.use_disk_cache(cache)
    result, seconds = timed(lambda: rvjax.estimate(jax.random.key(0), build(), precision=precision, progress=False))
    return {"seconds": seconds, "mcse": np.max(result.mcse / result.sd), "warned": bool(result.warnings)}


def measure(name: str, precision: float) -> list[dict[str, Any]]:
    """At that precision with an empty cache and with a full one, and then by default with none."""
    with tempfile.TemporaryDirectory() as cache:
        return [
            isolated(first_call, name, *options) for options in ((precision, cache), (precision, cache), (None, None))
        ]
