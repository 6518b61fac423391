"""Any graph's nodes and neighbours, in blocks whose nodes are not neighbours and so update at once."""

from typing import Any, NamedTuple

import jax
import numpy as np

from rvjax._core.pytree import Array, take

_NODE_COST, _BLOCK_COST = 3, 50  # in time, against one neighbour's


class Colouring(NamedTuple):
    """As `Geometry`. A large colour class fills several blocks, so that small ones need little padding."""

    cells: Array  # (blocks, slots): the node's number; 0 where the slot is empty
    present: Array  # (blocks, slots)
    neighbours: Array  # (blocks, 2, ends): for each end of a tie, the flat slot beyond it and its own in the block

    def around(self, state: jax.Array, neighbours: Array, dtype: jax.typing.DTypeLike) -> list[jax.Array]:
        """The sum of the neighbours' values, for one block's `neighbours` or for all."""
        if neighbours.ndim == 3:
            return [jax.lax.map(lambda own: self.around(state, own, dtype)[0], neighbours)]
        values = take(state, neighbours[0]).astype(dtype)
        slots = self.cells.shape[1]
        return [jax.ops.segment_sum(values, neighbours[1], slots, indices_are_sorted=True, mode="promise_in_bounds")]

    def neighbouring_slots(self) -> np.ndarray:
        """As in `Geometry`."""
        beyond, own = np.swapaxes(self.neighbours, 0, 1)
        return np.reshape([own + self.cells.shape[1] * np.arange(len(own))[:, None], beyond], (2, -1))


def _colour_greedily(ties: Any) -> np.ndarray:
    """Nodes of high degree choose first, which needs few colours."""
    colours = np.full(ties.shape[0], -1)
    for node in np.argsort(-np.diff(ties.indptr), kind="stable"):
        taken = set(colours[ties.indices[ties.indptr[node] : ties.indptr[node + 1]]].tolist())
        colours[node] = next(colour for colour in range(len(taken) + 1) if colour not in taken)
    return colours


def _cut(classes: list[np.ndarray], degrees: np.ndarray, slots: int, ends: int) -> list[np.ndarray]:
    """Blocks of at most so many nodes and ends of ties, each within one class."""
    blocks = []
    for nodes in classes:
        totals = np.append(0, degrees[nodes].cumsum())
        first = 0
        while first < len(nodes):
            last = min(first + slots, int(np.searchsorted(totals, totals[first] + ends, "right")) - 1)
            blocks.append(nodes[first:last])
            first = last
    return blocks


def colour_graph(ties: Any) -> Colouring:
    """From a symmetric sparse matrix in CSR form, of the number of ties between each pair."""
    count = ties.shape[0]
    degrees = ties.sum(1).astype(int)
    colours = _colour_greedily(ties)
    classes = np.split(np.argsort(colours, kind="stable"), np.bincount(colours).cumsum()[:-1])

    def size(blocks: list[np.ndarray]) -> tuple[int, int]:
        return max(map(len, blocks)), max(int(degrees[block].sum()) for block in blocks)

    shapes = [(-(-count // parts), max(-(-degrees.sum() // parts), degrees.max())) for parts in 2 ** np.arange(11)]
    blocks = min(
        (_cut(classes, degrees, *shape) for shape in shapes),
        key=lambda blocks: len(blocks) * (np.dot(size(blocks), (_NODE_COST, 1)) + _BLOCK_COST),
    )
    slots, ends = size(blocks)
    present = np.arange(slots) < np.array([len(block) for block in blocks])[:, None]
    cells, places = np.zeros(present.shape, np.int32), np.zeros(count, np.int32)
    cells[present] = np.concatenate(blocks)
    places[cells[present]] = np.flatnonzero(present)
    # Padding joins a block's last slot to the empty one.
    neighbours = np.tile(np.array([[cells.size], [slots - 1]], np.int32), (len(blocks), 1, ends))
    for rows, block in zip(neighbours, blocks, strict=True):
        own = ties[block]
        beyond = np.repeat(own.indices, own.data.astype(int))
        rows[:, : len(beyond)] = places[beyond], np.repeat(np.arange(len(block)), degrees[block])
    return Colouring(cells, present, neighbours)
