"""The Langevin sampler's warm-up as a pure function: windows that search, one that audits, and some that adapt."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from rvjax._core import random
from rvjax._core.pytree import Array, float_dtype, like
from rvjax._pilot.segments import Segment
from rvjax._pilot.tuning import Tuning
from rvjax.models._gibbs import GibbsModel
from rvjax.samplers._langevin import search as searching
from rvjax.samplers._langevin import stepping
from rvjax.samplers._langevin.dynamics import Baoab, Dynamics, LangevinState
from rvjax.samplers._langevin.findings import SCATTER, Findings, Given
from rvjax.samplers._start import covariance_root, expand_prior, scatter_in_trace, start_in_trace
from rvjax.samplers._transition import Rows
from rvjax.samplers._warm_up import Readaptation, Review, Sampling, Stage

_SEARCH, _AUDIT, _ADAPT = range(3)
_LEAST_WINDOW = 6  # steps: enough to time the simulations, and to see those from far starts close in


class _Progress(NamedTuple):
    found: Findings
    phase: Any
    num_adapted: Any  # windows
    simulations: Any  # those of the search, which wait during the audit


class Searching(Readaptation):
    static = ("given",)

    def __init__(self, found: Findings, given: Given) -> None:
        self.transition = Baoab()
        self.given = given
        self.mode = found.search.theta.astype(float_dtype())
        self.scale = covariance_root(-found.precision).astype(float_dtype())
        self.num_sweeps = np.int32(found.num_sweeps)
        self.step_factor = np.asarray(found.step_factor, float_dtype())

    def window_length(self, plan: Sampling) -> int:
        return max(-(-plan.num_warmup // stepping.WINDOWS), _LEAST_WINDOW)

    def check(self, plan: Sampling) -> None:
        if plan.num_chains < stepping.MIN_CHAINS:
            raise ValueError(f"A plan for Langevin needs at least {stepping.MIN_CHAINS} chains. Raise num_chains.")

    def begin(self, key: Array, model: GibbsModel, plan: Sampling) -> Stage:
        search = searching.begin(None, *start_in_trace(model, self.mode, self.scale), self.num_sweeps)
        found = Findings.of(search, plan, 0.0)._replace(step_factor=self.step_factor)
        state = self._restart(key, model, search.theta, np.zeros(plan.num_chains, np.int32))
        progress = _Progress(found, _SEARCH, 0, state.simulations)
        return Stage(state, Dynamics.still(search.theta), Tuning(self.num_sweeps), False, progress)

    def revise(self, key: Array, model: GibbsModel, plan: Sampling, stage: Stage, window: Rows) -> Stage:
        phases = (self._search, self._audit, self._adapt)
        branches = [lambda phase=phase: like(stage, phase(key, model, plan, stage, window)) for phase in phases]
        return jax.lax.switch(stage.findings.phase, branches)

    def review(self, model: GibbsModel, plan: Sampling, stage: Stage, records: Rows) -> Review:
        return stage.findings.found.review(model, plan, stage.proposal, records)[1]

    def _restart(self, key: Array, model: GibbsModel, theta: Array, origins: Array) -> LangevinState:
        return Baoab().restart(key, model, jnp.tile(theta, (len(origins), 1)), jnp.asarray(origins))

    def _origins(self, model: GibbsModel, plan: Sampling) -> np.ndarray:
        facts = model.describe()
        return np.arange(plan.num_chains, dtype=np.int32) % (1 if facts.is_exact else facts.num_origins)

    def _search(self, key: Array, model: GibbsModel, plan: Sampling, stage: Stage, window: Rows) -> Stage:
        """One Newton step. Unlike the host's search, it has timed the simulations with every reading."""
        last = stage.findings.found.search
        # In the first step the simulations catch up with theta.
        segments = Segment(*(window[name][1:] for name in Segment._fields))
        reading = searching.read(last, segments, *expand_prior(model, last.theta, 0 * last.theta)[2:])
        length = last.num_sweeps
        wanted = length if self.given.num_sweeps else stepping.segment_length(plan, length, reading.timings)
        onward = last._replace(
            num_sweeps=jnp.where(reading.is_close, wanted, length),  # a slow simulator may be slow only far away
            radius=jnp.where(reading.is_close, last.radius, searching.next_radius(last, reading)),
            last=reading,
            is_settled=reading.is_close & (wanted <= searching.NEAR_ENOUGH * length),
        )
        back = _either(searching.is_good(last.last), last, last._replace(last=reading))
        back = back._replace(radius=searching.radius_after_setback(last), num_setbacks=last.num_setbacks + 1)
        is_setback = searching.is_setback(last.last, reading)
        search = _either(
            is_setback, back._replace(radius=jnp.where(last.last_step.any(), back.radius, last.radius)), onward
        )

        step = searching.trusted_step(search)
        theta, value = expand_prior(model, search.last.theta, step)[:2]
        possible = jnp.isfinite(value)
        search = search._replace(
            theta=jnp.where(possible, theta, search.last.theta),
            last_step=step,
            radius=jnp.where(possible, search.radius, search.radius / 4),
        )
        is_over = search.is_settled | (search.num_setbacks >= searching.MAX_SETBACKS)
        theta = jnp.where(is_over, search.last.theta, search.theta)
        fresh = self._restart(key, model, theta, jnp.where(is_over, self._origins(model, plan), 0))
        state = _either(is_setback | is_over, fresh, fresh._replace(simulations=stage.state.simulations))
        found = Findings.of(search, plan, 0.0)._replace(step_factor=self.step_factor)
        progress = _Progress(found, jnp.where(is_over, _AUDIT, _SEARCH), 0, stage.state.simulations)
        return Stage(state, Dynamics.still(theta), Tuning(search.num_sweeps), False, progress)

    def _audit(self, key: Array, model: GibbsModel, plan: Sampling, stage: Stage, window: Rows) -> Stage:
        """Whether simulations from the far starts have joined the others. Then the chains scatter."""
        progress, origins = stage.findings, self._origins(model, plan)
        found, segments = progress.found, Segment(*(window[name] for name in Segment._fields))
        if origins.any():
            gaps = searching.gaps_by_origin(found.search.last, segments, origins)
            found = found._replace(stuck_share=searching.stay_apart(gaps) * (gaps.max(1).min() >= 1))
        scale = SCATTER * covariance_root(-found.precision)
        position, free = scatter_in_trace(key, model, found.search.theta, scale, plan.num_chains)
        state = LangevinState(position, free, 0 * free, 0 * free, progress.simulations)
        return self._moving(key, plan, state, progress._replace(found=found, phase=_ADAPT), False)

    def _adapt(self, key: Array, model: GibbsModel, plan: Sampling, stage: Stage, window: Rows) -> Stage:
        found, _, count, _ = progress = stage.findings
        prior = expand_prior(model, found.search.theta, 0 * found.search.theta)[3]
        found, was_right = found.adapted(model, plan, self.given, (window, stage.proposal), prior, count == 0)
        is_ready = (was_right & (count + 1 >= stepping.WINDOWS)) | (count + 1 >= stepping.MAX_WINDOWS)
        return self._moving(key, plan, stage.state, progress._replace(found=found, num_adapted=count + 1), is_ready)

    def _moving(self, key: Array, plan: Sampling, state: LangevinState, progress: _Progress, is_ready: Any) -> Stage:
        """A velocity belongs to one set of directions, so each window draws its own."""
        state = state._replace(velocity=random.normal(key, 1, state.position.shape, state.position.dtype))
        dynamics = progress.found.dynamics(plan, self.given)
        return Stage(state, dynamics, Tuning(progress.found.num_sweeps), is_ready, progress)


def _either(condition: Any, first: Any, second: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), first, second)
