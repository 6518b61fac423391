"""The Langevin sampler's warm-up: the search for the mode, then windows that refit the dynamics."""

import jax
import numpy as np

from rvjax._core import random
from rvjax._core.provenance import Approximation
from rvjax._core.pytree import Array, float_dtype
from rvjax._core.reports import SamplerReport, ScoreReport
from rvjax._core.status import MAX_COLLAPSED_SHARE, MAX_UNCOALESCED, Status
from rvjax._pilot import fluctuations
from rvjax._pilot.segments import Segment
from rvjax._pilot.tuning import Tuning
from rvjax.models._gibbs import GibbsModel
from rvjax.samplers._langevin import stepping
from rvjax.samplers._langevin.dynamics import Baoab, Dynamics, LangevinState
from rvjax.samplers._langevin.search import find_mode, share_stuck
from rvjax.samplers._start import covariance_root, expand, free_scores, place
from rvjax.samplers._warm_up import Course, Host, Records, Review, Unsuitable, WarmUp

_MIN_CHAINS = 8  # the search compares chains with each other, however few are to be kept
_WINDOWS, _MAX_WINDOWS = 2, 6  # of adaptation; one that changes much is followed by another


class Adaptation(WarmUp[GibbsModel]):
    def __init__(self, host: Host[GibbsModel], num_sweeps: int | None, step_size: float | None) -> None:
        """The user's settings, or None for those that it is to choose."""
        super().__init__(host)
        self.given_sweeps = num_sweeps
        self.given_step_size = step_size
        self.step_factor = host.plan.step_factor
        self.met_abrupt_edge = False

    def run(self) -> Course:
        host, plan = self.host, self.host.plan
        group_size = plan.num_chains // plan.num_groups
        chains = max(plan.num_chains, -(-_MIN_CHAINS // group_size) * group_size)
        self.search = search = find_mode(host.next_key(), host, chains, self.given_sweeps)
        self.num_sweeps = int(search.num_sweeps)
        self.precision = search.last.precision
        self.noise = search.last.noise * self._shortfall()
        self.stuck_share = share_stuck(host.next_key(), host, search)
        self.is_settled = bool(search.is_settled)

        course = Course(Baoab(), self._scatter(search.state))
        for window in range(_MAX_WINDOWS if plan.num_warmup and self.is_settled else 0):
            course, kept = host.window(f"adaptation {window + 1}", course, -(-plan.num_warmup // _WINDOWS))
            if self._adapt(kept, course.proposal, is_first=window == 0) and window + 1 >= _WINDOWS:
                break
        return self._paced(course._replace(state=jax.tree.map(lambda leaf: leaf[: plan.num_groups], course.state)), 0)

    def begin_stage(self, course: Course, num_draws: int) -> tuple[Array, Course]:
        """A velocity belongs to one set of directions, so each stage draws its own."""
        keys = random.split(self.host.next_key(), len(course.state.position))
        velocity = np.random.default_rng(self.host.next_key()).normal(size=course.state.position.shape)
        state = course.state._replace(velocity=velocity.astype(float_dtype()))
        return keys, self._paced(course._replace(state=state), num_draws)

    def inspect(self, records: Records) -> None:
        if (bad := np.argwhere(~np.isfinite(records["scores"]).all(-1))).size:
            raise Unsuitable(
                f"Simulating at theta = {records['draws'][tuple(bad[0])]} gave a NaN or infinite score. Pass an init "
                f"where the model is defined, and a prior whose support is no wider than the model's."
            )

    def _shortfall(self) -> float:
        """The length of the segments that the search timed, over that of the present ones."""
        return float(self.search.last.num_sweeps / self.num_sweeps)

    def _paced(self, course: Course, num_draws: int) -> Course:
        """With the present findings, and smaller steps the longer the run."""
        plan, theta = self.host.plan, self.search.theta
        total = max(num_draws, plan.num_draws) * plan.num_chains * plan.thin
        step_size, self.min_time, max_inflation = stepping.pace(len(theta), self.step_factor, total)
        root = covariance_root(-self.precision)
        dynamics = Dynamics.of(theta, root, self.noise, self.given_step_size or step_size, self.min_time, max_inflation)
        return course._replace(proposal=dynamics, tuning=Tuning(self.num_sweeps))

    def _scatter(self, state: LangevinState) -> LangevinState:
        """Over the normal approximation at the mode, or a little less widely in case it is poor."""
        shape, generator = state.position.shape, np.random.default_rng(self.host.next_key())
        offsets = 0.8 * generator.normal(size=(shape[0] * shape[1], shape[2])) @ covariance_root(-self.precision).T
        position, free = (np.reshape(x, shape) for x in place(self.host.model, self.search.theta, offsets))
        return state._replace(position=position, free=free, score=np.zeros_like(state.score))

    def _adapt(self, kept: Records, dynamics: Dynamics, is_first: bool) -> bool:
        """Refits the dynamics to a window of steps. Says whether they had been about right."""
        scores, forces = self._weigh_scores(kept, dynamics)
        # A wild score is a divergence, and would swamp what the others say of the curvature.
        is_tame = forces <= max(1, np.median(forces))
        segments = Segment(*(kept[name][is_tame][None] for name in Segment._fields))
        change = self._refit(segments, scores[is_tame], is_first)

        collapses = kept["collapsed"].mean() > stepping.MAX_WARM_UP_COLLAPSES
        is_rough = collapses or stepping.diverges(kept["rate"], in_warm_up=True)
        slowness = fluctuations.slowness(kept["near"], kept["far"])
        is_slow = slowness > stepping.WARM_UP_SLOWNESS and self.given_sweeps is None
        is_slow = is_slow and not is_rough and 2 * self.num_sweeps <= self.host.plan.pilot.max_sweeps
        if is_slow:
            self.num_sweeps *= 2
            self.noise = self.noise / 2
        if is_rough:
            self.step_factor = stepping.smaller_steps(self.step_factor)
        self.is_settled = not (is_rough or self.met_abrupt_edge)
        return not (is_rough or is_slow or change > stepping.MAX_CHANGE)

    def _weigh_scores(self, kept: Records, dynamics: Dynamics) -> tuple[np.ndarray, np.ndarray]:
        """The unconstrained scores, and their lengths over the largest usual one. Notes an abrupt edge."""
        scores = np.asarray(free_scores(self.host.model, self.search.theta, kept["draws"], kept["scores"]), float)
        forces = np.linalg.norm(scores @ dynamics.scale, axis=-1) / dynamics.max_force()
        self.met_abrupt_edge |= bool(forces.max() > stepping.ABRUPT_FORCE)
        return scores, forces

    def _refit(self, segments: Segment, scores: np.ndarray, is_first: bool) -> float:
        """Sets the precision and the noise. Returns the largest factor, beyond chance, by which a curvature changed."""
        information, noise = fluctuations.within_segments(segments)
        _, (_, _, prior_hessian) = expand(self.host.model, self.search.theta, with_likelihood=False)
        (count, size), old_root = scores.shape, covariance_root(-self.precision)
        root = covariance_root(-fluctuations.blend(information - prior_hessian, self.precision, count, 16))
        self.noise = noise if is_first else (noise + self.noise) / 2

        # The scores' covariance is the mean curvature plus their noise. It shows what a sharp prior adds.
        values, vectors = np.linalg.eigh(root.T @ (scores.T @ scores / count - self.noise) @ root)
        by_chance = 1.5 * (1 + (3 * size / count) ** 0.5) ** 2
        directions = np.linalg.inv(root).T @ vectors
        self.precision = directions * np.where(values > by_chance, values, 1) @ directions.T
        changes = np.linalg.eigvalsh(old_root.T @ self.precision @ old_root)
        return float(max(changes[-1], 1 / changes[0]) / by_chance)

    def review(self, course: Course, records: Records) -> Review:
        self._weigh_scores(records, course.proposal)
        timed, shortfall = self.search.last, self._shortfall()
        collapsed = max(records["extreme"].mean(), timed.collapsed_share)
        inexact = records["inexact"].mean()
        report = SamplerReport(
            is_lost=not self.search.is_settled,
            step_is_short=stepping.is_too_short(timed.timings, 1 / shortfall),
            is_lagging=fluctuations.slowness(records["near"], records["far"]) > stepping.MAX_SLOWNESS,
            sampler_collapsed_share=collapsed,
            stuck_share=self.stuck_share,
            slowest_noise=timed.timings.slowest.noise * shortfall,
            lag_bias=stepping.lag_bias(timed.timings, shortfall, self.min_time),
            num_divergent=np.int32((records["rate"] == 0).sum()),
            uncoalesced_share=inexact,
            step_size=course.proposal.step_size,
            sampler_sweeps=np.int32(self.num_sweeps),
        )
        status = Status.NOT_COALESCED * bool(inexact > MAX_UNCOALESCED)
        if collapsed > MAX_COLLAPSED_SHARE or self.stuck_share > 0:
            status |= Status.DEGENERATE
        else:
            status |= Status.SIMULATION_BIAS * bool(report.is_lost or report.step_is_short or report.is_lagging)
            status |= Status.DIVERGENT * (stepping.diverges(records["rate"]) or self.met_abrupt_edge)
        of_scores = ScoreReport(
            num_sweeps=np.int32(self.num_sweeps), num_simulations=np.int32(1), is_persistent=np.True_
        )
        return Review(
            status,
            jax.tree.map(np.asarray, report),
            of_scores,
            Approximation(np.asarray(report.lag_bias, float_dtype())),
        )
