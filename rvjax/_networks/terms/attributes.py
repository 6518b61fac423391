"""Reads node attributes and dyadic covariates for terms."""

import collections
import contextlib
import difflib
import numbers as number_types
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from rvjax._inputs.labels import canonical, is_blank, plain, trim
from rvjax._networks.network import Network, name_pair, note_doubt, note_use, possible_dyads, reading_of
from rvjax._networks.reading.covariates import align
from rvjax._networks.reading.misreads import number_advice
from rvjax._networks.record import Order
from rvjax._networks.terms.expressions import as_argument, compute
from rvjax._networks.terms.formula import MAX_STATISTICS
from rvjax._networks.terms.levels import dictionary_order, level_name, select
from rvjax._networks.terms.syntax import Tree, read_tree
from rvjax._networks.terms.vectors import Level

Column = tuple[str, list[Any]]  # a name, and a value for each node, which is None outside those asked for


class Factor(NamedTuple):
    name: str
    levels: list[str]
    codes: np.ndarray  # each node's position among the levels, or -1
    sorts_as_in_r: bool = True

    def members(self) -> Iterator[tuple[str, np.ndarray]]:
        return ((level, self.codes == code) for code, level in enumerate(self.levels))


def mode(network: Network, number: int) -> Any:
    """Which nodes are in mode 1, or in mode 2. For 0 it is None, which stands for all."""
    if not number:
        return None
    note_use(network, Order.OF_MODES)
    return np.equal(np.asarray(network.second_mode), number == 2)


def _unknown(kind: str, name: Any, known: Iterable[str]) -> str:
    known = sorted(map(str, known))
    close = difflib.get_close_matches(str(name), known, 1) or [k for k in known if k.lower() == str(name).lower()]
    return f"the network has no {kind} {name!r}. " + (f"Did you mean {close[0]!r}?" if close else f"It has {known}.")


def _column(network: Network, name: Any, among: np.ndarray | None) -> list[Any]:
    """The attribute's values, with None for the nodes outside `among`."""
    if isinstance(name, str) and name not in network.attributes:
        name = next((known for known in network.attributes if trim(known) == trim(name)), name)
    if not isinstance(name, str) or name not in network.attributes:
        raise ValueError(_unknown("node attribute", str(name)[:80], network.attributes))
    note_use(network, name)
    values = list(network.attributes[name])
    for index, (node, value) in enumerate(zip(network.nodes, values, strict=True)):
        if among is not None and not among[index]:
            values[index] = None
        elif is_blank(value):
            raise ValueError(f"attribute {name!r} is missing for node {node!r}. Fill it in, or drop the node.")
    return values


def _as_specification(network: Network, attr: Any) -> Any:
    """Text with a tilde, given from Python, is read as it would be in a formula."""
    is_formula = isinstance(attr, str) and "~" in attr and attr not in network.attributes
    return as_argument(read_tree(attr)) if is_formula else attr


def _columns(network: Network, attr: Any, among: np.ndarray | None) -> list[Column]:
    """From a name, an expression, or several of them."""
    attr = _as_specification(network, attr)
    if not isinstance(attr, Tree):
        if not isinstance(attr, list | tuple) or not 0 < len(attr) <= MAX_STATISTICS:
            return [(str(attr), _column(network, attr, among))]
        return [column for part in attr for column in _columns(network, part, among)]
    if attr.calls("cbind") and attr.arguments:
        columns = [_columns(network, part, among)[0] for part in attr.arguments[:MAX_STATISTICS]]
        return [(name or text, values) for name, (text, values) in zip(attr.keywords, columns, strict=False)]
    values = _expression(network, attr, among)
    while attr.calls("%>%", "COLLAPSE_SMALLEST", "~"):  # these keep their attribute's name
        attr = attr.arguments[attr.keywords.index("object") if "object" in attr.keywords else 0]
    return [(attr.value if attr.kind == "text" else attr.text, values)]


