"""A whole fit on the host: it plans, samples, scores and reduces, and draws more until the planner is content."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import jax
import numpy as np

from rvjax._controls.base import Control
from rvjax._controls.polynomial import Polynomial, UpToQuadratic
from rvjax._core import devices as placement
from rvjax._core import labelled, random
from rvjax._core.checks import as_finite, check_role
from rvjax._core.provenance import Provenance
from rvjax._core.pytree import Array
from rvjax._core.reports import CheckReport, as_details, read
from rvjax._core.user_code import check_function
from rvjax._inference.audit import with_audit
from rvjax._inference.batches import Batches
from rvjax._inference.monitor import Deadline, Monitor
from rvjax._inference.report import against_target, excess, report, with_notes, with_words
from rvjax._inference.resume import deciding_settings, plan_call
from rvjax._inference.sampling import Run, start_run
from rvjax._inference.scoring import compile_scoring
from rvjax._inference.stages import check_eager
from rvjax._planning import growth
from rvjax._planning.plan import Plan, Request, make_plan
from rvjax._planning.sizes import DEFAULT_PRECISION, Length
from rvjax._result import inheritance, layout, views
from rvjax._result.estimate import Estimate
from rvjax._result.inputs import Structure, as_weights
from rvjax._result.reduce import check_control, compile_fit, reduce_variance
from rvjax._result.spikes import check_for_spikes, spiked_columns
from rvjax._storage.archive import FilePath
from rvjax.models._base import Model, any_theta
from rvjax.models._support import as_grid
from rvjax.samplers._base import Sampler
from rvjax.samplers._chains import Chains
from rvjax.scores._base import ScoreMethod

_OF_SAMPLING = ("sampler", "num_chains", "num_draws", "num_warmup", "thin", "init")
_OF_TARGETS = ("precision", "target_mcse", "max_draws")


@dataclasses.dataclass(frozen=True)
class Options:
    """Those that `estimate`, `tune` and `estimate_each` share."""

    num_draws: int | None = None
    num_chains: int | None = None
    num_simulations: int | None = None
    control: Control = Polynomial()
    sampler: Sampler | None = None
    score_method: ScoreMethod | None = None
    precision: float | None = None
    target_mcse: Any = None
    max_draws: int | None = None
    num_warmup: int | None = None
    thin: int | None = None
    init: Any = None
    devices: placement.Devices = None
    chunk_size: int | None = None
    checkpoint: FilePath | None = None
    checkpoint_interval: float = 30.0
    max_seconds: float | None = None

    @classmethod
    def among(cls, arguments: Mapping[str, Any]) -> Self:
        return cls(**{name: value for name, value in arguments.items() if name in cls.__dataclass_fields__})

    @classmethod
    def named(cls, caller: str, options: Mapping[str, Any]) -> Self:
        if unknown := [name for name in options if name not in cls.__dataclass_fields__]:
            raise TypeError(f"{caller} has no option {unknown[0]!r}. It takes {', '.join(cls.__dataclass_fields__)}.")
        return cls(**options)

    def given(self) -> list[str]:
        """The names of those that differ from their defaults."""
        pairs = ((field.name, getattr(self, field.name), field.default) for field in dataclasses.fields(self))
        return [name for name, value, usual in pairs if (value is not None if usual is None else value != usual)]

    def request(self, model: Model, g: Any, num_points: int | None = None) -> Request:
        """It refuses whatever is wrong regardless of the model's pilots."""
        check_role("control", self.control, Control, "Polynomial")
        target = None if self.target_mcse is None else as_target(self.target_mcse, outputs_of(g, model).size)
        # Whoever sets a part of a run's size, or its control, expects the usual size of the rest.
        is_open = {"num_chains", "num_simulations", "thin", "control"}.isdisjoint(self.given())
        shared = {name: value for name, value in vars(self).items() if name in Request._fields}
        settled: dict[str, Any] = {
            "target_mcse": target,
            "num_points": num_points,
            "expected_precision": DEFAULT_PRECISION * is_open,
        }
        return Request(**shared | settled).checked(model)

    def check(self, model: Model, g: Any) -> None:
        """Refuses all that a fit of such a model would, before it looks at the data."""
        sampling = make_plan(model, self.request(model, g)).sampling
        size, outputs = len(model.parameter_names), outputs_of(g, model).size
        check_control(self.control, sampling.num_chains * sampling.num_draws, size, outputs)
        placement.resolve(self.devices)


class HostFit(NamedTuple):
    result: Estimate
    model: Model  # with the filter and the grid that were chosen for it
    plan: Plan
    control: Control
    run: Run | None


