"""Terms of node attributes and dyadic covariates, with statnet's names, arguments and labels."""

from collections.abc import Callable
from typing import Any

import numpy as np

from rvjax._networks.network import Network
from rvjax._networks.terms import attributes
from rvjax._networks.terms import statistics as stat
from rvjax._networks.terms.formula import Formula, term
from rvjax._networks.terms.structural_terms import Statistics, mode


def _levels(network: Network, attr: str, levels: Any, among: np.ndarray | None = None) -> list[tuple[str, np.ndarray]]:
    found = list(attributes.categories(network, attr, among).items())
    return [found[index] for index in attributes.select([name for name, _ in found], levels)]


def _end_terms(
    kind: str, prefix: str, ends: str, tail: int = 1, head: int = 1, number: int = 0
) -> list[Callable[..., Formula]]:
    """The factor and the covariate term that count these ends of ties. `number` is a mode's."""

    def of(label: str, values: np.ndarray) -> stat.Statistic:
        return stat.NodeSum(label, tail=values * float(tail), head=values * float(head))

    @term(kind, f"{prefix}factor", f"For each level of `attr` but by default the first, how often it is at {ends}.")
    def factor(network: Network, attr: str, base: Any = None, levels: Any = -1) -> Statistics:
        if base is not None:  # statnet's older way to name the levels left out
            levels = [-position for position in np.ravel(base).tolist() if position] or True
        for name, members in _levels(network, attr, levels, mode(network, number) if number else None):
            yield of(f"{prefix}factor.{attr}.{name}", members)

    @term(kind, f"{prefix}cov", f"The sum of `attr` over {ends}.")
    def covariate(network: Network, attr: str) -> Statistics:
        yield of(f"{prefix}cov.{attr}", attributes.numeric(network, attr, mode(network, number) if number else None))

    return [factor, covariate]


nodefactor, nodecov = _end_terms("any", "node", "the ends of ties")
nodeifactor, nodeicov = _end_terms("directed", "nodei", "the receivers of ties", tail=0)
nodeofactor, nodeocov = _end_terms("directed", "nodeo", "the senders of ties", head=0)
b1factor, b1cov = _end_terms("bipartite", "b1", "the first mode's ends of ties", number=1)
b2factor, b2cov = _end_terms("bipartite", "b2", "the second mode's ends of ties", number=2)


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
