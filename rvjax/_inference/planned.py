"""`tune`, which makes a plan on the host, and the door to the pure fit that follows one."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from rvjax._controls.polynomial import Polynomial
from rvjax._core import devices as placement
from rvjax._core import random
from rvjax._core.batching import one_at_a_time
from rvjax._core.compilation import ByLength, QuickJit, are_few
from rvjax._core.derivatives import without_derivative
from rvjax._core.doors import is_transforming
from rvjax._core.messages import warn_caller
from rvjax._core.pytree import Array
from rvjax._core.status import Status
from rvjax._inference import pure
from rvjax._inference.driver import Options, fit_on_host, outputs_of
from rvjax._inference.filtering import Filtering
from rvjax._inference.progress import with_bar
from rvjax._inference.report import excess, with_words
from rvjax._inference.tuned import TunedPlan
from rvjax._planning import growth
from rvjax._result import views
from rvjax._result.estimate import Estimate
from rvjax._result.inputs import evaluate
from rvjax._result.reduce import check_control
from rvjax.models._base import Model, check_model, hidden_tracers
from rvjax.models._filtered import FilteredModel
from rvjax.priors import Flat

_IN_DATA = (
    "A fit can be differentiated in the prior's parameters and in what g closes over, but not in the data or in values "
    "that the model's other functions close over. Make such a value a parameter, or wrap it in jax.lax.stop_gradient."
)
_IN_BOUND = (
    "A fit cannot be differentiated in a value that moves a bound of the prior, since the draws say nothing of what "
    "lies beyond it. Take finite differences of two fits, or wrap the bound in jax.lax.stop_gradient."
)


@with_bar
def tune(
    key: jax.Array,
    model: Model,
    g: Callable[[jax.Array], Any] | None = None,
    *,
    progress: bool | None = None,
    **options: Any,
) -> TunedPlan:
    """Does all of a fit that needs the host, so that `estimate(key, model, plan=plan)` is a pure function.

    It fits this model once, and keeps the sampler, the sizes and any filter. The plan then serves other data and priors
    of the same shapes, under `jit`, `vmap`, `pmap` and `grad`. Any trouble in that fit is raised as a `RuntimeWarning`.

    Args:
        key: A JAX key, typed or legacy.
        model: A model whose data are like those to come.
        g: The function whose errors size the run. The plan does not hold it: pass it to `estimate` too.
        progress: As in `estimate`.
        options: Those of `estimate`, such as `precision=0.02`, apart from `draws` and `plan`.

    Example:
        >>> import jax, rvjax
        >>> key = jax.random.key(0)
        >>> plan = rvjax.tune(key, rvjax.models.Exponential(4.0), precision=0.02)
        >>> plan.parameter_names
        ('rate',)
    """
    plan = make_tuned_plan(key, model, g, Options.named("tune", options))
    for text in plan.warnings:
        warn_caller(text)
    return plan


def make_tuned_plan(key: Any, model: Model, g: Any, options: Options) -> TunedPlan:
    check_model(model)
    # A copy, since an SDE keeps the grid that is chosen for it, and would then no longer stack with others.
    result, tuned, plan, control, run = fit_on_host("tune", key, model._replace(), g, options)
    if int(result.status) & Status.INTERRUPTED:
        raise KeyboardInterrupt
    assert run is not None
    sizes = growth.for_other_data(plan, views.grid(result)[1], float(excess(result, plan)))
    readaptation = run.warm_up.for_other_data(run.course, np.asarray(result.draws))
    readaptation.check(sizes.sampling)
    return TunedPlan(
        sizes,
        plan.sampler.traits(),
        parameter_names=model.parameter_names,
        warnings=tuple(text for text in result.warnings if text not in model.notes()),
        family=type(model).__name__,
        control=control,
        lasting_trouble=int(result.status) & Status.WRONG_SIMULATOR.value,
        readaptation=readaptation,
        filtering=Filtering(tuned) if isinstance(tuned, FilteredModel) else None,
    )


@ByLength
def _draw(_: None, plan: TunedPlan, member: tuple[Array, Model]) -> pure.Drawn:
    return pure.draw(plan, *member)


def _is_trivial(_: None, plan: TunedPlan, member: tuple[Model, pure.Drawn, Any]) -> bool:
    return isinstance(plan.control, Polynomial) and are_few(member)


@functools.partial(QuickJit, static_argnums=0, is_trivial=_is_trivial)
def _conclude(_: None, plan: TunedPlan, member: tuple[Model, pure.Drawn, Any]) -> Estimate:
    return pure.conclude(plan, *member, for_derivatives=False)


def _values(g: Any, drawn: pure.Drawn) -> Any:
    """Outside the compiled programs, which would not see a change in what g reads."""
    return None if g is None else evaluate(g, drawn.draws, drawn.draws.shape[:-1])


def fit_stack(devices: tuple[Any, ...], keys: Array, models: list[Model], g: Any, plan: TunedPlan) -> list[Estimate]:
    """On the host, for models of one shape, which the devices share. Results are in NumPy."""
    stack, draw = jax.tree.map(lambda *leaves: np.stack(leaves), *models), _draw(plan.sizes().sampling.is_brief)
    drawn = placement.map_groups(devices, draw, None, plan, (keys, stack))
    found = placement.map_groups(devices, _conclude, None, plan, (stack, drawn, jax.device_get(_values(g, drawn))))
    leaves, structure = jax.tree.flatten(dataclasses.replace(found, carried_notes=None))
    results = (jax.tree.unflatten(structure, [leaf[place, ...] for leaf in leaves]) for place in range(len(models)))
    return [_with_notes(result, model) for result, model in zip(results, models, strict=True)]


def _with_notes(result: Estimate, model: Model) -> Estimate:
    """The pure run has audited any guided filter itself."""
    on_draws = () if isinstance(model, FilteredModel) else model.notes_on(np.asarray(views.rows(result, result.draws)))
    return with_words(result, (), model.notes() + on_draws)


def fit_by_plan(key: jax.Array, model: Model, g: Any, plan: TunedPlan) -> Estimate:
    words = random.as_key(key)
    check_model(model)
    if not isinstance(plan, TunedPlan):
        raise TypeError(f"plan must be what rvjax.tune(key, model) returned, not a {type(plan).__name__}.")
    sampling, outputs = plan.sizes().sampling, outputs_of(g, model).size
    plan.check(model, outputs)
    check_control(plan.control, sampling.num_chains * sampling.num_draws, len(model.parameter_names), outputs)
    if not is_transforming():
        return jax.device_put(fit_stack(placement.resolve(None)[:1], words[None], [model], g, plan)[0])

    likelihood = model._replace(prior=Flat())
    without_derivative((likelihood, hidden_tracers(likelihood)), _IN_DATA)
    without_derivative(model.box(), _IN_BOUND)
    drawn = one_at_a_time(pure.draw, plan, words, model, is_differentiable=False)
    conclude = functools.partial(pure.conclude, for_derivatives=True)
    return one_at_a_time(conclude, jax.lax.stop_gradient(plan), model, drawn, _values(g, drawn), is_differentiable=True)
