"""The heat bath for spins with covariates, on a lattice or a graph."""

import jax
import jax.numpy as jnp
import numpy as np

from rvjax._core.pytree import Array, take
from rvjax.models._lattice.base import HeatBath, with_empty_slot
from rvjax.models._lattice.colouring import Colouring
from rvjax.models._lattice.geometry import Geometry


class Spins(HeatBath):
    def __init__(
        self, key: jax.Array, geometry: Geometry | Colouring, thetas: jax.Array, spins: Array, covariates: Array
    ) -> None:
        super().__init__(key, geometry, thetas)
        self.spins = jnp.asarray(spins)  # the data's, with 0 where one is missing
        self.covariates = jnp.asarray(covariates)
        self.field = self.covariates @ self.thetas[None, :-1]

    def _ordered(self, aligned: jax.Array) -> jax.Array:
        """All up, or alternating."""
        present = self.geometry.present.astype(self.dtype)
        alternating = present * np.resize(np.array([1, -1], self.dtype), len(present))[:, None]
        return with_empty_slot(jnp.where(aligned[None, None], present[..., None], alternating[..., None]))

    def start(self, origin: jax.Array) -> jax.Array:
        """The data, the ground state of the coupling, or that of its opposite; with no covariates, order first."""
        data_origin = int(len(self.thetas) == 1)
        ordered = self._ordered((origin != 2) == (self.thetas[-1] >= 0))
        return jnp.where((origin == data_origin)[None], with_empty_slot(self.spins)[:, None], ordered)

    def extremes(self) -> tuple[jax.Array, jax.Array]:
        top = self._ordered(self.thetas[-1] >= 0)
        return top, -top

    def coalesced(self, top: jax.Array, bottom: jax.Array) -> jax.Array:
        return (top == bottom).all(0)

    def _logit(self, field: jax.Array, neighbours: list[jax.Array]) -> jax.Array:
        return 2 * (field + jnp.expand_dims(self.thetas[-1], range(field.ndim - 1)) * sum(neighbours))

    def _draw(self, colour: jax.Array, neighbours: list[jax.Array], uniform: jax.Array) -> jax.Array:
        up = uniform * (1 + jnp.exp(-self._logit(self.field[colour], neighbours))) < 1
        return 2 * up.astype(self.dtype) - 1

    def _relabel(self, state: jax.Array, uniforms: jax.Array) -> jax.Array:
        chance = jax.nn.sigmoid(-2 * (self._linear(self._sites(state)) * self.thetas[:-1]).sum(0))
        return jnp.where((uniforms[0] < chance)[None], -state, state)

    def _project(self, sites: jax.Array, neighbours: list[jax.Array], share: float) -> jax.Array:
        return jnp.concatenate([self._linear(sites), share * self._total(sites * sum(neighbours))[None]]).T

    def _linear(self, sites: jax.Array) -> jax.Array:
        """(covariates, replicas)"""
        return self.covariates.reshape(self.geometry.cells.size, -1).T @ sites.reshape(-1, self.lanes)

    def statistics(self, state: jax.Array) -> jax.Array:
        return self._project(self._sites(state), self._around(state, self.geometry.neighbours), 0.5)

    def controls(self, state: jax.Array) -> jax.Array:
        """The pseudo-likelihood score."""
        neighbours = self._around(state, self.geometry.neighbours)
        surprise = self._sites(state) - jnp.tanh(self._logit(self.field, neighbours) / 2)
        return self._project(jnp.where(self.geometry.present[..., None], surprise, 0), neighbours, 1)


class MissingSpins(Spins):
    """Draws the missing outcomes, which its geometry marks as present, and holds the others."""

    def _kept(self, colour: jax.Array) -> jax.Array:
        return take(self.spins, colour)[:, None]

    def _holding(self, state: jax.Array) -> jax.Array:
        held = with_empty_slot(self.spins)[:, None]
        return jnp.where(held == 0, state, held)

    def start(self, origin: jax.Array) -> jax.Array:
        return self._holding(super().start(origin))

    def extremes(self) -> tuple[jax.Array, jax.Array]:
        top, bottom = super().extremes()
        return self._holding(top), self._holding(bottom)

    def sweep(self, state: jax.Array, index: jax.Array) -> jax.Array:
        return self.local_sweep(state, index)
