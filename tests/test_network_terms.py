import math

import ergmx
import jax
import networkx as nx
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rvjax import models, networks, terms
from rvjax._core import native
from rvjax._networks.terms import design
from rvjax._networks.terms.formula import TERMS
from rvjax._networks.terms.parser import parse
from rvjax.models._ergm.sparse import SparseGraphs

SHARED = "edges + triangle + twopath + isolates + esp(0:2) + gwesp(0.5, fixed=TRUE) + gwdsp(0.25, fixed=TRUE)"
UNDIRECTED = f"{SHARED} + kstar(1:3) + degree(c(0, 2)) + gwdegree(0.7, fixed=TRUE)"
DIRECTED = (
    f"{SHARED} + mutual + istar(2:3) + ostar(2) + ttriple + ctriple + idegree(1:2) + odegree(3) "
    "+ gwidegree(0.5, fixed=TRUE) + gwodegree(1, fixed=TRUE)"
)
BY_LEVEL = "nodematch('{0}') + nodematch('{0}', diff=TRUE) + nodefactor('{0}') + nodemix('{0}')"
BY_VALUE = "nodecov('x') + absdiff('x') + edgecov('w')"
CASES = {
    "flomarriage": f"{UNDIRECTED} + {BY_VALUE} + nodecov('wealth')",
    "faux.mesa.high": f"{UNDIRECTED} + {BY_LEVEL.format('Grade')} + nodefactor('Race', levels=c(1, 3)) "
    "+ nodemix('Sex', levels2=TRUE)",
    "samplk3": f"{DIRECTED} + {BY_LEVEL.format('group')} + {BY_VALUE} + nodeicov('x') + nodeocov('x') "
    "+ nodeifactor('group') + nodeofactor('group', levels=-2) + nodefactor('cloisterville')",
    "faux.dixon.high": DIRECTED,
    "davis": "edges + b1star(2) + b2star(2:3) + b1degree(2) + b2degree(3) + gwb1degree(0.5, fixed=TRUE) + b1cov('x') "
    "+ gwb2degree(0.5, fixed=TRUE) + gwdsp(0.5, fixed=TRUE) + b2cov('x') + b1factor('third') + b2factor('third')",
}


def build(formula, network):
    return tuple(statistic for term in parse(formula).terms for statistic in term.build(network))


def load(name):
    graph, generator = ergmx.datasets.load(name), np.random.default_rng(0)
    weights = generator.normal(size=(graph.vcount(),) * 2)
    graph["w"] = weights if graph.is_directed() else weights + weights.T
    graph.vs["x"], graph.vs["third"] = (
        generator.normal(size=graph.vcount()).tolist(),
        [i % 3 for i in range(graph.vcount())],
    )
    return graph, {"bipartite": True} if name == "davis" else {}


@pytest.mark.parametrize("name", CASES)
def test_statistics_and_labels_equal_ergmxs(name):
    graph, options = load(name)
    network = networks.network(graph, **options)
    statistics, expected = build(CASES[name], network), ergmx.summary_stats(graph, CASES[name], **options)
    assert [statistic.label for statistic in statistics] == list(expected)
    np.testing.assert_allclose(
        design.totals(statistics, network.adjacency, network.directed), list(expected.values()), rtol=1e-10
    )


def assert_sparse_moves_track_the_statistics(network, formula):
    """What the simulator adds up, change by change, is what its final graph has."""
    statistics, model = build(formula, network), models.ERGM(network, "edges", simulator="sparse")
    # A model would refuse these formulas, whose terms depend on each other.
    space = model._space._replace(
        extremes=np.tile(design.totals(statistics, network.adjacency, network.directed), (3, 1))
    )
    thetas = np.zeros((2, len(statistics)), np.float32)
    thetas[:, 0] = np.log(network.adjacency.mean())

    @jax.jit
    def simulate():
        simulator = SparseGraphs(np.uint32([0, 1]), space, statistics, thetas, np.zeros(0, np.float32))
        state = simulator.advance(simulator.start(np.zeros(2, np.int32)), 0, 2)
        return simulator.statistics(state), simulator.adjacency(state)

    tracked, graphs = jax.device_get(simulate())
    assert (graphs != network.adjacency).any((1, 2)).all() and (graphs[0] != graphs[1]).any()
    counted = [design.totals(statistics, graph, network.directed) for graph in graphs]
    np.testing.assert_allclose(tracked, counted, rtol=1e-4, atol=0.02)
    return graphs


@pytest.mark.parametrize("name", ["flomarriage", "samplk3", "davis"])
def test_every_term_runs_in_the_sparse_simulator(name):
    graph, options = load(name)
    assert_sparse_moves_track_the_statistics(networks.network(graph, **options), CASES[name])


def test_sparse_moves_on_many_words_are_the_same_as_one_kernel_and_under_vmap(monkeypatch):
    network = networks.network(nx.powerlaw_cluster_graph(600, 2, 0.5, seed=0))
    formula = "edges + gwesp(0.25, fixed=TRUE) + gwdsp(0.5, fixed=TRUE)"
    graphs = assert_sparse_moves_track_the_statistics(network, formula)
    monkeypatch.setattr(native, "is_available", lambda: False)
    np.testing.assert_array_equal(assert_sparse_moves_track_the_statistics(network, formula), graphs)


