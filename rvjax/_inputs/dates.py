"""Times as NumPy values in UTC, and the zone and frequency that they came with."""

import contextlib
import datetime
import importlib.util
import re
from typing import Any, NamedTuple

import numpy as np

from rvjax._core.extras import require

_ISO_DATE = re.compile(r"\d{4}-\d\d(-\d\d([ T].*)?)?")


class Clock(NamedTuple):
    """What pandas knows of dates beyond their instants."""

    zone: Any = None
    frequency: Any = None  # a pandas offset
    period: Any = None  # another, where the dates are the starts of periods

    def to_local(self, dates: np.ndarray) -> np.ndarray:
        """What the zone's clocks showed at these instants."""
        return dates if self.zone is None else in_microseconds(self._zoned(dates).tz_localize(None))

    def from_local(self, dates: np.ndarray) -> np.ndarray:
        if self.zone is None:
            return dates
        index = require("pandas", "pandas").DatetimeIndex(dates)
        zoned = index.tz_localize(self.zone, ambiguous=np.ones(len(dates), bool), nonexistent="shift_forward")
        return in_microseconds(zoned.tz_convert(None))

    def readings(self, dates: np.ndarray, own: "Clock") -> list[np.ndarray]:
        """What dates of another clock may mean beside this one's. Those with no zone may be local times, or UTC."""
        if dates.dtype.kind != "M" or (self.zone is None) == (own.zone is None):
            return [dates]
        local = self.from_local(dates) if own.zone is None else own.to_local(dates)
        return [dates] if np.array_equal(local, dates) else [local, dates]

    def to_pandas(self, labels: np.ndarray) -> Any:
        """A pandas index like the one that was given."""
        pandas = require("pandas", "pandas")
        index = pandas.Index(labels) if self.zone is None else self._zoned(labels)
        if labels.dtype.kind in "mM":
            # pandas 2 counts in nanoseconds, and finds no index equal to one in another unit.
            with contextlib.suppress(ValueError):  # those span only six centuries
                index = index.as_unit(pandas.date_range("2000", periods=1).unit)
        if self.period is not None:
            return index.to_period(self.period)
        if self.frequency is not None:
            with contextlib.suppress(ValueError):  # these are only some of its dates
                return type(index)(index, freq=self.frequency)
        return index

    def show(self, time: Any) -> str:
        """For a message."""
        if not isinstance(time, np.datetime64):
            return str(time.astype(datetime.timedelta) if isinstance(time, np.timedelta64) else time)
        return np.datetime_as_string(self.to_local(np.array([time]))[0], "auto").replace("T", " ")

    def _zoned(self, dates: np.ndarray) -> Any:
        return require("pandas", "pandas").DatetimeIndex(dates, tz="UTC").tz_convert(self.zone)


def has_pandas() -> bool:
    return importlib.util.find_spec("pandas") is not None


def in_microseconds(times: Any) -> np.ndarray:
    array = np.asarray(times)
    return array.astype(f"{array.dtype.kind}8[us]")


def kind(labels: np.ndarray) -> str:
    """NumPy's letter: "M" for dates, "m" for durations, "f" for any numbers and "O" for all else."""
    letter = labels.dtype.kind
    return letter if letter in "mM" else "f" if letter in "iuf" else "O"


def read_dates(values: Any) -> tuple[np.ndarray, Clock] | None:
    """Dates or durations, from pandas, xarray, NumPy or Python. None for anything else."""
    if hasattr(values, "dims") and values.ndim == 1:
        values = values.to_index()
    if hasattr(values, "iloc") and values.ndim == 1:
        values = values.array
    if getattr(getattr(values, "dtype", None), "name", "").startswith("period"):
        return in_microseconds(values.to_timestamp()), Clock(period=values.freq)
    frequency = getattr(values, "freq", None)
    if frequency is not None and frequency.n < 0:  # newest first
        frequency = -frequency
    if (zone := getattr(values, "tz", None)) is not None:
        return in_microseconds(values.tz_convert(None)), Clock(zone, frequency)
    array = np.asarray(values)
    if array.dtype.kind in "mM":
        return in_microseconds(array), Clock(frequency=frequency)
    return _from_objects(array.tolist()) if array.dtype == object and array.ndim == 1 and array.size else None


def _from_objects(cells: list[Any]) -> tuple[np.ndarray, Clock] | None:
    period = cells[0].freq if hasattr(cells[0], "to_timestamp") else None
    cells = [x.to_timestamp() if hasattr(x, "to_timestamp") else x for x in cells]
    for sort, dtype in ((datetime.date, "M8[us]"), (datetime.timedelta, "m8[us]")):
        if isinstance(cells[0], sort):
            zone = getattr(cells[-1], "tzinfo", None) if has_pandas() else None
            known = [x if isinstance(x, sort) and x == x else None for x in cells]
            return np.array(list(map(_in_utc, known)), dtype), Clock(zone, period=period)
    return None


def _in_utc(time: Any) -> Any:
    return time.astimezone(datetime.UTC).replace(tzinfo=None) if getattr(time, "tzinfo", None) else time


def parse_dates(labels: np.ndarray) -> tuple[np.ndarray, Clock] | None:
    """From text such as 2024-03-01, which a CSV file gives and which has only one reading."""
    if not len(labels) or not all(isinstance(x, str) and _ISO_DATE.fullmatch(x) for x in labels):
        return None
    try:
        return _from_objects([datetime.datetime.fromisoformat(x + "-01" * (len(x) == 7)) for x in labels])
    except ValueError:
        return None
