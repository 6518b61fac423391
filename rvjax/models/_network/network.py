"""A network as rvjax holds it."""

import dataclasses
from typing import Any

import numpy as np

from rvjax._core.checks import as_finite


@dataclasses.dataclass(frozen=True, eq=False)
class Network:
    """A binary network: a boolean adjacency matrix and a label for each node."""

    adjacency: np.ndarray
    nodes: tuple[Any, ...]


def as_network(graph: Any) -> Network:
    if isinstance(graph, Network):
        return graph
    matrix = as_finite("The adjacency matrix", graph)
    if matrix.ndim != 2 or len(matrix) != matrix.shape[1] or len(matrix) < 2:
        raise ValueError(f"The adjacency matrix must be square, but its shape is {matrix.shape}.")
    if not np.isin(matrix, (0, 1)).all() or matrix.diagonal().any() or (matrix != matrix.T).any():
        raise ValueError("The adjacency matrix must be symmetric, of zeros and ones, with a zero diagonal.")
    return Network(matrix > 0, tuple(range(len(matrix))))
