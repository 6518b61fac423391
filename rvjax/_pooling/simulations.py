"""Simulations at many thetas, and what they show of their own mixing.

Each replica burns in and is then recorded at even strides. Replicas come in twins that share a theta, so that the
difference between twins is pure noise, whatever the mean at that theta.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from rvjax._core.pytree import full_precision
from rvjax._pooling.forms import NUM_BATCHES
from rvjax.models._gibbs import GibbsModel

SNAPSHOTS = 16
BURN_IN = 6  # strides at the least, each of which leaves about 0.3 of a typical state's influence
_APART = 3  # sds, by which twins in separate modes differ at every snapshot


class Simulations(NamedTuple):
    thetas: np.ndarray  # (replicas, parameters)
    excess: np.ndarray  # (sources, replicas, snapshots, parameters): the statistics less the data's

    def joined(self, other: "Simulations") -> "Simulations":
        return Simulations(np.concatenate([self.thetas, other.thetas]), np.concatenate([self.excess, other.excess], 1))

    def batches(self) -> np.ndarray:
        """Each replica's. A theta that recurs does so in other batches."""
        numbers = np.arange(len(self.thetas))
        return (numbers + 2 * (numbers // (4 * NUM_BATCHES))) % NUM_BATCHES

    def scores(self) -> np.ndarray:
        """Each replica's estimate of the log-likelihood's gradient."""
        model, *given_data = self.excess.mean(2, dtype=float)
        return sum(given_data) - model

    def _noise(self) -> np.ndarray:
        return (self.excess[:, ::2] - self.excess[:, 1::2]).astype(float) / 2**0.5

    def information(self) -> np.ndarray:
        """The Fisher information, averaged over the thetas."""
        model, *given_data = (rows.T @ rows / len(rows) for rows in map(np.concatenate, self._noise()))
        return model - sum(given_data)

    def memory(self) -> float:
        """The slowest statistic's autocorrelation over one stride. A slow tail shows over two."""
        noise = self._noise()
        variance = (noise**2).mean(2)
        count = np.maximum((variance > 0).sum(1), NUM_BATCHES // 2)  # a few rare events say little

        def at(lag: int) -> float:
            products = (noise[:, :, lag:] * noise[:, :, :-lag]).mean(2)
            return max(((products / np.where(variance > 0, variance, 1)).sum(1) / count).max(), 0)

        return max(at(1), 0.85 * at(2) ** 0.5)

    def split_share(self) -> float:
        """Of twins whose second began far from the data: the share that stay apart."""
        usual, far = self.excess[:, ::2], self.excess[:, 1::2]
        limit = _APART * np.sqrt(usual.var(2).mean(1))[:, None] + 1e-3 * np.abs(usual).max()
        return float((np.maximum((far - usual).min(2), (usual - far).min(2)) > limit).any((0, 2)).mean())


class Block(NamedTuple):
    excess: np.ndarray  # (replicas, snapshots, parameters)
    shares: np.ndarray  # of the replicas from the usual start: those that collapsed, and those that did not coalesce


@jax.jit
@full_precision
def simulate_block(
    key: jax.Array, model: GibbsModel, thetas: jax.Array, origins: jax.Array, burn_in: jax.Array, stride: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The fields of a `Block`. It is the one program that holds a model's simulator."""
    simulator = model.simulator(key, thetas)

    def record(state: Any, number: jax.Array) -> tuple[Any, jax.Array]:
        first = jnp.where(number == 0, 0, burn_in + number * stride)
        state = simulator.advance(state, first, jnp.where(number == 0, burn_in + stride, stride))
        return state, simulator.statistics(state)

    state, statistics = jax.lax.scan(record, simulator.start(origins), jnp.arange(SNAPSHOTS, dtype=jnp.int32))
    flags = (simulator.collapsed(state), simulator.inexact(state))
    shares = [0.0 if flag is None else jnp.mean(flag, dtype=thetas.dtype, where=origins == 0) for flag in flags]
    return statistics.swapaxes(0, 1) - model.data_statistics(thetas)[:, None], jnp.array(shares, thetas.dtype)
