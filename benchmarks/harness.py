"""Runs each measurement in a fresh process, so that compilation is never hidden."""

import json
import os
import subprocess
import sys
import time
from collections.abc import Callable
from typing import Any

import numpy as np

Row = tuple[str, ...]


def timed(function: Callable[[], Any]) -> tuple[Any, float]:
    began = time.perf_counter()
    return function(), time.perf_counter() - began


def first_and_best(function: Callable[[], Any], repeats: int = 3) -> tuple[float, float]:
    """Seconds for the first call, which compiles, and for the fastest later one."""
    return timed(function)[1], min(timed(function)[1] for _ in range(repeats))


def repeat(run: Callable[[int], Any], seeds: int) -> dict[str, Any]:
    """`run(seed)` for each seed, with the first call's seconds and the median of the others."""
    results, seconds = zip(*(timed(lambda seed=seed: run(seed)) for seed in range(seeds)), strict=True)
    return {"results": results, "cold": seconds[0], "warm": np.median(seconds[1:])}


def peak_megabytes() -> float:
    with open("/proc/self/status") as status:
        return next(int(line.split()[1]) for line in status if line.startswith("VmHWM")) / 1024


def isolated(function: Callable[..., Any], *arguments: Any, cores: int | None = None, skip: int = 0) -> Any:
    """`function(*arguments)` in a new process, on all cores, or on `cores` of them after `skip` (Linux only)."""
    pin = "" if cores is None else f"os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[{skip}:][:{cores}])"
    script = (
        f"import json, os\n{pin}\nfrom {function.__module__} import {function.__name__} as function\n"
        f"print(json.dumps(function(*{arguments!r}), default=lambda array: array.tolist()))"
    )
    environment = {name: value for name, value in os.environ.items() if not name.startswith(("OPENBLAS", "JAX_COMP"))}
    output = subprocess.run([sys.executable, "-c", script], check=True, stdout=subprocess.PIPE, env=environment).stdout
    return json.loads(output.splitlines()[-1])


def figure(value: float) -> str:
    """Two significant digits."""
    return f"{float(f'{value:.2g}'):,.0f}" if 10 <= value < 1e7 else f"{value:.2g}"
