"""Several networks, where a model takes one."""

import networkx as nx
import numpy as np
import pytest

import rvjax

ROOMS = [nx.gnp_random_graph(6, 0.5, seed=seed) for seed in range(2)]
MATRICES = [nx.to_numpy_array(room) for room in ROOMS]


@pytest.mark.parametrize(
    "rooms",
    [
        ROOMS,
        tuple(ROOMS),
        dict(zip("ab", ROOMS, strict=True)),
        MATRICES,
        np.stack(MATRICES),
        [nx.to_scipy_sparse_array(room) for room in ROOMS],
        [nx.to_pandas_edgelist(room) for room in ROOMS],
        [rvjax.networks.network(room) for room in ROOMS],
    ],
)
def test_the_refusal_points_to_hierarchical_and_blockdiag(rooms):
    with pytest.raises(ValueError, match=r"collection of networks.*models.Hierarchical.*blockdiag"):
        rvjax.models.ERGM(rooms, "edges")
