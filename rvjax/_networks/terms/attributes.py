"""Reads node attributes and dyadic covariates for terms."""

import difflib
import numbers
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from rvjax._networks.network import Network, name_pair, possible_dyads
from rvjax._networks.reading.covariates import align
from rvjax._networks.reading.labels import canonical, is_blank, trim
from rvjax._networks.reading.misreads import number_advice
from rvjax._networks.reading.remarks import note_use

MAX_STATISTICS = 200


def _unknown(kind: str, name: Any, known: Iterable[str]) -> str:
    known = sorted(map(str, known))
    close = difflib.get_close_matches(str(name), known, 1) or [k for k in known if k.lower() == str(name).lower()]
    return f"the network has no {kind} {name!r}. " + (f"Did you mean {close[0]!r}?" if close else f"It has {known}.")


def _column(network: Network, name: str, among: np.ndarray | None) -> list[Any]:
    """The attribute's values, with None for the nodes outside `among`."""
    if isinstance(name, str) and name not in network.attributes:
        name = next((known for known in network.attributes if trim(known) == trim(name)), name)
    if not isinstance(name, str) or name not in network.attributes:
        raise ValueError(_unknown("node attribute", name, network.attributes))
    note_use(network, name)
    values = list(network.attributes[name])
    for index, (node, value) in enumerate(zip(network.nodes, values, strict=True)):
        if among is not None and not among[index]:
            values[index] = None
        elif is_blank(value):
            raise ValueError(f"attribute {name!r} is missing for node {node!r}. Fill it in, or drop the node.")
    return values


def numeric(network: Network, name: str, among: np.ndarray | None = None) -> np.ndarray:
    values = [0 if value is None else value for value in _column(network, name, among)]
    values = [canonical(value) if isinstance(value, str) else value for value in values]
    for node, value in zip(network.nodes, values, strict=True):
        if not isinstance(value, numbers.Real) or not np.isfinite(float(value)):
            raise ValueError(
                f"attribute {name!r} must be a finite number, but it is {value!r} for node {node!r}."
                + number_advice(value)
            )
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
    matrix = np.where(possible_dyads(network), align(network, source), 0)
    if not np.isfinite(matrix).all():
        raise ValueError(f"the matrix is missing or infinite between {name_pair(network, ~np.isfinite(matrix))}.")
    if not network.directed and (unequal := ~np.isclose(matrix, matrix.T, rtol=1e-6, atol=0)).any():
        raise ValueError(
            f"the network is undirected, but the matrix is not symmetric for {name_pair(network, unequal)}."
        )
    return matrix if network.directed else (matrix + matrix.T) / 2
