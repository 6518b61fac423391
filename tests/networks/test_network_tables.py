"""Awkward but ordinary inputs are read rightly, or refused for the right reason."""

import io
import itertools
import subprocess
import sys
from pathlib import Path

import igraph
import networkx as nx
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from rvjax._networks.reading.remarks import remarks
from rvjax.networks import Network, network


def csv(text, **options):
    return pd.read_csv(io.StringIO(text), **options)


def frame(**columns):
    return pd.DataFrame(columns)


def graph_of(labels, *ties, kind=nx.Graph):
    graph = nx.empty_graph(labels, kind)
    graph.add_edges_from(ties)
    return graph


def tied_ages(read):
    ages = [float(age) for age in read.attributes["age"]]
    return {(ages[i], ages[j]) for i, j in np.argwhere(read.adjacency) if read.directed or ages[i] < ages[j]}


# Nodes 1, 2, 3, 4 or a, b, c, d are aged 10, 20, 30, 40. The first three are a path, and the last is an isolate.
PAIRS, AGES = [(1, 2), (2, 3)], [30, 10, 40, 20]
TIES, PEOPLE = pd.DataFrame(PAIRS, columns=["from", "to"]), frame(id=[3, 1, 4, 2], age=AGES)
STUDENTS, LETTERS = PEOPLE.rename(columns={"id": "student"}), frame(student=list("cadb"), age=AGES)
GRAPH, IN_ORDER = graph_of([1, 2, 3, 4], *PAIRS), {"age": [10, 20, 30, 40]}
ARRAY = nx.to_numpy_array(GRAPH, dtype=int)
MATRIX = pd.DataFrame(ARRAY, list("abcd"), list("abcd"))
DYADS = pd.DataFrame([(*p, int(p in PAIRS)) for p in itertools.combinations(range(1, 5), 2)], columns=["i", "j", "y"])
ROWS = "0,1,0,0\n1,0,1,0\n0,1,0,0\n0,0,0,0\n"

