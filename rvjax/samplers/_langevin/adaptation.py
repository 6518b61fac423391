"""The Langevin sampler's warm-up on the host: the search for the mode, then windows that refit the dynamics."""

from typing import Any

import jax
import numpy as np

from rvjax._core import random
from rvjax._core.pytree import Array, float_dtype
from rvjax._pilot.tuning import Tuning
from rvjax.models._gibbs import GibbsModel
from rvjax.samplers._langevin import stepping
from rvjax.samplers._langevin.dynamics import Baoab, LangevinState
from rvjax.samplers._langevin.findings import SCATTER, Findings, Given
from rvjax.samplers._langevin.readaptation import Searching
from rvjax.samplers._langevin.search import find_mode, share_stuck
from rvjax.samplers._start import covariance_root, expand, place
from rvjax.samplers._warm_up import Course, Host, Readaptation, Records, Review, Unsuitable, WarmUp


class Adaptation(WarmUp[GibbsModel]):
    transition = Baoab()
    findings = Findings

    def __init__(self, host: Host[GibbsModel], given: Given) -> None:
        super().__init__(host)
        self.given = given
        self.num_draws = 0  # in each chain, when the present stage ends

    def run(self) -> Course:
        host, plan = self.host, self.host.plan
        group_size = plan.num_chains // plan.num_groups
        chains = max(plan.num_chains, -(-stepping.MIN_CHAINS // group_size) * group_size)
        search = find_mode(host.next_key(), host, chains, self.given.num_sweeps)
        self.found = self.findings.of(search, plan, share_stuck(host.next_key(), host, search))
        _, (_, _, prior) = expand(host.model, search.theta, with_likelihood=False)

        course = Course(self.transition, self._scatter(search.state))
        for number in range(stepping.MAX_WINDOWS if plan.num_warmup and search.is_settled else 0):
            course, kept = host.window(f"adaptation {number + 1}", course, -(-plan.num_warmup // stepping.WINDOWS))
            window = (kept, course.proposal)
            self.found, was_right = self.found.adapted(host.model, plan, self.given, window, prior, number == 0)
            if (was_right and number + 1 >= stepping.WINDOWS) or host.has_stopped():
                break
        self.is_settled = bool(search.is_settled and not (self.found.is_rough or self.found.met_abrupt_edge))
        return self._paced(course._replace(state=jax.tree.map(lambda leaf: leaf[: plan.num_groups], course.state)))

    def begin_stage(self, course: Course, num_draws: int) -> tuple[Array, Course]:
        """A velocity belongs to one set of directions, so each stage draws its own."""
        keys = random.split(self.host.next_key(), len(course.state.position))
        velocity = np.random.default_rng(self.host.next_key()).normal(size=course.state.position.shape)
        self.num_draws = num_draws
        return keys, self._paced(course._replace(state=course.state._replace(velocity=velocity.astype(float_dtype()))))

    def inspect(self, records: Records) -> None:
        if (bad := np.argwhere(~np.isfinite(records["scores"]).all(-1))).size:
            raise Unsuitable(
                f"Simulating at theta = {records['draws'][tuple(bad[0])]} gave a NaN or infinite score. Pass an init "
                f"where the model is defined, and a prior whose support is no wider than the model's."
            )

    def review(self, course: Course, records: Records) -> Review:
        host = self.host
        self.found, review = self.found.review(host.model, host.plan, course.proposal, records, self.num_draws)
        return review

    def for_other_data(self, course: Course, draws: Array) -> Readaptation:
        return Searching(self.found, self.given)

    def proposal(self) -> Any:
        """For the present stage."""
        return self.found.dynamics(self.host.plan, self.given, self.num_draws)

    def _paced(self, course: Course) -> Course:
        return course._replace(proposal=self.proposal(), tuning=Tuning(int(self.found.num_sweeps)))

    def _scatter(self, state: LangevinState) -> LangevinState:
        """Over the normal approximation at the mode."""
        shape, generator = state.position.shape, np.random.default_rng(self.host.next_key())
        normals = SCATTER * generator.normal(size=(shape[0] * shape[1], shape[2]))
        offsets = normals @ covariance_root(-self.found.precision).T
        position, free = (np.reshape(x, shape) for x in place(self.host.model, self.found.search.theta, offsets))
        return state._replace(position=position, free=free, score=np.zeros_like(state.score))
