"""A NumPyro program with intractable observations."""

import contextvars
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from rvjax._core.extras import require
from rvjax._core.pytree import ByIdentity, float_dtype, is_traced
from rvjax._core.remarks import Remark
from rvjax._core.user_code import check_function
from rvjax.models._base import Model, any_theta, check_model
from rvjax.models._composite.base import Composite, Joint, Point, as_theta, probe_parts
from rvjax.priors import Flat

Shapes = tuple[tuple[str, tuple[int, ...]], ...]  # of the sites' unconstrained values, by name and in that order


class _Observation(NamedTuple):
    site: str
    parts: dict[str, Model]
    thetas: jax.Array  # end to end


_OBSERVED: contextvars.ContextVar[list[_Observation] | None] = contextvars.ContextVar("observed", default=None)


def observe(name: str, model: Any, theta: Any) -> None:
    """Inside the program of a `models.NumPyro`, states that the data of `model` were observed at `theta`.

    Args:
        name: The site's.
        model: A Gibbs random field, `Unnormalised`, or a model with a closed form; or a list or dict of them.
            Build it outside the program. Its prior only says where to simulate first.
        theta: Any function of the sampled sites: a vector in the order of `parameter_names`, or a dict by those
            names. For several models, it has a row for each, or one for all.
    """
    if (observed := _OBSERVED.get()) is None:
        raise RuntimeError(
            "observe works only in a program that is passed to rvjax.models.NumPyro. For NumPyro's own samplers, make "
            "loglik = rvjax.likelihood(key, model), and call numpyro.factor(name, loglik(theta))."
        )
    is_many = hasattr(model, "__iter__") and not isinstance(model, str)
    pairs = (model.items() if hasattr(model, "items") else enumerate(model)) if is_many else ()
    parts = {f"{name}[{label!r}]": part for label, part in pairs} if is_many else {repr(name): model}
    for part in parts.values():
        check_model(part)
    if is_traced(parts):
        raise TypeError(f"The model of {name!r} was built inside the program. Build it outside, and pass it in.")
    if len(names := {part.parameter_names for part in parts.values()}) != 1:
        raise ValueError(f"The models of {name!r} must have the same parameters. Observe each kind at its own site.")
    rows = as_theta(theta, *names)
    if rows.shape[:-1] not in ((), (len(parts),) * is_many):
        raise ValueError(f"{name!r} has {len(parts)} model(s), but its theta has shape {rows.shape}.")
    observed.append(_Observation(name, parts, jnp.broadcast_to(rows, (len(parts), rows.shape[-1])).ravel()))
    require("numpyro", "numpyro").factor(name, 0.0)  # so that handlers see the site


class _Call(NamedTuple):
    program: Callable[..., Any]
    args: tuple[Any, ...]
    kwargs: Mapping[str, Any]

    def run(self, free: Callable[[str, tuple[int, ...]], jax.Array]) -> tuple[Point, list[_Observation]]:
        """`free(name, shape)` gives each sampled site's unconstrained value."""
        numpyro = require("numpyro", "numpyro")
        log_jacobians = []

        def constrained(site: dict[str, Any]) -> Any:
            if site["type"] == "plate" and site["args"][1] not in (None, site["args"][0]):
                raise ValueError(f"Plate {site['name']!r} subsamples the data. Leave out subsample_size.")
            if not _is_latent(site):
                return None
            if site["fn"].support.is_discrete:
                raise ValueError(f"Site {site['name']!r} is discrete, so it has no gradient. Sum it out.")
            transform = numpyro.distributions.biject_to(site["fn"].support)
            point = free(site["name"], transform.inverse_shape(site["fn"].shape(site["kwargs"]["sample_shape"])))
            log_jacobians.append(jnp.sum(transform.log_abs_det_jacobian(point, value := transform(point))))
            return value

        program = numpyro.handlers.substitute(numpyro.handlers.seed(self.program, 0), substitute_fn=constrained)
        observed: list[_Observation] = []
        token = _OBSERVED.set(observed)
        try:
            sites = numpyro.handlers.trace(program).get_trace(*self.args, **self.kwargs)
        finally:
            _OBSERVED.reset(token)
        for site in (sites.get(observation.site) for observation in observed):
            if site is None or site["scale"] is not None or not isinstance(site["fn"], _plain_factors(numpyro)):
                raise ValueError(
                    "observe cannot be scaled, masked, scoped or blocked. Call it outside that handler, or use "
                    "numpyro.factor with rvjax.likelihood."
                )

        zero = jnp.zeros((), float_dtype())
        sampled = [site for site in sites.values() if site["type"] == "sample"]
        log_prior = sum((_log_prob(site) for site in sampled if _is_latent(site)), zero)
        log_likelihood = sum((_log_prob(site) for site in sampled if not _is_latent(site)), zero)
        outputs = {name: x["value"] for name, x in sites.items() if _is_latent(x) or x["type"] == "deterministic"}
        thetas = jnp.concatenate([zero[None][:0], *(observation.thetas for observation in observed)])
        total = log_prior + log_likelihood + sum(log_jacobians, zero)
        return Point(total, thetas, outputs, log_prior, log_likelihood), observed


