"""Lines up a series' observations, times and covariates. A dated index means time."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from rvjax._core.checks import as_finite, as_real, check_memory
from rvjax._core.messages import warn_caller
from rvjax._inputs.axes import Axis, axis_of, is_xarray, rows_first, take
from rvjax._inputs.calendars import Calendar, find_calendar, is_nearly_even, typical
from rvjax._inputs.dates import Clock, kind, read_dates
from rvjax._inputs.joins import are_identical, find, is_in_order, join, match, unknown_order
from rvjax._inputs.trees import covariates_among, named_covariates

Inputs = dict[str, Any]  # by the names that messages use
_OBSERVATIONS, _TIMES = "observations", "times"
_WRITTEN_DATE = re.compile(r"\d{1,4}[-/. ]\w{1,9}[-/. ]\d{1,4}\b.*")
_UNDATED = "To make each row one step, drop the dates with .reset_index(drop=True), and leave out times=."
_RECURRING = 3  # skips, beyond which one time of day or of the week is no coincidence


class Rows(NamedTuple):
    """A series in time order."""

    observations: Any
    covariates: Any
    times: Axis | None  # None where the rows have only their order
    remarks: tuple[str, ...]
    columns: dict[str, Axis]  # the second axis of each input that has labels there


def as_times(times: Any, owner: str = _TIMES) -> Axis:
    """Numbers, dates or durations, of any shape and in any order."""
    if (dates := read_dates(times)) is not None:
        return Axis(owner, dates[0], owner, dates[1])
    array = np.asarray(times)
    if array.dtype.kind in "US" or (array.dtype == object and array.size and isinstance(array.flat[0], str)):
        if owner != _TIMES:
            raise TypeError(f"{owner} is text. Convert it, say with pandas.to_datetime.")
        raise TypeError("times are text. Convert them, say with pandas.to_datetime, and give time_unit.")
    return Axis(owner, np.asarray(as_finite(owner, times)), owner)


def check_order(times: Axis) -> None:
    labels = times.labels
    _check_known(times)
    if (bad := np.flatnonzero(labels[1:] <= labels[:-1])).size:
        row = bad[0] + 1
        subject = "times" if times.owner == _TIMES else f"The times of {times.owner}"
        raise ValueError(
            f"{subject} are {'repeated' if labels[row] == labels[row - 1] else 'not sorted'}: row {row} is "
            f"{times.show(row)}, after {times.show(row - 1)}. Sort the rows by time, and merge those that share one."
        )


def _check_known(times: Axis) -> None:
    if times.is_dated and (blank := np.flatnonzero(np.isnat(times.labels))).size:
        subject = "times" if times.owner == _TIMES else f"The date of {times.owner}"
        raise ValueError(f"{subject} row {blank[0]} is missing. Fill it in, or drop the row.")


def _check_length(times: Axis) -> None:
    if times.labels.ndim != 1 or len(times.labels) < 2:
        raise ValueError(f"{times.owner} must be a vector of two or more, but its shape is {times.labels.shape}.")


def join_series(
    observations: Any, times: Any, covariates: Any, is_discrete: bool, columns: Mapping[str, Axis] | None = None
) -> Rows:
    """In discrete time, skipped dates become rows of NaN.

    `observations` may be None, and `times` a checked `Axis`. `columns` are those of an earlier call, to follow.
    """
    remarks: list[str] = []
    inputs = ({} if observations is None else {_OBSERVATIONS: observations}) | named_covariates(covariates)
    given = times if times is None or isinstance(times, Axis) else as_times(times)
    if given is not None and given is not times:
        _check_length(given)
    # A column of times has row labels of its own.
    column = {_TIMES: times} if axis_of(_TIMES, times) is not None else {}
    inputs = _time_first(column | inputs)
    own_columns = {}
    for name, value in inputs.items():
        # A DataFrame of covariates becomes a dict, whose columns have no order.
        if (axis := axis_of(name, value, 1)) is not None and (name != "covariates" or is_xarray(value)):
            own_columns[name] = axis
            if columns and name in columns:
                earlier = columns[name]._replace(owner=f"the model's {name}")
                inputs[name] = join({name: value}, remarks, 1, earlier)[0][name]
    axes = {name: axis.with_dates() for name, value in inputs.items() if (axis := axis_of(name, value)) is not None}
    dated = next((axis for axis in axes.values() if axis.is_dated), None)
    found = None
    if dated is not None and given is None and is_discrete and _repeats_in_order(dated):
        inputs = join(inputs, remarks, reference=dated)[0]
        remarks.append(
            f"The index of {dated.owner} repeats some dates, so each row is one step, whatever the time between them. "
            f"If a date is one step, merge the rows that share one. {_UNDATED}"
        )
    elif dated is not None and (given is None or kind(given.labels) != kind(dated.labels)):
        inputs, found = _by_index(inputs, axes, dated, given, is_discrete, remarks)
    elif given is not None:
        inputs, found = _by_time(inputs, axes, given, is_discrete, remarks)
    else:
        inputs, reference = join(inputs, remarks)
        remarks += _remarks_on_order(reference)
    if observations is None:  # there is no model to carry them
        for remark in remarks:
            warn_caller(remark)
    covariates = covariates_among(inputs, covariates)
    return Rows(inputs.get(_OBSERVATIONS), covariates, found, tuple(dict.fromkeys(remarks)), own_columns)


def _repeats_in_order(dated: Axis) -> bool:
    """As where several events fall on one day. Their order is then all that the dates can say."""
    earlier, later = dated.labels[:-1], dated.labels[1:]
    return bool((earlier <= later).all() and (earlier == later).any())


def _time_first(inputs: Inputs) -> Inputs:
    """xarray's dimensions have names in place of an order."""
    turned = dict(inputs)
    for name, value in inputs.items():
        if is_xarray(value):
            axes = {dim: axis_of(name, value, k) for k, dim in enumerate(value.dims)}
            dated = [dim for dim, axis in axes.items() if axis is not None and kind(axis.labels) == "M"]
            turned[name] = value.transpose(*(dated or [dim for dim in axes if dim == "time"])[:1], ...)
    return rows_first(turned)


