"""Advances the chains by a chunk of draws. The chains of a group share a program, and groups go to cores or devices."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from rvjax._core import random
from rvjax._core.devices import map_groups
from rvjax._core.pytree import Array, full_precision
from rvjax._pilot.tuning import Tuning
from rvjax._planning.plan import MAX_CHUNK
from rvjax.models._base import Model
from rvjax.samplers._base import Sampler
from rvjax.samplers._proposal import Proposal, adapt_step


class Span(NamedTuple):
    first: int
    length: int
    thin: int
    adapt: bool
    by_products: bool


class Walk(NamedTuple):
    """Everything that one chunk hands to the next."""

    state: Any
    proposal: Proposal
    kept: dict[str, Array]  # each shaped (draws, chains, ...)


@functools.partial(jax.jit, static_argnums=0)
@full_precision
def _together(
    sampler: Sampler, shared: tuple[Model, Tuning, Proposal, jax.Array], group: tuple[jax.Array, Any]
) -> Walk:
    """Warm-up and sampling share this one program. Keys follow the step's number, not the chunk's."""
    (model, tuning, proposal, (first, count, thin, adapt, by_products)), (key, state) = shared, group
    dtype = state.position.dtype

    def step(number: jax.Array, carry: tuple[Any, Proposal, jax.Array]) -> tuple[Any, Proposal, jax.Array]:
        state, proposal, rates = carry
        state, info = sampler.step(random.fold_in(key, number), model, state, proposal, tuning)
        surplus = adapt.astype(dtype) * (info.acceptance_rate.mean() - sampler.target_acceptance)
        return state, adapt_step(proposal, surplus, number), rates + info.acceptance_rate / thin.astype(dtype)

    extras = jax.eval_shape(sampler.by_products, model, state)
    blank = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), extras)
    no_rates = jnp.zeros(len(state.position), dtype)

    def record(state: Any, rates: jax.Array, extras: dict[str, jax.Array]) -> dict[str, jax.Array]:
        row = {
            "draws": state.position,
            "free": jax.vmap(proposal.space(model).forward)(state.position),
            "rate": rates,
        }
        density = sampler.log_density(model, state)
        return row | extras | ({} if density is None else {"log_density": density})

    def draw(number: jax.Array, walk: Walk) -> Walk:
        state, tuned, rates = jax.lax.fori_loop(number * thin, (number + 1) * thin, step, (*walk[:2], no_rates))
        extras = jax.lax.cond(by_products, lambda: sampler.by_products(model, state), lambda: blank)
        kept = jax.tree.map(lambda rows, row: rows.at[number - first].set(row), walk.kept, record(state, rates, extras))
        return Walk(state, tuned, kept)

    empty = jax.tree.map(lambda row: jnp.zeros((MAX_CHUNK, *row.shape), row.dtype), record(state, no_rates, blank))
    return jax.lax.fori_loop(first, first + count, draw, Walk(state, proposal, empty))


def run_chunk(
    devices: tuple[Any, ...],
    sampler: Sampler,
    keys: Array,
    model: Model,
    tuning: Tuning,
    state: Any,
    proposal: Proposal,
    span: Span,
) -> Walk:
    """On the host, with a key for each group of chains. Rows of `kept` past the span's length are padding."""

    def run(state: Any, proposal: Proposal, span: Span) -> Walk:
        groups = jax.tree.map(lambda leaf: leaf.reshape(len(keys), len(leaf) // len(keys), *leaf.shape[1:]), state)
        shared = (model, tuning, proposal, np.array(span, np.int32))
        moved = map_groups(devices, _together, sampler, shared, (keys, groups))
        return Walk(
            jax.tree.map(np.concatenate, moved.state),
            jax.tree.map(lambda leaf: leaf[0], moved.proposal),
            {name: np.concatenate(rows, axis=1) for name, rows in moved.kept.items()},
        )

    if len(keys) == 1 or not span.adapt:
        return run(state, proposal, span)
    # The step size learns from all chains, so in warm-up the groups meet after every step.
    rows = []
    for number in range(span.first, span.first + span.length):
        state, _, kept = run(state, proposal, span._replace(first=number, length=1, adapt=False))
        proposal = adapt_step(proposal, kept["rate"][0].mean() - sampler.target_acceptance, number)
        rows.append({name: padded[0] for name, padded in kept.items()})
    return Walk(state, proposal, jax.tree.map(lambda *leaves: np.stack(leaves), *rows))
