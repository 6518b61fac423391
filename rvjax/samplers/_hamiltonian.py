"""Hamiltonian Monte Carlo, for models with many parameters whose likelihood can be evaluated."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp

from rvjax._core import random
from rvjax._core.pytree import Array
from rvjax._pilot.tuning import Tuning
from rvjax.models._base import Model
from rvjax.samplers._proposal import Mixture, Proposal, propose
from rvjax.samplers._transition import Info, accept
from rvjax.samplers._windows import Adaptive

_DURATION = 1.6  # of a trajectory, on average. A normal posterior forgets its start in a quarter turn
_MAX_LEAPS = 32


class HamiltonianState(NamedTuple):
    position: jax.Array
    log_density: jax.Array
    score: jax.Array


@dataclasses.dataclass(frozen=True)
class Hamiltonian(Adaptive[Model]):
    """Hamiltonian Monte Carlo for a likelihood that can be evaluated. Its draws are exact, and come with their scores.

    Warm-up fits a dense mass matrix, and every trajectory covers about the posterior's width. That suits a posterior
    whose curvature varies little. For a funnel, use NUTS and an adapter.

    Reference: Neal (2011), MCMC using Hamiltonian dynamics.
    """

    target_acceptance = 0.85
    scores_from = "gradients"

    def check(self, model: Model) -> None:
        if not model.describe().is_tractable:
            raise TypeError("Hamiltonian needs a likelihood that can be evaluated. Leave sampler unset for this model.")

    def init(self, key: Array, model: Model, positions: jax.Array, tuning: Tuning) -> HamiltonianState:
        expand = jax.value_and_grad(lambda theta: model.log_likelihood(theta) + model.log_prior(theta))
        return HamiltonianState(positions, *jax.vmap(expand)(positions))

    def step(
        self, key: Array, model: Model, state: HamiltonianState, proposal: Proposal | Mixture, tuning: Tuning
    ) -> tuple[HamiltonianState, Info]:
        if isinstance(proposal, Proposal):
            return self._travel(key, model, state, proposal, tuning)
        # No trajectory crosses between modes, so a jump is tried too. The mass matrix must not depend on the state.
        pick_key, jump_key, accept_key, key = random.split(key, 4)
        proposed, log_ratio = propose(jump_key, model, state.position, proposal)
        new = self.init(key, model, proposed, tuning)
        gain = jax.vmap(model.log_prior)(state.position) - jax.vmap(model.log_prior)(proposed)
        state = accept(accept_key, log_ratio + gain + (new.log_density - state.log_density), new, state)[0]
        pick = random.categorical(random.uniform(pick_key, 0, (), proposed.dtype), jnp.asarray(proposal.log_weight))
        return self._travel(key, model, state, proposal._replace(scale=jnp.asarray(proposal.scale)[pick]), tuning)

    def _travel(
        self, key: Array, model: Model, state: HamiltonianState, proposal: Proposal | Mixture, tuning: Tuning
    ) -> tuple[HamiltonianState, Info]:
        (move_key, accept_key), space = random.split(key, 2), proposal.space(model)
        (chains, size), dtype = state.position.shape, state.position.dtype
        # A random walk's step shrinks as the root of the dimension, and a leap only as its fourth root.
        usual = jnp.minimum(0.7 * proposal.step_size * size**0.25, 1)
        count = jnp.minimum(jnp.ceil(_DURATION / usual), _MAX_LEAPS).astype(jnp.int32)
        # Leaps vary, so that no trajectory keeps returning to its start, and a chain in a stiff corner gets out.
        leap = usual * (0.4 + random.uniform(move_key, 1, (chains, 1), dtype))

        def kick(now: HamiltonianState) -> jax.Array:
            return leap / 2 * (jax.vmap(space.score)(now.position, now.score) @ proposal.scale)

        def energy(now: HamiltonianState, velocity: jax.Array) -> jax.Array:
            return (velocity**2).sum(1) / 2 - jax.vmap(space.log_jacobian)(now.position)

        def leapfrog(_: jax.Array, carry: tuple) -> tuple:
            now, free, velocity = carry
            velocity += kick(now)
            free += leap * (velocity @ proposal.scale.T)
            now = self.init(key, model, jax.vmap(space.inverse)(free), tuning)
            return now, free, velocity + kick(now)

        first = random.normal(move_key, 0, (chains, size), dtype)
        end, _, last = jax.lax.fori_loop(0, count, leapfrog, (state, jax.vmap(space.forward)(state.position), first))
        log_ratio = (end.log_density - state.log_density) + (energy(state, first) - energy(end, last))
        return accept(accept_key, log_ratio, end, state)

    def log_density(self, model: Model, state: HamiltonianState) -> jax.Array:
        return state.log_density

    def by_products(self, model: Model, state: HamiltonianState) -> dict[str, jax.Array]:
        return {"scores": state.score}
