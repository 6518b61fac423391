"""Chooses how long to simulate, from a pilot run at likely parameters.

Replicas start where every simulation will, and at states far from that. Any memory of the start, slow mixing and
separate modes alike, shows as autocorrelation about the mean of the replicas that share a theta.
The usual start can also be slower to forget than a typical state, so its transient is timed as well.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from rvjax._core import random
from rvjax._core.compilation import QuickJit
from rvjax._core.devices import map_on_cores
from rvjax._core.pytree import Array, full_precision, is_staging, is_traced, namespace
from rvjax._core.status import MAX_COLLAPSED_SHARE, Status, flag_if
from rvjax.models._gibbs import GibbsModel

_SNAPSHOTS = 24
_MAX_LAG = 12
_MIN_SWEEPS, _DEGENERATE_SWEEPS = 8, 32


class Length(NamedTuple):
    num_sweeps: Array
    memory: Array  # sweeps for the start's influence to fall tenfold; 0 for an exact simulator
    status: Array
    collapsed_share: Array = 0.0  # of the pilot's simulations
    split_share: Array = 0.0  # of its thetas, at which starts never meet

    def figures(self, stage: str, is_short: Array) -> dict[str, Array]:
        """For the warnings about the "sampler" or the "score" stage."""
        is_short = is_short | (self.status & Status.SIMULATION_BIAS.value > 0)
        own = {"sweeps": self.num_sweeps, "memory": self.memory, "is_short": is_short}
        shares = {"collapsed_share": self.collapsed_share, "split_share": self.split_share}
        return {f"{stage}_{name}": value for name, value in (own | shares).items()}

    def remaining_bias(self) -> Array:
        """The start's remaining influence, in standard deviations of the statistics."""
        memory = np.asarray(self.memory, float)
        return np.where(memory > 0, 0.1 ** (np.asarray(self.num_sweeps) / np.maximum(memory, 1e-9)), 0)


class _Stage(NamedTuple):
    """What one stage of the pilot saw. Each stage is twice as long as the one before."""

    state: Any
    number: jax.Array
    memory: jax.Array
    settled: jax.Array
    split_share: jax.Array
    collapsed_share: jax.Array
    usual_means: jax.Array  # (stages, snapshots, thetas, parameters), of the replicas from the usual start


