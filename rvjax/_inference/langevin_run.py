"""Runs the `Langevin` sampler: the search for the mode, adaptation, then draws with their scores."""

import dataclasses
from typing import Any

import jax
import numpy as np

from rvjax._core import random
from rvjax._core.provenance import Approximation
from rvjax._core.pytree import Array, float_dtype
from rvjax._core.status import MAX_COLLAPSED_SHARE, MAX_UNCOALESCED, Status
from rvjax._inference.ensemble import Ensemble, Steps
from rvjax._inference.monitor import Buffers, Monitor
from rvjax._inference.progress import STEPS
from rvjax._inference.search import find_mode, share_stuck
from rvjax._pilot import fluctuations
from rvjax._pilot.segments import BURN_IN, Segment
from rvjax._planning import stepping
from rvjax._planning.plan import Sampling
from rvjax.models._gibbs import GibbsModel
from rvjax.samplers._chains import Chains, from_records
from rvjax.samplers._langevin import Dynamics, Langevin, LangevinState
from rvjax.samplers._start import covariance_root, expand, free_scores, place

_MIN_WARM_CHAINS = 8  # the search compares chains with each other, however few are to be kept
_WINDOWS, _MAX_WINDOWS = 2, 6  # of adaptation; one that changes much is followed by another


class LangevinRun:
    """Chains that have warmed up, and can be drawn from any number of times."""

    def __init__(
        self, key: Array, model: GibbsModel, plan: Sampling, devices: tuple[Any, ...], monitor: Monitor
    ) -> None:
        assert isinstance(plan.sampler, Langevin)
        self.key, self.plan, self.sampler, self.monitor, self.stage, self.drawn = key, plan, plan.sampler, monitor, 0, 0
        group_size = plan.num_chains // plan.num_groups
        self.ensemble = Ensemble(model, group_size, devices)
        chains = max(plan.num_chains, -(-_MIN_WARM_CHAINS // group_size) * group_size)

        self.search = search = find_mode(self._next_key(), self.ensemble, plan, chains, monitor)
        self.precision, self.noise, self.num_sweeps = search.last.precision, search.last.noise, int(search.num_sweeps)
        self.noise = self.noise * self._shortfall()
        self.stuck_share = share_stuck(self._next_key(), self.ensemble, search)
        self.met_cliff = False
        self.caution = plan.caution  # the factor on the usual step size
        self.is_rough = not search.is_settled  # or if adaptation meets a cliff, or ends with divergences
        self.state = self._scatter(search.state)
        for window in range(_MAX_WINDOWS if plan.num_warmup and not self.is_rough else 0):
            if self._adapt(window) and window + 1 >= _WINDOWS:
                break
        self.state = jax.tree.map(lambda leaf: leaf[: plan.num_groups], self.state)

    def _next_key(self) -> Array:
        self.stage += 1
        return random.fold_in(self.key, self.stage)

    def _shortfall(self) -> float:
        """The length of the segments that the search timed, over that of the present ones."""
        return float(self.search.last.num_sweeps / self.num_sweeps)

    def _pace(self) -> tuple[float, float, float]:
        total = max(self.drawn, self.plan.num_draws) * self.plan.num_chains * self.plan.thin
        return stepping.pace(self.plan, self.caution, total)

    def dynamics(self) -> Dynamics:
        step_size, min_time, max_heat = self._pace()
        root = covariance_root(-self.precision)
        return Dynamics.of(self.search.theta, root, self.noise, self.sampler.step_size or step_size, min_time, max_heat)

    def _scatter(self, state: LangevinState) -> LangevinState:
        """Over the normal approximation at the mode, or a little less widely in case it is poor."""
        shape, generator = state.position.shape, np.random.default_rng(self._next_key())
        offsets = 0.8 * generator.normal(size=(shape[0] * shape[1], shape[2])) @ covariance_root(-self.precision).T
        position, free = (np.reshape(x, shape) for x in place(self.ensemble.model, self.search.theta, offsets))
        return state._replace(position=position, free=free, score=np.zeros_like(state.score))

    def _walk(self, stage: str, length: int, thin: int, dynamics: Dynamics, keep: Any, useful: int | None) -> Buffers:
        """`keep(steps)` gives the arrays to store, from one step in `thin`."""
        key, generator = self._next_key(), np.random.default_rng(self._next_key())

        def body(state: LangevinState, kept: Buffers, first: int, count: int) -> LangevinState:
            state, steps = self.ensemble.advance(key, state, dynamics, self.num_sweeps, first * thin, count * thin)
            for name, rows in keep(jax.tree.map(lambda leaf: leaf[thin - 1 :: thin], steps)).items():
                kept.setdefault(name, np.zeros((length, *rows.shape[1:]), rows.dtype))[first : first + count] = rows
            return state

        # A velocity belongs to one set of directions, so each stage draws its own.
        start = self.state._replace(velocity=generator.normal(size=self.state.position.shape).astype(float_dtype()))
        self.state, kept, done = self.monitor.loop(
            stage, body, start, length, self.plan.chunk_size, useful, kind=STEPS, weight=thin
        )
        return {name: rows[:done] for name, rows in kept.items()}

    def _adapt(self, window: int) -> bool:
        """Refits the dynamics to a window of steps. Says whether they had been about right."""
        dynamics = self.dynamics()

        def keep(steps: Steps) -> Buffers:
            return _records(steps, dynamics) | steps.segments._asdict()

        length = -(-self.plan.num_warmup // _WINDOWS)
        kept = self._walk(f"adaptation {window + 1}", length, 1, dynamics, keep, None)
        scores, forces = self._weigh_scores(kept, dynamics)
        # A wild score is a divergence, and would swamp what the others say of the curvature.
        is_tame = forces <= max(1, np.median(forces))
        segments = Segment(*(kept[name][is_tame][None] for name in Segment._fields))
        change = self._refit(segments, scores[is_tame], is_first=window == 0)

        collapses = kept["collapsed"].mean() > stepping.MAX_WARM_COLLAPSES
        is_rough = collapses or stepping.diverges(kept["rate"], in_warm_up=True)
        slowness = fluctuations.slowness(kept["near"], kept["far"])
        is_slow = slowness > stepping.WARM_SLOWNESS and self.sampler.num_sweeps is None
        is_slow = is_slow and not is_rough and 2 * self.num_sweeps <= self.plan.pilot.max_sweeps
        if is_slow:
            self.num_sweeps, self.noise = 2 * self.num_sweeps, self.noise / 2
        if is_rough:
            self.caution = stepping.more_caution(self.caution)
        self.is_rough = is_rough or self.met_cliff
        return not (is_rough or is_slow or change > stepping.MAX_CHANGE)

    def _weigh_scores(self, kept: Buffers, dynamics: Dynamics) -> tuple[np.ndarray, np.ndarray]:
        """The unconstrained scores, and their lengths over the largest usual one. Notes any cliff that they show."""
        scores = np.asarray(free_scores(self.ensemble.model, self.search.theta, kept["draws"], kept["scores"]), float)
        forces = np.linalg.norm(scores @ dynamics.scale, axis=-1) / dynamics.max_force()
        self.met_cliff |= bool(forces.max() > stepping.CLIFF)
        return scores, forces

    def _refit(self, segments: Segment, scores: np.ndarray, is_first: bool) -> float:
        """Sets the precision and the noise. Returns the largest factor, beyond chance, by which a curvature changed."""
        information, noise = fluctuations.within_segments(segments)
        _, (_, _, prior_hessian) = expand(self.ensemble.model, self.search.theta, with_likelihood=False)
        (count, size), old_root = scores.shape, covariance_root(-self.precision)
        trust = 1 / (1 + max(size, 16) / (2 * count))
        root = covariance_root(-(trust * (information - prior_hessian) + (1 - trust) * self.precision))
        self.noise = noise if is_first else (noise + self.noise) / 2

        # The scores' covariance is the mean curvature plus their noise. It shows what a sharp prior adds.
        values, vectors = np.linalg.eigh(root.T @ (scores.T @ scores / count - self.noise) @ root)
        by_chance = 1.5 * (1 + (3 * size / count) ** 0.5) ** 2
        directions = np.linalg.inv(root).T @ vectors
        self.precision = directions * np.where(values > by_chance, values, 1) @ directions.T
        changes = np.linalg.eigvalsh(old_root.T @ self.precision @ old_root)
        return float(max(changes[-1], 1 / changes[0]) / by_chance)

    def draw(self, num_draws: int, by_products: bool = True) -> Chains:
        """The next draws of every chain."""
        self.drawn += num_draws
        dynamics = self.dynamics()

        def keep(steps: Steps) -> Buffers:
            return _records(steps, dynamics) | {"extreme": steps.segments.collapsed, "inexact": steps.segments.inexact}

        kept = self._walk("sampling", num_draws, self.plan.thin, dynamics, keep, min(num_draws, 4))
        self._weigh_scores(kept, dynamics)
        status, figures = self._judge(kept)
        model = self.ensemble.model
        chains = from_records(kept, status | Status.INTERRUPTED * self.monitor.was_interrupted, model.parameter_names)
        figures |= {"step_size": dynamics.step_size, "sampler_sweeps": np.int32(self.num_sweeps)}
        if by_products:
            figures |= {"num_sweeps": np.int32(self.num_sweeps), "num_simulations": np.int32(1)}
        return jax.device_put(
            dataclasses.replace(
                chains,
                scores=chains.scores if by_products else None,
                details={name: np.asarray(x) for name, x in figures.items()},
                context=("sampled", "model", *model.describe().traits, *self.sampler.traits()),
                approximation=Approximation(np.asarray(figures["lag_bias"])),
            )
        )

    def _judge(self, kept: Buffers) -> tuple[int, dict[str, Any]]:
        """The status of these draws, and the figures behind it."""
        timed, slowness = self.search.last, fluctuations.slowness(kept["near"], kept["far"])
        collapsed = max(kept["extreme"].mean(), timed.collapsed_share)
        is_degenerate = collapsed > MAX_COLLAPSED_SHARE or self.stuck_share > 0
        lags = {
            "is_lost": not self.search.is_settled,
            "step_is_short": stepping.is_too_short(timed.timings, 1 / self._shortfall()),
            "is_lagging": slowness > stepping.MAX_SLOWNESS,
        }
        status = (
            Status.DEGENERATE * bool(is_degenerate)
            | Status.SIMULATION_BIAS * bool(any(lags.values()) and not is_degenerate)
            | Status.DIVERGENT * bool((stepping.diverges(kept["rate"]) or self.met_cliff) and not is_degenerate)
            | Status.NOT_COALESCED * bool(kept["inexact"].mean() > MAX_UNCOALESCED)
        )
        return status, lags | {
            "sampler_collapsed_share": collapsed,
            "stuck_share": self.stuck_share,
            "slowest_noise": timed.timings.slowest.noise * self._shortfall(),
            "lag_bias": stepping.lag_bias(timed.timings, self._shortfall(), self._pace()[1]),
            "num_divergent": np.int32((kept["rate"] == 0).sum()),
            "uncoalesced_share": kept["inexact"].mean(),
        }


def _records(steps: Steps, dynamics: Dynamics) -> Buffers:
    """With each segment's squared changes over one part and over all, along the dynamics' own directions."""
    lasts = steps.segments.lasts[..., BURN_IN:, :] @ dynamics.scale
    return {
        "draws": steps.draws,
        "scores": steps.scores,
        "rate": (~steps.is_divergent).astype(steps.draws.dtype),
        "near": (np.diff(lasts, axis=3) ** 2).mean(3).sum(2),
        "far": ((lasts[..., -1, :] - lasts[..., 0, :]) ** 2).sum(2),
    }
