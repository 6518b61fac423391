import jax
import networkx as nx
import numpy as np
import pytest
import truth
from graph_statistics import X, columns
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import log_expit
from truth import all_graphs, assert_agrees, assert_mean, assert_moments, key

import rvjax
from benchmarks import exact
from rvjax import models, priors, terms
from rvjax._planning.plan import Request, make_plan


@pytest.mark.parametrize("simulator", ["dense", "sparse"])
@pytest.mark.parametrize(
    ("size", "directed", "formula", "theta"),
    [
        (6, False, "edges + kstar(2)", [-1.6, 0.35]),
        (5, False, "edges + nodecov(x) + triangle", [-1.0, 0.4, 0.7]),
        (6, False, "edges + gwesp(0.5, fixed=TRUE) + gwdsp(0.5, fixed=TRUE)", [-1.0, 0.6, -0.2]),
        (4, True, "edges + mutual + istar(2) + ttriple", [-1.0, 1.2, -0.3, 0.3]),
        (4, True, "edges + gwesp(0.5, fixed=TRUE) + gwdsp(0.5, fixed=TRUE)", [-0.8, 0.5, -0.3]),
    ],
)
def test_simulators_match_enumeration(simulator, size, directed, formula, theta):
    graphs = all_graphs(size, directed)
    model = models.ERGM(graphs[715], formula, nodes={"x": X[:size]}, directed=directed, simulator=simulator)
    rows = model.simulate_statistics(key(0), theta, 8192, num_sweeps=40)
    assert_moments(rows, columns(graphs, formula, directed), theta)


@pytest.mark.parametrize("simulator", ["dense", "sparse"])
def test_bipartite_networks_and_offsets_match_enumeration(simulator):
    side = np.arange(6) >= 3
    free = side[:, None] != side
    forbidden = np.zeros((6, 6))
    forbidden[0, 3] = forbidden[3, 0] = 1
    graphs = all_graphs(6, free=free & (forbidden == 0))
    model = models.ERGM(
        graphs[101],
        "edges + offset(nodecov(x)) + kstar(2) + offset(edgecov(no))",
        nodes={"x": X, "side": side},
        bipartite="side",
        matrices={"no": forbidden},
        offset_coef=[0.7, -np.inf],
        simulator=simulator,
    )
    rows = model.simulate_statistics(key(0), [-0.5, 0.3], 8192, num_sweeps=60)
    assert_moments(rows, columns(graphs, "edges + kstar(2)"), [-0.5, 0.3], 0.7 * columns(graphs, "nodecov(x)")[:, 0])


def test_a_users_term_matches_enumeration():
    graphs = all_graphs(5)
    formula = terms.edges() + terms.custom("triangles", lambda a: ((a @ a) * a).sum() / 6)
    rows = models.ERGM(graphs[300], formula).simulate_statistics(key(0), [-0.5, 0.5], 4096, num_sweeps=15)
    assert_moments(rows, columns(graphs, "edges + triangle"), [-0.5, 0.5])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The model looks degenerate")
def test_gamaneg_moments_and_scores_are_exact_also_with_two_modes():
    """In one test, since the exact recursion takes long however few points it is given."""
    model = models.ERGM(rvjax.datasets.gamaneg(), "edges + kstar(2)")
    thetas, steps = np.array([[-0.85, -0.047], [-2.7, 0.1925]]), 1e-6 * np.array([[1, 0], [0, 1], [-1, 0], [0, -1]])
    log_z = exact.two_star_log_z(16, (thetas[:, None] + steps).reshape(-1, 2)).reshape(2, 2, 2)
    for theta, mean in zip(thetas, (log_z[:, 0] - log_z[:, 1]) / 2e-6, strict=True):
        assert_mean(model.simulate_statistics(key(0), theta, 32768, num_sweeps=30), mean)
        assert_mean(rvjax.score(key(0), model, np.tile(theta, (3000, 1))), [29, 101] - mean - theta / 25)


def test_scores_are_the_same_under_jit_and_vmap():
    model, draws = models.ERGM(rvjax.datasets.gamaneg(), "edges + kstar(2)"), np.tile([-1.0, 0.0], (300, 1))

    def score(score_key):
        return rvjax.score(score_key, model, draws, num_simulations=3, score_method=rvjax.scores.Plain())

    np.testing.assert_allclose(jax.jit(jax.vmap(score))(key(0)[None])[0], score(key(0)), rtol=1e-5, atol=1e-4)


