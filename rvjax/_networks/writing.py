"""Gives a network back in the kind of object that it was read from."""

import dataclasses
from typing import Any

import numpy as np

from rvjax._networks.network import Network, reading_of


def write(network: Network, adjacency: np.ndarray) -> Any:
    """Other ties on the same nodes. Graphs keep their nodes' attributes."""
    form = reading_of(network).form
    labels = network.nodes
    tails, heads = np.nonzero(adjacency if network.directed else np.triu(adjacency))
    if form is None:
        return dataclasses.replace(network, adjacency=adjacency, missing=None, _reading=reading_of(network).copy())
    if form.kind == "igraph":
        attributes = {name: list(column) for name, column in network.attributes.items()}
        return form.type(len(labels), np.stack([tails, heads], 1).tolist(), network.directed, vertex_attrs=attributes)
    if form.kind == "networkx":
        graph = form.type()
        columns = network.attributes.items()
        graph.add_nodes_from((x, {a: c[k] for a, c in columns if c[k] is not None}) for k, x in enumerate(labels))
        graph.add_edges_from((labels[tail], labels[head]) for tail, head in zip(tails, heads, strict=True))
        return graph
    if form.kind == "edges":
        if network.second_mode is not None:
            is_reversed = network.second_mode[tails]
            tails, heads = np.where(is_reversed, heads, tails), np.where(is_reversed, tails, heads)
        named = [[labels[end] for end in ends] for ends in (tails, heads)]
        if hasattr(form.type, "columns") or issubclass(form.type, dict):
            return form.type(dict(zip(form.ends, named, strict=True)))
        pairs = list(zip(*named, strict=True))
        return np.array(pairs).reshape(-1, 2) if issubclass(form.type, np.ndarray) else pairs
    first, second = form.sides or (labels, labels)
    values = (adjacency if form.sides is None else adjacency[: len(first), len(first) :]).astype(int)
    if hasattr(form.type, "loc") and hasattr(form.type, "columns"):
        return form.type(values, index=list(first), columns=list(second))
    return form.type(values) if hasattr(form.type, "toarray") else values.tolist() if form.type is list else values
