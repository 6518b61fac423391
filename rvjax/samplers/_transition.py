"""The pure half of a sampler: steps of many chains at once, which run under `jit`."""

import abc
import functools
from typing import Any, Generic, NamedTuple

import chex
import jax
import jax.numpy as jnp

from rvjax._core import random
from rvjax._core.compilation import QuickJit, are_few
from rvjax._core.pytree import Array, full_precision
from rvjax._pilot.tuning import Tuning
from rvjax.models._base import AnyModel, Model

Rows = dict[str, jax.Array]  # with the chains on their first axis


class Info(NamedTuple):
    """What one step did, for each chain."""

    acceptance_rate: jax.Array
    is_accepted: jax.Array


class Transition(abc.ABC, Generic[AnyModel]):
    """Immutable and hashable, since it selects the compiled program. Keys are two uint32 words.

    A state is a named tuple with the chains on its arrays' first axis, and a `position` shaped (chains, parameters).
    A proposal is any pytree of arrays that warm-up has tuned.
    """

    max_chunk = 64  # the draws that one compiled call has room for
    opaque_fields: tuple[str, ...] = ()  # of the state, whose arrays do not start with the chains

    @abc.abstractmethod
    def init(self, key: Array, model: AnyModel, positions: jax.Array, tuning: Tuning) -> Any:
        """The state at these positions."""

    @abc.abstractmethod
    def step(self, key: Array, model: AnyModel, state: Any, proposal: Any, tuning: Tuning) -> tuple[Any, Any]:
        """One step of every chain: the new state, and a named tuple with at least the fields of `Info`."""

    def enter(self, key: Array, model: AnyModel, positions: jax.Array, proposal: Any, tuning: Tuning) -> Any:
        """A state from which a kernel's steps can go on, with no warm-up of their own."""
        return initial_state(self, key, model, positions, tuning)

    def adapt(self, proposal: Any, rates: Array, number: Any) -> Any:
        """The proposal after step `number` of an adapting window had these acceptance rates. In JAX or NumPy."""
        return proposal

    def log_density(self, model: AnyModel, state: Any) -> jax.Array | None:
        """Each chain's log posterior up to a constant, or an estimate of it. It is kept beside each draw."""
        return None

    def by_products(self, model: AnyModel, state: Any) -> Rows:
        """What is worked out only for draws whose scores are wanted: "scores", and "collapsed" for particle weights."""
        return {}

    def record(self, model: AnyModel, state: Any, info: Any, proposal: Any) -> tuple[Rows, Rows]:
        """What else its `WarmUp` reads of a draw and its last step: at every stage, and in warm-up alone."""
        return {}, {}


@functools.partial(QuickJit, static_argnums=0, is_trivial=are_few)
@full_precision
def initial_state(transition: Transition, key: Array, model: Model, positions: jax.Array, tuning: Tuning) -> Any:
    state = transition.init(key, model, positions, tuning)
    chex.assert_tree_shape_prefix(state._replace(**dict.fromkeys(transition.opaque_fields, ())), positions.shape[:1])
    return state


def accept(key: jax.Array, log_ratio: jax.Array, proposed: Any, current: Any) -> tuple[Any, Info]:
    """The Metropolis-Hastings choice between two states, chain by chain. A NaN ratio rejects."""
    rate = jnp.where(jnp.isnan(log_ratio), 0, jnp.exp(jnp.minimum(log_ratio, 0)))
    accepted = random.uniform(key, 0, rate.shape, rate.dtype) < rate

    def choose(new: jax.Array, old: jax.Array) -> jax.Array:
        return jnp.where(accepted.reshape(accepted.shape + (1,) * (new.ndim - accepted.ndim)), new, old)

    return jax.tree.map(choose, proposed, current), Info(rate, accepted)
