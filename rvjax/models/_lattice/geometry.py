"""A rectangle's sites and neighbours, ordered so that each colour class updates at once."""

from typing import Any, Literal, NamedTuple

import jax
import numpy as np

from rvjax._core.checks import as_real
from rvjax._core.pytree import Array, take
from rvjax._inputs.grids import join_grids
from rvjax._inputs.screening import stand_in
from rvjax._inputs.trees import covariates_among, named_covariates

MAX_SITES = 2**20
Boundary = Literal["free", "periodic"]


class Geometry(NamedTuple):
    """Sites lie in slots, colour after colour. One more slot, always empty, stands for a missing neighbour."""

    cells: Array  # (colours, slots): the flat position on the grid; 0 where the slot is empty
    present: Array  # (colours, slots)
    neighbours: Array  # (colours, 4, slots): flat slot numbers

    def around(self, state: jax.Array, neighbours: Array, dtype: jax.typing.DTypeLike) -> list[jax.Array]:
        """For each direction, the neighbours' values, for one colour's `neighbours` or for all."""
        return [take(state, neighbours[..., k, :]).astype(dtype) for k in range(4)]

    def neighbouring_slots(self) -> np.ndarray:
        """(2, pairs) of flat slot numbers, each pair both ways round. Some are empty slots."""
        own = np.arange(self.cells.size).reshape(len(self.cells), 1, -1)
        return np.reshape(np.broadcast_arrays(own, self.neighbours), (2, -1))


def read_sites(
    lattice: Any, mask: Any, covariates: Any = None, allows_gaps: bool = True
) -> tuple[Array, np.ndarray, Any, tuple[str, ...]]:
    """The values, which sites take part, the covariates on the same axes, and any warnings.

    A gap is a site that takes part, whose value is NaN. Traced values are left for the caller to screen.
    """
    optional = {} if mask is None else {"mask": mask}
    joined, remarks = join_grids({"lattice": lattice} | optional | named_covariates(covariates))
    lattice, mask = joined["lattice"], joined.get("mask")
    hidden = np.ma.getmaskarray(lattice) if np.ma.isMaskedArray(lattice) else False
    values = as_real("lattice", np.ma.getdata(lattice) if np.ma.isMaskedArray(lattice) else lattice)
    if values.ndim != 2:
        raise ValueError(f"lattice must be a 2-D array, but its shape is {values.shape}. Nodes need graph=.")
    if values.size > MAX_SITES:
        raise ValueError(f"The lattice has {values.size:,} sites; the limit is {MAX_SITES:,}. Fit a part of it.")
    if mask is not None and (np.shape(mask) != values.shape or not np.isin(mask, (0, 1)).all()):
        raise ValueError(f"mask must be booleans shaped {values.shape}, True where a site is left out.")
    inside = ~(np.zeros(values.shape, bool) | hidden | (False if mask is None else np.asarray(mask, bool)))
    known = stand_in(values)
    if (bad := np.argwhere(inside & (np.isinf(known) if allows_gaps else ~np.isfinite(known)))).size:
        raise ValueError(
            f"lattice is {values[tuple(bad[0])]} at site {tuple(bad[0].tolist())}. Correct it, or pass mask=."
        )
    if inside.sum() < 2:
        raise ValueError("lattice must have two or more sites that are not masked.")
    return values, inside, covariates_among(joined, covariates), remarks


def build_geometry(inside: np.ndarray, boundary: str) -> Geometry:
    if boundary not in ("free", "periodic"):
        raise ValueError(f"boundary must be 'free' or 'periodic', not {boundary!r}.")
    periodic = boundary == "periodic"
    if periodic and min(inside.shape) < 3:
        raise ValueError(f"A periodic lattice needs at least 3 rows and 3 columns, but its shape is {inside.shape}.")
    # A ring of odd length needs a third colour.
    rings = [np.arange(length) % 2 for length in inside.shape]
    for ring in rings:
        ring[-1] += 2 * (periodic and len(ring) % 2)
    num_colours = 1 + max(1, *(ring.max() for ring in rings))
    colour = ((rings[0][:, None] + rings[1][None]) % num_colours).reshape(-1)
    sizes = np.bincount(colour, minlength=num_colours)
    filled = np.arange(sizes.max())[None] < sizes[:, None]
    cells = np.zeros(filled.shape, np.int32)
    cells[filled] = np.argsort(colour, kind="stable")
    present = filled & inside.reshape(-1)[cells]

    slots = np.full(inside.size, cells.size, np.int32)
    slots[cells[present]] = np.flatnonzero(present)
    grid = slots.reshape(inside.shape)
    padded = np.pad(grid, 1, "wrap") if periodic else np.pad(grid, 1, constant_values=cells.size)
    shifted = (padded[:-2, 1:-1], padded[2:, 1:-1], padded[1:-1, :-2], padded[1:-1, 2:])
    neighbours = np.stack([np.where(present, side.reshape(-1)[cells], cells.size) for side in shifted], axis=1)
    return Geometry(cells, present, neighbours.astype(np.int32))
