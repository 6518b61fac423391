"""The rule for joining a node table: by label wherever both sides have labels, and otherwise by row."""

from collections.abc import Sequence
from typing import Any

from rvjax._inputs.labels import are_numbered, canonical, folded, is_blank
from rvjax._networks.reading.labels import as_labels
from rvjax._networks.reading.node_tables import Claim, Key, NodeTable
from rvjax._networks.record import Reading

_BY_ROW = "node_key=False to join by row"
# With fewer nodes, an attribute of small whole numbers can resemble their labels by chance.
_BEYOND_CHANCE = 10


def match_key(
    nodes: NodeTable, labels: Sequence[Any], unlabelled_rows: Sequence[int] | None, reading: Reading
) -> Key | None:
    """The key that holds all of a network's labels, or None if the table has no labels.

    Args:
        unlabelled_rows: The row that each label would get if the table had no key, where that is possible.
    """
    declared = nodes.keys_by(Claim.DECLARED)
    holders = [key for key in nodes.keys if key.rows_of(labels) is not None and key.is_distinct]
    if found := [key for key in holders if key.claim == Claim.DECLARED]:
        return _agreed(found, labels)
    for key in declared:
        if _overlap(key, labels):
            raise mismatch(key, labels, holders)
    numbers = [key for key in holders if key.claim == Claim.ROW_NUMBERS]
    if found := [key for key in holders if key.claim == Claim.COLUMN]:
        key = _among_columns(nodes, found, labels, reading)
        return _against_rows(nodes, key, labels, numbers[0] if numbers else None, unlabelled_rows, reading)
    _refuse_near_misses(nodes, labels, numbers[0].rows_of(labels) if numbers else unlabelled_rows)
    if numbers and (not declared or len(numbers[0].labels) == len(labels)):
        remark_on_unused_ids(nodes, labels, numbers[0].place, reading)
        return numbers[0]
    if unmatched := nodes.stated_keys:
        raise mismatch(unmatched[0], labels)
    return None


def mismatch(key: Key, labels: Sequence[Any], others: Sequence[Key] = ()) -> ValueError:
    """The error for a key that does not hold every label once."""
    if not key.is_distinct and _overlap(key, labels):
        try:
            as_labels(key.labels)
        except ValueError as error:
            return ValueError(f"{error} If {key.place} is not the key, pass node_key= to name it, or {_BY_ROW}.")
    absent = [label for label in labels if key.lookup.find(label) is None]
    if not absent:
        return ValueError(f"The node table has a blank label in {key.place}. Give it one, or drop its row.")
    text = (
        f"The network has {absent[0]!r}, which is not among the nodes: {key.place} of nodes= holds "
        f"{key.labels[:3]}{' and more' * (len(key.labels) > 3)}.{key.lookup.suggest(absent[0])} "
    )
    if key.name is not None and any(canonical(key.name) == canonical(label) for label in absent):
        return ValueError(text + "If the node file has no header, pass header=None to pandas.read_csv.")
    if others:
        return ValueError(text + f"Add it, or pass {others[0].option} to match {others[0].place}.")
    if len(absent) < len(labels):
        return ValueError(text + f"Add it, or fix its spelling ({len(absent)} of {len(labels)} labels are not found).")
    return ValueError(text + f'No label matches. Pass node_key="column" to name the labels, or {_BY_ROW}.')


def closest_key(nodes: NodeTable, labels: Sequence[Any]) -> Key | None:
    """The key that holds the most labels, if any holds one."""
    best = max(nodes.keys, key=lambda key: _overlap(key, labels), default=None)
    return best if best is not None and _overlap(best, labels) else None


def remark_on_unused_ids(nodes: NodeTable, labels: Sequence[Any], joined_by: str, reading: Reading) -> None:
    """Remarks on columns that look like labels, when the join passed them over."""
    is_numbered = _are_small_numbers(labels, len(nodes.table) - 1)
    for position, key in enumerate(nodes.keys_by(Claim.COLUMN)):
        values = [canonical(label) for label in key.labels]
        if not key.is_distinct or any(isinstance(value, float) for value in values):
            continue
        is_text = all(isinstance(value, str) for value in values)
        if is_numbered:
            is_suspect = 2 * _overlap(key, labels) >= len(labels) and not are_numbered(values, 0)
        else:
            is_suspect = is_text or (position == 0 and len(nodes.table.columns) > 1)
        if is_suspect and not (is_numbered and are_numbered(values, 1) and len(labels) == len(values)):
            text = (
                f"The node table was joined by {joined_by}, but {key.place} looks like labels that are not the "
                f"network's. Correct them and pass {key.option}, or pass {_BY_ROW}."
            )
            reading.remark(text, unless_used=str(key.name))


