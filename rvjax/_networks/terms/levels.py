"""Chooses among an attribute's levels, as statnet's `levels` and `base` do."""

import re
import unicodedata
from collections.abc import Sequence
from typing import Any

import numpy as np

BY_SIZE = re.compile(r"(-?)(LARGEST|SMALLEST)(?:\(([0-9]{1,4})L?\))?")
_SIGNS = " _-,;:!?.'\"()[]{}@*/\\&#%`^+<=>|~$"  # as the Unicode collation algorithm orders them


class _Default(int):
    """Tells a default from the same number typed."""


ALL_BUT_FIRST: Any = _Default(-1)


def level_name(level: Any) -> str:
    if isinstance(level, bool):
        return str(level).upper()
    return f"{level:.15g}" if isinstance(level, float) else str(level)


def dictionary_order(text: str) -> tuple[Any, ...]:
    """Sorts as R does in most locales: signs, then digits, then letters. Accents and case only break ties."""
    spelled = unicodedata.normalize("NFD", text.casefold())
    letters = [(x.isalnum(), _SIGNS.find(x) % (len(_SIGNS) + 1), x) for x in spelled if not unicodedata.combining(x)]
    return letters, spelled, text.swapcase()


def select(names: Sequence[str], levels: Any, base: Any = None, sizes: Sequence[float] | None = None) -> list[int]:
    """Positions chosen as in R: all (TRUE or NULL), by name or size, by number from 1, or all but the negative numbers.

    `base`, the older way to list the positions left out, counts only if `levels` was left at its default.
    """
    if isinstance(levels, _Default):
        left_out = np.ravel(1 if base is None else base).tolist()
        if left_out and all(type(x) is int and x < 0 for x in left_out):
            return select(names, [-x for x in left_out])
        if not all(type(x) is int and x >= 0 for x in left_out):
            raise ValueError(f"base must list positions from 1, or be 0 for none, not {base!r}.")
        return [index for index in range(len(names)) if index + 1 not in left_out]
    if levels is None or levels is True:
        return list(range(len(names)))
    chosen = np.ravel(np.array(levels, object)).tolist()
    if all(isinstance(x, bool) for x in chosen) and len(chosen) == len(names):
        return [index for index, keep in enumerate(chosen) if keep]
    if all(isinstance(x, str) and x in names for x in chosen):
        return [names.index(x) for x in chosen]
    if isinstance(levels, str) and sizes is not None and (found := BY_SIZE.fullmatch(levels)):
        # Of two levels of one size, the later counts as the larger.
        order = np.argsort(sizes, kind="stable")[:: -1 if found[2] == "LARGEST" else 1]
        picked = order[: int(found[3] or 1)].tolist()
        return [index for index in range(len(names)) if (index in picked) != bool(found[1])]
    if all(type(x) is int and 0 < x <= len(names) for x in chosen):
        return [x - 1 for x in chosen]
    if all(type(x) is int and -len(names) <= x < 0 for x in chosen):
        return [index for index in range(len(names)) if -index - 1 not in chosen]
    shown = getattr(levels, "text", levels)
    raise ValueError(
        f"levels={shown!r:.80} must be names among {list(names)[:20]}, or positions from 1 to {len(names)}."
    )
