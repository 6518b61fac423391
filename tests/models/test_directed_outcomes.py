"""Autologistic models on directed graphs, and without covariates."""

import itertools

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from truth import assert_moments, key

from rvjax import models

ARCS = [("a", "b"), ("b", "a"), ("b", "c"), ("c", "d"), ("d", "c"), ("d", "e"), ("f", "a"), ("f", "d"), ("g", "b")]
GRAPH = nx.DiGraph(ARCS)
PEOPLE = pd.DataFrame({"y": [1, 1, 0, 0, 1, 0, 1], "x": np.linspace(-1, 2, 7)}, index=list(GRAPH))


def statistics(spins):
    spin = dict(zip(GRAPH, spins, strict=True))
    return [sum(spins), PEOPLE.x @ np.array(spins), sum(spin[tail] * spin[head] for tail, head in ARCS)]


def test_contagion_along_arcs_matches_enumeration():
    model = models.Autologistic(PEOPLE.y, PEOPLE[["x"]], graph=GRAPH)
    assert "9 ties, directed" in repr(model) and "mutual pair counts twice" in repr(model)
    theta = [0.2, -0.4, 0.3]
    states = np.array([statistics(spins) for spins in itertools.product((-1, 1), repeat=7)])
    assert_moments(model.simulate_statistics(key(0), theta, 20_000, num_sweeps=30), states, theta)


@pytest.mark.parametrize(
    "options",
    [
        {"graph": GRAPH},
        {"graph": GRAPH.reverse()},
        {"graph": nx.to_pandas_adjacency(GRAPH)},
        {"graph": pd.DataFrame(ARCS, columns=["from", "to"]), "directed": True},
    ],
)
def test_every_arc_counts_once(options):
    model = models.Autologistic(PEOPLE.y[::-1], PEOPLE[["x"]], **options)
    np.testing.assert_allclose(model.observed_statistics, statistics(2 * PEOPLE.y - 1))


def test_a_large_directed_matrix_counts_every_arc():
    spins = np.random.default_rng(0).choice([-1, 1], 4000)
    arcs = sparse.csr_array(sparse.eye_array(4000, k=1) + sparse.eye_array(4000, k=-1) + sparse.eye_array(4000, k=2))
    model = models.Autologistic(spins, graph=arcs)
    np.testing.assert_allclose(model.observed_statistics, [spins.sum(), spins @ arcs @ spins])


@pytest.mark.parametrize(
    "covariates", [None, [], {}, np.empty((7, 0)), PEOPLE[[]], PEOPLE[[]].reset_index(drop=True), pd.DataFrame()]
)
def test_a_graph_needs_no_covariates(covariates):
    model = models.Autologistic(PEOPLE.y, covariates, graph=GRAPH)
    assert model.parameter_names == ("intercept", "coupling")
    np.testing.assert_allclose(model.observed_statistics, statistics(2 * PEOPLE.y - 1)[::2])


@pytest.mark.parametrize("covariates", [None, [], {}, np.empty((2, 3, 0)), pd.DataFrame()])
def test_a_lattice_needs_no_covariates(covariates):
    model = models.Autologistic([[1, 1, 0], [1, 1, 0]], covariates)
    assert model.parameter_names == ("intercept", "coupling")
    np.testing.assert_allclose(model.observed_statistics, [2, 3])
