"""Marks the dyads that the user lists as not observed."""

import dataclasses
from collections.abc import Mapping, Sized
from typing import Any

import numpy as np

from rvjax._inputs.labels import Lookup, are_numbered, canonical, plain
from rvjax._networks.network import Network, note_doubt, possible_dyads, reading_of
from rvjax._networks.reading import tables
from rvjax._networks.reading.edge_tables import named_ends
from rvjax._networks.reading.joins import BY_ROW
from rvjax._networks.reading.labels import MAX_NODES, check_size


def with_missing(network: Network, listed: list[Any]) -> Network:
    if not listed:
        return network
    check_size(len(network.nodes), is_dense=True)
    lookup = Lookup(network.nodes)
    unseen = np.zeros(network.adjacency.shape, bool)
    for pair in listed:
        if isinstance(pair, str) or not isinstance(pair, Sized) or len(pair) != 2:
            raise ValueError(
                f"missing must list pairs of labels, such as [(a, b)], but it has {pair!r:.80}. "
                f"For a mask, put NaN in the adjacency matrix."
            )
        labels = [plain(label) for label in pair]  # type: ignore[attr-defined]
        if (ends := lookup.find_all(labels)) is None:
            absent = next(label for label in labels if lookup.find(label) is None)
            raise ValueError(
                f"missing has {absent!r}, which is not among the nodes.{lookup.suggest(absent)} "
                f"Their labels start {list(network.nodes[:3])}; node_key= takes them from a column of nodes=."
            )
        unseen[ends[0], ends[1]] = True
    _compare_with_attributes(network, [plain(label) for pair in listed for label in pair])
    if not network.directed:
        unseen |= unseen.T
    unseen = (unseen if network.missing is None else unseen | network.missing) & possible_dyads(network)
    return dataclasses.replace(network, adjacency=network.adjacency & ~unseen, missing=unseen)


def _compare_with_attributes(network: Network, labels: list[Any]) -> None:
    """Where the nodes are only numbered, the pairs may be meant as values of the first column joined by row."""
    if network.attributes and reading_of(network).facts.get("key") == BY_ROW and are_numbered(network.nodes):
        name, column = next(iter(network.attributes.items()))
        values = [canonical(value) for value in column]
        if len(set(values)) == len(values) and not are_numbered(values) and Lookup(values).find_all(labels):
            text = (
                f"The pairs in missing= were read as row numbers from 0, but column {name!r} holds them too. "
                f"Pass node_key={name!r} if they are its labels, or nodes with a column id=range({len(values)}) if not."
            )
            note_doubt(network, text, unless_used=name)


def as_pairs(pairs: Any) -> list[Any]:
    if pairs is None:
        return []
    if hasattr(pairs, "columns"):
        table = tables.from_frame(pairs)
    elif isinstance(pairs, Mapping) and pairs and all(isinstance(name, str) for name in pairs):
        table = tables.from_columns(pairs, "missing")
    else:
        return tables.listed(pairs, MAX_NODES**2, "missing dyads")
    ends = named_ends(table) or [name for name in table.columns if not tables.is_unnamed(name)]
    if len(ends) != 2:
        raise ValueError(f"missing must have two columns, but it has {list(table.columns)[:8]}. Pass only the ends.")
    return list(zip(*(table[end][~table.blank_rows].tolist() for end in ends), strict=True))
