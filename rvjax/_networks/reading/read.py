"""The entry point: from any source to a `Network`."""

import contextlib
import re
from collections.abc import Iterable, Mapping
from typing import Any, Literal

from rvjax._inputs.labels import plain
from rvjax._networks.network import Network, reading_of
from rvjax._networks.reading.edge_tables import from_edge_table
from rvjax._networks.reading.graphs import from_graph
from rvjax._networks.reading.grids import Grid
from rvjax._networks.reading.matrices import from_matrix, is_large_matrix
from rvjax._networks.reading.missing import as_pairs, with_missing
from rvjax._networks.reading.modes import with_modes
from rvjax._networks.reading.node_tables import NodeTable, read_nodes
from rvjax._networks.reading.options import Options
from rvjax._networks.reading.sources import as_source
from rvjax._networks.reading.tables import Table
from rvjax._networks.record import Form

Column = str | int


def network(
    graph: Any,
    nodes: Any = None,
    *,
    directed: bool | None = None,
    bipartite: bool | str | None = None,
    first_mode: Any = None,
    missing: Iterable[tuple[Any, Any]] = (),
    node_key: Column | Literal[False] | None = None,
    edge_ends: tuple[Column, Column] | None = None,
    edge_value: Column | Literal[False] | None = None,
    binarize: bool = False,
) -> Network:
    """Reads a network, keeping its isolates, labels and node attributes.

    Tables are joined by label wherever both sides have labels, and by row only where one side has none.
    3, 3.0, "3" and " 3" are one label, unless that would merge two nodes. Where two readings differ,
    an error or a warning names both, and the option that settles it.

    Args:
        graph: A NetworkX or igraph graph; a NumPy, SciPy sparse or pandas adjacency matrix, with NaN
            for missing dyads; or an edge table (a DataFrame, a dict of columns, or any iterable of pairs).
        nodes: A node table (a DataFrame or a dict of columns) or a list of labels. An edge table needs
            one, since it cannot show isolates. Nodes that are only here become isolates.
        directed: By default a graph says so itself, a matrix is directed if it is not symmetric, and
            an edge table is undirected.
        bipartite: The node attribute that holds the mode. True takes "bipartite", "type" or "is_actor",
            or else a matrix's rows and columns, or an edge table's two ends. False confirms one mode.
        first_mode: The value of that attribute for the first mode, which the `b1` terms count.
        missing: Pairs of labels whose tie was not observed. An edge with `na=True` is one too.
        node_key: The column of `nodes` that holds the labels, or False to join by row. By default it is
            the column or index that holds the network's labels.
        edge_ends: The two columns of an edge table that hold the ends, sender first. By default they are
            known by their names, such as "from" and "to", or are the first two.
        edge_value: The column or edge attribute that is 1 for a tie, 0 for none and blank if missing; by
            default "weight". False makes every listed edge a tie.
        binarize: Counts every positive weight, and every repeated edge, as one tie.

    Example:
        >>> ties = {"from": [1, 2], "to": [2, 3]}
        >>> people = {"age": [40, 30, 20, 10], "student": ["4", "3", "2", "1"]}
        >>> network(ties, people, node_key="student").adjacency.sum(1)
        array([0, 1, 2, 1])
    """
    if nodes is None and is_pair(graph):
        graph, nodes = graph
    if directed is None and re.fullmatch(r"(Out|In)(Multi)?Edge(Data)?View", type(graph).__name__):
        directed = True  # these are the edges of a directed NetworkX graph
    options = Options(plain(directed), plain(bipartite), first_mode, node_key, edge_ends, edge_value, binarize)
    if nodes is None and node_key is not None and node_key is not False:
        raise ValueError("node_key names a column of the node table, so pass nodes= too.")
    node_table = None if nodes is None else read_nodes(nodes, node_key)
    is_graph = isinstance(graph, Network) or hasattr(graph, "is_directed")
    source = graph if is_graph or is_large_matrix(graph) else as_source(graph, node_table, options)
    pairs = as_pairs(missing)
    result = _read(source, node_table, pairs, options)
    reading = reading_of(result)
    if isinstance(graph, Network) and reading_of(graph).without_guess is not None:
        reading.without_guess = _read(reading_of(graph).without_guess, node_table, pairs, options)
    elif node_table is not None and reading.guessed_key is not None:
        with contextlib.suppress(ValueError):  # then there is only one reading
            reading.without_guess = _read(source, node_table.without_key(reading.guessed_key), pairs, options)
    for each in filter(None, (result, reading.without_guess)):
        reading_of(each).form = _form_of(graph, reading_of(each).form)
    return result


def _form_of(graph: Any, form: Form | None) -> Form | None:
    """`form` is what the reader of a table noted."""
    if isinstance(graph, Network):
        return None
    if hasattr(graph, "is_directed"):
        return Form("igraph" if hasattr(graph, "vcount") else "networkx", type(graph))
    if isinstance(graph, Mapping) and form is not None and not set(form.ends) <= set(graph):
        return Form("edges", list)  # its keys are the pairs
    return (form or Form("matrix", None))._replace(type=type(graph))


def _read(source: Any, nodes: NodeTable | None, missing: list[Any], options: Options) -> Network:
    edges = None
    if isinstance(source, Table):
        result, edges = from_edge_table(source, nodes, options)
    elif isinstance(source, Grid) or is_large_matrix(source):
        result = from_matrix(source, nodes, options)
    else:
        result = from_graph(source, nodes, options)
    if options.bipartite:
        result = with_modes(result, options, edges)
    reading_of(result).is_one_mode |= options.bipartite is False
    return with_missing(result, missing)


def is_pair(graph: Any) -> bool:
    """Whether these are an edge table and a node table."""
    is_two = isinstance(graph, tuple) and len(graph) == 2
    return is_two and (hasattr(graph[0], "columns") or isinstance(graph[0], Mapping))
