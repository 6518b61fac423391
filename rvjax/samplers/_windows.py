"""The usual warm-up: windows of steps that adapt the step size, after each of which the `Proposal` is refitted."""

from typing import Any

import jax
import numpy as np

from rvjax._core import random
from rvjax._core.pytree import Array
from rvjax._core.reports import ModeReport
from rvjax._pilot.tuning import Pilot, Tuning
from rvjax.models._base import AnyModel
from rvjax.samplers._base import Sampler
from rvjax.samplers._crossings import Crossings
from rvjax.samplers._exploring import Exploration
from rvjax.samplers._narrowing import narrowed
from rvjax.samplers._proposal import Mixture, Proposal, adapt_step, as_scale, natural_step, refit
from rvjax.samplers._refitting import Refitting, straggles
from rvjax.samplers._start import Gaussian, has_rough_likelihood
from rvjax.samplers._transition import Rows, initial_state
from rvjax.samplers._warm_up import Course, Host, Readaptation, Records, Review, Stage, WarmUp

_WINDOWS = (0.1, 0.15, 0.25, 0.35, 0.15)  # shares of the warm-up; the last only settles the step size
_MAX_CLIMBS = 30
_NARROWING_STREAM = 2**30  # of the run's key, which no stage reaches


class Adaptive(Sampler[AnyModel]):
    """A sampler whose steps take a `Proposal`. Warm-up finds stray chains by `log_density`, where there is one."""

    target_acceptance = 0.3

    def tune(self, key: Array, model: AnyModel, likely: Array, pilot: Pilot) -> tuple["Adaptive[AnyModel]", Tuning]:
        """On the host, from draws (steps, chains, parameters). What sets a shape goes in the returned sampler."""
        return self, Tuning()

    def retune(self, key: Array, model: AnyModel, stage: Stage, likely: Array, pilot: Pilot) -> Tuning:
        """As `tune`, but in a trace and for other data, so that no shape can change."""
        return stage.tuning

    def warm_up(self, host: Host[AnyModel]) -> WarmUp[AnyModel]:
        return _Windows(host, self)

    def adapt(self, proposal: Proposal, rates: Array, number: Any) -> Proposal:
        return adapt_step(proposal, rates.mean() - self.target_acceptance, number)

    def record(self, model: AnyModel, state: Any, info: Any, proposal: Proposal) -> tuple[Rows, Rows]:
        return {}, {"free": jax.vmap(proposal.space(model).forward)(state.position)}


