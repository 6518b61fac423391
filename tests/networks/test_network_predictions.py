"""Simulated networks, tie probabilities and goodness of fit."""

import igraph
import networkx as nx
import numpy as np
import pandas as pd
import pytest
import truth
from graph_statistics import columns
from scipy import sparse, stats
from truth import all_graphs, assert_mean, key

import rvjax
from benchmarks.small_graphs import DATA
from rvjax import models, networks, priors

LABELS = [*"fedcba"]
GRAPH = nx.relabel_nodes(nx.from_numpy_array(DATA), dict(enumerate(LABELS)))
nx.set_node_attributes(GRAPH, dict(zip(LABELS, range(20, 26), strict=True)), "age")
SHAPE = DATA[:2, 2:]


@pytest.mark.parametrize(
    ("source", "options"),
    [
        (GRAPH, {}),
        (nx.DiGraph(GRAPH), {}),
        (igraph.Graph.from_networkx(GRAPH, vertex_attr_hashable="name"), {}),
        (DATA, {}),
        (DATA.tolist(), {}),
        (sparse.csc_array(DATA), {}),
        (pd.DataFrame(DATA, LABELS, LABELS), {}),
        (nx.to_pandas_edgelist(GRAPH, "ego", "alter"), {"nodes": LABELS}),
        ({"from": ["a", "b"], "to": ["b", "c"]}, {"nodes": LABELS}),
        (list(GRAPH.edges), {"nodes": LABELS}),
        (SHAPE, {"bipartite": True}),
        (pd.DataFrame(SHAPE, LABELS[:2], LABELS[2:]), {"bipartite": True}),
        (networks.network(GRAPH), {}),
    ],
    ids=lambda value: type(value).__name__,
)
def test_a_simulated_network_comes_back_as_the_data_came_in(source, options):
    """The covariate makes the data all but certain."""
    given = networks.network(source, **options)
    model = models.ERGM(source, "edgecov(x)", matrices={"x": 2.0 * given.adjacency - 1}, **options)
    (simulated,) = networks.simulate(key(0), model, [30.0])
    read = networks.network(simulated, **options)
    assert type(simulated) is type(source) and (read.nodes, read.directed) == (given.nodes, given.directed)
    np.testing.assert_array_equal(read.adjacency, given.adjacency)
    np.testing.assert_equal(dict(read.attributes), dict(given.attributes))


@pytest.mark.slow
@pytest.mark.parametrize("simulator", ["dense", "sparse"])
def test_networks_and_tie_probabilities_match_enumeration(simulator):
    unseen, formula, theta = np.zeros((6, 6), bool), "edges + kstar(2)", [0.4, -0.3]
    unseen[0, 3:] = unseen[3:, 0] = True
    model = models.ERGM(np.where(unseen, np.nan, DATA), formula, constraints="~bd(maxout=4)", simulator=simulator)

    def chances(graphs):
        graphs = graphs[graphs.sum(1).max(1) <= 4]
        return np.tensordot(truth.stats_weights(columns(graphs, formula), theta), graphs, 1)

    count, anew = 2000, chances(all_graphs(6))
    error = truth.SIGMAS * 0.5 / count**0.5
    assert_mean(networks.simulate(key(0), model, {"kstar2": -0.3, "edges": 0.4}, num_networks=count), anew)
    found = networks.tie_probabilities(key(1), model, theta, conditional=False, num_networks=count)
    np.testing.assert_allclose(found, anew, atol=error)
    found = networks.tie_probabilities(key(2), model, theta, num_networks=count).to_numpy()
    np.testing.assert_allclose(found[unseen], chances(all_graphs(6, free=unseen, base=DATA))[unseen], atol=error)


def test_tie_probabilities_average_over_the_draws_of_a_curved_model():
    draws = np.array([[-1.0, 0.5, 0.3], [-0.5, 0.2, 2.0]])
    found = networks.tie_probabilities(key(0), models.ERGM(GRAPH, "edges + gwesp"), draws)
    # A tie from f to c would have two shared partners, and give a second to four ties or a third to none.
    ratio = 1 - np.exp(-draws[:, 2])
    logits = draws[:, 0] + draws[:, 1] * (1 + ratio + 4 * ratio)
    assert found.loc["f", "c"] == found.loc["c", "f"] == pytest.approx(stats.logistic.cdf(logits).mean(), rel=1e-5)


def test_goodness_of_fit_covers_the_models_own_statistics():
    graph = nx.connected_caveman_graph(4, 5)
    model = models.ERGM(graph, "edges + nodematch(cave)", nodes={"cave": np.arange(20) // 5})
    fit = networks.goodness_of_fit(key(0), model, [np.log(40 / 150), 0], num_networks=300)
    assert fit.observed["model statistics"].tolist() == [40, 36]
    assert_mean(fit.simulated["model statistics"], [40, 40 * 40 / 190])
    assert "model statistics: outside the 95% range at ['nodematch.cave']" in repr(fit)
    labels = rvjax.plots.goodness_of_fit(fit).axes[-1].get_yticklabels()
    assert [label.get_text() for label in labels] == ["edges", "nodematch.cave"]


def test_the_labels_of_80_model_statistics_do_not_overlap():
    rows = np.random.default_rng(0).poisson(5, (50, 80))
    simulated = dict.fromkeys(["degree", "shared partners", "geodesic distance", "model statistics"], rows)
    names = tuple(f"sociality{k}" for k in range(80))
    figure = rvjax.plots.goodness_of_fit(networks.GoodnessOfFit(dict.fromkeys(simulated, rows[0]), simulated, names))
    figure.draw_without_rendering()
    boxes = [label.get_window_extent() for label in figure.axes[-1].get_yticklabels()]
    assert len(boxes) == 80 and all(box.count_overlaps(boxes) == 1 for box in boxes)


def test_a_multivariate_normal_prior_has_scipys_density():
    covariance, theta = np.array([[4.0, -1.5], [-1.5, 1.0]]), np.array([0.3, -2.0])
    prior = priors.MultivariateNormal([1, -1], covariance)
    assert prior.log_prob(theta) == pytest.approx(
        stats.multivariate_normal([1, -1], covariance).logpdf(theta), rel=1e-5
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: priors.MultivariateNormal([0, 0], [1, 1]), "square matrix"),
        (lambda: priors.MultivariateNormal(0, [[1, 2], [2, 1]]), "positive definite"),
        (lambda: priors.MultivariateNormal(0, [[1, 0.5], [0, 1]]), "symmetric"),
        (lambda: models.ERGM(DATA, "edges", prior=priors.MultivariateNormal(0, np.eye(2))), "for 2 parameter"),
        (lambda: networks.simulate(key(0), models.Exponential(1.0), [1.0]), "needs an ERGM"),
        (lambda: networks.simulate(key(0), models.ERGM(DATA, "edges + triangle"), [1.0]), "shaped"),
        (lambda: networks.simulate(key(0), models.ERGM(DATA, "gwesp"), [1.0, -1.0]), "negative"),
        (lambda: networks.tie_probabilities(key(0), models.ERGM(DATA, "triangle", constraints="edges"), [1]), "False"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
