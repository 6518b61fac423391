"""Both simulators against enumeration: with each family of terms, with estimated decays, and under constraints."""

import math

import jax.numpy as jnp
import networkx as nx
import numpy as np
import pytest
import truth
from formulas import attributes
from graph_statistics import X, columns
from scipy import stats
from truth import all_graphs, assert_agrees, assert_mean, assert_moments, assert_near, key

import rvjax
from benchmarks import small_graphs
from rvjax import models, priors
from rvjax._networks.terms.bitgraph import Graphs, pack_both

SIMULATORS = ["dense", "sparse"]
SLOW = pytest.mark.slow
SIDE = np.arange(7) >= 4


def totals(model, graphs, directed):
    """The totals, which the tests of the terms compare with ergmx. The simulators move by the change statistics."""
    rows = tuple(
        jnp.asarray(np.stack(side, -1)) for side in zip(*(pack_both(x > 0, directed) for x in graphs), strict=True)
    )
    return np.stack([term.total(Graphs(rows, np.float32)) for term in model.terms()[0]], 1).astype(float)


@pytest.mark.slow
@pytest.mark.parametrize("simulator", SIMULATORS)
@pytest.mark.parametrize(
    ("kind", "formula"),
    [
        ("directed", "edges + gwesp(0.5, fixed=TRUE, type='RTP') + nsp(1, type='ISP') + transitive + cycle(4)"),
        pytest.param(
            "directed", "edges + mutual('c') + cyclicalties + idegrange(2) + ttriple('c') + diff(x)", marks=SLOW
        ),
        pytest.param(
            "undirected", "edges + gwnsp(0.5, fixed=TRUE) + altkstar(2, TRUE) + kstar(2, 'c') + cycle(4)", marks=SLOW
        ),
        pytest.param(
            "bipartite", "edges + b1nodematch('c', alpha=0.5) + b2nodematch('c') + b2dsp(1) + b1concurrent", marks=SLOW
        ),
    ],
)
def test_simulators_match_enumeration_with_each_family(simulator, kind, formula):
    size, directed = {"directed": 4, "undirected": 5, "bipartite": 7}[kind], kind == "directed"
    graphs = all_graphs(size, directed, SIDE[:, None] != SIDE if kind == "bipartite" else None)
    options = {"directed": directed, "bipartite": "side" if kind == "bipartite" else False, "simulator": simulator}
    model = models.ERGM(graphs[715], formula, nodes=attributes(size) | {"side": SIDE[:size]}, **options)
    theta = np.array([-0.5, 0.5, -0.3, 0.3, -0.4, 0.3])[: len(model.parameter_names)]
    assert_moments(
        model.simulate_statistics(key(0), theta, 8192, num_sweeps=50), totals(model, graphs, directed), theta
    )


@pytest.mark.parametrize("simulator", SIMULATORS)
@pytest.mark.parametrize("directed", [False, pytest.param(True, marks=SLOW)])
def test_many_node_effects_are_folded_into_one(simulator, directed, monkeypatch):
    monkeypatch.setattr("rvjax.models._ergm.state._FEW_NODE_SUMS", 3)
    graphs = all_graphs(5 - directed, directed)
    formula = "sender + ttriple + receiver" if directed else "sociality(nodes=1:2) + triangle + sociality(nodes=4:5)"
    model, degrees = models.ERGM(graphs[715], formula, directed=directed, simulator=simulator), graphs.sum(2)
    first, last = (degrees[:, 1:], graphs.sum(1)[:, 1:]) if directed else (degrees[:, :2], degrees[:, 3:])
    statistics = np.hstack([first, columns(graphs, formula.split(" + ")[1], directed), last])
    theta = np.linspace(-1, 0.6, statistics.shape[1])
    assert_moments(model.simulate_statistics(key(0), theta, 8192, num_sweeps=40), statistics, theta)


def within(graphs, low, high, axis=2):
    return ((graphs.sum(axis) >= low) & (graphs.sum(axis) <= high)).all(1)


BLOCKS = np.array([0, 1, 0, 0, 1, 1])
CONSTRAINTS = {
    "bd(maxout=2)": (False, lambda graphs: within(graphs, 0, 2)),
    "edges": (False, lambda graphs: graphs.sum((1, 2)) == 12),
    "blockdiag('block')": (False, lambda graphs: ~(graphs * (BLOCKS[:, None] != BLOCKS)).any((1, 2))),
    "bd(minout=2)": (False, lambda graphs: within(graphs, 2, 9)),
    "edges + bd(maxout=3)": (False, lambda graphs: (graphs.sum((1, 2)) == 12) & within(graphs, 0, 3)),
    "bd(maxout=c(1, 2, NA, 2), maxin=2)": (True, lambda x: within(x, 0, [1, 2, 9, 2]) & within(x, 0, 2, 1)),
    "bd(minout=1, maxout=2)": (True, lambda graphs: within(graphs, 1, 2)),
    "bd(maxout=2) + edges": (True, lambda graphs: (graphs.sum((1, 2)) == 5) & within(graphs, 0, 2)),
}


@pytest.mark.parametrize("simulator", SIMULATORS)
@pytest.mark.parametrize(
    "text", [*list(CONSTRAINTS)[:1], *(pytest.param(x, marks=SLOW) for x in list(CONSTRAINTS)[1:])]
)
def test_simulators_match_enumeration_under_a_constraint(simulator, text):
    directed, is_allowed = CONSTRAINTS[text]
    size, graphs = 4 if directed else 6, all_graphs(4 if directed else 6, directed)
    graphs, formula = graphs[is_allowed(graphs)], "nodecov(x) + gwesp(0.5, fixed=TRUE)" + " + mutual" * directed
    options = {"nodes": {"x": X[:size], "block": BLOCKS[:size]}, "directed": directed, "simulator": simulator}
    model, theta = models.ERGM(graphs[37], formula, constraints=f"~{text}", **options), [-0.6, 0.4, 0.8][: 2 + directed]
    rows = model.simulate_statistics(key(0), theta, 8192, num_sweeps=60)
    assert_moments(rows, columns(graphs, formula, directed), theta)