def test_the_comparison_covers_every_term():
    assert {term.name for formula in CASES.values() for term in parse(formula).terms} == set(TERMS)


@pytest.mark.parametrize("directed", [False, True])
@given(seed=st.integers(0, 10_000), density=st.sampled_from([0.03, 0.1, 0.5, 0.95]))
def test_a_change_statistic_is_the_difference_of_two_statistics(directed, seed, density):
    generator, size = np.random.default_rng(seed), 35
    ties = (generator.random((size, size)) < density) & ~np.eye(size, dtype=bool)
    ties = ties if directed else np.triu(ties) | np.triu(ties).T
    network = networks.network(ties, {"x": generator.normal(size=size), "g": np.arange(size) % 2}, directed=directed)
    structure = f"{DIRECTED} + nodeicov(x) + nodeofactor(g)" if directed else UNDIRECTED
    formula = f"{structure} + {BY_LEVEL.format('g')} + absdiff(x)"
    statistics, (tail, head) = build(formula, network), generator.choice(size, 2, replace=False)

    def totals(tie):
        graph = ties.copy()
        graph[tail, head] = tie
        graph[head, tail] = graph[head, tail] if directed else tie
        return design.totals(statistics, graph, directed)

    change = design.changes(statistics, ties, directed, np.array([[tail], [head]]))[0]
    np.testing.assert_allclose(change, totals(True) - totals(False), atol=1e-8)


def test_geometric_weights_at_their_extremes():
    complete = models.ERGM(1 - np.eye(40), "gwesp(0.5, fixed=TRUE)")
    np.testing.assert_allclose(complete.observed_statistics, 780 * math.exp(0.5) * (1 - (1 - math.exp(-0.5)) ** 38))
    one_edge = models.ERGM([("a", "b")], "gwdegree(0, fixed=TRUE) + edges", nodes=["a", "b", "c"])
    np.testing.assert_array_equal(one_edge.observed_statistics, [2, 1])
    assert models.ERGM([(0, 1)], "absdiff(x, pow=2)", nodes={"x": [1.0, 4.0, 9.0]}).observed_statistics == 9
    assert models.ERGM([("a", "b")], "isolates", nodes=["a", "b", "c"]).observed_statistics == 1


def test_text_from_r_and_python_objects_build_the_same_terms():
    network = networks.network(ergmx.datasets.load("faux.mesa.high"))
    text = """faux.mesa.high ~ edges +  # density
        gwesp(decay = log(2), fixed = T) + kstar(2:3) + nodematch(~Sex, diff=TRUE) +
        nodefactor("Grade", levels=-(1:4))"""
    objects = terms.edges() + terms.gwesp(math.log(2), fixed=True) + terms.kstar([2, 3])
    objects += terms.nodematch("Sex", diff=True) + terms.nodefactor("Grade", levels=["11", "12"])
    labels = [statistic.label for statistic in build(text, network)]
    assert labels == [statistic.label for term in objects.terms for statistic in term.build(network)]
    assert labels[-4:] == ["nodematch.Sex.F", "nodematch.Sex.M", "nodefactor.Grade.11", "nodefactor.Grade.12"]


@given(st.text(alphabet="edges+kstar(2:3),'~=-c.T #\n", max_size=25))
def test_any_text_parses_or_gets_a_value_error(text):
    try:
        assert parse(text).terms
    except ValueError as error:
        assert str(error)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("edges + traingle", "Unknown term 'traingle'. Did you mean 'triangle'"),
        ("edges + nodecov('Wealth')", "nodecov.*'Wealth'. Did you mean 'wealth'"),
        ("edges + nodecov('name')", "'name' must be a finite number.*'Acciaiuoli'"),
        ("edges + mutual", "mutual is for directed"),
        ("edges + b1star(2)", "bipartite"),
        ("edges + kstar(1)", r"\['edges', 'kstar1'\] are linearly dependent"),
        ("kstar(2) + twopath + edges", r"\['kstar2', 'twopath'\] are linearly dependent"),
        ("edges + edges", "appears twice"),
        ("edges + nodematch('name')", "nodematch.name is the same for every"),
        ("gwesp(0.5)", "fixed=TRUE"),
        ("kstar(2, attr='wealth')", "kstar.*attr"),
        ("kstar(2.5)", "whole number"),
        ("kstar(1:99999999)", "range"),
        ("edges - triangle", "expected '\\+'"),
        ("edges + ", "expected a term"),
        ("nodecov(system('ls'))", "not evaluated"),
        ("edges + offset(triangle)", "offset_coef"),
        ("edgecov('distance')", "no matrix 'distance'"),
        (terms.custom("mine", lambda a: a.sum(), lambda a, i, j: 1.0), "mine: its change is not the difference"),
    ],
)
def test_a_bad_formula_names_its_cause(formula, message):
    with pytest.raises(ValueError, match=message):
        models.ERGM(ergmx.datasets.load("flomarriage"), formula)
