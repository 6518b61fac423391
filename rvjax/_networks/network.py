"""A network as rvjax holds it, and the checks that every source of one goes through."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

MAX_NODES = 3000


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Network:
    """A binary network. Build one with `rvjax.networks.network`.

    Attributes:
        adjacency: A boolean matrix, false at missing dyads.
        nodes: A label for each node.
        directed: Whether ties have a direction.
        attributes: One array for each node attribute.
        second_mode: For a bipartite network, which nodes are in the second mode; else None.
        missing: A boolean matrix of the dyads that were not observed, or None.
        matrices: Graph attributes, which `edgecov` can name.
    """

    adjacency: np.ndarray
    nodes: tuple[Any, ...]
    directed: bool = False
    attributes: Mapping[str, np.ndarray] = dataclasses.field(default_factory=dict)
    second_mode: np.ndarray | None = None
    missing: np.ndarray | None = None
    matrices: Mapping[str, Any] = dataclasses.field(default_factory=dict)

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.array(
            self.adjacency if self.missing is None else np.where(self.missing, np.nan, self.adjacency), dtype
        )

    def __repr__(self) -> str:
        ties = int(self.adjacency.sum()) // (1 if self.directed else 2)
        kind = "directed" if self.directed else "undirected" if self.second_mode is None else "bipartite"
        return f"Network({len(self.nodes)} nodes, {ties} ties, {kind}, attributes={list(self.attributes)})"

    def _possible(self) -> np.ndarray:
        """Which ordered pairs can have a tie."""
        if self.second_mode is None:
            return ~np.eye(len(self.nodes), dtype=bool)
        return self.second_mode[:, None] != self.second_mode[None]

    def _pair(self, where: np.ndarray) -> str:
        """Names the first pair of nodes marked in a matrix."""
        tail, head = np.argwhere(where)[0]
        return f"{self.nodes[tail]!r} and {self.nodes[head]!r}"


def check_size(count: int) -> None:
    if not 2 <= count <= MAX_NODES:
        raise ValueError(f"The network has {count:,} node(s), but rvjax takes from 2 to a limit of {MAX_NODES:,}.")


def as_labels(labels: Sequence[Any]) -> tuple[Any, ...]:
    """Distinct labels, as plain Python values."""
    check_size(len(labels))
    labels = tuple(label.item() if isinstance(label, np.generic) else label for label in labels)
    seen = set()
    for position, label in enumerate(labels):
        if is_absent(label):
            raise ValueError(f"Node number {position} has no label. Give it one, or drop its row.")
        if label in seen:
            raise ValueError(f"Node {label!r} is listed twice. Labels must be distinct.")
        seen.add(label)
    return labels


def is_absent(value: Any) -> bool:
    """None, NaN, or one of pandas' missing values."""
    return value is None or type(value).__name__ in ("NAType", "NaTType") or (np.isscalar(value) and value != value)


def as_column(values: Any) -> np.ndarray:
    """An object array, so that no value is coerced to another's type."""
    return np.fromiter((x.item() if isinstance(x, np.generic) else x for x in values), object)


def from_values(values: np.ndarray, nodes: tuple[Any, ...], directed: bool | None, **fields: Any) -> Network:
    """From a square matrix of 0, 1 and NaN for missing."""
    missing = np.isnan(values) & ~np.eye(len(nodes), dtype=bool)
    ties = np.nan_to_num(values, nan=0)
    asymmetric = (ties != ties.T) | (missing != missing.T)
    directed = bool(asymmetric.any() if directed is None else directed)
    network = Network(ties == 1, nodes, directed, missing=missing if missing.any() else None, **fields)
    if ties.diagonal().any():
        node = nodes[np.flatnonzero(ties.diagonal())[0]]
        raise ValueError(f"Node {node!r} has a self-loop, which an ERGM cannot have. Remove the loops.")
    if (weighted := (ties != 0) & (ties != 1)).any():
        raise ValueError(
            f"The edge between {network._pair(weighted)} has weight {ties[weighted][0]:g}, but an ERGM is for "
            f"binary ties. Drop the weights, or threshold them to 0 and 1."
        )
    if not directed and asymmetric.any():
        raise ValueError(
            f"The network is declared undirected, but its matrix is not symmetric between "
            f"{network._pair(asymmetric)}. Symmetrise it, or pass directed=True."
        )
    return network


def with_modes(network: Network, modes: np.ndarray) -> Network:
    """Bipartite, with the larger of the two values in `modes` as the second mode."""
    for node, mode in zip(network.nodes, modes, strict=True):
        if is_absent(mode):
            raise ValueError(f"Node {node!r} has no mode. Give every node of a bipartite network one.")
    kinds = sorted(set(modes.tolist()))
    if len(kinds) != 2 or network.directed:
        raise ValueError(f"A bipartite network must be undirected with two modes, but the modes are {kinds[:6]}.")
    network = dataclasses.replace(network, second_mode=np.asarray(modes == kinds[1], bool))
    if (within := network.adjacency & ~network._possible()).any():
        raise ValueError(f"{network._pair(within)} are tied but in the same mode. Remove the tie or correct the modes.")
    return network