def fit_on_host(name: str, key: jax.Array, model: Model, g: Any, options: Options, draws: Any = None) -> HostFit:
    """`name` is that of the public function."""
    deadline = Deadline.after(options.max_seconds)
    check_eager(name, key, model, g)
    sample_key, score_key = random.split(random.as_key(key), 2)
    size, outputs, devices = len(model.parameter_names), outputs_of(g, model).size, placement.resolve(options.devices)
    if draws is not None and not {*_OF_SAMPLING, *_OF_TARGETS}.isdisjoint(options.given()):
        raise ValueError("draws= skips sampling, so leave out sampler, num_draws, precision, target_mcse and the like.")
    given, has_chains, weights, doubts = _Given() if draws is None else _read_draws(model, draws)

    request = options.request(model, g, None if given is None else given.draws[..., 0].size)
    model, plan, saved = plan_call(model, request, options.checkpoint, options.checkpoint_interval, g)
    shape = (plan.sampling.num_chains, plan.sampling.num_draws, size)
    check_control(options.control, request.num_points or shape[0] * shape[1], size, outputs)
    figures = as_details(model.figures())
    if (spiked := spiked_columns(figures)) is not None:
        check_for_spikes(options.control)
    if saved:
        settings = {"draws": given.draws, "init": None} if given else deciding_settings(plan)
        settings |= {option: getattr(request, option) for option in ("score_method", "num_simulations", *_OF_TARGETS)}
        saved.begin(call="estimate", key=sample_key, **settings)
    monitor = Monitor(saved, deadline)
    batches = Batches(score_key, model, plan, devices, monitor)

    def control_for(length: int) -> Control:
        if plan.length == Length.BRIEF and length <= plan.sampling.num_draws and options.control == Polynomial():
            return UpToQuadratic()
        return Polynomial() if monitor.was_interrupted else options.control  # the default takes any number of draws

    def reduce(*arrays: np.ndarray) -> Estimate:
        (points, scores), length = (array if has_chains else array[0] for array in arrays), arrays[0].shape[1]
        # An interrupt leaves only the first draws of each chain.
        kept = None if weights is None else weights[:, :length].reshape(points.shape[:-1])
        if spiked is not None:
            points = labelled.Labelled(points, None, has_chains, provenance=Provenance(details=figures))
        return reduce_variance(
            points, scores, g, control=control_for(length), weights=kept, bounds=model.bounds, has_chains=has_chains
        )

    def score_reduce_and_report(chains: Chains) -> Estimate:
        batches.add(chains)
        result = batches.reduce(reduce)
        stages = batches.stages(chains)._replace(inherited=doubts)
        return with_words(
            report(result, model, batches.plan, stages, g is None), chains.context + monitor.traits(), chains.notes
        )

    with monitor.deferring_interrupts():
        if given is not None:
            result = score_reduce_and_report(with_audit(sample_key, model, plan, given))
            return HostFit(with_notes(result, model), model, plan, options.control, None)
        with placement.meanwhile(
            lambda: compile_scoring(model, plan.blocks, devices) if plan.needs_scoring() else None,
            lambda: compile_fit(control_for(shape[1]), shape, outputs, model.bounds, spiked),
        ):
            run, plan = start_run(sample_key, model, plan, devices, monitor, will_score=True)
        batches.plan = plan
        first = run.draw(plan.trial_draws or plan.sampling.num_draws, plan.uses_sampler_scores)
        result = score_reduce_and_report(with_audit(sample_key, model, plan, first))
        while count := loop.total if (loop := monitor.upcoming()) else _more_draws(plan, result):
            result = score_reduce_and_report(run.draw(count, plan.uses_sampler_scores))
        result = with_notes(result, model)
    result = result if monitor.was_interrupted else against_target(result, plan)
    return HostFit(result, model, plan, control_for(views.grid(result)[1]), run)


class _Given(NamedTuple):
    chains: Chains | None = None  # with the trouble that holds whatever the scores
    has_chains: bool = True  # whether the draws came with such an axis
    weights: Array | None = None  # (chains, draws)
    doubts: int = 0  # the part of that trouble which rules out control variates


def _read_draws(model: Model, draws: Any) -> _Given:
    found = labelled.read("draws", draws, only=model.parameter_names)
    grid, shape = as_grid(model, draws if found is None else found)
    if found is None and len(shape) == 3 and layout.has_steps_first(np.asarray(grid)):
        grid = grid.swapaxes(0, 1)
    source = inheritance.for_new_scores(found.provenance if found and found.provenance else Provenance())
    arrays = (np.asarray(grid), None, np.zeros(0), np.asarray(source.status))
    details = dict(source.details)
    chains = Chains(*arrays, model.parameter_names, details, source.context, source.notes, source.approximation)
    weights = None if found is None or found.weights is None else as_weights(found.weights, shape[:-1])
    return _Given(chains, len(shape) == 3, weights, int(source.doubts))


def _more_draws(plan: Plan, result: Estimate) -> int:
    rhat = max(views.columns(result)["rhat"].max(), np.asarray(read(CheckReport, result.details).parameter_rhat).max())
    return growth.more_draws(plan, views.grid(result)[1], int(result.status), rhat, float(excess(result, plan)))


def outputs_of(g: Any, model: Model) -> Structure:
    theta = any_theta(len(model.parameter_names))
    if not (g is None or callable(g)):
        raise TypeError("g must be a function of the parameter vector. reduce_variance takes ready values.")
    return Structure.of(theta if g is None else check_function("g(theta)", g, theta), 0)


def as_target(target_mcse: Any, outputs: int) -> np.ndarray:
    target = np.concatenate([np.ravel(as_finite("target_mcse", leaf)) for leaf in jax.tree.leaves(target_mcse)])
    if len(target) not in (1, outputs) or (target <= 0).any():
        raise ValueError(f"target_mcse must be one positive number, or {outputs} of them, not {target_mcse}.")
    return target
