"""From a fit to estimates, error bars and a status. It runs in NumPy or in JAX."""

import math
from typing import NamedTuple

import numpy as np

from rvjax._controls.base import Fit, Problem
from rvjax._core.pytree import Array, float_dtype, namespace
from rvjax._core.status import Status, flag_if
from rvjax._result import diagnostics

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


def _summarise(rows: Array, weights: Array | None, grid: tuple[int, ...], rhat: bool = False) -> _Summary:
    mean = (rows if weights is None else rows * weights[:, None]).mean(0)
    centred = rows - mean[None]
    series = centred if weights is None else centred * weights[:, None]
    chains = series.reshape(*grid, -1)
    error = diagnostics.variance_of_mean(chains)
    return _Summary(mean, (series * centred).mean(0), error, diagnostics.split_rhat(chains) if rhat else None)


def _root(variance: Array) -> Array:
    """A square root with a finite gradient at zero."""
    xp = namespace(variance)
    return xp.where(variance == 0, 0, xp.sqrt(xp.where(variance == 0, 1, variance)))


def assess(draws: Array, fitted: Fitted, weighted: bool) -> tuple[dict[str, Array], Array]:
    """The fields of an `Estimate` that have flattened outputs on their last axis, and its status."""
    (fit, white, offset, peak), xp = fitted, namespace(draws, fitted)
    grid, eps = draws.shape[:2], float(np.finfo(float_dtype()).eps)
    rows, weights, unit = math.prod(grid), white.weights if weighted else None, xp.where(peak > 0, peak, 1)
    stuck = diagnostics.is_stuck(draws)
    controlled = xp.where(stuck, white.values, fit.controlled)

    plain, drawn = (_summarise(part, weights, grid, rhat=True) for part in (white.values, white.draws))
    ours, held_out = (_summarise(part, weights, grid) for part in (controlled, fit.held_out))
    # A fit that controls its own draws is biased by about its gap to the held-out mean.
    error = xp.maximum(held_out.error, 0 if fit.jackknife is None else fit.jackknife) + (ours.mean - held_out.mean) ** 2
    if fit.gap is not None:
        # A run that missed the rare draws looks precise, but its fits of two degrees then disagree.
        error = error + xp.minimum(fit.gap**2 / 4, 3 * error)
    error = xp.where(stuck, plain.error, error)

    # If the scores belong to the draws, then E u = 0 and E z u = -1.
    identities = (_summarise(part, weights, grid) for part in (white.scores, white.draws * white.scores + 1))
    mismatch = ~stuck & xp.stack([x.mean**2 > _MAX_STEIN_ERRORS**2 * x.error + 1e-6 for x in identities]).any()
    error = xp.where(mismatch, xp.maximum(error, plain.error + ours.mean**2), error)

    # Rounding in the scores does not average away, so it sets a floor as that of the mean does.
    rounding = xp.where(peak > 0, eps * (xp.abs(offset) / unit / 2 + 16 * _root(plain.variance)), 0) ** 2
    unknown = xp.where(stuck & (peak == 0), np.inf, 0)
    residual = xp.maximum(ours.variance, eps**2 * plain.variance)
    reduction = xp.where((residual > 0) & ~mismatch, plain.variance / xp.where(residual > 0, residual, 1), 1)

    finite = (
        xp.isfinite(ours.mean + error + offset).all() & xp.isfinite(white.scores).all() & (white.weights >= 0).all()
    )
    status = flag_if(~finite & ~stuck, Status.NON_FINITE) | flag_if(stuck, Status.STUCK)
    for trouble, flag in (
        (xp.maximum(plain.rhat.max(), drawn.rhat.max()) > max(_MAX_RHAT, 1 + 10 / grid[1]), Status.UNCONVERGED),
        ((drawn.variance < _MIN_EFFECTIVE_DRAWS * drawn.error).any(), Status.FEW_DRAWS),
        (mismatch, Status.SCORE_MISMATCH),
        (~mismatch & (error > 2 * (plain.error + rounding)).any(), Status.OVERFITTED),
        ((draws.max((0, 1)) - draws.min((0, 1)) < 200 * eps * xp.abs(draws[0, 0])).any(), Status.LOW_PRECISION),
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
        "controlled": offset[None] + controlled * unit[None],
        "phi": xp.where(stuck, 0, fit.phi * unit[None]),
    }
    return {name: value.astype(float_dtype()) for name, value in fields.items()}, status
