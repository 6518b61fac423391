"""Chooses how long to simulate, from a pilot run at likely parameters.

Replicas start at the data and at states far from it. Any memory of the start, slow mixing and
separate modes alike, shows as autocorrelation about the mean of the replicas that share a theta.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from rvjax._core.pytree import Array, is_traced
from rvjax._core.status import Status, flag_if
from rvjax.models._gibbs import GibbsModel

_NUM_THETAS = 32
_SNAPSHOTS = 24
_MAX_LAG = 12
_FORGOTTEN = 0.1  # the smallest autocorrelation that the pilot measures well
_DECADES = 4.5  # burn in until the start's influence has fallen tenfold this many times
_MIN_SWEEPS = 8


class Length(NamedTuple):
    num_sweeps: Array
    memory: Array  # sweeps for the start's influence to fall tenfold; 0 for an exact simulator
    status: Array

    def remaining_bias(self) -> Array:
        """The start's remaining influence, in standard deviations of the statistics."""
        memory = np.asarray(self.memory, float)
        return np.where(memory > 0, _FORGOTTEN ** (np.asarray(self.num_sweeps) / np.maximum(memory, 1e-9)), 0)


class _Stage(NamedTuple):
    """What one stage of the pilot saw. Each stage is twice as long as the one before."""

    state: Any
    index: jax.Array
    memory: jax.Array
    settled: jax.Array
    split_share: jax.Array
    collapsed_share: jax.Array
    data_means: jax.Array  # (stages, thetas, parameters), of the replicas started at the data
    spread: jax.Array


def choose_length(key: jax.Array, model: GibbsModel, thetas: Array, num_sweeps: int | None) -> Length:
    """The length for parameters like the rows of `thetas`. A given `num_sweeps` is kept, and judged."""
    if model._is_exact():
        return Length(np.int32(1), np.float32(0), np.int32(0))
    thetas = thetas[np.linspace(0, len(thetas) - 1, _NUM_THETAS).round().astype(int)]
    length = _pilot(key, model, thetas)
    if (given := model._given_data()) is not None:
        other = _pilot(key, given, thetas)
        length = Length(*map(jnp.maximum, length[:2], other[:2]), length.status | other.status)
    if not is_traced(length):
        length = jax.device_get(length)
    return length if num_sweeps is None else length._replace(num_sweeps=np.int32(num_sweeps))


def _autocorrelation(trace: jax.Array) -> tuple[jax.Array, jax.Array]:
    """(lags, thetas, parameters) and the sd, from a trace (snapshots, thetas, replicas, parameters)."""
    centred = trace - trace[:1, :, :1]  # exactly zero for a constant statistic
    centred -= centred.mean((0, 2), keepdims=True)
    variance = (centred**2).mean((0, 2))
    span = _SNAPSHOTS - _MAX_LAG

    def covariance(lag: jax.Array) -> jax.Array:
        return (jax.lax.dynamic_slice_in_dim(centred, lag, span) * centred[:span]).mean((0, 2))

    lagged = jax.lax.map(covariance, jnp.arange(_MAX_LAG + 1))
    return lagged / jnp.where(variance > 0, variance, 1), jnp.sqrt(variance)


def _memory(correlation: jax.Array) -> jax.Array:
    """The lag at which the slowest statistic's autocorrelation falls to `_FORGOTTEN`."""
    curve = correlation.mean(1)
    curve = jnp.log(jnp.clip(curve / jnp.maximum(curve[:1], 1e-6), 1e-3, 1))
    curve = jax.lax.cummin(curve, axis=0)
    excess = curve[:-1] - float(np.log(_FORGOTTEN))
    return jnp.clip(excess / jnp.maximum(curve[:-1] - curve[1:], 1e-6), 0, 1).sum(0).max()


@jax.jit
def _pilot(key: jax.Array, model: GibbsModel, thetas: jax.Array) -> Length:
    replicas = int(np.clip(model._block_size() // _NUM_THETAS, 6, 16))
    origins = np.arange(replicas) % model._num_origins()
    simulator = model._simulator(key, jnp.repeat(thetas, replicas, axis=0))
    num_stages = max(2, int(np.log2(2 * model._max_sweeps() / _SNAPSHOTS)))

    def run_stage(last: _Stage) -> _Stage:
        stride = 1 << last.index

        def snapshot(state: Any, number: jax.Array) -> tuple[Any, jax.Array]:
            state = simulator.advance(state, _SNAPSHOTS * (stride - 1) + number * stride, stride)
            return state, simulator.statistics(state)

        state, trace = jax.lax.scan(snapshot, last.state, jnp.arange(_SNAPSHOTS))
        trace = trace.reshape(_SNAPSHOTS, _NUM_THETAS, replicas, -1)
        correlation, spread = _autocorrelation(trace)
        lag = _memory(correlation)
        split_share = (correlation[-1].max(-1) > 0.6).mean(dtype=thetas.dtype)
        collapsed = simulator.collapsed(state)
        return _Stage(
            state,
            last.index + 1,
            lag * stride,
            # The first stage only burns in.
            (last.index > 0) & (lag < _MAX_LAG - 2) & (split_share == 0),
            split_share,
            last.collapsed_share if collapsed is None else collapsed.mean(dtype=thetas.dtype),
            last.data_means.at[last.index].set(trace[_MAX_LAG:, :, origins == 0].mean((0, 2))),
            spread,
        )

    zero = jnp.zeros((), thetas.dtype)
    first = _Stage(
        simulator.start(jnp.tile(origins, _NUM_THETAS)),
        *(jnp.int32(0), zero, jnp.bool_(False), zero, zero),
        jnp.zeros((num_stages, *thetas.shape), thetas.dtype),
        jnp.zeros_like(thetas),
    )
    last = jax.lax.while_loop(lambda stage: ~stage.settled & (stage.index < num_stages), run_stage, first)

    # Replicas from the data may wait long in a false mode, and mix fast once they have left it.
    stages = jnp.arange(num_stages)
    moved = jnp.abs(last.data_means - last.data_means[last.index - 1]) > 3 * last.spread
    moved = (moved & (last.spread > 0)).any((1, 2)) & (stages < last.index)
    escape = jnp.max(jnp.where(moved, _SNAPSHOTS * (4 << stages), 0))
    wanted = jnp.maximum(jnp.ceil(_DECADES * last.memory).astype(jnp.int32), escape.astype(jnp.int32))
    degenerate = (last.split_share > 0.05) | (last.collapsed_share > 0.1)
    return Length(
        jnp.clip(wanted, _MIN_SWEEPS, model._max_sweeps()),
        last.memory,
        flag_if(degenerate, Status.DEGENERATE) | flag_if(~last.settled & ~degenerate, Status.SIMULATION_BIAS),
    )
