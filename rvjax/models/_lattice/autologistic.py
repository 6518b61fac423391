"""Autologistic regression: binary sites with covariates and a coupling."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np

from rvjax._core.checks import as_binary, as_real
from rvjax._core.identifiability import check_independent, prior_decides
from rvjax._core.pytree import Remark
from rvjax.models._gibbs import Simulator
from rvjax.models._lattice.base import HeatBath, LatticeModel, with_empty_slot
from rvjax.models._lattice.geometry import as_grid, build_geometry
from rvjax.priors import Normal

Boundary = Literal["free", "periodic"]


class Autologistic(LatticeModel):
    """Spins z of -1 and +1 with weight exp(sum of z * (covariates @ beta) + coupling * sum of neighbours' products).

    The parameters are (intercept, *beta, coupling). With spins of -1 and +1, a site's log odds given
    its neighbours are twice the linear predictor.

    Args:
        lattice: A 2-D array of -1/+1, of 0/1 or of booleans.
        covariates: An array (rows, columns, any), or a dict of named arrays (rows, columns).
        intercept: Whether to add a constant covariate.
        mask: True where a site is left out, as in a NumPy masked array, which also works as `lattice`.
            Such a site is nobody's neighbour, and its values may be NaN.
        boundary: "free" or "periodic".
        prior: Normal(0, 5) by default.
    """

    def __init__(
        self,
        lattice: Any,
        covariates: Any = None,
        *,
        intercept: bool = True,
        mask: Any = None,
        boundary: Boundary = "free",
        prior: Any = None,
    ) -> None:
        values, inside = as_grid(lattice, mask)
        columns = _as_columns(covariates, inside)
        if intercept:
            columns = [("intercept", np.ones(inside.shape)), *columns]
        self._setup(values, inside, columns, boundary, prior)

    def _setup(
        self,
        values: np.ndarray,
        inside: np.ndarray,
        columns: Sequence[tuple[str, np.ndarray]],
        boundary: str,
        prior: Any,
    ) -> None:
        names = [*(name for name, _ in columns), "coupling"]
        super().__init__(names, Normal(0, 5) if prior is None else prior)
        self._geometry = geometry = build_geometry(inside, boundary)
        spins = np.zeros(inside.shape)
        spins[inside] = 2.0 * as_binary("lattice", values[inside]) - 1
        self._spins = geometry.arrange(spins)
        self._covariates = geometry.arrange(np.stack([spins, *(column for _, column in columns)], -1)[..., 1:])
        self._neighbour_sums = np.append(self._spins, 0)[geometry.neighbours].sum(1)
        design = np.concatenate([self._covariates, self._neighbour_sums[..., None]], -1)[geometry.present]
        own = self._spins[geometry.present]
        self.observed_statistics = own @ design * np.append(np.ones(len(columns)), 0.5)
        if constant := [name for name, used in zip(names[:-1], design.any(0), strict=False) if not used]:
            raise ValueError(f"Covariate {constant[0]!r} is zero at every site, so it cannot be estimated. Drop it.")
        if columns:
            check_independent(design[:, :-1], names[:-1])
        self._remarks = Remark(prior_decides(design, 1.0 * (own > 0), 1.0 * (own < 0), names))

    def rough_log_likelihood(self, theta: jax.Array) -> jax.Array:
        drive = self._covariates @ theta[:-1] + theta[-1] * self._neighbour_sums
        return jax.nn.log_sigmoid(2 * self._spins * drive).sum()

    def simulator(self, key: jax.Array, thetas: jax.Array) -> Simulator:
        return Spins(key, self, thetas)


def _as_columns(covariates: Any, inside: np.ndarray) -> list[tuple[str, np.ndarray]]:
    if covariates is None:
        return []
    if not isinstance(covariates, Mapping):
        covariates = {
            f"beta[{k}]": x for k, x in enumerate(np.moveaxis(np.atleast_3d(as_real("covariates", covariates)), 2, 0))
        }
    columns = []
    for name, column in covariates.items():
        values = as_real(f"Covariate {name!r}", np.ma.filled(column, np.nan) if np.ma.is_masked(column) else column)
        if values.shape != inside.shape:
            raise ValueError(f"Covariate {name!r} has shape {values.shape}, but the lattice has {inside.shape}.")
        if (bad := np.argwhere(inside & ~np.isfinite(values))).size:
            raise ValueError(
                f"Covariate {name!r} is missing at site {tuple(bad[0].tolist())}. Fill it in, or mask the site."
            )
        columns.append((str(name), np.where(inside, values, 0).astype(float)))
    return columns


class Spins(HeatBath):
    def __init__(self, key: jax.Array, model: Autologistic, thetas: jax.Array) -> None:
        super().__init__(key, model, thetas)
        self.field = model._covariates @ self.thetas[None, :-1]

    def _ordered(self, aligned: jax.Array) -> jax.Array:
        """All up, or alternating."""
        present = self.geometry.present.astype(self.dtype)
        alternating = present * np.resize(np.array([1, -1], self.dtype), len(present))[:, None]
        return with_empty_slot(jnp.where(aligned[None, None], present[..., None], alternating[..., None]))

    def start(self, origin: jax.Array) -> jax.Array:
        """The data, the ground state of the coupling, or that of its opposite; with no covariates, order first."""
        data_origin = int(len(self.thetas) == 1)
        ordered = self._ordered((origin != 2) == (self.thetas[-1] >= 0))
        return jnp.where((origin == data_origin)[None], with_empty_slot(self.model._spins)[:, None], ordered)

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
        covariates = jnp.asarray(self.model._covariates)
        return covariates.reshape(self.geometry.cells.size, -1).T @ sites.reshape(-1, self.lanes)

    def statistics(self, state: jax.Array) -> jax.Array:
        return self._project(self._sites(state), self._around(state, self.geometry.neighbours), 0.5)

    def controls(self, state: jax.Array) -> jax.Array:
        """The pseudo-likelihood score."""
        neighbours = self._around(state, self.geometry.neighbours)
        return self._project(self._sites(state) - jnp.tanh(self._logit(self.field, neighbours) / 2), neighbours, 1)
