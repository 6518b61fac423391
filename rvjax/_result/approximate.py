"""For approximate draws or likelihoods: corrects a result's `sd`, and widens its `mcse` by the error that remains."""

import dataclasses
import math

import jax
import numpy as np

from rvjax._core import allowances
from rvjax._core.provenance import doubts
from rvjax._core.pytree import Array, float_dtype, full_precision, namespace, numpy_promotion
from rvjax._core.reports import LikelihoodReport, ModeReport, SamplerReport, read
from rvjax._core.shifts import variance_from_shifts
from rvjax._result import views
from rvjax._result.estimate import Estimate
from rvjax._result.inputs import Structure
from rvjax._result.marginals import Marginals
from rvjax._result.series import ratio, root
from rvjax._result.spikes import spiked_columns

_ROWS_PER_PARAMETER = 8
_MAX_FACTOR = 4  # on a variance; beyond it the scores and the draws are too far apart for either to mend the other


def with_allowances(result: Estimate, of_parameters: bool = False) -> Estimate:
    """Adds to the error bar what all the draws share: a sampler's lag, simulated likelihoods, the weights of modes."""
    return _with_mode_error(_with_likelihood_error(_with_lag(result, of_parameters)))


def _with_mode_error(result: Estimate) -> Estimate:
    """Chains that never finished their warm-up may be anywhere."""
    share, is_unwarmed = read(ModeReport, result.details).mode_error, read(SamplerReport, result.details).is_unwarmed
    if share is None and is_unwarmed is None:
        return result
    xp = namespace(result)

    def widen(bar: Array, sd: Array) -> Array:
        if is_unwarmed is not None:
            return xp.full_like(bar, np.inf)
        return xp.hypot(bar, xp.asarray(share, sd.dtype) * xp.asarray(sd))

    mcse, plain = jax.device_put([jax.tree.map(widen, bar, result.sd) for bar in (result.mcse, result.plain_mcse)])
    return dataclasses.replace(result, mcse=mcse, plain_mcse=plain)


@full_precision
@numpy_promotion()
def likelihood_error(result: Estimate) -> Array:
    """For each flattened output."""
    shifts, values = read(LikelihoodReport, result.details).likelihood_shifts, views.rows(result, result.values)
    if shifts is None or math.prod(shifts.shape[:-1]) != len(values):  # then only some of the draws are in use
        return np.zeros(values.shape[1], float_dtype())
    rows, weights = namespace(result).asarray(shifts).reshape(len(values), -1), views.weights(result).reshape(-1, 1)
    return root(variance_from_shifts(values, rows, weights)).astype(float_dtype())


def _with_likelihood_error(result: Estimate) -> Estimate:
    if read(LikelihoodReport, result.details).likelihood_shifts is None:
        return result
    error, hypot = Structure.of(result.mcse, 0).unflatten(likelihood_error(result)), namespace(result).hypot
    mcse, plain = jax.device_put([jax.tree.map(hypot, bar, error) for bar in (result.mcse, result.plain_mcse)])
    return dataclasses.replace(result, mcse=mcse, plain_mcse=plain)


def _with_lag(result: Estimate, of_parameters: bool) -> Estimate:
    if result.approximation is None:
        return result
    xp, factor = namespace(result), allowances.LAG_OF_PARAMETERS if of_parameters else allowances.LAG_OF_FUNCTIONS
    bias = xp.asarray(result.approximation.lag_bias) * factor
    mcse = jax.tree.map(lambda mcse, sd: xp.hypot(mcse, bias.astype(sd.dtype) * xp.asarray(sd)), result.mcse, result.sd)
    return dataclasses.replace(result, mcse=jax.device_put(mcse))


@full_precision
@numpy_promotion()
def with_corrected_sd(result: Estimate) -> Estimate:
    """Under the posterior, Cov(score, theta) is minus the identity. By how much the draws miss that, they are too wide.

    The correction is exact for a normal posterior, and tends to zero for exact draws from any. It applies to the part
    of g that is linear in the unconstrained parameters, and removes most of the sd's Monte Carlo error too.
    """
    if result.approximation is None or result.weights is not None:  # the draws' own law is then not the one reported
        return result
    if spiked_columns(result.details) is not None:
        return result
    xp, held = namespace(result), jax.lax.stop_gradient(result)
    marginals = Marginals(held)
    z, (rows, size) = marginals.z, marginals.z.shape
    correlation = z.T @ z / rows
    applies = (doubts(result) == 0) & (rows >= _ROWS_PER_PARAMETER * size)
    applies &= xp.linalg.eigvalsh(correlation)[0] > 1e4 * np.finfo(z.dtype).eps
    white = xp.linalg.inv(xp.linalg.cholesky(xp.where(applies, correlation, xp.eye(size))))
    missed = xp.where(applies, white @ (marginals.surprise.T @ z / rows) @ white.T, 0)
    widths, directions = xp.linalg.eigh(xp.eye(size) - (missed + missed.T) / 2)
    applies &= (widths[0] > 1 / _MAX_FACTOR) & (widths[-1] < _MAX_FACTOR)

    values = views.per_draw(held, held.values).reshape(rows, -1).astype(float)
    centred = values - values.mean(0)
    slopes = directions.T @ white @ z.T @ centred / rows
    # Where the posterior ends abruptly, a few huge scores make the correction noisier than what it corrects.
    weights = white.T @ directions @ slopes
    noise = ((z @ weights) * (marginals.surprise @ weights)).var(0)
    share = xp.minimum(1, ratio((centred**2).var(0), 2 * noise, 1))
    change = share * ratio((ratio(1, widths, 1) - 1) @ slopes**2, (centred**2).mean(0), 0)
    shaped = Structure.of(result.sd, 0).unflatten(xp.sqrt(1 + xp.where(applies, change, 0)))
    return dataclasses.replace(result, sd=jax.tree.map(lambda sd, by: sd * by.astype(sd.dtype), result.sd, shaped))
