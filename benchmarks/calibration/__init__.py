"""Whether 95% intervals cover, and whether warnings come when they should, on problems with known answers.

Each problem runs in a process of its own, with defaults unless its name says otherwise. No allowance in the error
bar was chosen on these seeds: see docs/calibration.md.
"""

import functools
import os
import queue
import tempfile
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor

import jax

from benchmarks.calibration import adapters, densities, hard, items, large, models, planned, pooled, series
from benchmarks.calibration.study import HEADER, Problem, Tally, tally
from benchmarks.harness import Row, isolated

GROUPS = {
    "densities": densities.PROBLEMS,
    "adapters": adapters.PROBLEMS,
    "models": models.PROBLEMS,
    "planned": planned.PROBLEMS,
    "pooled": pooled.PROBLEMS,
    "series": series.PROBLEMS,
    "hard": hard.PROBLEMS,
    "items": items.PROBLEMS,
    "large": large.PROBLEMS,
}
PROBLEMS: dict[str, Problem] = {name: problem for group in GROUPS.values() for name, problem in group.items()}


def run(name: str) -> Tally:
    with tempfile.TemporaryDirectory() as cache:  # NumPyro compiles the same programs for every run
        jax.config.update("jax_compilation_cache_dir", cache)
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
        return tally(PROBLEMS[name])


def rows(names: list[str]) -> Iterator[Row]:
    # Nothing is timed, so each core takes problems of its own.
    free: queue.SimpleQueue[int] = queue.SimpleQueue()
    for core in range(count := len(os.sched_getaffinity(0))):
        free.put(core)

    def row(name: str) -> Row:
        core = free.get()
        try:
            return name, *Tally(*isolated(run, name, cores=1, skip=core)).cells(PROBLEMS[name].is_sound)
        finally:
            free.put(core)

    with ThreadPoolExecutor(count) as pool:
        yield from pool.map(row, names)


SUITES = {"calibration": (HEADER, functools.partial(rows, list(PROBLEMS)))}
PARTS = {f"calibration-{name}": (HEADER, functools.partial(rows, list(group))) for name, group in GROUPS.items()}
