"""PyMC models with their draws."""

import collections
import dataclasses
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from rvjax._controls.base import Control
from rvjax._controls.polynomial import Polynomial
from rvjax._core import labelled
from rvjax._core.extras import require
from rvjax._result.estimate import Estimate
from rvjax._result.inputs import Structure
from rvjax._result.reduce import reduce_variance
from rvjax.adapters._angles import unwrap, with_jump_allowance
from rvjax.adapters._edges import LogDensities, with_edge_check
from rvjax.adapters._runs import values_of, with_run_flags

if TYPE_CHECKING:
    import pymc


def from_pymc(
    model: "pymc.Model",
    data: Any,
    g: Callable[[Any], Any] | None = None,
    *,
    control: Control = Polynomial(),
    bounds: Mapping[str, tuple[Any, Any]] | None = None,
) -> Estimate:
    """Reduced-variance means of a PyMC model's variables, deterministic ones included.

    PyMC computes the scores. The control variates live in its unconstrained space, as do the result's `draws` and
    `scores`. The result warns of divergences, and of a density that ends at an edge of that space.

    Args:
        model: The `pymc.Model`, holding the data that it was sampled with.
        data: The `InferenceData` or `DataTree` that `pymc.sample` returned.
        g: A JAX function of one draw, which is a dict of the posterior's variables. By default those variables.
        control: As in `reduce_variance`.
        bounds: (low, high) by name, for any bounded variable that was sampled with no transform.
    """
    if not isinstance(model, require("pymc", "pymc").Model) or not hasattr(data, "posterior"):
        raise TypeError(
            "from_pymc takes a pymc.Model, and then the result of pymc.sample, which has a posterior group."
        )
    posterior = {name: x.transpose("chain", "draw", ...) for name, x in data.posterior.data_vars.items()}
    samples = collections.OrderedDict((name, array.to_numpy()) for name, array in posterior.items())
    _check_variables(model, samples)
    draws = _unconstrained(model, samples)
    limits = dict.fromkeys(draws, (-np.inf, np.inf)) | _declared(model, {} if bounds is None else bounds)
    circular = type(require("pymc", "pymc").distributions.transforms.circular)  # a transform that only wraps
    angles = [model.rvs_to_values[x].name for x in model.free_RVs if isinstance(model.rvs_to_transforms[x], circular)]
    for name in angles:
        draws[name], limits[name] = unwrap(draws[name])
    low, high = (collections.OrderedDict((name, limits[name][side]) for name in draws) for side in (0, 1))
    scores = _scores(model, draws)

    if g is None:
        hidden = {value.name for value in model.value_vars} - {variable.name for variable in model.free_RVs}
        samples = collections.OrderedDict(x for x in samples.items() if x[0] not in hidden)
    values, notes = values_of(g, "g(variables)", samples)
    result = reduce_variance(draws, scores, values, control=control, bounds=(low, high), has_chains=True)
    log_densities = _log_densities(model)
    result = with_edge_check(result, log_densities)
    if angles:
        result = with_jump_allowance(result, angles, log_densities)
    names = labelled.labels_of({name: posterior[name] for name in values}) if g is None else result.names
    flags = data.sample_stats.get("diverging") if hasattr(data, "sample_stats") else None
    result = dataclasses.replace(result, names=names, notes=notes)
    return with_run_flags(result, ("pymc",), None if flags is None else np.sum(flags.to_numpy()), unconstrained=True)


def _check_variables(model: "pymc.Model", samples: dict[str, np.ndarray]) -> None:
    for variable in model.free_RVs:
        if not variable.dtype.startswith("float"):
            raise ValueError(f"The variable {variable.name!r} is discrete, so it has no score. Marginalise it.")
        if variable.name not in samples:
            raise ValueError(
                f"The posterior lacks the variable {variable.name!r}, and the scores need every one. Pass the model "
                f"that was sampled, and leave var_names unset in pymc.sample."
            )


def _at_each(inputs: list[Any], outputs: list[Any], arrays: list[np.ndarray]) -> list[np.ndarray]:
    """PyTensor expressions, at every draw of arrays shaped (chains, draws, ...)."""
    function = require("pytensor", "pymc").function(inputs, outputs, on_unused_input="ignore")
    arrays = [np.asarray(x, own.dtype) for x, own in zip(arrays, inputs, strict=True)]
    leading = arrays[0].shape[:2]
    rows = [function(*(array[index] for array in arrays)) for index in np.ndindex(leading)]
    return [np.reshape(column, (*leading, *np.shape(column[0]))) for column in zip(*rows, strict=True)]


def _unconstrained(model: "pymc.Model", samples: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """By the names of the model's value variables. A bound may depend on other variables, so all are inputs."""
    variables = model.free_RVs
    transforms = [model.rvs_to_transforms[variable] for variable in variables]
    free = [x if own is None else own.forward(x, *x.owner.inputs) for x, own in zip(variables, transforms, strict=True)]
    draws = collections.OrderedDict()
    for variable, found in zip(variables, _at_each(variables, free, [samples[x.name] for x in variables]), strict=True):
        name = model.rvs_to_values[variable].name
        draws[name] = samples.get(name, found)
        if not np.isfinite(draws[name]).all():
            raise ValueError(
                f"Some draws of {variable.name!r} lie on or beyond its bounds. Check that this is the model that was "
                f"sampled. If it is, sample with idata_kwargs={{'include_transformed': True}}."
            )
    return draws


def _declared(model: "pymc.Model", bounds: Any) -> dict[str, tuple[Any, Any]]:
    bare = [variable.name for variable in model.free_RVs if model.rvs_to_transforms[variable] is None]
    if not isinstance(bounds, Mapping) or not all(
        name in bare and isinstance(pair, tuple | list) and len(pair) == 2 for name, pair in bounds.items()
    ):
        raise ValueError(f"bounds must be a dict of pairs (low, high), for some of the untransformed variables {bare}.")
    return dict(bounds)


def _log_densities(model: "pymc.Model") -> LogDensities:
    log_density = model.compile_logp(jacobian=True)

    def at(points: dict[str, np.ndarray], row: int) -> float:
        try:
            return log_density({x.name: np.asarray(points[x.name][row], x.dtype) for x in model.value_vars})
        except np.linalg.LinAlgError:  # a covariance that is none, so far from the draws
            return -np.inf

    return lambda points: [at(points, row) for row in range(len(next(iter(points.values()))))]


def _scores(model: "pymc.Model", draws: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    by_name = {value.name: value for value in model.value_vars}
    values = [by_name[name] for name in draws]
    order = [model.values_to_rvs[value] for value in values]
    (flat,) = _at_each(values, [model.dlogp(order, jacobian=True)], list(draws.values()))
    return Structure.of(draws, 2).unflatten(flat)
