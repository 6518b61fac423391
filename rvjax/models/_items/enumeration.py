"""The exact likelihood, from a table of every way in which one person can answer."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from rvjax._core.pytree import Array, take
from rvjax.models._items.layout import Layout
from rvjax.models._items.tables import Tables


def _patterns(levels: np.ndarray) -> np.ndarray:
    """(patterns, items), with row r holding the digits of r, lowest first."""
    return np.indices(levels[::-1].tolist()).reshape(len(levels), -1)[::-1].T


def count_patterns(layout: Layout) -> int:
    return math.prod((layout.tops() + 1).tolist())


class Enumeration(NamedTuple):
    """Of one group. A pattern's place in the table is the number whose digits are its scores."""

    complete_means: Array  # the statistics of the people with no gaps, divided by their number
    num_complete: Array | float
    completions: tuple[Array, ...]  # for each number of ways to fill in a row: (distinct rows, ways), as places
    counts: tuple[Array, ...]  # of the people with each of those rows

    @classmethod
    def of(cls, layout: Layout, answers: np.ndarray, complete_statistics: Array, room: int) -> "Enumeration | None":
        """None if there are more than `room` ways to fill in the distinct rows that have gaps."""
        has_gaps, levels = np.isnan(answers).any(1), layout.tops() + 1
        rows = np.where(np.isnan(answers), levels, answers)[has_gaps].astype(np.int8)
        rows, people = np.unique(rows, axis=0, return_counts=True)
        is_gap = rows == levels
        ways = np.where(is_gap, levels, 1).prod(1)
        if ways.sum() > room:
            return None
        digits = np.cumprod(levels) // levels
        known = np.where(is_gap, 0, rows) @ digits
        places = [start + _patterns(levels[gaps]) @ digits[gaps] for start, gaps in zip(known, is_gap, strict=True)]
        alike = [np.flatnonzero(ways == number) for number in np.unique(ways)]
        completions = tuple(np.array([places[row] for row in own], np.int32) for own in alike)
        num_complete = np.float64((~has_gaps).sum())
        means = complete_statistics / float(max(num_complete, 1))
        return cls(means, num_complete, completions, tuple(people[own] * 1.0 for own in alike))

    def log_likelihood(self, layout: Layout, theta: jax.Array) -> jax.Array:
        """The table is built from two halves of the items, by one product."""
        (thresholds, couplings), levels = Tables.of(layout, theta), layout.tops() + 1
        half = len(levels) // 2
        parts = (slice(half, None), slice(None, half))

        def alone(part: slice) -> tuple[np.ndarray, jax.Array]:
            patterns = _patterns(levels[part]).astype(theta.dtype)
            is_chosen = (patterns[..., None] == np.arange(thresholds.shape[1])).astype(theta.dtype)
            pairs = ((patterns @ couplings[part, part]) * patterns).sum(1) / 2
            return patterns, jnp.tensordot(is_chosen, thresholds[part], 2) + pairs

        (high, high_alone), (low, low_alone) = map(alone, parts)
        table = (high_alone[:, None] + low_alone[None] + high @ couplings[parts] @ low.T).reshape(-1)
        log_z = jax.nn.logsumexp(table)
        total = self.num_complete * (theta @ self.complete_means - log_z)
        for places, counts in zip(self.completions, self.counts, strict=True):
            total += counts @ (jax.nn.logsumexp(take(table, jnp.asarray(places)), axis=1) - log_z)
        return jnp.asarray(total)
