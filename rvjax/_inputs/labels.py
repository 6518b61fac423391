"""Labels of rows, groups and nodes, and when two spellings name the same one."""

import difflib
import functools
import numbers
import re
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from decimal import Decimal
from typing import Any

import numpy as np

# R writes 100000 as 1e+05.
_NUMBER = re.compile(r"[+-]?[0-9]{1,40}(\.[0-9]{0,40})?(e[+-][0-9]{2})?")
# A byte-order mark, a zero-width space and a no-break space.
_INVISIBLE = str.maketrans({"\ufeff": "", "\u200b": "", "\xa0": " "})
_PLACEHOLDERS = ("na", "n/a", "#n/a", "nan", "null", "?", "-", "--", ".")


def plain(value: Any) -> Any:
    """A Python value in place of a NumPy or JAX scalar."""
    return value.item() if getattr(value, "shape", None) == () else value


def whole(value: Any) -> Any:
    """3 in place of 3.0. One blank row makes pandas read whole numbers as floats."""
    return int(value) if isinstance(value, float) and value.is_integer() else value


def trim(text: str) -> str:
    return unicodedata.normalize("NFC", text).translate(_INVISIBLE).strip()


def is_blank(value: Any) -> bool:
    """None, NaN, one of pandas' missing values, or text with only spaces."""
    if isinstance(value, str):
        return not trim(value)
    return value is None or type(value).__name__ in ("NAType", "NaTType") or (np.isscalar(value) and value != value)


def canonical(label: Any) -> int | float | str:
    """One value for 3, 3.0, "3" and " 3"."""
    if not isinstance(label, numbers.Real):
        text = trim(label.decode(errors="replace") if isinstance(label, bytes) else str(label))
        if not _NUMBER.fullmatch(text):
            return text
        label = Decimal(text)
    return int(label) if np.isfinite(float(label)) and label == int(label) else float(label)


def folded(label: Any) -> int | float | str:
    """Also ignores case and inner spaces. It finds likely slips, and is never used to join."""
    value = canonical(label)
    return "".join(value.casefold().split()) if isinstance(value, str) else value


def are_numbered(labels: Iterable[Any], start: int = 0) -> bool:
    """Whether the labels count up in order from `start`."""
    return all(canonical(label) == number for number, label in enumerate(labels, start))


def remarks_on_levels(what: str, source: str, labels: Iterable[Any]) -> Iterator[str]:
    """Warns of categories that are likely slips. `source` is how the user would type their column."""
    levels = sorted({str(x) for x in labels if isinstance(x, str) and not is_blank(x)})
    groups: dict[Any, list[str]] = {}
    for level in levels:
        groups.setdefault(folded(level), []).append(level)
    if alike := [group for group in groups.values() if len(group) > 1]:
        yield (
            f"{what} has levels that differ only by case or spaces, and were kept apart: "
            f"{', '.join(map(str, alike[:3]))}. If they are the same, use {source}.str.strip().str.lower()."
        )
    if placeholders := [level for level in levels if folded(level) in _PLACEHOLDERS]:
        yield f"{what} has the level {placeholders[0]!r}. If it marks a missing value, fill it in."


class Lookup:
    """Finds labels by their exact value, or else by the only other spelling of it."""

    def __init__(self, labels: Iterable[Any]) -> None:
        self.labels = list(labels)
        self._exact = {label: position for position, label in enumerate(self.labels)}

    @functools.cached_property
    def _spellings(self) -> dict[Any, list[int]]:
        spellings: dict[Any, list[int]] = {}
        for position, label in enumerate(self.labels):
            spellings.setdefault(canonical(label), []).append(position)
        return spellings

    def find(self, label: Any) -> int | None:
        if label in self._exact:
            return self._exact[label]
        found = self._spellings.get(canonical(label), ())
        return found[0] if len(found) == 1 else None

    def find_all(self, labels: Iterable[Any]) -> list[int] | None:
        """Every label's position, or None if one is not found."""
        positions = []
        for label in labels:
            if (position := self.find(label)) is None:
                return None
            positions.append(position)
        return positions

    def find_distinct(self, labels: Sequence[Any]) -> list[int] | None:
        """Like `find_all`, and None if two labels would merge."""
        positions = self.find_all(labels)
        return positions if positions is not None and len(set(positions)) == len(labels) else None

    def lookalikes(self) -> list[list[int]]:
        """The groups of labels that differ only in their spelling."""
        return [positions for positions in self._spellings.values() if len(positions) > 1]

    def suggest(self, label: Any) -> str:
        """A sentence on what a label that was not found may have meant, or nothing."""
        alike = [known for known in self.labels if folded(known) == folded(label)]
        if len(alike) > 1:
            return f" It could be {alike[0]!r} or {alike[1]!r}, so spell it exactly."
        if not alike and isinstance(canonical(label), str):
            alike = difflib.get_close_matches(str(label), [known for known in self.labels if isinstance(known, str)], 1)
        return f" Did you mean {alike[0]!r}?" if alike else ""