def _by_index(
    inputs: Inputs, axes: dict[str, Axis], dated: Axis, given: Axis | None, is_discrete: bool, remarks: list[str]
) -> tuple[Inputs, Axis]:
    """The dates of an index order the rows. Any `times` are numbers, which go with those rows."""
    timed = {name: axis for name, axis in axes.items() if kind(axis.labels) == kind(dated.labels)}
    _check_known(dated)
    ordered = dated.take(np.argsort(dated.labels, kind="stable"))
    if given is None:
        _check_length(dated)
        check_order(ordered)
        return _place(inputs, timed, dated, is_discrete, remarks)
    inputs = _place({_TIMES: given.labels} | inputs, timed, dated, False, remarks)[0]
    if _TIMES in axes:
        given = as_times(inputs[_TIMES])
    check_order(given)
    if is_discrete and (np.diff(ordered.labels).astype(int) > 0).all():
        calendar = find_calendar(ordered.labels, ordered.clock, is_discrete)
        if calendar is not None and _steps(calendar, ordered)[-1] >= len(ordered.labels):
            remarks.append(
                f"{dated.owner} skips some dates, but times are numbers, so each row is one step. Leave out times= to "
                f"read the skipped dates as missing rows. {_UNDATED}"
            )
        else:
            remarks += _remarks_on_spacing(given)
    return inputs, given


def _by_time(
    inputs: Inputs, axes: dict[str, Axis], given: Axis, is_discrete: bool, remarks: list[str]
) -> tuple[Inputs, Axis]:
    own = axes.get(_TIMES)
    timed = {name: axis for name, axis in axes.items() if name != _TIMES and _holds_times(axis, given, own)}
    if _OBSERVATIONS in timed and not given.is_dated:
        # Labels of the same sort are times too, although some are absent.
        for name, axis in axes.items():
            if name != _TIMES and kind(axis.labels) == "f" and not axis.is_row_numbers:
                timed[name] = axis
    if _OBSERVATIONS in timed:
        given = _with_clock_of(timed[_OBSERVATIONS], given)
    for name, axis in axes.items():
        if name not in (*timed, _TIMES) and not (own is not None and are_identical(axis, own)):
            remarks += _remarks_on_some_times(axis, given)
            if _OBSERVATIONS not in inputs:
                remarks += _remarks_on_order(axis)
    _check_known(given)
    # Without labels, times that are out of order may as well be mistyped.
    may_sort = _OBSERVATIONS in timed or (own is not None and not own.is_default)
    check_order(given.take(np.argsort(given.labels, kind="stable")) if may_sort else given)
    return _place(inputs, timed, given, is_discrete, remarks)


