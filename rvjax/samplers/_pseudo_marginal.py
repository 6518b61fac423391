"""Pseudo-marginal MCMC (Andrieu and Roberts, 2009), and with a filter, particle marginal Metropolis-Hastings."""

import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from rvjax._core import random
from rvjax._core.checks import check_optional_count
from rvjax._core.pytree import Array
from rvjax._core.reports import SamplerReport
from rvjax._core.status import Status, flag_if
from rvjax._filters.choice import FilterChoice
from rvjax._pilot.tuning import Pilot, Tuning
from rvjax.models._base import Family, Model
from rvjax.models._filtered import filter_choice
from rvjax.models._latent.base import MAX_EXIT_SHARE, LatentModel, Weights, check_pathwise
from rvjax.samplers._proposal import Proposal, propose
from rvjax.samplers._start import Gaussian
from rvjax.samplers._transition import Info, accept, initial_state
from rvjax.samplers._warm_up import Stage
from rvjax.samplers._windows import Adaptive

_CLEAR_EXITS = 5 * MAX_EXIT_SHARE  # beyond chance, in the few particles that the chains hold


class ParticleState(NamedTuple):
    position: jax.Array
    keys: Array  # (chains, groups, 2): they fix every particle
    weights: Weights  # (chains, groups, particles)


def _log_likelihoods(weights: Weights) -> jax.Array:
    return jax.nn.logsumexp(weights.log, axis=-1)