def _plain_factors(numpyro: Any) -> tuple[type, ...]:
    """A plate expands one. It does not repeat the observation."""
    return numpyro.distributions.Unit, numpyro.distributions.ExpandedDistribution


def _is_latent(site: dict[str, Any]) -> bool:
    return site["type"] == "sample" and not site["is_observed"]


def _log_prob(site: dict[str, Any]) -> jax.Array:
    return jnp.sum(site["fn"].log_prob(site["value"]) * (1 if site["scale"] is None else site["scale"]))


def _split(shapes: Shapes, free: Any) -> dict[str, Any]:
    ends = np.cumsum([0, *(math.prod(shape) for _, shape in shapes)])
    pieces = zip(shapes, ends, ends[1:], strict=False)
    return {name: free[..., start:end].reshape((*free.shape[:-1], *shape)) for (name, shape), start, end in pieces}


class _Sites(Joint):
    static = ("call", "shapes")

    def __init__(self, call: _Call, shapes: Shapes) -> None:
        self.call = ByIdentity(call)
        self.shapes = shapes

    def at(self, free: jax.Array) -> Point:
        sites = _split(self.shapes, free)
        return self.call.value.run(lambda name, _: sites[name])[0]


class NumPyro(Composite):
    """A NumPyro program, in which `rvjax.adapters.observe` states the intractable observations.

    `rvjax.estimate` gives the means of its sampled and deterministic sites by name, and `g` takes a dict of them.
    Priors go in the program. Its sampled sites must be continuous.

    Args:
        program: The NumPyro model.
        args: Its arguments, as for `MCMC.run`.
        kwargs: Likewise.
    """

    def __init__(self, program: Callable[..., Any], /, *args: Any, **kwargs: Any) -> None:
        if not callable(program):
            raise TypeError(f"program must be a NumPyro model, which is a function, not a {type(program).__name__}.")
        call = _Call(program, args, kwargs)
        shapes: dict[str, tuple[int, ...]] = {}

        def zeros(name: str, shape: tuple[int, ...]) -> jax.Array:
            return jnp.zeros(shapes.setdefault(name, tuple(shape)), float_dtype())

        def survey() -> None:
            parts = [pair for observation in call.run(zeros)[1] for pair in observation.parts.items()]
            self._names, self._models = Remark(tuple(name for name, _ in parts)), tuple(part for _, part in parts)

        jax.eval_shape(survey)
        self._sites = _Sites(call, tuple(sorted(shapes.items())))
        names = [
            name + (f"[{', '.join(map(str, index))}]" if index else "")
            for name, shape in self._sites.shapes
            for index in np.ndindex(shape)
        ]
        if not names:
            raise ValueError("The program samples no site, so there is nothing to estimate.")
        check_function("The program()", self._sites.at, any_theta(len(names)))
        self._remarks = Remark(self.remarks_on_parts())
        super().__init__(names, Flat())

    def parts(self) -> dict[str, Model]:
        return dict(zip(self._names.value, self._models, strict=True))

    def begin(self, likely: list[np.ndarray]) -> tuple[Joint, np.ndarray]:
        # A new call each time, since jit would not see a change in what the program reads.
        sites = _Sites(self._sites.call.value._replace(), self._sites.shapes)
        return sites, np.zeros(len(self.parameter_names), float_dtype())

    def name_draws(self, draws: np.ndarray) -> tuple[Any, tuple[str, ...] | None]:
        return _split(self._sites.shapes, draws), None

    def inputs(self) -> dict[str, Any]:
        return {"observed models": [model.inputs() for model in self._models]}

    def probe(self, key: jax.Array, theta: jax.Array) -> jax.Array:
        point = self._sites.at(theta)
        return jnp.stack(
            [point.log_prior, point.log_likelihood, jnp.cos(point.thetas).sum(), probe_parts(key, self._models)]
        )

    def __repr__(self) -> str:
        return f"NumPyro(sites={tuple(name for name, _ in self._sites.shapes)}, {len(self._models)} observed model(s))"
