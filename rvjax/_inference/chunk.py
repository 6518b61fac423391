"""Advances the chains by a chunk of draws: all in one program, or each on a core of its own."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from rvjax._core import random
from rvjax._core.devices import map_on_cores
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
    sampler: Sampler,
    key: jax.Array,
    model: Model,
    tuning: Tuning,
    state: Any,
    proposal: Proposal,
    span: jax.Array,
) -> Walk:
    """Warm-up and sampling share this one program. Keys follow the step's number, not the chunk's."""
    first, count, thin, adapt, by_products = span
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
    sampler: Sampler, key: Array, model: Model, tuning: Tuning, state: Any, proposal: Proposal, span: Span
) -> Walk:
    """On the host. Rows of `kept` past the span's length are padding."""
    if not model.describe().is_serial:
        return jax.device_get(_together(sampler, key, model, tuning, state, proposal, np.array(span, np.int32)))

    def run_apart(state: Any, proposal: Proposal, span: Span) -> Walk:
        def run(chain: int) -> Walk:
            own, fixed = jax.tree.map(lambda leaf: leaf[chain : chain + 1], state), span._replace(adapt=False)
            return _together(
                sampler, random.fold_in(key, chain), model, tuning, own, proposal, np.array(fixed, np.int32)
            )

        states, _, kept = zip(*map_on_cores(run, range(len(state.position))), strict=True)
        return Walk(_join(states, axis=0), proposal, _join(kept, axis=1))

    if not span.adapt:
        return run_apart(state, proposal, span)
    # The step size learns from all chains, so in warm-up they meet after every step.
    rows = []
    for number in range(span.first, span.first + span.length):
        state, _, kept = run_apart(state, proposal, span._replace(first=number, length=1))
        proposal = adapt_step(proposal, kept["rate"][0].mean() - sampler.target_acceptance, number)
        rows.append({name: padded[:1] for name, padded in kept.items()})
    return Walk(state, proposal, _join(rows, axis=0))


def _join(trees: Sequence[Any], axis: int) -> Any:
    return jax.tree.map(lambda *leaves: np.concatenate(leaves, axis), *trees)
