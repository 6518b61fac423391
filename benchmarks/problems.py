"""The problems that the benchmarks share."""

from typing import Any

import numpy as np

FORMULAS = {
    "Gamaneg": "edges + kstar(2)",
    "flomarriage": "edges + nodecov('wealth') + triangle",
    "samplk3": "edges + mutual",
    "faux.mesa.high": "edges + nodematch('Grade') + gwesp(0.5, fixed=TRUE)",
    "faux.magnolia.high": "edges + nodematch('Grade') + gwesp(0.25, fixed=TRUE)",
}


def graph(name: str) -> Any:
    import ergmx
    import igraph

    import rvjax

    if name == "Gamaneg":
        return igraph.Graph.Adjacency(np.asarray(rvjax.datasets.gamaneg()).tolist(), mode="undirected")
    return ergmx.datasets.load(name)


def model(name: str, network: Any = None) -> Any:
    import rvjax

    if name == "lattice":
        return rvjax.models.Ising(rvjax.datasets.ising())
    if name == "SIR":
        return rvjax.models.SIR(*rvjax.datasets.sir(), population=1000, num_latent=5)
    return rvjax.models.ERGM(graph(name) if network is None else network, FORMULAS[name])
