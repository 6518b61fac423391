import dataclasses
import functools
import math
import re

import ergmx
import jax
import networkx as nx
import numpy as np
import pytest
from formulas import DATA, FAMILIES, attributes, build, load, weights, whole
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks import formulas as typed_formulas
from rvjax import models, networks, terms
from rvjax._core import native
from rvjax._networks.terms import design
from rvjax._networks.terms.constraints import read_constraints
from rvjax._networks.terms.formula import TERMS
from rvjax._networks.terms.parser import parse
from rvjax._networks.terms.syntax import read_sum
from rvjax.models._ergm.sparse import SparseGraphs


@pytest.mark.filterwarnings("ignore::ergmx.ErgmDifferenceWarning")
@pytest.mark.parametrize(
    ("kind", "name"),
    [
        *DATA.items(),
        pytest.param("undirected", "faux.mesa.high", marks=pytest.mark.slow),
        pytest.param("directed", "faux.dixon.high", marks=pytest.mark.slow),
    ],
)
def test_statistics_and_labels_equal_ergmxs(kind, name):
    graph, options = load(name)
    network = networks.network(graph, **options)
    statistics = build(whole(kind), network)
    expected = [
        entry for tree in read_sum(whole(kind)) for entry in ergmx.summary_stats(graph, tree.text, **options).items()
    ]
    labels, values = zip(*expected, strict=True)
    # ergmx follows the manual for the two halves of dyadcov, which ergm's code exchanges.
    halves = {"dyadcov.w.utri": "dyadcov.w.ltri", "dyadcov.w.ltri": "dyadcov.w.utri"}
    values = [dict(expected)[halves[label]] if label in halves else value for label, value in expected]
    assert tuple(statistic.label for statistic in statistics) == labels
    totals = design.totals(statistics, network.adjacency, network.directed)
    assert [
        label for label, is_close in zip(labels, np.isclose(totals, values, 1e-10), strict=True) if not is_close
    ] == []


def assert_sparse_moves_track_the_statistics(network, formula):
    """What the simulator adds up, change by change, is what its final graph has."""
    statistics, model = build(formula, network), models.ERGM(network, "edges", simulator="sparse")
    # A model would refuse these formulas, whose terms depend on each other.
    space = model._space._replace(
        extremes=np.tile(design.totals(statistics, network.adjacency, network.directed), (3, 1))
    )
    thetas = np.zeros((2, len(statistics)), np.float32)
    thetas[:, [statistic.label for statistic in statistics].index("edges")] = np.log(network.adjacency.mean())

    @jax.jit
    def simulate():
        simulator = SparseGraphs(np.uint32([0, 1]), space, statistics, thetas, np.zeros(0, np.float32))
        state = simulator.advance(simulator.start(np.zeros(2, np.int32)), 0, 2)
        return simulator.statistics(state), simulator.adjacency(state)

    tracked, graphs = jax.device_get(simulate())
    assert ("xla_cpu_small_call" in simulate.lower().as_text()) == native.is_available()
    assert (graphs != network.adjacency).any((1, 2)).all() and (graphs[0] != graphs[1]).any()
    counted = [design.totals(statistics, graph, network.directed) for graph in graphs]
    np.testing.assert_allclose(tracked, counted, rtol=1e-4, atol=0.02)
    return graphs


@pytest.mark.parametrize(
    "kind", [pytest.param(x, marks=pytest.mark.versions if x == "undirected" else pytest.mark.slow) for x in DATA]
)
def test_every_term_runs_in_the_sparse_simulator(kind):
    graph, options = load(DATA[kind])
    assert_sparse_moves_track_the_statistics(networks.network(graph, **options), whole(kind))


@pytest.mark.versions
def test_sparse_moves_on_many_words_are_the_same_as_one_kernel_and_under_vmap(monkeypatch):
    network = networks.network(nx.powerlaw_cluster_graph(600, 2, 0.5, seed=0))
    formula = "edges + gwesp(0.25, fixed=TRUE) + gwdsp(0.5, fixed=TRUE)"
    graphs = assert_sparse_moves_track_the_statistics(network, formula)
    monkeypatch.setattr(native, "is_available", lambda: False)
    np.testing.assert_array_equal(assert_sparse_moves_track_the_statistics(network, formula), graphs)


def test_the_comparison_covers_every_term():
    assert {tree.value for kind in FAMILIES for tree in read_sum(whole(kind))} == set(TERMS) - {"match"}
    assert terms.match is terms.nodematch  # a name that ergmx lacks