def _with_clock_of(index: Axis, times: Axis) -> Axis:
    """`index.values` gives the same instants without their zone and frequency."""
    is_same = index.is_dated and np.array_equal(np.sort(index.labels), np.sort(times.labels))
    has_more = times.clock.zone is None or (times.clock.zone == index.clock.zone and times.clock.frequency is None)
    return times._replace(clock=index.clock) if is_same and has_more and index.clock != Clock() else times


def _holds_times(axis: Axis, times: Axis, own: Axis | None) -> bool:
    """`own` labels the rows of the times themselves."""
    if times.is_dated:
        return kind(axis.labels) == kind(times.labels)
    if kind(axis.labels) != "f" or axis.is_row_numbers or (own is not None and are_identical(axis, own)):
        return False
    return bool((find(times, axis) >= 0).all())


def _place(
    inputs: Inputs, timed: dict[str, Axis], times: Axis, is_discrete: bool, remarks: list[str]
) -> tuple[Inputs, Axis]:
    """Puts the inputs in time order. Those in `timed` are labelled by time, and the rest have the rows of `times`."""
    order = np.argsort(times.labels, kind="stable")
    ordered = times.take(order)
    whole, rows = _with_skipped(ordered, remarks) if is_discrete else (ordered, np.arange(len(order)))
    placed = join({name: value for name, value in inputs.items() if name not in timed}, remarks)[0]
    # Observations go with their `times` by definition. Any other input could follow any table.
    if not (_OBSERVATIONS in placed and times.owner == _TIMES):
        unlabelled = [name for name in placed if name != times.owner]
        moved = [axis.owner for axis in (*timed.values(), times) if not is_in_order(axis.labels)]
        if unlabelled and moved:
            raise unknown_order(unlabelled[-1], moved[0])
    is_filled = len(whole.labels) > len(rows)
    for name, value in placed.items():
        if is_filled and name not in (_OBSERVATIONS, _TIMES):
            raise _needs_skipped(name, whole, rows)
        if is_filled or not is_in_order(order):
            if np.shape(value)[:1] != order.shape:
                raise ValueError(
                    f"{name} needs a row for each of the {len(order)} times, but its shape is {np.shape(value)}."
                )
            placed[name] = take(value, order)
    if _OBSERVATIONS in placed and is_filled:
        placed[_OBSERVATIONS] = _spread(placed[_OBSERVATIONS], rows, len(whole.labels))
    for name, axis in timed.items():
        if name == _OBSERVATIONS:
            placed[name] = _spread(inputs[name], rows[_own_places(axis, ordered, remarks)], len(whole.labels))
            continue
        if is_filled and (find(whole, axis)[np.setdiff1d(np.arange(len(whole.labels)), rows)] < 0).any():
            raise _needs_skipped(name, whole, rows)
        found = match(whole, axis, remarks)
        placed[name] = inputs[name] if found is None else take(inputs[name], found)
    return placed, whole


def _own_places(observed: Axis, times: Axis, remarks: list[str]) -> np.ndarray:
    """Every observation must have a time, since none may be dropped."""
    if not are_identical(observed, times):
        _check_known(observed)
        check_order(observed.take(np.argsort(observed.labels)))
    found = match(observed, times, remarks)
    return np.arange(len(times.labels)) if found is None else found


def _spread(observations: Any, rows: np.ndarray, count: int) -> Any:
    """Each in its row, with NaN in any others."""
    if len(rows) == count:
        return observations if is_in_order(rows) else take(observations, np.argsort(rows))
    values = as_real(_OBSERVATIONS, observations)
    spread = np.full((count, *values.shape[1:]), np.nan)
    spread[rows] = values
    return spread


def _steps(calendar: Calendar, times: Axis) -> np.ndarray:
    steps = calendar.steps(times.labels[0], times.labels)
    assert steps is not None  # the calendar was found from them
    return steps


