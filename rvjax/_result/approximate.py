"""For draws that are approximate: corrects a result's `sd`, and widens its `mcse` by the bias that may remain."""

import dataclasses

import jax
import numpy as np

from rvjax._core import allowances
from rvjax._result import views
from rvjax._result.estimate import Estimate
from rvjax._result.inputs import Structure
from rvjax._result.marginals import Marginals

_ROWS_PER_PARAMETER = 8
_MAX_FACTOR = 4  # on a variance; beyond it the scores and the draws are too far apart for either to mend the other


def with_lag_allowance(result: Estimate, of_parameters: bool = False) -> Estimate:
    """Adds the bias that approximate draws may have to the error bar."""
    if result.approximation is None or not result.approximation.lag_bias:
        return result
    factor = allowances.LAG_OF_PARAMETERS if of_parameters else allowances.LAG_OF_FUNCTIONS
    bias = float(result.approximation.lag_bias) * factor
    mcse = jax.tree.map(lambda mcse, sd: np.hypot(mcse, bias * np.asarray(sd)), result.mcse, result.sd)
    return dataclasses.replace(result, mcse=jax.device_put(mcse))


def with_corrected_sd(result: Estimate) -> Estimate:
    """Under the posterior, Cov(score, theta) is minus the identity. By how much the draws miss that, they are too wide.

    The correction is exact for a normal posterior, and tends to zero for exact draws from any. It applies to the part
    of g that is linear in the unconstrained parameters, and removes most of the sd's Monte Carlo error too.
    """
    if result.weights is not None:  # the draws' own law is then not the one that is reported
        return result
    marginals = Marginals(result)
    z, (rows, size) = marginals.z, marginals.z.shape
    correlation = z.T @ z / rows
    if rows < _ROWS_PER_PARAMETER * size or not np.linalg.eigvalsh(correlation)[0] > 1e-12:
        return result
    white = np.linalg.inv(np.linalg.cholesky(correlation))
    missed = white @ (marginals.surprise.T @ z / rows) @ white.T
    widths, directions = np.linalg.eigh(np.eye(size) - (missed + missed.T) / 2)
    if not 1 / _MAX_FACTOR < widths[0] <= widths[-1] < _MAX_FACTOR:
        return result

    values = views.per_draw(result, result.values).reshape(rows, -1).astype(float)
    centred = values - values.mean(0)
    slopes = directions.T @ white @ z.T @ centred / rows
    variance = (centred**2).mean(0)
    # Where the posterior ends abruptly, a few huge scores make the correction noisier than what it corrects.
    weights = white.T @ directions @ slopes
    noise = ((z @ weights) * (marginals.surprise @ weights)).var(0)
    share = np.minimum(1, (centred**2).var(0) / np.maximum(2 * noise, 1e-300))
    factors = np.sqrt(1 + share * ((1 / widths - 1) @ slopes**2) / np.where(variance > 0, variance, 1))
    shaped = Structure.of(result.sd, 0).unflatten(factors)
    return dataclasses.replace(result, sd=jax.tree.map(lambda sd, by: sd * by.astype(sd.dtype), result.sd, shaped))
