"""From a fit to estimates, error bars and a status. It runs in NumPy or in JAX."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from rvjax._controls.base import Fit, Problem
from rvjax._core import allowances
from rvjax._core.pytree import Array, float_dtype, namespace
from rvjax._core.reports import CheckReport, Finding, ReductionReport, as_details
from rvjax._core.status import Status, flag_if
from rvjax._result import checks, series
from rvjax._result.series import Summary, ratio, root

_NO_CONTROLS = (Status.STUCK | Status.SCORE_MISMATCH | Status.UNDECLARED_BOUND).value


class Fitted(NamedTuple):
    fit: Fit
    white: Problem  # whitened; its values are g less `offset`, over `peak`
    whitening: Array
    offset: Array
    peak: Array  # 0 for a constant
    spiked: Array | None = None  # for each parameter. `white` is then only standardised


def _controlled_error(fit: Fit, ours: Summary, held_out: Summary) -> Array:
    """The variance of the controlled mean."""
    jackknife = 0 if fit.jackknife is None else fit.jackknife * held_out.widening
    error = namespace(held_out).maximum(held_out.error, jackknife)
    # A fit that controls its own draws is biased by about its gap to the held-out mean.
    return error + (ours.mean - held_out.mean) ** 2 + (0 if fit.allowance is None else fit.allowance)


def _disagreement(white: Problem, grid: tuple[int, ...]) -> Array:
    """The variance between the chains' plain means, or between the halves of a single chain."""
    count = max(grid[0], 2)
    rows = (white.weights[:, None] * white.values)[: math.prod(grid) // count * count]
    return rows.reshape(count, -1, rows.shape[1]).mean(1).var(0, ddof=1)


def assess(
    draws: Array, fitted: Fitted, weighted: bool, may_decline: bool, run: Callable[..., Any]
) -> tuple[dict[str, Array], dict[str, Array], Array]:
    """The fields of an `Estimate` that have flattened outputs on their last axis, its details and its status.

    `run` wraps the passes over all draws. `may_decline` gives plain means where the controls would do worse.
    """
    fit, white, whitening, offset, peak, spiked = fitted
    xp = namespace(draws, fitted)
    grid = draws.shape[:2]
    rows = math.prod(grid)
    eps = float(np.finfo(float_dtype()).eps)
    unit = xp.where(peak > 0, peak, 1)

    def summarise(part: Array) -> Summary:
        return run(series.summarise)(part.reshape(*grid, -1), white.weights.reshape(*grid, 1) if weighted else None)

    offsets = draws - draws[:1, :1]
    scaled = ratio(offsets, xp.abs(offsets).max((0, 1), keepdims=True), 0)  # so that no square overflows
    plain, drawn, ours, held_out = map(summarise, (white.values, scaled, fit.controlled, fit.held_out))
    error = _controlled_error(fit, ours, held_out)
    rounding_units = xp.abs(offset) / unit / 2 + allowances.SCORE_ROUNDING * root(plain.variance)
    rounding = xp.where(peak > 0, eps * rounding_units, 0) ** 2

    of_draws = checks.check_draws(run(checks.inspect)(draws), drawn, white.weights, spiked)
    of_values = checks.check_values(white.values, plain)
    of_scores = checks.check_scores(white, summarise, plain, ours.mean, error + rounding)
    precision = root(ratio(error + rounding, plain.variance, 1)).min()
    if spiked is None:
        of_edges = checks.check_edges(draws, white, whitening, summarise, precision)
    else:  # a spike looks like an edge, and a slab that is seldom entered like a heavy tail
        of_edges, of_values = (
            Finding(0, CheckReport()),
            Finding(of_values.status & ~Status.HEAVY_TAILS.value, CheckReport()),
        )
    invalid = xp.zeros(draws.shape[2]) if fit.invalid is None else fit.invalid
    status = of_draws.status | of_values.status | of_scores.status
    status |= xp.where(of_scores.status > 0, np.int32(0), of_edges.status)  # wrong scores say nothing of an edge
    stuck = (status & Status.STUCK.value) > 0

    is_plain = ((status & _NO_CONTROLS) > 0) | (may_decline & ~(error < plain.error))
    mean, error = xp.where(is_plain, 0, ours.mean), xp.where(is_plain, plain.error, error)
    finite = xp.isfinite(mean + error + offset).all() & (white.weights >= 0).all()
    status |= flag_if(~finite, Status.NON_FINITE)
    status |= flag_if((error > 2 * (plain.error + rounding)).any(), Status.OVERFITTED)
    status |= flag_if((invalid > 0).any() & ~is_plain.all(), Status.INVALID_CONTROL)
    status = xp.where(stuck, np.int32(Status.STUCK.value), status)

    # Control variates shrink each chain's error where it is, and know nothing of where it has not been.
    apart = xp.where((status & (Status.UNCONVERGED | Status.STUCK).value) > 0, _disagreement(white, grid), 0)
    error, plain_error = xp.maximum(error, apart), xp.maximum(plain.error, apart)
    unknown = xp.where(stuck & (peak == 0), np.inf, 0.0)
    residual = xp.maximum(ours.variance, eps**2 * plain.variance)
    fields = {
        "mean": offset + mean * unit,
        "mcse": root(error + rounding) * unit + unknown,
        "sd": root(plain.variance * rows / (rows - 1)) * unit,
        "plain_mean": offset,
        "plain_mcse": root(plain_error + rounding) * unit + unknown,
        "variance_reduction": xp.where(is_plain, 1, ratio(plain.variance, residual, 1)),
        "rhat": plain.rhat,
        "controlled": xp.where(is_plain[None], white.values, fit.controlled) * unit[None] + offset[None],
        "phi": xp.where(is_plain[None], 0, fit.phi * unit[None]),
    }
    found = [finding.report for finding in (of_draws, of_values, of_scores, of_edges)]
    found.append(CheckReport(invalid_tail_shape=invalid))
    fields, found = jax.tree.map(lambda leaf: xp.asarray(leaf, float_dtype()), (fields, found))
    chosen = fit.report._replace(degree=None if fit.report.degree is None else xp.where(is_plain, 0, fit.report.degree))
    return fields, as_details(chosen, *found, ReductionReport(fell_back=status & _NO_CONTROLS)), status
