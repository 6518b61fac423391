"""`reduce_variance`: checks on the host around one jitted routine."""

import functools
import math
from typing import Any

import chex
import jax
import jax.numpy as jnp
import numpy as np

from rvjax._controls.base import Control, Problem
from rvjax._controls.polynomial import Polynomial
from rvjax._core.bounds import Unconstrain
from rvjax._core.checks import as_tree, check_role
from rvjax._core.compilation import QuickJit, are_few
from rvjax._core.provenance import Provenance
from rvjax._core.pytree import Array, float_dtype, full_precision, is_traced
from rvjax._core.reports import BoundsReport, ReductionReport, as_details
from rvjax._result import inheritance, inputs, views
from rvjax._result.approximate import with_allowances, with_corrected_sd
from rvjax._result.assess import Fitted, assess
from rvjax._result.estimate import Estimate
from rvjax._result.inputs import Structure
from rvjax._result.series import on_host
from rvjax._result.spikes import check_for_spikes, spiked_columns, within_slabs


def check_control(control: Control, num_rows: int, num_parameters: int, num_outputs: int) -> None:
    check_role("control", control, Control, "Polynomial")
    if num_rows < 4:
        raise ValueError(f"There are only {num_rows} draw(s). An error bar needs at least 4.")
    if not num_parameters or not num_outputs:
        raise ValueError("The draws and the values of g must each have at least one entry.")
    control.check_size(num_rows, num_parameters, num_outputs)


def reduce_variance(
    draws: Any,
    scores: Any,
    g: Any = None,
    *,
    control: Control = Polynomial(),
    weights: Any = None,
    bounds: tuple[Any, Any] | None = None,
    has_chains: bool | None = None,
) -> Estimate:
    """Estimates the posterior mean of `g` with control variates built from the scores.

    Works under `jit`, `vmap` and `grad`.

    Args:
        draws: An array shaped (draws,), (draws, d) or (chains, draws, d), or a pytree of arrays. One that is
            (draws, chains, d) is recognised by its autocorrelation, and the result then has its chains first.
            A pytree's leading axes are (chains, draws) when all its arrays share their first two
            axes and the second is the longer; otherwise its first axis is the draws. An `InferenceData`, a
            `DataTree`, an xarray object or a DataFrame also gives its names, its chains and any divergences. An
            `Estimate` or `Chains` gives its names, chains, warnings, weights and bounds.
        scores: Gradients of the log posterior, or unbiased estimates of them, shaped like `draws`.
            If both have names, they are matched by name.
        g: A function from one draw to a scalar, array or pytree, or its values at the draws.
            By default the parameters.
        control: The family of control variates and how to fit it.
        weights: An importance weight for each draw.
        bounds: (low, high) where the posterior is cut off, each a number or shaped like one draw.
            The control variates are then built in an unconstrained space.
        has_chains: Whether the first axis is the chains. Overrides the rule under `draws`.

    Example:
        >>> import jax, rvjax
        >>> draws = 3 + jax.random.normal(jax.random.key(0), (100,))
        >>> result = rvjax.reduce_variance(draws, 3 - draws)
        >>> round(float(result.mean), 4)
        3.0
    """
    earlier = draws if isinstance(draws, Estimate) else None
    named = inputs.with_chains_first(inputs.read_labels(draws, scores, g, weights, has_chains))
    draws, scores, g, weights, has_chains, parameter_names, names, source = named
    if source is not None and bounds is not None:
        source = inheritance.for_new_bounds(source)
    elif earlier is not None and (limits := views.bounds(earlier)) is not None:
        low, high = map(Structure.of(earlier.draws, 1 + earlier.has_chains).unflatten, limits)
        bounds = low, high
    draws, scores = as_tree("draws", draws), as_tree("scores", scores)
    if inputs.shapes(draws) != inputs.shapes(scores):
        raise ValueError(
            f"scores must have the shape of draws, {inputs.shapes(draws)}, but have {inputs.shapes(scores)}."
        )
    leading = inputs.leading_shape(draws, has_chains)
    values = inputs.evaluate(g, draws, leading)
    parameters, outputs = (Structure.of(tree, len(leading)) for tree in (draws, values))
    check_control(control, math.prod(leading), parameters.size, outputs.size)
    flat = [inputs.flatten(tree, leading) for tree in (draws, scores, *[values] * (g is not None))]
    weights = None if weights is None else inputs.as_weights(weights, leading)
    bounds = None if bounds is None else inputs.as_bounds(bounds, parameters, flat[0])

    spiked = None if source is None else spiked_columns(source.details)
    if spiked is not None:
        check_for_spikes(control)

    # Copies, since the caller may go on to change the arrays it passed.
    flat = jax.device_put(flat, may_alias=False)
    flat += flat[:1] * (g is None)
    fitted = _fit(control, _is_boxed(bounds), *flat, weights, bounds, spiked)
    options = (weights is not None, control.may_decline)
    if is_traced(fitted):
        fields, details, status = _assess(flat[0], fitted, *options)
    else:
        flat, fitted = jax.device_get((flat, fitted))
        with np.errstate(all="ignore"):  # trouble shows in the status
            fields, details, status = assess(flat[0], fitted, *options, run=on_host)

    fields |= {"controlled": fields["controlled"].reshape(*leading, -1), "values": flat[2].reshape(*leading, -1)}
    sizes = ReductionReport(*np.array(flat[0].shape[:2], np.int32))
    result = Estimate(
        **{name: outputs.unflatten(columns) for name, columns in fields.items()},
        draws=parameters.unflatten(flat[0].reshape(*leading, -1)),
        scores=parameters.unflatten(flat[1].reshape(*leading, -1)),
        weights=None if weights is None else fitted.white.weights.reshape(leading),
        details=details | as_details(sizes, bounds and BoundsReport(*bounds)),
        status=status,
        names=names or outputs.labels("theta" if g is None else "g"),
        parameter_names=parameter_names or parameters.labels("theta"),
        has_chains=len(leading) == 2,
        context=("x64",) * (float_dtype() == np.float64),
    )
    return jax.device_put(result if source is None else _as_heir(source, result, g is None))


