"""Reads NetworkX and igraph graphs."""

import dataclasses
from typing import Any

import numpy as np

from rvjax._networks.network import Network
from rvjax._networks.reading.edges import Edges, from_edges
from rvjax._networks.reading.labels import as_labels, check_size
from rvjax._networks.reading.options import Options
from rvjax._networks.reading.tables import as_column, from_records
from rvjax._networks.record import Reading


def has_only_numbers(graph: Any) -> bool:
    """Whether this is an igraph graph whose vertices have no names."""
    return hasattr(graph, "vcount") and "name" not in graph.vs.attributes()


def read_graph(graph: Any) -> tuple[Edges, dict[Any, np.ndarray], dict[str, Any]]:
    """Its edges, the attributes of its nodes, and its own."""
    if hasattr(graph, "vcount"):
        check_size(graph.vcount())
        attributes = {name: as_column(graph.vs[name]) for name in graph.vs.attributes()}
        labels = as_labels(range(graph.vcount()) if has_only_numbers(graph) else graph.vs["name"])
        pairs = graph.get_edgelist()
        columns = {name: as_column(graph.es[name]) for name in graph.es.attributes()}
        matrices = {name: graph[name] for name in graph.attributes()}
    else:
        check_size(len(graph))
        labels = as_labels(list(graph.nodes))
        attributes = from_records([record for _, record in graph.nodes(data=True)]).columns
        position = {label: index for index, label in enumerate(graph.nodes)}
        pairs = [(position[tail], position[head]) for tail, head in graph.edges()]
        columns = from_records([record for _, _, record in graph.edges(data=True)]).columns
        matrices = dict(graph.graph)
    tails, heads = np.array(pairs, int).reshape(-1, 2).T
    return Edges(labels, tails, heads, columns), attributes, matrices


def from_graph(graph: Any, options: Options) -> Network:
    edges, attributes, matrices = read_graph(graph)
    # As networkx.from_numpy_array leaves a graph.
    reading = Reading(is_from_matrix=not attributes and list(edges.columns) == ["weight"])
    network = from_edges(edges, graph.is_directed(), options, reading, is_table=False)
    return dataclasses.replace(network, attributes={str(name): x for name, x in attributes.items()}, matrices=matrices)
