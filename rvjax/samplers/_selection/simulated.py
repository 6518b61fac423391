"""`Langevin` for a prior with spikes. Its steps are moves on a quadratic whose slope is the simulated score.

The score's noise stands in for a part of the tether's. So on a normal likelihood it biases nothing.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from rvjax._core import random
from rvjax._core.pytree import Array, Number, float_dtype
from rvjax._pilot.segments import run_segment
from rvjax.models._gibbs import GibbsModel
from rvjax.samplers._langevin.adaptation import Adaptation
from rvjax.samplers._langevin.dynamics import Baoab, LangevinState, Step, max_force
from rvjax.samplers._langevin.findings import Findings
from rvjax.samplers._selection.quadratic import Quadratic
from rvjax.samplers._start import covariance_root
from rvjax.samplers._warm_up import Sampling

_STEP_SIZE, _MAX_SHARE = 0.9, 0.9  # in sds; half its square is the share of the posterior's variance in one move
_USUAL_STEPS = 2**16  # beyond them the steps shrink, so that bias falls as the mcse does
_MAX_NOISE = 0.25  # the share of a tether's noise that the score may supply, since that part is only estimated


class _Tether(NamedTuple):
    """The tuned proposal. Its first fields are those of `Dynamics`."""

    anchor: Array
    scale: Array
    step_size: Array
    injected: Array  # a root of the covariance of the noise added to the score
    quadratic: Quadratic

    def max_force(self) -> Array:
        return max_force(len(self.anchor), self.step_size)


@dataclasses.dataclass(frozen=True)
class _Tethered(Baoab):
    def advance(
        self, key: Array, model: GibbsModel, state: LangevinState, dynamics: Any, num_sweeps: Number
    ) -> tuple[LangevinState, Step]:
        noise_key, move_key, simulate_key = random.split(key, 3)
        score = jnp.nan_to_num(state.score)
        excess = jnp.linalg.norm(score @ dynamics.scale, axis=1, keepdims=True) / dynamics.max_force()
        noise = random.normal(noise_key, 0, score.shape, score.dtype) @ dynamics.injected.T
        slopes = score / jnp.maximum(excess, 1) + noise
        position = dynamics.quadratic.move(move_key, model.spikes(), state.position, slopes)
        possible = jax.vmap(model.log_prior)(position) > -jnp.inf  # a user's prior may end where it declares no bound
        position = jnp.where(possible[:, None], position, state.position)
        simulations, segment = run_segment(simulate_key, model, position, state.simulations, num_sweeps)
        score = segment.score() + jax.vmap(jax.grad(model.prior.log_prob))(position)
        is_tame = possible & ~(excess[:, 0] > 1)
        step = Step(is_tame.astype(position.dtype), is_tame, segment)
        return state._replace(position=position, score=score, simulations=simulations), step


class _Findings(Findings):
    def pace(self, plan: Sampling, num_draws: int) -> tuple[Any, float, float]:
        total = max(num_draws, plan.num_draws) * plan.num_chains * plan.thin
        step_size = self.step_factor * _STEP_SIZE * min(1, _USUAL_STEPS / total) ** 0.25
        return step_size, 4 / step_size**2 - 1, _MAX_NOISE

    def curvature(self, by_statistics: Array, by_scores: Array, count: Any) -> tuple[Array, Any]:
        """The scores' covariance is no curvature where parameters sit at a spike."""
        return super().curvature(by_statistics, 0 * by_scores, count)


class Selecting(Adaptation):
    """The search for the mode takes every parameter to be in its slab."""

    transition = _Tethered()
    findings = _Findings

    def proposal(self) -> _Tether:
        step_size, _, max_noise = self.found.pace(self.host.plan, self.num_draws)
        step_size = self.given.step_size or step_size
        root = covariance_root(-self.found.precision)
        noise, directions = np.linalg.eigh(root.T @ self.found.noise @ root)
        noise, scale = np.maximum(noise, 0), root @ directions
        tether, whitening = (
            np.maximum(1 / min(step_size**2 / 2, _MAX_SHARE) - 1, noise / max_noise),
            np.linalg.inv(scale),
        )
        quadratic = Quadratic.of(whitening.T * (1 + tether) @ whitening, self.host.model.spikes())
        fields = (self.found.search.theta, scale, step_size, whitening.T * np.sqrt(tether - noise))
        return _Tether._make([*(np.asarray(field, float_dtype()) for field in fields), quadratic])
