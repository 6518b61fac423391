"""A series' times, which may be dates, the times that follow them, and its covariates."""

import datetime
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from rvjax._core.checks import as_real, check_memory
from rvjax._core.pytree import Array, namespace
from rvjax._inputs.ahead import later_times
from rvjax._inputs.axes import Axis
from rvjax._inputs.dates import Clock, kind
from rvjax._inputs.screening import stand_in
from rvjax._inputs.series import Rows, join_series
from rvjax.models._latent.functions import UserFunction

INPUTS = ("t", "covariates")
_DAY = 86_400
_SECONDS = {"second": 1, "minute": 60, "hour": 3600, "day": _DAY, "week": 7 * _DAY}
_SECONDS |= {"month": 2_629_800, "quarter": 7_889_400, "year": 31_557_600}  # of 365.25 days


class Timeline(NamedTuple):
    labels: np.ndarray  # the times as they were given, with dates in UTC
    unit: np.timedelta64 | None = None  # for dates, which count from the first, and durations. Without one, rows count
    clock: Clock = Clock()
    is_discrete: bool = False  # whether each row is one step of the model
    columns: dict[str, Axis] | None = None  # of the inputs, which later covariates must follow
    asked: np.ndarray | None = None  # in a forecast, the rows that are reported

    def axis(self, rows: Any = slice(None)) -> Axis:
        return Axis("times", self.labels[rows], "times", self.clock)

    def reported(self) -> Axis:
        return self.axis() if self.asked is None else self.axis(self.asked)

    def numbers(self) -> np.ndarray:
        if kind(self.labels) not in "mM":
            return self.labels.astype(float)
        return np.arange(len(self.labels), dtype=float) if self.unit is None else self.in_numbers(self.axis())

    def in_numbers(self, times: Axis) -> np.ndarray:
        """Other times, on this one's scale."""
        if not times.is_dated:
            return times.labels.astype(float)
        unit = _as_unit(self.unit)
        if kind(times.labels) == "m":
            return times.labels / unit
        return (times.labels - (self if kind(self.labels) == "M" else times).labels[0]) / unit

    def extended(self, ahead: Any) -> "Timeline":
        """By a number of steps, or as far as some later times."""
        if self.axis().is_dated and self.unit is None and np.ndim(ahead) == 1 and kind(np.asarray(ahead)) == "f":
            # Its `t` is the row's number, so numbers name rows too.
            steps, asked = later_times(Timeline(np.arange(len(self.labels))).axis(), ahead, True)
            return self.extended(len(steps))._replace(asked=len(self.labels) + asked)
        later, asked = later_times(self.axis(), ahead, self.is_discrete)
        check_memory("The forecast", 1000 * (len(self.labels) + len(later)), "Look less far ahead.")
        return self._replace(labels=np.concatenate([self.labels, later]), asked=len(self.labels) + asked)

    def later_covariates(self, known: int, covariates: Any) -> Any:
        """For the rows after the first `known`."""
        later = self.axis(np.s_[known:])._replace(owner="the forecast")
        try:
            return read_covariates(join_series(None, later, covariates, False, self.columns).covariates, later)
        except ValueError as error:
            if self.asked is None or len(self.asked) == len(later.labels):
                raise
            raise ValueError(
                f"{later.show(-1)} is {len(later.labels)} steps ahead, and the state moves through each of them, so "
                f"covariates need a row for every step from {later.show(0)}. {error}"
            ) from None


def _as_unit(unit: Any) -> np.timedelta64:
    if unit is None:
        raise TypeError('Rates depend on the unit of time. Convert the dates to numbers, or pass time_unit="day".')
    if isinstance(unit, str) and unit.removesuffix("s") in _SECONDS:
        unit = np.timedelta64(_SECONDS[unit.removesuffix("s")], "s")
    if not isinstance(unit, np.timedelta64 | datetime.timedelta) or not np.timedelta64(unit) > np.timedelta64(0, "s"):
        raise ValueError(f"time_unit must be a positive timedelta or one of {list(_SECONDS)}, not {unit!r}.")
    return np.timedelta64(unit)


def read_series(
    observations: Any, times: Any, unit: Any, covariates: Any, is_discrete: bool = False
) -> tuple[Timeline, Rows]:
    """The inputs in time order. Only in discrete time may there be no times, or an index's dates with no unit."""
    rows = join_series(observations, times, covariates, is_discrete)
    if rows.times is None:
        if not is_discrete:
            raise ValueError("times is None, and no input has a dated index. Pass the times, as numbers or dates.")
        count = np.shape(as_real("observations", rows.observations))[:1] or (0,)
        return Timeline(np.arange(*count), is_discrete=True, columns=rows.columns), rows
    if not rows.times.is_dated:
        if unit is not None:
            raise ValueError("time_unit is for dates, but times are numbers. Leave it out.")
    elif unit is not None or times is not None or not is_discrete:
        unit = _as_unit(unit)
    return Timeline(rows.times.labels, unit, rows.times.clock, is_discrete, rows.columns), rows


def read_covariates(covariates: Any, times: Axis) -> Any:
    """An array, or a dict of arrays, with a row for each time."""
    if covariates is None:
        return None
    if isinstance(covariates, Mapping) or hasattr(covariates, "columns"):
        return {str(name): _as_rows(f"covariates[{name!r}]", covariates[name], times) for name in covariates}
    return _as_rows("covariates", covariates, times)


def _as_rows(name: str, values: Any, times: Axis) -> Array:
    count = len(times.labels)
    array = namespace(values).asarray(as_real(name, values), float)
    if array.shape[:1] != (count,):
        raise ValueError(f"{name} needs a row for each of the {count} times, but its shape is {array.shape}.")
    if (bad := np.argwhere(~np.isfinite(stand_in(array)))).size:
        when = f", at {times.show(bad[0, 0])}" * times.is_dated
        raise ValueError(f"{name} is missing or infinite in row {bad[0, 0]}{when}. Fill it in.")
    return array


def check_use(covariates: Any, functions: Iterable[UserFunction]) -> None:
    """Only those functions count that define the likelihood."""
    is_used = any("covariates" in each.extras for each in functions if each.name not in ("draw_emission", "proposal"))
    if is_used and covariates is None:
        raise ValueError("A function takes covariates, but there are none. Pass covariates=, with a row for each time.")
    if covariates is not None and not is_used:
        raise ValueError("No function takes the covariates. Add an argument named covariates after theta.")
