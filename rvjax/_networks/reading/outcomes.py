"""Reads a graph with an outcome and covariates for each node."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from rvjax._core.checks import as_real, column_names
from rvjax._core.pytree import Array
from rvjax._inputs.axes import axis_of, is_xarray
from rvjax._inputs.labels import are_numbered, canonical
from rvjax._inputs.screening import are_known
from rvjax._networks.network import Network, describe, note_use, reading_of
from rvjax._networks.reading import read
from rvjax._networks.reading.labels import larger_graphs
from rvjax._networks.reading.node_tables import NodeTable, read_nodes
from rvjax._networks.reading.remarks import doubts
from rvjax._networks.reading.tables import Table, as_numbers, is_unnamed
from rvjax._networks.terms import attributes

MAX_TIES = 2**22
_OUTCOME = "(outcome)"


class Outcomes(NamedTuple):
    values: Array  # NaN where missing
    covariates: Sequence[tuple[str, Array]]
    ties: Any  # a symmetric SciPy matrix of the ties between each pair: 2 for a mutual pair of arcs
    description: str
    remarks: tuple[str, ...]


def read_outcomes(values: Any, covariates: Any, graph: Any, options: dict[str, Any]) -> Outcomes:
    """`options` are those of `rvjax.networks.network`. Text names an attribute of the graph or of `nodes`."""
    traced = {}
    if _is_traced_array(covariates):
        traced = {f"beta[{k}]": column for k, column in enumerate(covariates.reshape(len(covariates), -1).T)}
        covariates = _numbered(covariates)
    elif isinstance(covariates, dict):
        traced = {str(name): column for name, column in covariates.items() if _is_traced_array(column)}
        covariates = {name: _numbered(column) for name, column in covariates.items()}
    found = _read_known(_numbered(values), covariates, graph, options)
    columns = [(name, _in_order(traced.get(name), column)) for name, column in found.covariates]
    return found._replace(values=_in_order(values, found.values), covariates=columns)


def _is_traced_array(value: Any) -> bool:
    return bool(getattr(value, "ndim", 0)) and not are_known(value)


def _numbered(value: Any) -> Any:
    """A traced array goes through the join as its rows' numbers, plus a half so that they cannot pass for a key."""
    return np.broadcast_to(np.arange(len(value)) + 0.5, value.shape[::-1]).T if _is_traced_array(value) else value


def _in_order(given: Any, joined: Array) -> Array:
    """What the join gave, or the traced values whose rows it numbers."""
    return given[joined.astype(int)].astype(float) if _is_traced_array(given) else joined


def _read_known(values: Any, covariates: Any, graph: Any, options: dict[str, Any]) -> Outcomes:
    from scipy import sparse

    with larger_graphs():
        names = [covariates] if isinstance(covariates, str) else covariates if _are_names(covariates) else []
        tables = {"values": _outcome_table(values), "covariates": None if names else _covariate_table(covariates)}
        network, keys = _join(graph, {what: x for what, x in tables.items() if x is not None}, options)
    ties = sparse.csr_array(network.adjacency)
    if network.missing is not None and network.missing.any():
        raise ValueError("The graph has missing dyads, but this model takes it as known. Fill them in with 0 or 1.")
    num_ties = ties.nnz if network.directed else ties.nnz // 2
    if not 0 < num_ties <= MAX_TIES:
        raise ValueError(f"The graph has {num_ties:,} ties, but rvjax takes from 1 to a limit of {MAX_TIES:,}.")
    description = describe(network)
    if network.directed:
        ties = (ties.astype(np.int8) + ties.T).tocsr()
        description += "; each tie couples both its ends, so a mutual pair counts twice"
    if (table := tables["covariates"]) is not None:
        names = [str(name) for name in table.table.columns if name not in keys and not is_unnamed(name)]
    try:
        outcome = _read_outcome(network, values if isinstance(values, str) else _OUTCOME)
        columns = [attributes.one_number(network, name) for name in names]
    except ValueError as error:
        is_text = "must be a finite number" in str(error)
        hint = " Code categories with pandas.get_dummies(covariates, drop_first=True)." * is_text
        raise ValueError(f"Among the nodes' values and covariates, {error}{hint}") from None
    return Outcomes(outcome, columns, ties, description, doubts(network))


def _are_names(covariates: Any) -> bool:
    return isinstance(covariates, list | tuple) and all(isinstance(name, str) for name in covariates)


def _from_xarray(array: Any) -> Any:
    """With its coordinates as an index, and the names that a plain array's columns get."""
    axis = axis_of("", array)
    if axis is None:
        return np.asarray(array)
    table = array.to_pandas().rename_axis(None) if axis.name is None else array.to_pandas()
    return table.rename(None) if array.ndim == 1 else table.set_axis(column_names(None, table.shape[1]), axis=1)


def _outcome_table(values: Any) -> NodeTable | None:
    if isinstance(values, str):
        return None
    if np.ma.isMaskedArray(values):
        values = np.ma.filled(values.astype(float), np.nan)
    if not isinstance(values, Mapping) and np.ndim(values) != 1:
        raise ValueError(
            f"With graph=, the values must be one for each node: a vector, a Series, a dict or an attribute's name. "
            f"Their shape is {np.shape(values)}."
        )
    if is_xarray(values):
        values = _from_xarray(values)
    frame = values.to_frame(_OUTCOME) if hasattr(values, "to_frame") else {_OUTCOME: values}
    return read_nodes(frame, None).without_key(_OUTCOME)