@dataclasses.dataclass(frozen=True)
class PseudoMarginal(Adaptive[LatentModel]):
    """Metropolis-Hastings on an unbiased estimate of the likelihood. Its particles also give the score.

    Args:
        num_particles: For each group or interval; for a state-space model, the filters averaged.
            By default it is doubled after warm-up until the estimate is precise enough to mix.
        correlated: Whether a move keeps its random numbers, which each group then renews in a step of
            its own. Noise then hardly slows the chain. By default yes, except with a particle filter.
        pathwise: Which score to keep, as in `rvjax.scores.Fisher`.
    """

    num_particles: int | None = None
    correlated: bool | None = None
    pathwise: bool | None = None

    target_acceptance = 0.2
    scores_from = "particles"
    simulates = True

    def __post_init__(self) -> None:
        check_optional_count("num_particles", self.num_particles)

    def check(self, model: Model) -> None:
        if not isinstance(model, LatentModel):
            raise TypeError("PseudoMarginal needs a latent-variable model. Leave sampler unset for this model.")
        check_pathwise(model, self.pathwise)

    def start(self, key: Array, model: LatentModel, init: Array | None) -> Gaussian:
        found = (filter_choice(model) or FilterChoice()).start
        if found is None or init is not None:
            return super().start(key, model, init)
        return Gaussian(*found)

    def tune(self, key: Array, model: LatentModel, likely: Array, pilot: Pilot) -> tuple[Adaptive[LatentModel], Tuning]:
        correlated = not model.is_filter() if self.correlated is None else self.correlated
        count = self.num_particles or pilot.num_simulations
        pathwise = model.has_pathwise() if self.pathwise is None else self.pathwise
        tuned = PseudoMarginal(count, correlated, pathwise)
        if len(likely) == 1:  # before warm-up, the positions say little about the posterior
            return tuned, Tuning(report=SamplerReport(num_simulations=np.int32(count)))

        # Many estimates at each chain's position, from the program that starts the chains.
        runs = [
            initial_state(tuned, run, model, likely[-1], Tuning().for_program()).weights
            for run in random.split(key, 16)
        ]
        log_weights, exits = (np.concatenate(parts, axis=-1) for parts in list(zip(*runs, strict=True))[:2])
        shares = np.exp(log_weights - np.nan_to_num(log_weights.max(-1, keepdims=True)))
        variance = np.median((shares.var(-1) / np.maximum(shares.mean(-1), 1e-30) ** 2).sum(1))
        tolerance = 8 if correlated else 1
        if self.num_particles is None:
            # The filter's own pilot may already have doubled its particles twice.
            most = 2 if (filter_choice(model) or FilterChoice()).num_particles else 4
            count *= 2 ** int(np.clip(np.ceil(np.log2(max(variance / tolerance / count, 1))), 0, most))
        if self.pathwise is None and exits.mean((0, 2)).max() > MAX_EXIT_SHARE:
            pathwise = False
        collapsed = np.median(shares.sum(-1).min(1)) < 1.5 or variance > 8 * tolerance * count
        report = SamplerReport(weight_variance=variance, num_simulations=np.int32(count))
        tuning = Tuning(status=Status.COLLAPSED_PARTICLES * bool(collapsed), report=report)
        return PseudoMarginal(count, correlated, pathwise), tuning

    def retune(self, key: Array, model: LatentModel, stage: Stage, likely: Array, pilot: Pilot) -> Tuning:
        """The particles must stay as many. Too few show in the chains' checks, but a wrong kind of score would not."""
        follows_paths = self.pathwise or model.describe().family == Family.GUIDED_FILTER
        exits = stage.state.weights.exits.mean((0, 2)).max() * (1.0 if follows_paths else 0.0)
        report = SamplerReport(exit_share=exits, num_simulations=np.int32(self.num_particles or 1))
        return Tuning(status=flag_if(exits > _CLEAR_EXITS, Status.UNSUITED_PLAN), report=report)

    def _evaluate(self, model: LatentModel, positions: jax.Array, keys: Array) -> ParticleState:
        return ParticleState(positions, keys, model.weigh_each(positions, self._particles(keys)))

    def _particles(self, keys: Array) -> Array:
        return random.split(keys, self.num_particles or 1)

    def init(self, key: Array, model: LatentModel, positions: jax.Array, tuning: Tuning) -> ParticleState:
        return self._evaluate(model, positions, random.split(key, len(positions), model.num_groups()))

    def step(
        self, key: Array, model: LatentModel, state: ParticleState, proposal: Proposal, tuning: Tuning
    ) -> tuple[ParticleState, Info]:
        propose_key, fresh_key, accept_key, renew_key = random.split(key, 4)
        proposed, log_ratio = propose(propose_key, model, state.position, proposal)
        fresh = random.split(fresh_key, *state.keys.shape[:2])

        def move(now: ParticleState, new: ParticleState) -> tuple[ParticleState, Info]:
            gain = (_log_likelihoods(new.weights) - _log_likelihoods(now.weights)).sum(1)
            return accept(accept_key, log_ratio + gain, new, now)

        if not self.correlated:
            return move(state, self._evaluate(model, proposed, fresh))

        def half_step(now: ParticleState, renew: Array) -> tuple[ParticleState, Info]:
            """The move and the renewal share one evaluation in the program, which halves its compilation."""
            new = self._evaluate(model, jnp.where(renew, now.position, proposed), jnp.where(renew, fresh, now.keys))
            moved, info = move(now, new)
            gains = _log_likelihoods(new.weights) - _log_likelihoods(now.weights)
            renewed = ParticleState(now.position, *accept(renew_key, gains, new[1:], now[1:])[0])
            return jax.tree.map(lambda a, b: jnp.where(renew, a, b), renewed, moved), info

        state, infos = jax.lax.scan(half_step, state, np.array([False, True]))
        return state, jax.tree.map(lambda leaf: leaf[0], infos)

    def log_density(self, model: LatentModel, state: ParticleState) -> jax.Array:
        likelihoods = _log_likelihoods(state.weights) - math.log(self.num_particles or 1)
        return likelihoods.sum(1) + jax.vmap(model.log_prior)(state.position)

    def by_products(self, model: LatentModel, state: ParticleState) -> dict[str, jax.Array]:
        keys = self._particles(state.keys)
        scores = model.likelihood_scores(state.position, keys, state.weights.log, bool(self.pathwise))
        scores += jax.vmap(jax.grad(model.prior.log_prob))(state.position)
        return {"scores": scores, "collapsed": jax.vmap(Weights.is_collapsed)(state.weights)}