ORDINARY = {
    "text ids": (graph_of(list("1234"), "12", "23"), STUDENTS),
    "padded and float ids": ([(1.0, " 2"), ("2", "3.0")], PEOPLE),
    "leading zeros": ([("001", "002"), ("002", "003")], PEOPLE),
    "text in the node table": (TIES, STUDENTS.astype(str)),
    "key last": (MATRIX, LETTERS[["age", "student"]]),
    "key with a space": (MATRIX, LETTERS.assign(student=["c ", "a", "d", "\xa0b"])),
    "key in the index": (TIES, STUDENTS.set_index("student")),
    "key in an unnamed index": (TIES, pd.DataFrame({"age": AGES}, [3, 1, 4, 2])),
    "key saved as an unnamed column": (MATRIX, csv(",age\nc,30\na,10\nd,40\nb,20\n")),
    "id beside name": (TIES, PEOPLE.assign(name=list("wxyz"))),
    "id beside a rival": (TIES, PEOPLE.assign(friend=[1, 2, 3, 4])),
    "named key": (TIES, STUDENTS.assign(friend=[1, 2, 3, 4]), {"node_key": "student"}),
    "named index": (TIES, STUDENTS.set_index("student"), {"node_key": "student"}),
    "sorted table": (TIES, PEOPLE.sort_values("age")),
    "categorical and nullable": (TIES.astype("category"), PEOPLE.astype("Int64")),
    "accents typed two ways": ([("é", "b"), ("b", "c")], LETTERS.assign(student=["c", "e\u0301", "d", "b"])),
    "tuple labels": (
        [((0, 1), (0, 2)), ((0, 2), (0, 3))],
        frame(id=[(0, k) for k in PEOPLE.id], age=AGES),
    ),
    "default frame, text ids": (pd.DataFrame(ARRAY), frame(id=list("2031"), age=AGES)),
    "array by row": (ARRAY, frame(id=list("wxyz"), **IN_ORDER)),
    "array by row, as told": (ARRAY, frame(id=[2, 0, 3, 1], **IN_ORDER), {"node_key": False}),
    "array by number, as told": (ARRAY, frame(id=[2, 0, 3, 1], age=AGES), {"node_key": "id"}),
    "graph by row": (GRAPH, IN_ORDER),
    "ends as row numbers": ([(0, 1), (1, 2)], IN_ORDER),
    "igraph by number": (igraph.Graph(4, [(0, 1), (1, 2)]), frame(id=[2, 0, 3, 1], age=AGES)),
    "igraph by row": (igraph.Graph(4, [(0, 1), (1, 2)]), frame(name=list("wxyz"), **IN_ORDER)),
    "igraph from GraphML": (igraph.Graph(4, [(0, 1), (1, 2)], vertex_attrs={"id": list("abcd")}), LETTERS),
    "isolate only in the table": (nx.Graph(PAIRS), PEOPLE),
    "records": (TIES.to_dict("records"), PEOPLE.to_dict("records")),
    "dicts of dicts": (TIES.to_dict(), PEOPLE.set_index("id").to_dict()),
    "dict of Series": (TIES, {"age": PEOPLE.set_index("id").age}),
    "node data": (PAIRS, [(k, {"age": 10 * k}) for k in (4, 3, 2, 1)]),
    "structured arrays": (TIES.to_records(index=False), PEOPLE.to_records(index=False)),
    "set": (set(PAIRS), PEOPLE),
    "frozensets": (set(map(frozenset, PAIRS)), PEOPLE),
    "zip": (zip([1, 2], [2, 3], strict=True), PEOPLE),
    "Series of pairs": (pd.Series(PAIRS), PEOPLE),
    "itertuples": (TIES.itertuples(), PEOPLE),
    "edge view": (GRAPH.edges, PEOPLE),
    "edge view with data": (GRAPH.edges(data=True), PEOPLE),
    "edge view with keys": (nx.MultiGraph(GRAPH).edges, PEOPLE),
    "triples": ([(1, 2, 1), (2, 3, 1), (1, 4, 0)], PEOPLE),
    "weights by pair": ({(1, 2): 3, (2, 3): 1}, PEOPLE, {"binarize": True}),
    "counts by pair": (TIES.value_counts(), PEOPLE),
    "both ways": (PAIRS + [(2, 1), (3, 2)], PEOPLE),
    "some both ways, as told": (PAIRS + [(2, 1)], PEOPLE, {"directed": False}),
    "repeats": (nx.MultiGraph(PAIRS * 2), PEOPLE, {"binarize": True}),
    "blank rows": (csv("from,to\n1,2\n,\n2,3\n,\n"), csv("id,age\n3,30\n,\n1,10\n4,40\n2,20\n,\n")),
    "blank columns": (csv(",a,b,\n,1,2,\n,2,3,\n"), csv(",student,age,\n,3,30,\n,1,10,\n,4,40,\n,2,20,\n")),
    "R's row names": (csv(",V1,V2\n1,1,2\n2,2,3\n"), csv(",id,age\n1,3,30\n2,1,10\n3,4,40\n4,2,20\n")),
    "spaces in the header": (csv("To , From\n2, 1\n3, 2\n"), csv("age, ID\n30, 3\n10, 1\n40, 4\n20, 2\n")),
    "no header": (csv("1,2\n2,3\n", header=None), PEOPLE),
    "an end in the index": (TIES.assign(weight=1).set_index("from"), PEOPLE),
    "weight first": (frame(weight=1, i=[1, 2], j=[2, 3]), PEOPLE),
    "a date first": (frame(year=[2019, 2020], i=[1, 2], j=[2, 3]), PEOPLE),
    "named ends": (frame(n=[3, 4], i=[1, 2], j=[2, 3]), PEOPLE, {"edge_ends": ("i", "j")}),
    "every dyad": (DYADS, PEOPLE, {"edge_value": "y"}),
    "every dyad in words": (DYADS.assign(y=DYADS.y.map({0: "no", 1: "Yes"})), PEOPLE, {"edge_value": "y"}),
    "a melted matrix": (MATRIX.stack().rename("weight").reset_index(), LETTERS),
    "values ignored": (TIES.assign(weight=[-2, 0]), PEOPLE, {"edge_value": False}),
    "na as text": (TIES.assign(na="FALSE"), PEOPLE),
    "weighted matrix": (2.5 * MATRIX, LETTERS, {"binarize": True}),
    "matrix with only a header": (csv("1,2,3,4\n" + ROWS), PEOPLE),
    "matrix without index_col": (csv(MATRIX[list("cbda")].to_csv()), LETTERS),
    "matrix with a named label column": (MATRIX.rename_axis("who").reset_index(), LETTERS),
    "matrix with blank margins": (csv(MATRIX.to_csv().replace("\n", ",\n") + ",,,,,\n", index_col=0), LETTERS),
    "dashes on the diagonal": (MATRIX.astype(object).mask(np.eye(4, dtype=bool), "-")[list("dabc")], LETTERS),
    "R's X1 names": (pd.DataFrame(ARRAY, [1, 2, 3, 4], ["X1", "X2", "X3", "X4"]), PEOPLE),
    "R's V1 names": (pd.DataFrame(ARRAY, [1, 2, 3, 4], ["V1", "V2", "V3", "V4"]), PEOPLE),
    "one triangle, as told": (MATRIX.where(np.tri(4, dtype=bool)), LETTERS, {"directed": False}),
}


