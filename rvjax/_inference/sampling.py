"""The host's driver of the chains, whatever the sampler: its warm-up, then chunks of the pure run."""

import contextlib
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from rvjax._core import devices as placement
from rvjax._core import random
from rvjax._core.pytree import Array
from rvjax._core.status import Status
from rvjax._inference import progress
from rvjax._inference.audit import audit_start
from rvjax._inference.blocks import count_blocks
from rvjax._inference.chunk import Span, run_chunk
from rvjax._inference.monitor import USEFUL_DRAWS, Monitor
from rvjax._planning import growth
from rvjax._planning.plan import Plan, Request, make_plan
from rvjax.models._base import Model
from rvjax.samplers._chains import Chains, from_records
from rvjax.samplers._warm_up import Carry, Course, Host, Records, Unsuitable

_SCORE_IN_STEPS = 2  # a score's simulation is about twice as long as the sampler's


class Run(Host):
    """Once tuned, chains that can be drawn from any number of times."""

    course: Course

    def __init__(self, key: Array, model: Model, plan: Plan, devices: tuple[Any, ...], monitor: Monitor) -> None:
        self.key = key
        self.model = jax.device_put(model)
        self.plan = plan.sampling
        self.sampler = plan.sampler
        self.devices = devices
        self.monitor = monitor
        self._keys_used = self._drawn = 0
        self._last_window = np.zeros(0)
        self.warm_up = plan.sampler.warm_up(self)

    def tune(self) -> "Run":
        self.course = self.warm_up.run()
        thin = growth.thinning(self.plan, self._last_window, self.warm_up.is_slow)
        self.plan = self.plan._replace(thin=int(thin))
        return self

    def draw(self, num_draws: int, with_scores: bool = True) -> Chains:
        """The next draws of every chain."""
        self._drawn += num_draws
        span = Span(0, num_draws, self.plan.thin, by_products=with_scores)
        self.course, records = self._walk("sampling", self.course, span, self._drawn)
        review = self.warm_up.review(self.course, records)
        review = review._replace(status=review.status | Status.INTERRUPTED * self.monitor.was_interrupted)
        if self.plan.chooses_thin or self.warm_up.is_slow:
            review = review._replace(report=review.report._replace(thin=np.int32(self.plan.thin)))
        if self.monitor.cut_warm_up:
            review = review._replace(report=review.report._replace(is_unwarmed=np.True_))
        if not with_scores:
            records.pop("scores", None)
        context = ("sampled", "model", *self.model.describe().traits, *self.sampler.traits(), *self.monitor.traits())
        return from_records(records, review, self.model.parameter_names, context)

    def has_stopped(self) -> bool:
        self.monitor.cut_warm_up |= self.monitor.has_stopped()
        return self.monitor.cut_warm_up

    def next_key(self) -> Array:
        self._keys_used += 1
        return random.fold_in(self.key, self._keys_used)

    def window(self, stage: str, course: Course, length: int, adapt: bool = False) -> tuple[Course, Records]:
        course, records = self._walk(stage, course, Span(0, length, adapt=adapt), 0)
        self._last_window = records["draws"]
        return course, records

    def advance(self, keys: Array, course: Course, length: int) -> tuple[Course, Records]:
        return self._chunk(keys, course, Span(0, length), in_warm_up=True)

    def repeat(self, stage: str, iterate: Callable[[Carry, int], Carry], carry: Carry, count: int) -> Carry:
        return self.monitor.loop(
            stage, lambda now, _, number, __: iterate(now, number), carry, count, 1, is_warm_up=True
        )[0]

    def _chunk(self, keys: Array, course: Course, span: Span, in_warm_up: bool) -> tuple[Course, Records]:
        course, records = run_chunk(self.devices, keys, self.model, course, span, in_warm_up, self.plan.is_brief)
        self.warm_up.inspect(records)
        return course, records

    def _walk(self, stage: str, course: Course, span: Span, drawn: int) -> tuple[Course, Records]:
        """`drawn` counts each chain's draws when the stage ends, which in warm-up are none."""
        keys, course = self.warm_up.begin_stage(course, drawn)

        def body(carry: tuple[Any, Any], kept: Records, first: int, count: int) -> tuple[Any, Any]:
            now = course._replace(state=carry[0], proposal=carry[1])
            moved, records = self._chunk(keys, now, span._replace(first=first, length=count), in_warm_up=not drawn)
            if not first:
                kept |= {name: np.zeros((span.length, *rows.shape[1:]), rows.dtype) for name, rows in records.items()}
            for name in kept:
                kept[name][first : first + count] = records[name]
            return moved.state, moved.proposal

        start, useful = (course.state, course.proposal), min(span.length, USEFUL_DRAWS) if drawn else None
        (state, proposal), kept, done = self.monitor.loop(
            stage,
            body,
            start,
            span.length,
            self.plan.chunk_size,
            useful,
            kind=progress.STEPS,
            weight=span.thin,
            is_warm_up=not drawn,
        )
        return course._replace(state=state, proposal=proposal), {name: rows[:done] for name, rows in kept.items()}


def _announce(plan: Plan, will_score: bool) -> None:
    run = plan.sampling
    steps = run.num_warmup + run.num_draws * run.thin
    if not (will_score and plan.needs_scoring()):
        return progress.current().expect(steps)
    blocks = count_blocks(plan.blocks, run.num_chains * run.num_draws)
    progress.current().expect(steps, blocks, _SCORE_IN_STEPS * plan.blocks.num_simulations * run.num_draws)


def start_run(
    key: Array, model: Model, plan: Plan, devices: tuple[Any, ...], monitor: Monitor, will_score: bool = False
) -> tuple[Run, Plan]:
    """Chains that have warmed up, and the plan that they follow: this one, or its fallback."""
    audit_start(key, model, plan)
    if plan.fallback is not None:
        _announce(plan, will_score)
        with contextlib.suppress(Unsuitable):
            run = Run(key, model, plan, devices, monitor).tune()
            if run.warm_up.is_settled or run.has_stopped():
                return run, plan.after(run.course.tuning)
        plan = plan.fallback
    _announce(plan, will_score)
    run = Run(key, model, plan, devices, monitor).tune()
    return run, plan.after(run.course.tuning)


def pilot_draws(key: Array, model: Model, num_draws: int) -> np.ndarray:
    """From a default run with so many in each chain, as (draws, parameters)."""
    run = Run(
        key, model, make_plan(model, Request(recalled={"explores": False})), placement.resolve(None), Monitor()
    ).tune()
    return np.concatenate(run.draw(num_draws, with_scores=False).draws, dtype=float)
