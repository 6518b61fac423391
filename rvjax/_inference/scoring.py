"""The host's driver of the scores, which spreads blocks over devices and can be interrupted."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from rvjax._core import devices as placement
from rvjax._core.compilation import ByLength
from rvjax._core.pytree import Array, float_dtype
from rvjax._inference.blocks import Scores, Shares, collect, count_blocks, locate, score_blocks
from rvjax._inference.monitor import USEFUL_DRAWS, Buffers, Monitor
from rvjax._inference.progress import BLOCKS
from rvjax._pilot.tuning import Tuning
from rvjax._planning.plan import Blocks, Plan
from rvjax.models._base import Model


@ByLength
def _repeat_blocks(blocks: Blocks, shared: tuple[Any, ...], work: tuple[jax.Array, Any]) -> Shares:
    """`score_blocks` for the first few of `max_repeats` rows. Waking a core for each would leave it idle too often."""
    count, rows = work

    def shares(row: Array) -> Shares:
        return score_blocks(blocks, shared, jax.tree.map(lambda leaf: leaf[row], rows))

    def add(row: jax.Array, found: Shares) -> Shares:
        return {name: found[name].at[row].set(share) for name, share in shares(row).items()}

    empty = jax.tree.map(lambda x: jnp.zeros((blocks.max_repeats, *x.shape), x.dtype), jax.eval_shape(shares, 0))
    return jax.lax.fori_loop(np.int32(0), count, add, empty)


def tune_scoring(key: Array, model: Model, draws: Array, plan: Plan) -> tuple[Blocks, Tuning]:
    """Runs the method's pilot at draws shaped (chains, draws, parameters)."""
    tuning = plan.blocks.method.tune(key, model, np.concatenate(draws), plan.score_pilot)
    return plan.blocks._replace(method=plan.blocks.method.settle(tuning)), tuning


def compile_scoring(model: Model, blocks: Blocks, devices: tuple[Any, ...]) -> None:
    """Compiles ahead of time, where the program does not depend on the pilot's findings."""
    if blocks.method.compiles_ahead and len(set(devices)) == 1:
        shared = jax.device_put((np.zeros(2, np.uint32), model, Tuning().for_program()))
        numbers = np.zeros((blocks.max_repeats, blocks.at_once), np.int32)
        thetas = np.zeros((*numbers.shape, blocks.height, len(model.parameter_names)), float_dtype())
        with jax.default_device(devices[0]):
            _repeat_blocks(blocks.is_brief).lower(blocks, shared, (np.int32(0), (numbers, thetas))).compile()


def score_on_host(
    key: Array, model: Model, draws: Array, blocks: Blocks, tuning: Tuning, devices: tuple[Any, ...], monitor: Monitor
) -> Scores:
    """Scores for draws shaped (chains, draws, parameters), or after an interrupt for the first draws."""
    chains, length, size = draws.shape
    # Earlier draws of every chain come first, so that an interrupted run leaves whole chains.
    thetas, shared = draws.swapaxes(0, 1).reshape(-1, size), jax.device_put((key, model, tuning.for_program()))
    chunk = len(devices) * blocks.at_once

    def add(_: None, sums: Buffers, first: int, count: int) -> None:
        repeats = -(-count // chunk)
        firsts = first + blocks.at_once * np.arange(len(devices) * repeats, dtype=np.int32).reshape(-1, repeats)
        numbers, rows = locate(np, blocks, firsts)
        # One shape for any number of repeats, so that nothing is compiled again.
        padded = tuple(
            np.pad(part, [(0, 0), (0, blocks.max_repeats - repeats)] + [(0, 0)] * (part.ndim - 2))
            for part in (numbers, thetas[np.minimum(rows, len(thetas) - 1)])
        )
        real, work = rows < len(thetas), (np.full(len(devices), repeats, np.int32), padded)
        for name, share in placement.map_over(devices, _repeat_blocks(blocks.is_brief), blocks, shared, work).items():
            if name not in sums:
                sums[name] = np.zeros((len(thetas), share.shape[-1]))
            np.add.at(sums[name], rows[real], share[:, :repeats][real])

    total, useful = (count_blocks(blocks, chains * count) for count in (length, min(length, USEFUL_DRAWS)))
    # Processes must all make the same calls, which their own timings would not give.
    max_joined = 1 if placement.spans_processes(devices) else blocks.max_repeats
    _, sums, done = monitor.loop("scores", add, None, total, chunk, useful, max_joined, BLOCKS)
    scores = collect(sums, draws, min(length, done // blocks.pieces * blocks.height // chains), blocks, tuning)
    check_finite(scores.final, draws)
    return scores


def check_finite(scores: Array, draws: Array) -> None:
    if (bad := np.argwhere(~np.isfinite(scores).all(-1))).size:
        raise ValueError(
            f"The score is NaN or infinite at {len(bad)} draw(s), first at theta = {draws[tuple(bad[0])]}. Check "
            f"that the model and the prior's gradient are defined there, or narrow the prior."
        )