@SLOW
@pytest.mark.parametrize(("text", "simulator"), [("~edges", "auto"), ("~edges", "dense"), ("~bd(maxout=3)", "auto")])
def test_a_constrained_posterior_matches_enumeration(text, simulator):
    model, mean = small_graphs.constrained(text, simulator=simulator)
    assert_agrees(rvjax.estimate(key(0), model), mean)


def test_a_fixed_number_of_edges_drops_their_term_and_counts_its_networks():
    model = models.ERGM(small_graphs.DATA, "edges + triangle + meandeg", constraints="~edges")
    assert model.parameter_names == ("triangle",) and "holds edges, meandeg constant" in model.notes()[-1]
    assert model.known_log_likelihood()[1] == pytest.approx(-math.log(math.comb(15, 7)))


def test_classrooms_share_one_model():
    rooms = [nx.gnm_random_graph(size, ties, seed=0) for size, ties in ((6, 5), (9, 12), (7, 4))]
    nodes = {"room": np.repeat([*"abc"], [6, 9, 7])}
    model = models.ERGM(nx.disjoint_union_all(rooms), "edges", nodes=nodes, constraints="~blockdiag('room')")
    assert model.log_likelihood(np.array([-1.0])) == pytest.approx(-21 - 72 * np.log1p(np.exp(-1)), rel=1e-5)


@SLOW
@pytest.mark.parametrize("simulator", SIMULATORS)
def test_the_score_of_a_curved_model_matches_enumeration(simulator):
    graphs, theta = all_graphs(6), np.array([-0.4, 0.3, 0.8, -0.5, 1.3])

    def log_weight(graphs, theta):
        degrees = np.exp(theta[4]) * (1 - (1 - np.exp(-theta[4])) ** graphs.sum(-1)).sum(-1)
        return small_graphs.partner_counts(graphs) @ small_graphs.curved_weights(theta[:3], 5) + theta[3] * degrees

    def log_likelihood(theta):
        return log_weight(small_graphs.DATA, theta) - np.log(np.exp(log_weight(graphs, theta)).sum())

    model = models.ERGM(
        small_graphs.DATA, "edges + gwesp(0.5) + gwdegree", prior=[priors.Flat()] * 5, simulator=simulator
    )
    assert model.parameter_names == ("edges", "gwesp", "gwesp.decay", "gwdegree", "gwdegree.decay")
    assert_mean(rvjax.score(key(0), model, np.tile(theta, (600, 1))), truth.gradient(log_likelihood, theta))


@SLOW
@pytest.mark.parametrize("simulator", SIMULATORS)
def test_a_curved_posterior_matches_enumeration_and_says_that_the_decay_is_barely_identified(simulator):
    model, mean = small_graphs.curved(simulator=simulator)
    result = rvjax.estimate(key(0), model)
    (warning,) = result.warnings
    assert "barely identify gwesp.decay" in warning
    assert_near(result, mean, ceiling=0.025)


def test_density_has_the_prior_that_edges_would_have():
    assert models.ERGM(small_graphs.DATA, "density + triangle").prior.scale == pytest.approx([5 * 15, 5])


def test_a_prior_covers_the_decays_only_if_it_has_an_entry_for_them():
    def build(prior):
        return models.ERGM(small_graphs.DATA, "gwesp + edges", prior=prior)

    theta = np.array([0.3, 0.8, -1.0])
    for prior in (priors.Normal(0, 2), priors.Normal(0, [2, 2]), priors.MultivariateNormal(0, 4 * np.eye(2))):
        expected = stats.norm.logpdf(theta[::2], 0, 2).sum() + stats.gamma.logpdf(0.8, 2, scale=0.5)
        assert build(prior).log_prior(theta) == pytest.approx(expected, rel=1e-5) and build(prior).prior.is_normalised()
    whole = build(priors.Normal([0, 1, 0], 2))
    assert whole.log_prior(theta) == pytest.approx(stats.norm.logpdf(theta, [0, 1, 0], 2).sum(), rel=1e-5)
    assert whole.bounds[0].tolist() == [-np.inf, 0, -np.inf] and not whole.prior.is_normalised()


@pytest.mark.parametrize(
    ("constraints", "options", "message"),
    [
        ("~bd(maxout=2)", {}, "node 1 has degree 3. Widen"),
        ("~bd(3)", {}, r"bd\(maxout=5\)"),
        ("~bd(maxin=3)", {}, "takes maxout"),
        ("~bd(maxout=c(3, 4))", {}, "each of the 6 nodes"),
        ("~bd(minout=1, maxout=3)", {}, "Lower bounds"),
        ("~edges + bd(maxout=c(2, 3, 3, 3, 2, 1))", {}, "fix every degree"),
        ("~blockdiag('block')", {"nodes": {"block": BLOCKS}}, "0 and 1 are tied, but in different blocks"),
        ("~degrees", {}, "degrees is not supported"),
        ("~edges", {"missing": [(0, 5)]}, "missing dyads"),
        (["edges"], {}, "must be text"),
    ],
)
def test_a_bad_constraint_is_refused(constraints, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        models.ERGM(small_graphs.DATA, "triangle", constraints=constraints, **options)
