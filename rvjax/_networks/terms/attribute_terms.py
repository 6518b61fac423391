"""Terms of node attributes and dyadic covariates, with statnet's names, arguments and labels."""

from typing import Any

import numpy as np

from rvjax._networks.network import Network
from rvjax._networks.terms import attributes
from rvjax._networks.terms import statistics as stat
from rvjax._networks.terms.formula import term
from rvjax._networks.terms.structural_terms import Statistics, mode


def _levels(network: Network, attr: str, levels: Any, among: np.ndarray | None = None) -> list[tuple[str, np.ndarray]]:
    found = list(attributes.categories(network, attr, among).items())
    return [found[index] for index in attributes.select([name for name, _ in found], levels)]


def _sum(label: str, values: np.ndarray, tail: bool = True, head: bool = True) -> stat.Statistic:
    return stat.NodeSum(label, tail=values * float(tail), head=values * float(head))


def _factor(
    prefix: str,
    network: Network,
    attr: str,
    base: Any,
    levels: Any,
    among: np.ndarray | None = None,
    **ends: bool,
) -> Statistics:
    if base is not None:  # statnet's older way to name the levels left out
        levels = [-position for position in np.ravel(base).tolist() if position] or True
    for name, members in _levels(network, attr, levels, among):
        yield _sum(f"{prefix}.{attr}.{name}", members, **ends)


@term()
def nodematch(network: Network, attr: str, diff: bool = False, keep: Any = None, levels: Any = None) -> Statistics:
    """Ties within a level of `attr`: in one statistic, or with `diff` one for each level."""
    if not isinstance(diff, bool):
        raise ValueError(f"diff must be TRUE or FALSE, not {diff!r}.")
    chosen = _levels(network, attr, keep if levels is None else levels)
    if diff:
        for name, members in chosen:
            yield stat.Between(f"nodematch.{attr}.{name}", senders=members, receivers=members, symmetric=False)
        return
    codes = np.full(len(network.nodes), -1, np.int32)
    for code, (_, members) in enumerate(chosen):
        codes[members] = code
    yield stat.Match(f"nodematch.{attr}", codes=codes)


@term()
def nodefactor(network: Network, attr: str, base: Any = None, levels: Any = -1) -> Statistics:
    """The ends of ties at each level of `attr`, by default without the first."""
    return _factor("nodefactor", network, attr, base, levels)


@term("directed")
def nodeifactor(network: Network, attr: str, base: Any = None, levels: Any = -1) -> Statistics:
    """Ties received by each level of `attr`."""
    return _factor("nodeifactor", network, attr, base, levels, tail=False)


@term("directed")
def nodeofactor(network: Network, attr: str, base: Any = None, levels: Any = -1) -> Statistics:
    """Ties sent by each level of `attr`."""
    return _factor("nodeofactor", network, attr, base, levels, head=False)


@term("bipartite")
def b1factor(network: Network, attr: str, base: Any = None, levels: Any = -1) -> Statistics:
    """Ties of each level of `attr` in the first mode."""
    return _factor("b1factor", network, attr, base, levels, mode(network, 1))


@term("bipartite")
def b2factor(network: Network, attr: str, base: Any = None, levels: Any = -1) -> Statistics:
    """Ties of each level of `attr` in the second mode."""
    return _factor("b2factor", network, attr, base, levels, mode(network, 2))


@term()
def nodemix(network: Network, attr: str, *, levels: Any = None, levels2: Any = -1) -> Statistics:
    """Ties between each pair of levels, by default without the first pair."""
    bipartite = network.second_mode is not None
    rows, columns = (_levels(network, attr, levels, mode(network, side) if bipartite else None) for side in (1, 2))
    if len(rows) > attributes.MAX_STATISTICS:
        raise ValueError(f"attribute {attr!r} has {len(rows)} levels, too many to pair. Merge some.")
    cells = [
        (a, b) for j, b in enumerate(columns) for i, a in enumerate(rows) if network.directed or bipartite or i <= j
    ]
    for index in attributes.select([f"{a[0]}.{b[0]}" for a, b in cells], levels2):
        (first, senders), (second, receivers) = cells[index]
        label = f"mix.{attr}.{first}.{second}"
        yield stat.Between(label, senders=senders, receivers=receivers, symmetric=not network.directed)


@term()
def nodecov(network: Network, attr: str) -> Statistics:
    """The sum over ties of `attr` at both ends."""
    yield _sum(f"nodecov.{attr}", attributes.numeric(network, attr))


@term("directed")
def nodeicov(network: Network, attr: str) -> Statistics:
    """The sum over ties of the receiver's `attr`."""
    yield _sum(f"nodeicov.{attr}", attributes.numeric(network, attr), tail=False)


@term("directed")
def nodeocov(network: Network, attr: str) -> Statistics:
    """The sum over ties of the sender's `attr`."""
    yield _sum(f"nodeocov.{attr}", attributes.numeric(network, attr), head=False)


@term("bipartite")
def b1cov(network: Network, attr: str) -> Statistics:
    """The sum over ties of `attr` at the first mode's end."""
    yield _sum(f"b1cov.{attr}", attributes.numeric(network, attr, mode(network, 1)))


@term("bipartite")
def b2cov(network: Network, attr: str) -> Statistics:
    """The sum over ties of `attr` at the second mode's end."""
    yield _sum(f"b2cov.{attr}", attributes.numeric(network, attr, mode(network, 2)))


@term()
def absdiff(network: Network, attr: str, pow: float = 1) -> Statistics:
    """The sum over ties of the absolute difference in `attr`, to the power `pow`."""
    if not pow > 0:
        raise ValueError(f"pow must be positive, not {pow!r}.")
    values = attributes.numeric(network, attr)
    label = f"absdiff{'' if pow == 1 else f'{pow:.15g}'}.{attr}"
    yield stat.Distance(label, values=values - values.min(), power=pow)


@term()
def edgecov(network: Network, x: Any, *, name: str | None = None) -> Statistics:
    """The sum over ties of a matrix, given itself (and labelled `name`) or by its name in the network."""
    name = name or (x if isinstance(x, str) else None)
    yield stat.DyadValues("edgecov" if name is None else f"edgecov.{name}", matrix=attributes.dyad_values(network, x))
