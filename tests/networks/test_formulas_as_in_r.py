"""Formulas against what ergm itself counts for them, which is stored in data/ergm_summaries.json."""

import dataclasses
import json

import networkx as nx
import numpy as np
import pytest
from formulas import build
from truth import DATA

from rvjax import models, networks, terms
from rvjax._networks.network import reading_of
from rvjax._networks.terms import design

STORED = json.loads((DATA / "ergm_summaries.json").read_text(encoding="utf-8"))


def load(kind, **attributes):
    ties = np.array([list(map(int, row)) for row in STORED["networks"][kind]])
    nodes = STORED["nodes"] | {"side": np.arange(12) >= 5} | attributes
    options = {"bipartite": "side", "first_mode": False} if kind == "bipartite" else {}
    network = networks.network(ties, nodes, node_key=False, **options)
    return dataclasses.replace(network, matrices={"w": np.array(STORED["w"])})


def count(formula, network):
    """One statistic at a time, so that formulas share compiled code."""
    statistics = [x._replace(label="") for x in build(formula, network)]
    return [design.totals((x,), network.adjacency, network.directed)[0] for x in statistics]


def warnings(formula, network):
    build(formula, network)
    return " ".join(doubt.text for doubt in reading_of(network).open_doubts())


@pytest.mark.parametrize("case", STORED["arguments"], ids=lambda case: case["formula"])
def test_arguments_mean_what_they_do_in_r(case):
    network = load(case["network"])
    assert count(case["formula"], network) == pytest.approx(case["statistics"])
    assert not reading_of(network).open_doubts()


def test_the_other_mode_may_lack_an_attribute():
    ages = [30, 40, 20, 50, 10]
    expected = load("bipartite").adjacency[:5].sum(1) @ (np.array(ages) - 30)
    for blank in (None, "not asked"):
        assert count("b1cov(~age - mean(age))", load("bipartite", age=ages + [blank] * 7)) == [expected]


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("nodecov(~factor(t) + 1)", "a factor is not a number"),
        ("nodecov(~factor(t) > 10)", "not larger or smaller"),
        ("nodecov(~n > 5)", r"text with a number.*as\.numeric"),
        ("nodecov(~g & l)", "'a' is neither TRUE nor FALSE"),
        ("nodecov(~sqrt(t - 15) > 1)", "must be a finite number"),
        ("nodefactor(~ifelse(l, 'a', NA))", "NaN for some nodes"),
        ("nodefactor(~factor(t, levels=c(5, 10)))", "levels lacks 20"),
        ("nodecov(~t == c(10, 20))", "differ in length"),
        ("nodecov(~rep(1:2, times=1:3))", "times must be.*each of the 2 values"),
        ("nodecov(~rep(1, -12))", "times must be"),
        ("nodecov(~rep(1:3000, 3000))", "from 1 to 3,000 values"),
        ("nodecov(~rep(1, count=12))", r"rep\(x, times, length.out, each\)"),
        ("gwesp(0.5, fixed=TRUE, attr='g')", "no attr in statnet.*blockdiag, leave attr out"),
    ],
)
def test_what_has_no_meaning_is_refused(formula, message):
    with pytest.raises(ValueError, match=message):
        build(formula, load("undirected"))


def test_a_python_term_gets_the_same_advice():
    with pytest.raises(ValueError, match="blockdiag, leave attr out"):
        terms.gwesp(0.5, attr="room")


@pytest.mark.parametrize(
    ("kind", "differs", "message", "agrees"),
    [
        ("undirected", "kstar(2, 'g', 1)", "pools them", "kstar(2, 'g') + triangle('g', levels=1)"),
        ("undirected", "degree(1, 'g', TRUE, 2)", "pools them", "degree(1, 'g', FALSE, 2)"),
        ("directed", "ttriple('c', TRUE, 2)", "pools them", "ttriple('g', TRUE, 2:3)"),
        ("directed", "sender(nodes=I(c(3, 4)))", "numbers from 1", "sender(nodes=3:4)"),
        ("bipartite", "nodemix('g', levels=1:2)", "ergm ignores it", "nodemix('g', b1levels=1:2)"),
        ("undirected", "nodefactor('age')", "R sorts", "nodefactor('age', levels=c('18-30', '>30')) + nodematch(age)"),
        ("undirected", "nodemix('age')", "R sorts", "nodemix('age', levels=c('<18', '18-30', '>30'))"),
    ],
)
def test_where_ergm_counts_otherwise_there_is_a_warning(kind, differs, message, agrees):
    ages = ["<18", "18-30", ">30"] * 4
    assert message in warnings(differs, load(kind, age=ages))
    assert warnings(agrees, load(kind, age=ages)) == ""


def test_values_typed_out_for_the_nodes_follow_the_graph_and_say_so():
    graph, nodes = nx.path_graph("abcd"), {"name": [*"dcba"]}
    assert "graph's order" in warnings("nodecov(~rep(1:2, each=2))", networks.network(graph, nodes))
    assert "graph's order" in models.ERGM(graph, "edges", nodes=nodes, constraints="~bd(maxout=c(1,2,3,3))").notes()[-1]
    model = models.ERGM(graph, "edges", nodes=nodes, constraints="~bd(maxout=rep(3, 4))")
    assert model.notes() == ()
