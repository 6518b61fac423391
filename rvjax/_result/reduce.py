"""`reduce_variance`: checks on the host around one jitted routine."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp

from rvjax._controls.base import Control, Problem
from rvjax._controls.polynomial import Polynomial
from rvjax._core.bounds import Unconstrain
from rvjax._core.checks import as_tree
from rvjax._core.pytree import Array
from rvjax._core.status import Status, flag_if
from rvjax._result import diagnostics, inputs
from rvjax._result.estimate import Estimate
from rvjax._result.inputs import Structure

_MAX_RHAT = 1.05
_MIN_EFFECTIVE_DRAWS = 30
_MAX_STEIN_ERRORS = 6  # standard errors; generous, since simulated scores can have heavy tails


def check_control(control: Any, num_rows: int, num_parameters: int, num_outputs: int) -> None:
    if not isinstance(control, Control):
        raise TypeError(f"control must be an object such as rvjax.Polynomial(), not {control!r}.")
    if num_rows < 4:
        raise ValueError(f"There are only {num_rows} draw(s). An error bar needs at least 4.")
    if not num_parameters or not num_outputs:
        raise ValueError("The draws and the values of g must each have at least one entry.")
    control._check(num_rows, num_parameters, num_outputs)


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
        draws: An array shaped (draws,), (draws, d) or (chains, draws, d), or a pytree of arrays.
            A pytree's leading axes are (chains, draws) when all its arrays share their first two
            axes and the second is the longer; otherwise its first axis is the draws.
        scores: Gradients of the log posterior, or unbiased estimates of them, shaped like `draws`.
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
    draws, scores = as_tree("draws", draws), as_tree("scores", scores)
    if inputs.shapes(draws) != inputs.shapes(scores):
        raise ValueError(
            f"scores must have the shape of draws, {inputs.shapes(draws)}, but have {inputs.shapes(scores)}."
        )
    leading = inputs.leading_shape(draws, has_chains)
    values = inputs.evaluate(g, draws, leading)
    parameters, outputs = (Structure.of(tree, len(leading)) for tree in (draws, values))
    check_control(control, math.prod(leading), parameters.size, outputs.size)
    flat_draws = inputs.flatten(draws, leading)
    return _reduce(
        (control, parameters, outputs, len(leading) == 2, "theta" if g is None else "g"),
        flat_draws,
        inputs.flatten(scores, leading),
        inputs.flatten(values, leading),
        None if weights is None else inputs.as_weights(weights, leading),
        None if bounds is None else inputs.as_bounds(bounds, parameters, flat_draws),
    )


def _root(variance: jax.Array) -> jax.Array:
    """A square root with a finite gradient at zero."""
    return jnp.where(variance == 0, 0, jnp.sqrt(jnp.where(variance == 0, 1, variance)))


@functools.partial(jax.jit, static_argnums=0)
@jax.default_matmul_precision("highest")  # accelerators otherwise multiply in fewer bits than float32
def _reduce(
    static: tuple[Control, Structure, Structure, bool, str],
    draws: jax.Array,
    scores: jax.Array,
    values: jax.Array,
    weights: jax.Array | None,
    bounds: tuple[Array, Array] | None,
) -> Estimate:
    control, parameters, outputs, has_chains, default_name = static
    grid, eps = draws.shape[:2], float(jnp.finfo(draws.dtype).eps)
    rows = math.prod(grid)
    unit_weights = jnp.ones(rows, draws.dtype) if weights is None else (weights / weights.mean()).reshape(rows)
    given = Problem(draws.reshape(rows, -1), scores.reshape(rows, -1), values.reshape(rows, -1), unit_weights)

    # Outputs are centred and scaled, so that no square overflows or drowns in their mean.
    plain_mean = given.mean(given.values)
    peak = jax.lax.stop_gradient(jnp.abs(given.values - plain_mean).max(0, keepdims=True))
    unit = jnp.where(peak > 0, peak, 1)
    problem = given._replace(values=(given.values - plain_mean) / unit)
    centre = given.mean(given.draws)[0]
    if bounds is not None:
        space = Unconstrain(*bounds, centre)
        problem = problem._replace(
            draws=jax.vmap(space.forward)(given.draws),
            scores=jax.vmap(space.score)(given.draws, given.scores),
        )
    fit = control._fit(problem)
    stuck = diagnostics.is_stuck(draws)
    controlled, held_out = (jnp.where(stuck, problem.values, array) for array in (fit.controlled, fit.held_out))

    white = jax.lax.stop_gradient(problem.whitened()[0])
    parts = (
        problem.values,
        white.draws,
        controlled,
        held_out,
        diagnostics.stein_residuals(white.draws, white.scores),
    )
    means, variances, errors, rhats = _summarise(problem, grid, parts)
    shift, (plain_error, draw_error, _, error, stein_error) = means[2], errors
    if fit.jackknife is not None:
        error = jnp.where(stuck, error, jnp.maximum(error, fit.jackknife))

    # A fit that controls its own draws is biased by about its gap to the held-out mean.
    error += (shift - means[3]) ** 2
    mismatch = ~stuck & (means[4] ** 2 > _MAX_STEIN_ERRORS**2 * stein_error + 1e-6).any()
    error = jnp.where(mismatch, jnp.maximum(error, plain_error + shift**2), error)
    rounding = jnp.where(peak[0] > 0, eps * (jnp.abs(plain_mean[0]) / unit[0] / 2 + _root(variances[0])), 0)
    error = jnp.where(stuck & (peak[0] == 0), jnp.inf, error + rounding**2)
    floor = jnp.maximum(variances[2], eps**2 * variances[0])
    reduction = jnp.where((floor > 0) & ~mismatch, variances[0] / jnp.where(floor > 0, floor, 1), 1)

    spread = given.standardised()[2]
    finite = jnp.stack([jnp.isfinite(array).all() for array in (*given, shift)]).all() & (unit_weights >= 0).all()
    status = flag_if(~finite | jnp.isnan(error).any(), Status.NON_FINITE) | flag_if(stuck, Status.STUCK)
    for trouble, flag in (
        (jnp.concatenate(rhats).max() > max(_MAX_RHAT, 1 + 10 / grid[1]), Status.UNCONVERGED),
        ((variances[1] < _MIN_EFFECTIVE_DRAWS * draw_error).any(), Status.FEW_DRAWS),
        (mismatch, Status.SCORE_MISMATCH),
        (~mismatch & (error > 2 * (plain_error + rounding**2)).any(), Status.OVERFITTED),
        ((spread < 30 * eps * jnp.abs(centre)).any(), Status.LOW_PRECISION),
        (rows / (unit_weights**2).mean() < min(_MIN_EFFECTIVE_DRAWS, rows / 4), Status.UNEVEN_WEIGHTS),
    ):
        status |= flag_if(trouble & ~stuck, flag)

    limits = {} if bounds is None else {"low": bounds[0], "high": bounds[1]}

    def per_draw(structure: Structure, array: jax.Array) -> Any:
        return structure.unflatten(array.reshape(*grid[not has_chains :], -1))

    return Estimate(
        mean=outputs.unflatten(plain_mean[0] + shift * unit[0]),
        mcse=outputs.unflatten(_root(error) * unit[0]),
        sd=outputs.unflatten(_root(variances[0] * rows / (rows - 1)) * unit[0]),
        plain_mean=outputs.unflatten(plain_mean[0]),
        plain_mcse=outputs.unflatten(jnp.where(jnp.isinf(error), error, _root(plain_error)) * unit[0]),
        variance_reduction=outputs.unflatten(reduction),
        rhat=outputs.unflatten(rhats[0]),
        draws=per_draw(parameters, draws),
        scores=per_draw(parameters, scores),
        weights=None if weights is None else unit_weights.reshape(grid[not has_chains :]),
        values=per_draw(outputs, values),
        controlled=per_draw(outputs, plain_mean + controlled * unit),
        phi=outputs.unflatten(jnp.where(stuck, 0, fit.phi * unit)),
        details={**fit.details, "num_chains": jnp.int32(grid[0]), "num_draws": jnp.int32(grid[1])} | limits,
        status=status,
        names=outputs.labels(default_name),
        parameter_names=parameters.labels("theta"),
        has_chains=has_chains,
    )


def _summarise(problem: Problem, grid: tuple[int, ...], parts: tuple[jax.Array, ...]) -> tuple[list[jax.Array], ...]:
    """For each part: its mean, its variance and the variance of its mean; and R-hat for the first two."""
    ends = [sum(part.shape[1] for part in parts[: i + 1]) for i in range(len(parts) - 1)]
    columns = jnp.concatenate(parts, axis=1)
    mean = problem.mean(columns)
    series = ((columns - mean) * problem.weights[:, None]).reshape(*grid, -1)
    summaries = (
        mean[0],
        (series.reshape(columns.shape) * (columns - mean)).mean(0),
        diagnostics.variance_of_mean(series),
    )
    rhat = diagnostics.split_rhat(jax.lax.stop_gradient(series[..., : ends[1]]))
    return *(jnp.split(summary, ends) for summary in summaries), jnp.split(rhat, ends[:1])