def choose_length(key: Array, model: GibbsModel, thetas: Array, num_sweeps: int | None, decades: float) -> Length:
    """The sweeps for the start's influence to fall tenfold `decades` times, at thetas like these.

    A given `num_sweeps` is kept, with the evidence to judge it.
    """
    if model._is_exact():
        return Length(np.int32(1), np.float32(0), np.int32(0))
    keys = [key]
    if model._is_costly():
        # A small pilot can miss the slow tail of the posterior, so its thetas are spread out and it looks twice.
        thetas, keys = _spread_out(thetas, 8), [key, random.fold_in(key, 0)]
    else:
        count = int(np.clip(model._block_size() // 4, 8, 32))
        thetas = thetas[np.linspace(0, len(thetas) - 1, count).round().astype(int)]
    looks = [(look, part, thetas) for part in (model, model.given_data()) if part is not None for look in keys]
    if is_staging() or is_traced(looks):
        pilots = [_pilot(*look) for look in looks]
    else:
        pilots = map_on_cores(lambda look: _pilot(*look), looks)
    xp = namespace(pilots)
    memories, statuses, collapsed, split = (xp.stack(column) for column in zip(*pilots, strict=True))
    status = functools.reduce(xp.bitwise_or, statuses)
    # No length mends a degenerate model, so it gets its warning soon.
    longest = xp.where(status & Status.DEGENERATE.value, _DEGENERATE_SWEEPS, model._max_sweeps())
    chosen = xp.clip(xp.ceil(decades * memories.max()), _MIN_SWEEPS, longest)
    sweeps = xp.int32(chosen if num_sweeps is None else num_sweeps)
    return Length(sweeps, memories.max(), status, collapsed.max(), split.max())


def _spread_out(thetas: Array, count: int) -> Array:
    """Even quantiles along the posterior's narrowest direction, in which the statistics change the most."""
    xp = namespace(thetas)
    centred = xp.asarray(thetas) - xp.mean(thetas, axis=0, keepdims=True)
    scaled = centred / xp.maximum(centred.std(0, keepdims=True), 1e-30)
    order = xp.argsort(scaled @ xp.linalg.eigh(scaled.T @ scaled)[1][:, 0])
    return xp.asarray(thetas)[order[(2 * np.arange(count) + 1) * len(thetas) // (2 * count)]]


def _autocorrelation(trace: jax.Array) -> tuple[jax.Array, jax.Array]:
    """(lags, thetas, parameters) and the sd, from a trace (snapshots, thetas, replicas, parameters)."""
    centred = trace - trace[:1, :, :1]  # exactly zero for a constant statistic
    centred -= centred.mean((0, 2), keepdims=True)
    variance = (centred**2).mean((0, 2))
    span = _SNAPSHOTS - _MAX_LAG

    def covariance(lag: jax.Array) -> jax.Array:
        return (jax.lax.dynamic_slice_in_dim(centred, lag, span) * centred[:span]).mean((0, 2))

    lagged = jax.lax.map(covariance, jnp.arange(_MAX_LAG + 1))
    return lagged / jnp.where(variance > 0, variance, 1)[None], jnp.sqrt(variance)


def _lag_at(level: float, correlation: jax.Array) -> jax.Array:
    """The lag at which the slowest statistic's autocorrelation falls to `level`."""
    curve = correlation.mean(1)
    curve = jnp.log(jnp.clip(curve / jnp.maximum(curve[:1], 1e-6), 1e-3, 1))
    curve = jax.lax.cummin(curve, axis=0)
    excess = curve[:-1] - float(np.log(level))
    return jnp.clip(excess / jnp.maximum(curve[:-1] - curve[1:], 1e-6), 0, 1).sum(0).max()


def _transient(usual_means: jax.Array, stage: jax.Array, spread: jax.Array, replicas: int) -> jax.Array:
    """The last sweep at which the replicas from the usual start were measurably off their final mean."""
    spread = jnp.maximum(spread, 0.3 * spread.mean(0, keepdims=True))
    gap = usual_means - usual_means[stage].mean(0)[None, None]
    excess = ((gap / jnp.where(spread > 0, spread, jnp.inf)[None, None]) ** 2).mean(2).max(-1)
    strides = 1 << np.arange(len(usual_means))[:, None]
    sweeps = (_SNAPSHOTS * (strides - 1) + strides * np.arange(1, _SNAPSHOTS + 1)[None]).astype(spread.dtype)
    # Noise alone gives 1 / replicas, and seldom six standard deviations more twice in a row.
    limit = (1 + 6 * (2 / len(spread)) ** 0.5) / replicas
    off = ((excess > limit) & (jnp.arange(len(usual_means)) <= stage)[:, None]).reshape(-1)
    last = jnp.where(off & jnp.append(True, off[:-1]), sweeps.reshape(-1), 0).max()
    # A transient that sank into the noise before it had fallen tenfold has further to go.
    return last / jnp.clip(jnp.log10(excess[0, 0] / limit + 1) / 2, 0.5, 1)


@QuickJit
@full_precision
def _pilot(key: jax.Array, model: GibbsModel, thetas: jax.Array) -> tuple[jax.Array, ...]:
    """The fields of a `Length` after the first."""
    replicas = 8 if model._is_costly() else int(np.clip(model._block_size() // 8, 8, 64))
    origins = np.zeros(replicas, np.int32)
    origins[: replicas // 4] = np.resize(np.arange(1, model._num_origins()), replicas // 4)
    simulator = model.simulator(key, jnp.repeat(thetas, replicas, axis=0))
    num_stages = max(2, int(np.log2(2 * model._max_sweeps() / _SNAPSHOTS)))
    level = 0.25 if model._is_costly() else 0.1  # the smallest autocorrelation that the pilot measures well

    def run_stage(last: _Stage) -> _Stage:
        stride = 1 << last.number
        elapsed = _SNAPSHOTS * (stride - 1)

        def snapshot(state: Any, number: jax.Array) -> tuple[Any, jax.Array]:
            state = simulator.advance(state, elapsed + number * stride, stride)
            return state, simulator.statistics(state)

        state, trace = jax.lax.scan(snapshot, last.state, jnp.arange(_SNAPSHOTS, dtype=jnp.int32))
        trace = trace.reshape(_SNAPSHOTS, len(thetas), replicas, -1)
        correlation, spread = _autocorrelation(trace)
        lag = _lag_at(level, correlation)
        usual_means = last.usual_means.at[last.number].set(trace[:, :, replicas // 4 :].mean(2))
        transient = _transient(usual_means, last.number, spread, replicas - replicas // 4)
        split_share = (correlation[-1].max(-1) > 0.6).mean(dtype=thetas.dtype)
        collapsed = simulator.collapsed(state)
        return _Stage(
            state,
            last.number + 1,
            jnp.maximum(lag * stride.astype(lag.dtype) / -float(np.log10(level)), transient),
            (1.5 * transient < elapsed.astype(lag.dtype)) & (lag < _MAX_LAG - 2) & (split_share == 0),
            split_share,
            last.collapsed_share if collapsed is None else collapsed.mean(dtype=thetas.dtype),
            usual_means,
        )

    zero = jnp.zeros((), thetas.dtype)
    first = _Stage(
        simulator.start(jnp.tile(origins, len(thetas))),
        *(jnp.int32(0), zero, jnp.bool_(False), zero, zero),
        jnp.zeros((num_stages, _SNAPSHOTS, *thetas.shape), thetas.dtype),
    )
    last = jax.lax.while_loop(lambda stage: ~stage.settled & (stage.number < num_stages), run_stage, first)
    split_share = jnp.where(last.split_share > 1.5 / len(thetas), last.split_share, 0)
    degenerate = (split_share > 0) | (last.collapsed_share > MAX_COLLAPSED_SHARE)
    slow = (last.memory > model._max_sweeps() / 2) & ~degenerate
    status = flag_if(degenerate, Status.DEGENERATE) | flag_if(slow, Status.SIMULATION_BIAS)
    return last.memory, status, last.collapsed_share, split_share
