"""Infinite offsets that stand for bounds on degrees, and the warning of extreme data under constraints."""

import re

import networkx as nx
import numpy as np
import pytest
from formulas import build
from scipy.optimize import linprog
from test_network_constraints import totals, within
from truth import all_graphs

from rvjax import models, networks
from rvjax._networks.terms import design
from rvjax._networks.terms.constraints import read_constraints

SLOW = pytest.mark.slow
NODES = {"x": np.array([1.0, 2, 4, 0, 3]), "block": np.array([0, 0, 0, 0, 1])}


def is_warned(model):
    return any("prior decides" in note for note in model.notes())


def is_on_the_boundary(differences):
    """Of the convex hull of all networks' statistics. A point inside is an average with every weight positive."""
    rows = np.unique(differences.round(4), axis=0)
    if np.linalg.matrix_rank(rows, 1e-3) < rows.shape[1]:
        return True
    return not linprog(np.zeros(len(rows)), A_eq=rows.T, b_eq=np.zeros(rows.shape[1]), bounds=(1, None)).success


@pytest.mark.parametrize(
    ("directed", "formula", "text", "is_allowed"),
    [
        (True, "edges + mutual", "bd(minin=c(1, 2, 0, 1))", lambda x: within(x, [1, 2, 0, 1], 9, 1)),
        pytest.param(False, "triangle + nodecov(x)", "edges", lambda x: within(x, 0, 9), marks=SLOW),
        pytest.param(True, "edges + mutual", "bd(minout=1, maxout=2)", lambda x: within(x, 1, 2), marks=SLOW),
        pytest.param(True, "mutual + ttriple", "edges + bd(maxout=2)", lambda x: within(x, 0, 2), marks=SLOW),
        pytest.param(False, "edges + absdiff(x)", "bd(maxout=2)", lambda x: within(x, 0, 2), marks=SLOW),
        pytest.param(False, "edges + triangle", "blockdiag(block)", lambda x: ~x[:, 4].any(1), marks=SLOW),
        pytest.param(False, "edges + degree(2)", ".", lambda x: within(x, 0, 9), marks=SLOW),
    ],
)
def test_the_warning_is_given_just_where_enumeration_finds_an_extreme(directed, formula, text, is_allowed):
    size = 4 if directed else 5
    graphs = all_graphs(size, directed)
    graphs = graphs[is_allowed(graphs)]
    counts = graphs.sum((1, 2))
    options = {"nodes": {name: x[:size] for name, x in NODES.items()}, "node_key": False, "directed": directed}
    statistics = totals(models.ERGM(graphs[-1], formula, **options), graphs, directed)
    rivals = [counts == count if "edges" in text else counts >= 0 for count in counts]
    # One network for each value of the statistics, where the constraint leaves something to fit.
    numbers = np.unique(np.column_stack([statistics, counts]), axis=0, return_index=True)[1]
    numbers = [k for k in numbers if "edges" not in text or 0 < counts[k] < counts.max() - 1]
    numbers = np.random.default_rng(0).permutation(numbers)[:20]
    expected = [is_on_the_boundary(statistics[rivals[k]] - statistics[k]) for k in numbers]
    assert [is_warned(models.ERGM(graphs[k], formula, constraints=text, **options)) for k in numbers] == expected
    assert len(set(expected)) == 2


@pytest.mark.parametrize("bounds", ["c(1, 2, 0, 1)", "rep(1, 4)"])
def test_bounds_that_pin_the_only_mutual_pair_are_no_extreme(bounds):
    graph = nx.DiGraph([(0, 1), (1, 0), (1, 2), (2, 3), (3, 1)])
    assert models.ERGM(graph, "edges + mutual", constraints=f"~bd(minin={bounds})").notes() == ()


@SLOW
def test_a_large_network_is_extreme_only_in_the_terms_that_are():
    """With the number of ties fixed, equal degrees give the fewest two-stars."""
    graph = nx.watts_strogatz_graph(120, 4, 0)
    assert "extreme for kstar2 (" in models.ERGM(graph, "kstar(2) + triangle", constraints="~edges").notes()[0]
    graph = nx.watts_strogatz_graph(120, 4, 0.2, seed=0)
    assert models.ERGM(graph, "kstar(2) + triangle", constraints="~edges").notes() == ()


@pytest.mark.parametrize(
    ("directed", "term", "bound"),
    [
        (False, "degrange(from=3)", "maxout=2"),
        (False, "concurrent", "maxout=1"),
        (False, "isolates", "minout=1"),
        (True, "istar(3)", "maxin=2"),
        (True, "odegrange(0, 2)", "minout=2"),
    ],
)
def test_an_infinite_offset_names_the_bound_that_allows_the_same_networks(directed, term, bound):
    graphs = all_graphs(4, directed)[:: 37 if directed else 1] > 0
    network = networks.network(graphs[-1], directed=directed)
    with pytest.raises(ValueError, match=re.escape(f'constraints="~bd({bound})"')):
        models.ERGM(network, f"edges + offset({term})", offset_coef=[-np.inf])
    for graph in graphs:
        if design.totals(build(term, network), graph, directed)[0]:
            with pytest.raises(ValueError, match="Widen the bounds"):
                read_constraints(f"~bd({bound})", networks.network(graph, directed=directed))
        else:
            read_constraints(f"~bd({bound})", networks.network(graph, directed=directed))


def test_an_infinite_offset_on_other_degrees_points_to_bd():
    with pytest.raises(ValueError, match=r"bd\(\.\.\.\)"):
        models.ERGM(nx.path_graph(5), "edges + offset(degree(3))", offset_coef=[-np.inf])