def _expression(network: Network, tree: Tree, among: np.ndarray | None) -> list[Any]:
    """As in ergm, a mean or a factor's levels are those of both modes, unless the other mode lacks the attribute."""
    last = tree.arguments[1] if tree.calls("%>%") else tree
    if among is not None and not last.calls("COLLAPSE_SMALLEST"):
        with contextlib.suppress(ValueError):
            values = _evaluate(network, tree, None, may_mix=False)
            if all(x == x for x, is_wanted in zip(values, among, strict=True) if is_wanted):
                return [x if is_wanted else None for x, is_wanted in zip(values, among, strict=True)]
    return _evaluate(network, tree, among, may_mix=True)


def _evaluate(network: Network, tree: Tree, among: np.ndarray | None, may_mix: bool) -> list[Any]:
    """On the nodes in `among` alone. `may_mix` allows an attribute with both text and numbers."""
    chosen = np.arange(len(network.nodes)) if among is None else np.flatnonzero(among)

    def look_up(name: str) -> np.ndarray:
        column = np.fromiter(map(plain, _column(network, name, among)), object)[chosen]
        if not may_mix and len({isinstance(x, str) for x in column}) > 1:
            raise ValueError(f"attribute {name!r} mixes text and numbers.")
        return column

    computed = compute(tree, look_up, network.attributes)
    if computed.shape != chosen.shape:
        raise ValueError(f"{tree.text[:60]} must give a value for each node.")
    if not _names_attribute(network, tree):
        note_by_position(network, tree.text[:60], computed)
    is_text = any(isinstance(x, str) for x in computed)
    values = np.full(len(network.nodes), None, object)
    values[chosen] = np.fromiter((str(x) if is_text and x == x else x for x in computed), object)
    return values.tolist()


def _names_attribute(network: Network, tree: Tree) -> bool:
    is_name = tree.kind != "call" and tree.value in network.attributes
    return is_name or any(_names_attribute(network, argument) for argument in tree.arguments)


def two_sides(network: Network, attrs: Any) -> list[Any]:
    """The rows and columns of "a ~ b", with None for a dot. Anything else serves as both."""
    attrs = _as_specification(network, attrs)
    if not (isinstance(attrs, Tree) and attrs.calls("~")):
        return [attrs, attrs]
    return [
        None if side.text == "." else side.value if side.kind in ("name", "text") else side for side in attrs.arguments
    ]


def numbers(network: Network, attr: Any, among: np.ndarray | None = None) -> list[tuple[str, np.ndarray]]:
    """The name and values of each column, with zeros outside `among`."""
    found = []
    for name, cells in _columns(network, attr, among):
        cells = [cell.position if isinstance(cell, Level) else cell for cell in cells]
        values = [0 if cell is None else canonical(cell) if isinstance(cell, str) else cell for cell in cells]
        for node, value in zip(network.nodes, values, strict=True):
            if not isinstance(value, number_types.Real) or not np.isfinite(float(value)):
                raise ValueError(
                    f"attribute {name!r} must be a finite number, but it is {value!r} for node {node!r}."
                    + number_advice(value)
                )
        found.append((name, np.array(values, float)))
    return found


def one_number(network: Network, attr: Any) -> tuple[str, np.ndarray]:
    first, *rest = numbers(network, attr)
    if rest:
        raise ValueError("it takes one attribute. Repeat it for each.")
    return first


