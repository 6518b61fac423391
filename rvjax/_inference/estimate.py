"""`estimate`: the three stages in a row."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from rvjax._controls.base import Control
from rvjax._controls.polynomial import Polynomial
from rvjax._core import devices as placement
from rvjax._core import random
from rvjax._core.checks import as_count, as_finite, check_memory
from rvjax._core.pytree import Array, float_dtype
from rvjax._core.status import Status
from rvjax._inference import latent_hooks as latent
from rvjax._inference.monitor import Monitor
from rvjax._inference.resume import open_checkpoint
from rvjax._inference.sampling import Run
from rvjax._inference.scoring import Layout, compile_scoring, plan_scoring, run_scoring, tune_scoring
from rvjax._inference.stages import check_eager, check_finite
from rvjax._planning.plan import plan_sampling
from rvjax._result import bias, views
from rvjax._result.estimate import Estimate
from rvjax._result.fallback import to_plain
from rvjax._result.inputs import Structure
from rvjax._result.reduce import check_control, compile_fit, reduce_variance
from rvjax._storage.archive import FilePath
from rvjax.models._base import Model
from rvjax.models._gibbs import GibbsModel
from rvjax.models._support import as_grid, find_undeclared_edge
from rvjax.samplers._base import Sampler
from rvjax.samplers._chains import Chains
from rvjax.scores._base import ScoreMethod, Setting

_MAX_DOUBLINGS = 2
_DEFAULT_GROWTH = 20
_NEAR_RHAT = 1.12  # twice the draws bring an R-hat up to this under the limit
# Trouble with the scores that may bias the controls, unlike mere noise.
_BIASES_SCORES = (Status.SIMULATION_BIAS | Status.DEGENERATE | Status.NOT_COALESCED).value


def estimate(
    key: jax.Array,
    model: Model,
    g: Callable[[jax.Array], Any] | None = None,
    *,
    draws: Any = None,
    num_draws: int | None = None,
    num_chains: int | None = None,
    num_simulations: int | None = None,
    control: Control = Polynomial(),
    sampler: Sampler | None = None,
    score_method: ScoreMethod | None = None,
    target_mcse: Any = None,
    max_draws: int | None = None,
    num_warmup: int | None = None,
    thin: int | None = None,
    init: Any = None,
    devices: placement.Devices = None,
    chunk_size: int | None = None,
    checkpoint: FilePath | None = None,
    checkpoint_interval: float = 30.0,
    progress: bool | None = None,
) -> Estimate:
    """Estimates the posterior mean of `g`: `sample`, `score` and `reduce_variance` in a row.

    Arguments not listed here are those of the three functions. A sampler's own scores are used
    where it has them, unless `num_simulations` or `score_method` is given. After warm-up, Ctrl-C
    returns an estimate from the work done so far, with a warning.

    Args:
        g: A JAX function from one parameter vector to a scalar, array or pytree.
            By default the parameters.
        draws: Posterior draws from any sampler, which skips sampling.
        target_mcse: Draws more until every mcse is at most this: one number, or one for each output.
        num_draws: As in `sample`. A run of the default length that has nearly converged is doubled, once.
        max_draws: The cap on draws per chain for `target_mcse`. By default 20 times `num_draws`.

    Example:
        >>> import jax, rvjax
        >>> result = rvjax.estimate(jax.random.key(0), rvjax.models.Exponential(4.0))
        >>> round(float(result.mean[0]), 2), result.warnings
        (0.5, ())
    """
    check_eager("estimate", key, model)
    sample_key, score_key = random.split(random.as_key(key), 2)
    sampling = (sampler, num_chains, num_draws, num_warmup, thin, init)
    size, outputs = len(model.parameter_names), count_outputs(g, model)
    target = None if target_mcse is None else as_target(target_mcse, outputs)
    if num_simulations is not None:
        num_simulations = as_count("num_simulations", num_simulations)
    if draws is None:
        plan = plan_sampling(model, *sampling, chunk_size, num_simulations)
        settings, shape = plan.settings(), (plan.num_chains, plan.num_draws, size)
        total, cap = plan.num_chains * plan.num_draws, _as_cap(max_draws, target, shape)
    elif any(setting is not None for setting in (*sampling, target, max_draws)):
        raise ValueError("draws= skips sampling, so leave out sampler, num_draws, target_mcse and the like.")
    else:
        grid, given_shape = as_grid(model, draws)
        settings, total = {"draws": grid}, grid[..., 0].size
    layout = plan_scoring(model, score_method, num_simulations, total)
    check_control(control, total, size, outputs)
    chosen_devices = placement.resolve(devices)

    settings |= {
        "key": sample_key,
        "call": "estimate",
        "score_method": score_method,
        "num_simulations": num_simulations,
    }
    settings |= {"target_mcse": target, "max_draws": max_draws}
    monitor = Monitor(
        progress,
        open_checkpoint(checkpoint, checkpoint_interval, model, None if draws is not None else plan.init, **settings),
    )
    model = latent.prepare(model, monitor.checkpoint, progress, samples=draws is None)
    layout = plan_scoring(model, score_method, num_simulations, total)  # a finer grid makes smaller blocks
    job = _Job(score_key, model, g, control, layout, chosen_devices, monitor, draws is None or len(given_shape) == 3)
    with monitor.deferring_interrupts():
        if draws is not None:
            if isinstance(draws, Chains):
                job.inherit(draws)
            return job.add(grid, None)
        with placement.meanwhile(
            lambda: compile_scoring(model, layout, chosen_devices),
            lambda: compile_fit(control, shape, outputs, model.bounds),
        ):
            run, drawn, wanted = Run(sample_key, model, plan, monitor), 0, plan.num_draws
        while True:
            chains = run.draw(wanted - drawn, by_products=num_simulations is None and score_method is None)
            if chains.scores is not None:
                job.layout = layout._replace(num_simulations=run.sampler.simulations_per_score())
            job.inherit(chains)
            result, drawn = job.add(np.asarray(chains.draws), chains.scores), wanted
            if saved := monitor.upcoming():
                wanted = drawn + saved.total
                continue
            if num_draws is None and drawn == plan.num_draws and _is_nearly_converged(result):
                wanted = 2 * drawn if target is None else min(cap, 2 * drawn)
                if wanted > drawn:
                    continue
            excess = 0 if target is None else (views.columns(result)["mcse"] / target).max()
            if excess <= 1 or monitor.was_interrupted:
                return result
            if drawn >= cap or not np.isfinite(excess):
                status, details = result.status | Status.TARGET_MISSED.value, {**result.details, "target_mcse": target}
                return dataclasses.replace(result, status=status, details=details)
            # Aiming past the target keeps a lucky mcse from being the reason to stop.
            wanted = min(cap, int(np.ceil(drawn * max(1.5, 1.3 * excess**2))))


def _is_nearly_converged(result: Estimate) -> bool:
    """Whether a default run's only trouble is one that twice its draws are likely to mend."""
    rhat = max(views.columns(result)["rhat"].max(), np.max(result.details["parameter_rhat"]))
    return int(result.status) == Status.UNCONVERGED and rhat < _NEAR_RHAT


