"""Where the sites of a lattice lie in the bit-packed simulator's two arrays.

Rows are padded with empty cells to an odd width and laid end to end. The two checkerboard colours are then the even
and the odd positions, and each neighbour is a fixed shift. A periodic lattice is first ringed with ghost cells, which
copy the opposite side.
"""

import itertools

import numpy as np

from rvjax._core.pytree import Array, namespace


class Board:
    """`inside` marks the sites that take part, and may be traced. None stands for all of them."""

    def __init__(self, shape: tuple[int, int], inside: Array | None, is_periodic: bool) -> None:
        self.shape = shape
        self.is_periodic = is_periodic
        self.width = (shape[1] + 2 * is_periodic + 1) | 1
        self.halo = (self.width + 1) // 2
        self.shifts = (-self.halo, -1, 0, self.halo - 1)  # from an even cell; one more from an odd cell

        xp = namespace(inside)
        whole = np.ones(shape, bool) if inside is None else inside
        self.sites = self.split(whole)  # (colours, cells)
        self.occupied = self.split(whole, with_ghosts=True)
        self.length = self.sites.shape[1]
        padded = xp.pad(self.occupied, ((0, 0), (self.halo, self.halo)))
        beside = [[padded[1 - c, self.halo + s + c :][: self.length] for s in self.shifts] for c in (0, 1)]
        self.bonds = self.sites[:, None] & xp.asarray(beside)  # (colours, directions, cells)
        self.degree = xp.where(self.sites, self.bonds.sum(1), -1)
        self.degrees = [*range(5)] if inside is not None else [int(k) for k in np.unique(self.degree) if k >= 0]
        self.ghosts = [self._ghosts(colour) for colour in (0, 1)]
        self.resting = self._resting()

    def split(self, grid: Array, with_ghosts: bool = False) -> Array:
        """(colours, cells) from (rows, columns)."""
        xp = namespace(grid)
        if self.is_periodic:
            grid = xp.pad(grid, 1, "wrap" if with_ghosts else "constant")
        flat = xp.pad(grid, ((0, 0), (0, self.width - grid.shape[1]))).reshape(-1)
        return xp.pad(flat, (0, flat.size % 2)).reshape(-1, 2).T

    def _ghosts(self, colour: int) -> list[tuple[int, np.ndarray, np.ndarray]]:
        """The copies of this colour's sites: each colour that holds some, their cells, and those of their sites."""
        if not self.is_periodic:
            return []
        rows, columns = np.indices(self.shape) + 1
        sources = np.asarray(self.split(rows * self.width + columns, with_ghosts=True))
        is_copy = (sources > 0) & (sources % 2 == colour) & ~self.split(np.ones(self.shape, bool))
        cells = [np.flatnonzero(is_copy[holder]).astype(np.int32) for holder in (0, 1)]
        return [
            (holder, own, sources[holder, own].astype(np.int32) // 2) for holder, own in enumerate(cells) if own.size
        ]

    def _resting(self) -> np.ndarray | None:
        """(patterns, colours, any): the cells that sit out a sweep, with one pattern for each sweep in turn.

        Across the seam of an odd side, neighbours have the same colour. So one of the two lines must keep still.
        """
        odd_axes = [axis for axis in (0, 1) if self.is_periodic and self.shape[axis] % 2]
        if not odd_axes:
            return None
        patterns = []
        for ends in itertools.product((0, -1), repeat=len(odd_axes)):
            grid = np.zeros(self.shape, bool)
            for axis, end in zip(odd_axes, ends, strict=True):
                np.moveaxis(grid, axis, 0)[end] = True
            patterns.append([np.resize(np.flatnonzero(own), grid.sum()) for own in self.split(grid)])
        return np.array(patterns, np.int32)