@pytest.mark.parametrize("name", ORDINARY)
def test_ordinary_inputs_are_read_without_remark(name):
    graph, nodes, *options = ORDINARY[name]
    read = network(graph, nodes, **dict(*options))
    assert (tied_ages(read), len(read.nodes), read.directed) == ({(10, 20), (20, 30)}, 4, False)
    assert read.missing is None and remarks(read) == ()


REMARKED = {
    "node_key='student' or node_key=False": ([(0, 1), (1, 2)], frame(age=AGES, student=[2, 0, 3, 1])),
    "joined by row, but column 'who'": (GRAPH, frame(who=list("wxyz"), **IN_ORDER)),
    "column 'id' numbers the rows in another order": (ARRAY, frame(id=[3, 1, 4, 2], **IN_ORDER)),
    "last column, 'x', is empty": (MATRIX, csv("age,x\na,10,\nb,20,\nc,30,\nd,40,\n")),
    "type is 'Directed'": (TIES.assign(Type="Directed", Id=[0, 1]), PEOPLE),
    "none is 0": (PAIRS, {"age": [0, 10, 20, 30]}),
    "whatever its 'close'": (TIES.assign(close=[1, 0]), PEOPLE),
    "whatever its 'sign'": (nx.Graph([(1, 2, {"sign": -1}), (2, 3, {"sign": 1})]), PEOPLE),
    "has no 'weight'": (TIES.assign(weight=[1, None]), PEOPLE),
    "'d' is in the node table but not in the matrix": (MATRIX.iloc[:3, :3], LETTERS),
    "'Total' was read as an isolate": (TIES, csv(PEOPLE.to_csv(index=False) + "Total,100\n")),
    "header .* may be a node": (TIES, csv("4,40\n1,10\n2,20\n3,30\n").rename(columns={"40": "age"})),
    "3 and '3' were read as two nodes": (
        graph_of([1, 2, 3, "3"], *PAIRS),
        frame(id=["3", 1, 3, 2], age=[9, 10, 30, 20]),
    ),
}


@pytest.mark.parametrize("message", REMARKED)
def test_a_second_reading_is_remarked_on(message):
    read = network(*REMARKED[message])
    assert tied_ages(read) == {(10, 20), (20, 30)}
    assert pd.Series(remarks(read), dtype=str).str.contains(message).any()


