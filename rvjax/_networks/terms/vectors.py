"""R's vectors, and its rules for turning one type into another.

A vector is an array of Python objects: truth values, numbers, text, or the levels of a factor. NaN is R's NA in every
type. One that holds any text counts as text.
"""

import dataclasses
import re
from collections.abc import Callable
from typing import Any

import numpy as np

from rvjax._networks.terms.levels import dictionary_order, level_name

Vector = np.ndarray
_EXPONENT = re.compile(r"-?[0-9](\.[0-9]+)?e[-+][0-9]{2}")
_TRUTHS = dict.fromkeys(("TRUE", "true", "True", "T"), 1.0) | dict.fromkeys(("FALSE", "false", "False", "F"), 0.0)


@dataclasses.dataclass(frozen=True)
class Level:
    """An entry of a factor. As text it is its value, and as a number its position among the levels, from 1."""

    value: Any
    position: int
    is_listed: bool  # whether the formula gave the order of the levels


def as_vector(values: Any) -> Vector:
    return np.asarray(values).astype(object)


def each(function: Callable[..., Any], *vectors: Vector) -> Vector:
    """Entry by entry. NA in any gives NA."""

    def apply(*entries: Any) -> Any:
        return np.nan if any(x != x for x in entries) else function(*entries)

    return np.asarray(np.frompyfunc(apply, len(vectors), 1)(*vectors), object)


def holds(kind: Any, *vectors: Vector) -> bool:
    return any(isinstance(x, kind) and x == x for vector in vectors for x in vector.flat)


def as_values(vector: Vector) -> Vector:
    return each(lambda x: x.value if isinstance(x, Level) else x, vector)


def as_positions(vector: Vector) -> Vector:
    return each(lambda x: x.position if isinstance(x, Level) else x, vector)


def as_text(vector: Vector) -> Vector:
    return each(level_name, as_values(vector))


def as_numbers(vector: Vector) -> np.ndarray:
    """Floats, with 0 and 1 for truth values."""
    if holds(Level, vector):
        raise ValueError("a factor is not a number. Leave out factor(), or use as.numeric() for its levels' positions")
    return vector.astype(float)


def as_truths(vector: Vector) -> np.ndarray:
    """0, 1 or NaN."""
    if holds(str, vector):
        if unfit := [x for x in vector.flat if x == x and level_name(x) not in _TRUTHS]:
            raise ValueError(f"{unfit[0]!r:.30} is neither TRUE nor FALSE. Compare it, as in sex == 'F'")
        vector = each(lambda x: _TRUTHS[level_name(x)], vector)
    return np.abs(np.sign(as_numbers(vector)))


def from_truths(truths: np.ndarray) -> Vector:
    return each(bool, as_vector(truths))


def of_one_type(vector: Vector) -> Vector:
    """Truth values become numbers beside numbers."""
    if holds(str, vector) or all(isinstance(x, bool) or x != x for x in vector.flat):
        return vector
    return each(lambda x: float(x) if isinstance(x, bool) else x, vector)


def for_matching(first: Vector, second: Vector) -> tuple[Vector, Vector]:
    """Both as text, if either is text or a factor."""
    if not holds(str | Level, first, second):
        return first, second
    if not holds(int | float, as_values(first), as_values(second)):
        return as_text(first), as_text(second)

    # R writes 100000 as 1e+05 unless it is stored as an integer, which data from Python do not show. Both match.
    def plainly(text: str) -> str:
        return level_name(float(text)) if _EXPONENT.fullmatch(text) else text

    return each(plainly, as_text(first)), each(plainly, as_text(second))


def sort_key(entry: Any) -> Any:
    return entry.position if isinstance(entry, Level) else dictionary_order(entry) if isinstance(entry, str) else entry


def distinct(vector: Vector) -> list[Any]:
    """Its values but NA, sorted."""
    entries = as_text(vector) if holds(str, vector) else vector
    return sorted({x for x in entries.flat if x == x}, key=sort_key)
