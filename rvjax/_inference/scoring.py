"""Spreads draws x K simulations over blocks and devices.

A block's random numbers follow from its number alone, so neither the device count nor the order
of work changes a result.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from rvjax._core import devices as placement
from rvjax._core import random
from rvjax._core.checks import as_count
from rvjax._core.pytree import Array, float_dtype, full_precision, is_staging, is_traced
from rvjax._core.status import flag_if
from rvjax._inference.monitor import Buffers, Monitor
from rvjax.models._base import Model
from rvjax.models._latent.base import LatentModel
from rvjax.scores._base import ScoreMethod, Setting
from rvjax.scores._exact import Exact
from rvjax.scores._fisher import Fisher
from rvjax.scores._gibbs import Averaged, Plain

_USEFUL_DRAWS = 4  # of each chain: the fewest worth returning after an interrupt
_ACCELERATOR_BLOCKS = 64  # vmapped in one call; on the CPU one block at a time stays in cache


class Scores(NamedTuple):
    final: Array  # (chains, draws, parameters)
    early: Array | None
    status: Array
    figures: dict[str, Array]  # for the warnings


class Layout(NamedTuple):
    """A checked request for scores. A block holds `width` replicas of each of `height` draws."""

    method: ScoreMethod
    num_simulations: int
    height: int
    width: int
    pieces: int  # the blocks that share one draw's K simulations
    blocks_per_call: int

    @property
    def max_turns(self) -> int:
        """The calls that a device may run in a row. Their rows are all sent, used or not."""
        return int(np.clip(2**15 // (self.blocks_per_call * self.height), 1, 64))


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
    method.check(model)
    accelerated = placement.on_accelerator()
    usual = method._default_simulations(model) * (8 if accelerated else 1)
    count = as_count("num_simulations", usual if num_simulations is None else num_simulations)
    count = count if method.simulates else 1
    block = method._block_size(model)
    pieces = -(-count // block)
    width = -(-count // pieces)
    height = min(block // width, total)
    blocks = min(_ACCELERATOR_BLOCKS, -(-total // height) * pieces) if accelerated else 1
    return Layout(method, count, height, width, pieces, blocks)


@functools.partial(jax.jit, static_argnums=0)
@full_precision
def _run_blocks(layout: Layout, shared: tuple[Any, ...], blocks: tuple[jax.Array, jax.Array]) -> dict[str, Array]:
    """Each block's share of the mean over K, shaped (blocks, height, any)."""
    key, model, setting = shared

    def run(number: jax.Array, thetas: jax.Array) -> dict[str, Array]:
        replicas = layout.method.replicas(random.fold_in(key, number), model, thetas, layout.width, setting)
        piece = number % layout.pieces
        wanted = (piece * layout.width + jnp.arange(layout.width, dtype=jnp.int32) < layout.num_simulations)[
            None, :, None
        ]
        prior = jnp.where(piece == 0, jax.vmap(jax.grad(model.prior.log_prob))(thetas), 0)
        shares = {}
        for name, rows in replicas._asdict().items():
            if rows is not None:
                total = jnp.where(wanted, jnp.atleast_3d(rows).astype(thetas.dtype), 0).sum(1)
                shares[name] = total / layout.num_simulations + (0 if name == "trouble" else prior)
        return shares

    if layout.blocks_per_call == 1:
        return jax.tree.map(lambda leaf: leaf[None], run(blocks[0][0], blocks[1][0]))
    return jax.vmap(run)(*blocks)


@functools.partial(jax.jit, static_argnums=0)
def _run_turns(layout: Layout, shared: tuple[Any, ...], work: tuple[jax.Array, Any]) -> dict[str, Array]:
    """`_run_blocks` for the first few of `max_turns` rows. Waking a core for each would leave it idle too often."""
    turns, blocks = work

    def shares(turn: Array) -> dict[str, Array]:
        return _run_blocks(layout, shared, jax.tree.map(lambda leaf: leaf[turn], blocks))

    def add(turn: jax.Array, found: dict[str, Array]) -> dict[str, Array]:
        return {name: found[name].at[turn].set(share) for name, share in shares(turn).items()}

    empty = jax.tree.map(lambda x: jnp.zeros((layout.max_turns, *x.shape), x.dtype), jax.eval_shape(shares, 0))
    return jax.lax.fori_loop(np.int32(0), turns, add, empty)


def tune_scoring(key: Array, model: Model, draws: Array, layout: Layout) -> tuple[Layout, Setting]:
    """Runs the method's pilot at draws shaped (chains, draws, parameters)."""
    method, setting = layout.method.tune(key, model, draws.reshape(-1, draws.shape[-1]), layout.num_simulations)
    return layout._replace(method=method), setting


