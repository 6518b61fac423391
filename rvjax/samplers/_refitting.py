"""The usual warm-up as a pure function: equal windows, each with a refit, until several in a row change little."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from rvjax._core import random
from rvjax._core.pytree import Array, float_dtype, like
from rvjax.models._base import Model
from rvjax.samplers._proposal import Proposal, natural_step, refit
from rvjax.samplers._start import scatter_in_trace, start_in_trace
from rvjax.samplers._transition import Rows
from rvjax.samplers._warm_up import Course, Readaptation, Sampling, Stage

_WINDOWS, _LEAST_WINDOW = 4, 12  # the warm-up's steps are cut into so many windows, of at least so many
# After so many steady windows in a row, the proposal is trusted and the pilot runs. One more settles the step size.
_TRUSTED, _READY = 2, 3
_MAX_RESCALING = 2.0  # of a parameter's spread in a steady window


def straggles(log_density: Array, size: int) -> Array:
    """Which chains are hopelessly far below the best, for so many parameters."""
    return log_density < log_density.max() - 30 - 2 * size


class Refitting(Readaptation):
    """For an `Adaptive` sampler. A stage's findings are the steady windows in a row."""

    transition: Any

    def __init__(self, course: Course, draws: Array, model: Model) -> None:
        self.transition = course.transition
        self.tuning = course.tuning.for_program()
        self.centre = np.mean(draws, (0, 1), dtype=float).astype(float_dtype())
        # The proposal's scale is for its own anchor, and the unconstrained space is stretched between the two.
        stretch = np.asarray(_slope(model, course.proposal.anchor, self.centre))
        self.scale = stretch[:, None] * course.proposal.scale

    def window_length(self, plan: Sampling) -> int:
        return max(plan.num_warmup // _WINDOWS, _LEAST_WINDOW)

    def begin(self, key: Array, model: Model, plan: Sampling) -> Stage:
        centre, scale = start_in_trace(model, self.centre, self.scale)
        positions = scatter_in_trace(random.fold_in(key, 0), model, centre, scale, plan.num_chains)[0]
        state = self.transition.init(random.fold_in(key, 1), model, positions, self.tuning)
        stage = Stage(state, Proposal.random_walk(centre, scale, natural_step(len(centre))), self.tuning, False, 0)
        # Zeros stand for all that the pilot will find, since a loop's carry cannot grow.
        shapes = jax.eval_shape(lambda: self.transition.retune(key, model, stage, positions[None], plan.pilot))
        blank = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
        return stage._replace(tuning=blank._replace(length=self.tuning.length))

    def revise(self, key: Array, model: Model, plan: Sampling, stage: Stage, window: Rows) -> Stage:
        chains, size = jnp.arange(plan.num_chains), len(self.centre)
        if "log_density" in window:
            density = jnp.nan_to_num(window["log_density"][-1], nan=-np.inf, neginf=-np.inf)
            chains = jnp.where(straggles(density, size), density.argmax(), chains)
        stage = stage._replace(state=jax.tree.map(lambda leaf: leaf[chains], stage.state))
        free, rates, draws = (window[name][len(window[name]) // 3 :, chains] for name in ("free", "rate", "draws"))

        old = stage.proposal
        new = refit(old, free.reshape(-1, size), rates.sum(), jnp.where(stage.findings + 1 >= _TRUSTED, 0.1, 1.0))
        # The chains' mean has moved by a chi-square, if they were not drifting.
        drift = ((new.whitening @ (free[-1] - free[0]).mean(0)) ** 2).sum() * plan.num_chains / 2
        rescaling = jnp.linalg.norm(new.scale, axis=1) / jnp.linalg.norm(old.scale, axis=1)
        is_steady = (drift < size + 4 * (2 * size) ** 0.5 + 4) & (
            abs(jnp.log(rescaling)) < np.log(_MAX_RESCALING)
        ).all()
        steady = jnp.where(is_steady & (chains == jnp.arange(plan.num_chains)).all(), stage.findings + 1, 0)

        def retuned() -> Any:
            return like(stage.tuning, self.transition.retune(key, model, stage, draws, plan.pilot))

        tuning = jax.lax.cond(steady == _TRUSTED, retuned, lambda: stage.tuning)
        is_ready = steady >= _READY
        proposal = jax.tree.map(lambda kept, fitted: jnp.where(is_ready, kept, fitted), old, new)
        return Stage(stage.state, proposal, tuning, is_ready, steady)


@jax.jit
def _slope(model: Model, anchor: Array, theta: jax.Array) -> jax.Array:
    return model.free_space(anchor).slope(theta)
