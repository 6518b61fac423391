"""A sampler as the `init` and `step` pair that other libraries drive."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from rvjax._core import devices as placement
from rvjax._core import random
from rvjax._core.checks import as_finite
from rvjax._core.messages import warn_caller
from rvjax._core.pytree import float_dtype, full_precision, is_traced
from rvjax._inference.monitor import Monitor
from rvjax._inference.preparing import prepared
from rvjax._inference.sampling import Run
from rvjax._inference.stages import check_eager
from rvjax._planning.plan import Request, make_plan
from rvjax.models._base import Model
from rvjax.models._support import check_inside
from rvjax.samplers._base import Kernel, Sampler
from rvjax.samplers._transition import Info
from rvjax.samplers._warm_up import Course


def make_kernel(sampler: Sampler, key: jax.Array, model: Model, covariance: Any) -> Kernel:
    check_eager("kernel", key, model)
    request = Request(sampler, needs_scores=False).checked(model)
    model = prepared(model, samples=True)
    keys, size = random.split(random.as_key(key), 4), len(model.parameter_names)
    run = Run(keys[0], model, make_plan(model, request), placement.resolve(None), Monitor())
    course = run.warm_up.skip(keys[:3], covariance) or _warmed_up(run, covariance)
    transition = course.transition
    model, proposal, tuning = jax.tree.map(jnp.asarray, (model, course.proposal, course.tuning.for_program()))

    def for_chains(function: Callable[[jax.Array], jax.Array], state: Any) -> Any:
        fields = [name for name in state._fields if name not in transition.opaque_fields]
        return state._replace(**{name: jax.tree.map(function, getattr(state, name)) for name in fields})

    def init(position: Any, rng_key: jax.Array | None = None) -> Any:
        position = as_finite("position", position).astype(float_dtype())
        if position.ndim not in (1, 2) or position.shape[-1] != size:
            raise ValueError(f"position must be ({size},) or (chains, {size}), not {position.shape}.")
        if not is_traced(position):
            check_inside(jax.device_get(model), position, "position")
        init_key = keys[3] if rng_key is None else random.as_key(rng_key)
        state = transition.enter(init_key, model, jnp.atleast_2d(position), proposal, tuning)
        return state if position.ndim == 2 else for_chains(lambda leaf: leaf[0], state)

    @jax.jit
    @full_precision
    def step(rng_key: jax.Array, state: Any) -> tuple[Any, Info]:
        if state.position.ndim == 2:
            state, info = transition.step(random.as_key(rng_key), model, state, proposal, tuning)
            return state, Info(info.acceptance_rate, info.is_accepted)
        state, info = step(rng_key, for_chains(lambda leaf: leaf[None], state))
        return for_chains(lambda leaf: leaf[0], state), jax.tree.map(lambda leaf: leaf[0], info)

    return Kernel(init, step)


def _warmed_up(run: Run, covariance: Any) -> Course:
    if covariance is not None:
        raise ValueError(f"{type(run.sampler).__name__} takes its covariance from warm-up. Leave covariance unset.")
    run.tune()
    for message in run.draw(4).warnings:
        warn_caller(message)
    return run.course
