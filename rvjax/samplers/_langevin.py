"""Samplers for Gibbs random fields that follow a simulated score (Alquier, Friel, Everitt and Boland, 2016)."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from rvjax._core import random
from rvjax._core.checks import as_count
from rvjax._core.pytree import Array
from rvjax._core.status import Status
from rvjax.models._gibbs import GibbsModel
from rvjax.samplers._base import Info, Sampler, Tuning, accept
from rvjax.samplers._exchange import Exchange
from rvjax.samplers._proposal import Proposal, screen


class ScoredState(NamedTuple):
    position: jax.Array
    score: jax.Array


@dataclasses.dataclass(frozen=True)
class GradientExchange(Exchange):
    """The exchange algorithm with a Langevin proposal. It is exact, and its scores come at no extra cost.

    The simulated score is part of the state, and comes from other simulations than the one that
    decides the move, so it stays unbiased at accepted draws.

    Args:
        num_sweeps: The length of each simulation. By default a pilot run chooses it.
        num_simulations: Behind each score.
    """

    num_simulations: int = 7

    _target_acceptance = 0.45

    def __post_init__(self) -> None:
        super().__post_init__()
        as_count("num_simulations", self.num_simulations)

    def _decades(self, model: GibbsModel) -> float:
        return super()._decades(model) + 1.5  # its simulations also give the scores

    def _simulate(
        self, key: jax.Array, model: GibbsModel, positions: jax.Array, tuning: Tuning
    ) -> tuple[jax.Array, jax.Array]:
        """The score at each position, and the statistics of one more simulation there."""
        free_key, given_key = random.split(key, 2)
        lanes, shape = (
            jnp.repeat(positions, self.num_simulations + 1, axis=0),
            (len(positions), -1, positions.shape[1]),
        )
        simulated = model._draw_statistics(free_key, lanes, tuning.size)
        excess = (model._complete_statistics(given_key, lanes, tuning.size) - simulated).reshape(shape)
        return excess[:, 1:].mean(1) + jax.vmap(jax.grad(model.prior.log_prob))(positions), simulated.reshape(shape)[
            :, 0
        ]

    def _init(self, key: jax.Array, model: GibbsModel, positions: jax.Array, tuning: Tuning) -> ScoredState:
        return ScoredState(positions, self._simulate(key, model, positions, tuning)[0])

    def _drift(self, model: GibbsModel, proposal: Proposal, state: ScoredState, step: Array) -> jax.Array:
        """In whitened coordinates, and capped so that a cliff in the posterior cannot throw a chain."""
        gradient = jax.vmap(proposal.space(model).score)(*state) @ proposal.scale
        limit = 3 + 2 * gradient.shape[1] ** 0.5
        return step**2 / 2 * gradient * jnp.minimum(1, limit / jnp.linalg.norm(gradient, axis=1, keepdims=True))

    def _move(
        self, key: jax.Array, model: GibbsModel, proposal: Proposal, state: ScoredState, step: Array
    ) -> tuple[jax.Array, ...]:
        """New positions, the prior's part of the log ratio, the whitened move and its noise."""
        noise = random.normal(key, 0, state.position.shape, state.position.dtype)
        move = self._drift(model, proposal, state, step) + step * noise

        def one(old: jax.Array, shift: jax.Array) -> tuple[jax.Array, jax.Array]:
            return screen(
                model,
                proposal.space(model),
                old,
                proposal.colour(model, proposal.whiten(model, old) + shift),
                0,
            )

        return *jax.vmap(one)(state.position, move), move, noise

    def _step(
        self, key: jax.Array, model: GibbsModel, state: ScoredState, proposal: Proposal, tuning: Tuning
    ) -> tuple[ScoredState, Info]:
        move_key, simulate_key, impute_key, accept_key = random.split(key, 4)
        proposed, log_ratio, move, noise = self._move(move_key, model, proposal, state, proposal.step_size)
        score, simulated = self._simulate(simulate_key, model, proposed, tuning)
        new = ScoredState(proposed, score)
        back = (move + self._drift(model, proposal, new, proposal.step_size)) / proposal.step_size
        observed = model._complete_statistics(impute_key, state.position, tuning.size)
        log_ratio += ((noise**2 - back**2) / 2 + (proposed - state.position) * (observed - simulated)).sum(1)
        return accept(accept_key, log_ratio, new, state)

    def _by_products(self, model: GibbsModel, state: ScoredState) -> dict[str, jax.Array]:
        return {"scores": state.score}

    def _num_simulations(self) -> int:
        return self.num_simulations


@dataclasses.dataclass(frozen=True)
class NoisyLangevin(GradientExchange):
    """Langevin steps with a simulated score and no accept step. It is approximate, and its results say so.

    Args:
        step_size: In posterior standard deviations. The draws' variance is too large by about a
            quarter of its square.
    """

    step_size: float = 0.5

    _target_acceptance = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        if not 0 < self.step_size < 2:
            raise ValueError(f"step_size must lie between 0 and 2, not {self.step_size!r}.")

    def _tune(self, key: jax.Array, model: GibbsModel, likely: Array) -> tuple[Sampler, Tuning]:
        sampler, tuning = super()._tune(key, model, likely)
        return sampler, tuning._replace(status=np.int32(tuning.status | Status.APPROXIMATE_SAMPLER))

    def _step(
        self, key: jax.Array, model: GibbsModel, state: ScoredState, proposal: Proposal, tuning: Tuning
    ) -> tuple[ScoredState, Info]:
        move_key, simulate_key = random.split(key, 2)
        moved, log_ratio, _, _ = self._move(move_key, model, proposal, state, self.step_size)
        possible = log_ratio > -jnp.inf
        return self._init(simulate_key, model, moved, tuning), Info(possible.astype(moved.dtype), possible)