def compile_scoring(model: Model, layout: Layout, devices: tuple[Any, ...]) -> None:
    """Compiles ahead of time, where the program does not depend on the pilot's findings."""
    if isinstance(layout.method, Plain | Averaged) and len(set(devices)) == 1:
        shared = (np.zeros(2, np.uint32), model, Setting(np.int32(0), np.int32(0), np.float32(0)))
        numbers = np.zeros((layout.max_turns, layout.blocks_per_call), np.int32)
        thetas = np.zeros((*numbers.shape, layout.height, len(model.parameter_names)), float_dtype())
        with jax.default_device(devices[0]):
            _run_turns.lower(layout, jax.device_put(shared), (np.int32(0), (numbers, thetas))).compile()


def run_scoring(
    key: Array,
    model: Model,
    draws: Array,
    layout: Layout,
    setting: Setting,
    devices: tuple[Any, ...],
    monitor: Monitor,
) -> Scores:
    """Scores for draws shaped (chains, draws, parameters), or after an interrupt for the first draws."""
    traced = is_staging() or is_traced(key, model, draws)
    xp: Any = jnp if traced else np
    chains, length, size = draws.shape
    # Earlier draws of every chain come first, so that an interrupted run leaves whole chains.
    thetas = xp.asarray(draws).swapaxes(0, 1).reshape(-1, size)
    shared = jax.device_put((key, model, setting._replace(figures=None)))

    def blocks_for(count: int) -> int:
        return -(-count // layout.height) * layout.pieces

    def prepare(firsts: Array) -> tuple[Array, tuple[Array, Array]]:
        """For calls that begin at these blocks: the rows they serve, with padding, and their numbers and thetas."""
        numbers = xp.add.outer(firsts, np.arange(layout.blocks_per_call, dtype=np.int32))
        offsets = np.arange(layout.height, dtype=np.int32).reshape(*[1] * numbers.ndim, -1)
        rows = (numbers // layout.pieces * layout.height)[..., None] + offsets
        return rows, (numbers, thetas[xp.minimum(rows, len(thetas) - 1)])

    def add_traced(sums: dict[str, Array], first: Array) -> tuple[dict[str, Array], None]:
        rows, blocks = prepare(first)
        shares = _run_blocks(layout, shared, blocks)
        return {name: sums[name].at[rows].add(shares[name], mode="drop") for name in sums}, None

    chunk = len(devices) * layout.blocks_per_call

    def add_on_host(_: None, sums: Buffers, first: int, count: int) -> None:
        turns, (device, turn) = -(-count // chunk), np.indices((len(devices), layout.max_turns), np.int32)
        rows, blocks = prepare(first + (device * turns + turn) * layout.blocks_per_call)
        real, work = (rows < len(thetas)) & (turn < turns)[..., None, None], (np.full_like(turn[:, 0], turns), blocks)
        for name, share in placement.map_over(devices, _run_turns, layout, shared, work).items():
            if name not in sums:
                sums[name] = np.zeros((len(thetas), share.shape[-1]))
            np.add.at(sums[name], rows[real], share[real])

    sums: dict[str, Array]
    if traced:
        example = _run_blocks.eval_shape(layout, shared, prepare(np.int32(0))[1])
        zeros = {name: jnp.zeros((len(thetas), leaf.shape[-1]), leaf.dtype) for name, leaf in example.items()}
        sums, _ = jax.lax.scan(
            add_traced, zeros, np.arange(0, blocks_for(len(thetas)), layout.blocks_per_call, dtype=np.int32)
        )
    else:
        useful = blocks_for(chains * min(length, _USEFUL_DRAWS))
        # Processes must all make the same calls, which their own timings would not give.
        max_joined = 1 if placement.spans_processes(devices) else layout.max_turns
        _, sums, done = monitor.loop("scores", add_on_host, None, blocks_for(len(thetas)), chunk, useful, max_joined)
        length = min(length, done // layout.pieces * layout.height // chains)
    kept = {name: rows[: length * chains].reshape(length, chains, -1).swapaxes(0, 1) for name, rows in sums.items()}
    (flag, limit, figure), status, figures = layout.method.trouble, setting.status, dict(setting.figures or {})
    if "trouble" in kept:
        figures[figure] = kept["trouble"].mean()
        status = status | flag_if(figures[figure] > limit, flag)
    final, early = (kept[name].astype(draws.dtype) if name in kept else None for name in ("final", "early"))
    return Scores(final, early, status, figures)