@pytest.mark.parametrize("kind", ["undirected", *(pytest.param(x, marks=pytest.mark.slow) for x in list(DATA)[1:])])
@given(seed=st.integers(0, 10_000), density=st.sampled_from([0.03, 0.1, 0.5, 0.95]))
def test_a_change_statistic_is_the_difference_of_two_statistics(kind, seed, density):
    generator, size, directed = np.random.default_rng(seed), 35, kind == "directed"
    side = np.arange(size) % 7 < 3
    possible = side[:, None] != side if kind == "bipartite" else ~np.eye(size, dtype=bool)
    ties = (generator.random((size, size)) < density) & possible
    ties = ties if directed else np.triu(ties) | np.triu(ties).T
    network = networks.Network(
        np.zeros_like(ties),
        tuple(range(size)),
        directed,
        {name: np.array(values, object) for name, values in attributes(size).items()},
        side if kind == "bipartite" else None,
        matrices={"w": weights(size, directed)},
    )
    curved = {"undirected": "gwdegree + gwesp", "directed": "gwodegree + gwnsp(type='OSP')", "bipartite": "gwb1dsp"}
    statistics, (tail, head) = (
        build(f"{whole(kind)} + {curved[kind]}", network),
        generator.choice(np.argwhere(possible)),
    )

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


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("nodefactor('g', base=2, levels=2:3)", {"nodefactor.g.b": 4, "nodefactor.g.c": 2}),
        ("nodefactor('g', base=2, levels=-1)", {"nodefactor.g.b": 4, "nodefactor.g.c": 2}),
        ("nodefactor('g', base=7)", {"nodefactor.g.a": 2, "nodefactor.g.b": 4, "nodefactor.g.c": 2}),
        ("nodefactor('g', levels=-LARGEST(2))", {"nodefactor.g.c": 2}),
        ("nodefactor(~g, lev=SMALLEST)", {"nodefactor.g.c": 2}),
        ("nodefactor(~x, levels=I(c(4, 2)))", {"nodefactor.x.4": 2, "nodefactor.x.2": 2}),
        ("nodefactor((~g) %>% COLLAPSE_SMALLEST(1, 'a'))", {"nodefactor.g.b": 4}),
        ("nodemix('g', base=c(1, 3:5))", {"mix.g.a.b": 1, "mix.g.c.c": 0}),
        ("match(c('g', 'h'))", {"nodematch.g.h": 0}),
        ("nodefactor(c('g', 'h'), levels=c('a.1', 'b.2'))", {"nodefactor.g.h.a.1": 2, "nodefactor.g.h.b.2": 2}),
        ("nodemain(c('x', 'h'))", {"nodecov.x": 24, "nodecov.h": 12}),
        ("nodecov(~x^2) + nodecov(~ -2^h / 2 + 1)", {"nodecov.x^2": 84, "nodecov.-2^h/2+1": -4}),
        ("nodecov(~cbind(x, far = abs(x - mean(x))))", {"nodecov.x": 24, "nodecov.far": 8}),
        ("nodefactor(~x >= 3 & g %in% c('a', 'c'))", {"nodefactor.x>=3&g%in%c('a','c').TRUE": 3}),
        ("mm(~x > 3, levels2=2)", {"mm[x>3=FALSE,x>3=TRUE]": 1}),
        ("absdiffcat(~x / 10, base=2:4)", {"absdiff.x/10.0.1": 4}),
        ("gwesp(alpha=0.5, fix=T) + degrange(from=2)", {"gwesp.fixed.0.5": 0, "deg2+": 3}),
        ("edgecov(kin) + edgecov(kin, 'years')", {"edgecov.kin": 2, "edgecov.years": 12}),
        (terms.nodecov("~x^2") + terms.mm("h ~ ."), {"nodecov.x^2": 84, "mm[h=2,.]": 4}),
    ],
)
def test_arguments_that_ergmx_lacks_on_a_path(formula, expected):
    """Its degrees are 1, 2, 2, 2 and 1."""
    nodes = {"g": [*"abbca"], "h": [1, 1, 2, 2, 1], "x": [1, 2, 3, 4, 5]}
    kin = nx.Graph([(3, 4, {"years": 5}), (2, 1, {"years": 7}), (0, 4, {"years": 9})])
    network = dataclasses.replace(networks.network(nx.path_graph(5), nodes), matrices={"kin": kin})
    formula = parse(formula) if isinstance(formula, str) else formula
    statistics = tuple(statistic for term in formula.terms for statistic in term.build(network))
    totals = design.totals(statistics, network.adjacency, False)
    assert dict(zip((statistic.label for statistic in statistics), totals, strict=True)) == pytest.approx(expected)


def test_a_two_mode_mixing_matrix_has_the_first_mode_for_its_rows():
    """As statnet's manual has it. ergmx counts such a network as one mode here."""
    graph, options = load("davis")
    network = networks.network(graph, **options)
    women, levels = ~network.second_mode, np.array(graph.vs["c"])
    counts = [network.adjacency[women & (levels == a)][:, levels == b].sum() for b in "ab" for a in "ab"]
    statistics = build("mm('c', levels2=TRUE) + nodemix('c', levels2=TRUE) + mm(. ~ c)", network)
    np.testing.assert_array_equal(design.totals(statistics, network.adjacency, False), [*counts * 2, sum(counts[2:])])


