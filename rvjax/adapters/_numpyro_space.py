"""Recovers the unconstrained space that a NumPyro sampler moved in: its potential, and its draws there."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from rvjax._core.extras import require
from rvjax._core.pytree import float_dtype
from rvjax._core.user_code import NEEDS_A_VALUE
from rvjax.adapters._runs import at_each_draw

Sites = dict[str, Any]
# From some sites unconstrained and the rest constrained, to all of them in each of those forms.
Space = Callable[[Sites, Sites], tuple[Sites, Sites]]

_RESOLUTION = 0.1  # in posterior sds: the step that a constrained value must still register
_PROBE_SCALES = np.tile([0.1, 1.0, 3.0, 10.0], 16)


def target(mcmc: Any) -> tuple[Callable[[Any], Any], Space | None]:
    """The potential energy, and the map to the sites' supports if it is known."""
    sampler = mcmc.sampler
    model = _model_of(sampler)
    if model is None:
        if getattr(sampler, "_potential_fn", None) is None:
            raise ValueError(
                f"{type(sampler).__name__} shows neither a model nor a potential_fn. Compute the gradients of the log "
                f"posterior at its draws, and call rvjax.reduce_variance(draws, scores)."
            )
        return sampler._potential_fn, _postprocess_space(mcmc.postprocess_fn)

    # NumPyro keeps the arguments of the run only in these attributes.
    return _model_potential(mcmc), _model_space(model, mcmc._args, mcmc._kwargs)


def check_density(mcmc: Any, log_densities: Callable[[Any], Any]) -> None:
    """If the model has no density at the last draws, lets NumPyro say why, which it does only when not traced."""
    if _model_of(mcmc.sampler) is None:
        return
    last = jax.tree.map(lambda leaf: leaf.astype(float_dtype()), _last_position(mcmc))
    if not np.isfinite(log_densities(last)).all():
        _initialize(mcmc)


def stored_fields(mcmc: Any) -> tuple[Any, dict[str, Any]]:
    """The samples and the extra fields by chain, in NumPy, where indexing them compiles nothing."""
    return jax.device_get((mcmc.get_samples(group_by_chain=True), mcmc.get_extra_fields(group_by_chain=True)))


def _model_of(sampler: Any) -> Any:
    return getattr(sampler, "model", None) or getattr(sampler, "_model", None)


def _start_of(sampler: Any) -> Callable[..., Any]:
    default = require("numpyro.infer", "numpyro").init_to_uniform
    return getattr(getattr(sampler, "inner_kernel", sampler), "_init_strategy", default)


def _initialize(mcmc: Any) -> Callable[[Any], Any]:
    """The potential energy, from NumPyro's own set-up of the model."""
    info = require("numpyro.infer.util", "numpyro").initialize_model(
        jax.random.key(0),
        _model_of(mcmc.sampler),
        init_strategy=_start_of(mcmc.sampler),
        model_args=mcmc._args,
        model_kwargs=mcmc._kwargs,
        validate_grad=False,
    )
    return info.potential_fn


def _model_potential(mcmc: Any) -> Callable[[Any], Any]:
    """Sets the model up on shapes alone where it can, since running it compiles each operation separately."""
    last = _last_position(mcmc)
    potentials = []

    def checked_sites() -> Sites:
        sites = _trace_sites(_model_of(mcmc.sampler), _start_of(mcmc.sampler), mcmc._args, mcmc._kwargs)
        _check_sites(sites, last)
        return sites

    def set_up() -> None:
        # The potential keeps the values of these sites, which here would be tracers.
        if not any(site["type"] in ("param", "mutable") for site in checked_sites().values()):
            potentials.append(_initialize(mcmc))

    try:
        jax.eval_shape(set_up)
    except NEEDS_A_VALUE:  # as a user's init_strategy may
        checked_sites()
    return potentials[0] if potentials else _initialize(mcmc)


def _check_sites(sites: dict[str, Any], sampled: dict[str, Any]) -> None:
    for name, site in sites.items():
        if site["type"] == "sample" and name in sampled and site["fn"].support.is_discrete:
            raise ValueError(f"Site {name!r} is discrete and was sampled, so it has no score. Enumerate it instead.")
        if site["type"] == "plate" and site["args"][1] not in (None, site["args"][0]):
            raise ValueError(
                f"Plate {name!r} subsamples the data, as for HMCECS, so the draws follow only an approximation of "
                f"the posterior, whose scores are unknown. Run NUTS without subsample_size."
            )


def _trace_sites(model: Callable[..., Any], value: Callable[..., Any], args: Any, kwargs: Any) -> Sites:
    """Runs the model with `value(site)` at each site."""
    handlers = require("numpyro.handlers", "numpyro")
    return handlers.trace(handlers.substitute(handlers.seed(model, 0), substitute_fn=value)).get_trace(*args, **kwargs)


def _model_space(model: Callable[..., Any], args: tuple[Any, ...], kwargs: dict[str, Any]) -> Space:
    """The model is run for each point, since a support may depend on other sites."""
    biject_to = require("numpyro.distributions", "numpyro").biject_to

    def space(free: Sites, bound: Sites) -> tuple[Sites, Sites]:
        def value(site: dict[str, Any]) -> Any:
            if site["type"] == "sample" and site["name"] in free:
                return biject_to(site["fn"].support)(free[site["name"]])
            return bound.get(site["name"])

        sites = _trace_sites(model, value, args, kwargs)
        recovered = {name: _invert(biject_to(sites[name]["fn"].support), bound[name]) for name in bound}
        return free | recovered, {name: sites[name]["value"] for name in free | bound}

    return space