REFUSED = {
    "node_key='student' or node_key='friend'": (TIES, STUDENTS.assign(friend=[1, 2, 3, 4])),
    "node_key='id' to match those numbers, or node_key=False": (ARRAY, frame(id=[2, 0, 3, 1], age=AGES)),
    "Did you mean 'C'": (MATRIX, LETTERS.assign(student=list("Cadb"))),
    "'c', which is not among the nodes": (MATRIX, LETTERS.assign(student=list("zadb"))),
    "No label matches": (MATRIX, PEOPLE),
    "2, which is not among the nodes: column 'id'": (TIES, frame(id=[1, 3, 4], grade=[1, 2, 3])),
    "'a' is listed twice": (MATRIX, LETTERS.assign(student=list("aadb"))),
    "both 3 and '3'": (graph_of([1, 2, 3, "3"]), PEOPLE),
    "could be '3' or '03'": ([(1, 3)], ["1", "3", "03"]),
    r"id=range\(1, 5\)": ([(1, 4)], IN_ORDER),
    "node_key names 'pupil'": (TIES, STUDENTS, {"node_key": "pupil"}),
    r"edge_ends=\('n', 'i'\) or edge_ends=\('i', 'j'\)": (frame(n=[1, 2], i=[3, 4], j=[2, 3]), PEOPLE),
    "edge_value='y' if": (DYADS, PEOPLE),
    "edge_value='tie' if": (frame(i=[1, 1, 2], j=[2, 3, 3], tie=[1, 0, 0]), PEOPLE),
    "a tie, no tie or a missing dyad": (TIES.assign(weight=[0, None]), PEOPLE),
    "weight -1": (TIES.assign(weight=[1, -1]), PEOPLE, {"binarize": True}),
    "weight 4.*binarize=True": (nx.karate_club_graph(), None),
    "directed=True to keep the directions, or directed=False": (PAIRS + [(2, 1)], PEOPLE),
    "different value in each direction": ([(1, 2, 1), (2, 1, 0)], PEOPLE),
    r"zip\(\*edges\)": (np.array([[1, 2, 3, 1], [2, 3, 4, 4]]), PEOPLE),
    "table.melt": (frame(id=["a", "b"], friend1=["b", "c"], friend2=["c", None]), LETTERS),
    "does not split": (MATRIX.iloc[:1, 1:], LETTERS.assign(kind=[1, 1, 2, 2]), {"bipartite": "kind"}),
    "could be 4 nodes by 4 others": (MATRIX, None, {"bipartite": True}),
    "each node's neighbours": (nx.to_dict_of_lists(nx.cycle_graph([1, 2, 3, 4])), PEOPLE),
    "has no 'to'": (csv("from,to\n1,2\n4,\n"), PEOPLE),
    "One triangle": (MATRIX.where(np.tri(4, dtype=bool)), None),
    r"fillna\(0\)": (csv(",a,b,c,d,e\na,0,1,,,\nb,1,0,,,\nc,,,0,1,\nd,,,1,0,\ne,,,,,0\n", index_col=0), None),
    r"'\?' in row 'a', column 'b'": (MATRIX.replace(1, "?"), None),
    "reads no files": ("ties.csv", PEOPLE),
    r"nodes=pandas.read_csv\('people.csv'\)": (TIES, Path("people.csv")),
    "'from;to'. Pass sep=\";\"": (csv("from;to\n1;2\n"), PEOPLE),
    r"node table has a lone column .* sep=\"\\t\"": (TIES, csv("id\tage\n1\t10\n2\t20\n3\t30\n")),
    "The table has its header .* header=1": (csv("Friends,\nfrom,to\n1,2\n"), PEOPLE),
    "node table has its header .* header=1": (TIES, csv("People\nid,age\n1,10\n2,20\n3,30\n")),
    "header=0": (TIES, csv(PEOPLE.to_csv(index=False), header=None)),
    "header=None": (csv("1,2\n2,3\n"), PEOPLE),
    "utf-8-sig": (TIES.rename(columns={"from": "ï»¿from"}), PEOPLE),
    "index_col=False": (csv("from,to\n1,2,\n2,3,\n"), PEOPLE),
    'decimal=","': (csv("from;to;weight\n1;2;1,0\n", sep=";"), PEOPLE),
    "keep_default_na=False": (TIES, csv("id,age\n1,10\n2,20\n3,30\nNA,40\n")),
}


@pytest.mark.parametrize("message", REFUSED)
def test_a_refusal_says_what_to_type(message):
    graph, nodes, *options = REFUSED[message]
    with pytest.raises((TypeError, ValueError), match=message):
        network(graph, nodes, **dict(*options))


