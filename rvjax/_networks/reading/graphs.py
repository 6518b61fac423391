"""Reads NetworkX and igraph graphs, and networks that were read before."""

import dataclasses
from typing import Any

import numpy as np

from rvjax._networks.network import Network, reading_of
from rvjax._networks.reading.edges import Edges, from_edges
from rvjax._networks.reading.joins import join_labelled, join_numbered
from rvjax._networks.reading.labels import as_labels, check_size
from rvjax._networks.reading.node_tables import NodeTable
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


def from_graph(graph: Any, nodes: NodeTable | None, options: Options) -> Network:
    if options.edge_ends is not None:
        raise ValueError("edge_ends names columns of an edge table, but this is a graph. Leave it out.")
    if not isinstance(graph, Network):
        edges, attributes, matrices = read_graph(graph)
        # As networkx.from_numpy_array leaves a graph.
        reading = Reading(is_from_matrix=not attributes and list(edges.columns) == ["weight"])
        result = from_edges(edges, graph.is_directed(), options, reading, is_table=False)
        result = dataclasses.replace(result, attributes={str(a): x for a, x in attributes.items()}, matrices=matrices)
    elif options.edge_value is None:
        result = dataclasses.replace(graph, _reading=reading_of(graph).copy())
    else:
        raise ValueError("A Network's ties are already read. Pass edge_value to rvjax.networks.network instead.")
    if options.directed is not None and options.directed != result.directed:
        raise ValueError(
            f"directed={options.directed} contradicts the graph. Leave it out, or convert the graph with "
            f"its {'to_directed' if options.directed else 'to_undirected'}()."
        )
    if nodes is None:
        return result
    return (join_numbered if has_only_numbers(graph) else join_labelled)(result, nodes)
