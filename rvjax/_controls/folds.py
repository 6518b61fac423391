"""Cuts the rows into consecutive batches, and the batches into folds.

Neighbouring draws are correlated, so only whole stretches of a chain count as held out.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from rvjax._controls.base import Problem
from rvjax._core.pytree import take


class Folds(NamedTuple):
    num_rows: int
    num_folds: int
    batches: int  # in each fold

    @classmethod
    def of(cls, num_rows: int, count: int) -> "Folds":
        """Batches have about the cube root of the rows each, the usual rate for batch means."""
        count = min(count, num_rows)
        return cls(num_rows, count, int(np.clip(round(num_rows ** (2 / 3) / count), 1, num_rows // count)))

    @property
    def batch_length(self) -> int:
        return -(-self.num_rows // (self.num_folds * self.batches))

    def _layout(self) -> tuple[np.ndarray, np.ndarray]:
        """The row in each place (folds, places), and which places are not filling."""
        total = self.num_folds * self.batches
        edges = (np.arange(total + 1) * self.num_rows // total).astype(np.int32)
        rows = edges[:-1, None] + np.arange(self.batch_length, dtype=np.int32)
        ends = edges[1:, None]
        return np.minimum(rows, ends - 1).reshape(self.num_folds, -1), (rows < ends).reshape(self.num_folds, -1)

    def split(self, problem: Problem) -> Problem:
        """Every array with leading axes (folds, rows). Short batches are filled at zero weight."""
        rows, real = self._layout()
        split = jax.tree.map(lambda leaf: take(leaf, rows), problem)
        return split._replace(weights=jnp.where(real, split.weights, 0))

    def join(self, split: jax.Array) -> jax.Array:
        """The inverse of `split`, for one array."""
        return take(split.reshape(-1, *split.shape[2:]), np.flatnonzero(self._layout()[1]).astype(np.int32))

    def leave_out(self, sums: jax.Array) -> jax.Array:
        """From one sum per fold: the total without each fold in turn, then the full total."""
        keep = 1 - np.eye(self.num_folds + 1, self.num_folds, dtype=sums.dtype)
        return jnp.tensordot(keep, sums, 1)
