"""The statistics of small graphs, by their definitions."""

import numpy as np

X = np.array([0.5, -1.0, 0.0, 1.5, 0.3, -0.4])


def by_definition(graphs, directed):
    """Statistics from matrix algebra, sharing nothing with rvjax."""
    paths, out, into, x = graphs @ graphs, graphs.sum(2), graphs.sum(1), X[: graphs.shape[1]]
    weighted = np.exp(0.5) * (1 - (1 - np.exp(-0.5)) ** paths) * (1 - np.eye(len(x)))
    over_dyads = lambda values: values.sum((1, 2)) / (1 if directed else 2)  # noqa: E731
    return {
        "edges": over_dyads(graphs),
        "nodecov(x)": over_dyads(graphs * (x[:, None] + x)),
        "kstar(2)": (out * (out - 1) / 2).sum(1),
        "istar(2)": (into * (into - 1) / 2).sum(1),
        "mutual": (graphs * graphs.swapaxes(1, 2)).sum((1, 2)) / 2,
        "triangle": over_dyads(graphs * paths) / 3,
        "ttriple": over_dyads(graphs * paths),
        "gwesp(0.5, fixed=TRUE)": over_dyads(graphs * weighted),
        "gwdsp(0.5, fixed=TRUE)": over_dyads(weighted),
    }


def columns(graphs, formula, directed=False):
    table = by_definition(graphs, directed)
    return np.column_stack([table[name] for name in formula.split(" + ")])
