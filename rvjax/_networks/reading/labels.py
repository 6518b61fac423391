"""A network's list of nodes, and the limits on its length."""

import contextlib
import contextvars
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from rvjax._inputs.labels import is_blank, plain

MAX_NODES = 3000
# A matrix may also have rows and columns that are blank or hold labels.
MAX_SIDE = MAX_NODES + 100
_MAX_SPARSE_NODES = 200_000
_NODE_LIMIT = contextvars.ContextVar("node_limit", default=MAX_NODES)


def node_limit() -> int:
    return _NODE_LIMIT.get()


@contextlib.contextmanager
def larger_graphs() -> Iterator[None]:
    """Raises the limit. Beyond `MAX_NODES` an adjacency matrix is then a sparse one."""
    token = _NODE_LIMIT.set(_MAX_SPARSE_NODES)
    try:
        yield
    finally:
        _NODE_LIMIT.reset(token)


def check_size(count: int, is_dense: bool = False) -> None:
    limit = MAX_NODES if is_dense else node_limit()
    if not 2 <= count <= limit:
        when = " in this form, or with modes or missing dyads" * (limit < node_limit())
        raise ValueError(f"The network has {count:,} node(s), but rvjax takes from 2 to a limit of {limit:,}{when}.")


def as_labels(labels: Sequence[Any]) -> tuple[Any, ...]:
    """Distinct labels, as plain Python values."""
    check_size(len(labels))
    seen: dict[Any, None] = {}
    for position, label in enumerate(map(plain, labels)):
        if is_blank(label) and not isinstance(label, str):
            raise ValueError(
                f"Node number {position} has no label. Give it one, or drop its row. If its label is text such as "
                f'"NA", pass keep_default_na=False to pandas.read_csv.'
            )
        if isinstance(label, list | dict | set | np.ndarray):
            raise TypeError(f"{label!r} cannot be a node's label. For attributes, pass a table: pandas.DataFrame(...).")
        if label in seen:
            raise ValueError(f"Node {label!r} is listed twice. Labels must be distinct.")
        seen[label] = None
    return tuple(seen)
