"""The calendar that a series' dates keep to, which says what comes next and which dates were skipped."""

import abc
import dataclasses
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from rvjax._core.extras import require
from rvjax._inputs.dates import Clock, has_pandas, in_microseconds

# Most rows are a step apart, or else they fill at least this share of the steps. Any dates fit a fine enough calendar.
_LEAST_SHARE = 1 / 4
# Below this ratio of the longest gap to the shortest, no row can be missing between two others.
_NEARLY_EVEN = 1.75


class Rule(abc.ABC):
    """Numbers some dates consecutively."""

    @abc.abstractmethod
    def numbers(self, dates: np.ndarray) -> np.ndarray:
        """A date that is not one of its own may get any number."""

    @abc.abstractmethod
    def dates(self, numbers: np.ndarray) -> np.ndarray: ...


@dataclasses.dataclass(frozen=True)
class _Multiples(Rule):
    origin: Any
    length: Any

    def numbers(self, dates: np.ndarray) -> np.ndarray:
        return (dates - self.origin) // self.length

    def dates(self, numbers: np.ndarray) -> np.ndarray:
        return self.origin + numbers * self.length


@dataclasses.dataclass(frozen=True)
class _Weekdays(Rule):
    origin: np.datetime64

    def numbers(self, dates: np.ndarray) -> np.ndarray:
        return np.busday_count(self.origin.astype("M8[D]"), dates.astype("M8[D]"))

    def dates(self, numbers: np.ndarray) -> np.ndarray:
        day = self.origin.astype("M8[D]")
        return np.busday_offset(day, numbers, "forward") + (self.origin - day)


@dataclasses.dataclass(frozen=True)
class _Months(Rule):
    day: int  # from 0. A month that lacks it takes its last
    time_of_day: np.timedelta64
    roll: Any = None  # the way to move off a weekend

    def numbers(self, dates: np.ndarray) -> np.ndarray:
        return dates.astype("M8[M]").astype(np.int64)

    def dates(self, numbers: np.ndarray) -> np.ndarray:
        firsts, next_firsts = ((numbers + later).astype("M8[M]").astype("M8[D]") for later in (0, 1))
        days = np.minimum(firsts + np.timedelta64(self.day, "D"), next_firsts - np.timedelta64(1, "D"))
        return (days if self.roll is None else np.busday_offset(days, 0, self.roll)) + self.time_of_day


@dataclasses.dataclass(frozen=True)
class _Offset(Rule):
    """Any frequency of pandas, such as business days with holidays."""

    origin: np.datetime64
    frequency: Any

    def _range(self, **end: Any) -> np.ndarray:
        return in_microseconds(require("pandas", "pandas").date_range(self.origin, freq=self.frequency, **end))

    def numbers(self, dates: np.ndarray) -> np.ndarray:
        return np.searchsorted(self._range(end=dates.max()), dates)

    def dates(self, numbers: np.ndarray) -> np.ndarray:
        return self._range(periods=int(numbers.max()) + 1)[numbers]


class Calendar(NamedTuple):
    rule: Rule
    clock: Clock  # the rule's dates are its local times
    step: int = 1  # of the rule's numbers

    @property
    def is_weekdays(self) -> bool:
        return isinstance(self.rule, _Weekdays)

    def _numbers(self, dates: np.ndarray) -> np.ndarray:
        return self.rule.numbers(self.clock.to_local(dates))

    def after(self, start: Any, steps: np.ndarray) -> np.ndarray:
        """The dates that lie so many steps after one of its own."""
        numbers = self._numbers(np.array([start]))[0] + self.step * steps
        return self.clock.from_local(self.rule.dates(numbers))

    def steps(self, start: Any, dates: np.ndarray) -> np.ndarray | None:
        """How far each date lies after `start`, or None if one is not on the calendar."""
        numbers = self._numbers(np.append(start, dates))
        steps = (numbers[1:] - numbers[0]) // self.step
        return steps if np.array_equal(self.after(start, steps), dates) else None


def _candidates(dates: np.ndarray, clock: Clock) -> Iterator[Calendar]:
    """The likeliest first."""
    if dates.dtype.kind == "M" and not _is_under_a_day(clock.frequency):
        local = clock.to_local(dates)
        yield from (Calendar(rule, clock) for rule in _local_rules(local, clock.frequency, _common_gap(dates)))
    yield Calendar(_Multiples(dates[0], np.timedelta64(1, "us")), Clock())  # elapsed time


def _is_under_a_day(frequency: Any) -> bool:
    """Hours and less are elapsed time, whatever the local clocks do."""
    if frequency is None:
        return False
    offsets = require("pandas", "pandas").offsets
    return isinstance(frequency, offsets.Tick) and not isinstance(frequency, offsets.Day)


def _local_rules(dates: np.ndarray, frequency: Any, least: np.timedelta64) -> Iterator[Rule]:
    """For local times, whose instants are multiples of `least` apart."""
    if frequency is not None:
        yield _Offset(dates[0], frequency)
    days = dates.astype("M8[D]")
    time_of_day = dates[0] - days[0]
    latest = int((days - days.astype("M8[M]")).astype(int).max())
    for day, roll in ((30, None), (latest, None), (30, "backward"), (0, "forward")):
        yield _Months(day, time_of_day, roll)
    weekdays = _Weekdays(dates[0])
    numbers = weekdays.numbers(dates)
    if numbers[-1] < (days[-1] - days[0]).astype(int) and typical(np.diff(numbers)) == 1:
        yield weekdays
    yield _Multiples(dates[0], np.timedelta64(1, "D"))
    if (hours := _common_gap(dates)) > max(least, np.timedelta64(1, "h")):
        yield _Multiples(dates[0], hours)  # such as every three hours, by clocks that change in spring
    may_infer = len(set(np.diff(dates))) > 1 and has_pandas()
    if may_infer and (inferred := require("pandas", "pandas").DatetimeIndex(dates).inferred_freq):
        yield _Offset(dates[0], inferred)


def _common_gap(dates: np.ndarray) -> np.timedelta64:
    return np.gcd.reduce(np.diff(dates).astype(np.int64)).astype("m8[us]")


def find_calendar(dates: np.ndarray, clock: Clock, is_discrete: bool) -> Calendar | None:
    """Of two or more increasing dates or durations.

    In discrete time every one of them lies a whole number of steps from the first. Otherwise a step is a typical gap.
    """
    if dates.dtype.kind not in "mM":
        return None
    for calendar in _candidates(dates, clock):
        steps = calendar.steps(dates[0], dates)
        if steps is None:
            continue
        gaps = np.diff(steps)
        step = int(np.gcd.reduce(gaps) if is_discrete else typical(gaps))
        if typical(gaps) == step or len(gaps) * step >= _LEAST_SHARE * steps[-1]:
            return calendar._replace(step=step)
    return None


def typical(gaps: np.ndarray) -> Any:
    """Their median, which is one of them."""
    return np.sort(gaps)[len(gaps) // 2]


def is_nearly_even(times: np.ndarray) -> bool:
    gaps = np.diff(times)
    return bool(gaps.max() / gaps.min() < _NEARLY_EVEN)
