"""The exact likelihood of `mutual` with dyad-independent terms, under which pairs of nodes are independent."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from rvjax._core.pytree import Array
from rvjax._networks.terms import design
from rvjax._networks.terms.statistics import Mutual, Reach, Statistic

_STATES = np.array([[0, 0], [1, 0], [0, 1], [1, 1]], bool)  # of the tie one way and the tie back


def are_independent(statistics: tuple[Statistic, ...]) -> bool:
    """Whether pairs are, while single ties are not."""
    dependent = [statistic for statistic in statistics if statistic.reach != Reach.NOTHING]
    return bool(dependent) and all(isinstance(statistic, Mutual) for statistic in dependent)


class Pairs(NamedTuple):
    """A row for each distinct kind of pair."""

    changes: Array  # (2, rows, statistics): for the tie each way, when the other is absent
    is_mutual: Array  # (statistics,)
    possible: Array  # (4, rows): the states that the model allows
    seen: Array  # (4, rows): those that agree with the data; several where a tie is missing
    counts: Array

    @classmethod
    def of(cls, statistics: tuple[Statistic, ...], ties: np.ndarray, free: np.ndarray, unseen: np.ndarray) -> "Pairs":
        forward = design.list_dyads(free | free.T, directed=False)
        both = (tuple(forward), tuple(forward[::-1]))
        is_free, is_tied, is_unseen = (np.stack([matrix[way] for way in both], 1) for matrix in (free, ties, unseen))
        possible = (~_STATES[None] | is_free[:, None]).all(2)
        seen = possible & ((_STATES[None] == is_tied[:, None]) | is_unseen[:, None]).all(2)
        changes = [design.changes(statistics, np.zeros_like(ties), True, np.stack(way)) for way in both]
        changes = [np.where(is_free[:, [way]], change, 0) for way, change in enumerate(changes)]
        rows, counts, _ = design.compress(np.hstack([*changes, possible, seen]), np.ones(len(seen), bool))
        masks = (rows[:, -8:].T > 0) | (counts == 0)[None]  # a row of padding allows every state
        return cls(
            np.stack(np.split(rows[:, :-8], 2, axis=1)),
            np.array([isinstance(statistic, Mutual) for statistic in statistics], float),
            masks[:4],
            masks[4:],
            counts,
        )

    def log_likelihood(self, coefficients: jax.Array) -> jax.Array:
        there, back = self.changes @ coefficients
        logits = jnp.stack([jnp.zeros_like(there), there, back, there + back + self.is_mutual @ coefficients])
        seen, possible = (
            jax.nn.logsumexp(jnp.where(states, logits, -jnp.inf), axis=0) for states in (self.seen, self.possible)
        )
        return self.counts @ (seen - possible)