PIECES = [
    *[
        "edges",
        "nodecov",
        "nodefactor",
        "mm",
        "kstar",
        "degrange",
        "gwesp",
        "offset",
        "edgecov",
        "sociality",
        "diff",
        "absdiffcat",
        "bd",
        "blockdiag",
    ],
    *[
        "(",
        ")",
        "(",
        ")",
        ",",
        ",",
        "=",
        "+",
        "+",
        "-",
        "~",
        "~",
        ":",
        "^",
        "*",
        "/",
        "!",
        ">",
        "==",
        "%in%",
        "%>%",
        ".",
        "x",
        "k",
        "'c'",
        "'w'",
        "''",
        "0",
        "1",
        "2",
        "0.5",
        "1e999",
        "3000",
        "TRUE",
        "NULL",
        "NA",
        "Inf",
    ],
    *[
        "c(",
        "I(",
        "log(",
        "cbind(",
        "ifelse(",
        "LARGEST",
        "COLLAPSE_SMALLEST(",
        "levels=",
        "by=",
        "base=",
        "pow=",
        "maxout=",
        "`",
        "#",
        "[",
        "$",
        "é",
        "²",
    ],
]
VALUES = st.recursive(
    st.sampled_from(
        [
            "x",
            "k",
            "'c'",
            "'w'",
            "''",
            ".",
            "0",
            "1",
            "2",
            "0.5",
            "1e999",
            "9e99",
            "3000",
            "TRUE",
            "NULL",
            "NA",
            "Inf",
            "LARGEST",
            "c()",
        ]
    ),
    lambda inner: st.builds(
        str.format,
        st.sampled_from(
            [
                "~{}",
                "-{}",
                "!{}",
                "{}:{}",
                "{}^{}",
                "{}~{}",
                "{}>{}",
                "{}%%{}",
                "{}%in%{}",
                "{}%>%{}",
                "c({},{})",
                "I({})",
                "log({})",
                "sd({})",
                "cbind({},{})",
                "ifelse({0},{1},{0})",
                "COLLAPSE_SMALLEST({0},{1},{1})",
            ]
        ),
        inner,
        inner,
    ),
    max_leaves=4,
)
CALLS = st.builds(
    "{}({})".format, st.sampled_from([*TERMS, "bd", "blockdiag"]), st.lists(VALUES, max_size=4).map(",".join)
)


@pytest.mark.filterwarnings("error")
@settings(max_examples=1500)
@given(st.one_of(CALLS, st.lists(st.sampled_from(PIECES), max_size=14).map("".join), st.text(max_size=12)))
def test_any_text_gives_terms_or_an_error_of_the_parsers_own(text):
    for network in small_networks():
        for read in (build, read_constraints):
            try:
                read(text, network)
            except ValueError as error:
                assert re.match(
                    r"Cannot (read|work)|The (formula|statnet|constraint)|Unknown term|In |Term |Constraint ",
                    str(error),
                )


@functools.cache
def small_networks():
    return [networks.network(graph, **options) for graph, options in map(load, DATA.values())]


@pytest.mark.parametrize(
    "text",
    [
        "(" * 9000,
        "kstar(" + "-" * 9000 + "1)",
        "nodecov(~" + "x+" * 9000 + "x)",
        "esp(c(" + "1:2999," * 2500 + "1))",
        "esp(1:2999)",
        "degree(1:150)+" * 1400 + "edges",
        "kstar(9^9^9^9)",
        "kstar(" + "9" * 9000 + ")",
        "edges + " * 3000,
    ],
    ids=lambda text: text[:12],
)
def test_a_huge_formula_meets_a_limit(text):
    with pytest.raises(ValueError, match="limit|from 1 to|whole number"):
        models.ERGM(load("flomarriage")[0], text)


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
        ("gwesp(fixed=TRUE)", "decay must be a number"),
        ("gwdegree(0.5, attr='priorates')", "fixed=TRUE"),
        ("altkstar(2)", "fixed=TRUE, or use gwdegree"),
        ("edges + offset(gwesp(0.5))", "offset's decay"),
        ("kstar(2, by='wealth')", r"'by' is not supported.*kstar\(k, attr, levels\)"),
        ("kstar", "'k' is missing"),
        ("nodemix('wealth', b=1)", "'b' is ambiguous"),
        ("edges + threetrail", "'threetrail' is not supported"),
        ("edges + threetrial", "Unknown term 'threetrial'. The terms are"),
        ("edges + nonzero", "valued"),
        ("edges + Form(~edges)", "temporal"),
        ("cycle(5)", "not supported"),
        ("edges, constraints = ~bd(maxout=3)", "Pass constraints= to ERGM"),
        ("nodecov(~log(wealth - 10))", "log.wealth-10.' must be a finite number"),
        ("nodecov(~mean(wealth))", "value for each node"),
        ("absdiff(c('wealth', 'priorates'))", "one attribute"),
        ("nodecov(~__import__('os'))", "not evaluated"),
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


@pytest.mark.slow
def test_formulas_that_others_typed_are_read():
    refused = []
    for typed in typed_formulas.FORMULAS:
        try:
            typed_formulas.build(typed)
        except ValueError as error:
            refused.append(str(error))
    assert len(typed_formulas.FORMULAS) == 30 and len(refused) == 2
    assert "poly()" in refused[0] and "Widen the bounds" in refused[1]