def _overlap(key: Key, labels: Sequence[Any]) -> int:
    held = {folded(label) for label in key.labels if not is_blank(label)}
    return sum(folded(label) in held for label in labels)


def _agreed(keys: list[Key], labels: Sequence[Any]) -> Key:
    for other in keys[1:]:
        if other.rows_of(labels) != keys[0].rows_of(labels):
            raise ValueError(
                f"Both {keys[0].place} and {other.place} of the node table hold the network's labels, in different "
                f"rows. Pass {keys[0].option} or {other.option}."
            )
    return keys[0]


def _are_small_numbers(labels: Sequence[Any], count: int) -> bool:
    return all(isinstance(value, int) and 0 <= value <= count for value in map(canonical, labels))


def _among_columns(nodes: NodeTable, keys: list[Key], labels: Sequence[Any], reading: Reading) -> Key:
    """The first column prevails, unless another has the very same labels."""
    first = keys[0]
    rivals = [key for key in keys[1:] if key.rows_of(labels) != first.rows_of(labels)]
    if rivals and nodes.is_first_column(first) and all(key.rows_of(first.labels) is None for key in rivals):
        reading.remark(
            f"The network's labels were matched to {first.place} of the node table, but {rivals[0].place} holds them "
            f"too. Pass {first.option} or {rivals[0].option}."
        )
        return first
    return _agreed(keys, labels)


def _against_rows(
    nodes: NodeTable, key: Key, labels: Sequence[Any], numbers: Key | None, rows: Sequence[int] | None, reading: Reading
) -> Key | None:
    """Chooses between a column of small numbers, which may be an attribute, and the table's rows or their numbers."""
    other = numbers.rows_of(labels) if numbers else rows
    if other is None or list(other) == key.rows_of(labels) or not _are_small_numbers(labels, len(nodes.table)):
        return key
    place, option = (numbers.place, numbers.option) if numbers else ("the order of the rows", "node_key=False")
    text = (
        f"The network's labels match both {key.place} of the node table and {place}, which give different "
        f"networks. Pass {key.option} or {option}."
    )
    if numbers is None and nodes.is_first_column(key):
        reading.remark(text, if_used=str(key.name), is_fatal=True)
        return key
    index = numbers.labels if numbers is not None and numbers.name is None else []
    # Neither sorting a DataFrame nor saving one from R leaves an index of 1 to n out of order.
    if are_numbered(sorted(index), 1) and not are_numbered(index, 1):
        reading.remark(f"{text} Without either, the index is the key.", unless_used=str(key.name))
        return numbers
    if not (nodes.is_first_column(key) or _are_small_numbers(key.labels, len(key.labels))):
        reading.remark(text, unless_used=str(key.name), is_fatal=True)
        return numbers
    reading.guessed_key = key.name
    reading.remark(f"{text} Without either, that column is the key unless the formula uses it.")
    return key


def _refuse_near_misses(nodes: NodeTable, labels: Sequence[Any], rows: Sequence[int] | None) -> None:
    """Refuses a column that is the key but for a slip, unless the rows agree with it anyway."""
    count = len(nodes.table)
    from_zero = _are_small_numbers(labels, count - 1)
    if _are_small_numbers(labels, count) and (from_zero or count < _BEYOND_CHANCE) and rows is not None:
        return
    for key in nodes.keys_by(Claim.COLUMN):
        held = [folded(label) for label in key.labels]
        is_nearly_distinct = len(set(held)) >= min(len(held) - 1, 0.9 * len(held))
        if is_nearly_distinct and 2 * _overlap(key, labels) >= len(labels) > 0:
            row_of = dict(zip(held, key.rows.tolist(), strict=True))
            if rows is None or any(row_of.get(folded(x), row) != row for x, row in zip(labels, rows, strict=True)):
                raise mismatch(key, labels)