def _covariate_table(covariates: Any) -> NodeTable | None:
    if covariates is None or _are_names(covariates):
        return None
    if is_xarray(covariates) and covariates.ndim <= 2:
        covariates = _from_xarray(covariates)
    elif hasattr(covariates, "data_vars"):
        covariates = covariates.to_dataframe()[list(covariates.data_vars)]
    if hasattr(covariates, "to_frame"):
        name = "beta[0]" if covariates.name is None else covariates.name
        return read_nodes(covariates.to_frame(name), None).without_key(name)
    if hasattr(covariates, "columns") or isinstance(covariates, Mapping):
        nodes = read_nodes(covariates, None)
        # A table with no columns still lists the nodes, if it has labels.
        return nodes if nodes.table.columns or len(nodes.table) else None
    array = as_real("covariates", covariates)
    if array.ndim not in (1, 2):
        raise ValueError(f"With graph=, covariates must be shaped (nodes, any), not {array.shape}.")
    if array.shape[-1] == 0:
        return None
    columns = array.T if array.ndim == 2 else [array]
    return NodeTable(Table({f"beta[{k}]": np.asarray(column) for k, column in enumerate(columns)}), [])


def _join(graph: Any, tables: dict[str, NodeTable], options: dict[str, Any]) -> tuple[Network, set[Any]]:
    """The graph with every table's columns, and the names of those that were keys."""
    nodes, node_key = options.pop("nodes", None), options.pop("node_key", None)
    if nodes is None and read.is_pair(graph):
        graph, nodes = graph
    if nodes is not None:
        tables = {"nodes": read_nodes(nodes, node_key)} | tables
    if node_key is False:
        tables = {what: NodeTable(x.table, []) for what, x in tables.items()}
    elif node_key is not None:
        keyed = {what: x.table for what, x in tables.items() if what == "nodes" or node_key in x.table.columns}
        if not keyed:
            raise ValueError(f"node_key names {node_key!r}, which is a column of neither nodes= nor the covariates.")
        tables |= {what: read_nodes(table, node_key) for what, table in keyed.items()}

    # An edge table or a bare matrix takes its labels from the first, so those that state theirs lead.
    order = sorted(tables, key=lambda what: (what != "nodes", not tables[what].stated_keys, not tables[what].keys))
    network = None
    keys = set()
    by_row, reordered = [], []
    for what in order:
        if network is not None:
            reading_of(network).rows = reading_of(network).key = None
        try:
            network = read.network(graph if network is None else network, tables[what], **options)
        except ValueError as error:
            raise ValueError(f"{error} (The node table here is `{what}`.)") from None
        if what == "covariates" and "values" in tables and not tables["values"].keys:
            network = _as_covariate(network)
        reading = reading_of(network)
        options = {}
        keys.add(reading.key)
        by_row += [what] * (reading.rows is None and not (what == "nodes" and tables[what].stated_keys))
        if reading.rows is not None and reading.rows != sorted(reading.rows):
            is_column = reading.key in tables[what].table.columns
            reordered.append(f"`{what}`" + f" by its column {reading.key!r}" * is_column)
    network = read.network(graph, **options) if network is None else network
    if by_row and node_key is not False:
        _check_order(network, by_row[0], reordered)
    return network, keys


def _as_covariate(network: Network) -> Network:
    """Beside outcomes that have no labels, a column that was only guessed to be the key is a covariate."""
    name = reading_of(network).guessed_key
    other = reading_of(network).without_guess
    if other is None or name != reading_of(network).key:
        return network
    reading_of(other).remark(
        f"Column {name!r} of the covariates holds the nodes' numbers in another order, and was read as a covariate. "
        f"Pass node_key=False if it is one. If it is the key, make it the index of both values and covariates."
    )
    return other


def _check_order(network: Network, what: str, reordered: list[str]) -> None:
    """For a table with no labels, which was joined in the graph's order of nodes."""
    if reordered:
        raise ValueError(
            f"`{what}` shares no labels with the graph, so it is joined by row, but {reordered[0]} lists the nodes in "
            f"another order. Sort them alike, or name columns of one table: Autologistic('y', ['x'], graph=, nodes=). "
            f"If all the rows are in the graph's order, pass node_key=False."
        )
    numbers = [label for label in map(canonical, network.nodes) if isinstance(label, int)]
    is_range = len(numbers) == len(network.nodes) and are_numbered(sorted(numbers), min(numbers))
    if is_range and numbers != sorted(numbers) and not reading_of(network).is_labelled_by_table:
        raise ValueError(
            f"`{what}` has no labels, and the graph lists its nodes in the order {numbers[:4]}. For rows in the order "
            f"of those numbers, pass a Series or DataFrame with a named index; for the graph's order, node_key=False."
        )


def _read_outcome(network: Network, name: str) -> np.ndarray:
    if name not in network.attributes:
        raise ValueError(f"there is no attribute {name!r}. There are {sorted(network.attributes)}.")
    note_use(network, name)
    values, is_text = as_numbers(network.attributes[name])
    if is_text.any():
        node = np.flatnonzero(is_text)[0]
        raise ValueError(f"node {network.nodes[node]!r} has {network.attributes[name][node]!r}. Recode it as 0 or 1.")
    return values