class _Windows(WarmUp[AnyModel]):
    def __init__(self, host: Host[AnyModel], sampler: Adaptive[AnyModel]) -> None:
        super().__init__(host)
        self.sampler = sampler
        self._crossings: Crossings | None = None

    def run(self) -> Course:
        host = self.host
        start = self.sampler.start(host.next_key(), host.model, host.plan.first_init())
        self.course = Course(self.sampler, None)
        self._tune(self._scatter(host.next_key(), start)[None])
        if not has_rough_likelihood(host.model):
            self._narrow(start)
        late = self._settle(self.course)
        if late:
            self._tune(late["draws"])
        if length := self._lengths()[-1]:
            self.course = host.window(f"warm-up {len(_WINDOWS)}/{len(_WINDOWS)}", self.course, length, True)[0]
        if not host.plan.explores or host.has_stopped():
            return self.course
        found = Exploration(host, self.course, self._settle).run(late)
        self._crossings, self.is_slow = found.crossings, isinstance(found.course.proposal, Mixture)
        return found.course

    def review(self, course: Course, records: Records) -> Review:
        usual = super().review(course, records)
        if self._crossings is None:
            return usual._replace(modes=ModeReport(np.int32(1) if self.host.plan.search_steps else None))
        status, modes = self._crossings.add(records["draws"])
        return usual._replace(status=usual.status | status, modes=modes)

    def for_other_data(self, course: Course, draws: Array) -> Readaptation:
        if isinstance(course.proposal, Mixture):  # one normal could not replace it
            return Readaptation(course, draws)
        return Refitting(course, draws, self.host.model)

    def _lengths(self) -> list[int]:
        return np.diff(np.round(np.cumsum((0, *_WINDOWS)) * self.host.plan.num_warmup)).astype(int).tolist()

    def _settle(self, course: Course) -> Records:
        """Runs the windows that refit the proposal. It gives the late records of the last, if that has any steps."""
        self.course = course
        return [self._adapt(window, length) if length else {} for window, length in enumerate(self._lengths()[:-1])][-1]

    def skip(self, keys: Array, covariance: Any) -> Course:
        model = self.host.model
        start = self.sampler.start(keys[0], model, None)
        sampler, tuning = self.sampler.tune(
            keys[2], model, start.scatter(keys[1], model, 32)[None], self.host.plan.pilot
        )
        size = len(start.mean)
        scale = start.scale * natural_step(size) if covariance is None else as_scale(covariance, size)
        return Course(sampler, None, Proposal.random_walk(start.mean, scale), tuning)

    def _scatter(self, key: Array, start: Gaussian) -> np.ndarray:
        """The chains' first positions. It also sets the first proposal."""
        plan, proposal = self.host.plan, Proposal.random_walk(start.mean, start.scale, natural_step(len(start.mean)))
        self.course = self.course._replace(proposal=proposal)
        positions = start.scatter(key, self.host.model, plan.num_chains)
        return positions if plan.init is None else np.broadcast_to(plan.init, positions.shape)

    def _restart(self, key: Array, positions: np.ndarray) -> None:
        course = self.course
        state = initial_state(course.transition, key, self.host.model, positions, course.tuning.for_program())
        self.course = course._replace(state=self.host.plan.in_groups(state))

    def _narrow(self, start: Gaussian) -> None:
        transition, state, _, tuning = self.course
        model = self.host.model
        if jax.eval_shape(transition.log_density, model, jax.tree.map(np.concatenate, state)) is None:
            return
        keys = random.split(random.fold_in(self.host.key, _NARROWING_STREAM), 3)
        found = narrowed(transition, keys[0], model, start, self.host.plan.num_chains, tuning.for_program())
        if found is not start:
            self._restart(keys[1], self._scatter(keys[2], found))

    def _tune(self, likely: np.ndarray) -> None:
        """From draws (steps, chains, parameters), the last of which are the chains' positions."""
        host, before = self.host, self.course
        sampler, tuning = self.sampler.tune(host.next_key(), host.model, likely, host.plan.pilot)
        self.course = before._replace(transition=sampler, tuning=tuning)
        if before.state is None or sampler != before.transition:
            self._restart(host.next_key(), likely[-1])

    def _adapt(self, window: int, length: int) -> Records:
        # The second window repeats for as long as the chains are still climbing towards the mode.
        for _ in range(_MAX_CLIMBS if window == 1 else 1):
            self.course, kept = self.host.window(f"warm-up {window + 1}/{len(_WINDOWS)}", self.course, length, True)
            climbing, leaders = self._gather_stragglers(kept.get("log_density"), early=window < 3)
            late = {name: rows[len(rows) // 3 :, leaders] for name, rows in kept.items()}
            free = late["free"].reshape(-1, late["free"].shape[-1])
            proposal = refit(self.course.proposal, free, late["rate"].sum(), 1.0 if window < 2 else 0.1)
            self.course = self.course._replace(proposal=proposal)
            if not climbing or self.host.has_stopped():
                break
        return late

    def _gather_stragglers(self, log_density: np.ndarray | None, early: bool) -> tuple[bool, np.ndarray]:
        """Moves chains that are hopelessly far below the best onto others. Says if the chains still climb."""
        chains = np.arange(self.host.plan.num_chains)
        if log_density is None:
            return False, chains
        density, size = np.where(np.isfinite(log_density), log_density, -np.inf), len(self.course.proposal.mean)
        if not np.isfinite(density[-1]).any():
            theta = self.course.state.position[0, 0]
            raise ValueError(
                self.host.model.why_impossible(theta)
                or f"The likelihood is zero or NaN for every chain, near theta = {theta}. "
                f"Pass an init that fits the data, and check that the model is defined there."
            )
        lagging = straggles(density[-1], size) if early else np.isinf(density[-1])
        chains[lagging] = np.resize(chains[~lagging], lagging.sum())
        state = jax.tree.map(lambda leaf: np.concatenate(leaf)[chains].reshape(leaf.shape), self.course.state)
        self.course = self.course._replace(state=state)
        middle = np.sort(density, axis=1)[:, len(chains) // 2]
        return bool(lagging.any() or middle[-1] > middle[0] + 1 + (4 * size / len(chains)) ** 0.5), chains
