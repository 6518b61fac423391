"""The exact likelihood, from a table of every way in which one person can answer."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from rvjax._core.pytree import Array, take


def _patterns(count: int) -> np.ndarray:
    """(2 ** count, count), with row r holding the bits of r, lowest first."""
    return (np.arange(2**count)[:, None] >> np.arange(count)) & 1


class Enumeration(NamedTuple):
    """A pattern's place in the table is the number whose bits are its answers."""

    complete_means: Array  # the statistics of the people with no gaps, divided by their number
    num_complete: Array | float
    completions: tuple[Array, ...]  # for each number of gaps: (distinct rows, ways to fill them in), as places
    counts: tuple[Array, ...]  # of the people with each of those rows

    @classmethod
    def of(cls, answers: np.ndarray, complete_statistics: Array, room: int) -> "Enumeration | None":
        """None if there are more than `room` ways to fill in the distinct rows that have gaps."""
        has_gaps = np.isnan(answers).any(1)
        rows, people = np.unique(np.nan_to_num(answers[has_gaps], nan=2).astype(np.int8), axis=0, return_counts=True)
        num_gaps = (rows == 2).sum(1)
        if (2.0**num_gaps).sum() > room:
            return None
        bits = 1 << np.arange(answers.shape[1])
        completions, counts = [], []
        for number in np.unique(num_gaps):
            own = rows[num_gaps == number]
            gaps = bits[np.nonzero(own == 2)[1]].reshape(-1, number)
            completions.append((((own == 1) @ bits)[:, None] + gaps @ _patterns(number).T).astype(np.int32))
            counts.append(people[num_gaps == number] * 1.0)
        num_complete = np.float64((~has_gaps).sum())
        return cls(complete_statistics / float(max(num_complete, 1)), num_complete, tuple(completions), tuple(counts))

    def log_likelihood(self, theta: jax.Array, thresholds: jax.Array, couplings: jax.Array) -> jax.Array:
        """`couplings` is the symmetric matrix. The table is built from two halves of the items, by one product."""
        half = len(thresholds) // 2
        parts = (slice(half, None), slice(None, half))
        high, low = (_patterns(len(thresholds[part])).astype(theta.dtype) for part in parts)
        high_alone, low_alone = (
            x @ thresholds[part] + ((x @ couplings[part, part]) * x).sum(1) / 2
            for x, part in zip((high, low), parts, strict=True)
        )
        table = (high_alone[:, None] + low_alone[None] + high @ couplings[parts] @ low.T).reshape(-1)
        log_z = jax.nn.logsumexp(table)
        total = self.num_complete * (theta @ self.complete_means - log_z)
        for places, counts in zip(self.completions, self.counts, strict=True):
            total += counts @ (jax.nn.logsumexp(take(table, jnp.asarray(places)), axis=1) - log_z)
        return jnp.asarray(total)