@pytest.mark.parametrize(
    ("graph", "nodes"),
    [
        (PAIRS, itertools.count()),
        (PAIRS, range(10**9)),
        (PAIRS, {"id": range(10**9)}),
        (PAIRS, frame(id=range(100_000))),
        (np.broadcast_to(0, (50_000, 50_000)), None),
        ([[0] * 5000] * 5000, None),
        (sparse.csr_array((50_000, 2)), None),
        (igraph.Graph(100_000), None),
    ],
)
def test_inputs_past_the_limit_are_refused_before_they_are_copied(graph, nodes):
    with pytest.raises(ValueError, match="limit of 3,000"):
        network(graph, nodes)


def test_tiny_and_square_edge_lists_are_not_matrices():
    assert network([(1, 2)], [1, 2]).adjacency.sum() == 2
    assert network([(1, 2, 1), (2, 3, 1)], [1, 2, 3]).adjacency.sum() == 4
    assert network(frame(i=[1, 2, 3], j=[2, 3, 4], weight=1), [1, 2, 3, 4]).adjacency.sum() == 6
    assert network(pd.DataFrame([(0, 1), (1, 2)]), range(3)).adjacency.sum() == 4


def test_order_and_direction_are_the_sources():
    assert network(TIES, PEOPLE).nodes == (3, 1, 4, 2)
    assert network(nx.Graph(PAIRS[::-1]), PEOPLE).nodes == (2, 3, 1, 4)
    assert network(ARRAY, [2, 0, 3, 1]).nodes == (2, 0, 3, 1)
    assert tied_ages(network(nx.DiGraph([(2, 1)]).edges, PEOPLE)) == {(20, 10)}
    assert tied_ages(network(TIES, PEOPLE, directed=True, edge_ends=("to", "from"))) == {(20, 10), (30, 20)}


@pytest.mark.parametrize("pairs", [[("4", 1.0)], np.array([[1, 4]]), frame(to=[4], **{"from": [1]}), {(1, 4)}])
def test_missing_pairs_follow_the_label_rule(pairs):
    assert np.argwhere(network(GRAPH, missing=pairs).missing).tolist() == [[0, 3], [3, 0]]


def test_missing_pairs_of_an_array_may_be_row_numbers_or_labels():
    students = {"student": [1, 2, 3, 4]}
    assert "node_key='student'" in remarks(network(ARRAY, students, missing=[(1, 3)]))[0]
    assert network(ARRAY, students, missing=[(1, 3)], node_key="student").missing[0, 2]


@pytest.mark.parametrize("title", ["People\n", "People,\n\nSpring term,\n", ",Details\n"])
def test_the_advice_on_a_title_works(title):
    text = title + STUDENTS.to_csv(index=False)
    with pytest.raises(ValueError, match="header=") as error:
        network(TIES, csv(text))
    header = int(str(error.value).partition("header=")[2].split()[0])
    assert tied_ages(network(TIES, csv(text, header=header))) == {(10, 20), (20, 30)}


def test_a_blank_in_the_named_value_column_is_a_missing_dyad():
    read = network(DYADS.assign(y=[1, 0, None, 1, 0, 0]), [1, 2, 3, 4], edge_value="y")
    assert np.argwhere(read.missing).tolist() == [[0, 3], [3, 0]]


def test_a_network_shows_what_was_read():
    assert repr(network(TIES, STUDENTS, missing=[(1, 4)])) == (
        "Network(4 nodes, 2 ties, undirected, one mode, 1 missing dyad; nodes matched by label to column 'student'; "
        "edges from 'from' to 'to'; attributes=['student', 'age'])"
    )
    assert "2 nodes, 1 tie, directed" in repr(Network(np.eye(2, k=1, dtype=bool), ("a", "b"), True))


def test_reading_imports_no_table_or_graph_library():
    code = "import sys, rvjax; rvjax.networks.network([(0, 1)], [0, 1, 2]); print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split()
    assert not {"pandas", "networkx", "igraph"} & set(loaded)
