"""Interactions of terms, against ergm's counts and against enumeration."""

import numpy as np
import pytest
from formulas import build
from scipy.special import logsumexp
from test_formulas_as_in_r import STORED, load
from truth import all_graphs, assert_mean, assert_moments, key, stats_weights

from rvjax import models, networks, terms
from rvjax._networks.terms import design

X, GROUPS = np.array([0.5, -1.0, 0.2, 1.5, -0.4]), np.array([0, 1, 0, 0, 1])
NODES = {"x": X, "g": GROUPS}
GRAPHS = all_graphs(5)
IS_ALIKE = GROUPS[:, None] == GROUPS
STATISTICS = np.column_stack(
    [
        (GRAPHS * IS_ALIKE).sum((1, 2)) / 2,
        (GRAPHS * (X[:, None] + X)).sum((1, 2)) / 2,
        (GRAPHS * IS_ALIKE * (X[:, None] + X)).sum((1, 2)) / 2,
        np.trace(GRAPHS @ GRAPHS @ GRAPHS, axis1=1, axis2=2) / 6,
    ]
)
THETA = np.array([0.4, -0.5, 0.8, 0.3])


@pytest.mark.parametrize("case", STORED["interactions"], ids=lambda case: case["formula"])
def test_labels_order_and_counts_are_ergms(case):
    network = load(case["network"])
    statistics = build(case["formula"], network)
    assert [statistic.label for statistic in statistics] == case["labels"]
    assert design.totals(statistics, network.adjacency, network.directed) == pytest.approx(case["statistics"])


@pytest.mark.parametrize("simulator", ["dense", pytest.param("sparse", marks=pytest.mark.slow)])
def test_simulators_match_enumeration(simulator):
    model = models.ERGM(GRAPHS[715], "nodematch(g)*nodecov(x) + triangle", nodes=NODES, simulator=simulator)
    assert_moments(model.simulate_statistics(key(0), THETA, 8192, num_sweeps=40), STATISTICS, THETA)


def test_the_likelihood_matches_enumeration():
    model = models.ERGM(GRAPHS[715], terms.nodematch("g") * terms.nodecov("x"), nodes=NODES)
    assert model.parameter_names == ("nodematch.g", "nodecov.x", "nodematch.g:nodecov.x")
    energies = STATISTICS[:, :3] @ THETA[:3]
    assert model.log_likelihood(THETA[:3]) == pytest.approx(energies[715] - logsumexp(energies), rel=1e-5)


@pytest.mark.slow
def test_goodness_of_fit_counts_an_interaction():
    model = models.ERGM(GRAPHS[715], "nodematch(g)*nodecov(x) + triangle", nodes=NODES)
    fit = networks.goodness_of_fit(key(0), model, THETA, num_networks=400)
    np.testing.assert_allclose(fit.observed["model statistics"], STATISTICS[715])
    assert_mean(fit.simulated["model statistics"], stats_weights(STATISTICS, THETA) @ STATISTICS)


def test_an_infinite_offset_forbids_the_ties_of_an_interaction():
    formula = terms.edges() + terms.offset(terms.interaction(terms.nodematch("g"), terms.nodefactor("g")))
    model = models.ERGM([(0, 1), (0, 2)], formula, nodes=NODES, node_key=False, offset_coef=[-np.inf])
    assert np.argwhere(np.triu(~model.free_dyads(), 1)).tolist() == [[1, 4]]


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("triangle:nodecov(t)", "dyad-independent.*triangle depends on other ties"),
        ("nodecov(t)*gwesp(0.5)", "dyad-independent.*gwesp depends"),
        ("offset(edges):nodecov(t)", r"offset\(a:b\)"),
        ("nodecov(t) + nodecov(t)*nodematch(g)", r"appears twice.*a\*b already holds a and b"),
        ("sociality:sociality:nodefactor(g)", "too many statistics"),
        ("*".join(["edges"] * 60), "too many statistics"),
        ("edges:(" + "*".join(["edges"] * 60) + ")", "too many statistics"),
        ("edges:2", "expected a term"),
        ("(edges + nodecov(t))^2", "expected a term"),
    ],
    ids=lambda text: text[:30],
)
def test_a_bad_interaction_names_its_cause(formula, message):
    with pytest.raises(ValueError, match=message):
        models.ERGM(load("undirected"), formula)
