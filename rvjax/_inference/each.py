"""`estimate_each`: many models, with one plan and one program for those of one shape."""

import collections
import dataclasses
import math
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import jax
import numpy as np

from rvjax._core import devices as placement
from rvjax._core import hardware, random
from rvjax._core.pytree import Array
from rvjax._core.status import Status
from rvjax._inference import progress as progress_bar
from rvjax._inference.driver import Options, fit_on_host, outputs_of
from rvjax._inference.monitor import Deadline
from rvjax._inference.planned import fit_stack, make_tuned_plan
from rvjax._inference.stages import check_eager
from rvjax._inference.tuned import TunedPlan
from rvjax._result.collection import Estimates, without_a_fit
from rvjax._result.estimate import Estimate
from rvjax.models._base import Model

_SMALLEST_GROUP = 4  # fewer are fitted one by one, since a plan's program would take longer to compile
_TUNING_TRIES = 3  # data sets, until one gives a plan with no warning
_AT_ONCE, _ON_ACCELERATOR = 16, 64  # fits for each core or device, between updates of the bar
_OF_THE_FUNCTIONS = (Status.NO_SCORE | Status.WRONG_SIMULATOR).value  # which no refit would mend
_FAILURES = (ValueError, ArithmeticError, jax.errors.JaxRuntimeError)


@progress_bar.with_bar
def estimate_each(
    key: jax.Array,
    models: Iterable[Model],
    g: Callable[[jax.Array], Any] | None = None,
    *,
    progress: bool | None = None,
    **options: Any,
) -> Estimates:
    """Fits each of many models, far sooner than a loop over `estimate` does.

    Models of one shape, with the same functions, share one plan from `tune` and one compiled program, which runs on all
    cores or devices. A model whose status is then bad is fitted again by `estimate`. If that raises an error, its entry
    has NaN for its figures and the error among its warnings. Ctrl-C, or `max_seconds` for the whole call, returns the
    fits so far in the same way.

    Args:
        key: A JAX key, typed or legacy.
        models: A list of models, of any kinds and shapes.
        g: As in `estimate`, for every model.
        progress: Whether to show one bar for them all.
        options: Those of `estimate`, such as `precision=0.02`, apart from `draws`, `plan` and `checkpoint`.

    Example:
        >>> import jax, rvjax
        >>> models = [rvjax.models.Exponential(y) for y in (2.0, 4.0)]
        >>> results = rvjax.estimate_each(jax.random.key(0), models, precision=0.02)
        >>> [round(float(result.mean[0]), 1) for result in results]
        [1.0, 0.5]
    """
    listed, chosen = _as_list(models), Options.named("estimate_each", options)
    if chosen.checkpoint is not None:
        raise ValueError("estimate_each keeps no checkpoint. Fit the models in parts, and save each part's results.")
    deadline = Deadline.after(chosen.max_seconds)
    groups = _by_shape(key, listed, g, chosen)
    keys, bar = random.split(random.as_key(key), len(listed), 3), progress_bar.current()
    bar.expect(len(listed))
    results: dict[int, Estimate] = {}

    def remaining() -> Options:
        """For the next piece of work."""
        if (seconds := deadline.seconds_left()) <= 0:
            raise KeyboardInterrupt
        return dataclasses.replace(chosen, max_seconds=seconds if seconds < math.inf else None)

    try:
        for places in groups:
            with progress_bar.muted():
                for found, seconds in _timed(_fit_group(keys[places], [listed[k] for k in places], g, remaining, bar)):
                    results |= {places[k]: result for k, result in found.items()}
                    bar.advance(progress_bar.STEPS, len(found), seconds)
    except KeyboardInterrupt:
        if not results and deadline.seconds_left() > 0:
            raise
    ending = "was interrupted" if deadline.seconds_left() > 0 else "reached max_seconds"
    why = f"The call {ending} before this model was fitted."
    return Estimates(results[k] if k in results else _unfitted(model, g, why) for k, model in enumerate(listed))


def _as_list(models: Iterable[Model]) -> list[Model]:
    if isinstance(models, Mapping | Model) or not isinstance(models, Iterable):
        raise TypeError(
            f"models must be a list of models, not a {type(models).__name__}. For a dict, pass its values. For one "
            f"model, call rvjax.estimate."
        )
    return list(models)


def _by_shape(key: jax.Array, models: list[Model], g: Any, options: Options) -> list[list[int]]:
    """The places of the models that can be stacked. A fault in the call itself is refused here, before any fit."""
    groups = collections.defaultdict(list)
    for place, model in enumerate(models):
        leaves, structure = jax.tree.flatten(model)
        groups[structure, tuple((np.shape(leaf), np.asarray(leaf).dtype.kind) for leaf in leaves)].append(place)
    for first, *_ in groups.values():
        check_eager("estimate_each", key, models[first], g)
        options.check(models[first], g)
    return list(groups.values())


def _timed(steps: Iterator[Any]) -> Iterator[tuple[Any, float]]:
    began = time.perf_counter()
    for step in steps:
        yield step, time.perf_counter() - began
        began = time.perf_counter()


def _fit_group(
    keys: Array, models: list[Model], g: Any, options: Callable[[], Options], bar: progress_bar.Progress
) -> Iterator[dict[int, Estimate]]:
    """The results by their places, as they come. Each model has keys to tune, to fit by the plan, and to fit alone."""
    bar.stage = "tuning"
    plan = _tune(keys[:, 0], models, g, options()) if len(models) >= _SMALLEST_GROUP else None
    alone = list(range(len(models))) if plan is None else []
    if plan is not None:
        bar.stage, devices = "fitting", placement.resolve(options().devices)
        most = len(devices) * (_ON_ACCELERATOR if hardware.on_accelerator() else _AT_ONCE)
        # Parts of one size share a program, so the last model pads the last part.
        size = -(-len(models) // -(-len(models) // most))
        for first in range(0, len(models), size):
            options()
            places = np.minimum(np.arange(first, first + size), len(models) - 1).tolist()
            results = fit_stack(devices, keys[places, 1], [models[k] for k in places], g, plan)
            found = dict(zip(places, results, strict=True))
            alone += [k for k, result in found.items() if int(result.status) & ~_OF_THE_FUNCTIONS]
            yield {k: result for k, result in found.items() if k not in alone}
    bar.stage = "fitting" if plan is None else "refitting"
    for place in alone:
        yield {place: _fit_alone(keys[place, 2], models[place], g, options())}


def _tune(keys: Array, models: list[Model], g: Any, options: Options) -> TunedPlan | None:
    plan = None
    for key, model in zip(keys[:_TUNING_TRIES], models, strict=False):
        try:
            plan = make_tuned_plan(key, model, g, options)
        except _FAILURES:  # its own fit will say why
            continue
        if not plan.warnings:
            break
    return plan


def _fit_alone(key: Any, model: Model, g: Any, options: Options) -> Estimate:
    try:
        result = fit_on_host("estimate_each", key, model, g, options).result
    except _FAILURES as error:
        return _unfitted(model, g, f"Fitting this model raised {type(error).__name__}: {error}")
    if int(result.status) & Status.INTERRUPTED:
        raise KeyboardInterrupt
    return jax.device_get(result)


def _unfitted(model: Model, g: Any, why: str) -> Estimate:
    outputs = outputs_of(g, model)
    return without_a_fit(
        outputs, model.parameter_names if g is None else outputs.labels("g"), model.parameter_names, why
    )
