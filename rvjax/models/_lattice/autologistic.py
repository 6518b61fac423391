"""Autologistic regression: binary sites with covariates and a coupling."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from rvjax._core.checks import as_real, check_memory
from rvjax._core.identifiability import check_independent, extreme_warning, find_unlimited
from rvjax._core.pytree import Array, namespace
from rvjax._core.remarks import Remark
from rvjax._inputs.screening import Screen, are_known, known_gaps, like_numpy, stand_in
from rvjax._networks.reading.outcomes import read_outcomes
from rvjax.models._gibbs import Simulator
from rvjax.models._lattice.base import LatticeModel, arrange, sum_around
from rvjax.models._lattice.colouring import Colouring, colour_graph
from rvjax.models._lattice.geometry import Boundary, Geometry, build_geometry, read_sites
from rvjax.models._lattice.spins import MissingSpins, Spins
from rvjax.priors import Normal

_DEPENDENT = 1e-6


class Autologistic(LatticeModel):
    """Spins z of -1 and +1 with weight exp(sum of z * (covariates @ beta) + coupling * sum of neighbours' products).

    The spins lie on a lattice, or on the nodes of any graph. The parameters are the intercept, beta and the coupling.
    A site's log odds given its neighbours are twice the linear predictor. On a directed graph the sum runs over the
    arcs, as contagion does in an autologistic actor attribute model, so a mutual pair counts twice.

    Args:
        lattice: The outcomes, as -1/+1, 0/1 or booleans. NaN marks one that is missing at random, which is integrated
            out. They are a 2-D array, or with `graph` a vector, a Series, a dict, or the name of a node attribute.
        covariates: An array (rows, columns, any), or a dict of named arrays (rows, columns). With `graph`, an array
            (nodes, any), a node table, or a list of the names of node attributes. There may be none.
        intercept: Whether to add a constant covariate.
        mask: True where a site is left out, as in a NumPy masked array, which also works as `lattice`.
            Such a site is nobody's neighbour, and its values may be NaN.
        boundary: "free" or "periodic".
        prior: Normal(0, 5) by default.
        graph: Anything that `rvjax.networks.network` reads. Outcomes and covariates are joined to it as a node table
            is: by label where both sides have labels, and otherwise by row.
        reading: Other arguments of `rvjax.networks.network`, such as `nodes` and `binarize`.
    """

    _unseen: Array | None = None  # (colours, slots): the sites with no outcome, if there are any
    _held: Array | None = None  # in the model given the data, the spins that no simulation changes
    _description = Remark(())

    def __init__(
        self,
        lattice: Any,
        covariates: Any = None,
        *,
        intercept: bool = True,
        mask: Any = None,
        boundary: Boundary = "free",
        prior: Any = None,
        graph: Any = None,
        **reading: Any,
    ) -> None:
        geometry: Geometry | Colouring
        columns: Sequence[tuple[str, Array]]
        if graph is None:
            if reading:
                raise TypeError(f"Autologistic takes {next(iter(reading))!r} only with graph=, if at all.")
            values, inside, covariates, remarks = read_sites(lattice, mask, covariates)
            columns = _as_columns(covariates, inside)
            geometry = build_geometry(inside, boundary)
        elif mask is not None or boundary != "free":
            raise ValueError("mask and boundary are for lattices. To leave nodes out, drop them from the graph.")
        else:
            values, columns, ties, description, remarks = read_outcomes(lattice, covariates, graph, reading)
            geometry = colour_graph(ties)
            self._description = Remark((f"  network: {description}",))
        if intercept:
            columns = [("intercept", np.ones(values.shape)), *columns]
        self._setup(geometry, values, columns, prior)
        self._remarks = Remark(self.notes() + remarks)

    def _setup(
        self, geometry: Geometry | Colouring, values: Array, columns: Sequence[tuple[str, Array]], prior: Any
    ) -> None:
        names = [*(name for name, _ in columns), "coupling"]
        check_memory("The covariates", 8 * values.size * len(names), "Use fewer of them.")
        super().__init__(names, Normal(0, 5) if prior is None else prior)
        self._geometry = geometry
        self._set_data(values, [column for _, column in columns], names)

    @like_numpy
    def _set_data(self, values: Array, columns: list[Array], names: list[str]) -> None:
        geometry = self._geometry
        screen = Screen()
        outcomes = arrange(geometry, values.astype(float).ravel())
        seen = geometry.present & ~known_gaps(outcomes)
        if not seen.any():
            raise ValueError("Every outcome is missing, so there is nothing to fit.")
        # A missing outcome counts as 0 wherever the data's own statistics are needed.
        own = 2.0 * screen.binary("The outcome", outcomes[seen]) - 1
        self._spins = namespace(outcomes).where(seen, 2.0 * (outcomes > 0) - 1, 0)
        if (unseen := geometry.present & ~seen).any():
            self._unseen = unseen
        table = namespace(columns).asarray(columns).reshape(len(columns), values.size)
        self._covariates = arrange(geometry, table.T.astype(float))
        self._neighbour_sums = sum_around(geometry, self._spins)
        xp = namespace(self._covariates, self._neighbour_sums)
        design = xp.concatenate([self._covariates, self._neighbour_sums[..., None]], -1)[seen]
        self.observed_statistics = own @ design * np.append(np.ones(len(columns)), 0.5)
        if columns:
            _check_covariates(self._covariates[seen], names[:-1], screen)
        if not are_known(self._covariates):  # with missing outcomes, a score does not use the observed statistics
            screen.require_finite(self._covariates)
            self._covariates = screen.spoil(self._covariates)
        self.observed_statistics = screen.spoil(self.observed_statistics)
        self._neighbour_sums = screen.spoil(self._neighbour_sums)
        is_unlimited = np.zeros(len(names), bool)
        if are_known(design):
            is_unlimited = find_unlimited(design, np.asarray(own > 0, float), np.asarray(own < 0, float))
        self._remarks = Remark(extreme_warning(is_unlimited, names))

    def rough_log_likelihood(self, theta: jax.Array) -> jax.Array:
        drive = self._covariates @ theta[:-1] + theta[-1] * self._neighbour_sums
        return (jnp.abs(self._spins) * jax.nn.log_sigmoid(2 * self._spins * drive)).sum()

    def simulator(self, key: jax.Array, thetas: jax.Array) -> Simulator:
        return self._heat_bath(key, thetas)

    def _heat_bath(self, key: jax.Array, thetas: jax.Array) -> Spins:
        kind = Spins if self._held is None else MissingSpins
        return kind(key, self._geometry, thetas, self._spins, self._covariates)

    def inputs(self) -> dict[str, Any]:
        """A missing outcome is 0, and the others are -1 and 1."""
        own = {"outcomes": self._by_site(self._spins), "covariates": self._by_site(self._covariates)}
        return super().inputs() | own

    def outcomes(self) -> list[np.ndarray]:
        spins = self._by_site(self._spins)
        return [np.where(spins == 0, np.nan, spins)]

    def given_data(self) -> "Autologistic | None":
        if self._unseen is None:
            return None
        return self._replace(_geometry=self._geometry._replace(present=self._unseen), _held=self._spins, _unseen=None)

    def __repr__(self) -> str:
        notes = (f"  warning: {note}" for note in self.notes())
        return "\n".join([super().__repr__(), *sum(self._description.distinct(), ()), *notes])


def _check_covariates(table: Array, names: list[str], screen: Screen) -> None:
    """For a row at each outcome."""
    if not are_known(table):
        # The limit is that of `check_independent`, on singular values because float32 cannot resolve their squares.
        unit = jax.lax.stop_gradient(table / jnp.linalg.norm(table, axis=0))
        least = jnp.linalg.svd(jnp.nan_to_num(unit), compute_uv=False)[-1]
        screen.refuses((least < _DEPENDENT) | (len(table) < len(names)))
    elif constant := [name for name, column in zip(names, table.T, strict=True) if not column.any()]:
        raise ValueError(f"Covariate {constant[0]!r} is zero at every outcome, so it cannot be estimated. Drop it.")
    else:
        check_independent(np.asarray(table), names)


def _as_columns(covariates: Any, inside: np.ndarray) -> list[tuple[str, Array]]:
    if covariates is None:
        return []
    if not isinstance(covariates, Mapping):
        array = as_real("covariates", covariates)
        if array.shape[-1:] == (0,):
            return []
        xp = namespace(array)
        covariates = {f"beta[{k}]": x for k, x in enumerate(xp.moveaxis(xp.atleast_3d(array), 2, 0))}
    columns = []
    for name, column in covariates.items():
        values = as_real(f"Covariate {name!r}", np.ma.filled(column, np.nan) if np.ma.is_masked(column) else column)
        if values.shape != inside.shape:
            raise ValueError(f"Covariate {name!r} has shape {values.shape}, but the lattice has {inside.shape}.")
        if (bad := np.argwhere(inside & ~np.isfinite(stand_in(values)))).size:
            raise ValueError(
                f"Covariate {name!r} is missing at site {tuple(bad[0].tolist())}. Fill it in, or mask the site."
            )
        columns.append((str(name), namespace(values).where(inside, values.astype(float), 0)))
    return columns
