"""The pure core of scoring: draws x K simulations, cut into blocks.

A block's random numbers follow from its number alone, so neither the device count nor the order
of work changes a result.
"""

import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np

from rvjax._core import random
from rvjax._core.batching import map_within_memory
from rvjax._core.pytree import Array, Number, full_precision
from rvjax._core.reports import ScoreReport
from rvjax._core.status import flag_if
from rvjax._inference.curvature import likelihood_slope
from rvjax._pilot.tuning import Tuning
from rvjax._planning.plan import Blocks
from rvjax.models._base import Model

Shares = dict[str, jax.Array]  # by the fields of `Replicas`


class Scores(NamedTuple):
    final: Array  # (chains, draws, parameters)
    early: Array | None
    status: Any
    report: ScoreReport


@functools.partial(jax.jit, static_argnums=0)
@full_precision
def score_blocks(blocks: Blocks, shared: tuple[Any, ...], work: tuple[jax.Array, jax.Array]) -> Shares:
    """For the numbers and thetas of `at_once` blocks: each one's share of the mean over K, (blocks, height, any)."""
    key, model, tuning = shared

    def run(number: jax.Array, thetas: jax.Array) -> Shares:
        held = jax.lax.stop_gradient(thetas) if blocks.method.simulates else thetas
        replicas = blocks.method.replicas(random.fold_in(key, number), model, held, blocks.width, tuning)
        chex.assert_shape(replicas.final, (blocks.height, blocks.width, thetas.shape[1]))
        piece = number % blocks.pieces
        wanted = piece * blocks.width + jnp.arange(blocks.width, dtype=jnp.int32) < blocks.num_simulations
        prior = jnp.where(piece == 0, jax.vmap(jax.grad(model.prior.log_prob))(thetas), 0)
        shares = {}
        for name, rows in replicas._asdict().items():
            if rows is not None:
                total = jnp.where(wanted[None, :, None], jnp.atleast_3d(rows).astype(thetas.dtype), 0).sum(1)
                shares[name] = total / blocks.num_simulations + (0 if name == "trouble" else prior)
        return shares

    if blocks.at_once == 1:
        return jax.tree.map(lambda leaf: leaf[None], run(work[0][0], work[1][0]))
    return map_within_memory(lambda block: run(*block), work)


def count_blocks(blocks: Blocks, num_points: int) -> int:
    return -(-num_points // blocks.height) * blocks.pieces


def locate(xp: Any, blocks: Blocks, firsts: Array) -> tuple[Array, Array]:
    """For `at_once` blocks from each of `firsts` on: their numbers, and the points that each serves, with padding."""
    numbers = xp.add.outer(firsts, np.arange(blocks.at_once, dtype=np.int32))
    offsets = np.arange(blocks.height, dtype=np.int32).reshape(*[1] * numbers.ndim, -1)
    return numbers, (numbers // blocks.pieces * blocks.height)[..., None] + offsets


def collect(sums: Mapping[str, Array], draws: Array, length: int, blocks: Blocks, tuning: Tuning) -> Scores:
    """From sums for each point, where the first draws of all chains come first: `length` draws of each chain."""
    kept = {
        name: rows[: length * len(draws)].reshape(length, len(draws), -1).swapaxes(0, 1) for name, rows in sums.items()
    }
    status, report = tuning.status, tuning.report or ScoreReport()
    if "trouble" in kept:
        flag, limit, field = blocks.method.trouble
        report = report._replace(**{field: kept["trouble"].mean()})
        status = status | flag_if(getattr(report, field) > limit, flag)
    early = kept["early"].astype(draws.dtype) if "early" in kept else None
    return Scores(kept["final"].astype(draws.dtype), early, status, report)


def score_in_program(key: Array, model: Model, draws: Array, blocks: Blocks, tuning: Tuning) -> Scores:
    """On one device, under `jit` or `vmap`, for draws shaped (chains, draws, parameters)."""
    thetas = jnp.swapaxes(draws, 0, 1).reshape(-1, draws.shape[2])
    shared = jax.tree.map(jnp.asarray, (key, model, tuning.for_program()))
    slope: Number = 0
    if blocks.method.simulates:
        slope = likelihood_slope(key, model, thetas, blocks.num_simulations, tuning.length)

    def shares(first: Array) -> tuple[Array, Shares]:
        numbers, rows = locate(jnp, blocks, first)
        return rows, score_blocks(blocks, shared, (numbers, thetas[jnp.minimum(rows, len(thetas) - 1)]))

    def add(sums: Shares, first: Array) -> tuple[Shares, None]:
        rows, found = shares(first)
        return {name: sums[name].at[rows].add(found[name], mode="drop") for name in sums}, None

    zeros = jax.tree.map(
        lambda x: jnp.zeros((len(thetas), x.shape[-1]), x.dtype), jax.eval_shape(shares, np.int32(0))[1]
    )
    sums, _ = jax.lax.scan(add, zeros, np.arange(0, count_blocks(blocks, len(thetas)), blocks.at_once, dtype=np.int32))
    return collect(sums | {"final": sums["final"] + slope}, draws, draws.shape[1], blocks, tuning)
