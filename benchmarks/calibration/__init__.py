"""Whether 95% intervals cover, and whether warnings come when they should, on problems with known answers.

Each problem runs in a process of its own, with defaults unless its name says otherwise. No allowance in the error
bar was chosen on these seeds. Of these problems, only Gamaneg had a part in choosing one.
"""

import functools
import os
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor

from benchmarks.calibration import adapters, densities, models
from benchmarks.calibration.study import HEADER, Problem, Tally, tally
from benchmarks.harness import Row, isolated

GROUPS = {"densities": densities.PROBLEMS, "adapters": adapters.PROBLEMS, "models": models.PROBLEMS}
PROBLEMS: dict[str, Problem] = {name: problem for group in GROUPS.values() for name, problem in group.items()}


def run(name: str) -> Tally:
    return tally(PROBLEMS[name])


def rows(names: list[str]) -> Iterator[Row]:
    # Nothing is timed, so the problems may share the machine.
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        for name, counts in zip(names, pool.map(functools.partial(isolated, run), names), strict=True):
            yield name, *Tally(*counts).cells(PROBLEMS[name].is_sound)


SUITES = {"calibration": (HEADER, functools.partial(rows, list(PROBLEMS)))}
PARTS = {f"calibration-{name}": (HEADER, functools.partial(rows, list(group))) for name, group in GROUPS.items()}
