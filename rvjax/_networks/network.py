"""A network as rvjax holds it."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from rvjax._networks.record import Order, Reading


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Network:
    """A binary network. Build one with `rvjax.networks.network`, and print it to see what was read.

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
    _reading: Reading = dataclasses.field(default_factory=Reading, kw_only=True)

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.array(
            self.adjacency if self.missing is None else np.where(self.missing, np.nan, self.adjacency), dtype
        )

    def __repr__(self) -> str:
        shown = (None, Order.OF_MODES)
        notes = [f"\n  warning: {doubt.text}" for doubt in self._reading.doubts if doubt.if_used in shown]
        return f"Network({describe(self)}; attributes={list(self.attributes)})" + "".join(notes)


def reading_of(network: Network) -> Reading:
    """The record that its readers and a formula's terms share. Users see only what follows from it."""
    return network._reading


def note_use(network: Network, what: str | Order) -> None:
    """Called by a term that depends on a node attribute, or on the order of the modes or the nodes."""
    reading_of(network).used.add(what)


def note_doubt(network: Network, text: str, **when: Any) -> None:
    """Called by a reader or a term whose result may not be what its user meant. See `Doubt`."""
    reading_of(network).remark(text, **when)


def describe(network: Network) -> str:
    """What was read, in one line."""

    def counted(count: int, noun: str) -> str:
        return f"{count:,} {noun}{'s' * (int(count) != 1)}"

    sides = 1 if network.directed else 2
    second = network.second_mode
    parts = [
        counted(len(network.nodes), "node"),
        counted(network.adjacency.sum() // sides, "tie"),
        "directed" if network.directed else "undirected",
        "one mode" if second is None else f"bipartite with {(~second).sum()} in mode 1 and {second.sum()} in mode 2",
        counted(0 if network.missing is None else network.missing.sum() // sides, "missing dyad"),
    ]
    return "; ".join([", ".join(parts), *reading_of(network).facts.values()])


def possible_dyads(network: Network) -> np.ndarray:
    """Which ordered pairs can have a tie."""
    if network.second_mode is None:
        return ~np.eye(len(network.nodes), dtype=bool)
    return network.second_mode[:, None] != network.second_mode[None]


def name_pair(network: Network, where: np.ndarray) -> str:
    """Names the first pair of nodes marked in a matrix."""
    tail, head = np.argwhere(where)[0]
    return f"{network.nodes[tail]!r} and {network.nodes[head]!r}"
