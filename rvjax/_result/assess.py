"""From a fit to estimates, error bars and a status. It runs in NumPy or in JAX."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from rvjax._controls.base import Fit, Problem
from rvjax._core.pytree import Array, float_dtype, is_traced, namespace
from rvjax._core.status import Status, flag_if
from rvjax._result import diagnostics

_MAX_IN_NUMPY = 2**20
_MAX_RHAT = 1.05
_MIN_EFFECTIVE_DRAWS = 30
_MAX_STEIN_ERRORS = 6  # standard errors; generous, since simulated scores can have heavy tails


class Fitted(NamedTuple):
    fit: Fit
    white: Problem  # whitened; its values are g less `offset`, over `peak`
    offset: Array
    peak: Array  # 0 for a constant


class _Summary(NamedTuple):
    mean: Array
    variance: Array
    error: Array  # the variance of the mean
    rhat: Array


def _where_faster(function: Callable[..., Any]) -> Callable[..., Any]:
    """Runs `function(chains, *arrays)` in NumPy while that takes less time than XLA would to compile it."""
    jitted = jax.jit(function)

    def run(chains: Array, *arrays: Array) -> Any:
        if is_traced(chains, arrays):
            return function(chains, *arrays)
        if chains.size > _MAX_IN_NUMPY:
            return jax.device_get(jitted(chains, *arrays))
        return function(*jax.tree.map(lambda array: np.asarray(array, float), (chains, *arrays)))

    return run


@_where_faster
def _inspect(draws: Array) -> tuple[Array, Array]:
    """Whether a chain is stuck, and whether the draws span too few rounding units."""
    xp, eps = namespace(draws), float(np.finfo(float_dtype()).eps)
    return diagnostics.is_stuck(draws), (
        xp.abs(draws[:, :: max(1, draws.shape[1] // 4096)] - draws[:1, :1]) < 100 * eps * xp.abs(draws[:1, :1])
    ).all((0, 1)).any()


@_where_faster
def _summarise(chains: Array, weights: Array | None) -> _Summary:
    mean = (chains if weights is None else chains * weights).mean((0, 1))
    centred = chains - mean[None, None]
    series = centred if weights is None else centred * weights
    variance = namespace(series).einsum("cdq,cdq->q", series, centred) / math.prod(series.shape[:2])
    return _Summary(mean, variance, diagnostics.variance_of_mean(series), diagnostics.split_rhat(series))


def _root(variance: Array) -> Array:
    """A square root with a finite gradient at zero."""
    xp = namespace(variance)
    return xp.where(variance == 0, 0, xp.sqrt(xp.where(variance == 0, 1, variance)))


def assess(draws: Array, fitted: Fitted, weighted: bool) -> tuple[dict[str, Array], Array]:
    """The fields of an `Estimate` that have flattened outputs on their last axis, and its status."""
    (fit, white, offset, peak), xp = fitted, namespace(draws, fitted)
    grid, eps = draws.shape[:2], float(np.finfo(float_dtype()).eps)
    rows, unit = math.prod(grid), xp.where(peak > 0, peak, 1)
    stuck, coarse = _inspect(draws)
    controlled = xp.where(stuck, white.values, fit.controlled) if is_traced(stuck) or stuck else fit.controlled

    def summarise(part: Array) -> _Summary:
        return _summarise(part.reshape(*grid, -1), white.weights.reshape(*grid, 1) if weighted else None)

    plain, drawn, ours, held_out = map(summarise, (white.values, white.draws, controlled, fit.held_out))
    # A fit that controls its own draws is biased by about its gap to the held-out mean.
    error = xp.maximum(held_out.error, 0 if fit.jackknife is None else fit.jackknife) + (ours.mean - held_out.mean) ** 2
    if fit.disagreement is not None:
        # A run that missed the rare draws looks precise, but flexible fits to it then disagree.
        error = error + xp.minimum(fit.disagreement, 3 * error)
    error = xp.where(stuck, plain.error, error)

    # If the scores belong to the draws, then E u = 0 and E z u = -1.
    first, second = summarise(white.scores), summarise(white.draws * white.scores)
    misses = xp.stack([first.mean, second.mean + 1]) ** 2
    mismatch = ~stuck & (misses > _MAX_STEIN_ERRORS**2 * xp.stack([first.error, second.error]) + 1e-6).any()
    error = xp.where(mismatch, xp.maximum(error, plain.error + ours.mean**2), error)

    # Rounding in the scores does not average away, so it sets a floor as that of the mean does.
    rounding = xp.where(peak > 0, eps * (xp.abs(offset) / unit / 2 + 16 * _root(plain.variance)), 0) ** 2
    unknown = xp.where(stuck & (peak == 0), np.inf, 0)
    residual = xp.maximum(ours.variance, eps**2 * plain.variance)
    reduction = xp.where((residual > 0) & ~mismatch, plain.variance / xp.where(residual > 0, residual, 1), 1)

    finite = xp.isfinite(ours.mean + error + offset).all() & xp.isfinite(first.mean).all() & (white.weights >= 0).all()
    status = flag_if(~finite & ~stuck, Status.NON_FINITE) | flag_if(stuck, Status.STUCK)
    for trouble, flag in (
        (xp.maximum(plain.rhat.max(), drawn.rhat.max()) > max(_MAX_RHAT, 1 + 10 / grid[1]), Status.UNCONVERGED),
        ((drawn.variance < _MIN_EFFECTIVE_DRAWS * drawn.error).any(), Status.FEW_DRAWS),
        (mismatch, Status.SCORE_MISMATCH),
        (~mismatch & (error > 2 * (plain.error + rounding)).any(), Status.OVERFITTED),
        (coarse, Status.LOW_PRECISION),
        (rows / (white.weights**2).mean() < min(_MIN_EFFECTIVE_DRAWS, rows / 4), Status.UNEVEN_WEIGHTS),
    ):
        status = status | flag_if(trouble & ~stuck, flag)

    fields = {
        "mean": offset + ours.mean * unit,
        "mcse": _root(error + rounding) * unit + unknown,
        "sd": _root(plain.variance * rows / (rows - 1)) * unit,
        "plain_mean": offset,
        "plain_mcse": _root(plain.error) * unit + unknown,
        "variance_reduction": reduction,
        "rhat": plain.rhat,
        "controlled": controlled * unit[None] + offset[None],
        "phi": xp.where(stuck, 0, fit.phi * unit[None]),
    }
    return {name: xp.asarray(value, float_dtype()) for name, value in fields.items()}, status
