"""Metropolis-Hastings, for models whose likelihood can be evaluated."""

import dataclasses
from typing import NamedTuple

import jax

from rvjax._core import random
from rvjax._core.pytree import Array
from rvjax._pilot.tuning import Tuning
from rvjax.models._base import Model
from rvjax.samplers._proposal import Proposal, propose
from rvjax.samplers._transition import Info, accept
from rvjax.samplers._windows import Adaptive


class MetropolisState(NamedTuple):
    position: jax.Array
    log_likelihood: jax.Array


@dataclasses.dataclass(frozen=True)
class Metropolis(Adaptive[Model]):
    """Metropolis-Hastings for a likelihood that can be evaluated, as that of a `Tractable` model can."""

    def check(self, model: Model) -> None:
        if not model.describe().is_tractable:
            raise TypeError("Metropolis needs a likelihood that can be evaluated. Leave sampler unset for this model.")

    def init(self, key: Array, model: Model, positions: jax.Array, tuning: Tuning) -> MetropolisState:
        return MetropolisState(positions, jax.vmap(model.log_likelihood)(positions))

    def step(
        self, key: Array, model: Model, state: MetropolisState, proposal: Proposal, tuning: Tuning
    ) -> tuple[MetropolisState, Info]:
        propose_key, accept_key = random.split(key, 2)
        proposed, log_ratio = propose(propose_key, model, state.position, proposal)
        new = self.init(key, model, proposed, tuning)
        return accept(accept_key, log_ratio + (new.log_likelihood - state.log_likelihood), new, state)

    def log_density(self, model: Model, state: MetropolisState) -> jax.Array:
        return state.log_likelihood + jax.vmap(model.log_prior)(state.position)
