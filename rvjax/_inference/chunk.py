"""The pure run of the chains, a chunk of draws at a time. Groups of chains share it, and go to cores or devices."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from rvjax._core import random
from rvjax._core.compilation import ByLength
from rvjax._core.devices import map_groups
from rvjax._core.pytree import Array, full_precision
from rvjax._pilot.tuning import Tuning
from rvjax.models._base import Model
from rvjax.samplers._transition import Rows, Transition
from rvjax.samplers._warm_up import Course, Records


class Span(NamedTuple):
    """The draws to make. All of it reaches the program as numbers, so that every stage shares one."""

    first: int
    length: int
    thin: int = 1
    adapt: bool = False
    by_products: bool = False


class Kept(NamedTuple):
    """Rows for each draw."""

    always: Rows
    in_warm_up: Rows
    by_products: Rows


# `advance` needs their shapes before it calls them, and `jit` lets one trace serve both.
@functools.partial(jax.jit, static_argnums=0, inline=True)
def _step(transition: Transition, *arguments: Any) -> tuple[Any, Any]:
    return transition.step(*arguments)


@functools.partial(jax.jit, static_argnums=0, inline=True)
def _by_products(transition: Transition, model: Model, state: Any) -> Rows:
    return transition.by_products(model, state)


def _zeros(shapes: Any, *leading: int) -> Any:
    return jax.tree.map(lambda leaf: jnp.zeros((*leading, *leaf.shape), leaf.dtype), shapes)


@full_precision
def advance(
    transition: Transition,
    shared: tuple[Model, Tuning, Any, jax.Array],
    group: tuple[Array, Any],
    room: tuple[int, int] | None = None,
) -> tuple[Any, Any, Kept]:
    """One group's new state and proposal, and rows, of which those past the span's length are padding.

    There is `room` for so many rows, and so many of those that only warm-up reads: by default `max_chunk` of each.
    Keys follow the step's number, not the chunk's.
    """
    model, tuning, proposal, (first, length, thin, adapt, by_products) = shared
    key, state = group
    no_info = _zeros(_step.eval_shape(transition, key, model, state, proposal, tuning)[1])
    no_extras = _zeros(_by_products.eval_shape(transition, model, state))
    no_rates = jnp.zeros(len(state.position), state.position.dtype)

    def step(number: jax.Array, carry: tuple[Any, Any, Any, jax.Array]) -> tuple[Any, Any, Any, jax.Array]:
        state, proposal, _, rates = carry
        state, info = _step(transition, random.fold_in(key, number), model, state, proposal, tuning)
        adapted = transition.adapt(proposal, info.acceptance_rate, number)
        proposal = jax.tree.map(lambda new, old: old if new is old else jnp.where(adapt, new, old), adapted, proposal)
        return state, proposal, info, rates + info.acceptance_rate / thin.astype(rates.dtype)

    def record(state: Any, info: Any, rates: jax.Array, extras: Rows) -> Kept:
        always, in_warm_up = transition.record(model, state, info, proposal)
        if (density := transition.log_density(model, state)) is not None:
            always = always | {"log_density": density}
        return Kept({"draws": state.position, "rate": rates} | always, in_warm_up, extras)

    def draw(number: jax.Array, carry: tuple[Any, Any, Kept]) -> tuple[Any, Any, Kept]:
        start = (*carry[:2], no_info, no_rates)
        state, proposal, info, rates = jax.lax.fori_loop(number * thin, (number + 1) * thin, step, start)
        extras = jax.lax.cond(by_products, lambda: _by_products(transition, model, state), lambda: no_extras)
        row = record(state, info, rates, extras)
        kept = jax.tree.map(lambda rows, new: rows.at[number - first].set(new, mode="drop"), carry[2], row)
        return state, proposal, kept

    rows, warm_up_rows = room or (transition.max_chunk,) * 2
    one = record(state, no_info, no_rates, no_extras)
    empty = Kept(_zeros(one.always, rows), _zeros(one.in_warm_up, warm_up_rows), _zeros(one.by_products, rows))
    return jax.lax.fori_loop(first, first + length, draw, (state, proposal, empty))


_advance = ByLength(advance)


def run_chunk(
    devices: tuple[Any, ...], keys: Array, model: Model, course: Course, span: Span, in_warm_up: bool, is_brief: bool
) -> tuple[Course, Records]:
    """`advance` on the host, for any length, with a key for each group."""
    transition, chunks = course.transition, []
    # The proposal learns from all chains, so while it adapts the groups meet after every step.
    must_meet = span.adapt and len(keys) > 1
    most, end = 1 if must_meet else transition.max_chunk, span.first + span.length
    for first in range(span.first, end, most):
        part = span._replace(first=first, length=min(most, end - first), adapt=span.adapt and not must_meet)
        shared = (model, course.tuning.for_program(), course.proposal, np.array(part, np.int32))
        state, proposals, kept = map_groups(devices, _advance(is_brief), transition, shared, (keys, course.state))
        if not span.by_products:
            kept.by_products.pop("scores", None)
        rows = kept.always | kept.by_products | (kept.in_warm_up if in_warm_up else {})
        chunks.append({name: np.concatenate(groups[:, : part.length], axis=1) for name, groups in rows.items()})
        proposal = jax.tree.map(lambda leaf: leaf[0], proposals)
        if must_meet:
            proposal = transition.adapt(proposal, chunks[-1]["rate"][0], first)
        course = course._replace(state=state, proposal=proposal)
    return course, jax.tree.map(lambda *leaves: np.concatenate(leaves), *chunks)
