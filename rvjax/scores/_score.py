"""Spreads draws x K simulations over blocks and devices.

A block's random numbers follow from its number alone, so neither the device count nor the order
of work changes a result.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from rvjax._core import devices as placement
from rvjax._core import random
from rvjax._core.checks import as_count
from rvjax._core.monitor import Monitor
from rvjax._core.pytree import Array, is_staging, is_traced
from rvjax._core.status import Status, flag_if
from rvjax.models._base import Model
from rvjax.scores._base import ScoreMethod, Setting
from rvjax.models._latent.base import LatentModel
from rvjax.scores._exact import Exact
from rvjax.scores._fisher import Fisher
from rvjax.scores._gibbs import Averaged, Plain

_ACCELERATOR_BLOCKS = 64  # vmapped in one call; on the CPU one block at a time stays in cache


class Scores(NamedTuple):
    final: Array  # (chains, draws, parameters)
    early: Array | None
    setting: Setting


class Layout(NamedTuple):
    """A checked request for scores. A block holds `width` replicas of each of `height` draws."""

    method: ScoreMethod
    num_simulations: int
    height: int
    width: int
    pieces: int  # the blocks that share one draw's K simulations
    blocks_per_call: int


def default_method(model: Any) -> ScoreMethod:
    if model._is_tractable():
        return Exact()
    if isinstance(model, LatentModel):
        return Fisher()
    return Plain() if model._is_exact() else Averaged()


def plan_scoring(model: Model, method: ScoreMethod | None, num_simulations: int | None, total: int) -> Layout:
    method = default_method(model) if method is None else method
    if not isinstance(method, ScoreMethod):
        raise TypeError(f"score_method must be an object such as rvjax.scores.Plain(), not {method!r}.")
    method._check(model)
    accelerated = placement.on_accelerator()
    usual = method._default_simulations(model) * (8 if accelerated else 1)
    count = as_count("num_simulations", usual if num_simulations is None else num_simulations)
    count = count if method._simulates else 1
    block = method._block_size(model)
    pieces = -(-count // block)
    width = -(-count // pieces)
    height = min(block // width, total)
    blocks = min(_ACCELERATOR_BLOCKS, -(-total // height) * pieces) if accelerated else 1
    return Layout(method, count, height, width, pieces, blocks)


def _run_blocks(layout: Layout, shared: tuple[Any, ...], blocks: tuple[jax.Array, jax.Array]) -> dict[str, Array]:
    """Each block's share of the mean over K, shaped (blocks, height, any)."""
    key, model, setting = shared

    def run(number: jax.Array, thetas: jax.Array) -> dict[str, Array]:
        replicas = layout.method._replicas(random.fold_in(key, number), model, thetas, layout.width, setting)
        piece = number % layout.pieces
        wanted = (piece * layout.width + jnp.arange(layout.width, dtype=jnp.int32) < layout.num_simulations)[None, :, None]
        prior = jnp.where(piece == 0, jax.vmap(jax.grad(model.prior.log_prob))(thetas), 0)
        shares = {}
        for name, rows in replicas._asdict().items():
            if rows is not None:
                total = jnp.where(wanted, jnp.atleast_3d(rows).astype(thetas.dtype), 0).sum(1)
                shares[name] = total / layout.num_simulations + (0 if name == "collapsed" else prior)
        return shares

    if layout.blocks_per_call == 1:
        return jax.tree.map(lambda leaf: leaf[None], run(blocks[0][0], blocks[1][0]))
    return jax.vmap(run)(*blocks)


_run_jitted = jax.jit(_run_blocks, static_argnums=0)


def run_scoring(
    key: jax.Array, model: Model, draws: Array, layout: Layout, devices: tuple[Any, ...], monitor: Monitor
) -> Scores:
    """Scores for draws shaped (chains, draws, parameters)."""
    traced = is_staging() or is_traced(key, model, draws)
    xp: Any = jnp if traced else np
    draws = xp.asarray(draws)
    # Earlier draws of every chain come first, so that an interrupted run leaves whole chains.
    thetas = draws.swapaxes(0, 1).reshape(-1, draws.shape[-1])
    method, setting = layout.method._tune(random.fold_in(key, 1), model, thetas, layout.num_simulations)
    layout = layout._replace(method=method)
    shared = (random.fold_in(key, 0), model, setting)
    num_blocks = -(-len(thetas) // layout.height) * layout.pieces

    def blocks_from(first: Array, shape: tuple[int, ...]) -> tuple[Array, Array]:
        """Block numbers, and the rows they serve. Rows past the end are padding."""
        numbers = (first + xp.arange(np.prod(shape))).astype(np.int32).reshape(shape)
        offsets = np.arange(layout.height, dtype=np.int32).reshape(*[1] * len(shape), -1)
        return numbers, (numbers // layout.pieces * layout.height)[..., None] + offsets

    def inputs(numbers: Array, rows: Array) -> tuple[Array, Array]:
        return numbers, thetas[xp.minimum(rows, len(thetas) - 1)]

    per_call = (layout.blocks_per_call,)
    example = _run_jitted.eval_shape(layout, shared, inputs(*blocks_from(0, per_call)))
    zeros = {name: xp.zeros((len(thetas), leaf.shape[-1]), float) for name, leaf in example.items()}

    def add_traced(sums: dict[str, Array], first: jax.Array) -> tuple[dict[str, Array], None]:
        numbers, rows = blocks_from(first, per_call)
        shares = _run_jitted(layout, shared, inputs(numbers, rows))
        return {name: sums[name].at[rows].add(shares[name], mode="drop") for name in sums}, None

    def add_on_host(sums: dict[str, Array], first: int, count: int) -> dict[str, Array]:
        numbers, rows = blocks_from(first, (len(devices), *per_call))
        shares = placement.map_over(devices, _run_blocks, layout, shared, inputs(numbers, rows))
        real = rows < len(thetas)
        for name in sums:
            np.add.at(sums[name], rows[real], shares[name][real])
        return sums

    def finish(sums: dict[str, Array], length: int) -> Scores:
        kept = {name: rows.reshape(draws.shape[1], len(draws), -1)[:length].swapaxes(0, 1) for name, rows in sums.items()}
        status = setting.status
        if "collapsed" in kept:
            status |= flag_if(kept["collapsed"].mean() > 0.2, Status.COLLAPSED_PARTICLES)
        final, early = (kept[name].astype(draws.dtype) if name in kept else None for name in ("final", "early"))
        return Scores(final, early, setting._replace(status=status))

    if traced:
        firsts = jnp.arange(0, num_blocks, layout.blocks_per_call, dtype=jnp.int32)
        return finish(jax.lax.scan(add_traced, zeros, firsts)[0], draws.shape[1])
    sums = monitor.loop("scores", add_on_host, zeros, num_blocks, len(devices) * layout.blocks_per_call)
    return finish(sums, draws.shape[1])
