"""Counts the intervals that cover and the runs that warn, and judges both counts."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

HEADER = ("problem", "runs", "with a warning", "intervals", "coverage", "plain coverage", "RMSE / plain", "verdict")
COVERAGE, MAX_FALSE_ALARMS, MIN_TRUE_ALARMS = (0.92, 0.99), 0.05, 0.9
_CHANCE = 0.025  # a count this likely at the edge of its range does not show a miss


class Case(NamedTuple):
    run: Callable[[int], Any]  # from a seed to an Estimate
    truth: Any
    accuracy: Any = 0.0  # the truth's own standard error


class Problem(NamedTuple):
    build: Callable[[], Case]
    seeds: int
    is_sound: bool = True  # if not, nearly every run must warn


class Tally(NamedTuple):
    """The intervals and errors are those of the runs with no warning."""

    runs: int
    warned: int
    intervals: int
    covered: int
    plain_covered: int
    error_ratio: float

    def verdict(self, is_sound: bool) -> str:
        if not is_sound:
            return _judge(self.warned, self.runs, MIN_TRUE_ALARMS, 1)
        verdicts = {
            _judge(self.warned, self.runs, 0, MAX_FALSE_ALARMS),
            _judge(self.covered, self.intervals, *COVERAGE),
        }
        return next(verdict for verdict in ("misses", "within chance", "holds") if verdict in verdicts)

    def cells(self, is_sound: bool) -> tuple[str, ...]:
        figures = ("",) * 4
        if is_sound and self.intervals:
            shares = (f"{count / self.intervals:.1%}" for count in (self.covered, self.plain_covered))
            figures = (f"{self.intervals:,}", *shares, f"{self.error_ratio:.1g}")
        return str(self.runs), str(self.warned), *figures, self.verdict(is_sound)


def _judge(count: int, total: int, low: float, high: float) -> str:
    if total and low <= count / total <= high:
        return "holds"
    chance = min(stats.binom.cdf(count, total, low), stats.binom.sf(count - 1, total, high))
    return "within chance" if total and chance > _CHANCE else "misses"


def measure(problem: Problem, first_seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """Which runs warned, and (runs, 4, outputs): the error and its bar, then the plain mean's."""
    import jax

    case, warned, tables = problem.build(), [], []
    for seed in range(first_seed, first_seed + problem.seeds):
        result = case.run(seed)
        mean, mcse, plain, plain_mcse = (
            np.concatenate([np.ravel(np.asarray(leaf, float)) for leaf in jax.tree.leaves(field)])
            for field in (result.mean, result.mcse, result.plain_mean, result.plain_mcse)
        )
        truth, accuracy = np.ravel(case.truth), np.ravel(case.accuracy)
        warned.append(bool(result.warnings))
        tables.append([mean - truth, np.hypot(mcse, accuracy), plain - truth, np.hypot(plain_mcse, accuracy)])
    return np.array(warned), np.array(tables)


def count(warned: np.ndarray, tables: np.ndarray, scale: float = 1.0) -> Tally:
    """With every error bar multiplied by `scale`."""
    errors, bars, plain_errors, plain_bars = np.abs(tables[~warned]).swapaxes(0, 1)
    ratio = float(np.sqrt((errors**2).sum(0) / (plain_errors**2).sum(0)).max()) if errors.size else 0.0
    covered = (int((miss <= 1.96 * bar).sum()) for miss, bar in ((errors, scale * bars), (plain_errors, plain_bars)))
    return Tally(len(warned), int(warned.sum()), errors.size, *covered, ratio)


def tally(problem: Problem) -> Tally:
    return count(*measure(problem))
