"""Maps NumPyro's sites between their supports and the unconstrained space that its samplers move in."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from rvjax._core.extras import require
from rvjax.adapters._gradients import at_each_draw

Sites = dict[str, Any]
# From some sites unconstrained and the rest constrained, to all of them in each of those forms.
Space = Callable[[Sites, Sites], tuple[Sites, Sites]]

_RESOLUTION = 0.1  # in posterior sds: the step that a constrained value must still register


def trace_sites(model: Callable[..., Any], value: Callable[..., Any], args: Any, kwargs: Any) -> Sites:
    """Runs the model with `value(site)` at each site."""
    handlers = require("numpyro.handlers", "numpyro")
    return handlers.trace(handlers.substitute(handlers.seed(model, 0), substitute_fn=value)).get_trace(*args, **kwargs)


def model_space(model: Callable[..., Any], args: tuple[Any, ...], kwargs: dict[str, Any]) -> Space:
    """The model is run for each point, since a support may depend on other sites."""
    biject_to = require("numpyro.distributions", "numpyro").biject_to

    def space(free: Sites, bound: Sites) -> tuple[Sites, Sites]:
        def value(site: dict[str, Any]) -> Any:
            if site["type"] == "sample" and site["name"] in free:
                return biject_to(site["fn"].support)(free[site["name"]])
            return bound.get(site["name"])

        sites = trace_sites(model, value, args, kwargs)
        recovered = {name: _invert(biject_to(sites[name]["fn"].support), bound[name]) for name in bound}
        return free | recovered, {name: sites[name]["value"] for name in free | bound}

    return space


def postprocess_space(postprocess_fn: Any) -> Space | None:
    """For the two kinds of function that NumPyro's `initialize_model` returns."""
    util = require("numpyro.infer.util", "numpyro")
    function = getattr(postprocess_fn, "func", None)
    if function is util.constrain_fn and len(postprocess_fn.args) == 3:
        return model_space(*postprocess_fn.args)
    if function is not util.transform_fn or postprocess_fn.keywords:
        return None
    (transforms,) = postprocess_fn.args

    def space(free: Sites, bound: Sites) -> tuple[Sites, Sites]:
        recovered = {name: _invert(transforms[name], bound[name]) for name in bound if name in transforms}
        return free | bound | recovered, bound | postprocess_fn(free)

    return space


def _invert(transform: Any, value: Any) -> Any:
    inner = getattr(transform, "base_transform", transform)
    if not isinstance(inner, require("numpyro.distributions.transforms", "numpyro").StickBreakingTransform):
        return transform.inv(value)
    # NumPyro takes what is left of the stick as one less the shares so far, which cancels to noise.
    left = jnp.cumsum(value[..., :0:-1], axis=-1)[..., ::-1]
    offsets = jnp.broadcast_to(jnp.log(jnp.arange(left.shape[-1], 0, -1)), left.shape)
    return jnp.log(value[..., :-1]) - jnp.log(left) + offsets


def unconstrain(space: Space, free: Sites, bound: Sites, leading: tuple[int, ...]) -> tuple[Sites, np.ndarray]:
    """The unconstrained draws, and which of them lie where rounding has erased the constrained value.

    The sampler evaluated the model at those rounded values too, so knowing its own states does not mend them.
    """
    draws = jax.device_get(at_each_draw(lambda sites: space(*sites)[0], (free, bound), leading) if bound else free)
    lost = np.zeros(leading, bool)
    for name, values in draws.items():
        # A value that was rounded onto its bound has no finite inverse.
        lost |= ~np.isfinite(values).reshape(*leading, -1).all(-1)
        finite = np.ma.masked_invalid(values)
        low, high = (np.ma.filled(end, 0) for end in (finite.min((0, 1)), finite.max((0, 1))))
        draws[name] = np.clip(np.where(np.isnan(values), high, values), low, high)
    steps = {name: _RESOLUTION * values.std((0, 1)) for name, values in draws.items()}

    def misses(point: Sites, sign: jax.Array) -> jax.Array:
        moved = {name: point[name] + sign * steps[name] for name in point}
        # The barrier keeps the compiler from cancelling a transform against its inverse.
        back = space({}, jax.lax.optimization_barrier(space(moved, {})[1]))[0]
        kept = [((jnp.abs(back[name] - moved[name]) <= steps[name] / 2) | (steps[name] == 0)).all() for name in point]
        return ~jnp.stack(kept).all()

    def is_lost(point: Sites) -> jax.Array:
        return jax.vmap(misses, (None, 0))(point, jnp.array([-1.0, 1.0])).any()

    return draws, lost | np.asarray(at_each_draw(is_lost, draws, leading))
