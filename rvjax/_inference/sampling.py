"""Runs a sampler: start, warm-up, then draws."""

import dataclasses
import functools
from typing import Any

import jax
import numpy as np

from rvjax._core import devices as placement
from rvjax._core import random
from rvjax._core.pytree import Array
from rvjax._core.status import Status
from rvjax._inference.chunk import Span, run_chunk
from rvjax._inference.monitor import Buffers, Monitor
from rvjax._inference.progress import STEPS
from rvjax._planning.plan import Request, Sampling, make_plan
from rvjax.models._base import Model
from rvjax.samplers._base import initial_state
from rvjax.samplers._chains import Chains, from_records
from rvjax.samplers._narrowing import narrowed
from rvjax.samplers._proposal import Proposal, natural_step, refit
from rvjax.samplers._start import Gaussian, has_rough_likelihood

_WINDOWS = (0.1, 0.15, 0.25, 0.35, 0.15)  # shares of the warm-up; the last only settles the step size
_MAX_CLIMBS = 30
_NARROWING_STREAM = 2**30  # of the run's key, which no stage reaches


class Run:
    """Chains that have warmed up, and can be drawn from any number of times."""

    def __init__(self, key: Array, model: Model, plan: Sampling, devices: tuple[Any, ...], monitor: Monitor) -> None:
        self.devices, self.why_impossible = devices, model.why_impossible
        self.model, self.plan, self.monitor, self.key, self.stage = jax.device_put(model), plan, monitor, key, 0
        start = plan.sampler.start(self._next_key(), model, None if plan.init is None else np.atleast_2d(plan.init)[0])
        self._tune(self._scatter(self._next_key(), start)[None])
        has_density = jax.eval_shape(self.sampler.log_density, self.model, self.state) is not None
        if has_density and not has_rough_likelihood(model):
            self._narrow(start)

        lengths = np.diff(np.round(np.cumsum((0, *_WINDOWS)) * plan.num_warmup)).astype(int).tolist()
        for window, length in enumerate(lengths):
            if length:
                self._warm_up(window, length)

    def _next_key(self) -> Array:
        self.stage += 1
        return random.fold_in(self.key, self.stage)

    def _scatter(self, key: Array, start: Gaussian) -> np.ndarray:
        """The chains' first positions. It also sets the first proposal."""
        self.proposal = Proposal.random_walk(start.mean, start.scale, natural_step(len(start.mean)))
        positions = start.scatter(key, self.model, self.plan.num_chains)
        return positions if self.plan.init is None else np.broadcast_to(self.plan.init, positions.shape)

    def _narrow(self, start: Gaussian) -> None:
        keys = random.split(random.fold_in(self.key, _NARROWING_STREAM), 3)
        found = narrowed(self.sampler, keys[0], self.model, start, self.plan.num_chains, self.tuning)
        if found is not start:
            self.state = initial_state(self.sampler, keys[1], self.model, self._scatter(keys[2], found), self.tuning)

    def _tune(self, likely: np.ndarray) -> None:
        """From draws (steps, chains, parameters), the last of which are the chains' positions."""
        sampler, tuning = self.plan.sampler.tune(self._next_key(), self.model, likely, self.plan.pilot)
        self.found, self.tuning = tuning, tuning.for_program()
        if sampler != getattr(self, "sampler", None):
            self.sampler = sampler
            self.state = initial_state(sampler, self._next_key(), self.model, likely[-1], self.tuning)

    def _warm_up(self, window: int, length: int) -> None:
        # The second window repeats for as long as the chains are still climbing towards the mode.
        for _ in range(_MAX_CLIMBS if window == 1 else 1):
            kept = self._walk(f"warm-up {window + 1}/{len(_WINDOWS)}", length, thin=1, adapt=True, by_products=False)
            if window == len(_WINDOWS) - 1:
                return
            climbing, leaders = self._gather_stragglers(kept.get("log_density"), early=window < 3)
            late = {name: rows[len(rows) // 3 :, leaders] for name, rows in kept.items()}
            free = late["free"].reshape(-1, late["free"].shape[-1])
            self.proposal = refit(self.proposal, free, late["rate"].sum(), 1.0 if window < 2 else 0.1)
            if not climbing:
                break
        if window == len(_WINDOWS) - 2:
            self._tune(late["draws"])

    def _gather_stragglers(self, log_density: np.ndarray | None, early: bool) -> tuple[bool, np.ndarray]:
        """Moves chains that are hopelessly far below the best onto others. Says if the chains still climb."""
        chains = np.arange(self.plan.num_chains)
        if log_density is None:
            return False, chains
        density, size = np.where(np.isfinite(log_density), log_density, -np.inf), len(self.proposal.mean)
        if not np.isfinite(density[-1]).any():
            theta = np.asarray(self.state.position)[0]
            raise ValueError(
                self.why_impossible(theta)
                or f"The likelihood is zero or NaN for every chain, near theta = {theta}. "
                f"Pass an init that fits the data, and check that the model is defined there."
            )
        lagging = density[-1] < (density[-1].max() - 30 - 2 * size if early else np.finfo(density.dtype).min)
        chains[lagging] = np.resize(chains[~lagging], lagging.sum())
        self.state = jax.tree.map(lambda leaf: np.asarray(leaf)[chains], self.state)
        middle = np.sort(density, axis=1)[:, len(chains) // 2]
        return bool(lagging.any() or middle[-1] > middle[0] + 1 + (4 * size / len(chains)) ** 0.5), chains

    def _walk(self, stage: str, length: int, thin: int, adapt: bool, by_products: bool) -> dict[str, np.ndarray]:
        key, groups = self._next_key(), self.plan.num_groups
        keys = key[None] if groups == 1 else random.split(key, groups)
        run = functools.partial(run_chunk, self.devices, self.sampler, keys, self.model, self.tuning)

        def body(carry: tuple[Any, Proposal], kept: Buffers, first: int, count: int) -> tuple[Any, Proposal]:
            moved = run(*carry, Span(first, count, thin, adapt, by_products))
            for name, rows in moved.kept.items():
                if name not in kept and (by_products or name != "scores") and (adapt or name != "free"):
                    kept[name] = np.zeros((length, *rows.shape[1:]), rows.dtype)
                if name in kept:
                    kept[name][first : first + count] = rows[:count]
            return moved.state, moved.proposal

        start = (jax.device_get(self.state), self.proposal)
        useful = None if adapt else min(length, 4)
        (self.state, self.proposal), kept, done = self.monitor.loop(
            stage, body, start, length, self.plan.chunk_size, useful, kind=STEPS, weight=thin
        )
        return {name: rows[:done] for name, rows in kept.items()}

    def draw(self, num_draws: int, by_products: bool = True) -> Chains:
        """The next draws of every chain."""
        kept = self._walk("sampling", num_draws, self.plan.thin, adapt=False, by_products=by_products)
        status = int(self.found.status) | Status.INTERRUPTED * self.monitor.was_interrupted
        chains = from_records(kept, status, self.model.parameter_names)
        context = ("sampled", "model", *self.model.describe().traits, *self.plan.sampler.traits())
        return jax.device_put(
            dataclasses.replace(chains, details=(self.found.figures or {}) | chains.details, context=context)
        )


def pilot_draws(key: Array, model: Model, num_draws: int) -> np.ndarray:
    """From a default run with so many in each chain, as (draws, parameters)."""
    run = Run(key, model, make_plan(model, Request()).sampling, placement.resolve(None), Monitor())
    return np.concatenate(np.asarray(run.draw(num_draws, by_products=False).draws, float))