@pytest.mark.slow
def test_the_two_simulators_agree_on_a_network_of_several_words():
    graph, formula = nx.gnm_random_graph(70, 90, seed=0), "edges + gwesp(0.5, fixed=TRUE)"
    dense, sparse = (
        models.ERGM(graph, formula, simulator=name).simulate_statistics(key(0), [-3.6, 0.5], 192, num_sweeps=sweeps)
        for name, sweeps in (("dense", 10), ("sparse", 40))
    )
    assert_mean(dense - sparse, 0)


def test_the_sparse_simulator_matches_independent_ties_on_a_large_network():
    model = models.ERGM(nx.gnm_random_graph(400, 300, seed=0), "edges + triangle")
    assert model._is_sparse
    rows, chance = model.simulate_statistics(key(0), [-5.3, 0], 64, num_sweeps=25), 1 / (1 + np.exp(5.3))
    assert_mean(rows, [400 * 399 / 2 * chance, 400 * 399 * 398 / 6 * chance**3])


@pytest.mark.slow
def test_sparse_chains_are_exact_whatever_the_cores_and_chunks(monkeypatch):
    graphs, formula = all_graphs(5), "edges + kstar(2)"
    model = models.ERGM(graphs[300], formula, prior=priors.Normal(0, [0.7, 0.2]), simulator="sparse")

    def run(cores, chunk_size):
        monkeypatch.setattr("rvjax._core.hardware.count_cores", lambda: cores)
        sizes = {"num_chains": 15, "num_draws": 256, "num_warmup": 30, "chunk_size": chunk_size}
        return rvjax.sample(key(0), model, sampler=rvjax.samplers.Exchange(), **sizes).draws

    draws = run(3, 64)
    np.testing.assert_array_equal(draws, run(1, 37))
    points, statistics = truth.grid((-4, 4, 50), (-1.2, 1.2, 50)), columns(graphs, formula)
    log_density = (
        points @ statistics[300] - truth.log_z(statistics, points) + truth.log_normal_prior(points, [0.7, 0.2])
    )
    mean, covariance = exact.grid_moments(points, log_density)
    batches = np.asarray(draws).reshape(-1, 64, 2)  # as good as independent
    assert_mean(batches.mean(1), mean)
    assert_mean(((batches - mean) ** 2).mean(1), covariance.diagonal())


@pytest.mark.slow
@pytest.mark.parametrize("simulator", ["dense", "sparse"])
def test_missing_dyads_are_integrated_out(simulator):
    graphs, unseen = all_graphs(6), np.zeros((6, 6), bool)
    unseen[0, 1:4] = unseen[1:4, 0] = True
    data, formula = graphs[9001], "edges + kstar(2)"
    model = models.ERGM(
        np.where(unseen, np.nan, data), formula, prior=priors.Normal(0, [0.7, 0.2]), simulator=simulator
    )
    points, completions = truth.grid((-4, 4, 50), (-1.2, 1.2, 50)), all_graphs(6, free=unseen, base=data)
    log_density = truth.log_z(columns(completions, formula), points) - truth.log_z(columns(graphs, formula), points)
    result = rvjax.estimate(key(0), model, num_chains=16, num_draws=150)
    assert_agrees(result, truth.posterior_mean(points, log_density + truth.log_normal_prior(points, [0.7, 0.2])))


@pytest.mark.parametrize("options", [{}, {"sampler": rvjax.samplers.Exchange(), "score_method": rvjax.scores.Plain()}])
@pytest.mark.parametrize("unit", [pytest.param(1.0, marks=pytest.mark.slow), 1e6])
def test_dyad_independent_models_are_logistic_regression_in_any_unit(options, unit):
    graph, x = nx.to_numpy_array(nx.gnm_random_graph(12, 20, seed=1)), np.random.default_rng(0).normal(size=12)
    tails, heads = np.triu_indices(12, 1)
    points = truth.grid((-3, 1, 80), (-2, 2, 80))
    logits = points @ np.stack([np.ones(66), x[tails] + x[heads]])
    expected = truth.posterior_mean(
        points, log_expit(logits * (2 * graph[tails, heads] - 1)).sum(1) + truth.log_normal_prior(points, 2)
    )
    model = models.ERGM(graph, "edges + nodecov(x)", nodes={"x": x * unit}, prior=priors.Normal(0, [2, 2 / unit]))
    result = rvjax.estimate(key(0), model, **options)
    assert_agrees(result, expected / [1, unit])
    assert (result.mcse < 0.005 * result.sd).all()