def _postprocess_space(postprocess_fn: Any) -> Space | None:
    """For the two kinds of function that NumPyro's `initialize_model` returns."""
    util = require("numpyro.infer.util", "numpyro")
    function = getattr(postprocess_fn, "func", None)
    if function is util.constrain_fn and len(postprocess_fn.args) == 3:
        return _model_space(*postprocess_fn.args)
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


def _last_position(mcmc: Any) -> Any:
    """The sampler's own last draw, with a leading axis of chains."""
    last = getattr(mcmc.last_state, mcmc.sampler.sample_field)
    return jax.tree.map(lambda leaf: np.asarray(leaf)[None] if mcmc.num_chains == 1 else np.asarray(leaf), last)


def unconstrained_draws(mcmc: Any, space: Space | None) -> tuple[Any, np.ndarray]:
    """Draws shaped (chains, draws, ...), and which have lost their precision. `space` is None if unknown."""
    samples, extra = stored_fields(mcmc)
    last = _last_position(mcmc)
    postprocess = mcmc.postprocess_fn
    leading = jax.tree.leaves((samples, extra))[0].shape[:2]
    if not isinstance(last, dict):
        if postprocess is not None and not _agree(*_probe(last, postprocess, lambda point: point)):
            raise ValueError(
                "postprocess_fn replaced the sampler's draws, so their scores cannot be found. Run MCMC without it, "
                "and pass it to from_numpyro as g."
            )
        return samples, np.zeros(leading, bool)

    # The state of a Gibbs kernel mixes constrained sites with unconstrained ones.
    is_gibbs = hasattr(mcmc.last_state, "hmc_state") or hasattr(mcmc.last_state, "block_states")
    if is_gibbs and postprocess is not None:
        raise ValueError(
            "postprocess_fn replaced the draws of a Gibbs kernel, so their scores cannot be found. Run MCMC without "
            "it, and pass a g to from_numpyro."
        )
    field = mcmc.sampler.sample_field
    free = {name: extra[f"{field}.{name}"] for name in last if f"{field}.{name}" in extra and not is_gibbs}
    stored = {name: samples[name] for name in last if isinstance(samples, dict) and name in samples}
    if missing := [name for name in last if name not in free | stored]:
        cause = f'Remove "~{field}.{missing[0]}" from extra_fields' if postprocess is None else _keep(field, missing)
        raise ValueError(f"The run did not store the site(s) {missing}, and the scores need every site. {cause}.")

    bound = {name: values for name, values in stored.items() if name not in free}
    if postprocess is not None and bound:
        free |= {name: bound.pop(name) for name in _left_unconstrained(mcmc, last, space, list(bound))}
    elif space is not None and not is_gibbs:
        _check_constrained(last, stored, space)
    if space is None:
        return free | bound, np.zeros(leading, bool)
    return _unconstrain(space, free, bound, leading)


def _keep(field: str, names: list[str]) -> str:
    fields = tuple(f"{field}.{name}" for name in names)
    return f"Run MCMC with extra_fields={fields}, or without postprocess_fn and pass a g to from_numpyro"


def _agree(one: Any, other: Any) -> bool:
    return jax.tree.structure(one) == jax.tree.structure(other) and all(  # type: ignore[operator]
        np.shape(a) == np.shape(b) and np.allclose(a, b, rtol=1e-3, atol=1e-5, equal_nan=True)
        for a, b in zip(jax.tree.leaves(one), jax.tree.leaves(other), strict=True)
    )


def _probe(last: Any, *functions: Callable[[Any], Any]) -> Any:
    """Each function's values at the same points, near to and far from the last draw."""
    generator = np.random.default_rng(0)
    points = jax.tree.map(
        lambda leaf: np.stack([leaf[0] + scale * generator.normal(size=leaf.shape[1:]) for scale in _PROBE_SCALES]),
        last,
    )
    return at_each_draw(lambda point: [function(point) for function in functions], points, _PROBE_SCALES.shape)


def _left_unconstrained(mcmc: Any, last: Sites, space: Space | None, names: list[str]) -> list[str]:
    """The sites that `postprocess_fn` leaves as they are. It must constrain the others as the model does."""
    points, stored, constrained = _probe(
        last, lambda point: point, mcmc.postprocess_fn, lambda point: space(point, {})[1] if space else point
    )
    same = [name for name in names if _agree(stored[name], points[name])]
    if changed := [name for name in names if name not in same and not _agree(stored[name], constrained[name])]:
        raise ValueError(
            f"postprocess_fn changed the site(s) {changed} in a way that cannot be undone, so the scores cannot be "
            f"found. {_keep(mcmc.sampler.sample_field, changed)}."
        )
    return same


def _check_constrained(last: Sites, stored: Sites, space: Space) -> None:
    """NumPyro overlooks some supports that depend on other sites, and then stores wrong values."""
    expected = at_each_draw(lambda point: space(point, {})[1], last, jax.tree.leaves(last)[0].shape[:1])
    if wrong := [name for name in stored if not _agree(np.asarray(stored[name])[:, -1], expected[name])]:
        raise ValueError(
            f"The stored values of the site(s) {wrong} are not the sampler's draws. If a support depends on another "
            f"site, add any numpyro.deterministic site to the model, so that NumPyro recomputes it at each draw. If "
            f"only warmup() was called, call run()."
        )


def _unconstrain(space: Space, free: Sites, bound: Sites, leading: tuple[int, ...]) -> tuple[Sites, np.ndarray]:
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