def count_outputs(g: Any, model: Model) -> int:
    size = len(model.parameter_names)
    if g is None:
        return size
    if not callable(g):
        raise TypeError("g must be a function of the parameter vector. reduce_variance takes ready values.")
    return Structure.of(jax.eval_shape(g, jax.ShapeDtypeStruct((size,), float_dtype())), 0).size


def as_target(target_mcse: Any, outputs: int) -> np.ndarray:
    target = np.concatenate([np.ravel(as_finite("target_mcse", leaf)) for leaf in jax.tree.leaves(target_mcse)])
    if len(target) not in (1, outputs) or (target <= 0).any():
        raise ValueError(f"target_mcse must be one positive number, or {outputs} of them, not {target_mcse}.")
    return target


def _as_cap(max_draws: int | None, target: np.ndarray | None, shape: tuple[int, int, int]) -> int:
    chains, draws, size = shape
    if target is None:
        if max_draws is not None:
            raise ValueError("max_draws only caps target_mcse. Set num_draws for a run of fixed length.")
        return draws
    cap = as_count("max_draws", _DEFAULT_GROWTH * draws if max_draws is None else max_draws, draws)
    check_memory("The draws", chains * cap * size, "Lower max_draws.")
    return cap


@dataclasses.dataclass
class _Job:
    """Scores each batch of draws, and reduces all of them so far."""

    key: Array
    model: Model
    g: Any
    control: Control
    layout: Layout
    devices: tuple[Any, ...]
    monitor: Monitor
    has_chains: bool
    status: int = 0
    score_status: int = 0
    figures: dict[str, Array] = dataclasses.field(default_factory=dict)
    context: tuple[str, ...] = ()
    setting: Setting | None = None
    batches: list[tuple[Array, Array, Array]] = dataclasses.field(default_factory=list)  # draws, scores, early scores

    def _next_key(self) -> Array:
        key, self.key = random.split(self.key, 2)
        return key

    def _simulate(self, draws: np.ndarray) -> tuple[Array, Array, Array]:
        if self.setting is None:
            self.layout, self.setting = tune_scoring(self._next_key(), self.model, draws, self.layout)
        scores = run_scoring(self._next_key(), self.model, draws, self.layout, self.setting, self.devices, self.monitor)
        self.score_status |= int(scores.status)
        self.figures |= scores.figures
        return draws[:, : scores.final.shape[1]], scores.final, scores.early

    def _joined(self, part: int) -> np.ndarray:
        return np.concatenate([batch[part] for batch in self.batches], axis=1)

    def _reduce(self, part: int) -> Estimate:
        draws, scores = [array if self.has_chains else array[0] for array in (self._joined(0), self._joined(part))]
        control = Polynomial() if self.monitor.was_interrupted else self.control  # it takes any number of draws
        return reduce_variance(
            draws, scores, self.g, control=control, bounds=self.model.bounds, has_chains=self.has_chains
        )

    def _can_lengthen(self, setting: Setting) -> bool:
        degenerate = (self.status | self.score_status) & Status.DEGENERATE
        chosen = getattr(self.layout.method, "num_sweeps", None) is None and not degenerate
        room = isinstance(self.model, GibbsModel) and 2 * setting.length <= self.model._max_sweeps()
        return chosen and room and not self.monitor.was_interrupted

    def _reduce_and_judge(self) -> tuple[Estimate, bool]:
        """The estimate, and whether it may be biased. Simulations that prove too short are redone."""
        for doublings in range(_MAX_DOUBLINGS + 1):
            check_finite(self._joined(1), self._joined(0))
            result, setting = self._reduce(1), self.setting
            if setting is None or self.batches[-1][2] is None:
                return result, False
            halved = self._reduce(2)
            self.figures["halving_move"] = move = bias.halving_move(result, halved)
            short = move.any() or (int(result.status) & Status.SCORE_MISMATCH and bias.scores_move(result, halved))
            again = short and doublings < _MAX_DOUBLINGS and self._can_lengthen(setting)
            if not (saved.stage == "scores" if (saved := self.monitor.upcoming()) else again):
                return result, bool(short) or bias.exceeds_mcse(result, setting.remaining_bias)
            self.setting = setting._replace(length=2 * setting.length)
            self.batches = [self._simulate(self._joined(0))]
        return result, True

    def inherit(self, chains: Chains) -> None:
        """Takes on the trouble met in sampling."""
        self.status, self.context = self.status | int(chains.status), chains.context
        self.figures |= chains.details

    def add(self, draws: np.ndarray, scores: Array | None) -> Estimate:
        self.batches.append(self._simulate(draws) if scores is None else (draws, scores, None))
        unscored = draws[:, self.batches[-1][0].shape[1] :]
        result, biased = self._reduce_and_judge()

        edge = find_undeclared_edge(self.model, self._joined(0))
        doubts = self.score_status & _BIASES_SCORES | Status.SIMULATION_BIAS * biased
        doubts |= Status.UNDECLARED_BOUND * bool(np.isfinite(edge).any())
        if not self.model._has_valid_score():  # then of course its scores fail their checks
            details = {**result.details, "fell_back": result.details["fell_back"] & ~Status.SCORE_MISMATCH.value}
            result = dataclasses.replace(result, status=result.status & ~Status.SCORE_MISMATCH.value, details=details)
            doubts |= Status.NO_SCORE
        result = to_plain(result, doubts)

        details = {**self.figures, **result.details, "undeclared_edge": edge}
        if not self.model._is_tractable() or self.layout.method.simulates:
            details["num_simulations"] = np.int32(self.layout.num_simulations)
        if self.setting is not None and self.batches[-1][2] is not None:
            details["num_sweeps"] = np.int32(self.setting.length)
        if unscored.size:
            details["unscored_draws"] = unscored
        status = self.status | self.score_status | int(result.status)
        status |= Status.INTERRUPTED * self.monitor.was_interrupted
        context = (*result.context, *self.context, *self.model._traits(), *self.layout.method._traits())
        names = self.model.parameter_names
        result = dataclasses.replace(
            result,
            status=jax.device_put(np.int32(status)),
            details=jax.device_put(details),
            names=names if self.g is None else result.names,
            parameter_names=names,
            notes=self.model.notes(),
            context=tuple(dict.fromkeys(context)),
        )
        return latent.review_estimate(self.model, result)
