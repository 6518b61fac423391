"""Autologistic models on graphs, and missing outcomes, against enumeration."""

import igraph
import networkx as nx
import numpy as np
import pandas as pd
import pytest
import truth
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from test_lattices import all_lattices
from truth import assert_agrees, assert_mean, assert_moments, key

import rvjax
from benchmarks import contagion
from rvjax import models, priors
from rvjax.models._lattice.base import arrange, sum_around
from rvjax.models._lattice.colouring import colour_graph

GRAPH = nx.relabel_nodes(nx.krackhardt_kite_graph(), dict(enumerate("jihgfedcba")))
TIES = nx.to_numpy_array(GRAPH)
PEOPLE = pd.DataFrame({"y": [0, 0, 0, 0, 1, 1, 0, 1, 1, 0], "x": np.linspace(-1, 2, 10)}, index=list(GRAPH))


def test_the_simulator_matches_enumeration():
    model, theta = models.Autologistic(PEOPLE.y, PEOPLE[["x"]], graph=GRAPH), [0.2, -0.4, 0.3]
    assert model.parameter_names == ("intercept", "x", "coupling") and "10 nodes, 18 ties" in repr(model)
    states = contagion.statistics(all_lattices((10,)), PEOPLE.x, TIES)
    assert_moments(model.simulate_statistics(key(0), theta, 20_000, num_sweeps=30), states, theta)


@given(st.integers(2, 300), st.floats(0, 1.5), st.integers(0, 99))
def test_blocks_hold_every_node_once_and_no_neighbours(count, skew, seed):
    generator, weights = np.random.default_rng(seed), np.arange(1, count + 1) ** -skew
    ties = generator.random((count, count)) < np.outer(weights, weights) * 3 / weights.sum()
    ties[0, 1] = True
    ties = (np.triu(ties, 1) | np.triu(ties, 1).T) * 1.0
    colouring, values = colour_graph(sparse.csr_array(ties)), generator.normal(size=count)
    assert sorted(colouring.cells[colouring.present]) == list(range(count))
    for cells, present in zip(*colouring[:2], strict=True):
        assert not ties[np.ix_(cells[present], cells[present])].any()
    np.testing.assert_allclose(sum_around(colouring, arrange(colouring, values)), arrange(colouring, ties @ values))


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["graph", "lattice", "Ising", "perfect"])
def test_the_score_integrates_out_missing_outcomes(kind):
    spins, theta = np.array([1, np.nan, -1, 1, np.nan, np.nan, -1, -1, 1, -1]), np.array([0.2, -0.4, 0.3])
    ties, x = TIES if kind == "graph" else nx.to_numpy_array(nx.grid_2d_graph(2, 5)), PEOPLE.x.to_numpy()
    grid, flat = spins.reshape(2, 5), priors.Flat()
    if kind == "graph":
        model = models.Autologistic(spins, x, graph=GRAPH, prior=flat)
    elif kind == "lattice":
        model = models.Autologistic(grid, x.reshape(2, 5), prior=flat)
    else:
        model, theta[1] = models.Ising(grid, field=True, prior=flat, simulator=kind.replace("Ising", "gibbs")), 0
    expected = truth.gradient(lambda point: contagion.log_likelihood(spins, x, ties, point[None])[0], theta)
    used = theta != 0
    assert_mean(rvjax.score(key(0), model, np.tile(theta[used], (600, 1))), expected[used])


@pytest.mark.slow
@pytest.mark.parametrize("sampler", [None, rvjax.samplers.Langevin()])
def test_the_posterior_of_outcomes_on_a_graph(sampler):
    model, mean = contagion.small()
    assert_agrees(rvjax.estimate(key(0), model, sampler=sampler), mean)


def test_the_evidence_starts_from_the_observed_sites_alone():
    """Neither padding, a masked site nor a missing outcome is a coin that was tossed."""
    lattice = np.array([[1, 0, np.nan], [1, 1, 0], [0, 1, 1]])
    model = models.Ising(lattice, mask=np.eye(3)[::-1] * [1, 0, 0])
    assert model.known_log_likelihood()[1] == pytest.approx(-7 * np.log(2))


SHUFFLED = PEOPLE.sample(frac=1, random_state=0)
EDGES = nx.to_pandas_edgelist(GRAPH)


def with_attributes():
    graph = GRAPH.copy()
    nx.set_node_attributes(graph, PEOPLE.to_dict("index"))
    return graph


