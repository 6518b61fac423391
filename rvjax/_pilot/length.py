"""Chooses how long to simulate, from a pilot run at likely parameters.

Replicas start where every simulation will, and at states far from that. Any memory of the start, slow mixing and
separate modes alike, shows as autocorrelation about the mean of the replicas that share a theta.
The usual start can also be slower to forget than a typical state, so its transient is timed as well.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from rvjax._core import random
from rvjax._core.compilation import QuickJit
from rvjax._core.devices import map_on_cores
from rvjax._core.pytree import Array, full_precision, namespace
from rvjax._core.reports import Report
from rvjax._core.status import MAX_COLLAPSED_SHARE, Status, flag_if
from rvjax._pilot.tuning import Mixing, Pilot, Tuning
from rvjax.models._gibbs import GibbsModel

_SNAPSHOTS = 24
_MAX_LAG = 12
_REPLICAS_TO_RANK = 16  # fewer cannot tell a slow theta from a noisy one
_MIN_SWEEPS, _DEGENERATE_SWEEPS = 8, 32


class _Stage(NamedTuple):
    """What one stage of the pilot saw. Each stage is twice as long as the one before."""

    state: Any
    number: jax.Array
    memory: jax.Array
    settled: jax.Array
    split_share: jax.Array
    collapsed_share: jax.Array
    usual_means: jax.Array  # (stages, snapshots, thetas, parameters), of the replicas from the usual start


def choose_length(
    key: Array, model: GibbsModel, thetas: Array, num_sweeps: int | None, pilot: Pilot, report: Callable[..., Report]
) -> Tuning[Report]:
    """The sweeps that simulations need at thetas like these. A given `num_sweeps` is judged.

    `report` is `SamplerReport` or `ScoreReport`, which begin with the same five figures.
    """
    if model.describe().is_exact:
        return Tuning(1)
    memory, collapsed, split = mixing = pilot.known or _measure(key, model, thetas, pilot)
    xp = namespace(mixing)
    if xp is np and not np.isfinite(memory):
        raise ValueError(
            "Simulating at likely parameters gave NaN or infinite statistics. Use a prior whose support is no wider "
            "than the model's, such as priors.Truncated(prior, low, high)."
        )

    degenerate = (split > 0) | (collapsed > MAX_COLLAPSED_SHARE)
    slow = (memory > pilot.max_sweeps / 2) & ~degenerate
    # No length mends a degenerate model, so it gets its warning soon.
    chosen = xp.clip(
        xp.ceil(pilot.decades * memory), _MIN_SWEEPS, xp.where(degenerate, _DEGENERATE_SWEEPS, pilot.max_sweeps)
    )
    sweeps = xp.int32(chosen if num_sweeps is None else num_sweeps)
    bias = 0.0 if num_sweeps is None else 0.1 ** (num_sweeps / xp.maximum(memory, 1e-9))
    status = flag_if(degenerate, Status.DEGENERATE) | flag_if(slow, Status.SIMULATION_BIAS)
    found = report(sweeps, memory, collapsed, split, slow | (bias > pilot.max_bias))
    return Tuning(sweeps, False, status, bias, found, mixing)


def _measure(key: Array, model: GibbsModel, thetas: Array, pilot: Pilot) -> Mixing:
    if pilot.num_repeats > 1:
        thetas = _spread_out(thetas, pilot.num_thetas)
    else:
        thetas = thetas[np.linspace(0, len(thetas) - 1, pilot.num_thetas).round().astype(int)]
    keys = [key, *(random.fold_in(key, repeat) for repeat in range(pilot.num_repeats - 1))]
    runs = [(repeat, part, thetas) for part in model.sources() for repeat in keys]
    found = map_on_cores(lambda run: _pilot((pilot.num_replicas, pilot.max_sweeps, pilot.level), *run), runs)
    return Mixing(*(namespace(found).stack(column).max() for column in zip(*found, strict=True)))


def _spread_out(thetas: Array, count: int) -> Array:
    """Even quantiles along the posterior's narrowest direction, in which the statistics change the most."""
    xp = namespace(thetas)
    centred = xp.asarray(thetas) - xp.mean(thetas, axis=0, keepdims=True)
    scaled = centred / xp.maximum(xp.sqrt((centred**2).mean(0, keepdims=True)), 1e-30)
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


def _tail_lag(level: float, trace: jax.Array) -> jax.Array:
    """The lag over which the slow tail of the posterior falls tenfold, where a quick first drop is left out.

    What bias remains after a burn-in comes from the slowest thetas, and decays at their late rate. Half of the
    replicas pick the slowest quarter and the other half time it, or the noisiest would pass for the slowest.
    """
    halves = [_autocorrelation(trace[:, :, half::2])[0] for half in range(2)]
    slowest = [jax.lax.top_k(half[1:].sum(0).max(-1), trace.shape[1] // 4)[1] for half in halves]
    curves = jnp.concatenate([halves[0][:, slowest[1]], halves[1][:, slowest[0]]], axis=1)
    return 2 * (_lag_at(level, curves) - _lag_at(level * 10**0.5, curves))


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


@functools.partial(QuickJit, static_argnums=0)
@full_precision
def _pilot(size: tuple[int, int, float], key: jax.Array, model: GibbsModel, thetas: jax.Array) -> tuple[jax.Array, ...]:
    """The sweeps for the start's influence to fall tenfold, and the shares of collapsed replicas and split thetas."""
    replicas, max_sweeps, level = size
    origins = np.zeros(replicas, np.int32)
    origins[: replicas // 4] = np.resize(np.arange(1, model.describe().num_origins), replicas // 4)
    simulator = model.simulator(key, jnp.repeat(thetas, replicas, axis=0))
    num_stages = max(2, int(np.log2(2 * max_sweeps / _SNAPSHOTS)))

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
        tenfold = lag / -float(np.log10(level))
        if replicas >= _REPLICAS_TO_RANK:
            tenfold = jnp.maximum(tenfold, _tail_lag(level, trace))
        usual_means = last.usual_means.at[last.number].set(trace[:, :, replicas // 4 :].mean(2))
        transient = _transient(usual_means, last.number, spread, replicas - replicas // 4)
        split_share = (correlation[-1].max(-1) > 0.6).mean(dtype=thetas.dtype)
        collapsed = simulator.collapsed(state)
        return _Stage(
            state,
            last.number + 1,
            jnp.where(jnp.isfinite(trace).all(), jnp.maximum(tenfold * stride.astype(lag.dtype), transient), jnp.nan),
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
    return last.memory, last.collapsed_share, jnp.where(last.split_share > 1.5 / len(thetas), last.split_share, 0)
