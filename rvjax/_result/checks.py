"""The checks on draws, scores and values of g. Each gives a status, and the figures that its warning quotes."""

import math
from collections.abc import Callable

import numpy as np

from rvjax._controls.base import Problem
from rvjax._core import status as limits
from rvjax._core.pytree import Array, float_dtype, namespace
from rvjax._core.reports import CheckReport, Finding
from rvjax._core.status import Status, flag_if
from rvjax._core.tails import Tails
from rvjax._result import diagnostics, edges
from rvjax._result.series import Summary, ratio, root

_SHIFT_ODDS = 2000  # against a chance shift past the limit, in any output; skewed means use up much of that
_DRAWS_PER_DEGREE_OF_FREEDOM = 5  # effective draws, for Geyer's estimate of a mean's variance
_MIN_WIDENING = 1.1  # a tail matters only if a few batches hold the variance, which rules out most bounded values
_MAX_LEEWAY = 0.5
_EDGE_LEVERAGE = 10  # the most by which a fit multiplies the density at an edge, in a mean's bias

Summarise = Callable[[Array], Summary]


def inspect(draws: Array) -> tuple[Array, ...]:
    """`move_shares`, and how many rounding units each parameter's draws span."""
    xp = namespace(draws)
    eps = float(np.finfo(float_dtype()).eps)
    span = xp.abs(draws[:, :: max(1, draws.shape[1] // 4096)] - draws[:1, :1]).max((0, 1))
    return *diagnostics.move_shares(draws), ratio(span, eps * xp.abs(draws[0, 0]), np.inf)


def check_draws(inspected: tuple[Array, ...], summary: Summary, weights: Array, spiked: Array | None) -> Finding:
    """From `inspect` of the draws, and their summary on any scale."""
    shares, stuck, units = inspected
    if spiked is not None:  # to stay at a spike is no fault
        shares, stuck = namespace(shares, spiked).maximum(shares, spiked.astype(shares.dtype)), stuck & ~spiked
    effective = summary.effective_draws()
    rows = len(weights)
    effective_weights = rows / (weights**2).mean()
    status = (
        flag_if((summary.rhat > limits.MAX_RHAT).any(), Status.UNCONVERGED)
        | flag_if((effective < limits.MIN_EFFECTIVE_DRAWS).any(), Status.FEW_DRAWS)
        | flag_if((units < limits.MIN_ROUNDING_UNITS).any(), Status.LOW_PRECISION)
        | flag_if(effective_weights < min(limits.MIN_EFFECTIVE_DRAWS, rows / 4), Status.UNEVEN_WEIGHTS)
    )
    report = CheckReport(
        move_share=shares,
        parameter_rhat=summary.rhat,
        effective_draws=effective,
        rounding_units=units,
        effective_weights=effective_weights,
    )
    return Finding(namespace(summary).where(stuck.any(), np.int32(Status.STUCK.value), status), report)


def check_values(values: Array, plain: Summary) -> Finding:
    tails = Tails.of(values)
    heavy = tails.lack_variance(ratio(len(values), plain.effective_draws(), 1)) & (plain.widening > _MIN_WIDENING)
    status = flag_if((plain.rhat > limits.MAX_RHAT).any(), Status.UNCONVERGED)
    status |= flag_if(heavy.any(), Status.HEAVY_TAILS)
    return Finding(status, CheckReport(tail_shape=namespace(heavy).where(heavy, tails.shape, 0)))


def check_scores(white: Problem, summarise: Summarise, plain: Summary, mean: Array, error: Array) -> Finding:
    """True scores have E u = 0 and E z u = -1, and move a mean by no more than its plain error allows."""
    xp = namespace(white, plain, mean)
    products = white.draws * white.scores + (0 if white.slopes is None else white.slopes - 1)
    first, second = summarise(white.scores), summarise(products)
    floor = 1e-6 / limits.MAX_SCORE_MISS**2  # for rounding
    # Whitening by the same draws moves the second by up to this much, which counts with hundreds of parameters.
    leeway = ratio((len(second.mean) - 1.0) * (white.slopes is None), second.effective_draws(), 0)
    gap = xp.maximum(xp.abs(second.mean + 1) - xp.minimum(leeway, _MAX_LEEWAY), 0)
    misses = root(xp.maximum(first.mean**2 / (first.error + floor), gap**2 / (second.error + floor)))
    failed = misses > limits.MAX_SCORE_MISS
    # A whitened score mixes its parameter's with those of the later ones, so the last to fail is at fault.
    last = failed & (xp.cumsum(failed[::-1])[::-1] == 1)

    shifts = root(ratio((mean - plain.mean) ** 2, plain.error + error, 0))
    normal = math.sqrt(2 * math.log(_SHIFT_ODDS * len(shifts)))
    freedom = plain.effective_draws() / _DRAWS_PER_DEGREE_OF_FREEDOM
    shifted = shifts > normal * (1 + ratio((normal**2 + 1) / 4, freedom, np.inf))  # as a Student t's quantile grows
    status = flag_if(failed.any() | shifted.any(), Status.SCORE_MISMATCH)
    status |= flag_if(~xp.isfinite(first.mean).all(), Status.NON_FINITE)
    report = CheckReport(score_miss=xp.where(last, misses, 0), control_shift=xp.where(shifted, shifts, 0))
    return Finding(status, report)


def check_edges(draws: Array, white: Problem, whitening: Array, summarise: Summarise, precision: Array) -> Finding:
    """`precision` is the least mcse of any output, in its sds. An edge that would move none by as much is harmless."""
    xp = namespace(draws, white, precision)
    size = draws.shape[2]
    found = edges.find(white, whitening, summarise)
    missing = xp.where(_EDGE_LEVERAGE * found.density > precision, found.missing, 0).reshape(2, size)
    rows = xp.where(missing[0] >= missing[1], found.row[:size], found.row[size:])
    report = CheckReport(missing_draws=missing.max(0), last_draw=draws.reshape(-1, size)[rows, np.arange(size)])
    return Finding(flag_if((missing > 0).any(), Status.UNDECLARED_BOUND), report)