def _with_skipped(times: Axis, remarks: list[str]) -> tuple[Axis, np.ndarray]:
    """Every date of the series' calendar, and which of them are its own."""
    calendar = find_calendar(times.labels, times.clock, is_discrete=True)
    if calendar is None:
        remarks += _remarks_on_spacing(times)
        return times, np.arange(len(times.labels))
    rows = _steps(calendar, times)
    check_memory("The series with its skipped dates", 100 * int(rows[-1]), f"Fit a part of it. {_UNDATED}")
    whole = times._replace(labels=calendar.after(times.labels[0], np.arange(rows[-1] + 1)))
    skips = np.flatnonzero(np.diff(rows) > 1)
    if skips.size and (calendar.is_weekdays or typical(np.diff(rows)) > 1 or _recur(times.take(skips + 1), whole)):
        remarks.append(
            f"{len(whole.labels) - len(rows)} skipped date(s), the first {whole.show(rows[skips[0]] + 1)}, were read "
            f"as missing rows, but the series may never have had them, as with holidays or closing times. If they are "
            f"missing, add them as rows of NaN. {_UNDATED}"
        )
    return whole, rows


def _recur(restarts: Axis, whole: Axis) -> bool:
    """Whether the series nearly always starts again at one time of day, or a daily one on one day of the week."""
    if len(restarts.labels) < _RECURRING or kind(whole.labels) != "M":
        return False
    step, day = whole.labels[1] - whole.labels[0], np.timedelta64(1, "D")
    if step >= 2 * day:
        return False
    phases = (whole.clock.to_local(restarts.labels) - np.datetime64(0, "D")) % (day if 2 * step <= day else 7 * day)
    return bool(np.unique(phases, return_counts=True)[1].max() >= max(_RECURRING, len(phases) / 2))


def _needs_skipped(name: str, whole: Axis, rows: np.ndarray) -> ValueError:
    skipped = np.setdiff1d(np.arange(len(whole.labels)), rows)
    return ValueError(
        f"The series skips {len(skipped)} date(s), the first {whole.show(skipped[0])}. They are missing rows, through "
        f"which the state still moves, but {name} has no values for them. Give it a dated row for each. {_UNDATED}"
    )


def _remarks_on_spacing(times: Axis) -> list[str]:
    if is_nearly_even(times.labels):
        return []
    row = np.diff(times.labels).argmax()
    return [
        f"The times are unevenly spaced, with the longest gap from {times.show(row)} to {times.show(row + 1)}, but "
        f"each row is one step of the model. Add a row of NaN for each time that was skipped. If the spacing is meant, "
        f"give the rows no times, and pass them as a covariate."
    ]


def _may_be_rows(axis: Axis) -> bool:
    """Whether its numbers are small enough to be what sorting, reversing or filtering left of the default ones."""
    return axis.is_numbers and axis.labels.min(initial=len(axis.labels)) < len(axis.labels)


def _remarks_on_some_times(axis: Axis, times: Axis) -> list[str]:
    if kind(axis.labels) != "f" or times.is_dated or _may_be_rows(axis):
        return []
    absent = np.flatnonzero(find(times, axis) < 0)
    if 2 * len(absent) > len(times.labels) or not len(absent):
        return []
    return [
        f"The index of {axis.owner} holds most of the times but not {times.show(absent[0])}, so it was joined by row. "
        f"If it is meant to hold the times, correct it. If not, drop it with .reset_index(drop=True)."
    ]


def _remarks_on_order(axis: Axis | None) -> list[str]:
    """For labels that may be times, although they are not dates."""
    if axis is None or not len(axis.labels):
        return []
    if all(isinstance(label, str) and _WRITTEN_DATE.fullmatch(label) for label in axis.labels):
        return [
            f"The index of {axis.owner} is text, such as {axis.show(0)}, so its rows were taken to be in time order "
            f"with none skipped. If it holds dates, convert it with pandas.to_datetime."
        ]
    if kind(axis.labels) == "f" and not _may_be_rows(axis) and not is_in_order(axis.labels):
        return [
            f"The index of {axis.owner} does not increase, but its rows were taken to be in time order. If it holds "
            f"the times, pass it as times=. If not, drop it with .reset_index(drop=True)."
        ]
    return []
