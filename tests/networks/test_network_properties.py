"""No reordering, relabelling or CSV round trip changes a statistic."""

import io
import itertools

import networkx as nx
import numpy as np
import pandas as pd
from hypothesis import given, settings
from hypothesis import strategies as st

from rvjax._networks.terms.attributes import dyad_values, one_number
from rvjax.networks import network

# Each gives a node's spellings, by its number.
LABELLINGS = [
    lambda k: [k, float(k), str(k), f" {k}"],
    lambda k: [k + 1, k + 1.0, f"{k + 1} "],
    lambda k: [1000 - 7 * k, str(1000 - 7 * k)],
    lambda k: [f"Zoë {k}", f" Zoë {k} "],
]


def shuffled(frame, random):
    rows, columns = (random.sample(range(size), size) for size in frame.shape)
    return frame.iloc[rows, columns]


def saved(frame, random, keeps_index=False):
    """Perhaps through a CSV file, with row numbers and a blank row."""
    if random.random() < 0.3:
        return frame
    text = frame.to_csv(index=keeps_index or random.random() < 0.5)
    text += ("," * text.splitlines()[0].count(",") + "\n") * random.randrange(2)
    return pd.read_csv(io.StringIO(text), index_col=random.choice([0, None]) if keeps_index else None)


@settings(max_examples=200)
@given(
    st.randoms(use_true_random=True),
    st.sampled_from(["table", "pairs", "graph", "matrix"]),
    st.sampled_from(LABELLINGS),
    st.sampled_from(["id", "student"]),
    st.booleans(),
)
def test_statistics_survive_reordering_relabelling_and_csv(random, form, spellings, key, directed):
    nodes = range(random.randint(3, 8))
    dyads = list((itertools.permutations if directed else itertools.combinations)(nodes, 2))
    unseen, *ties = random.sample(dyads, random.randint(2, len(dyads) - 1))
    age = [random.random() for _ in nodes]
    cost = {(i, j): (i + 1) * (j + 1) + directed * i for i in nodes for j in nodes}
    truth = [len(ties), sum(age[i] + age[j] * (1 + directed) for i, j in ties), sum(cost[tie] for tie in ties)]

    def labels(numbers):
        return [random.choice(spellings(k)) for k in numbers]

    def matrix(entry):
        frame = pd.DataFrame([[entry(i, j) for j in nodes] for i in nodes], labels(nodes), labels(nodes))
        frame = shuffled(frame, random)
        # Saved unnamed, the labels 0, 1, 2 in order cannot be told from pandas' own row numbers.
        return saved(frame.rename_axis("node" if spellings is LABELLINGS[0] else None), random, keeps_index=True)

    if form == "matrix":
        source = matrix(lambda i, j: int((i, j) in ties or (not directed and (j, i) in ties)))
    elif form == "graph":
        own = labels(nodes)
        source = nx.empty_graph(random.sample(own, len(own)), nx.DiGraph if directed else nx.Graph)
        source.add_edges_from((own[i], own[j]) for i, j in ties)
    else:
        source = [labels(tie) for tie in ties]
        if form == "table":
            source = saved(shuffled(pd.DataFrame(source, columns=["from", "to"]).assign(year=2020), random), random)
    people = saved(shuffled(pd.DataFrame({key: labels(nodes), "age": age}), random), random)

    read = network(source, people, directed=directed, missing=[labels(unseen)])
    ages, tied = one_number(read, "age")[1], read.adjacency if directed else np.triu(read.adjacency)
    seen = [
        tied,
        tied * (ages[:, None] + ages * (1 + directed)),
        tied * dyad_values(read, matrix(lambda *ij: cost[ij]), None, None)[1],
    ]
    np.testing.assert_allclose([x.sum() for x in seen], truth)
    np.testing.assert_allclose(sorted(ages), sorted(age))
    np.testing.assert_allclose(sorted(ages[np.argwhere(read.missing)[0]]), sorted(age[k] for k in unseen))


@settings(max_examples=50)
@given(st.randoms(use_true_random=True), st.booleans())
def test_two_mode_statistics_survive_reordering_and_csv(random, as_matrix):
    people, events = [f"p{k}" for k in range(random.randint(2, 5))], [f"e{k}" for k in range(random.randint(2, 5))]
    ties = random.sample(list(itertools.product(people, events)), random.randint(1, 4))
    nodes = pd.DataFrame({"who": people + events, "is_actor": [True] * len(people) + [False] * len(events)})
    if as_matrix:
        source = pd.DataFrame([[int((p, e) in ties) for e in events] for p in people], people, events)
    else:
        source = pd.DataFrame(ties, columns=["person", "event"])
    read = network(
        saved(shuffled(source, random), random, as_matrix), saved(shuffled(nodes, random), random), bipartite=True
    )
    degrees = {node: read.adjacency[k].sum() for k, node in enumerate(read.nodes) if not read.second_mode[k]}
    assert degrees == {person: sum(tail == person for tail, _ in ties) for person in people}
