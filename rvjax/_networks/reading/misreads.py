"""Recognises a DataFrame that pandas read with the wrong options, and says which to pass."""

import re
from collections.abc import Iterator
from typing import Any

from rvjax._inputs.labels import canonical, is_blank
from rvjax._networks.reading.tables import END_NAMES, KEY_NAMES, Table, as_column, blanks, is_unnamed, simple_name

_HEADER_WORDS = {*KEY_NAMES, *(name for pair in END_NAMES for name in pair)}
_SEPARATORS = {";": '";"', "\t": r'"\t"', "|": '"|"', ",": '","', " ": r'r"\s+"'}
_TITLE_ROWS = 5


def check_parsing(table: Table, what: str) -> None:
    """Refuses a table whose header shows that it was misread."""
    if table.is_frame and table.columns:
        for symptom, option in _misreadings(table):
            raise ValueError(f"{what} {symptom}. Pass {option} to pandas.read_csv.")


def number_advice(cell: Any) -> str:
    """A sentence on how to have pandas read text as a number, or nothing."""
    if not isinstance(cell, str):
        return ""
    text = cell.strip()
    if re.fullmatch(r"[+-]?[1-9]\d{0,2},\d{3}", text):
        return ' Pass decimal="," or thousands="," to pandas.read_csv, whichever the comma means.'
    if re.fullmatch(r"[+-]?\d*,\d+([eE][+-]?\d+)?", text):
        return ' Pass decimal="," to pandas.read_csv.'
    if grouped := re.fullmatch(r"[+-]?\d{1,3}(?:([,.'\s])\d{3})+([.,]\d+)?", text):
        decimal = ', decimal=","' if (grouped[2] or "").startswith(",") else ""
        return f" Pass thousands={grouped[1]!r}{decimal} to pandas.read_csv."
    return ""


def _misreadings(table: Table) -> Iterator[tuple[str, str]]:
    """What is wrong with it, and the option that mends that. The first is the one to report."""
    names = list(table.columns)
    first = str(names[0])
    if first.startswith("ï»¿"):
        yield f"has a byte-order mark in its column name {first!r}", 'encoding="utf-8-sig"'
    if first.startswith(("ÿþ", "þÿ")) or "\0" in first:
        yield f"has the column name {first!r}, from a file in UTF-16", 'encoding="utf-16"'
    if first.startswith("sep="):
        yield f"starts with a spreadsheet's line {first!r}", f"skiprows=1, sep={first[4:5] or ','!r}"
    if len(names) == 1:
        yield from _separators(table)
    yield from _titles(table)
    if None in table.index and len(table) and simple_name(first) in _HEADER_WORDS and blanks(table[names[-1]]).all():
        cells = table[names[0]]
        if table[None].dtype == object or len(set(map(canonical, cells))) < len(cells) or len(names) == 2:
            yield f"seems shifted by a separator at the end of each row: {names[-1]!r} is empty", "index_col=False"


def _separators(table: Table) -> Iterator[tuple[str, str]]:
    name, column = next(iter(table.columns.items()))
    # Decimal commas make pandas split the rows, and move their start into the index.
    cells = [str(x) for x in next(iter(table.index.values()), column)[:_TITLE_ROWS] if not is_blank(x)]
    has_number = any(not isinstance(canonical(word), str) for cell in cells for word in cell.split())
    for mark, option in _SEPARATORS.items():
        # Names such as "first name" and "Ann Lee" have spaces too.
        is_header = mark != " " or simple_name(name).split(" ")[0] in _HEADER_WORDS and has_number
        if mark in str(name).strip() and is_header and cells and all(mark in cell for cell in cells):
            yield f"has a lone column called {name!r}", f"sep={option}"


def _titles(table: Table) -> Iterator[tuple[str, str]]:
    names = list(table.columns)
    if _HEADER_WORDS & set(map(simple_name, names)):
        return
    is_title = len(names) > 1 and all(map(is_unnamed, names[1:]))
    if table.has_header and len(names) > 1 and not any(map(is_unnamed, names)):
        return
    # Under a title of one cell, pandas moves all but the last column into the index.
    columns = [as_column(x[:_TITLE_ROWS]) for x in (*table.index.values(), *table.columns.values())]
    rows = [
        [cell for part in row for cell in (part if isinstance(part, tuple) else [part])]
        for row in zip(*columns, strict=True)
    ]
    is_over_numbers = len(columns) > 1 and len(rows) > 2 and any(map(_are_numbers, zip(*rows[1:], strict=False)))
    for position, cells in enumerate(rows):
        is_text = not any(map(is_blank, cells)) and all(isinstance(canonical(cell), str) for cell in cells)
        is_header = is_title or (position == 0 and is_over_numbers) or _HEADER_WORDS & set(map(simple_name, cells))
        if is_text and is_header:
            yield f"has its header {cells} in a row of data", f"header={position + table.has_header}"


def _are_numbers(cells: tuple[Any, ...]) -> bool:
    return not any(is_blank(cell) or isinstance(canonical(cell), str) for cell in cells)
