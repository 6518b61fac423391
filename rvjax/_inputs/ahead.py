"""The times of a forecast."""

import datetime
from typing import Any

import numpy as np

from rvjax._core.checks import check_memory
from rvjax._inputs.axes import Axis
from rvjax._inputs.calendars import Calendar, find_calendar, is_nearly_even, typical
from rvjax._inputs.dates import kind
from rvjax._inputs.series import as_times, check_order

_ROUNDING = 0.02  # of a step, for times such as 2020.083


def later_times(known: Axis, ahead: Any, is_discrete: bool) -> tuple[np.ndarray, np.ndarray]:
    """The times of the rows to simulate, and which of them were asked for.

    `ahead` is a number of steps, or later times. In discrete time every step on the way to them is a row.
    """
    last = known.labels[-1]
    calendar = find_calendar(known.labels, known.clock, is_discrete)
    if isinstance(ahead, int | np.integer) and not isinstance(ahead, bool):
        if ahead < 1:
            raise ValueError(f"ahead must be at least 1, but it is {ahead}.")
        steps = _steps_to(ahead)
        later = last + typical(np.diff(known.labels)) * steps if calendar is None else calendar.after(last, steps)
        return later, steps - 1
    asked = _as_later(known, ahead, calendar)
    if not is_discrete:
        return asked.labels, np.arange(len(asked.labels))
    if calendar is None:
        return _by_typical_gap(known, asked)
    if (found := calendar.steps(last, asked.labels)) is None:
        row = next(k for k in range(len(asked.labels)) if calendar.steps(last, asked.labels[k : k + 1]) is None)
        raise _between_steps(known, asked, row, calendar.after(last, np.ones(1, int))[0])
    return calendar.after(last, _steps_to(found[-1])), found - 1


def _steps_to(last: Any) -> np.ndarray:
    check_memory("The forecast", 1000 * int(last), "Look less far ahead.")
    return np.arange(1, last + 1)


def _as_later(known: Axis, ahead: Any, calendar: Calendar | None) -> Axis:
    if isinstance(ahead, datetime.date | np.datetime64) or hasattr(ahead, "start_time") and not np.ndim(ahead):
        ahead = [ahead]
    asked = as_times(ahead, "ahead")
    is_fit = asked.labels.ndim == 1 and len(asked.labels) > 0 and kind(asked.labels) == kind(known.labels)
    if is_fit:
        check_order(asked)
        asked = _in_zone(known, asked, calendar, isinstance(next(iter(ahead)), np.datetime64))
    if not is_fit or asked.labels[0] <= known.labels[-1]:
        raise ValueError(f"ahead must be a number of steps, or a vector of times after {known.show(-1)}.")
    return asked


def _in_zone(known: Axis, asked: Axis, calendar: Calendar | None, is_numpy: bool) -> Axis:
    """Dates with no zone may be local times or UTC, and the calendar may show which. NumPy's are otherwise UTC."""
    readings = known.clock.readings(asked.labels, asked.clock)
    if len(readings) > 1 and calendar is not None:
        readings = [dates for dates in readings if calendar.steps(known.labels[-1], dates) is not None] or readings
    if len(readings) > 1 and not is_numpy:
        raise ValueError(
            "Only one of the series and ahead has a time zone, so the other's dates may be local times or UTC. Give "
            "both a zone or neither, with .tz_localize()."
        )
    return asked._replace(labels=readings[-1], clock=known.clock)


def _by_typical_gap(known: Axis, asked: Axis) -> tuple[np.ndarray, np.ndarray]:
    """For numbers, and for dates that keep to no calendar."""
    last = known.labels[-1]
    own = np.diff(known.labels)
    gaps = np.diff(np.append(last, asked.labels))
    if not is_nearly_even(known.labels):
        if (far := np.flatnonzero(gaps / own.max() > 1 + _ROUNDING)).size:
            raise ValueError(
                f"The series is unevenly spaced, so it is not known how many steps lead to {asked.show(far[0])}. List "
                f"the time of every step on the way, or pass a number of steps."
            )
        return asked.labels, np.arange(len(gaps))
    usual = (last - known.labels[0]) / len(own)
    counts = np.round(gaps / usual).astype(int)
    slack = _ROUNDING + 2 * np.abs(own / usual - 1).max()
    if (off := np.flatnonzero((counts < 1) | (np.abs(gaps / usual - counts) > slack))).size:
        raise _between_steps(known, asked, off[0], last + typical(own))
    ends = np.cumsum(counts)
    left = np.repeat(ends, counts) - _steps_to(ends[-1])  # steps until the next time that was asked for
    later = np.repeat(asked.labels, counts) - np.repeat(gaps, counts) * left / np.repeat(counts, counts)
    is_whole = asked.labels.dtype.kind in "iu" and not (later % 1).any()
    return later.astype(asked.labels.dtype) if is_whole else later, ends - 1


def _between_steps(known: Axis, asked: Axis, row: int, following: Any) -> ValueError:
    return ValueError(
        f"{asked.show(row)} is not a whole number of steps after the last row, {known.show(-1)}: the next step is at "
        f"{known.clock.show(following)}. Name a time that the series would have, or pass a number of steps."
    )
