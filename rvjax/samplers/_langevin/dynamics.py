"""Langevin dynamics on the simulated score, with one simulation kept alive for each chain."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from rvjax._core import random
from rvjax._core.pytree import Array, Number, float_dtype, full_precision, namespace
from rvjax._pilot.segments import BURN_IN, Segment, run_segment, start_simulations
from rvjax._pilot.tuning import Tuning
from rvjax.models._gibbs import GibbsModel
from rvjax.samplers._transition import Rows, Transition

_MIN_TEMPERATURE = 0.25  # of the injected noise, however much the scores add


def max_force(size: int, step_size: Array) -> Array:
    """The length of a whitened score beyond which it is cut short, and counts as a divergence."""
    # Smaller steps can take more. At the usual 0.6 it is 8 sds beyond twice the typical length.
    return (8 + 2 * size**0.5) * 0.6 / namespace(step_size).clip(step_size, 0.2, 0.6)


class Dynamics(NamedTuple):
    """The tuned proposal. Its vectors have an entry for each column of `scale`."""

    anchor: Array  # where the unconstrained space has its origin
    scale: Array  # directions of one posterior sd, along which the score's noise is uncorrelated
    step_size: Array  # 0 holds theta still
    persistence: Array  # the share of the velocity that outlasts a step
    injected: Array  # the sd of the noise added to it

    def max_force(self) -> Array:
        return max_force(len(self.anchor), self.step_size)

    @classmethod
    def still(cls, anchor: Array) -> "Dynamics":
        xp, zeros = namespace(anchor), np.zeros(len(anchor))
        return cls(*(xp.asarray(x, float_dtype()) for x in (anchor, np.eye(len(anchor)), 0, zeros, zeros)))

    @classmethod
    def of(
        cls,
        anchor: Array,
        root: Array,
        noise: Array,
        step_size: Any,
        min_time: float,
        max_inflation: float,
    ) -> "Dynamics":
        """From a square root of the posterior's covariance, and the covariance of the scores' noise.

        On a normal posterior, a direction whose draws have autocorrelation time t gains noise / t in variance. So
        noisy directions get more friction, which keeps that under `max_inflation`. Injected noise makes up the rest.
        """
        xp = namespace(root)
        variances, directions = xp.linalg.eigh(root.T @ noise @ root)
        half_square = step_size**2 / 2
        times = xp.clip(variances / max_inflation, min_time, xp.maximum(min_time, 2 / half_square))
        damping = xp.minimum(times * half_square / 2, 1)
        persistence = (1 - damping) / (1 + damping)
        temperature = xp.maximum(1 - half_square * variances / (2 - half_square) / damping, _MIN_TEMPERATURE)
        fields = (anchor, root @ directions, step_size, persistence, xp.sqrt(temperature * (1 - persistence**2)))
        return cls(*(xp.asarray(field, float_dtype()) for field in fields))


class LangevinState(NamedTuple):
    position: Array
    free: Array  # the same in the unconstrained space
    velocity: Array
    score: Array  # at `position`
    simulations: tuple[Any, ...]  # laid out as the simulator likes


class Step(NamedTuple):
    """What one step saw, for each chain."""

    acceptance_rate: jax.Array  # 0 for a divergence, and otherwise 1
    is_accepted: jax.Array
    segment: Segment  # in the unconstrained space


@dataclasses.dataclass(frozen=True)
class Baoab(Transition[GibbsModel]):
    """The steps. A sampler's settings reach them as numbers, and so compile nothing."""

    max_chunk = 8  # a draw's segment is large
    opaque_fields = ("simulations",)

    def init(self, key: Array, model: GibbsModel, positions: jax.Array, tuning: Tuning) -> LangevinState:
        """At rest, with no score yet, and each chain at the origin of the unconstrained space."""
        return self.restart(key, model, positions, jnp.zeros(len(positions), jnp.int32))

    def restart(self, key: Array, model: GibbsModel, positions: jax.Array, origins: jax.Array) -> LangevinState:
        """With each simulation at one of the model's starting states."""
        zeros = jnp.zeros_like(positions)
        return LangevinState(positions, zeros, zeros, zeros, start_simulations(key, model, positions, origins))

    def enter(
        self, key: Array, model: GibbsModel, positions: jax.Array, proposal: Dynamics, tuning: Tuning
    ) -> LangevinState:
        return _burn_in(key, model, positions, proposal, tuning)

    def step(
        self, key: Array, model: GibbsModel, state: LangevinState, proposal: Dynamics, tuning: Tuning
    ) -> tuple[LangevinState, Step]:
        new, step = self.advance(key, model, state, proposal, tuning.length)
        # A chain stays where its score was undefined, or thinning could hide that step.
        is_lost = ~jnp.isfinite(state.score).all(1, keepdims=True)
        position = jnp.where(is_lost, state.position, new.position)
        moved = step.is_accepted & ~is_lost[:, 0]
        step = Step(moved.astype(position.dtype), moved, step.segment)
        return new._replace(position=position, score=jnp.where(is_lost, state.score, new.score)), step

    def record(self, model: GibbsModel, state: LangevinState, info: Step, proposal: Dynamics) -> tuple[Rows, Rows]:
        """With each segment's squared changes over one part and over all, along the dynamics' own directions."""
        lasts = info.segment.lasts[..., BURN_IN:, :] @ proposal.scale
        rows = {
            "scores": state.score,
            "rate": info.acceptance_rate,
            "near": (jnp.diff(lasts, axis=2) ** 2).mean(2).sum(1),
            "far": ((lasts[..., -1, :] - lasts[..., 0, :]) ** 2).sum(1),
            "extreme": info.segment.collapsed,
            "inexact": info.segment.inexact,
        }
        return jax.tree.map(jnp.asarray, (rows, info.segment._asdict()))

    def advance(
        self, key: Array, model: GibbsModel, state: LangevinState, dynamics: Dynamics, num_sweeps: Number
    ) -> tuple[LangevinState, Step]:
        """Moves theta by the last score, then simulates the next."""
        noise_key, simulate_key = random.split(key, 2)
        space = model.free_space(dynamics.anchor)

        force = jnp.nan_to_num(jax.vmap(space.score)(state.position, state.score) @ dynamics.scale)
        excess = jnp.linalg.norm(force, axis=1, keepdims=True) / dynamics.max_force()
        kicked = state.velocity + dynamics.step_size * force / jnp.maximum(excess, 1)
        noise = random.normal(noise_key, 0, kicked.shape, kicked.dtype)
        velocity = dynamics.persistence[None] * kicked + dynamics.injected[None] * noise
        free = state.free + dynamics.step_size / 2 * (kicked + velocity) @ dynamics.scale.T
        position = jax.vmap(space.inverse)(free)

        # A chain turns back where the prior is zero, so that no simulator meets an impossible parameter.
        possible = jax.vmap(model.log_prior)(position)[:, None] > -jnp.inf
        position, free = jnp.where(possible, position, state.position), jnp.where(possible, free, state.free)
        velocity = jnp.where(possible, velocity, -velocity)

        simulations, segment = run_segment(simulate_key, model, position, state.simulations, num_sweeps)
        score = segment.score() + jax.vmap(jax.grad(model.prior.log_prob))(position)
        slope = jax.vmap(space.slope)(position)[:, None, None]
        segment = segment._replace(means=segment.means * slope, lasts=segment.lasts * slope)
        is_tame = ~((excess > 1) | ~possible)[:, 0]
        step = Step(is_tame.astype(position.dtype), is_tame, segment)
        return LangevinState(position, free, velocity, score, simulations), step


@jax.jit
@full_precision
def _burn_in(key: Array, model: GibbsModel, positions: jax.Array, dynamics: Dynamics, tuning: Tuning) -> LangevinState:
    """A state whose simulations have reached these positions."""
    state = Baoab().init(key, model, positions, tuning)
    state = state._replace(free=jax.vmap(model.free_space(dynamics.anchor).forward)(positions))
    still = dynamics._replace(step_size=jnp.zeros_like(dynamics.step_size))
    return Baoab().advance(key, model, state, still, 2 * tuning.length)[0]
