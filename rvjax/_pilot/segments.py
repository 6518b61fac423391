"""A stretch of a simulation that is kept alive, recorded in equal parts."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from rvjax._core import random
from rvjax._core.pytree import Array, Number, namespace
from rvjax.models._gibbs import GibbsModel

PARTS = 8
BURN_IN = 2  # parts in which the simulation catches up with a new theta
_MAX_STATES = 8  # averaged in each part; statistics can cost as much as a sweep


class Segment(NamedTuple):
    """s(Y) - s(y), shaped (replicas, sources, parts, parameters).

    With missing data there is a second source, the simulation given what was observed.
    """

    means: Array
    lasts: Array  # at the end of each part
    collapsed: Array  # (replicas,)
    inexact: Array

    def score(self, parts: slice = slice(BURN_IN, None)) -> Array:
        """Of the likelihood, by default from the parts after the burn-in."""
        excess = self.means[..., parts, :].mean(-2)
        return (excess[..., 1, :] if excess.shape[-2] == 2 else 0) - excess[..., 0, :]


def whole_parts(num_sweeps: Number) -> Any:
    """The shortest segment with at least this many sweeps."""
    xp = namespace(num_sweeps)
    return PARTS * xp.maximum(1, xp.ceil(num_sweeps / PARTS)).astype(int)


def start_simulations(key: Array, model: GibbsModel, thetas: jax.Array, origins: jax.Array) -> tuple[Any, ...]:
    return tuple(source.simulator(jnp.asarray(key), thetas).start(origins) for source in model.sources())


def run_segment(
    key: Array, model: GibbsModel, thetas: jax.Array, states: tuple[Any, ...], num_sweeps: Number
) -> tuple[tuple[Any, ...], Segment]:
    """Advances each replica at its own theta. `num_sweeps` may be traced, and is a multiple of `PARTS`."""
    keys = random.split(key, len(states))
    moved, found = zip(
        *(_run_one(*each, thetas, num_sweeps // PARTS) for each in zip(keys, model.sources(), states, strict=True)),
        strict=True,
    )
    means, lasts = (jnp.stack([each[field].swapaxes(0, 1) for each in found], axis=1) for field in (0, 1))
    return moved, Segment(means, lasts, found[0].collapsed, found[0].inexact)


def _run_one(key: Array, model: GibbsModel, state: Any, thetas: jax.Array, length: Number) -> tuple[Any, Segment]:
    """With parts of `length` sweeps, which lie on the first axis."""
    simulator, count = model.simulator(jnp.asarray(key), thetas), jnp.clip((length + 1) // 2, 1, _MAX_STATES)
    observed = model.data_statistics(thetas)

    def visit(number: jax.Array, carry: tuple[Any, jax.Array, jax.Array]) -> tuple[Any, jax.Array, jax.Array]:
        state, sums, lasts = carry
        first, last = length * number // count, length * (number + 1) // count
        state = simulator.advance(state, first, last - first)
        excess = simulator.statistics(state) - observed
        here = (jnp.arange(PARTS, dtype=jnp.int32) == number // count)[:, None, None]
        return state, sums + jnp.where(here, excess[None], 0), jnp.where(here, excess[None], lasts)

    zeros = jnp.zeros((PARTS, *thetas.shape), thetas.dtype)
    state, sums, lasts = jax.lax.fori_loop(jnp.int32(0), PARTS * count, visit, (state, zeros, zeros))
    flags = (simulator.collapsed(state), simulator.inexact(state))
    collapsed, inexact = (jnp.zeros(len(thetas), bool) if flag is None else flag for flag in flags)
    return state, Segment(sums / count.astype(thetas.dtype), lasts, collapsed, inexact)
