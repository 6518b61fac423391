"""The options that say how to read a network."""

import dataclasses
from typing import Any

import numpy as np


@dataclasses.dataclass(frozen=True)
class Options:
    """The arguments of `rvjax.networks.network` of the same names, checked."""

    directed: bool | None
    bipartite: bool | str | None
    first_mode: Any
    node_key: Any
    edge_ends: tuple[Any, Any] | None
    edge_value: Any
    binarize: bool

    @property
    def names_value(self) -> bool:
        return self.edge_value is not None and self.edge_value is not False

    def __post_init__(self) -> None:
        for name in ("directed", "binarize"):
            if getattr(self, name) not in (None, True, False):
                raise TypeError(f"{name} must be True or False, not {getattr(self, name)!r}.")
        if not isinstance(self.bipartite, bool | str | None) and not np.array_equal(self.bipartite, 0):
            raise TypeError(
                f"bipartite must be True or the name of a node attribute, not {self.bipartite!r}. If the first k of n "
                f'nodes are the first mode, pass nodes={{"mode": [1] * k + [2] * (n - k)}}, bipartite="mode".'
            )
        ends = self.edge_ends
        if ends is not None and (not isinstance(ends, tuple | list) or len(ends) != 2 or ends[0] == ends[1]):
            raise TypeError(f'edge_ends must name two columns, such as ("from", "to"), not {ends!r}.')
        for name in ("node_key", "edge_value"):
            if getattr(self, name) is True or isinstance(getattr(self, name), list | np.ndarray):
                raise TypeError(f"{name} must name one column, or be False, not {getattr(self, name)!r}.")
        if self.first_mode is not None and not self.bipartite:
            raise ValueError('first_mode needs bipartite="attribute", the node attribute that holds the mode.')
