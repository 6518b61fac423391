"""What the Langevin sampler's warm-up knows once it has found the mode. It runs in NumPy or in JAX."""

from typing import Any, NamedTuple, Self

import jax
import numpy as np

from rvjax._core.provenance import Approximation
from rvjax._core.pytree import Array, float_dtype, namespace
from rvjax._core.reports import SamplerReport, ScoreReport
from rvjax._core.status import MAX_COLLAPSED_SHARE, MAX_UNCOALESCED, Status, flag_if
from rvjax._pilot import fluctuations
from rvjax._pilot.segments import Segment
from rvjax.models._gibbs import GibbsModel
from rvjax.samplers._langevin import stepping
from rvjax.samplers._langevin.dynamics import Dynamics
from rvjax.samplers._langevin.search import Search
from rvjax.samplers._start import covariance_root, free_scores
from rvjax.samplers._warm_up import Review, Sampling

SCATTER = 0.8  # chains start a little less widely than the normal approximation, in case it is poor


class Given(NamedTuple):
    """The user's settings, or None for those that warm-up is to choose."""

    num_sweeps: int | None
    step_size: float | None


class Findings(NamedTuple):
    search: Search
    num_sweeps: Any
    precision: Any
    noise: Any  # the covariance of one step's score
    step_factor: Any
    stuck_share: Any
    met_abrupt_edge: Any = np.False_
    is_rough: Any = np.False_  # whether the last window diverged or collapsed

    @classmethod
    def of(cls, search: Search, plan: Sampling, stuck_share: Any) -> Self:
        last, search = search.last, search._replace(state=None)
        noise = last.noise * (last.num_sweeps / search.num_sweeps)
        return cls(search, search.num_sweeps, last.precision, noise, plan.step_factor, stuck_share)

    def pace(self, plan: Sampling, num_draws: int) -> tuple[Any, float, float]:
        total = max(num_draws, plan.num_draws) * plan.num_chains * plan.thin
        return stepping.pace(len(self.precision), self.step_factor, total)

    def dynamics(self, plan: Sampling, given: Given, num_draws: int = 0) -> Dynamics:
        """With smaller steps the longer the run."""
        step_size, *limits = self.pace(plan, num_draws)
        root = covariance_root(-self.precision)
        return Dynamics.of(self.search.theta, root, self.noise, given.step_size or step_size, *limits)

    def _weigh_scores(self, model: GibbsModel, kept: Any, dynamics: Dynamics) -> tuple[Self, Array, Array]:
        """It notes an abrupt edge, and gives the unconstrained scores and their lengths over the largest usual one."""
        xp = namespace(kept)
        scores = xp.asarray(free_scores(model, self.search.theta, kept["draws"], kept["scores"]), float)
        forces = xp.linalg.norm(scores @ dynamics.scale, axis=-1) / dynamics.max_force()
        met_edge = self.met_abrupt_edge | (forces.max() > stepping.ABRUPT_FORCE)
        return self._replace(met_abrupt_edge=met_edge), scores, forces

    def adapted(
        self, model: GibbsModel, plan: Sampling, given: Given, window: tuple[Any, Dynamics], prior: Any, is_first: Any
    ) -> tuple[Self, Any]:
        """Refitted to a window's records and dynamics, and whether those had been about right.

        `prior` is the Hessian of the log prior at the mode.
        """
        xp, kept = namespace(window), window[0]
        found, scores, forces = self._weigh_scores(model, *window)
        # A wild score is a divergence, and would swamp what the others say of the curvature.
        is_tame = forces <= xp.maximum(1, xp.median(forces))
        means, lasts = (xp.where(is_tame[..., None, None, None], kept[name], 0) for name in ("means", "lasts"))
        moments = fluctuations.within_segments(Segment(means, lasts, kept["collapsed"], kept["inexact"]))
        information, noise = (moment / is_tame.mean() for moment in moments)
        noise = xp.where(is_first, noise, (noise + self.noise) / 2)
        scores = xp.where(is_tame[..., None], scores, 0).reshape(-1, scores.shape[-1])
        precision, change = self.curvature(
            information - prior, scores.T @ scores / is_tame.sum() - noise, is_tame.sum()
        )

        is_rough = (kept["collapsed"].mean() > stepping.MAX_WARM_UP_COLLAPSES) | stepping.diverges(kept["rate"], True)
        is_slow = (fluctuations.slowness(kept["near"], kept["far"]) > stepping.WARM_UP_SLOWNESS) & ~is_rough
        is_slow &= (2 * self.num_sweeps <= plan.pilot.max_sweeps) & (given.num_sweeps is None)
        found = found._replace(
            num_sweeps=self.num_sweeps * (1 + is_slow),
            precision=precision,
            noise=noise / (1 + is_slow),
            step_factor=xp.where(is_rough, stepping.smaller_steps(self.step_factor), self.step_factor),
            is_rough=is_rough,
        )
        return found, ~(is_rough | is_slow | (change > stepping.MAX_CHANGE))

    def curvature(self, by_statistics: Array, by_scores: Array, count: Any) -> tuple[Array, Any]:
        """From two estimates, and the largest factor, beyond chance, by which it changed."""
        xp, old_root = namespace(by_scores), covariance_root(-self.precision)
        root = covariance_root(-fluctuations.blend(by_statistics, self.precision, count, 16))
        # The scores' covariance is the mean curvature plus their noise. It shows what a sharp prior adds.
        values, vectors = xp.linalg.eigh(root.T @ by_scores @ root)
        by_chance = 1.5 * (1 + (3 * len(root) / count) ** 0.5) ** 2
        directions = xp.linalg.inv(root).T @ vectors
        precision = directions * xp.where(values > by_chance, values, 1) @ directions.T
        changes = xp.linalg.eigvalsh(old_root.T @ precision @ old_root)
        return precision, xp.maximum(changes[-1], 1 / changes[0]) / by_chance

    def review(
        self, model: GibbsModel, plan: Sampling, dynamics: Dynamics, records: Any, num_draws: int = 0
    ) -> tuple[Self, Review]:
        """Of a batch that brought each chain to so many draws."""
        xp, found = namespace(records), self._weigh_scores(model, records, dynamics)[0]
        timed, sweeps = self.search.last, xp.asarray(self.num_sweeps, np.int32)
        shortfall = timed.num_sweeps / self.num_sweeps  # of the segments that the search timed
        collapsed, inexact = xp.maximum(records["extreme"].mean(), timed.collapsed_share), records["inexact"].mean()
        is_lost, step_is_short = (
            xp.logical_not(self.search.is_settled),
            stepping.is_too_short(timed.timings, 1 / shortfall),
        )
        is_lagging = fluctuations.slowness(records["near"], records["far"]) > stepping.MAX_SLOWNESS
        report = SamplerReport(
            is_lost=is_lost,
            step_is_short=step_is_short,
            is_lagging=is_lagging,
            sampler_collapsed_share=collapsed,
            stuck_share=self.stuck_share,
            slowest_noise=timed.timings.slowest.noise * shortfall,
            lag_bias=stepping.lag_bias(timed.timings, shortfall, self.pace(plan, num_draws)[1]),
            num_divergent=(records["rate"] == 0).sum(dtype=np.int32),
            uncoalesced_share=inexact,
            step_size=dynamics.step_size,
            sampler_sweeps=sweeps,
        )
        unless_degenerate = flag_if(is_lost | step_is_short | is_lagging, Status.SIMULATION_BIAS)
        unless_degenerate |= flag_if(stepping.diverges(records["rate"]) | found.met_abrupt_edge, Status.DIVERGENT)
        is_degenerate = (collapsed > MAX_COLLAPSED_SHARE) | (self.stuck_share > 0)
        status = xp.where(is_degenerate, np.int32(Status.DEGENERATE.value), unless_degenerate)
        return found, Review(
            status | flag_if(inexact > MAX_UNCOALESCED, Status.NOT_COALESCED),
            jax.tree.map(xp.asarray, report),
            ScoreReport(num_sweeps=sweeps, num_simulations=np.int32(1), is_persistent=np.True_),
            Approximation(xp.asarray(report.lag_bias, float_dtype())),
        )
