"""Networks too large to hold as a dense matrix. Only a model that takes the graph as given reads them."""

from typing import Any

import numpy as np

from rvjax._inputs.labels import Lookup, are_numbered
from rvjax._networks.network import Network
from rvjax._networks.reading.edges import Edges, as_adjacency, as_ties
from rvjax._networks.reading.labels import MAX_NODES, as_labels, check_size, node_limit
from rvjax._networks.reading.options import Options
from rvjax._networks.record import Reading


def is_large_matrix(source: Any) -> bool:
    shape: tuple[int, ...] = getattr(source, "shape", ())
    return len(shape) == 2 and node_limit() > MAX_NODES and shape[0] == shape[1] > MAX_NODES


def from_large_matrix(source: Any, options: Options) -> tuple[Network, bool]:
    """The network, and whether the matrix has labels."""
    from scipy import sparse

    count = source.shape[0]
    check_size(count)
    labels = as_labels(list(getattr(source, "columns", range(count))))
    rows = np.arange(count)
    if hasattr(source, "columns"):
        if (found := Lookup(labels).find_distinct(list(source.index))) is None:
            raise ValueError("The adjacency matrix has different labels on its rows and columns. Make them match.")
        source, rows = source.to_numpy(), np.array(found)
    entries = sparse.coo_array(source)
    entries.sum_duplicates()
    tails, heads = rows[entries.row], entries.col
    values = entries.data.astype(float)
    name = Edges(labels, tails, heads, {}).name
    if (unfit := np.isnan(values) | (tails == heads) & (values != 0)).any():
        raise ValueError(f"{name(unfit)} is NaN or a self-loop. Set it to 0, or to 1 for a tie between two nodes.")
    reading = Reading()
    tied = as_ties(values, options, reading, name) == 1
    ties = as_adjacency(count, tails[tied], heads[tied])
    directed = bool(options.directed or (ties != ties.T).nnz)
    return Network(ties, labels, directed, _reading=reading), not are_numbered(labels)
