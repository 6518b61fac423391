"""The Ising model on a rectangle."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from rvjax._core.checks import as_finite
from rvjax._core.pytree import Array
from rvjax.models._base import Budget
from rvjax.models._gibbs import GibbsModel, Simulator
from rvjax.models._lattice.packed import PackedIsing
from rvjax.priors import Normal

MAX_SITES = 2**20


class Ising(GibbsModel):
    """Spins of -1 and +1 with weight exp(field * sum of spins + coupling * sum of neighbours' products).

    Each pair of neighbours counts once, and the boundary is free.

    Args:
        lattice: A 2-D array of -1/+1, of 0/1 or of booleans.
        field: Whether to estimate a field. The parameters are then (field, coupling).
        prior: Normal(0, 5) by default.
    """

    static = ("_has_field",)

    def __init__(self, lattice: Any, *, field: bool = False, prior: Any = None) -> None:
        if not isinstance(field, bool | np.bool_):
            raise TypeError(f"field says whether to estimate a field: pass True or False, not {field!r}.")
        self._up, self._has_field = _as_up(lattice), bool(field)
        spins = 2.0 * self._up - 1
        statistics = [spins.sum(), (spins * _neighbour_sums(spins, np)).sum() / 2]
        self.observed_statistics = np.array(statistics[not field :])
        super().__init__(("field", "coupling")[not field :], Normal(0, 5) if prior is None else prior)

    def _rough_log_likelihood(self, theta: jax.Array) -> jax.Array:
        spins = 2 * self._up.astype(theta.dtype) - 1
        drive = theta[-1] * _neighbour_sums(spins, jnp) + (theta[0] if self._has_field else 0)
        return jax.nn.log_sigmoid(2 * spins * drive).sum()

    def _simulator(self, key: jax.Array, thetas: jax.Array) -> Simulator:
        return PackedIsing(key, self._up, thetas[:, 0] if self._has_field else None, thetas[:, -1])

    def _num_origins(self) -> int:
        return 3

    def _block_size(self) -> int:
        return 32 * int(np.clip(2**14 // self._up.size, 1, 16))

    def _max_sweeps(self) -> int:
        return 2048

    def _budget(self) -> Budget:
        if self._up.size <= 1024:
            return Budget(num_chains=64, num_draws=300, num_simulations=2)
        return Budget(num_chains=32, num_draws=300, num_simulations=2)

    def _notes(self) -> tuple[str, ...]:
        rows, cols = self._up.shape
        if abs(self.observed_statistics[-1]) < 2 * rows * cols - rows - cols:
            return ()
        return (
            "Neighbours all agree, or all differ, so the data set no limit on the coupling and the prior "
            "decides the answer. Choose the prior with care.",
        )


def _neighbour_sums(spins: Array, xp: Any) -> Array:
    padded = xp.pad(spins, 1)
    return padded[:-2, 1:-1] + padded[2:, 1:-1] + padded[1:-1, :-2] + padded[1:-1, 2:]


def _as_up(lattice: Any) -> np.ndarray:
    values = as_finite("lattice", lattice)
    if values.ndim != 2 or values.size < 2:
        raise ValueError(f"lattice must be a 2-D array of two or more sites, but its shape is {values.shape}.")
    if values.size > MAX_SITES:
        raise ValueError(f"The lattice has {values.size:,} sites; the limit is {MAX_SITES:,}. Fit a part of it.")
    found = set(np.unique(values).tolist())
    if not (found <= {-1, 1} or found <= {0, 1}):
        raise ValueError(f"lattice must hold -1/+1, 0/1 or booleans, but it holds {sorted(found)[:6]}. Recode it.")
    return values > 0
