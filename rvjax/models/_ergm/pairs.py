"""The exact likelihood of terms that look no further than the tie back, under which pairs of nodes are independent."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from rvjax._core.pytree import Array
from rvjax._networks.terms import design
from rvjax._networks.terms.statistics import Statistic

_STATES = np.array([[0, 0], [1, 0], [0, 1], [1, 1]], bool)  # of the tie one way and the tie back


class Pairs(NamedTuple):
    """A row for each distinct kind of pair."""

    totals: Array  # (3, rows, statistics): what each state but the empty one adds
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
        there, back = (design.changes(statistics, np.zeros_like(ties), True, np.stack(way)) for way in both)
        mutual = there + design.changes(statistics, np.triu(free), True, np.stack(both[1]))
        totals = [np.where(possible[:, [state]], x, 0) for state, x in enumerate((there, back, mutual), 1)]
        rows, counts, _ = design.compress(np.hstack([*totals, possible, seen]), np.ones(len(seen), bool))
        masks = (rows[:, -8:].T > 0) | (counts == 0)[None]  # a row of padding allows every state
        return cls(np.stack(np.split(rows[:, :-8], 3, axis=1)), masks[:4], masks[4:], counts)

    def log_likelihood(self, coefficients: jax.Array) -> jax.Array:
        logits = jnp.pad(self.totals @ coefficients, ((1, 0), (0, 0)))
        seen = jax.nn.logsumexp(jnp.where(self.seen, logits, -jnp.inf), axis=0)
        possible = jax.nn.logsumexp(jnp.where(self.possible, logits, -jnp.inf), axis=0)
        return jnp.matmul(self.counts, seen - possible)