@pytest.mark.parametrize(
    ("values", "covariates", "options"),
    [
        (PEOPLE.y.to_numpy(), PEOPLE[["x"]].to_numpy(), {"graph": GRAPH}),
        (SHUFFLED.y, PEOPLE.x[::-1], {"graph": GRAPH}),
        (SHUFFLED.y.to_dict(), SHUFFLED[["x"]].rename_axis("who").reset_index(), {"graph": GRAPH}),
        (SHUFFLED.y > 0, {"x": SHUFFLED.x}, {"graph": EDGES}),
        ("y", ["x"], {"graph": EDGES, "nodes": SHUFFLED}),
        ("y", ["x"], {"graph": (EDGES, SHUFFLED)}),
        ("y", "x", {"graph": with_attributes()}),
        ("y", ["x"], {"graph": igraph.Graph.from_networkx(with_attributes())}),
        (2 * PEOPLE.y - 1, PEOPLE[["x"]], {"graph": sparse.csr_array(TIES)}),
        (SHUFFLED.y, SHUFFLED[["x"]], {"graph": TIES, "nodes": list(GRAPH)}),
        (SHUFFLED.y, SHUFFLED.x, {"graph": 3 * nx.to_pandas_adjacency(GRAPH), "binarize": True}),
        (SHUFFLED.y, SHUFFLED.x, {"graph": rvjax.networks.network(GRAPH)}),
    ],
)
def test_values_meet_their_nodes(values, covariates, options):
    model = models.Autologistic(values, covariates, **options)
    expected = contagion.statistics(2 * PEOPLE.y.to_numpy() - 1, PEOPLE.x, TIES)
    np.testing.assert_allclose(model.observed_statistics, expected)
    assert model.notes() == ()


def test_graphs_beyond_an_ergms_limit_read_alike():
    spins, covariates, ties = contagion.outcomes(3200)
    graph, x = nx.from_scipy_sparse_array(ties), covariates[:, 0]
    table = pd.DataFrame({"id": range(3200), "y": spins, "x": x})[::-1]
    edges = nx.to_pandas_edgelist(graph)
    for source, options in ((ties, {}), (ties.toarray(), {}), (graph, {}), (edges, {"nodes": table})):
        model = models.Autologistic(*(("y", ["x"]) if options else (spins, x)), graph=source, **options)
        np.testing.assert_allclose(model.observed_statistics, contagion.statistics(spins, x, ties))
    with pytest.raises(ValueError, match="limit of 3,000"):
        rvjax.networks.network(graph)


@pytest.mark.parametrize(
    ("values", "covariates", "options", "message"),
    [
        (PEOPLE.y.rename({"a": "A"}), None, {}, "'a'.*not among the nodes.*`values`"),
        (PEOPLE.y, PEOPLE.x[1:], {}, "'j'.*`covariates`"),
        (np.ones(9), None, {}, "9 rows.*10 nodes"),
        (np.ones((10, 2)), None, {}, "one for each node"),
        (PEOPLE.y + 1, None, {}, "Recode"),
        (PEOPLE.y.map({0: "never", 1: "often"}), None, {}, "'j' has 'never'"),
        (PEOPLE.y, PEOPLE.x.mask(PEOPLE.x > 1.9), {}, "'x' is missing for node 'a'"),
        (PEOPLE.y, PEOPLE.assign(y=[*"ab"] * 5), {}, "get_dummies"),
        (SHUFFLED.y.to_numpy(), SHUFFLED[["x"]], {}, "`values` shares no labels.*another order"),
        (PEOPLE.y, SHUFFLED[["x"]], {"graph": TIES}, "`values` shares no labels.*another order"),
        (np.ones(3), None, {"graph": nx.Graph([(2, 0), (0, 1)])}, r"order \[2, 0, 1\]"),
        ("smokes", None, {}, "no attribute 'smokes'"),
        (PEOPLE.y, None, {"missing": [("a", "b")]}, "missing dyads"),
        (PEOPLE.y, None, {"boundary": "periodic"}, "for lattices"),
        (PEOPLE.y, None, {"graph": None}, "graph="),
        (np.ones(3), None, {"graph": np.zeros((3, 3))}, "0 ties"),
        (np.ones(300_000), None, {"graph": sparse.csr_array((300_000, 300_000))}, "limit of 200,000"),
    ],
)
def test_bad_input_is_refused(values, covariates, options, message):
    with pytest.raises(ValueError, match=message):
        models.Autologistic(values, covariates, **{"graph": GRAPH, **options})
