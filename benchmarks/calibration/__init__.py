"""Whether 95% intervals cover, and whether warnings come when they should, on problems with known answers.

Each problem runs in a process of its own, with defaults unless its name says otherwise. No allowance in the error
bar was chosen on these seeds: see docs/calibration.md.
"""

import functools
import os
import queue
import tempfile
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np

from benchmarks.calibration import adapters, densities, hard, items, large, models, planned, pooled, series
from benchmarks.calibration.study import HEADER, Problem, count, measure, tally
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
FURTHER_SEEDS = {
    "Unnormalised, a count regression": 80,
    "two regimes, relabelled": 160,
    "Gamaneg, evidence": 300,
    "earthquakes, evidence": 200,
    "epil, evidence": 60,
}
_FIRST_FURTHER_SEED = 1000


def run(name: str) -> Row:
    with tempfile.TemporaryDirectory() as cache:  # NumPyro compiles the same programs for every run
        jax.config.update("jax_compilation_cache_dir", cache)
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
        return tally(PROBLEMS[name]).cells(PROBLEMS[name].is_sound)


def run_further(name: str) -> Row:
    warned, tables = measure(PROBLEMS[name]._replace(seeds=FURTHER_SEEDS[name]), _FIRST_FURTHER_SEED)
    found, ratios = count(warned, tables), np.sqrt(((tables[~warned, 0] / tables[~warned, 1]) ** 2).mean(0))
    return str(found.runs), f"{found.covered / found.intervals:.1%}", ", ".join(f"{ratio:.2f}" for ratio in ratios)


def rows(names: list[str], cells: Callable[[str], Row] = run) -> Iterator[Row]:
    # Nothing is timed, so each core takes problems of its own.
    free: queue.SimpleQueue[int] = queue.SimpleQueue()
    for core in range(num_cores := len(os.sched_getaffinity(0))):
        free.put(core)

    def row(name: str) -> Row:
        core = free.get()
        try:
            return name, *isolated(cells, name, cores=1, skip=core)
        finally:
            free.put(core)

    with ThreadPoolExecutor(num_cores) as pool:
        yield from pool.map(row, names)


SUITES = {
    "calibration": (HEADER, functools.partial(rows, list(PROBLEMS))),
    "calibration-further": (
        ("problem", "further runs", "coverage", "error / mcse"),
        functools.partial(rows, list(FURTHER_SEEDS), run_further),
    ),
}
PARTS = {f"calibration-{name}": (HEADER, functools.partial(rows, list(group))) for name, group in GROUPS.items()}
