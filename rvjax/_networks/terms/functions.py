"""The operators and functions that a formula may use, with the meanings and argument names that they have in R."""

import collections
import operator
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from rvjax._networks.terms import vectors
from rvjax._networks.terms.vectors import Level, Vector, as_numbers, as_truths, each, from_truths, holds

_MAX_VALUES = 3000  # in one vector: a value for each node


def _check_length(length: float) -> None:
    if not 0 <= length <= _MAX_VALUES:
        raise ValueError(f"a vector must have from 1 to {_MAX_VALUES:,} values")


def _range(first: Vector, last: Vector) -> np.ndarray:
    first, last = as_numbers(first), as_numbers(last)
    if first.size != 1 or last.size != 1 or first % 1 or last % 1 or not abs(last - first) < _MAX_VALUES:
        raise ValueError(f"a range must join whole numbers under {_MAX_VALUES:,} apart")
    return np.linspace(first.item(), last.item(), int(abs(last - first).item()) + 1)


def _join(*parts: Vector) -> Vector:
    _check_length(sum(part.size for part in parts) or -1)
    return vectors.of_one_type(np.concatenate([np.ravel(vectors.as_positions(part)) for part in parts]))


def _as_counts(name: str, vector: Vector, sizes: tuple[int, ...] = (1,)) -> np.ndarray:
    """Fractions are cut off, as in R."""
    counts = np.trunc(np.ravel(as_numbers(vector)))
    if len(counts) not in sizes or not ((counts >= 0) & (counts <= _MAX_VALUES)).all():
        others = f", or one for each of the {sizes[-1]} values" * (sizes[-1] > 1)
        raise ValueError(f"{name} must be a number from 0 to {_MAX_VALUES:,}{others}")
    return counts.astype(int)


def _repeat(x: Vector, times: Any = None, length_out: Any = None, each: Any = None) -> Vector:
    """`each` applies first. `length_out` overrides `times`."""
    copies = 1 if each is None else _as_counts("each", each)[0]
    _check_length(x.size * copies or -1)
    values = np.repeat(x, copies)
    if length_out is not None:
        values = np.resize(values, _as_counts("length.out", length_out)[0])
    elif times is not None:
        counts = _as_counts("times", times, (1, len(values)))
        _check_length(np.broadcast_to(counts, values.shape).sum())
        values = np.tile(values, counts[0]) if len(counts) == 1 else np.repeat(values, counts)
    return values


def _factor(x: Vector, levels: Any = None) -> Vector:
    listed = np.fromiter(vectors.distinct(x), object) if levels is None else np.ravel(levels)
    names, level_names = vectors.for_matching(x, listed)
    positions = {name: position for position, name in enumerate(level_names, 1)}
    if len(positions) < len(level_names):
        raise ValueError("levels lists one twice")
    if absent := [name for name in names.flat if name == name and name not in positions]:
        raise ValueError(f"levels lacks {absent[0]!r:.30}")
    is_listed = levels is not None or any(isinstance(entry, Level) and entry.is_listed for entry in listed)
    values = vectors.as_text(x) if holds(str, x) else vectors.as_values(x)
    return each(lambda value, name: Level(value, positions[name], is_listed), values, names)


def _collapse_smallest(object: Vector, n: Vector, into: Vector) -> Vector:
    values = vectors.as_text(object) if holds(str, object) else object
    sizes = collections.Counter(values.flat)
    smallest = set(sorted(vectors.distinct(values), key=sizes.__getitem__)[: _as_counts("n", n)[0]])
    return _if_else(each(smallest.__contains__, values), into, vectors.as_values(object))


def _if_else(test: Vector, yes: Vector, no: Vector) -> Vector:
    truths = as_truths(test)
    chosen = np.where(truths == 1, vectors.as_positions(yes), vectors.as_positions(no))
    return vectors.of_one_type(np.where(np.isnan(truths), np.nan, chosen))


def _is_in(x: Vector, table: Vector) -> Vector:
    x, table = vectors.for_matching(x, table)
    known = {entry if entry == entry else None for entry in table.flat}
    return np.reshape([(entry if entry == entry else None) in known for entry in x.flat], x.shape)


def _ordering(compare: Callable[[Any, Any], bool], first: Vector, second: Vector) -> Vector:
    if holds(Level, first, second):
        raise ValueError("a factor's levels are not larger or smaller. Leave out factor()")
    if holds(str, first, second) and holds(int | float, first, second):
        raise ValueError("it compares text with a number, which in R puts 10 before 9. Use as.numeric()")
    return each(lambda *pair: compare(*map(vectors.sort_key, pair)), first, second)


def _logical(deciding: int, first: Vector, second: Vector) -> Vector:
    """One side with the deciding truth value settles it, even if the other is NA."""
    first, second = as_truths(first), as_truths(second)
    return from_truths(np.where((first == deciding) | (second == deciding), deciding, np.maximum(first, second)))


def _of_numbers(function: Callable[[np.ndarray], Any]) -> Callable[[Vector], Any]:
    return lambda x: function(as_numbers(x))


def _arithmetic(function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *operands: function(*map(as_numbers, operands))


FUNCTIONS: dict[str, Callable[..., Any]] = {
    "+": _arithmetic(lambda first, second=0: first + second),
    "-": _arithmetic(lambda first, second=None: -first if second is None else first - second),
    "*": _arithmetic(operator.mul),
    "/": _arithmetic(operator.truediv),
    "^": _arithmetic(operator.pow),
    "%%": _arithmetic(operator.mod),
    "%/%": _arithmetic(operator.floordiv),
    ":": _range,
    "log": lambda x, base=None: np.log(as_numbers(x)) / np.log(np.e if base is None else as_numbers(base)),
    "exp": _of_numbers(np.exp),
    "sqrt": _of_numbers(np.sqrt),
    "abs": _of_numbers(np.abs),
    "mean": _of_numbers(np.mean),
    "median": _of_numbers(np.median),
    "sd": _of_numbers(lambda x: np.sqrt(np.square(x - x.mean()).sum() / np.float64(x.size - 1))),
    "min": _arithmetic(lambda *parts: np.min([part.min() for part in parts])),
    "max": _arithmetic(lambda *parts: np.max([part.max() for part in parts])),
    "==": lambda first, second: each(operator.eq, *vectors.for_matching(first, second)),
    "!=": lambda first, second: each(operator.ne, *vectors.for_matching(first, second)),
    "<": partial(_ordering, operator.lt),
    "<=": partial(_ordering, operator.le),
    ">": partial(_ordering, operator.gt),
    ">=": partial(_ordering, operator.ge),
    "&": partial(_logical, 0),
    "|": partial(_logical, 1),
    "!": lambda x: from_truths(1 - as_truths(x)),
    "%in%": _is_in,
    "ifelse": _if_else,
    "c": _join,
    "rep": _repeat,
    "factor": _factor,
    "as.factor": lambda x: x if holds(Level, x) else _factor(x),
    "as.numeric": lambda x: as_numbers(vectors.as_positions(x)),
    "as.integer": lambda x: np.trunc(as_numbers(vectors.as_positions(x))),
    "as.character": lambda x: vectors.as_text(x),
    "COLLAPSE_SMALLEST": _collapse_smallest,
    **dict.fromkeys(("I", "~"), lambda x: x),
}
