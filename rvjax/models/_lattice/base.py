"""What lattice models and their general simulators share."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from rvjax._core import random
from rvjax._core.pytree import Array, namespace
from rvjax._inputs.screening import are_known
from rvjax.models._base import Description, Family
from rvjax.models._gibbs import GibbsModel, Simulator
from rvjax.models._lattice.colouring import Colouring
from rvjax.models._lattice.geometry import Geometry

# Relabelling costs as much as a sweep, and a large lattice's phases seldom weigh alike.
_SMALL = 2048
_RELABEL_EVERY = 8


def arrange(geometry: Geometry | Colouring, values: Array) -> Array:
    """(colours, slots, ...) from (sites, ...), with zeros in empty slots."""
    present = np.expand_dims(geometry.present, tuple(range(2, values.ndim + 1)))
    return namespace(values).where(present, values[geometry.cells], 0)


def sum_around(geometry: Geometry | Colouring, values: Array) -> Array:
    """Over each site's neighbours, for values shaped (colours, slots)."""
    own, beyond = geometry.neighbouring_slots()
    if are_known(values):
        return np.bincount(own, np.append(values, 0)[beyond], values.size).reshape(values.shape)
    return jax.ops.segment_sum(jnp.append(values, 0)[beyond], own, values.size).reshape(values.shape)


class LatticeModel(GibbsModel):
    _geometry: Geometry | Colouring

    def _by_site(self, values: Array) -> np.ndarray:
        """(sites, ...) in the order of the grid or of the nodes, from (colours, slots, ...)."""
        cells, present = np.asarray(self._geometry.cells), np.asarray(self._geometry.present)
        return np.asarray(values)[present][np.argsort(cells[present])]

    def inputs(self) -> dict[str, Any]:
        sites = np.append(np.where(self._geometry.present, self._geometry.cells, -1), -1)
        pairs = sites[self._geometry.neighbouring_slots()]
        pairs = pairs[:, (pairs >= 0).all(0)]
        return {"sites": self._by_site(self._geometry.cells), "neighbours": pairs[:, np.lexsort(pairs)]}

    def describe(self) -> Description:
        sites = self._geometry.cells.size
        batch = 32 * int(np.clip(2**12 // sites, 1, 16))
        return Description(Family.LATTICE, sweep_cost=2.0 * sites, batch_size=batch, num_origins=3)


def with_empty_slot(values: Array) -> jax.Array:
    """(slots + 1, ...) from (colours, slots, ...), in bytes so that a state stays in cache."""
    flat = values.reshape(-1, *values.shape[2:]).astype(jnp.int8)
    return jnp.pad(flat, [(0, 1)] + [(0, 0)] * (flat.ndim - 1))


class HeatBath(Simulator):
    """Scans the colour classes. The state is shaped (slots + 1, replicas)."""

    def __init__(self, key: jax.Array, geometry: Geometry | Colouring, thetas: jax.Array) -> None:
        self.key = key
        self.geometry = jax.tree.map(jnp.asarray, geometry)
        self.thetas = thetas.T
        self.dtype = thetas.dtype
        self.lanes = len(thetas)
        self.streams = max(4, len(self.geometry.cells) + 1)  # of random numbers in a sweep; the last is for relabelling

    def _draw(self, colour: jax.Array, neighbours: list[jax.Array], uniform: jax.Array) -> jax.Array:
        raise NotImplementedError

    def _relabel(self, state: jax.Array, uniforms: jax.Array) -> jax.Array:
        """A move of all sites at once, which crosses between ordered phases."""
        raise NotImplementedError

    def _kept(self, colour: jax.Array) -> jax.Array | int:
        """The values in a colour's slots that are not drawn."""
        return 0

    def _sites(self, state: jax.Array) -> jax.Array:
        return state[:-1].reshape(*self.geometry.cells.shape, -1).astype(self.dtype)

    def _around(self, state: jax.Array, neighbours: Array) -> list[jax.Array]:
        return self.geometry.around(state, neighbours, self.dtype)

    def _total(self, values: jax.Array) -> jax.Array:
        """The sum over sites. On the CPU a matrix product takes a fraction of a reduction's time."""
        rows = values.reshape(-1, self.lanes)
        return jnp.ones(len(rows), self.dtype) @ rows

    def local_sweep(self, state: jax.Array, index: jax.Array) -> jax.Array:
        count, slots = self.geometry.cells.shape

        def update(now: jax.Array, this: tuple[jax.Array, ...]) -> tuple[jax.Array, None]:
            colour, neighbours, present = this
            uniform = random.uniform(self.key, self.streams * index + colour, (slots, self.lanes), self.dtype)
            fresh = self._draw(colour, self._around(now, neighbours), uniform)
            fresh = jnp.where(present[:, None], fresh, self._kept(colour))
            return jax.lax.dynamic_update_slice_in_dim(now, fresh.astype(now.dtype), colour * slots, 0), None

        colours = jnp.arange(count, dtype=jnp.int32)
        return jax.lax.scan(update, state, (colours, self.geometry.neighbours, self.geometry.present))[0]

    def sweep(self, state: jax.Array, index: jax.Array) -> jax.Array:
        state = self.local_sweep(state, index)
        if len(self.thetas) == 1:  # with a coupling alone, the phases have the same statistic
            return state
        uniforms = random.uniform(self.key, self.streams * (index + 1) - 1, (3, self.lanes), self.dtype)
        if len(state) <= _SMALL:
            return self._relabel(state, uniforms)
        return jax.lax.cond(index % _RELABEL_EVERY == 0, self._relabel, lambda now, _: now, state, uniforms)