def factor(network: Network, attr: Any, levels: Any = None, base: Any = None, among: Any = None) -> Factor:
    """The chosen levels, which sort as in R: text without regard to case. Several attributes are joined by dots.

    With no attribute, there is one level without a name.
    """
    if attr is None:
        return Factor("", [""], np.zeros(len(network.nodes), np.int32) if among is None else among.astype(np.int32) - 1)
    names, columns = zip(*_columns(network, attr, among), strict=True)
    name = ".".join(names)
    if any(value != value for column in columns for value in column):
        raise ValueError(f"{name} is NaN for some nodes.")
    listed = {x.value: x.position for x in columns[0] if isinstance(x, Level) and x.is_listed and len(columns) == 1}
    values, *others = ([x.value if isinstance(x, Level) else x for x in column] for column in columns)
    if others:
        rows = zip(values, *others, strict=True)
        values = [None if row[0] is None else ".".join(map(level_name, row)) for row in rows]
    found = {value for value in values if value is not None}
    if len({isinstance(value, str) for value in found}) > 1:
        raise ValueError(f"attribute {name!r} mixes text and numbers: {sorted(map(repr, found))[:6]}. Use one type.")
    sizes = collections.Counter(values)

    def choose(text_order: Callable[[str], Any]) -> list[Any]:
        ordered = sorted(found, key=lambda x: listed[x] if listed else text_order(x) if isinstance(x, str) else x)
        return [ordered[k] for k in select(list(map(level_name, ordered)), levels, base, [sizes[x] for x in ordered])]

    chosen = choose(lambda text: (text.casefold(), text.swapcase()))
    chosen_in_r = choose(dictionary_order)
    codes = {level: code for code, level in enumerate(chosen)}
    if len(codes) < len(chosen):
        raise ValueError("levels lists one twice.")
    if set(chosen) != set(chosen_in_r):
        note_order(network, name)
    positions = np.array([codes.get(value, -1) for value in values], np.int32)
    return Factor(name, list(map(level_name, chosen)), positions, chosen == chosen_in_r)


def note_order(network: Network, name: str) -> None:
    """For levels that were chosen by position, and that R would have in another order."""
    note_doubt(
        network,
        f"The levels of {name!r} have signs or accents, which R sorts in another order in most locales, so it would "
        f"leave out other levels. To be sure of them, list their names in levels=.",
    )


def groups(network: Network, attr: Any, levels: Any) -> Factor:
    """`factor`, for a term that counts within levels."""
    found = factor(network, attr, levels)
    note_pooling(network, found)
    return found


def note_pooling(network: Network, found: Factor) -> None:
    """For a term in which ergm takes the levels that were left out for one more."""
    if (found.codes < 0).any():
        note_doubt(
            network,
            f"The levels of {found.name!r} that levels= leaves out count for nothing, as statnet's manual says, but "
            f"for this term ergm itself pools them into one more level. To repeat an analysis from R, pool them in an "
            f"attribute and drop levels=.",
        )


def note_by_position(network: Network, what: str, values: Iterable[Any]) -> None:
    """For values that were typed out, one for each node."""
    rows = reading_of(network).rows or []
    if rows != sorted(rows) and len(set(values)) > 1:
        note_doubt(
            network,
            f"{what} was read in the graph's order of nodes, which is not the node table's. To be sure, store it as an "
            f"attribute.",
        )


def dyad_values(network: Network, source: Any, attrname: str | None, name: str | None) -> tuple[str, np.ndarray]:
    """The end of a term's label, and a square matrix in the order of the nodes. From a matrix, a graph or its name."""
    name = name or attrname or (source if isinstance(source, str) else None)
    if isinstance(source, str):
        if source not in network.matrices:
            raise ValueError(_unknown("matrix", source, network.matrices) + " Pass matrices={name: matrix} to ERGM.")
        source = network.matrices[source]
    matrix = np.where(possible_dyads(network), align(network, source, attrname), 0)
    if not np.isfinite(matrix).all():
        raise ValueError(f"the matrix is missing or infinite between {name_pair(network, ~np.isfinite(matrix))}.")
    if not network.directed and (unequal := ~np.isclose(matrix, matrix.T, rtol=1e-6, atol=0)).any():
        raise ValueError(
            f"the network is undirected, but the matrix is not symmetric for {name_pair(network, unequal)}."
        )
    return "" if name is None else f".{name}", matrix if network.directed else (matrix + matrix.T) / 2