def _as_heir(source: Provenance, result: Estimate, of_parameters: bool) -> Estimate:
    return with_allowances(with_corrected_sd(inheritance.with_trouble_of(source, result)), of_parameters)


def compile_fit(
    control: Control, shape: tuple[int, int, int], num_outputs: int, bounds: tuple[Array, Array], spiked: Array | None
) -> None:
    """Compiles ahead of time for draws of this shape."""
    draws, values = (jax.ShapeDtypeStruct((*shape[:2], size), float_dtype()) for size in (shape[2], num_outputs))
    limits = tuple(np.asarray(side, float_dtype()) for side in bounds) if np.isfinite(bounds).any() else None
    _fit.lower(control, _is_boxed(limits), draws, draws, values, None, limits, spiked).compile()


def _is_boxed(bounds: tuple[Array, ...] | None) -> bool:
    """Whether some parameter may lie between two bounds."""
    return bounds is not None and (is_traced(bounds) or bool(np.isfinite(bounds).all(0).any()))


@full_precision
def fit_control(
    control: Control,
    boxed: bool,
    draws: jax.Array,
    scores: jax.Array,
    values: jax.Array,
    weights: jax.Array | None,
    bounds: tuple[jax.Array, jax.Array] | None,
    spiked: jax.Array | None = None,
) -> Fitted:
    rows = math.prod(draws.shape[:2])
    weights = jnp.ones(rows, draws.dtype) if weights is None else (weights / weights.mean()).reshape(rows)
    problem = Problem(draws.reshape(rows, -1), scores.reshape(rows, -1), values.reshape(rows, -1), weights)

    # Outputs are centred and scaled, so that no square overflows or drowns in their mean.
    offset = problem.mean(problem.values)
    peak = jax.lax.stop_gradient(jnp.abs(problem.values - offset).max(0, keepdims=True))
    problem = problem._replace(values=(problem.values - offset) / jnp.where(peak > 0, peak, 1))
    free = problem
    if bounds is not None:
        space = Unconstrain(*bounds, problem.mean(problem.draws)[0])
        free = problem._replace(
            draws=jax.vmap(space.forward)(problem.draws), scores=jax.vmap(space.score)(*problem[:2])
        )
    if spiked is not None:
        free = within_slabs(free, spiked)
    if bounds is not None and boxed and control.takes_slopes:
        # The logit bends a correlated posterior, and polynomials of it then reduce a hundred times less.
        between = (jnp.isfinite(bounds[0]) & jnp.isfinite(bounds[1]))[None]
        slopes = jnp.where(between, jax.vmap(space.slope)(problem.draws), 1)
        fit = control.solve(free._replace(draws=jnp.where(between, problem.draws, free.draws), slopes=slopes))
    else:
        fit = control.solve(free)
    chex.assert_equal_shape([fit.controlled, fit.held_out, problem.values])
    if spiked is not None:  # whitening would mix parameters that are at their spikes with those that are not
        white, _, scale = free.standardised()
        return Fitted(fit, white, jnp.diag(1 / scale), offset[0], peak[0], spiked)
    white, _, whitening = free.whitened()
    return Fitted(fit, white, whitening, offset[0], peak[0])


_fit = QuickJit(fit_control, (0, 1), lambda control, *arrays: isinstance(control, Polynomial) and are_few(arrays))
_assess = jax.jit(full_precision(functools.partial(assess, run=lambda function: function)), static_argnums=(2, 3))
