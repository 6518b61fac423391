"""Modes, covariates and remarks, as a formula sees them."""

import io

import igraph
import jax
import networkx as nx
import numpy as np
import pandas as pd
import pytest

import rvjax
from rvjax._inference.resume import input_digests
from rvjax._networks.reading.remarks import build_on, remarks
from rvjax._networks.terms.attributes import dyad_values, numbers, one_number
from rvjax._networks.terms.specification import _build_statistics
from rvjax.networks import network


def built_for(formula, read, **matrices):
    return build_on(read, matrices, lambda copy: _build_statistics(formula, copy))[0]


def remarks_for(formula, read, **matrices):
    return " ".join(remarks(built_for(formula, read, **matrices)))


def first_mode_stars(read):
    degrees = read.adjacency.sum(1)[~read.second_mode]
    return (degrees * (degrees - 1) // 2).sum()


def davis(name, women, events):
    graph = nx.davis_southern_women_graph()
    for _, data in graph.nodes(data=True):
        data[name] = (women, events)[data.pop("bipartite")]
    return graph


@pytest.mark.parametrize(
    ("graph", "options"),
    [
        (davis("is_actor", True, False), {"bipartite": "is_actor"}),
        (davis("is_actor", "TRUE", "FALSE"), {"bipartite": True}),
        (davis("type", False, True), {"bipartite": True}),
        (davis("level", 1, 2), {"bipartite": "level"}),
        (davis("kind", "woman", "event"), {"bipartite": "kind"}),
        (davis("kind", "woman", "party"), {"bipartite": "kind", "first_mode": "woman"}),
        (davis("is_woman", True, False), {"bipartite": "is_woman", "first_mode": True}),
        (igraph.Graph.from_networkx(davis("type", False, True)), {"bipartite": True}),
    ],
)
def test_the_women_are_the_first_mode(graph, options):
    read = network(graph, **options)
    assert first_mode_stars(read) == 214 and remarks_for("b1star(2)", read) == ""


@pytest.mark.parametrize(("name", "women", "events"), [("kind", "woman", "party"), ("is_woman", True, False)])
def test_an_unsettled_first_mode_is_refused_where_it_matters(name, women, events):
    read = network(davis(name, women, events), bipartite=name)
    assert remarks_for("edges", read) == ""
    with pytest.raises(ValueError, match=f"first_mode={events!r} or first_mode={women!r}"):
        remarks_for("b1star(2)", read)
    assert remarks_for("b1star(2)", network(read, bipartite=name, first_mode=women)) == ""


def test_a_first_mode_that_only_sorts_first_is_remarked_on():
    read = network(davis("kind", "lady", "party"), bipartite="kind")
    assert first_mode_stars(read) == 214 and "first_mode='lady'" in remarks_for("b1star(2)", read)


TWO_MODE = pd.DataFrame([[1, 0], [1, 1], [0, 1]], list("pqr"), list("XY"))
ATTENDS = pd.DataFrame({"person": list("pqqr"), "event": list("XXYY")})


@pytest.mark.parametrize(
    "source", [TWO_MODE, 3 * TWO_MODE, pd.read_csv(io.StringIO(TWO_MODE.to_csv())), ATTENDS, ATTENDS.to_numpy()]
)
def test_two_mode_tables_take_a_node_table(source):
    nodes = pd.DataFrame({"id": list("YrpXq"), "x": [None, 3, 1, None, 2]})
    read = network(source, nodes, bipartite=True, binarize=True)
    assert read.adjacency.sum(1) @ numbers(read, "x", ~read.second_mode)[0][1] == 8


def test_an_isolate_of_unknown_mode_is_never_placed_silently():
    read = network(ATTENDS[:3], list("pqrXY"), bipartite=True)
    assert read.adjacency.sum() == 2 * 3 and "'r' has no ties" in remarks_for("edges", read)
    with pytest.raises(ValueError, match="'r' has no ties"):
        network(ATTENDS[:3], list("pXqrY"), bipartite=True)


def test_two_modes_fitted_as_one_are_remarked_on():
    graph = nx.davis_southern_women_graph()
    assert "bipartite='bipartite'" in remarks_for("edges", network(graph))
    assert "bipartite='kind'" in remarks_for("edges", network(davis("kind", "woman", "event")))
    assert "two-mode" in remarks_for("edges", network(graph.edges, list(graph)))
    assert "two-mode" in remarks_for("edges", network(ATTENDS, list("pqrXY")))
    assert (
        remarks_for("edges", network(graph, bipartite=False)) == remarks_for("edges", network(nx.path_graph(30))) == ""
    )


def test_similar_levels_are_remarked_on_only_if_used():
    read = network([(0, 1), (1, 2), (2, 3)], {"id": range(5), "sex": ["F", "F", "F ", "f", "M"]})
    assert "['F', 'F ', 'f']" in remarks_for("nodematch('sex')", read) and remarks_for("edges", read) == ""


def test_a_column_cannot_be_both_a_guessed_key_and_a_covariate():
    ranks = {"rank": [2, 0, 1]}
    with pytest.raises(ValueError, match="node_key='rank' or node_key=False"):
        remarks_for("nodecov('rank')", network(nx.path_graph(3), ranks))
    assert one_number(network(nx.path_graph(3), ranks, node_key=False), "rank")[1].tolist() == [2, 0, 1]


def test_a_later_column_that_the_formula_uses_is_not_the_key():
    read = network(network(nx.path_graph([1, 2, 3]), {"age": [0.1, 0.2, 0.3], "rank": [3, 1, 2]}))
    assert one_number(built_for("nodecov('rank')", read), "age")[1].tolist() == [0.1, 0.2, 0.3]
    assert one_number(built_for("nodecov('age')", read), "age")[1].tolist() == [0.2, 0.3, 0.1]
    assert all("node_key='rank'" in remarks_for(f"nodecov('{name}')", read) for name in ("age", "rank"))


STUDENTS = pd.DataFrame({"student": [1, 2, 3], "age": [10, 20, 400]})


@pytest.mark.parametrize(
    ("tie", "nodes"),
    [
        ((1, 2), STUDENTS[["age", "student"]]),
        ((1, 2), STUDENTS.sort_values("age", ascending=False)),
        ((1, 2), STUDENTS.astype({"student": str})),
        ((0, 1), pd.read_csv(io.StringIO(",student,age\n0,2,400\n1,0,10\n2,1,20\n"))),
    ],
)
def test_ends_are_labels_before_they_are_row_numbers(tie, nodes):
    read = built_for("nodecov('age')", network([tie], nodes))
    assert read.adjacency.sum(1) @ one_number(read, "age")[1] == 30


def test_decimal_commas_name_the_pandas_option():
    with pytest.raises(ValueError, match='decimal=","'):
        one_number(network(nx.path_graph(2), {"age": ["1,5", "2,5"]}), "age")[1]


def test_covariates_follow_the_label_rule():
    read, truth = network([(1, 2)], [1, 2, 3]), np.array([[0, 1, 2], [1, 0, 3], [2, 3, 0]])
    frame = pd.DataFrame(truth, [1.0, 2.0, 3.0], ["1", " 2", "3"]).iloc[[2, 0, 1], [1, 2, 0]]
    header_only = pd.DataFrame(truth[::-1, ::-1], columns=["3", "2", "1"])
    for source in (frame, pd.read_csv(io.StringIO(frame.to_csv())), header_only, pd.DataFrame(truth), truth):
        np.testing.assert_array_equal(dyad_values(read, source, None, None)[1], truth)
    with pytest.raises(ValueError, match="it has no 3"):
        dyad_values(read, pd.DataFrame(truth, [1, 2, 4], [1, 2, 4]), None, None)[1]
    two_mode, cost = network(TWO_MODE, bipartite=True), TWO_MODE * [2, 5]
    for source in (cost[::-1], cost.T, cost.to_numpy()):
        np.testing.assert_array_equal(dyad_values(two_mode, source, None, None)[1][:3, 3:], cost)


def test_an_unlabelled_covariate_with_two_possible_orders_is_remarked_on():
    read = network(nx.path_graph("abc"), {"id": list("cab")})
    assert "graph's order" in remarks_for("edgecov('d')", read, d=np.ones((3, 3)))


def test_a_model_takes_the_options_and_shows_what_it_read():
    model = rvjax.models.ERGM(nx.karate_club_graph(), "edges", binarize=True)
    assert model.observed_statistics == 78 and model.notes() == ()
    assert "34 nodes, 78 ties, undirected, one mode, 0 missing dyads" in repr(model)
    dyads = pd.DataFrame({"tie": [1, 0, 0], "a": [1, 1, 2], "b": [2, 3, 3]})
    people = {"age": [400, 10, 20, 5], "student": [3, 1, 2, 4]}
    options = {"node_key": "student", "edge_ends": ("a", "b"), "edge_value": "tie"}
    model = rvjax.models.ERGM(dyads, "edges + nodecov('age')", nodes=people, **options)
    assert model.observed_statistics.tolist() == [1, 30] and "column 'student'" in repr(model)


def test_remarks_reach_the_model_and_change_neither_its_data_nor_its_program():
    graph = nx.davis_southern_women_graph()
    remarked, confirmed = (rvjax.models.ERGM(graph, "edges", bipartite=choice) for choice in (None, False))
    assert "two-mode" in remarked.notes()[0] and "two-mode" in repr(remarked) and confirmed.notes() == ()
    assert jax.tree.structure(remarked) == jax.tree.structure(confirmed)
    assert input_digests(remarked) == input_digests(confirmed)