@settings(max_examples=8)
@given(st.integers(1, 4094), st.sets(st.sampled_from([(0, 1), (1, 0), (2, 3), (1, 3)]), max_size=3), st.booleans())
def test_the_likelihood_of_mutual_matches_enumeration(number, missing, forbids):
    forbidden = np.zeros((4, 4), bool)
    forbidden[2, 0] = forbids
    graphs, unseen = all_graphs(4, True, free=~np.eye(4, dtype=bool) & ~forbidden), np.zeros((4, 4), bool)
    for dyad in missing:
        unseen[dyad] = True
    data, formula, theta = graphs[number % len(graphs)], "edges + mutual + nodecov(x)", np.array([[-0.6, 1.3, 0.7]])
    model = models.ERGM(
        np.where(unseen, np.nan, data),
        "edges + mutual + offset(nodecov(x)) + offset(edgecov(no))",
        nodes={"x": X[:4]},
        directed=True,
        matrices={"no": forbidden},
        offset_coef=[0.7, -np.inf],
    )
    completions = graphs[((graphs == data) | unseen).all((1, 2))]
    seen, whole = (truth.log_z(columns(some, formula, True), theta)[0] for some in (completions, graphs))
    np.testing.assert_allclose(model.log_likelihood(theta[0, :2]), seen - whole, rtol=1e-5)


def test_mutual_needs_no_simulation_unless_the_call_asks_for_it():
    graph = nx.gnp_random_graph(70, 0.1, seed=0, directed=True)
    ties = nx.to_numpy_array(graph)
    points, model = truth.grid((-2.6, -1.8, 60), (-1.6, 1.4, 60)), models.ERGM(graph, "edges + mutual")
    log_z = 70 * 69 / 2 * np.log(1 + 2 * np.exp(points[:, 0]) + np.exp(points @ [2, 1]))
    log_density = points @ [ties.sum(), (ties * ties.T).sum() / 2] - log_z + truth.log_normal_prior(points, 5)
    result = rvjax.estimate(key(0), model)
    assert_agrees(result, truth.posterior_mean(points, log_density), accuracy=1e-5)
    assert "Metropolis (chosen)" in result.explain() and "Exact (chosen)" in result.explain()
    assert "Averaged (chosen), from 3 simulation" in make_plan(model, Request(num_simulations=3)).choices[-1]


GROUPS = np.arange(8) // 4
WITHIN = (GROUPS[:, None] == GROUPS) & (np.abs(np.subtract.outer(range(8), range(8))) == 1)


@pytest.mark.parametrize("graph", [np.zeros((8, 8)), 1 - np.eye(8), WITHIN])
def test_extreme_data_give_a_finite_answer_that_the_prior_decides(graph):
    result = rvjax.estimate(key(0), models.ERGM(graph, "edges + nodematch(g)", nodes={"g": GROUPS}))
    assert np.isfinite([result.mean, result.mcse]).all() and "prior decides" in result.warnings[0]
    assert "prior decides" in models.ERGM(graph, "edges + nodematch(g) + triangle", nodes={"g": GROUPS}).notes()[0]


@pytest.mark.slow
def test_a_degenerate_model_is_reported():
    model = models.ERGM(nx.gnm_random_graph(20, 30, seed=0), "edges + triangle", prior=priors.Normal([-2, 1], 0.001))
    result = rvjax.estimate(key(0), model, num_chains=8, num_draws=50)
    assert "degenerate" in " ".join(result.warnings) and np.isfinite(result.mean).all()
    with pytest.warns(RuntimeWarning, match="degenerate"):
        rvjax.surrogate(key(0), model)


def test_goodness_of_fit_counts_what_networkx_counts_and_sees_a_misfit():
    graph = nx.connected_caveman_graph(4, 5)
    fit = rvjax.networks.goodness_of_fit(key(0), models.ERGM(graph, "edges"), [[np.log(40 / 150)]], num_networks=300)
    distances = [d for _, row in nx.all_pairs_shortest_path_length(graph) for d in row.values() if d]
    partners = [len(nx.common_neighbors(graph, *edge)) for edge in graph.edges]
    assert np.trim_zeros(fit.observed["degree"], "b").tolist() == nx.degree_histogram(graph)
    assert np.trim_zeros(2 * fit.observed["geodesic distance"], "b").tolist() == np.bincount(distances).tolist()
    assert np.trim_zeros(fit.observed["shared partners"], "b").tolist() == np.bincount(partners).tolist()
    assert_mean(fit.simulated["degree"] @ np.arange(20), 80)
    assert fit.p_values()["shared partners"][0] < 0.05 and "outside" in repr(fit)
