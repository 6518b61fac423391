"""Reads node attributes and dyadic covariates for terms."""

import difflib
import numbers
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from rvjax._core.checks import as_real
from rvjax._networks.network import Network, is_absent

MAX_STATISTICS = 200


def _unknown(kind: str, name: Any, known: Iterable[str]) -> str:
    known = sorted(map(str, known))
    close = difflib.get_close_matches(str(name), known, 1) or [k for k in known if k.lower() == str(name).lower()]
    return f"the network has no {kind} {name!r}. " + (f"Did you mean {close[0]!r}?" if close else f"It has {known}.")


def _column(network: Network, name: str, among: np.ndarray | None) -> list[Any]:
    """The attribute's values, with None for the nodes outside `among`."""
    if not isinstance(name, str) or name not in network.attributes:
        raise ValueError(_unknown("node attribute", name, network.attributes))
    values = list(network.attributes[name])
    for index, (node, value) in enumerate(zip(network.nodes, values, strict=True)):
        if among is not None and not among[index]:
            values[index] = None
        elif is_absent(value) or (isinstance(value, str) and not value.strip()):
            raise ValueError(f"attribute {name!r} is missing for node {node!r}. Fill it in, or drop the node.")
    return values


def numeric(network: Network, name: str, among: np.ndarray | None = None) -> np.ndarray:
    values = [0 if value is None else value for value in _column(network, name, among)]
    for node, value in zip(network.nodes, values, strict=True):
        if not isinstance(value, numbers.Real) or not np.isfinite(float(value)):
            raise ValueError(f"attribute {name!r} must be a finite number, but it is {value!r} for node {node!r}.")
    return np.array(values, float)


def _level_name(level: Any) -> str:
    if isinstance(level, bool):
        return str(level).upper()
    return f"{level:.15g}" if isinstance(level, float) else str(level)


def categories(network: Network, name: str, among: np.ndarray | None = None) -> dict[str, np.ndarray]:
    """The members of each level, in sorted order. Text sorts without regard to case, as in R."""
    values = _column(network, name, among)
    found = {value for value in values if value is not None}
    if len({isinstance(value, str) for value in found}) > 1:
        raise ValueError(f"attribute {name!r} mixes text and numbers: {sorted(map(repr, found))[:6]}. Use one type.")
    ordered = sorted(found, key=lambda value: (value.casefold(), value.swapcase()) if isinstance(value, str) else value)
    return {_level_name(level): np.array([value == level for value in values]) for level in ordered}


def select(names: Sequence[str], levels: Any) -> list[int]:
    """Positions chosen as in R: all (TRUE or NULL), by name, by number from 1, or all but the negative numbers."""
    if levels is None or levels is True:
        return list(range(len(names)))
    chosen = np.ravel(np.array(levels, object)).tolist()
    if all(isinstance(x, bool) for x in chosen) and len(chosen) == len(names):
        return [index for index, keep in enumerate(chosen) if keep]
    if all(isinstance(x, str) and x in names for x in chosen):
        return [names.index(x) for x in chosen]
    if all(type(x) is int and 0 < x <= len(names) for x in chosen):
        return [x - 1 for x in chosen]
    if all(type(x) is int and -len(names) <= x < 0 for x in chosen):
        return [index for index in range(len(names)) if -index - 1 not in chosen]
    raise ValueError(f"levels={levels!r} must be names among {list(names)[:20]}, or positions from 1 to {len(names)}.")


def dyad_values(network: Network, source: Any) -> np.ndarray:
    """A square matrix in the order of the nodes, from a matrix or the name of one."""
    if isinstance(source, str):
        if source not in network.matrices:
            raise ValueError(_unknown("matrix", source, network.matrices) + " Pass matrices={name: matrix} to ERGM.")
        source = network.matrices[source]
    nodes = np.fromiter(network.nodes, object)
    second = network.second_mode
    two_mode = second is not None and np.shape(source) == ((~second).sum(), second.sum())
    rows, columns = (~second, second) if second is not None and two_mode else (np.ones(len(nodes), bool),) * 2
    if hasattr(source, "columns"):
        wanted, source = (
            [list(map(str, nodes[side])) for side in (rows, columns)],
            source.rename(index=str, columns=str),
        )
        if set(wanted[0]) <= set(source.index) and set(wanted[1]) <= set(source.columns):
            source = source.loc[wanted[0], wanted[1]]
        elif any(list(axis) != list(map(str, range(len(axis)))) for axis in source.axes):
            raise ValueError(
                "the matrix's labels are not the nodes'. Relabel it, or pass an array in the nodes' order."
            )
    values = as_real("the matrix", source.toarray() if hasattr(source, "toarray") else source)
    if values.shape != (rows.sum(), columns.sum()):
        raise ValueError(f"the matrix has shape {values.shape}, but the network has {len(nodes)} nodes.")
    matrix = np.zeros(network.adjacency.shape)
    matrix[np.ix_(rows, columns)] = values
    matrix = np.where(network._possible(), matrix + matrix.T if two_mode else matrix, 0)
    if not np.isfinite(matrix).all():
        raise ValueError(f"the matrix is missing or infinite between {network._pair(~np.isfinite(matrix))}.")
    if not network.directed and (unequal := ~np.isclose(matrix, matrix.T, rtol=1e-6, atol=0)).any():
        raise ValueError(f"the network is undirected, but the matrix is not symmetric for {network._pair(unequal)}.")
    return matrix if network.directed else (matrix + matrix.T) / 2
