"""One move across the spikes of a prior: Gibbs sweeps on a quadratic stand-in for the smooth part of the posterior.

The quadratic's curvature is that of the posterior plus a tether, which keeps the move short. A tether is a Gibbs step's
auxiliary variable, so on a normal likelihood the move is exact for any.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from rvjax._core import random
from rvjax._core.pytree import Array, float_dtype, take
from rvjax.models._spikes import Spikes


class _Sets(NamedTuple):
    """For each set of a `Spikes`."""

    root: Array  # of its covariance given the other sets
    log_odds: Array  # of the slab over the spike where the slope at zero is nil, without the prior odds


class Quadratic(NamedTuple):
    precision: Array
    free_root: Array  # (parameters, those with no spike): of their covariance given the others
    marginal: Array  # the others' precision once those are integrated out
    sets: tuple[_Sets, ...]

    @classmethod
    def of(cls, precision: np.ndarray, spikes: tuple[Spikes, ...]) -> Self:
        size = len(precision)
        places = [np.asarray(own.places) for own in spikes]
        free = np.setdiff1d(np.arange(size), np.concatenate([own.ravel() for own in places]))
        free_root = np.eye(size)[:, free] @ _inverse_root(precision[np.ix_(free, free)])
        explained = precision @ free_root
        marginal, sets = precision - explained @ explained.T, []
        for own, members in zip(spikes, places, strict=True):
            root = _inverse_root(marginal[members[:, :, None], members[:, None]])
            volume = np.linalg.slogdet(root)[1] + members.shape[1] * np.log(2 * np.pi) / 2
            sets.append(_Sets(root, volume + np.asarray(own.log_slab)))
        return jax.tree.map(lambda x: x.astype(float_dtype()), cls(precision, free_root, marginal, tuple(sets)))

    def move(self, key: Array, spikes: tuple[Spikes, ...], positions: jax.Array, slopes: jax.Array) -> jax.Array:
        """New positions, for the quadratic with these slopes at the old ones. The move is reversible."""
        keys, dtype = random.split(key, len(spikes) + 1), positions.dtype
        pull = slopes - (slopes @ self.free_root) @ (self.free_root.T @ self.precision)
        # Sweeps nest, so that the whole visit reads the same backwards.
        now, order = positions.T, [(k, False) for k in range(len(spikes))]
        for k, is_back in order + [(k, True) for k, _ in order[::-1]]:
            sweep_key = random.fold_in(keys[k], np.uint32(is_back))
            now = self._sweep(sweep_key, spikes[k], self.sets[k], (positions.T, pull.T), now, is_back)
        moved = now.T
        white = (slopes - (moved - positions) @ self.precision) @ self.free_root
        return moved + (white + random.normal(keys[-1], 0, white.shape, dtype)) @ self.free_root.T

    def _sweep(
        self,
        key: Array,
        spikes: Spikes,
        sets: _Sets,
        origin: tuple[jax.Array, jax.Array],
        now: jax.Array,
        is_back: bool,
    ) -> jax.Array:
        """Arrays have the chains last."""
        (start, pull), (count, width), chains = origin, spikes.places.shape, now.shape[1]
        uniforms = random.uniform(key, 0, (count, chains), now.dtype)
        # The log odds that each set's own evidence must pass.
        bars = jnp.log(uniforms) - jnp.log1p(-uniforms) - sets.log_odds[:, None]

        def visit(carry: tuple[jax.Array, jax.Array], own: tuple[jax.Array, ...]) -> tuple[tuple[jax.Array, ...], None]:
            (now, included), (places, root, bar, normals) = carry, own
            others = included - (take(now, places[0]) != 0).astype(now.dtype)
            without = now.at[places].set(0, mode="promise_in_bounds")
            white = root.T @ (take(pull, places) - take(self.marginal, places) @ (without - start))
            prior_odds = (spikes.a + spikes.pooling * others) / (spikes.b + spikes.pooling * (count - 1 - others))
            is_in = (white**2).sum(0) / 2 + jnp.log(prior_odds) > bar
            values = jnp.where(is_in[None], root @ (white + normals), 0)
            return (without.at[places].set(values, mode="promise_in_bounds"), others + is_in.astype(now.dtype)), None

        included = (take(now, spikes.places[:, 0]) != 0).sum(0).astype(now.dtype)
        inputs = (spikes.places, sets.root, bars, random.normal(key, 1, (count, width, chains), now.dtype))
        return jax.lax.scan(visit, (now, included), inputs, reverse=is_back)[0][0]  # type: ignore[arg-type]


def _inverse_root(precision: np.ndarray) -> np.ndarray:
    return np.linalg.inv(np.linalg.cholesky(precision)).swapaxes(-1, -2)
