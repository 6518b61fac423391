import igraph
import networkx as nx
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from rvjax import models
from rvjax.networks import network

LABELS, AGES, EDGES = ["d", "a", "c", "b", "lonely"], [1.0, 2.0, 4.0, 8.0, 16.0], [("d", "a"), ("a", "c"), ("b", "a")]
NODES = pd.DataFrame({"name": LABELS, "age": AGES})


def as_networkx(directed=False):
    graph = nx.DiGraph() if directed else nx.Graph()
    graph.add_nodes_from((label, {"age": age}) for label, age in zip(LABELS, AGES, strict=True))
    graph.add_edges_from(EDGES)
    return graph


@pytest.mark.parametrize("directed", [False, True])
def test_every_source_gives_the_same_network(directed):
    graph = as_networkx(directed)
    matrix, table = nx.to_numpy_array(graph), pd.DataFrame(EDGES, columns=["from", "to"])
    vertices = {"name": LABELS, "age": AGES}
    sources = [
        (graph, None),
        (igraph.Graph(5, [tuple(map(LABELS.index, edge)) for edge in EDGES], directed, vertex_attrs=vertices), None),
        (matrix, NODES),
        (matrix.astype(bool).tolist(), vertices),
        (sparse.csr_array(matrix), NODES),
        (sparse.coo_matrix(matrix), NODES.set_index("name")),
        (nx.to_pandas_adjacency(graph)[sorted(LABELS)], NODES.sort_values("name")),
        (
            nx.to_pandas_adjacency(graph).astype("Int64"),
            NODES.rename(columns={"name": "who"})[::-1].reset_index(drop=True),
        ),
        (table, NODES),
        (table[["to", "from"]], NODES.rename(columns={"name": "who"})),
        ((table, NODES), None),
        (EDGES, vertices),
        (np.array(EDGES), NODES),
    ]
    for source, nodes in sources:
        read = network(source, nodes, directed=directed)
        assert (read.nodes, read.directed, read.attributes["age"].tolist()) == (tuple(LABELS), directed, AGES)
        np.testing.assert_array_equal(read.adjacency, matrix)


def test_missing_dyads_and_modes_are_read_from_every_source():
    graph, matrix = as_networkx(), nx.to_numpy_array(as_networkx())
    graph.add_edge("d", "b", na=True)
    matrix[0, 3] = matrix[3, 0] = np.nan
    for read in (network(graph), network(matrix), network(as_networkx(), missing=[("b", "d")])):
        np.testing.assert_array_equal(np.asarray(read), matrix)
    davis = nx.davis_southern_women_graph()
    two_mode = nx.bipartite.biadjacency_matrix(davis, davis.graph["top"], davis.graph["bottom"])
    first, second = network(davis, bipartite=True), network(two_mode, bipartite=True)
    np.testing.assert_array_equal(first.adjacency, second.adjacency)
    assert first.second_mode.tolist() == second.second_mode.tolist() == [False] * 18 + [True] * 14


def changed(change):
    graph = as_networkx()
    change(graph)
    return graph


@pytest.mark.parametrize(
    ("graph", "options", "message"),
    [
        (changed(lambda g: g.add_edge("c", "c")), {}, "'c' has a self-loop"),
        (np.eye(3), {}, "Node 0 has a self-loop"),
        (changed(lambda g: g.add_edge("c", "b", weight=2.5)), {}, "'c' and 'b' has weight 2.5"),
        (2 - 2 * np.eye(3), {}, "0 and 1 has weight 2"),
        (pd.DataFrame({"from": ["a"], "to": ["b"], "Weight": [3]}), {"nodes": NODES}, "weight 3"),
        (nx.MultiGraph([(0, 1), (0, 1), (1, 2)]), {}, "0 and 1 is repeated"),
        (igraph.Graph(3, [(0, 1), (1, 0)]), {}, "repeated"),
        ([("a", "b"), ("b", "a"), ("a", "c")], {"nodes": NODES}, "repeated.*directed=True"),
        (sparse.coo_array(([1, 1], ([0, 0], [1, 1])), (3, 3)), {}, "weight 2"),
        (np.triu(np.ones((3, 3)), 1), {"directed": False}, "not symmetric between 0 and 1"),
        (as_networkx(True), {"directed": False}, "contradicts"),
        (changed(lambda g: g.nodes["b"].pop("age")), {}, "'age' is missing for node 'b'"),
        (EDGES, {"nodes": NODES.assign(age=pd.array([1, None, 3, 4, 5], "Int64"))}, "missing for node 'a'"),
        (EDGES, {"nodes": NODES.assign(age=[1, 2, np.nan, 4, 5])}, "missing for node 'c'"),
        (pd.DataFrame(EDGES, columns=["from", "to"]), {}, "isolated nodes"),
        ([("a", "z")], {"nodes": NODES}, "'z', which is not among the nodes"),
        (EDGES, {"nodes": pd.concat([NODES, NODES])}, "listed twice"),
        (np.zeros((3, 4)), {}, "square"),
        (
            pd.crosstab(*zip(*EDGES, strict=True)).reindex(index=LABELS, columns=LABELS).replace(0, np.nan),
            {},
            "no zeros",
        ),
        (sparse.csr_array((50_000, 50_000)), {}, "limit of 3,000"),
        (nx.empty_graph(3001), {}, "limit of 3,000"),
        (
            changed(lambda g: nx.set_node_attributes(g, {n: n < "c" for n in g}, "side")),
            {"bipartite": "side"},
            "same mode",
        ),
    ],
)
def test_a_bad_network_names_its_cause(graph, options, message):
    with pytest.raises(ValueError, match=message):
        models.ERGM(graph, "edges + nodecov('age')", **options)
