"""Constraints on the networks that a model allows, in statnet's spelling."""

import dataclasses
from typing import Any

import numpy as np

from rvjax._networks.network import Network, name_pair, possible_dyads
from rvjax._networks.terms import attributes
from rvjax._networks.terms.bitgraph import IN, OUT
from rvjax._networks.terms.expressions import call
from rvjax._networks.terms.families.degrees import OutOfBounds
from rvjax._networks.terms.syntax import read_sum


@dataclasses.dataclass
class Constraints:
    """Each method is a constraint, and narrows these."""

    network: Network
    free: np.ndarray  # the dyads that may be tied
    fewest: np.ndarray  # (2, nodes): bounds on the out-degree and the in-degree, which are one if undirected
    most: np.ndarray
    has_blocks: bool = False
    has_fixed_ties: bool = False

    def edges(self) -> None:
        if self.network.missing is not None:
            raise ValueError("with missing dyads the number of edges is unknown. Use the term edges instead.")
        self.has_fixed_ties = True

    def blockdiag(self, attr: Any) -> None:
        codes = attributes.factor(self.network, attr).codes
        self.free = self.free & (codes[:, None] == codes)
        self.has_blocks = True
        if (across := self.network.adjacency & ~self.free).any():
            raise ValueError(f"{name_pair(self.network, across)} are tied, but in different blocks. Remove the tie.")

    def bd(
        self, attribs: Any = None, maxout: Any = None, maxin: Any = None, minout: Any = None, minin: Any = None
    ) -> None:
        if attribs is not None:
            raise ValueError("attribs is not supported. Name the bound, as in bd(maxout=5).")
        if not self.network.directed:
            if maxin is not None or minin is not None:
                raise ValueError("an undirected network takes maxout and minout, for its degrees.")
            maxin, minin = maxout, minout
        self.most = np.fmin(self.most, [self._bound(value) for value in (maxout, maxin)])
        self.fewest = np.fmax(self.fewest, [self._bound(value) for value in (minout, minin)])
        degrees = np.stack([self.network.adjacency.sum(axis) for axis in (1, 0)])
        unseen = 0 if self.network.missing is None else np.stack([self.network.missing.sum(axis) for axis in (1, 0)])
        if (outside := np.argwhere((degrees > self.most) | (degrees + unseen < self.fewest))).size:
            side, node = outside[0]
            kind = ("out-degree", "in-degree")[side] if self.network.directed else "degree"
            raise ValueError(f"node {self.network.nodes[node]!r} has {kind} {degrees[side, node]}. Widen the bounds.")

    def _bound(self, value: Any) -> np.ndarray:
        """For each node, with NaN for none."""
        if isinstance(value, str) or hasattr(value, "text"):
            return attributes.one_number(self.network, value)[1]
        bound = np.ravel(np.array(np.nan if value is None else value, float))
        count = len(self.network.nodes)
        if len(bound) not in (1, count) or (bound < 0).any() or (bound[np.isfinite(bound)] % 1).any():
            raise ValueError(f"a bound must be a whole number, one for each of the {count} nodes, or an attribute.")
        attributes.note_by_position(self.network, "A bound of bd", np.nan_to_num(bound, nan=-1))
        return np.broadcast_to(bound, count)

    def barrier(self) -> OutOfBounds | None:
        """The statistic that is zero just where every degree is within its bounds."""
        has_max, has_min = self.most < self.free.sum(1), self.fewest > 0
        if not (has_max | has_min).any():
            return None
        # Single ties, or pairs of them if their number is fixed, must be able to reach every allowed network.
        is_one_sided = self.network.directed and not (has_max | has_min).any(1).all()
        if has_min.any() and (self.has_fixed_ties or (has_max.any() and not is_one_sided)):
            raise ValueError(
                "Lower bounds on degrees go with upper ones only on one side of a directed network, and not with edges."
            )
        if (has_min & (self.fewest >= self.most)).any():
            raise ValueError("Fixed degrees are not supported. Give bd a minimum below its maximum.")
        room = np.minimum(self.most, self.free.sum(1)).sum(1).min() - self.network.adjacency.sum()
        if self.has_fixed_ties and not is_one_sided and room < 2:
            raise ValueError("Together, edges and bd fix every degree, which is not supported. Drop one of them.")
        return OutOfBounds("bd", fewest=self.fewest, most=self.most, sides=(OUT, IN)[: 1 + self.network.directed])


def read_constraints(text: str | None, network: Network) -> Constraints:
    count = len(network.nodes)
    found = Constraints(network, possible_dyads(network), np.zeros((2, count)), np.full((2, count), float(count)))
    if not isinstance(text, str | None):
        raise TypeError(f'constraints must be text, such as "~bd(maxout=5)", not {text!r}.')
    for tree in read_sum(text or "."):
        if tree.text == ".":
            continue
        if tree.kind == "text" or tree.value not in ("bd", "blockdiag", "edges"):
            raise ValueError(f"The constraint {tree.text[:40]} is not supported. There are bd, blockdiag and edges.")
        try:
            call(getattr(Constraints, tree.value), tree, found)
        except (TypeError, ValueError) as error:
            raise ValueError(f"Constraint {tree.value}: {error}") from None
    return found
