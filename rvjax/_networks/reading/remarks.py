"""What a model says about its network, once the formula has shown which parts matter."""

import dataclasses
from collections.abc import Callable, Iterator, Mapping
from typing import Any, TypeVar

import numpy as np

from rvjax._inputs.labels import Lookup, canonical, remarks_on_levels
from rvjax._networks.network import Network, reading_of
from rvjax._networks.reading.modes import FIRST_VALUES
from rvjax._networks.reading.tables import simple_name

Built = TypeVar("Built")

# Each of these ties or independent cycles halves the odds that one mode looks like two by chance.
_BEYOND_CHANCE = 10


def build_on(network: Network, matrices: Mapping[str, Any], build: Callable[[Network], Built]) -> tuple[Network, Built]:
    """Builds a formula's terms on a copy with more matrices, which records what they use.

    A column that was guessed to be the key is read as a covariate instead if a term uses it.
    """
    reading = reading_of(network).copy()
    network = dataclasses.replace(network, matrices={**network.matrices, **matrices}, _reading=reading)
    built = build(network)
    if reading.without_guess is None or str(reading.guessed_key) not in reading.used:
        return network, built
    network, built = build_on(reading.without_guess, matrices, build)
    reading_of(network).remark(
        f"Column {reading.guessed_key!r} of the node table holds the network's labels, but was not taken for the key "
        f"because the formula uses it. Pass node_key={reading.guessed_key!r} if it is the key, or else node_key=False."
    )
    return network, built


def doubts(network: Network) -> tuple[str, ...]:
    """The warnings for what has been used so far. Raises if that depends on a reading that is not settled."""
    found = reading_of(network).open_doubts()
    for doubt in found:
        if doubt.is_fatal:
            raise ValueError(doubt.text)
    return (*dict.fromkeys(doubt.text for doubt in found), *_on_spellings(network))


def remarks(network: Network) -> tuple[str, ...]:
    """For a model of the ties themselves, to which the modes matter too."""
    return (*doubts(network), *_on_modes(network))


def _on_spellings(network: Network) -> Iterator[str]:
    """Of the levels that a formula uses, and of the nodes' labels."""
    for name, column in network.attributes.items():
        if name in reading_of(network).used:
            yield from remarks_on_levels(f"Attribute {name!r}", f"nodes[{name!r}]", column)
    for first, second, *_ in Lookup(network.nodes).lookalikes():
        if network.second_mode is None or network.second_mode[first] == network.second_mode[second]:
            yield (
                f"{network.nodes[first]!r} and {network.nodes[second]!r} were read as two nodes. "
                f"If they are one, spell them alike."
            )
            return


def _on_modes(network: Network) -> Iterator[str]:
    if network.second_mode is not None or reading_of(network).is_one_mode:
        return
    tails, heads = np.nonzero(network.adjacency if network.directed else np.triu(network.adjacency))
    ending = "but it was fitted as one mode, where any two nodes can be tied"
    for name, column in sorted(network.attributes.items(), key=lambda item: item[0] not in FIRST_VALUES):
        if len(tails) >= (1 if simple_name(name) in (*FIRST_VALUES, "mode") else _BEYOND_CHANCE):
            kinds = np.array([str(canonical(cell)) for cell in column])
            if len(set(kinds)) == 2 and (kinds[tails] != kinds[heads]).all():
                # A formula that uses the attribute models the split itself.
                if name not in reading_of(network).used or name in FIRST_VALUES:
                    yield (
                        f"Every tie joins the two values of {name!r}, as in a two-mode network, {ending}. "
                        f"Pass bipartite={name!r}, or bipartite=False if it has one mode."
                    )
                return
    if reading_of(network).has_two_sided_ends or _has_only_even_cycles(tails, heads, len(network.nodes)):
        yield (
            f"The nodes fall into two sets with no tie inside either, as in a two-mode network, {ending}. Pass "
            f'bipartite=True for an edge table or bipartite="attribute" for a graph, or bipartite=False if it has '
            f"one mode."
        )


def _has_only_even_cycles(tails: np.ndarray, heads: np.ndarray, count: int) -> bool:
    """Whether the graph can be coloured with two colours, and has too many cycles for that to be chance."""
    from scipy.sparse import coo_array, csgraph

    def components(tails: np.ndarray, heads: np.ndarray, count: int) -> int:
        graph = coo_array((np.ones(len(tails), bool), (tails, heads)), (count, count))
        return int(csgraph.connected_components(graph, directed=False)[0])

    if not _BEYOND_CHANCE <= len(tails) <= count**2 / 2:
        return False
    parts = components(tails, heads, count)
    num_pairs = len(np.unique(np.minimum(tails, heads) * count + np.maximum(tails, heads)))
    # Two copies of the nodes, with every tie crossing between them, split in two wherever no cycle is odd.
    doubled = components(np.r_[tails, tails + count], np.r_[heads + count, heads], 2 * count)
    return doubled == 2 * parts and num_pairs - count + parts >= _BEYOND_CHANCE
